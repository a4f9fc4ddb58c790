"""Loops that follow a set-point under a load: no offset, manual control, limits, and the trained range."""

import ctypes
import warnings
from dataclasses import replace

import numpy as np
import onnxruntime
import pytest
from exported import COMPILER, Compiled
from models import heater
from scipy import linalg, optimize

from fbsde_gym import FBSDEAgent, Problem, SDEEnv, evaluate, namespace
from fbsde_gym.checks import InputError
from fbsde_gym.control.predictor import Predictor
from fbsde_gym.control.steady_state import SteadyState
from fbsde_gym.solver.diagnosis.long_run import check_the_long_run
from fbsde_gym.solver.diagnosis.step_responses import try_steps
from fbsde_gym.solver.recipe import SEARCH

A, B = np.array([[0.95, 0], [0.2, 0.8]]), np.array([0.05, 0])


def loop(agent, wanted, load=0.0, gain=1.0, steps=150, manual=(), tell=True):
    """The block's temperatures and the powers, on a plant that is written here."""
    x, state, u, path = np.array([55.0, 55.0]), None, np.array([40.0]), []
    for k in range(steps):
        asked, state = agent.predict([x[1], wanted], state, **{"applied": u} if tell else {})
        u = np.zeros(1) if k in manual else np.ravel(asked)
        x = A @ x + gain * B * u + [load, 0]
        path.append([x[0], u[0]])
    return np.transpose(path)


@pytest.fixture(scope="module")
def agent():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(vars(SEARCH), "iterations", 600)
        return FBSDEAgent(heater()).learn()


def uncorrected(agent):
    return Predictor(replace(agent._predictor.controller, target_scales=None), agent._predictor.policy)


def test_a_linear_plant_matches_lqg_about_its_steady_state_target():
    problem = heater(u_bounds=None, du_max=None, du_weight=1.0)
    trained, gamma = FBSDEAgent(problem).learn(), problem.step_discount
    # The state is (x − x*, last − u*), and the control is the move.
    F, G = np.block([[A, B[:, None]], [0, 0, 1]]) * gamma**0.5, np.append(B, 1)[:, None] * gamma**0.5
    P = linalg.solve_discrete_are(F, G, np.diag([1.0, 0, 0]), np.eye(1))
    K = np.linalg.solve(1 + G.T @ P @ G, G.T @ P @ F)[0]
    model, C = np.block([[A, np.array([[1], [0]])], [0, 0, 1]]), np.array([0, 1.0, 0])
    mean, S, Q = np.array([55.0, 55, 0]), np.diag([25, 25, 0.09]) / 3, np.diag([0.02**2, 0, 0.125 * 0.05 * 0.09])
    rng, x, last, state, gaps = np.random.default_rng(0), np.array([52.0, 57]), 40.0, None, []
    for k in range(240):
        wanted, load, y = 45 + 20 * (k >= 80), 0.25 * (k >= 160), x[1] + 0.05 * rng.normal()
        gain = S @ C / (C @ S @ C + 0.05**2)
        mean, S = mean + gain * (y - C @ mean), S - np.outer(gain, C @ S)
        move = -K @ [mean[0] - wanted, mean[1] - wanted, last - (wanted - mean[2] / 0.05)]
        action, state = trained.predict([y, wanted], state, applied=last)
        gaps.append(action.item() - last - move)
        last += move
        x, mean, S = A @ x + B * last + [load, 0], model @ mean + np.append(B, 0) * last, model @ S @ model.T + Q
    assert np.abs(gaps).max() < 0.15  # of moves of up to 20
    assert trained.diagnosis.ok


@pytest.mark.parametrize(("wanted", "load", "gain"), [(43, 0, 1), (68, -0.25, 1), (50, 0.1, 0.9)])
def test_it_settles_on_its_set_point_where_its_network_alone_does_not(agent, wanted, load, gain):
    block, power = loop(agent, wanted, load, gain)
    assert abs(block[-1] - wanted) < 1e-3 < abs(loop(uncorrected(agent), wanted, load, gain)[0, -1] - wanted)
    assert np.abs(np.diff(power, prepend=40)).max() <= 10 + 1e-4
    assert 0 <= power.min() <= power.max() <= 100


