"""A warning is true, and its advice works."""

import re
import warnings

import numpy as np
import pytest
from models import slider

from fbsde_gym import DPAgent, FBSDEAgent, ILQRAgent, Problem, evaluate, namespace
from fbsde_gym.checks import InputError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def said(problem, iterations=None, **settings):
    return " ".join(FBSDEAgent(problem, **settings).learn(iterations).diagnosis.warnings)


@pytest.mark.parametrize(("pole", "integrator"), [(400, "rk4"), (90, None), (700, None)])
def test_the_advised_substeps_cure_a_stiff_model(pole, integrator):
    def heater(**steps):
        given = {"G": [[0], [pole]], "Sigma": [[0.1], [0]], "R": 0.2, "x0": [0, 0], "horizon": 0.5, "dt": 0.05}
        A = np.array([[-1.0, 3], [0, -pole]])
        return Problem(f=lambda x, t: x @ A.T, q=lambda x: (x[..., 0] - 1) ** 2, **given, **steps)

    try:
        advice = said(heater(integrator=integrator), 1)
    except InputError as error:
        advice = str(error)
    count = int(re.search(r"substeps=(\d+)", advice)[1])
    assert 0.05 * pole / 2.79 < count < 0.05 * pole
    assert not said(heater(integrator="rk4", substeps=count), 1)


def batch_reactor(**steps):
    """The fed-batch bioreactor among do-mpc's examples: biomass, substrate, product and volume."""

    def drift(x, u, t):
        X, S, P, V = (x[..., i] for i in range(4))
        growth, dilution = 0.02 * S / (0.05 + S + S**2 / 5), u[..., 0] / V
        feeding = dilution * (200 - S) - growth * X / 0.5 - 0.004 * X / 1.2
        return namespace(x).stack([(growth - dilution) * X, feeding, 0.004 * X - dilution * P, u[..., 0]], axis=-1)

    given = {"control_dim": 1, "u_bounds": (0, 0.2), "x0": [1, 0.5, 0, 120], "horizon": 150, "dt": 1}
    given |= {"constraint": lambda x, t: namespace(x).stack([x[..., 0] - 3.7, x[..., 2] - 3, -0.01 - x[..., 1]], -1)}
    return Problem.general(drift=drift, diffusion=0, cost=lambda x, u, t: -x[..., 2], **given, **steps)


@pytest.mark.slow
def test_a_loss_that_only_a_plan_on_finer_steps_shows_is_warned_of():
    agent, plant = FBSDEAgent(batch_reactor()).learn(50), batch_reactor(integrator="rk4", substeps=8)
    count = int(re.search(r"a plan that is made for them .* substeps=(\d+)", str(agent.diagnosis))[1])
    advised = ILQRAgent(batch_reactor(integrator="rk4", substeps=count)).learn()
    assert evaluate(advised, plant, 1).mean_cost < 1.1 * evaluate(agent, plant, 1).mean_cost < 0


def step_at(x, place):
    return namespace(x).where(x[..., 0] > place, 1.0, 0.0)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"g": lambda x: 3 * step_at(x, 1.8)}, "The terminal cost jumps"),
        ({"q": lambda x: (x[..., 0] - 2) ** 2 + namespace(x).floor(x[..., 0])}, "The running cost jumps"),
        ({"f": lambda x, t: -2 * namespace(x).sign(x - 1)}, r"The step of x\[0\] jumps"),
        ({"q": 0, "g": lambda x: -50 * step_at(x, 1.5), "Sigma": 1e-3, "R": 20}, "The terminal cost drops by a jump"),
    ],
)
def test_a_jump_that_matters_is_never_ok(changes, named):
    assert re.search(named, said(slider(integrator="euler", **changes), 20))


