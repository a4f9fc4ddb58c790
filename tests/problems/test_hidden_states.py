"""Logs of readings alone, data frames, and what free runs show of a fit."""

import warnings

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from scipy import linalg, signal

from fbsde_gym import FBSDEAgent, Problem, evaluate
from fbsde_gym.problems.fitting.noise_levels import noise_levels
from fbsde_gym.problems.fitting.shooting import StateSpace

DT, LAGS = 0.5, np.array([[-0.1, 0.1], [0, -0.25]])
STEP = linalg.expm(DT * np.block([[LAGS, np.c_[[0, 0.5]]], [np.zeros(3)]]))[:2]
TASK = {"cost": lambda x, u, t: (x[..., 0] - 1) ** 2 + 0.1 * u[..., 0] ** 2, "x0": [0], "horizon": 20, "dt": DT}


@pytest.fixture(autouse=True)
def _two_networks(monkeypatch):
    monkeypatch.setattr("fbsde_gym.problems.fitting.identification._NETWORKS", 2)


def steps(count=400, hold=20, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, count // hold).repeat(hold)


def two_lags(u, noise=0.0):
    y = signal.dlsim((STEP[:, :2], STEP[:, 2:], [[1, 0]], 0, DT), u)[1][:, 0]
    return y + noise * np.random.default_rng(1).normal(size=len(u))


def free_run(model, u):
    path = [model.x0]
    for each in u[:-1]:
        path.append(model.step(path[-1], [each], None, 0.0)[0])
    return np.array(path)[:, 0]


def error(model, plant=two_lags):
    return np.sqrt(np.mean((free_run(model, u := steps(200, seed=5)) - plant(u)) ** 2))


def fit_in_silence(*data, **arguments):
    with warnings.catch_warnings(action="error"):
        return Problem.from_data(*data, **TASK | arguments)


@pytest.fixture(scope="module")
def fitted():
    return fit_in_silence(two_lags(steps(), 0.02), steps(), order=2, u_bounds=(-1, 1))


def test_the_poles_and_the_sensors_noise_are_recovered(fitted):
    A = np.eye(2) + DT * (fitted.drift(fitted.x0 + np.eye(2), [0.0]) - fitted.drift(fitted.x0, [0.0]))
    assert np.sort(np.log(np.linalg.eigvals(A)) / DT) == pytest.approx([-0.25, -0.1], rel=0.1)
    assert fitted.sensor_noise == pytest.approx([0.02], rel=0.15)
    assert fitted.fit.free_run_error == pytest.approx([0.02], rel=0.6)
    assert error(fitted) < 0.015


def test_the_controller_reads_only_the_output_and_nears_the_true_plants_optimum(fitted, tmp_path):
    plant = {"step": lambda x, u, t: x @ STEP[:, :2].T + u @ STEP[:, 2:].T, "control_dim": 1, "u_bounds": (-1, 1)}
    true = Problem.discrete(**TASK | plant | {"x0": [0, 0], "cost": lambda *at: DT * TASK["cost"](*at)})
    best = FBSDEAgent(true).learn().value
    FBSDEAgent(fitted).learn().save(tmp_path / "agent")
    loaded = FBSDEAgent.load(tmp_path / "agent")
    assert evaluate(loaded, true.replace(observe=[0], sensor_noise=0.02), 64).mean_cost < 1.02 * best
    assert str(loaded.problem.fit) == str(fitted.fit)
    loaded.problem.fit.plot(tmp_path / "fit.png")
    assert Image.open(tmp_path / "fit.png").width > 500


def test_a_nonlinear_plant_gets_a_network_in_any_units():
    def plant(u):
        return 1e-5 * two_lags(np.tanh(2.5 * u))

    u = steps(600, 12)
    assert error(fit_in_silence(plant(u), u, order=2), plant) < 0.05e-5


def test_too_low_an_order_is_warned_of():
    with pytest.warns(UserWarning, match="A state seems to be missing: a linear model of order=2"):
        Problem.from_data(two_lags(steps(), 0.02), steps(), order=1, **TASK)


def test_readings_that_the_controls_do_not_explain_are_warned_of():
    with pytest.warns(UserWarning, match="hardly follow"):
        Problem.from_data(np.random.default_rng(0).normal(size=200), steps(200), order=1, **TASK)


def test_an_unstable_plant_under_feedback_is_fitted_in_silence():
    y, u, rng = [0.0], [], np.random.default_rng(0)
    for _ in range(400):
        u.append(rng.normal() - 2 * y[-1])
        y.append(1.1 * y[-1] + 0.2 * u[-1] + 0.002 * rng.normal())
    model = fit_in_silence(y, u, order=1)
    assert np.diff(model.drift([[0.0], [0.1]], [0.0]).ravel()) * DT == pytest.approx(0.01, rel=0.05)


@pytest.mark.usefixtures("brief_fit")
@pytest.mark.parametrize(("pole", "warns"), [(1.008, True), (1.0, False), (0.99, False)])
def test_a_model_that_runs_away_from_bounded_data_is_warned_of(pole, warns, recwarn):
    u = np.tile([1.0, -1.0], 10).repeat(10)
    Problem.from_data(signal.lfilter([0, 1], [1, -pole], u), u, **TASK)
    assert any("The model is unstable" in str(each.message) for each in recwarn) == warns


@pytest.mark.usefixtures("brief_fit")
def test_a_fit_of_whole_states_reports_its_free_runs_too():
    u = steps(1000)
    whole = signal.dlsim((STEP[:, :2], STEP[:, 2:], np.eye(2), np.zeros((2, 1)), DT), u)[1]
    exact = fit_in_silence(whole, u, x0=[0, 0]).fit
    with pytest.warns(UserWarning, match="A state may be missing.*order=2"):
        partial = Problem.from_data(whole[:, 0], u, **TASK).fit
    assert exact.free_run_error.max() < 1e-9
    assert partial.free_run_error > 5 * partial.error
    assert "free runs of up to 50 steps" in str(partial)


def test_spikes_gaps_and_a_delay_do_no_harm():
    u = steps()
    y = pd.Series(two_lags(np.append([0, 0, 0], u[:-3]), 0.01))
    y[[50, 222]], y[100:106] = 99, np.nan
    with pytest.warns(UserWarning, match=".") as caught:
        model = Problem.from_data(y, u, order=2, delay=3, **TASK)
    assert [str(each.message).split()[0] for each in caught] == ["Entries", "Spikes", "u"]
    assert error(model) < 0.015


def test_a_cost_that_reads_a_hidden_state_is_warned_of():
    with pytest.warns(UserWarning, match=r"cost depends on the hidden states.*x\[\.\.\., :1\]"):
        Problem.from_data(two_lags(steps()), steps(), order=2, **TASK | {"cost": lambda x, u, t: (x**2).sum(-1)})


def uneven_log():
    """Of dx = (u − x) dt / 10, exactly."""
    times, u, y = np.cumsum(np.random.default_rng(0).uniform(0.2, 0.9, 600)), steps(600), [0.0]
    for gap, each in zip(np.diff(times), u, strict=False):
        y.append(each + (y[-1] - each) * np.exp(-gap / 10))
    return pd.DataFrame({"time": times, "level": y, "valve": u})


@pytest.mark.usefixtures("brief_fit")
@pytest.mark.parametrize("order", [None, 1])
@pytest.mark.parametrize(
    "stamped",
    [
        lambda log: log.set_index("time"),
        lambda log: log.set_index(pd.Timestamp("2020-03-29", tz="CET") + pd.to_timedelta(log.time, "s")),
        lambda log: log.assign(time=pd.to_timedelta(log.time, "s")),
    ],
    ids=["seconds", "dates", "column"],
)
def test_uneven_time_stamps_are_resampled(stamped, order):
    log = stamped(uneven_log())
    with pytest.warns(UserWarning, match="resampled"):
        model = Problem.from_data(
            log[[each for each in log if each == "level" or log[each].dtype.kind == "m"]],
            log.valve,
            order=order,
            outliers="keep",
            **TASK,
        )
    assert (model.state_names, model.control_names) == (("level",), ("valve",))
    gain = np.diff(model.drift([0.0], [[-0.3], [0.3]]).ravel()) / 0.6
    assert gain == pytest.approx((1 - np.exp(-DT / 10)) / DT, rel=0.03)


def test_rows_that_were_dropped_from_a_frame_leave_a_gap():
    u = steps()
    log = pd.DataFrame({"y": signal.lfilter([0, 0.1], [1, -0.9], u), "u": u}).drop([7, *range(200, 250)])
    with pytest.warns(UserWarning, match="split at its gaps|missing entry"):
        assert Problem.from_data(log.y, log.u, outliers="keep", **TASK).fit.error < 1e-9


@pytest.mark.parametrize(
    ("index", "said"),
    [
        (np.random.default_rng(0).permutation(400), ""),
        (np.arange(400)[::-1], ""),
        (pd.Index([7] * 400, name="episode"), ""),
        (pd.date_range("2020", periods=400, freq="30min"), ""),
        (pd.date_range("2020", periods=400, freq="7D"), "Each row is taken for one step"),
    ],
    ids=["sorted", "reversed", "episode", "hours", "weeks"],
)
def test_an_index_that_shows_no_gap_changes_nothing(index, said, recwarn):
    log = pd.DataFrame({"y": signal.lfilter([0, 0.1], [1, -0.9], steps()), "u": steps()}, index)
    fit = Problem.from_data(log.y, log.u, **TASK).fit
    assert (fit.transitions, fit.error < 1e-9) == (399, True)
    assert [said in str(each.message) for each in recwarn] == [True] * bool(said)


LOG = uneven_log().set_index("time")


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        ((LOG.level, LOG.valve), {"dt": 0.1}, "about 0.5.* apart, and dt is 0.1"),
        ((LOG.level, LOG.valve.set_axis(LOG.index + 0.1)), {}, "different time stamps"),
        ((LOG.level.sample(frac=1, random_state=0), LOG.valve.to_numpy()), {}, "Sort the rows|time stamps are about"),
        ((LOG.level[:-1], LOG.valve[:-1], LOG.level[1:]), {}, "Leave out x_next|time stamps are about"),
        ((steps(), steps(), steps()), {"order": 2}, "leave out x_next"),
        ((steps(), steps()), {"order": 2, "x0": [0, 0]}, "x0 gives just the readings"),
        ((np.ones((400, 2)), steps()), {"order": 1, "x0": [0, 0]}, "readings are the first 2"),
        ((steps(40), steps(40)), {"order": 2}, "40 rows are too few"),
        ((0 * steps(), steps()), {"order": 2}, r"x\[0\] never varies"),
    ],
)
def test_bad_logs_are_named(data, arguments, message):
    with pytest.raises(ValueError, match=message):
        Problem.from_data(*data, **TASK | arguments)


