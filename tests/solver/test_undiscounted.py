"""Endless tasks that count the cost up to a cut-off: relaxations, and cycles."""

import numpy as np
import pytest

from fbsde_gym import DPAgent, FBSDEAgent, ILQRAgent, Problem, evaluate
from fbsde_gym.solver import cycles
from fbsde_gym.solver.relaxation import relaxed

ENDLESS = {"control_dim": 1, "horizon": np.inf, "discount": 0, "dt": 0.1}


def slider(**changes):
    model = {"step": lambda x, u, t: x + 0.1 * u, "cost": lambda x, u, t: (x**2 + u**2).sum(-1)}
    return Problem.discrete(**ENDLESS | model | {"x0": [0], "start_spread": 1, "cutoff": 4} | changes)


def swing(**changes):
    """A damped oscillator that is paid for its motion."""

    def step(x, u, t):
        speed = x[..., 1:] + 0.1 * (u - 4 * x[..., :1] - 0.5 * x[..., 1:])
        return np.concatenate([x[..., :1] + 0.1 * speed, speed], axis=-1)

    model = {"step": step, "cost": lambda x, u, t: -abs(x[..., 1]), "u_bounds": (-1, 1), "x0": [0, 0]}
    return Problem.discrete(**ENDLESS | model | {"start_spread": 0.1, "cutoff": 30} | changes)


def test_the_discount_of_a_relaxation_leaves_no_bias():
    gains = np.linspace(0.5, 1.5, 1001)
    costs = (1 + gains**2) * ((1 - 0.1 * gains)[:, None] ** (2 * np.arange(40))).sum(axis=1)
    agent = FBSDEAgent(slider()).learn()
    assert "Began with a discount of 0.5" in agent.diagnosis.route
    assert agent.diagnosis.ok
    assert evaluate(agent, slider(x0=[0.8], start_spread=0), 2).mean_cost < 1.003 * 0.64 * costs.min()
    assert -agent.predict([0.5])[0] == pytest.approx(0.5 * gains[costs.argmin()], rel=0.08)  # 0.74 with the discount


def test_only_an_exit_that_is_a_failure_is_relaxed():
    def terminate(x):
        return abs(x[..., 0]) - 2

    assert relaxed(slider(terminate=terminate, g=100)).terminate is None
    assert relaxed(slider(terminate=terminate, g=-1)) is None
    assert relaxed(slider(terminate=terminate, g=0, cost=-1)) is None


@pytest.mark.parametrize("changes", [{}, {"discount": 0.1, "cutoff": None}], ids=["undiscounted", "discounted"])
def test_a_cycle_that_beats_every_steady_state_is_found(changes):
    class Pumping:
        def predict(self, x, **_):
            return np.sign(x[:, 1:]), None

    agent = FBSDEAgent(problem := swing(**changes)).learn()
    assert "random search" in agent.diagnosis.route
    assert evaluate(agent, problem, 64).mean_cost < 0.99 * evaluate(Pumping(), problem, 64).mean_cost


def test_no_motion_beats_the_steady_state_of_a_regulator():
    problem = slider(cost=lambda x, u, t: ((x - 0.5) ** 2 + u**2).sum(-1))
    x, u = cycles.random_motion(problem, np.random.default_rng(0))
    assert problem.cost(x, u).min() > cycles.cost_to_beat(problem, x, u) > -np.inf


@pytest.mark.parametrize("agent", [DPAgent, ILQRAgent])
def test_planners_ask_for_a_discount(agent):
    with pytest.raises(ValueError, match="discount"):
        agent(slider()).learn()
