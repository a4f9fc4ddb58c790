"""Linear problems. Each function gives the problem, and a function that finds its optimal cost."""

from functools import partial

import numpy as np
from references import grid, riccati

from fbsde_gym import Problem, namespace


def weighted(Q):
    return lambda x: ((x @ Q) * x).sum(-1)


def liquidation():
    """Sell a million shares in five days, with the figures of Almgren and Chriss (2000). x = (shares, price)."""
    risk, unsold = np.diag([1e-6 * 0.95**2, 0]), np.diag([1e-3, 0])
    problem = Problem(
        f=0,
        G=[[-1], [-2.5e-7]],
        Sigma=[[0], [0.95]],
        q=weighted(risk),
        g=weighted(unsold),
        R=5e-6,
        x0=[1e6, 50],
        horizon=5,
        dt=0.1,
    )
    return problem, partial(riccati, problem, np.zeros((2, 2)), risk, unsold)


def thermostat():
    """Six hours of a heater that cannot cool. x = (kelvin, joules used), and the control is in watts."""
    task = {
        "q": lambda x: (x[..., 0] - 294) ** 2,
        "g": 0,
        "R": 2e-6,
        "u_bounds": (0, 3000),
        "horizon": 21_600,
        "dt": 180,
    }
    leak = np.array([1e-4, 0])
    problem = Problem(f=lambda x, t: leak * (278 - x), G=[[1e-6], [1]], Sigma=[[0.005], [0]], x0=[285, 0], **task)
    return problem, partial(grid, Problem(f=lambda x, t: 1e-4 * (278 - x), G=1e-6, Sigma=0.005, x0=[285], **task))


def tracking():
    """A mass follows a sine."""
    A = np.array([[0, 1.0], [0, 0]])

    def q(x, t):
        return 10 * (x[..., 0] - namespace(x).sin(2 * t)) ** 2

    problem = Problem(
        f=lambda x, t: x @ A.T, G=[[0], [1]], Sigma=[[0], [0.2]], q=q, g=0, R=0.1, x0=[0, 0], horizon=5, dt=0.05
    )
    return problem, partial(riccati, problem, A, np.diag([10, 0]), np.zeros((2, 2)), lambda t: [np.sin(2 * t), 0])


def balance():
    """A linearised cart-pole stays upright for 1,000 steps. Left alone, it overflows."""
    A, B, Q = np.diag([1.0, 0, 1], k=1), np.array([[0], [1], [0], [-2]]), np.diag([1, 0.1, 10, 0.1])
    A[[1, 3], 2] = -0.981, 21.582
    problem = Problem(
        f=lambda x, t: x @ A.T,
        G=B,
        Sigma=0.1 * B,
        q=weighted(Q),
        g=weighted(Q),
        R=0.2,
        x0=[0.5, 0, 0.1, 0],
        horizon=10,
        dt=0.01,
    )
    return problem, partial(riccati, problem, A, Q, Q)


def heat(points=50):
    """Three heaters level the temperature of a rod, whose Laplacian is a dense matrix."""
    numbers = np.arange(1, points + 1)
    places = numbers / (points + 1)
    sines = np.sqrt(2 / (points + 1)) * np.sin(np.pi * np.outer(places, numbers))
    A = sines @ np.diag(-0.003 * (np.pi * numbers * 50 / points) ** 2) @ sines.T

    def mean_square(x):
        return namespace(x).mean(x**2, axis=-1)

    problem = Problem(
        f=lambda x, t: x @ A.T,
        G=np.exp(-50 * np.subtract.outer(places, [0.25, 0.5, 0.75]) ** 2),
        Sigma=0.1 * np.eye(points),
        q=mean_square,
        g=mean_square,
        R=0.02,
        x0=np.sin(np.pi * places) + np.sin(2 * np.pi * places) / 2,
        horizon=1,
        dt=0.02,
    )
    return problem, partial(riccati, problem, A, np.eye(points) / points, np.eye(points) / points)
