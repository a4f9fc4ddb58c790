"""Readings as they really come: missing, spiky, rounded, across a seam, off the clock, and far from the start."""

import warnings

import numpy as np
import pytest
from exported import COMPILER, Compiled, InONNX, actions_along
from models import loaded_cart

from fbsde_gym import FBSDEAgent, ILQRAgent, Problem, evaluate, namespace
from fbsde_gym.checks import InputError

DT, STEPS = 0.5, 40
F, H = np.array([[1, DT], [0, 1 - 0.2 * DT]]), np.array([0, 30 * DT])
NOISE, FOR_EVER = np.array([4.0, 2.0]), {"horizon": np.inf, "discount": 2}


def hoist(**changes):
    """In millimetres, with an encoder and a tachometer."""
    given = {"f": lambda x, t: x @ np.array([[0, 0], [1, -0.2]]), "G": [[0], [30]], "Sigma": [[0], [6]], "R": 0.05}
    given |= {"q": lambda x: (x[..., 0] / 100) ** 2, "x0": [400, 0], "start_spread": [60, 9], "dt": DT}
    return Problem(**given | {"horizon": STEPS * DT, "sensor_noise": NOISE, "integrator": "euler"} | changes)


@pytest.fixture(scope="module")
def agent():
    return FBSDEAgent(hoist(), hidden=8).learn(1)


class Faulty:
    """Hands an agent what `fault(observations, step)` has made of the readings."""

    def __init__(self, agent, fault):
        self.agent, self.fault = agent, fault

    def predict(self, observations, state=None, **_):
        step, state = state or (0, None)
        self.fault(observations := observations.copy(), step)
        actions, state = self.agent.predict(observations, state)
        return actions, (step + 1, state)


def test_the_estimate_is_that_of_a_kalman_filter_that_skips_what_is_missing(agent):
    rng, x, state = np.random.default_rng(0), np.array([430.0, -5]), None
    mean, P = np.array([400.0, 0]), np.diag([60**2 / 3, 9**2 / 3])
    for k in range(STEPS):
        y, seen = x + NOISE * rng.normal(size=2), rng.random(2) < 0.5
        (u,), state = agent.predict([*np.where(seen, y, np.nan), k / STEPS], state)
        C = np.eye(2)[seen]
        gain = P @ C.T @ np.linalg.inv(C @ P @ C.T + np.diag(NOISE[seen] ** 2))
        mean, P = mean + gain @ C @ (y - mean), P - gain @ C @ P
        assert u == pytest.approx(agent.control(mean, k * DT)[0], abs=2e-3)
        mean, P = F @ mean + H * u, F @ P @ F.T + np.diag([0, 36 * DT])
        x = F @ x + H * u + [0, 6 * DT**0.5 * rng.normal()]


@pytest.mark.parametrize("lost", [[np.inf, 3, 0], [-np.inf, 3, 0], [None, 3, 0], np.ma.masked_equal([-99, 3, 0], -99)])
def test_every_way_to_say_missing_is_the_same(agent, lost):
    assert agent.predict(lost)[0] == agent.predict([np.nan, 3, 0])[0] != agent.predict([380, 3, 0])[0]


def test_without_an_estimator_a_missing_reading_is_refused():
    for lost in ([np.nan, 3, 0], np.ma.masked_equal([-99, 3, 0], -99)):
        with pytest.raises(InputError, match="missing entry"):
            ILQRAgent(hoist(sensor_noise=0)).learn().predict(lost)


@pytest.mark.parametrize("spike", [19_000, -600, 1e30])
def test_a_spike_counts_as_a_missing_reading(agent, spike):
    def twice(value):
        def fault(observations, step):
            observations[:, 0] += value * (step in (20, 21)) if step in (20, 21) else 0

        return evaluate(Faulty(agent, fault), agent.problem, 16).states

    np.testing.assert_allclose(twice(spike), twice(np.nan), atol=1e-6)


def test_a_step_that_lasts_is_believed(agent):
    def moved(observations, step):
        observations[:, 0] += 900 * (step >= 15)

    assert evaluate(Faulty(agent, moved), agent.problem, 16).states[:, -5, 0].mean() == pytest.approx(-900, abs=15)


