"""A reactor's loop beside offset-free do-mpc: pip install do-mpc; python perf/do_mpc_reactor.py [SEEDS]

The plant is the van de Vusse reactor with the constants of Klatt and Engell (1998), in hours, mol/l and °C. The
product's concentration follows a set-point, and the temperature must stay under 140 °C. Both controllers stand behind
the same Kalman filter, with a disturbance for each state. Neither is told of the changes in the feed or the catalyst.
"""

import math
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from deployment import in_c, record_episode
from timing import print_header, print_row

from fbsde_gym import FBSDEAgent, Problem, namespace
from fbsde_gym.control.controller import Controller
from fbsde_gym.control.predictor import Predictor

DT, LIMIT, UNIT, MOVES = 0.005, 140.0, 0.05, np.array([2.0, 500.0])
NOISE = np.array([0.003, 0.003, 0.05, 0.05])
LEGS = [(0.9, {}), (0.5, {}), (0.5, {"feed_heat": 134.0}), (0.9, {"feed": 4.7}), (0.9, {"activity": 0.9})]


def rates(x, u, exp, feed=5.1, feed_heat=130.0, activity=1.0):
    kelvin = x[2] + 273.15
    forming, decaying = (1.287e12 * exp(-9758.3 / kelvin) * c for c in (activity * x[0], x[1]))
    side, cooling = 9.043e9 * exp(-8560.0 / kelvin) * x[0] ** 2, 866.88 * (x[2] - x[3])
    released = 11.0 * decaying + 41.85 * side - 4.2 * forming
    return [
        u[0] * (feed - x[0]) - forming - side,
        forming - decaying - u[0] * x[1],
        u[0] * (feed_heat - x[2]) + (released - cooling / 10.01) / 2.811942,
        (u[1] + cooling) / 10.0,
    ]


def drift(x, u, t, **upset):
    xp = namespace(x)
    return xp.stack(rates([x[..., i] for i in range(4)], [u[..., 0], u[..., 1]], xp.exp, **upset), axis=-1)


REACTOR = Problem.general(
    drift=drift,
    diffusion=np.diag(0.3 * NOISE / DT**0.5),
    cost=lambda x, u, t, wanted: ((x[..., 1] - wanted) / UNIT) ** 2 / DT,
    constraint=lambda x, t: x[..., 2] - LIMIT,
    control_dim=2,
    u_bounds=([5, -8500], [100, 0]),
    u0=[10, -2000],
    du_max=MOVES,
    du_weight=MOVES**-2,
    parameters={"wanted": (0.45, 0.95)},
    disturbances=np.array([0.05, 0.03, 0.4, 0.1]) / DT,
    sensor_noise=NOISE,
    x0=[0.8, 0.5, 134.14, 130.0],
    start_spread=[0.5, 0.3, 5, 5],
    horizon=math.inf,
    discount=1 / (50 * DT),
    dt=DT,
    integrator="rk4",
    substeps=2,
    name="reactor",
)


def run(agent):
    """100 samples of each leg, on ten substeps. The cost, the worst offset over a leg's last 30, and the peak."""
    rng, x, state, path = np.random.default_rng(0), REACTOR.x0, None, [(REACTOR.u0, 0.0, 0.0)]
    for wanted, upset in LEGS:
        plant = REACTOR.replace(drift=lambda x, u, t, upset=upset: drift(x, u, t, **upset), substeps=10)
        for _ in range(100):
            u, state = agent.predict(np.append(x + NOISE * rng.standard_normal(4), wanted), state)
            x = plant.step(x, u.astype(float), None, 0.0)[0]
            path.append((u, x[1] - wanted, x[2]))
    controls, errors, heats = map(np.array, zip(*path, strict=True))
    cost = ((errors / UNIT) ** 2).sum() + ((np.diff(controls, axis=0) / MOVES) ** 2).sum()
    return cost, np.abs(errors[1:].reshape(-1, 100)[:, -30:].mean(axis=1)).max(), heats.max()