def test_told_what_was_applied_it_takes_over_without_a_bump(agent):
    block, power = loop(agent, 60, manual=range(50, 75))
    assert power[75] == pytest.approx(10, abs=1e-3)
    assert block[75:].max() < 62
    with warnings.catch_warnings(action="ignore"):
        assert loop(agent._silent, 60, manual=range(50, 75), tell=False)[1, 75] > 90
    assert 65 <= agent.predict([75, 60], applied=75.0)[0].item() <= 85
    with pytest.raises(InputError, match="applied must have the action's shape"):
        agent.predict([60, 60], applied=[1, 2])


def test_under_a_delay_applied_replaces_the_newest_action_or_at_the_start_all():
    late = FBSDEAgent(heater(delay=3))
    sent = late._predictor.controller.memory["sent"]
    state = late.predict([55, 55], applied=70.0)[1]
    assert state[0][0, sent][:2] + 40 == pytest.approx([70, 70])
    assert late.predict([55, 55], state, applied=64.0)[1][0][0, sent][:2] + 40 == pytest.approx([70, 64])


class InC(Compiled):
    def predict(self, observation, state=None, applied=None):
        step, u = self.library.pilot_step, np.empty(1, np.float32)
        step.argtypes = [ctypes.c_void_p] * 4
        state = np.zeros(self.sizes["STATE"], np.float32) if state is None else state
        seen, applied = (np.array(each, np.float32) for each in (observation, np.nan if applied is None else applied))
        self.status = step(*(each.ctypes.data for each in (seen, applied, u, state)))
        return u, state


class Extended:
    def __init__(self, path):
        self.session = onnxruntime.InferenceSession(str(path))

    def predict(self, observation, state=None, applied=np.nan):
        state = np.zeros(self.session.get_inputs()[1].shape[1]) if state is None else state
        given = {"observation": observation, "state": state, "applied": applied}
        u, state, status = self.session.run(
            None, {name: np.array(a, np.float32).reshape(1, -1) for name, a in given.items()}
        )
        self.status = status.item()
        return u, state


@pytest.mark.skipif(not COMPILER, reason="needs a C compiler")
@pytest.mark.filterwarnings("error")
def test_c_onnx_and_a_checkpoint_do_the_same_and_give_a_status(agent, tmp_path):
    agent.export_c(tmp_path / "pilot.c")
    agent.export_onnx(tmp_path / "pilot.onnx", extended=True)
    agent.save(tmp_path / "pilot.safetensors")
    loaded, job = FBSDEAgent.load(tmp_path / "pilot.safetensors", heater()), {"load": 0.2, "manual": range(30, 36)}
    assert loaded.diagnosis == agent.diagnosis
    np.testing.assert_array_equal(loop(loaded, 47, **job), expected := loop(agent, 47, **job))
    for exported in (InC(tmp_path / "pilot.c"), Extended(tmp_path / "pilot.onnx")):
        np.testing.assert_allclose(loop(exported, 47, **job), expected, atol=5e-3)
        for seen, status in (([55, 60], 0), ([np.nan, 60], 0), ([55, 95], 1), ([55, np.nan], 2)):
            u = exported.predict(seen)[0]
            assert exported.status == status
        assert u.item() == 40


def test_beyond_its_range_it_warns_once_and_holds_the_nearest_set_point_that_it_knows(agent):
    fresh = agent._state.predictor(agent.problem, watches=True)
    with warnings.catch_warnings(action="error"):
        evaluate(fresh, agent.problem, 64)
    with pytest.warns(UserWarning, match="wanted is 400, beyond 38.5 to 71.5.*its range in parameters") as caught:
        block = loop(fresh, 400)[0]
    assert len(caught) == 1
    assert block[-1] == pytest.approx(71.5, abs=1)


