"""Problems that the neighbourhood of one plan does not solve, or that train behind an estimator.

Independent blocks are mixed by a rotation, so that the optimum is known and no solver can split them.
"""

import math
from functools import partial
from itertools import permutations

import numpy as np

from fbsde_gym import Problem, SDEEnv, namespace

PENDULUM = "FBSDEPendulumConstrained-v0"


def rotation(size):
    return np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]


def wells(count):
    turn = rotation(count)
    task = {"q": 0, "g": lambda x: 3 * ((x @ turn - 1) ** 2).sum(-1), "R": 1, "horizon": 1, "dt": 0.01}
    return Problem(
        f=lambda x, t: 20 * (x @ turn - (x @ turn) ** 3) @ turn.T, G=turn, Sigma=turn, x0=-turn.sum(1), **task
    )


def three_firemen():
    """Each must end at another of three fires (Wiegerinck, van den Broek and Kappen, 2006)."""
    postings, eye = np.array([*permutations([-1.0, 0, 1])]), np.eye(3)

    def g(x):
        return math.log(len(postings)) - namespace(x).logsumexp(-50 * ((x[..., None, :] - postings) ** 2).sum(-1), -1)

    return Problem(f=0, G=eye, Sigma=eye, q=0, g=g, R=1, x0=np.zeros(3), horizon=1, dt=0.01)


def swinging(count, turn, idle_states=0):
    """The constrained pendulum from many starts, `count` times over, and states that affect nothing."""
    angles, rates, others = np.split(turn, [count, 2 * count], axis=1)
    half_widths = np.repeat([np.pi / 2, 2, 1], [count, count, idle_states])

    def f(x, t):
        swing = -0.2 * (x @ rates) - 19.62 * namespace(x).sin(x @ angles)
        return x @ (rates @ angles.T - others @ others.T) + swing @ rates.T

    def miss(angle, rate, x):
        return (angle * (x @ angles - np.pi) ** 2 + rate * (x @ rates) ** 2).sum(-1)

    return Problem(
        f=f,
        G=2 * rates,
        Sigma=turn[:, count:],
        q=partial(miss, 2, 0.1),
        g=partial(miss, 100, 10),
        R=0.1,
        u_max=10,
        x0=np.zeros(len(turn)),
        start=lambda rng, size: half_widths * rng.uniform(-1, 1, (size, len(turn))) @ turn.T,
        horizon=1.5,
        dt=0.02,
    )


def gas_storage():
    """Two stores trade for a year, against a price that follows the season and the weekday (after Warin, 2021)."""
    memory = math.exp(-0.01)

    def flow(x, u):
        return namespace(x).clip(x[..., 1:] + u, 0, 100) - x[..., 1:]

    def cost(x, u, day):
        forward = 30 + 5 * math.cos(2 * math.pi * day / 365) + math.cos(2 * math.pi * day / 7)
        return forward * namespace(x).exp(x[..., 0] - 0.16 * (1 - memory ** (2 * day))) * flow(x, u).sum(-1)

    return Problem.general(
        drift=lambda x, u, t: namespace(x).concatenate([(memory - 1) * x[..., :1], flow(x, u)], axis=-1),
        diffusion=0.08 * ((1 - memory**2) / 0.02) ** 0.5 * np.eye(3, 1),
        cost=cost,
        g=0,
        control_dim=2,
        u_bounds=(-10, 5),
        x0=[0, 50, 50],
        horizon=365,
        dt=1,
    )


def gymnasiums_pendulums(count, timed=False):
    """Pendulum-v1, side by side. If `timed`, it is a drift over 200 steps that does not know its angle as one."""

    def step(x, u, t):
        xp, angle = namespace(x), x[..., :count]
        rate = xp.clip(x[..., count:] + 0.05 * (15 * xp.sin(angle) + 3 * u), -8, 8)
        return xp.concatenate([angle + 0.05 * rate, rate], axis=-1)

    def cost(x, u, t):
        return (((x[..., :count] + np.pi) % (2 * np.pi) - np.pi) ** 2 + 0.1 * x[..., count:] ** 2 + 1e-3 * u**2).sum(-1)

    task = {
        "control_dim": count,
        "u_bounds": (-2, 2),
        "x0": [0, 0] * count,
        "start_spread": np.repeat([np.pi, 1], count),
    }
    if not timed:
        return Problem.discrete(step=step, cost=cost, angles=[*range(count)], horizon=math.inf, discount=0.01, **task)
    rates = {"drift": lambda x, u, t: 20 * (step(x, u, t) - x), "cost": lambda x, u, t: 20 * cost(x, u, t)}
    return Problem.general(**rates, diffusion=0, g=0, horizon=10, dt=0.05, **task)


def endless_lq(**changes):
    """A motor that turns a load: its angle, its rate and the current. LQR is optimal."""

    def f(x, t, drag=1.0):
        return namespace(x).stack([x[..., 1], 5 * x[..., 2] - drag * x[..., 1], -x[..., 1] - 4 * x[..., 2]], axis=-1)

    task = {"G": [[0], [0], [2]], "Sigma": [[0], [0.3], [0]], "q": lambda x: (x**2).sum(-1), "R": 0.2, "x0": [1, 0, 0]}
    return Problem(f=f, **task, start_spread=0.5, horizon=math.inf, discount=0.2, dt=0.05, **changes)


def built_in(task, **changes):
    return SDEEnv(task, **changes).problem


LOADED = {"integrator": "rk4", "vary": {"cart_mass": (0.85, 1.15)}}
HARD = {  # those that the speed is averaged over
    "timed-pendulum-v1": partial(gymnasiums_pendulums, 1, timed=True),
    "pendulum-v1": partial(gymnasiums_pendulums, 1),
    "three-wells": partial(wells, 3),
    "ten-wells": partial(wells, 10),
    "three-firemen": three_firemen,
    "three-pendulums": partial(swinging, 3, rotation(6)),
    "gas-storage": gas_storage,
    "unknown-mass": partial(built_in, "FBSDECartPoleConstrained-v0", **LOADED),
    "rig": partial(built_in, "FBSDECartPoleRig-v0"),
    "endless": partial(built_in, "FBSDEPendulumEndless-v0"),
    "noisy": partial(built_in, PENDULUM, noise_scale=4),
    "many-starts": partial(built_in, PENDULUM, start_spread=(np.pi / 2, 2)),
}


def trending_fine():
    """The state moves 300 times as far by itself as by its noise."""
    return Problem(f=300, G=1, Sigma=1, q=0, g=lambda x: 3 * (x[..., 0] < 300.5), R=1, x0=[0], horizon=1, dt=0.05)


MORE = {
    "trending-fine": trending_fine,
    "two-pendulums-v1": partial(gymnasiums_pendulums, 2),
    "third-state": partial(swinging, 1, np.eye(3), idle_states=1),
    "short-track": partial(built_in, "FBSDECartPole-v0", constraint=lambda x, t: abs(x[..., 0]) - 0.5),
    "endless-lq": endless_lq,
    "endless-lq-vary": partial(endless_lq, vary={"drag": (0.5, 1.5)}),
    "late-quadcopter": partial(built_in, "FBSDEQuadcopterConstrained-v0", delay=1),
}