def offset_free_mpc(ahead=30):
    """The last control is a state, so that the limit on a move is a bound. The temperature's limit is soft."""
    import casadi

    with warnings.catch_warnings(action="ignore"):  # of its optional parts
        import do_mpc
    warnings.filterwarnings("ignore", category=FutureWarning, module="casadi")

    model, sizes = do_mpc.model.Model("discrete"), np.array([1, 1, 100, 100])
    x, last = (model.set_variable("_x", name, (size, 1)) for name, size in (("x", 4), ("last", 2)))
    move, given = model.set_variable("_u", "move", (2, 1)), model.set_variable("_tvp", "given", (5, 1))
    u, y, h = last + move, x, DT / 2

    def slope(y):
        return casadi.vertcat(*rates(y, u, casadi.exp)) + given[:4]

    for _ in range(2):
        k3 = slope(y + h / 2 * (k2 := slope(y + h / 2 * (k1 := slope(y)))))
        y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(y + h * k3))
    model.set_rhs("x", y)
    model.set_rhs("last", u)
    model.setup()
    mpc, miss = do_mpc.controller.MPC(model), ((x[1] - given[4]) / UNIT) ** 2
    mpc.set_param(n_horizon=ahead, t_step=DT, store_lagr_multiplier=False)
    mpc.settings.supress_ipopt_output()
    mpc.set_objective(lterm=miss + casadi.sumsqr(move / MOVES), mterm=miss)
    mpc.set_rterm(move=0)
    mpc.set_nl_cons("heat", x[2], ub=LIMIT, soft_constraint=True, penalty_term_cons=100)
    mpc.scaling["_x", "x"], mpc.scaling["_x", "last"], mpc.scaling["_u", "move"] = sizes, 10 * MOVES, MOVES
    mpc.bounds["lower", "_x", "last"], mpc.bounds["upper", "_x", "last"] = REACTOR.u_bounds
    mpc.bounds["lower", "_u", "move"], mpc.bounds["upper", "_u", "move"] = -MOVES, MOVES
    template = mpc.get_tvp_template()
    mpc.set_tvp_fun(lambda _: template)
    mpc.setup()
    mpc.x0 = np.append(REACTOR.x0, REACTOR.u0)
    mpc.set_initial_guess()

    def act(estimates, *_):
        whole, last = REACTOR.policy_layout.split(estimates[0]).values()
        x, _, loads, wanted = REACTOR.layout.split(whole).values()
        template["_tvp", :, "given"] = np.append(loads * REACTOR.disturbances, REACTOR.parameter_box.unscaled(wanted))
        return mpc.make_step(np.append(x, last)).T, None

    return Predictor(Controller(REACTOR), act)


class Timed:
    def __init__(self, agent):
        self.agent, self.seconds = agent, []

    def predict(self, *arguments):
        began, result = time.perf_counter(), self.agent.predict(*arguments)
        self.seconds.append(time.perf_counter() - began)
        return result


def report(label, make):
    began, agent = time.perf_counter(), Timed(make())
    ready, (cost, offset, peak) = time.perf_counter() - began, run(agent)
    print_row(
        label,
        f"{cost:.0f}",
        f"{offset:.4f}",
        f"{peak:.2f}",
        f"{ready:.1f} s",
        f"{1e3 * np.median(agent.seconds):.3g} ms",
    )
    return agent.agent


if __name__ == "__main__":
    print_header("controller", "cost", "worst offset (mol/l)", "peak (°C)", "set-up", "an action")
    report("do-mpc", offset_free_mpc)
    for seed in range(int(sys.argv[1]) if len(sys.argv) > 1 else 5):
        ours = report(f"FBSDE, seed {seed}", FBSDEAgent(REACTOR, seed=seed).learn)
    with tempfile.TemporaryDirectory() as folder:
        record_episode(ours, Path(folder))
        print(f"\nIn C an action takes {1e6 * in_c(Path(folder))[0]:.1f} µs.")
