"""Exits, jumps, kinks, choices and flat costs, against dynamic programming; and what the diagnosis says of them."""

import math

import numpy as np
import pytest
from exported import COMPILER, Compiled, InONNX
from models import slider, walker
from scipy.stats import norm

from fbsde_gym import DPAgent, FBSDEAgent, Problem, evaluate, namespace
from fbsde_gym.control.controller import Controller
from fbsde_gym.control.predictor import NetworkPolicy, Predictor
from fbsde_gym.evaluation.episodes import run_episodes
from fbsde_gym.solver.recipe import POLICY_ITERATION
from fbsde_gym.solver.scales import initial_policy

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def rounds_of(monkeypatch):
    return lambda iterations: monkeypatch.setitem(vars(POLICY_ITERATION), "iterations", iterations)


def fined(missed, unit=1.0, trend=0.0):
    """A fine of 3 for ending under 0.5."""
    given = {"G": unit, "Sigma": unit, "q": 0, "R": 1, "x0": [0], "horizon": 1, "dt": 0.05}
    return Problem(f=trend * unit, g=lambda x: 3 * missed(namespace(x), x[..., 0] / unit - 0.5 - trend), **given)


WRITTEN = {
    "where": lambda xp, y: xp.where(y < 0, 1.0, 0.0),
    "comparison": lambda xp, y: 1.0 * (y < 0),
    "sign": lambda xp, y: (1 - xp.sign(y)) / 2,
    "floor": lambda xp, y: -xp.floor(xp.clip(y, -0.5, 0.5)),
}


def least_cost_of_the_fine():
    x, u = np.linspace(-6, 7, 1301), np.linspace(0, 10, 201)[:, None]
    noise, expected = norm.pdf(x - x[:, None], scale=0.05**0.5), 3 * norm.cdf(0.5 - x, scale=0.05**0.5)
    for _ in range(20):
        value = (0.025 * u**2 + np.interp(x + 0.05 * u, x, expected)).min(axis=0)
        expected = noise @ value / noise.sum(axis=1)
    return np.interp(0, x, value)


@pytest.mark.parametrize(
    ("way", "unit", "trend"),
    [
        ("where", 1, 0),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [("comparison", 1e4, 0), ("sign", 1e-3, 0), ("floor", 1, 300)]
        ),
    ],
)
def test_a_fine_is_seen_however_it_is_written(way, unit, trend, rounds_of):
    rounds_of(200)
    agent = FBSDEAgent(fined(WRITTEN[way], unit, trend)).learn()
    assert agent.value == pytest.approx(least_cost_of_the_fine(), rel=0.02)
    assert agent.diagnosis.ok


def test_the_warning_of_a_jump_stays_until_it_is_cured(rounds_of):
    agent = FBSDEAgent(fined(WRITTEN["where"]))
    for _ in range(2):
        assert "cannot see a jump" in str(agent.learn(100).diagnosis)
    assert agent.value > 1.1 * least_cost_of_the_fine()
    rounds_of(200)
    assert agent.learn().diagnosis.ok
    assert agent.value < 1.02 * least_cost_of_the_fine()


def test_a_policy_iteration_that_fails_clears_no_warning(monkeypatch):
    monkeypatch.setitem(vars(POLICY_ITERATION), "actor_rate", 0.0)
    problem = slider(g=lambda x: 0.1 * (x[..., 0] > 1.8), integrator="euler")
    assert "Policy iteration can, but it ended far above" in str(FBSDEAgent(problem).learn().diagnosis)


def test_a_smooth_problem_keeps_its_route():
    agent = FBSDEAgent(slider(q=lambda x: abs(x[..., 0] - 2), g=lambda x: 100.0 * (x[..., 0] > 40))).learn()
    assert "olicy iteration" not in agent.diagnosis.route


