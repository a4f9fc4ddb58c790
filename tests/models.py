"""Problems that several test files share, and answers found without the package."""

from pathlib import Path

import numpy as np
from scipy.optimize import minimize

from fbsde_gym import Problem, namespace
from fbsde_gym.systems.catalog import build_system, load_toml

ROOT = Path(__file__).parent.parent
RELEASED = ROOT / "tests/data/released"
IDS = [f"FBSDE{system}{kind}-v0" for system in ("Pendulum", "CartPole", "Quadcopter") for kind in ("", "Constrained")]
# The pendulums' are grid DP's (perf/grid_refinement.py). The others are the lowest in docs/results/results.csv.
BEST_KNOWN = dict(zip(IDS, [10.703, 12.138, 13.04, 22.67, 3.110, 3.166], strict=True))

A = np.array([[0.0, 1.0], [-1.0, -0.3]])
B = np.array([[0.5, 0.0], [0.2, 1.0]])
SIGMA = np.array([[0.3, 0.0, 0.1], [0.1, 0.4, 0.0]])
Q, Q_T = np.diag([2.0, 0.5]), np.diag([4.0, 2.0])
R = np.array([[0.5, 0.2], [0.2, 0.4]])


def linear_quadratic(**changes):
    """A full R and more noise channels than controls, with its constants left as NumPy arrays."""
    arguments = {
        "f": lambda x, t: x @ A.T,
        "G": B,
        "Sigma": SIGMA,
        "q": lambda x: 0.5 * ((x @ Q) * x).sum(-1),
        "g": lambda x: 0.5 * ((x @ Q_T) * x).sum(-1),
        "R": R,
        "x0": [1.5, -1.0],
        "horizon": 1.0,
        "dt": 0.04,
    }
    return Problem(**arguments | changes)


def riccati(steps=25, dt=0.04):
    """For each step of `linear_quadratic`: V = ½ xᵀPx + c and u = −Kx."""
    F, H = np.eye(2) + A * dt, B * dt
    P, c, K = [Q_T], [0.0], []
    for _ in range(steps):
        K.insert(0, np.linalg.solve(R * dt + H.T @ P[0] @ H, H.T @ P[0] @ F))
        c.insert(0, c[0] + 0.5 * dt * np.trace(SIGMA.T @ P[0] @ SIGMA))
        P.insert(0, Q * dt + F.T @ P[0] @ (F - H @ K[0]))
    return P, c, K


def awkward(**changes):
    """Time-dependent f, state-dependent G and Σ, three noise channels, a limit per control, odd costs."""

    def f(x, t):
        xp = namespace(x)
        pull = xp.where(x[..., 0] > 0.3, -x[..., 0], -0.3) + xp.sin(3 * t) - xp.arctan(x[..., 1])
        return xp.stack([x[..., 1], pull, -xp.tanh(x[..., 2])], axis=-1)

    def G(x, t):
        xp = namespace(x)
        rows = [[0.0, 0.0], [1.5 + xp.cos(x[..., 0]), 0.2], [0.1 * t, 1.0]]
        return xp.stack([xp.stack([*row, x[..., 0]], axis=-1)[..., :2] for row in rows], axis=-2)

    def Sigma(x, t):
        xp = namespace(x)
        level = 0.2 * xp.sqrt(1 + x[..., 1] ** 2)
        return level[..., None, None] * np.array([[0, 0, 0], [1, 0.5, 0], [0, 0.3, 1.0]])

    arguments = {
        "f": f,
        "G": G,
        "Sigma": Sigma,
        "q": lambda x: 1 - namespace(x).exp(-(x[..., 0] ** 2)) + 0.1 * abs(x[..., 2]),
        "g": lambda x: 5 * namespace(x).log(1 + (x**2).sum(-1)),
        "R": [0.1, 0.3],
        "x0": [1.0, 0.0, -1.0],
        "horizon": 1.0,
        "dt": 0.05,
        "u_max": [2.0, 0.5],
        "name": "awkward",
    }
    return Problem(**arguments | changes)


def steered(**changes):
    """Non-affine, with a dense product, noise that the control causes, and a switch in time."""
    weights = np.random.default_rng(0).normal(0, 0.3, (3, 30))

    def drift(x, u, t):
        xp = namespace(x)
        return xp.tanh(x @ weights) @ weights.T + xp.sin(u[..., :1] + x) * (1 if t < 0.25 else u[..., 1:])

    arguments = {"drift": drift, "diffusion": lambda x, u, t: 0.2 * (x * u[..., :1])[..., None], "control_dim": 2}
    arguments |= {"cost": lambda x, u, t: (u**2).sum(-1) + t * x[..., 0], "g": lambda x: (x**2).sum(-1)}
    return Problem.general(**arguments, x0=[1, 0, -1], horizon=0.5, dt=0.05, **changes)


