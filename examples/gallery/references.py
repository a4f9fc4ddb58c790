"""Optimal costs found without training, for the same Euler–Maruyama steps."""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import minimize, minimize_scalar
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


def on_a_line(problem, states, controls):
    """The cost and each step's controls, by DP over one state with constant noise. On a fine grid the cost may jump."""
    x, tables = states[:, None], []
    spread = np.linalg.norm(problem.diffusion(problem.x0, controls[:1])) * problem.dt**0.5 / (states[1] - states[0])
    moves = [problem.step(x, u, None, 0.0) for u in controls[:, None]]
    value, over = problem.g(x), problem.terminate is not None and problem.terminate(x) >= 0
    for _ in range(problem.steps):
        expected = gaussian_filter1d(np.where(over, problem.g(x), value), spread, mode="nearest", truncate=6)
        costs = np.array([cost + np.interp(following[:, 0], states, expected) for following, cost in moves])
        value, tables = costs.min(axis=0), [controls[costs.argmin(axis=0)], *tables]
    return np.interp(problem.x0[0], states, value), np.array(tables)


def optimal_stopping(payoff, logs, trend, spread, dates):
    """The values (dates + 1, points) of stopping a random walk on `logs`, and where it is best to stop at each date."""
    values = [payoff(logs, dates)]
    for date in reversed(range(dates)):
        expected = gaussian_filter1d(values[0], spread / (logs[1] - logs[0]), mode="nearest", truncate=6)
        values.insert(0, np.maximum(payoff(logs, date), np.interp(logs + trend, logs, expected)))
    return np.array(values), np.array([(values[k] == payoff(logs, k)) & (values[k] > 0) for k in range(dates)])


def highest_flight(problem, burning, impulse):
    """By direct optimisation of the thrusts of the first steps, whose sum is at most `impulse`. There is no noise."""

    def heights(thrusts):
        x, best = np.tile(problem.x0, (len(thrusts), 1)), 0.0
        for u in np.pad(thrusts, [(0, 0), (0, 2 * burning)]).T:
            x = problem.step(x, u[:, None], None, 0.0)[0]
            best = np.minimum(best, problem.g(x))
        return best

    def cost_and_gradient(thrusts):
        costs = heights(thrusts - 1e-6 * np.eye(burning + 1, burning))
        return costs[-1], (costs[-1] - costs[:-1]) / 1e-6

    fuel = {"type": "ineq", "fun": lambda thrusts: impulse - thrusts.sum()}
    first, bounds = np.full(burning, impulse / burning), [problem.u_bounds[:, 0]] * burning
    options = {"maxiter": 300, "ftol": 1e-7}
    return minimize(cost_and_gradient, first, jac=True, bounds=bounds, constraints=fuel, options=options).fun
