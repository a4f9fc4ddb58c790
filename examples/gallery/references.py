"""Optimal costs found without training, for the same Euler–Maruyama steps."""

import numpy as np
from scipy.optimize import minimize_scalar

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