def fitted_spring():
    """A nonlinear drift fitted to data, under a cost that depends on the time, and a constraint."""
    x, u, noise = np.random.RandomState(0).uniform(-2, 2, (3, 1000, 1))
    known = {"cost": lambda x, u, t: (1 + t) * x[..., 0] ** 2 + u[..., 0] ** 2, "g": lambda x: x[..., 0] ** 2}
    known |= {"constraint": lambda x, t: x - 1.5, "x0": [1.0], "horizon": 1.0, "dt": 0.1}
    return Problem.from_data(x, u, x + 0.1 * (u - np.sin(2 * x)) + 0.01 * noise, **known)


# The problem and the settings of each FBSDE agent in data/released/0.2.
STORED_BY_0_2 = {
    "fc": (lambda: build_system("cartpole", horizon=0.2), {}),
    "lstm": (awkward, {"network": "lstm"}),
    "mlp_cold": (linear_quadratic, {"network": "mlp", "warm_start": False}),
    "paper": (linear_quadratic, {"objective": "paper"}),
    "general": (steered, {}),
    "bounded": (lambda: awkward(Sigma=0, u_max=None, u_bounds=(-0.4, 1)), {}),
    "jumps": (lambda: load_toml(RELEASED / "0.2/task.toml"), {}),
    "risk": (linear_quadratic, {"risk_aversion": 0.5}),
    "cvar": (linear_quadratic, {"cvar": 0.1}),
    "constraint": (lambda: linear_quadratic(constraint=lambda x, t: -1.3 - x[..., 1]), {}),
    "start": (lambda: linear_quadratic(start=lambda rng, count: rng.normal(1, 0.5, (count, 2))), {}),
    "fitted": (fitted_spring, {}),
}


def slider(goal=2.0, **changes):
    """dx = u dt + noise, over ten steps, at the cost (x − goal)² + 0.1 u²."""
    given = {"f": 0, "G": 1, "Sigma": 0.1, "q": lambda x: (x[..., 0] - goal) ** 2, "g": 0, "R": 0.2, "x0": [0.0]}
    return Problem(**given | {"horizon": 1.0, "dt": 0.1} | changes)


def least_slider_cost(room=lambda path: 99 - path, goal=2.0, x0=0.0):
    """By SciPy's SLSQP, without noise, over the paths for which room(path) ≥ 0."""

    def path(u):
        return x0 + 0.1 * np.append(0, np.cumsum(u))

    def cost(u):
        return 0.1 * np.sum((path(u)[:-1] - goal) ** 2 + 0.1 * u**2)

    return minimize(cost, np.zeros(10), constraints={"type": "ineq", "fun": lambda u: room(path(u))}, tol=1e-10).fun


def double_well():
    """Grid DP gives 9.035, and the local minimum about the plan 10.1."""
    return slider(
        f=lambda x, t: 20 * (x - x**3), Sigma=1, q=0, g=lambda x: 3 * (x[..., 0] - 1) ** 2, R=1, x0=[-1], dt=0.01
    )


def swing(**changes):
    """A pendulum to hold up for ever, at an angle of 0. Its motor is just strong enough to lift it."""

    def f(x, t):
        return namespace(x).stack([x[..., 1], 4 * namespace(x).sin(x[..., 0])], axis=-1)

    def q(x):
        return 4 * (1 - namespace(x).cos(x[..., 0])) + 0.1 * x[..., 1] ** 2

    given = {"f": f, "G": [[0], [1]], "Sigma": [[0], [0.1]], "q": q, "R": 0.1, "u_bounds": (-5, 5), "x0": [0.6, 0]}
    given |= {"horizon": np.inf, "discount": 1.0, "dt": 0.05, "angles": [0], "integrator": "euler"}
    return Problem(**given | changes)


