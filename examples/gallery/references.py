"""Optimal costs found without training, for the same Euler–Maruyama steps."""

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.sparse import csr_array

from fbsde_gym import DPAgent, ILQRAgent, evaluate


def riccati(problem, A, Q, Q_T, goal=lambda t: 0.0):
    """For dx = (A x + G u) dt + Σ dw, q = (x − goal)ᵀQ (x − goal) and g = xᵀQ_T x, in the variables (x, 1)."""
    n, dt, x0 = problem.state_dim, problem.dt, problem.x0
    F, H = np.eye(n + 1) + np.pad(A, (0, 1)) * dt, np.pad(problem.G(x0), [(0, 1), (0, 0)]) * dt
    P, Sigma = np.pad(Q_T, (0, 1)).astype(float), problem.Sigma(x0)
    for t in problem.times[::-1]:
        miss = np.column_stack([np.eye(n), -np.broadcast_to(goal(t), n)])
        P[n, n] += np.trace(Sigma.T @ P[:n, :n] @ Sigma) * dt
        gain = np.linalg.solve(problem.R * dt / 2 + H.T @ P @ H, H.T @ P @ F)
        P = miss.T @ Q @ miss * dt + F.T @ P @ (F - H @ gain)
        P = (P + P.T) / 2
    return np.append(x0, 1) @ P @ np.append(x0, 1)


def grid(problem, **options):
    return DPAgent(problem, **options).learn().value


def best_plan(problem):
    """An upper bound: the best of many iLQR plans, under its feedback."""
    return evaluate(ILQRAgent(problem, guesses=32).learn(), problem, 16_384).mean_cost


def constant_share(problem, rate, premium, volatility):
    """The best share and its E[1/wealth]. Each step multiplies the wealth by the same random factor."""
    shocks, weights = np.polynomial.hermite_e.hermegauss(15)

    def one_step(share):
        growth = 1 + (rate + premium * share) * problem.dt + volatility * share * problem.dt**0.5 * shocks
        return np.average(1 / growth, weights=weights)

    best = minimize_scalar(one_step, bounds=(0, 2))
    return best.x, best.fun**problem.steps


def grid_on_a_circle(problem, fastest, points=(720, 481)):
    """By DP for an angle and its rate, without noise, over five controls. It is the mean over the starts."""
    angles, rates = np.linspace(-np.pi, np.pi, points[0], endpoint=False), np.linspace(-fastest, fastest, points[1])
    x, moves = np.stack(np.meshgrid(angles, rates, indexing="ij"), axis=-1).reshape(-1, 2), []

    def interpolation(x):
        wrapped = np.column_stack([(x[:, 0] + np.pi) % (2 * np.pi), x[:, 1].clip(-fastest, 0.9999 * fastest) + fastest])
        cell, share = np.divmod(wrapped / [angles[1] - angles[0], rates[1] - rates[0]], 1)
        corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])[:, None]
        columns = np.ravel_multi_index((cell + corners).astype(int).T, points, mode="wrap")
        weights = np.abs(1 - corners - share).prod(axis=-1).T
        return csr_array((weights.ravel(), columns.ravel(), 4 * np.arange(len(x) + 1)), (len(x), np.prod(points)))

    for u in np.linspace(*problem.u_bounds, 5):
        following, cost = problem.step(x, u, None, 0.0)
        moves.append((cost, interpolation(following)))
    value = problem.g(x)
    for _ in range(problem.steps):
        value = np.min([cost + move @ value for cost, move in moves], axis=0)
    return (interpolation(problem.draw_starts(np.random.default_rng(0), 10**6)) @ value).mean()
