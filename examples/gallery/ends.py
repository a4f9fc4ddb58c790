"""Problems that end on a condition, whose cost jumps, or whose control is a choice or often exactly zero.

Each function gives the problem, and a function that finds its optimal cost.
"""

import math

import numpy as np
from references import grid, highest_flight, on_a_line, optimal_stopping

from fbsde_gym import Problem, namespace

STOCKS, ORDERS = np.linspace(-300, 700, 2001), np.linspace(0, 400, 401)
LOG_PRICES, DATES = np.linspace(-1.5, 1.5, 6001), 25


def quota():
    """Four mills lose 50,000 if together they fall short of 600 t in ten days. Overtime is dear."""

    def mills(count):
        size = (4 / count) ** 0.5  # one mill of twice the noise and the effect stands for all four
        return Problem(
            f=np.full(count, 56 / count),
            G=size * np.eye(count),
            Sigma=6 * size * np.eye(count),
            q=0,
            g=lambda x: 50_000 * (x.sum(-1) < 600),
            R=400,
            x0=np.zeros(count),
            horizon=10,
            dt=0.5,
        )

    return mills(4), lambda: on_a_line(mills(1), np.linspace(-199.9, 1000.1, 6001), np.linspace(0, 20, 201))[0]


def escape():
    """A particle must leave a well that is a slab in three dimensions. The nearer side has a toll."""

    def slab(normal):
        return Problem(
            f=lambda x, t: -1.5 * x,
            G=np.eye(len(normal)),
            Sigma=0.6 * np.eye(len(normal)),
            q=1,
            g=lambda x: namespace(x).where(x @ normal > 0, 0.8, 0.0),
            R=0.5,
            terminate=lambda x: abs(x @ normal) - 1,
            x0=0.4 * normal,
            horizon=3,
            dt=0.05,
            integrator="euler",
        )

    line = np.linspace(-2.4995, 2.5005, 5001), np.linspace(-8, 8, 321)
    return slab(np.array([2, -1, 2]) / 3), lambda: on_a_line(slab(np.ones(1)), *line)[0]


def least_time():
    """A double integrator must come nearly to rest at the origin."""
    problem = Problem.general(
        drift=lambda x, u, t: namespace(x).stack([x[..., 1], u[..., 0]], axis=-1),
        diffusion=[[0], [0.1]],
        cost=1,
        control_dim=1,
        u_bounds=(-1, 1),
        terminate=lambda x: 0.2**2 - (x**2).sum(-1),
        x0=[2, 0],
        start_spread=0.5,
        horizon=math.inf,
        cutoff=10,
        dt=0.05,
        integrator="euler",
    )
    return problem, lambda: grid(problem, points=241, bounds=[[-1, 3.5], [-2.2, 1.2]])


def goddard():
    """Goddard's rocket, with the constants of the COPS test set. It ends at its highest point, whenever that comes."""
    dt, exhaust_speed, dry_mass = 0.002, 0.5, 0.6

    def step(x, u, t):  # x = (height, speed, mass), in units of the Earth's radius, its gravity and the first mass
        xp, (height, speed, mass) = namespace(x), (x[..., i] for i in range(3))
        thrust = xp.minimum(u[..., 0], (mass - dry_mass) * exhaust_speed / dt)
        drag = 310 * speed * abs(speed) * xp.exp(-500 * height)
        pull = (thrust - drag) / mass - 1 / (1 + height) ** 2
        return x + dt * xp.stack([speed + pull * dt / 2, pull, -thrust / exhaust_speed], axis=-1)

    problem = Problem.discrete(
        step=step,
        cost=0,
        g=lambda x: -6371 * x[..., 0],  # in km
        control_dim=1,
        u_bounds=(0, 3.5),
        terminate=lambda x: -x[..., 1] - 1e-6,
        x0=[0, 0, 1],
        horizon=math.inf,
        cutoff=0.4,
        dt=dt,
    )
    return problem, lambda: highest_flight(problem, 50, (1 - dry_mass) * exhaust_speed / dt)


def put_payoff(log_price, date):
    xp = namespace(log_price)
    return math.exp(-0.06 * date / DATES) * xp.maximum(40 - 36 * xp.exp(log_price), 0.0)


def put_by_dp():
    return optimal_stopping(put_payoff, LOG_PRICES, 0.04 / DATES, 0.2 / DATES**0.5, DATES)


def american_put():
    """The first case of Longstaff and Schwartz (2001), with 25 dates. x = (log of price / 36, whether exercised)."""
    problem = Problem.discrete(
        step=lambda x, u, t: namespace(x).stack([x[..., 0] + 0.04 / DATES, u[..., 0]], axis=-1),
        diffusion=[[0.2 / DATES**0.5], [0]],
        cost=lambda x, u, t: -u[..., 0] * put_payoff(x[..., 0], t * DATES),
        g=lambda x: (x[..., 1] - 1) * put_payoff(x[..., 0], DATES),
        control_dim=1,
        choices=[0, 1],
        terminate=lambda x: x[..., 1] - 0.5,
        x0=[0, 0],
        horizon=1,
        dt=1 / DATES,
    )
    return problem, lambda: -np.interp(0, LOG_PRICES, put_by_dp()[0][0])


def shop(count, charge, carried):
    """x is each product's stock after a week's demand of 60 ± 20. Below 0, that demand was not met."""

    def keeping(x):
        return namespace(x).maximum(0.5 * x, -4 * x).sum(-1)

    return Problem.discrete(
        step=lambda x, u, t: carried(x) + u - 60,
        diffusion=20 * np.eye(count),
        cost=lambda x, u, t: keeping(x) + charge(u).sum(-1),
        g=keeping,
        control_dim=count,
        u_bounds=(0, 400),
        x0=np.full(count, 50),
        horizon=26,
    )


def reordering():
    """Each order has a fixed charge, and customers wait. Scarf (1960) showed that an (s, S) policy is optimal."""
    problem = shop(1, lambda u: 150 * namespace(u).sign(u), lambda x: x)
    return problem, lambda: on_a_line(problem, STOCKS, ORDERS)[0]


def lost_sales():
    """Two products have no fixed charge, and their customers do not wait. Noise makes nearly all of the cost."""
    problem, one = (shop(count, lambda u: 0.05 * u, lambda x: namespace(x).maximum(x, 0.0)) for count in (2, 1))
    return problem, lambda: 2 * on_a_line(one, STOCKS, ORDERS)[0]


def coasting():
    """A satellite pays for |u| to damp its swing about a slot. It is best to fire only near the highest speed."""
    problem = Problem.general(
        drift=lambda x, u, t: namespace(x).stack([x[..., 1], u[..., 0] - x[..., 0]], axis=-1),
        diffusion=[[0], [2]],
        cost=lambda x, u, t: abs(u[..., 0]),
        g=lambda x: 0.1 * (x**2).sum(-1),
        control_dim=1,
        u_bounds=(-15, 15),
        x0=[40, 0],
        horizon=9,
        dt=0.15,
        integrator="rk4",
    )
    return problem, lambda: grid(problem, points=201, bounds=[[-50, 50], [-50, 50]])
