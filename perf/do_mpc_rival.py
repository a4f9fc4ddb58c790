"""do-mpc beside FBSDE, on the same episodes: pip install do-mpc; python perf/do_mpc_rival.py [pendulum | cartpole]

It gets the true model, costs and end time, the best of three first guesses, and warm starts. The cart-pole uses its
orthogonal collocation. On the pendulum the state weights are 4 times the true ones, as it then gets up sooner and falls
less: of eight tunings tried with MPCAgent on other episodes, that tied for the best.
"""

import sys
import time
import warnings

import casadi
import numpy as np
from timing import print_header, print_row

from fbsde_gym import FBSDEAgent, MPCAgent, SDEEnv, evaluate
from fbsde_gym.evaluation.results import half_width

with warnings.catch_warnings(action="ignore"):  # of its optional parts
    import do_mpc
warnings.filterwarnings("ignore", category=FutureWarning, module="casadi")


def pendulum(x, u):
    return casadi.vertcat(x[1], 2 * (u - 0.1 * x[1] - 9.81 * casadi.sin(x[0])))


def cartpole(x, u):
    sin, cos = casadi.sin(x[1]), casadi.cos(x[1])
    cart = (u + 0.01 * sin * (0.5 * x[3] ** 2 + 9.81 * cos)) / (1 + 0.01 * sin**2)
    return casadi.vertcat(x[2], x[3], cart, -(cart * cos + 9.81 * sin) / 0.5)


CASES = {  # the task, the plant's further changes, the factor on Q, and the episodes
    "pendulum": (SDEEnv("FBSDEPendulumConstrained-v0", noise_scale=4), {}, 4, 128),
    "cartpole": (SDEEnv("FBSDECartPoleConstrained-v0", integrator="rk4"), {"substeps": 5}, 1, 32),
}


def controller(problem, rates, factor):
    """Its horizon shrinks by time-varying weights, as do-mpc's own has a fixed length."""
    settings, dt, steps, discrete = problem.settings, problem.dt, problem.steps, problem.integrator == "euler"
    model = do_mpc.model.Model("discrete" if discrete else "continuous")
    x, u = model.set_variable("_x", "x", (problem.state_dim, 1)), model.set_variable("_u", "u")
    running, final = (model.set_variable("_tvp", name) for name in ("running", "final"))
    model.set_rhs("x", x + dt * rates(x, u) if discrete else rates(x, u))
    model.setup()

    errors, share = (x - problem.target) ** 2 / 2, u / 10
    effort = 5 * ((1 + share) * casadi.log(1 + share) + (1 - share) * casadi.log(1 - share))
    cost = dt * (effort + running * factor * casadi.dot(settings["Q"], errors))
    mpc = do_mpc.controller.MPC(model)
    mpc.set_param(n_horizon=steps + 1, t_step=dt, store_lagr_multiplier=False)
    mpc.settings.supress_ipopt_output()
    mpc.set_objective(lterm=cost + final * casadi.dot(settings["Q_T"], errors), mterm=casadi.DM(0))
    mpc.set_rterm(u=0)
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = -9.9999, 9.9999
    template = mpc.get_tvp_template()

    def weights(t):
        ahead = round(float(np.squeeze(t)) / dt) + np.arange(steps + 2)
        template.master = casadi.DM(np.column_stack([ahead < steps, ahead == steps]).ravel() * 1.0)
        return template

    mpc.set_tvp_fun(weights)
    mpc.setup()
    return mpc


class DoMPC:
    def __init__(self, problem, rates, factor):
        self.mpc, self.seconds, found = controller(problem, rates, factor), [], []
        for push in (-5.0, 0.0, 5.0):
            self.mpc.reset_history()
            self.mpc.x0, self.mpc.u0 = np.array(problem.x0), np.array([push])
            self.mpc.set_initial_guess()
            self.mpc.make_step(np.array(problem.x0))
            cost = self.mpc.S.get_function("nlp_f")(self.mpc.opt_x_num, self.mpc.opt_p_num)
            found.append((float(cost), casadi.DM(self.mpc.opt_x_num.master)))
        self.first_plan = min(found, key=lambda pair: pair[0])[1]

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        if state is None:
            self.mpc.reset_history()
            self.mpc.opt_x_num.master = casadi.DM(self.first_plan)
        began = time.perf_counter()
        u = self.mpc.make_step(np.ravel(observation)[:-1].astype(float))
        self.seconds.append(time.perf_counter() - began)
        return u.reshape(1, 1), ()


class OneByOne(SDEEnv):
    """`evaluate` runs a subclass with its own step an episode at a time."""

    def step(self, action):
        return super().step(action)


if __name__ == "__main__":
    print_header("task", "episodes", "FBSDE", "`MPCAgent` above it", "do-mpc above it", "do-mpc's action")
    for name in sys.argv[1:] or CASES:
        env, changes, factor, episodes = CASES[name]
        plant, rival = SDEEnv(env.problem, **changes).problem, DoMPC(env.problem, globals()[name], factor)
        ours = evaluate(FBSDEAgent(env).learn(), plant, episodes).costs
        others = evaluate(MPCAgent(env), plant, episodes), evaluate(rival, OneByOne(plant), episodes)
        gaps = [(other.costs - ours) / ours.mean() for other in others]
        cells = [f"{gap.mean():+.1%} ± {half_width(gap.std(ddof=1) / episodes**0.5, episodes):.1%}" for gap in gaps]
        print_row(plant.name, episodes, f"{ours.mean():.2f}", *cells, f"{1e3 * np.median(rival.seconds):.0f} ms")