def loaded_cart(**changes):
    """A cart on a spring, with a drag and a load that `vary` may name."""

    def f(x, t, drag=0.5, load=0.0):
        return namespace(x).stack([x[..., 1], load - namespace(x).sin(x[..., 0]) - drag * x[..., 1]], axis=-1)

    given = {"f": f, "G": [[0], [1]], "Sigma": [[0], [0.2]], "q": lambda x: (x**2).sum(-1), "R": 0.1, "x0": [1, 0]}
    return Problem(**given | {"start_spread": 0.2, "horizon": 1.2, "dt": 0.1, "u_bounds": (-2, 3)} | changes)


_ENCODER, _UNKNOWN = {"observe": [0], "sensor_noise": 0.02}, {"vary": {"load": (-1, 1), "drag": (0.2, 0.8)}}
_FOR_EVER = {"horizon": np.inf, "discount": 2.0}
# Likewise, in data/released/0.3.
STORED_BY_0_3 = {
    "estimator": (lambda: loaded_cart(**_ENCODER), {}),
    "delay": (lambda: loaded_cart(delay=2, integrator="rk4"), {}),
    "vary": (lambda: loaded_cart(**_UNKNOWN), {}),
    "endless": (lambda: loaded_cart(**_FOR_EVER), {}),
    "angles": (lambda: swing(**_ENCODER, x0=[3.0, 0], discount=2.0), {}),
    "lstm": (lambda: loaded_cart(**_ENCODER, delay=1), {"network": "lstm"}),
    "cvar": (lambda: loaded_cart(**_ENCODER, delay=1), {"cvar": 0.2}),
    "jumps": (lambda: loaded_cart(**_ENCODER, jumps={"rate": 1, "std": [0, 1]}, integrator="rk4", substeps=2), {}),
    "everything": (lambda: loaded_cart(**_ENCODER, **_UNKNOWN, **_FOR_EVER, delay=2), {"network": "lstm"}),
    "rig": (lambda: load_toml(RELEASED / "0.3/task.toml"), {}),
}


def play(env, policy, seed=0):
    """One episode: its observations, actions, rewards and last info."""
    observations, actions, rewards, state, ended = [env.reset(seed=seed)[0]], [], [], None, False
    while not ended:
        action, state = policy(observations[-1], state)
        observation, reward, ended, truncated, info = env.step(action)
        assert not truncated
        observations.append(observation)
        actions.append(action)
        rewards.append(reward)
    return np.array(observations), np.array(actions), np.array(rewards), info


class Law:
    """An agent without memory, from a function of the observation."""

    def __init__(self, law):
        self.law = law

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return self.law(observation), None


PD = Law(lambda o: 9.81 * np.sin(o[..., :1]) + 6 * (np.pi - o[..., :1]) - 2.6 * o[..., 1:2])


def cost_of(agent, env, seed=0, infos=None):
    """Of one episode, by a plain loop. Every info is added to `infos`."""
    (observation, info), infos = env.reset(seed=seed), [] if infos is None else infos
    total, done = 0.0, False
    infos.append(info)
    while not done:
        observation, reward, terminated, truncated, info = env.step(agent.predict(observation)[0])
        total, done = total - reward, terminated or truncated
        infos.append(info)
    return total


def heater(**changes):
    """A block under a heater's power in percent, read by a probe that lags. It must follow a set-point."""
    task = {
        "step": lambda x, u, t: x @ np.array([[0.95, 0.2], [0, 0.8]]) + u * np.array([0.05, 0]),
        "diffusion": [[0.02], [0]],
        "cost": lambda x, u, t, wanted: (x[..., 0] - wanted) ** 2,
        "parameters": {"wanted": (40, 70)},
        "disturbances": [0.3, 0],
        "control_dim": 1,
        "u_bounds": (0, 100),
        "u0": 40,
        "du_max": 10,
        "du_weight": 0.01,
        "x0": [55, 55],
        "start_spread": 5,
        "observe": [1],
        "sensor_noise": 0.05,
        "horizon": np.inf,
        "discount": 0.05,
        "state_names": ["block", "probe"],
    }
    return Problem.discrete(**task | changes)


def walker(**changes):
    """It pays for time and effort until it leaves the interval from −1 to 1."""
    arguments = {"f": 0, "G": 1, "Sigma": 0.5, "q": 1, "R": 1, "x0": [0], "horizon": 2, "dt": 0.1}
    return Problem(**arguments | {"terminate": lambda x: abs(x[..., 0]) - 1, "integrator": "euler"} | changes)


class Constant:
    def __init__(self, action):
        self.action = action

    def predict(self, observations, state=None, **_):
        return np.full((*np.shape(observations)[:-1], 1), self.action), None
