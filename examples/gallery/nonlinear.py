"""Nonlinear problems. Each function gives the problem, and a function that finds its optimal cost."""

from functools import partial

import numpy as np
from references import best_plan, constant_share, grid

from fbsde_gym import Problem, namespace


def squares(x):
    return (x**2).sum(-1)


def van_der_pol():
    """Still the oscillator, with a control that pushes harder than it pulls."""

    def f(x, t):
        speed, place = x[..., 0], x[..., 1]
        return namespace(x).stack([(1 - place**2) * speed - place, speed], axis=-1)

    problem = Problem(
        f=f, G=[[1], [0]], Sigma=[[0.1], [0]], q=squares, g=0, R=2, u_bounds=(-0.3, 1), x0=[0, 1], horizon=5, dt=0.05
    )
    return problem, partial(grid, problem)


def double_well():
    """Cross the barrier of 5 (x² − 1)², after Nüsken and Richter (2021). It pays to wait for the noise's help."""
    problem = Problem(
        f=lambda x, t: 20 * (x - x**3),
        G=1,
        Sigma=1,
        q=0,
        g=lambda x: 3 * squares(x - 1),
        R=1,
        x0=[-1],
        horizon=1,
        dt=0.01,
    )
    return problem, partial(grid, problem)


def inertia(x):
    xp, bend = namespace(x), namespace(x).cos(x[..., 1])
    return xp.stack([3 + 2 * bend, 1 + bend, 1 + bend, 1.0], axis=-1).reshape(-1, 2, 2) / 4


def by_linalg(x, torque):
    return namespace(x).linalg.solve(inertia(x), torque[..., None])[..., 0]


def acrobot(accelerations=by_linalg):
    """Swing up two links with a motor at the elbow alone. `accelerations` solves M(x) q̈ = torque."""

    def f(x, t):
        xp, (shoulder, elbow, a, b) = namespace(x), (x[..., i] for i in range(4))
        whirl, upper, lower = xp.sin(elbow) / 4, 4.905 * xp.sin(shoulder), 4.905 * xp.sin(shoulder + elbow)
        torque = xp.stack([whirl * b * (2 * a + b) - 2 * upper - lower, -whirl * a**2 - lower], axis=-1)
        return xp.concatenate([x[..., 2:], accelerations(x, torque - 0.1 * x[..., 2:])], axis=-1)

    def G(x, t):
        elbow_motor = 0 * x[..., :2] + [0, 1]
        return namespace(x).concatenate([0 * elbow_motor, accelerations(x, elbow_motor)], axis=-1)[..., None]

    def q(x):
        return (x - [np.pi, 0, 0, 0]) ** 2 @ np.array([1, 1, 0.1, 0.1])

    problem = Problem(
        f=f,
        G=G,
        Sigma=lambda x, t: 0.1 * G(x, t),
        q=q,
        g=lambda x: 100 * q(x),
        R=0.1,
        x0=np.zeros(4),
        horizon=2,
        dt=0.02,
    )
    return problem, partial(best_plan, problem)


def neural_drift():
    """The drift is a torch module of x alone, with random weights."""
    import torch
    from torch import nn

    with torch.random.fork_rng():
        torch.manual_seed(0)
        f = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 2))
    problem = Problem(f=f, G=[[0], [1]], Sigma=[[0], [0.3]], q=squares, g=squares, R=0.5, x0=[2, 0], horizon=2, dt=0.04)
    return problem, partial(grid, problem)


def merton():
    """The control is the share of wealth in a stock. It scales the noise, and costs nothing itself."""
    rate, premium, volatility = 0.02, 0.06, 0.2
    problem = Problem.general(
        drift=lambda x, u, t: x * (rate + premium * u),
        diffusion=lambda x, u, t: (volatility * x * u)[..., None],
        cost=0,
        g=lambda x: 1 / x[..., 0],
        control_dim=1,
        x0=[1],
        horizon=1,
        dt=0.02,
    )
    return problem, lambda: constant_share(problem, rate, premium, volatility)[1]


def pendulum(x, torque):
    angle, rate = x[..., 0], x[..., 1]
    return namespace(x).stack([rate, (torque - 0.1 * rate - 9.81 * namespace(x).sin(angle)) / 0.5], axis=-1)


def from_upright(x, weights=(2, 0.1)):
    return (x - [np.pi, 0]) ** 2 @ np.array(weights)


SWING_UP = {"g": partial(from_upright, weights=(100, 10)), "x0": [0, 0], "horizon": 1.5, "dt": 0.02}


def weak_brake():
    """The pendulum, with 10 N m to drive it and only 4 to brake."""
    problem = Problem(
        f=lambda x, t: pendulum(x, 0),
        G=[[0], [2]],
        Sigma=[[0], [1]],
        q=from_upright,
        R=0.1,
        u_bounds=(-4, 10),
        **SWING_UP,
    )
    return problem, partial(grid, problem)


def vectored_thrust():
    """The pendulum, turned by a jet whose angle is the control."""
    problem = Problem.general(
        drift=lambda x, u, t: pendulum(x, 11 * namespace(x).sin(u[..., 0])),
        diffusion=[[0], [1]],
        cost=lambda x, u, t: from_upright(x) + 4 * squares(u),
        control_dim=1,
        u_bounds=(-1.5, 1.5),
        **SWING_UP,
    )
    return problem, partial(grid, problem, points=81)