def test_a_far_position_is_shown_nearer_but_a_speed_is_not():
    task = {"q": lambda x: (x**2).sum(-1), "R": 0.1, "x0": [0, 0], "start_spread": 1, "horizon": 3, "dt": 0.1}
    cart = {
        "f": lambda x, t: namespace(x).stack([x[..., 1], -(x[..., 1] ** 3)], -1),
        "G": [[0], [1]],
        "Sigma": [[0], [0.1]],
    }
    trained = FBSDEAgent(Problem(**cart, **task, integrator="euler")).learn(20)
    with pytest.warns(UserWarning, match=r"x\[0\] is 50, beyond"):
        far = trained.predict(np.array([50.0, 0, 0]))[0]
    assert far == trained.predict([500.0, 0, 0])[0] == pytest.approx(trained.control([5.0, 0]))
    assert far == pytest.approx(trained.predict([1.1, 0, 0])[0], rel=0.3)
    assert trained.predict([0, 50.0, 0])[0] < 2 * trained.predict([0, 5.0, 0])[0] < 0


def test_the_diagnosis_steps_the_set_point_and_the_load(agent):
    steps = {(each.name, each.after): each for each in agent.diagnosis.step_responses}
    assert len(steps) == 4
    assert all(each.output == "block" and each.offset < 1e-3 and not each.violations for each in steps.values())
    assert "As wanted steps from" in str(agent.diagnosis)
    assert agent.diagnosis.ok

    class Biased:
        def predict(self, seen, *rest):
            return agent._silent.predict(np.add(seen, [0, 1.5]), *rest)

    responses, (warning,) = try_steps(Biased(), agent.problem, agent._state.target_scales.unknowns)
    assert [each.offset for each in responses] == pytest.approx([1.5] * 4, abs=0.01)
    assert warning.startswith("The loop does not settle")


def test_an_offset_that_the_cost_itself_prefers_is_kept_and_noted():
    task = {"q": lambda x, wanted: (x[..., 0] - wanted) ** 2, "parameters": {"wanted": (0, 2)}, "x0": [1]}
    problem = Problem(
        f=lambda x, t: -x, G=1, Sigma=0.05, R=0.2, **task, horizon=np.inf, discount=0.1, dt=0.2, integrator="euler"
    )
    diagnosis = FBSDEAgent(problem).learn().diagnosis
    assert diagnosis.step_responses[0].trade_off == pytest.approx(1.8 * 0.1 / 1.1, rel=1e-3)
    assert "The cost itself is least" in str(diagnosis)
    assert diagnosis.ok


def test_newtons_steps_reach_the_steady_state_of_least_cost():
    def drift(x, u, t):
        return namespace(x).stack([u[..., 0] - x[..., 0] ** 2, 1e3 * x[..., 0] * u[..., 1] - x[..., 1]], -1)

    def cost(x, u, t):
        return (x[..., 1] / 1e3 - 2) ** 2 + 0.1 * (u[..., 0] - 1) ** 2 + 0.2 * u[..., 1] ** 2

    problem = Problem.general(
        drift=drift, diffusion=0, cost=cost, control_dim=2, x0=[1, 1e3], horizon=np.inf, discount=0.1, dt=0.1
    )
    newton, x, u = SteadyState(problem, np.array([1, 1e3, 1, 1])), np.array([[1.0, 1e3]]), np.ones((1, 2))
    for _ in range(40):
        step = newton(x, u)
        x, u = x + step["x"], u + step["u"]
    best = optimize.minimize(lambda u: cost(np.array([0, 1e3 * u[0] ** 0.5 * u[1]]), u, 0), [1, 1], tol=1e-12).x
    assert u[0] == pytest.approx(best, rel=1e-4)
    assert drift(x, u, 0) == pytest.approx(0, abs=1e-7)