@pytest.mark.parametrize("changes", [{"observe": [0, 1], "sensor_noise": 0.02}, {"delay": 2}], ids=["filter", "delay"])
@pytest.mark.parametrize("network", ["mlp", "lstm"])
@pytest.mark.slow
def test_exports_meet_bad_readings_as_predict_does(changes, network, tmp_path):
    agent = FBSDEAgent(loaded_cart(**changes, integrator="rk4", **FOR_EVER), network=network, hidden=4).learn(1)
    rows = evaluate(agent, agent.problem, 1).states[0, :24].astype(np.float32)
    rows[[0, 3, 4], 0], rows[6], rows[9, 1], rows[12] = np.nan, np.inf, 19, np.finfo(np.float32).max
    expected = actions_along(agent, rows)
    agent.export_onnx(tmp_path / "pilot.onnx")
    agent.export_c(tmp_path / "pilot.c")
    for export in [InONNX(tmp_path / "pilot.onnx"), *([Compiled(tmp_path / "pilot.c")] if COMPILER else [])]:
        np.testing.assert_allclose(actions_along(export, rows)[:, 0], expected, atol=2e-3)


@pytest.mark.parametrize(
    "counts",
    [lambda x: namespace(x).round(x / 20) * 20, lambda x: x // 20, lambda x: namespace(x).floor(x * 0.05 + 0.3)],
    ids=["round", "//", "floor"],
)
def test_rounding_costs_what_noise_of_its_size_does(counts):
    def cost(**sensor):
        return evaluate(ILQRAgent(problem := hoist(**sensor)).learn(), problem, 512).mean_cost

    noisy = cost(observe=[0], sensor_noise=20 / 12**0.5)
    assert cost(observe=lambda x: counts(x[..., :1]), sensor_noise=1e-3) == pytest.approx(noisy, rel=0.02)


def test_a_compass_in_degrees_may_cross_north():
    def cost(heading):
        given = {"f": 0, "G": 1, "Sigma": 3, "q": lambda x: (x[..., 0] - heading) ** 2, "R": 1, "x0": [heading]}
        ship = Problem(**given, horizon=5, dt=0.25, observe=lambda x: x % 360, sensor_noise=1.5)
        return evaluate(ILQRAgent(ship).learn(), ship, 256).mean_cost

    assert cost(360) == pytest.approx(cost(180), rel=1e-3)


def test_a_clock_that_jitters_changes_nothing(agent):
    def jitter(observations, step):
        observations[:, -1] += (0.4 if step % 3 else -0.4) / STEPS

    whole, jittery = (evaluate(who, agent.problem, 4).controls for who in (agent, Faulty(agent, jitter)))
    np.testing.assert_array_equal(jittery, whole)


def test_a_controller_may_be_switched_on_mid_run_and_far_from_x0(agent):
    with warnings.catch_warnings(action="error"):
        action = agent.predict([-5000, 300, 0.5], episode_start=True)[0]
    assert action == pytest.approx(agent.control([-5000, 300], STEPS * DT / 2), rel=0.01)


def test_a_start_that_the_readings_refute_is_warned_of_and_recovered_from():
    problem = hoist(observe=[0], sensor_noise=4)
    agent, far = ILQRAgent(problem).learn(), problem.replace(x0=[-3000, 250])
    with pytest.warns(UserWarning, match="far from those of any start"):
        surprised = evaluate(agent, far, 32).mean_cost
    assert surprised < 1.15 * evaluate(ILQRAgent(far).learn(), far, 32).mean_cost


def test_a_hidden_constant_that_changes_late_in_an_endless_run_is_tracked():
    given = {"G": 1, "Sigma": 0.05, "q": lambda x: x[..., 0] ** 2, "R": 1e-3, "x0": [0], "start_spread": 3, "dt": 0.1}
    given |= {"horizon": np.inf, "discount": 0.5, "sensor_noise": 0.1, "vary": {"draught": (-8, 8)}}
    room = Problem(f=lambda x, t, draught: draught[..., None] - x, **given)
    agent, rng, x, state, path = ILQRAgent(room).learn(), np.random.default_rng(0), 0.0, None, []
    for k in range(4400):
        u, state = agent.predict([x + 0.1 * rng.normal()], state)
        path.append(x := x + 0.1 * (u[0] + 3 * (k > 4000) - x))
    assert abs(np.mean(path[-100:])) < 0.05