@pytest.mark.parametrize(
    "changes",
    [
        {"q": lambda x: namespace(x).where(x[..., 0] > 1, x[..., 0] - 1, 1 - x[..., 0])},
        {"f": lambda x, t: -namespace(x).tanh(30 * abs(x - 1))},
        {"g": lambda x: 100 * step_at(x, 40)},
    ],
    ids=["a kink", "steep but continuous", "a fine far away"],
)
def test_a_kink_or_a_jump_that_does_not_matter_is_let_be(changes):
    assert "jump" not in said(slider(integrator="euler", **changes), 20)


def test_costs_that_differ_by_rounding_are_no_rival_minima_and_no_mismatch():
    assert not said(slider(f=lambda x, t: namespace(x).sin(3 * x) - x, goal=0, Sigma=0, integrator="rk4"))
    assert "measured cost" not in said(slider(Sigma=0, q=-41.3, integrator="rk4"), 1)


def test_a_gain_is_a_share_of_the_cost_before_it():
    agent = FBSDEAgent(slider(Sigma=0.01, R=1e-3, x0=[2], goal=2, f=5), warm_start=False).learn(150)
    assert 50 < float(re.search(r"gained ([\d.]+)%", str(agent.diagnosis))[1]) < 100


def test_a_limit_that_breaks_during_the_delay_is_blamed_on_the_delay():
    draining = {"f": -3, "delay": 2, "integrator": "euler"}
    with pytest.raises(InputError, match="during the delay"):
        FBSDEAgent(slider(constraint=lambda x, t: -0.4 - x[..., 0], **draining))
    assert "during the delay" in said(slider(constraint=lambda x, u, t: 0.5 - u[..., 0], **draining), 20)


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "q"), [(1, 0), (250, lambda x: 1e-9 * (x[..., 0] - 20) ** 2)])
def test_a_constraint_that_only_noise_breaks_is_kept_though_doing_nothing_is_free(unit, q):
    walk = slider(G=unit, Sigma=unit, q=q, R=1e3, dt=0.02, constraint=lambda x, t: x[..., 0] - unit, integrator="euler")
    result = evaluate(agent := FBSDEAgent(walk).learn(), walk, 16_384)
    assert (result.violation_rate < 0.01, "infeasible" in str(agent.diagnosis)) == (True, False)
    assert result.mean_cost < 430


@pytest.mark.parametrize(("discount", "dt"), [(0.99, 0.02), (0.8, 1)])
def test_a_discount_factor_is_told_from_a_rate(discount, dt):
    with pytest.warns(UserWarning, match="is a rate") as caught:
        slider(horizon=np.inf, discount=discount, dt=dt)
    rate = float(re.search(r"give discount=([\d.]+\d)", str(caught[0].message))[1])
    with warnings.catch_warnings(action="error"):
        assert slider(horizon=np.inf, discount=rate, dt=dt).step_discount == pytest.approx(discount, rel=1e-4)


def test_a_cost_that_outgrows_the_discount_has_no_finite_remainder():
    def left_out(growth):
        problem = slider(f=lambda x, t: growth * x, G=0, goal=0, x0=[1], horizon=np.inf, discount=2)
        return evaluate(ILQRAgent(problem).learn(), problem, 8).left_out

    assert left_out(0.5) < 0.1 < left_out(1.3) == np.inf


def test_an_interval_over_few_episodes_is_students():
    result = evaluate(ILQRAgent(slider()).learn(), slider(), 3)
    assert float(re.search(r"± (\S+)", repr(result))[1]) == pytest.approx(4.303 * result.standard_error, abs=6e-4)


@pytest.mark.slow
def test_dp_pays_a_fixed_charge_only_when_it_acts():
    given = {"control_dim": 1, "u_bounds": (0, 9), "x0": [0], "horizon": 1, "g": lambda x: (x[..., 0] - 1) ** 2}
    for charge, best in ((0.4, 0.4), (3, 1)):
        fixed = Problem.discrete(
            step=lambda x, u, t: x + u, cost=lambda x, u, t, c=charge: c * (u[..., 0] > 0), **given
        )
        assert evaluate(DPAgent(fixed, points=101, bounds=[-2, 3]).learn(), fixed, 1).mean_cost == pytest.approx(
            best, abs=1e-3
        )