@pytest.mark.usefixtures("brief_fit")
def test_a_joint_limit_is_no_outlier_but_a_spike_still_is():
    x, u = [np.zeros(2)], np.random.default_rng(0).normal(size=(3000, 1))
    for (push,) in u:
        place, speed = x[-1]
        speed = -0.3 * speed if abs(place) > 1 and place * speed > 0 else 0.97 * speed + 0.3 * push
        x.append(np.array([place + 0.05 * speed, speed]))
    x = np.array(x) + 1e-4 * np.random.default_rng(1).normal(size=(3001, 2))
    x[1500, 1] = 40
    with pytest.warns(UserWarning, match="2 of 3,000 transitions are outliers"):
        Problem.from_data(x, u, **TASK | {"x0": [0, 0]})


def test_the_shooting_models_jacobians_are_its_finite_differences():
    rng = np.random.default_rng(0)
    model = StateSpace(*(rng.normal(size=shape) for shape in ((6, 3), (6, 4), (4, 3))), rng.random(3), (1,))
    x, u = rng.normal(size=3), rng.normal(size=1)
    nudged = [model.with_weights(model.weights + each).step(x, u) for each in 1e-7 * np.eye(len(model.weights))]
    differences = model.step(x + 1e-7 * np.eye(3), np.tile(u, (3, 1))), np.array(nudged)
    for ours, moved in zip(model.jacobians(x, u), differences, strict=True):
        np.testing.assert_allclose(ours, (moved - model.step(x, u)).T / 1e-7, atol=1e-4)


def test_the_plants_noise_is_told_from_the_sensors():
    noise = np.random.default_rng(0).normal(size=(2, 200, 20, 1))
    errors = signal.lfilter([0.2], [1, -0.9], noise[0], axis=0) + 0.5 * noise[1]
    levels = noise_levels(np.array([[0.9]]), errors, np.isfinite(errors), np.ones(2))
    assert np.ravel(levels) == pytest.approx([0.2, 0.5], rel=0.1)
