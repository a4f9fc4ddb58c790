"""Plants that fall under idle control, and on which a small control has no effect."""

import math

import numpy as np
import pytest

from fbsde_gym import FBSDEAgent, ILQRAgent, Problem, evaluate, namespace


def maglev(mm=1.0, amperes=1.0, **changes):
    """A ball hangs under a magnet whose force goes as (current / gap)². The arguments are the sizes of the units."""

    def drift(x, u, t):
        xp = namespace(x)
        pull = (u[..., 0] / amperes / xp.maximum(x[..., 0] / mm, 1.0)) ** 2
        return xp.stack([x[..., 1], 9810 * mm * (1 - 100 * pull)], axis=-1)

    def miss(x):
        return (x[..., 0] / mm - 10) ** 2 + 1e-4 * (x[..., 1] / mm) ** 2

    given = {"g": lambda x: 0.05 * miss(x), "horizon": 0.2, "dt": 0.002, "integrator": "rk4", "control_dim": 1}
    return Problem.general(
        drift=drift,
        diffusion=[[0], [20 * mm]],
        cost=lambda x, u, t: miss(x) + 2 * (u[..., 0] / amperes - 1) ** 2,
        u_bounds=(0, 2.5 * amperes),
        x0=[14 * mm, 0],
        state_limit=[60 * mm, 5000 * mm],
        **given | changes,
    )


@pytest.mark.parametrize("units", [(1, 1), (1e-3, 1e3)])
def test_the_plan_holds_up_a_ball_that_every_open_loop_guess_drops(units):
    problem = maglev(*units)
    agent = FBSDEAgent(problem).learn()
    assert agent.diagnosis.ok
    assert agent.diagnosis.route.startswith("Fine-tuned the iLQR plan")
    for each in (agent, ILQRAgent(problem).learn()):
        assert evaluate(each, problem).mean_cost == pytest.approx(0.279, rel=0.005)  # by grid DP


def test_without_a_horizon_it_settles_at_the_current_that_bears_its_weight():
    agent = ILQRAgent(maglev(g=0, horizon=math.inf, discount=10)).learn()
    np.testing.assert_allclose(agent.predict([10, 0])[0], [1.0], rtol=0.01)


@pytest.mark.parametrize(("growth", "noise"), [(1.1, 0.5), (1.2, 1.0), (0.9, 2.0)])
def test_noise_that_a_control_makes_is_priced_under_feedback(growth, noise):
    problem = Problem.discrete(
        step=lambda x, u, t: growth * x + u,
        diffusion=lambda x, u, t: noise * u[..., None],
        cost=lambda x, u, t: (x**2 + 0.1 * u**2).sum(-1),
        control_dim=1,
        x0=[2],
        horizon=30,
    )
    P = 0.0
    for _ in range(30):  # the Riccati recursion for multiplicative noise
        gain = growth * P / (0.1 + (1 + noise**2) * P)
        P = 1 + growth * P * (growth - gain)
    assert ILQRAgent(problem).learn().predict([2, 0])[0] == pytest.approx(-2 * gain, rel=0.003)