@pytest.mark.slow
def test_the_double_integrators_least_time_is_dps(whole_search):
    problem = Problem.general(
        drift=lambda x, u, t: namespace(x).stack([x[..., 1], u[..., 0]], axis=-1),
        diffusion=[[0], [0.1]],
        cost=1,
        control_dim=1,
        u_bounds=(-1, 1),
        terminate=lambda x: 0.04 - (x**2).sum(-1),
        x0=[1, 0.5],
        horizon=math.inf,
        cutoff=8,
        dt=0.05,
        integrator="euler",
    )
    agent, grid = FBSDEAgent(problem).learn(), DPAgent(problem, points=101, bounds=[[-0.6, 1.5], [-1.5, 0.8]]).learn()
    ours, best = (evaluate(each, problem, 4096) for each in (agent, grid))
    assert ours.mean_cost == pytest.approx(best.mean_cost, rel=0.02)
    assert ours.mean_cost == pytest.approx(grid.value, rel=0.02)
    assert ours.ended_share == 1
    assert agent.diagnosis.ok


@pytest.mark.slow
def test_a_soft_landing_that_only_a_fine_enforces_is_found(whole_search):
    """Without noise it falls to 244 ft and then brakes in full, for 93 ft/s of fuel. A crash costs over 400."""
    problem = Problem.general(
        drift=lambda x, u, t: namespace(x).stack([x[..., 1], u[..., 0] - 5.3], axis=-1),
        diffusion=[[0], [0.5]],
        cost=lambda x, u, t: u[..., 0],
        g=lambda x: 400 * ((x[..., 0] > 0) | (x[..., 1] < -8)) + 0.02 * namespace(x).minimum(x[..., 1], 0.0) ** 2,
        control_dim=1,
        u_bounds=(0, 14),
        terminate=lambda x: -x[..., 0],
        x0=[500, -40],
        start_spread=(50, 5),
        horizon=25,
        dt=0.25,
        integrator="euler",
    )
    assert 93 < FBSDEAgent(problem, seed=1).learn().value < 104


def paying_for_fuel():
    given = {"control_dim": 1, "u_bounds": (-1, 1), "x0": [0], "start_spread": 3, "horizon": 1, "dt": 0.1}
    return Problem.general(
        drift=lambda x, u, t: u, diffusion=0.2, cost=lambda x, u, t: abs(u[..., 0]), g=lambda x: x[..., 0] ** 2, **given
    )


@pytest.mark.parametrize("kind", ["levels", "choices"])
def test_controls_are_exact_in_predict_in_a_checkpoint_and_in_both_exports(kind, rounds_of, tmp_path):
    rounds_of(150)
    problem = paying_for_fuel().replace(choices=[-1, 0, 1] if kind == "choices" else None)
    agent = FBSDEAgent(problem).learn()
    assert agent.value == pytest.approx(DPAgent(problem).learn().value, rel=0.01)
    assert agent.control([[-2.5], [0.1], [2.5]], 0.5).ravel().tolist() == [1, 0, -1]
    agent.save(tmp_path / "pilot.safetensors")
    agent.export_onnx(tmp_path / "pilot.onnx")
    copies = [FBSDEAgent.load(tmp_path / "pilot.safetensors", problem), InONNX(tmp_path / "pilot.onnx")]
    if COMPILER:
        agent.export_c(tmp_path / "pilot.c")
        copies.append(Compiled(tmp_path / "pilot.c"))
    expected = evaluate(agent, problem, 16).controls
    for copy in copies:
        np.testing.assert_allclose(evaluate(copy, problem, 16).controls, expected, atol=1e-4)
    assert copies[0].learn(30).value < 1.01 * agent.value


@pytest.mark.parametrize("seed", range(3))
def test_it_learns_the_worth_of_a_state_that_good_random_policies_never_move(seed, rounds_of):
    """A voucher can be cashed once, for x. It is best to cash it only after a rare rise, or else to keep it for 1."""
    rounds_of(100)
    problem = Problem.discrete(
        step=lambda x, u, t: x * namespace(x).concatenate([0 * u, 1 - u], axis=-1),
        diffusion=[[1], [0]],
        cost=lambda x, u, t: -u[..., 0] * x[..., 1] * (3 * x[..., 0] - 4),
        g=lambda x: -x[..., 1],
        control_dim=1,
        choices=[0, 1],
        x0=[0, 1],
        horizon=10,
    )
    worth = 1.0
    for _ in range(9):
        level = (worth + 4) / 3
        worth += 3 * (norm.pdf(level) - level * norm.sf(level))
    assert FBSDEAgent(problem, seed=seed).learn().value == pytest.approx(-worth, rel=0.02)