@pytest.mark.slow
def test_an_endless_constraint_costs_about_what_dynamic_programming_does_at_the_same_rate(whole_search):
    task = {"q": lambda x: (x[..., 0] - 1) ** 2, "x0": [0], "horizon": np.inf, "discount": 0.5, "dt": 0.1}
    problem = Problem(f=0, G=1, Sigma=0.3, R=0.1, **task, constraint=lambda x, t: x[..., 0] - 0.8, integrator="euler")
    trained = FBSDEAgent(problem).learn()
    result = evaluate(trained, problem, 4096)
    assert 0 < result.violation_rate <= 0.01
    assert trained.diagnosis.violation_rate == pytest.approx(result.violation_rate, rel=0.25)

    x, gamma, priced = np.linspace(-1, 1.6, 521), problem.step_discount, []
    noise = np.exp(-0.5 * (x - x[:, None]) ** 2 / (0.3**2 * 0.1))
    noise, effort = noise / noise.sum(axis=1, keepdims=True), 0.05 * ((x - x[:, None]) / 0.1) ** 2 * 0.1
    for price in np.geomspace(0.05, 5, 12):  # each bounds the least cost at that rate, by weak duality
        value = 0 * x
        for _ in range(250):
            value = 0.1 * (x - 1) ** 2 + price * (x > 0.8) + (effort + gamma * noise @ value).min(axis=1)
        priced.append(np.interp(0, x, value) - price * result.violation_rate / (1 - gamma))
    assert 0.99 * max(priced) < result.mean_cost < 1.03 * max(priced)


def test_a_load_written_as_a_random_walk_is_no_fall_but_a_real_drift_is():
    def problem(leak):
        return Problem.discrete(
            step=lambda x, u, t: x @ np.array([[0.5, 0, 0], [1, 1, 0], [0, 0, leak]]) + u * np.array([1, 0, 1e-9]),
            diffusion=[[0], [0.04], [0]],
            cost=lambda x, u, t: x[..., 0] ** 2 + x[..., 2] ** 2,
            control_dim=1,
            u_bounds=(-1, 1),
            x0=[0, 0, 1e-3],
            horizon=np.inf,
            discount=0.05,
        )

    def cancel(x, *_):
        return -0.5 * x[:, :1] - x[:, 1:2], None

    assert check_the_long_run(problem(0.9), cancel, size=0.1) == []
    assert "drifts or falls" in check_the_long_run(problem(1.01), cancel, size=0.1)[0]


@pytest.mark.slow
def test_under_a_finite_horizon_it_follows_a_change_and_does_not_hedge_against_one():
    task = {"q": lambda x, goal: (x[..., 0] - goal) ** 2, "R": 0.02, "x0": [0], "horizon": 3, "dt": 0.1}
    problem = Problem(f=lambda x, t: -(x**3), G=1, Sigma=0.05, **task, parameters={"goal": (-1, 1)}, integrator="euler")
    trained, env = FBSDEAgent(problem).learn(), SDEEnv(problem, noise_scale=0)
    seen, cost = env.reset(options={"parameters": {"goal": 0.9}})[0], 0.0
    for k in range(30):
        if k == 15:
            before, seen, cost = env.state, env.set_parameters(goal=-0.9), 0.0
        seen, reward, *_ = env.step(trained.predict(seen)[0])
        cost -= reward

    def planned(u):
        x = np.ones(16) * before
        for k in range(15):
            x[k + 1] = x[k] + 0.1 * (u[k] - x[k] ** 3)
        return 0.1 * ((x[:-1] + 0.9) ** 2 + 0.01 * u**2).sum()

    assert cost == pytest.approx(optimize.minimize(planned, np.zeros(15)).fun, rel=0.01)
    assert before == pytest.approx(optimize.minimize_scalar(lambda x: (x - 0.9) ** 2 + 0.01 * x**6).x, abs=0.02)
