"""Problems with several strategies, which the neighbourhood of one plan does not solve.

Each function gives the problem, and a function that finds its optimal cost. Independent blocks are mixed by a rotation,
so that no solver can split them, and the optimum is the sum of the blocks' by grid DP. It is that of Euler's steps.
"""

from functools import partial

import numpy as np
from nonlinear import SWING_UP, double_well, from_upright, pendulum, squares
from references import grid, grid_on_a_circle
from scipy.stats import ortho_group

from fbsde_gym import DPAgent, Problem, namespace

FIVE_AXES = ortho_group.rvs(5, random_state=1)


def five_wells():
    """Each particle does best to wait until the noise has carried it part of the way over its barrier."""
    turn = FIVE_AXES
    problem = Problem(
        f=lambda x, t: 20 * (x @ turn - (x @ turn) ** 3) @ turn.T,
        G=np.eye(5),
        Sigma=np.eye(5),
        q=0,
        g=lambda x: 3 * squares(x @ turn - 1),
        R=1,
        x0=-turn.sum(axis=1),
        horizon=1,
        dt=0.01,
        integrator="euler",
    )
    return problem, lambda: 5 * grid(double_well()[0])


def four_gates():
    """A walker in three dimensions must end near ±1 along each of two hidden axes. It pays to choose late."""
    turn = ortho_group.rvs(3, random_state=1)

    def to_a_gate(y):
        return -namespace(y).logsumexp(-30 * (y[..., None] - [1, -1]) ** 2, axis=-1).sum(-1)

    task = {"f": 0, "q": 0, "R": 1, "horizon": 1, "dt": 0.0125, "integrator": "euler"}
    problem = Problem(G=np.eye(3), Sigma=np.eye(3), g=lambda x: to_a_gate(x @ turn[:, :2]), x0=np.zeros(3), **task)
    return problem, lambda: 2 * grid(Problem(G=1, Sigma=1, g=to_a_gate, x0=[0], **task))


def two_pendulums():
    """Each starts anywhere in a wide box, and from some starts must swing back first."""
    turn = ortho_group.rvs(4, random_state=1)
    task = {"R": 0.1, "u_max": 10, "horizon": 1.5, "dt": 0.02, "integrator": "euler"}

    def both(function):
        return lambda x: [function((x @ turn)[..., part]) for part in (slice(2), slice(2, 4))]

    def swing(x, t=0):
        return pendulum(x, 0)

    problem = Problem(
        f=lambda x, t: namespace(x).concatenate(both(swing)(x), axis=-1) @ turn.T,
        G=2 * turn[:, 1::2],
        Sigma=turn[:, 1::2],
        q=lambda x: sum(both(from_upright)(x)),
        g=lambda x: sum(both(SWING_UP["g"])(x)),
        x0=np.zeros(4),
        start=lambda rng, count: rng.uniform(-1, 1, (count, 4)) * [1.5, 2, 1.5, 2] @ turn.T,
        **task,
    )
    one = Problem(f=swing, G=[[0], [2]], Sigma=[[0], [1]], q=from_upright, start_spread=(1.5, 2), **task | SWING_UP)
    return problem, lambda: 2 * grid(one)


def weak_motor():
    """A pendulum from any angle, with a third of the torque that would lift it, and no noise to smooth its value."""

    def drift(x, u, t):
        xp = namespace(x)
        return xp.stack([x[..., 1], 12 * xp.sin(x[..., 0]) - x[..., 1] / 2 + 4 * u[..., 0]], axis=-1)

    problem = Problem.general(
        drift=drift,
        diffusion=0,
        cost=lambda x, u, t: 2 - 2 * namespace(x).cos(x[..., 0]) + 0.05 * x[..., 1] ** 2 + 0.01 * squares(u),
        g=0,
        control_dim=1,
        u_bounds=(-1, 1),
        x0=[0, 0],
        start_spread=(np.pi, 1),
        horizon=5,
        dt=0.04,
        integrator="euler",
    )
    return problem, partial(grid_on_a_circle, problem, fastest=10)


def two_batteries():
    """Trade for two days against a price that follows the hour and the weather. The best flow is bang-bang."""

    def batteries(count):
        def flow(x, u):
            return namespace(x).clip(x[..., 1:] + u, 0, 10) - x[..., 1:]

        return Problem.discrete(
            step=lambda x, u, t: x + namespace(x).concatenate([-0.1 * x[..., :1], flow(x, u)], axis=-1),
            diffusion=np.eye(1 + count, 1),
            cost=lambda x, u, t: (20 - 4 * np.cos(np.pi * t / 12) + x[..., 0]) * flow(x, u).sum(-1),
            g=lambda x: -16 * x[..., 1:].sum(-1),
            control_dim=count,
            u_bounds=(-2, 1),
            x0=np.zeros(1 + count),
            horizon=48,
        )

    return batteries(2), lambda: 2 * DPAgent(batteries(1), points=61, bounds=[[-10, 10], [0, 10]]).learn().value


def procurement():
    """Buy 5,000 tonnes in twelve lots, each of which lifts the price for good. Nearly all of the cost is a constant.

    The states are the price, its trend, and what is left to buy. Gaps are shares of the saving over equal lots.
    """
    A, B, noise = np.array([[1, 1, 0], [0, 0.6, 0], [0, 0, 1]]), np.array([0.01, 0, -1]), np.diag([1.0, 2, 0])
    quote = np.append(A[0], B[0])  # the price of a lot, in (x, lot)

    def paid(x, lot):
        return (x @ A[0] + B[0] * lot) * lot

    problem = Problem.discrete(
        step=lambda x, u, t: x @ A.T + u * B,
        diffusion=noise,
        cost=lambda x, u, t: paid(x, u[..., 0]),
        g=lambda x: paid(x, x[..., 2]),
        control_dim=1,
        x0=[9000, 0, 5000],
        horizon=11,
    )

    def riccati():
        stage, step = np.outer(quote, [0, 0, 0, 1]), np.column_stack([A, B])
        the_rest = np.vstack([np.eye(3), [0, 0, 1]])
        P, constant = the_rest.T @ stage @ the_rest, 0.0
        for _ in range(problem.steps):
            Q = stage + step.T @ P @ step
            Q, constant = (Q + Q.T) / 2, constant + np.trace(noise @ P @ noise)
            P = Q[:3, :3] - np.outer(Q[3, :3], Q[3, :3]) / Q[3, 3]
        return problem.x0 @ P @ problem.x0 + constant

    return problem, riccati, 5000 * (9000 + 0.01 * 5000 * 13 / 24)


def tied_wells():
    """Ten particles start on their barriers, so 1,024 plans tie (Domingo-Enrich et al., arXiv 2312.02027)."""

    def wells(depth, weight):
        return Problem(
            f=lambda x, t: 4 * depth * (x - x**3),
            G=np.eye(len(depth)),
            Sigma=np.eye(len(depth)),
            q=0,
            g=lambda x: (x**2 - 1) ** 2 @ weight,
            R=1,
            x0=0 * depth,
            horizon=1,
            dt=0.01,
            integrator="euler",
        )

    kinds, counts = np.array([[5.0, 1.0], [3.0, 1.0]]), [3, 7]
    return wells(*kinds.repeat(counts, axis=1)), lambda: np.dot(counts, [grid(wells(*kinds[:, [i]])) for i in (0, 1)])