def test_a_policy_that_never_ends_is_warned_of():
    stuck = walker(f=lambda x, t: -9 * x, Sigma=0.1, u_bounds=(-1, 1), horizon=math.inf, cutoff=3)
    assert "never ends 100% of its episodes" in str(FBSDEAgent(stuck).learn().diagnosis)


def test_to_survive_for_ever_is_no_fault():
    falling = walker(f=lambda x, t: 2 * x, q=-1, Sigma=0.1, choices=[-1, 1], R=0.01, horizon=math.inf, cutoff=5)
    agent = FBSDEAgent(falling).learn()
    assert evaluate(agent, falling, 256).ended_share == 0
    assert agent.diagnosis.ok


def test_a_relay_follows_a_set_point_under_a_load(rounds_of):
    rounds_of(150)
    problem = Problem.general(
        drift=lambda x, u, t: u - x,
        diffusion=0.02,
        cost=lambda x, u, t, wanted: (x[..., 0] - wanted) ** 2,
        parameters={"wanted": (0.2, 0.8)},
        disturbances=[0.1],
        sensor_noise=0.005,
        control_dim=1,
        choices=[0, 1],
        x0=[0.5],
        start_spread=0.4,
        horizon=math.inf,
        discount=1,
        dt=0.05,
    )
    agent = FBSDEAgent(problem).learn()
    result = evaluate(agent, problem, 64)
    assert np.abs((result.states[..., 0] - result.parameters["wanted"])[:, -40:].mean(axis=1)).max() < 0.03
    assert agent.diagnosis.ok


def test_a_large_drop_in_the_cost_that_it_never_reaches_is_named():
    problem = slider(goal=0, g=lambda x: 9.0 * (x[..., 0] < 0.8), R=60, u_bounds=(-1, 1))
    assert "exploring found no way there" in str(FBSDEAgent(problem.replace(integrator="euler")).learn().diagnosis)


def prize_at(place):
    def g(x):
        return -20 * namespace(x).exp(-((4 * (x[..., 0] - place)) ** 4))

    return Problem(f=0, G=1, Sigma=0.01, q=0, g=g, R=1, u_bounds=(-4, 4), x0=[0], horizon=1, dt=0.1)


@pytest.mark.parametrize("seed", range(4))
def test_an_untrained_switching_policy_idles(seed):
    problem = prize_at(2.5)
    shape = FBSDEAgent(problem).settings.architecture(problem, "switch")
    policy = initial_policy(problem, "switch", shape, np.random.default_rng(seed))
    agent = Predictor(Controller(problem, "switch"), NetworkPolicy(policy))
    assert not run_episodes(agent, problem, range(4)).controls.any()


@pytest.mark.slow
def test_a_reward_that_no_gradient_points_to_is_found(whole_search):
    assert FBSDEAgent(prize_at(2.5)).learn().value < -16.5


def test_doing_nothing_is_not_ok_where_the_cost_is_flat():
    assert "no better than doing nothing" in str(FBSDEAgent(prize_at(9)).learn().diagnosis)


@pytest.mark.slow
def test_choices_and_an_exit_with_sensors_a_parameter_and_a_constraint(whole_search):
    problem = Problem.general(
        drift=lambda x, u, t: namespace(x).stack([x[..., 1], u[..., 0]], axis=-1),
        diffusion=[[0], [0.05]],
        cost=1,
        control_dim=1,
        choices=[-1, 0, 1],
        terminate=lambda x, goal: x[..., 0] - goal,
        parameters={"goal": (1, 3)},
        constraint=lambda x, t: x[..., 1] - 1,
        observe=[0, 1],
        sensor_noise=0.01,
        x0=[0, 0],
        horizon=math.inf,
        cutoff=8,
        dt=0.1,
        integrator="rk4",
    )
    result = evaluate(FBSDEAgent(problem).learn(), problem, 8192)
    assert result.ended_share == 1
    assert result.violation_rate < 0.011  # it is 2% if the constraint is not tightened for the estimator's error
    assert 2.5 < result.mean_cost < 2.85  # at the limit itself it would take 2 + 0.5 s, and heedless of it under 2.1
