"""Dynamics fitted to transitions."""

import warnings

import numpy as np
import pandas as pd
import pytest
from models import SIGMA, A, B, linear_quadratic, riccati
from scipy.signal import lfilter

from fbsde_gym import FBSDEAgent, Problem, evaluate, namespace
from fbsde_gym.agents.learnt import LearntAgent
from fbsde_gym.checks import warn

TRUE = linear_quadratic()
KNOWN = {"cost": TRUE.cost, "g": TRUE.g, "x0": TRUE.x0, "horizon": 1.0, "dt": 0.04}


def transitions(problem, count, reach=3.0):
    rng = np.random.default_rng(0)
    x, u = (rng.uniform(-reach, reach, (count, size)) for size in (problem.state_dim, problem.control_dim))
    return x, u, problem.step(x, u, rng.normal(0, problem.dt**0.5, (count, problem.noise_dim)), 0.0)[0]


@pytest.fixture(scope="module")
def fitted():
    return Problem.from_data(*transitions(TRUE, 8000), **KNOWN)


def test_a_linear_model_and_its_noise_are_recovered(fitted):
    x, u, _ = transitions(TRUE, 50)
    Sigma = fitted.diffusion(x[0], u[0])
    np.testing.assert_allclose(fitted.drift(x, u), x @ A.T + u @ B.T, atol=0.2)
    np.testing.assert_allclose(Sigma @ Sigma.T, SIGMA @ SIGMA.T, atol=0.01)
    np.testing.assert_allclose(fitted.fit.error, np.linalg.norm(SIGMA, axis=1) * 0.2, rtol=0.1)
    assert "On 800 held out" in str(fitted.fit)


def test_a_nonlinear_drift_and_a_noise_that_varies_are_recovered_in_any_units():
    def f(x, t):
        return namespace(x).stack([x[..., 1], -9 * namespace(x).sin(x[..., 0])], axis=-1)

    true = Problem(
        f=f,
        G=[[0], [1]],
        Sigma=lambda x, t: namespace(x).exp(0.4 * x[..., :1, None]) * [[0], [0.1]],
        q=0,
        g=0,
        R=1,
        x0=[0, 0],
        horizon=1,
        dt=0.05,
    )
    (x, u, x_next), units = transitions(true, 6000), np.array([1e6, 1e-5])
    model = Problem.from_data(x * units, u[:, 0], x_next * units, cost=0, g=0, x0=[0, 0], horizon=1, dt=0.05)
    x, u = 0.8 * x[:200], u[:200]
    assert np.abs(model.drift(x * units, u) / units - true.drift(x, u)).max(axis=0) == pytest.approx([0, 0], abs=0.4)
    np.testing.assert_allclose(np.abs(model.diffusion(x * units, u)) / units[:, None], true.Sigma(x), rtol=0.15)


def test_the_model_is_saved_with_the_agent_and_no_code(fitted, tmp_path):
    agent = FBSDEAgent(fitted).learn()
    assert agent.diagnosis.ok
    P, offsets, _ = riccati()
    assert evaluate(agent, TRUE, 8192).mean_cost == pytest.approx(
        0.5 * TRUE.x0 @ P[0] @ TRUE.x0 + offsets[0], rel=0.015
    )
    agent.save(tmp_path / "agent")
    for loaded in (FBSDEAgent.load(tmp_path / "agent"), FBSDEAgent.load(tmp_path / "agent", fitted)):
        assert evaluate(loaded, loaded.problem).mean_cost == pytest.approx(evaluate(agent, fitted).mean_cost, rel=1e-9)
        assert loaded.learn(5).value == pytest.approx(agent.value, rel=0.005)
    with pytest.raises(ValueError, match="differs in g"):
        FBSDEAgent.load(tmp_path / "agent", fitted.replace(g=0))


@pytest.mark.usefixtures("brief_fit")
def test_a_policy_that_leaves_the_data_is_warned_of():
    with pytest.warns(UserWarning, match="leaves the region that the data cover"):
        FBSDEAgent(Problem.from_data(*transitions(TRUE, 1000, reach=0.7), **KNOWN)).learn(20)


X, U, NEXT = transitions(TRUE, 300)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (([*X[:-1], [1.0]], U, NEXT), "x is ragged"),
        ((X, U[:-1], NEXT), r"one row for each transition.*\(299, 2\)"),
        ((X, U, np.where(np.arange(300)[:, None] == 7, np.nan, NEXT)), "x_next must be finite, but row 7"),
        ((X[:20], U[:20], NEXT[:20]), "too few.*at least 125"),
        ((X, 0 * U, NEXT), r"u\[0\] never varies"),
        ((X, -2 * X, NEXT), "linear function of x"),
        ((X, U[:, :1] * [1, -3], NEXT), "moved together"),
        (([X, X], [U]), "2 trajectories, and u 1"),
        (([X, X], [U, U[:-5]]), "Trajectory 1 has 300 states and 295 controls"),
        ((X.astype(str), U, NEXT), "table of numbers"),
    ],
)
def test_bad_data_are_named(data, message):
    with pytest.raises(ValueError, match=message):
        Problem.from_data(*data, **KNOWN)


SCALAR = {"cost": lambda x, u, t: x[..., 0] ** 2 + u[..., 0] ** 2, "g": 0, "x0": [1.0], "horizon": 1.0, "dt": 0.05}


def runs(lengths, noise=0.1, pull=1.0, feedback=0.0, sensor=0.0):
    """Readings and controls of dx = (−pull x + 2u) dt + noise dw, each run from x = 1."""
    rng, readings, controls = np.random.default_rng(0), [], []
    for length in lengths:
        x, y, u = 1.0, sensor * rng.normal(size=length + 1), rng.uniform(-1, 1, length)
        for k in range(length):
            y[k] += x
            u[k] -= feedback * y[k]
            x += 0.05 * (2 * u[k] - pull * x) + noise * 0.05**0.5 * rng.normal()
        y[-1] += x
        readings.append(y)
        controls.append(u)
    return readings, controls


def coefficients(model):
    """Of x and of u."""
    return np.diff(model.drift([[-0.3], [0.3], [0.3]], [[-0.3], [-0.3], [0.3]]).ravel()) / 0.6


def as_rows(readings, controls):
    return (
        np.concatenate([y[:-1] for y in readings]),
        np.concatenate(controls),
        np.concatenate([y[1:] for y in readings]),
    )


@pytest.mark.parametrize(
    "arrange",
    [
        lambda x, u: (x, u),
        lambda x, u: ([y[:, None] for y in x], [np.append(a, 0)[:, None] for a in u]),
        lambda x, u: ([pd.DataFrame({"x": y}) for y in x], [pd.Series(a) for a in u]),
        lambda x, u: ([y[:-1, None] for y in x], u, [y[1:, None] for y in x]),
        lambda x, u: (x[0], u[0]),
        lambda x, u: (np.array([y[:301] for y in x[:2]])[..., None], np.array([a[:300] for a in u[:2]])),
    ],
    ids=["lists", "columns", "frames", "transitions", "one", "stacked"],
)
def test_trajectories_of_any_lengths_are_read_in_silence(arrange):
    with warnings.catch_warnings(action="error"):
        model = Problem.from_data(*arrange(*runs([400, 300, 7, 1], noise=0)), **SCALAR)
    assert coefficients(model) == pytest.approx([-1, 2], abs=1e-6)


@pytest.mark.parametrize(
    "with_gaps",
    [
        lambda y, gap: np.ma.masked_array(np.where(gap, -9999, y), gap),
        lambda y, gap: pd.Series(y, dtype="Float64").mask(gap),
        lambda y, gap: pd.DataFrame({"x": pd.Series(y, dtype="Float64").mask(gap)}),
        lambda y, gap: [None if missing else value for value, missing in zip(y, gap, strict=True)],
    ],
    ids=["masked", "nullable", "frame", "None"],
)
def test_missing_entries_are_left_out(with_gaps):
    (y,), (u,) = runs([400], noise=0)
    with pytest.warns(UserWarning, match="8 of 400 transitions have a masked or missing entry"):
        model = Problem.from_data(with_gaps(y, np.arange(401) % 100 == 50), u, **SCALAR)
    assert coefficients(model) == pytest.approx([-1, 2], abs=1e-6)


def test_spikes_and_resets_are_left_out():
    readings, controls = runs([25] * 80)
    y, u = np.concatenate([each[:-1] for each in readings]), np.concatenate(controls)
    y[[111, 1207]], u[640] = [50, -9999], 1e4
    with pytest.warns(UserWarning, match=r"\d+ of 1,999 transitions are outliers"):
        model = Problem.from_data(y[:-1], u[:-1], y[1:], **SCALAR)
    assert coefficients(model) == pytest.approx([-1, 2], abs=0.1)
    assert abs(model.diffusion([0.0], [0.0]).item()) == pytest.approx(0.1, rel=0.15)


@pytest.mark.usefixtures("brief_fit")
def test_a_strong_nonlinearity_is_not_taken_for_outliers():
    x, u = np.random.default_rng(0).normal(size=(2, 2000, 1))
    with warnings.catch_warnings(action="error"):
        model = Problem.from_data(x, u, x + 0.05 * (u - x**3), **SCALAR)
    assert model.fit.transitions == 2000


@pytest.mark.parametrize(("turn", "low"), [(2 * np.pi, -np.pi), (2 * np.pi, 0), (360, -180)])
def test_a_wrapped_angle_is_unwrapped(turn, low):
    share, u = np.random.default_rng(0).uniform([[[0]], [[-1]]], 1, (2, 2000, 1))
    x, x_next = low + turn * share, low + turn * ((share + 0.05 * u) % 1)
    with pytest.warns(UserWarning, match=r"x\[0\] looks like an angle"):
        model = Problem.from_data(x, u, x_next, **SCALAR)
    assert model.drift(low + turn * np.array([[0.01], [0.5], [0.99]]), [1.0]) == pytest.approx(turn, rel=1e-3)


@pytest.mark.parametrize("feedback", [0.0, 0.3])
@pytest.mark.slow
def test_sensor_noise_does_not_bias_the_drift(feedback):
    rows = as_rows(*runs([2000] * 10, noise=0.3, pull=0.4, feedback=feedback, sensor=0.08))
    naive = np.linalg.lstsq(np.column_stack(rows[:2]), (rows[2] - rows[0]) / 0.05)[0]
    order = np.random.default_rng(0).permutation(20_000) if feedback else slice(None)
    with pytest.warns(UserWarning, match="sensor noise"):
        model = Problem.from_data(*(column[order] for column in rows), **SCALAR)
    assert naive[0] < -0.7
    assert coefficients(model) == pytest.approx([-0.4, 2], abs=0.1)
    assert abs(model.diffusion([0.0], [0.0]).item()) == pytest.approx(0.3, rel=0.15)


@pytest.mark.usefixtures("brief_fit")
def test_a_missing_state_is_warned_of():
    (speed,), (u,) = runs([1000], noise=0.5)
    with pytest.warns(UserWarning, match="A state may be missing"):
        Problem.from_data(0.05 * np.cumsum(speed), u, **SCALAR)


@pytest.mark.usefixtures("brief_fit")
@pytest.mark.parametrize("lags", [1, 2])
def test_sensor_noise_neither_hides_a_missing_state_nor_passes_for_one(lags, recwarn):
    rng = np.random.default_rng(0)
    temperature = power = np.repeat(rng.uniform(-100, 100, 50), 40)
    for _ in range(lags):
        temperature = lfilter([0, 0.05], [1, -0.95], temperature)
    Problem.from_data(temperature + rng.normal(0, 1.5, 2000), power, **SCALAR)
    messages = " ".join(str(each.message) for each in recwarn)
    assert ("sensor noise" in messages, "state may be missing" in messages) == (True, lags == 2)


@pytest.mark.parametrize(
    "law", [lambda x: (-1.37 * x).round(4), lambda x: (-1.37 * x).round(1), lambda x: np.clip(-2 * x, -1, 1), np.sin]
)
@pytest.mark.usefixtures("brief_fit")
def test_data_under_feedback_alone_are_warned_of(law):
    x, noise = np.random.default_rng(0).uniform(-2, 2, (2, 300, 1))
    with pytest.warns(UserWarning, match=r"u\[0\] is nearly a function of x"):
        Problem.from_data(x.round(4), law(x), x + 0.05 * (2 * law(x) - x) + 0.01 * noise, **SCALAR)


def test_an_on_off_control_and_readings_on_a_grid_raise_no_false_alarm():
    x, u = np.random.default_rng(0).uniform(-2, 2, (2, 3000, 1))
    x, u = x.round(1), u > 0
    with warnings.catch_warnings(action="error"):
        model = Problem.from_data(x, u, x + 0.05 * (2 * u - x), u_bounds=(0, 1), **SCALAR)
        assert FBSDEAgent(model).learn().diagnosis.ok
    assert coefficients(model) == pytest.approx([-1, 2], abs=1e-6)


@pytest.mark.slow
def test_the_learner_does_not_warn_of_its_own_exploration(monkeypatch, recwarn):
    monkeypatch.setattr("fbsde_gym.agents.learnt._SHARES", (0.8, 0.2))
    monkeypatch.setattr("fbsde_gym.agents.learnt._DITHER", 2)
    fit = Problem.from_data

    def fit_and_warn(*data, **options):
        warn("The model is unstable, and the data are not")
        return fit(*data, **options)

    monkeypatch.setattr(Problem, "from_data", fit_and_warn)
    LearntAgent("FBSDEPendulum-v0", total_steps=6000).learn()
    assert not [each for each in recwarn if "outside the range" in str(each.message) or "unstable" in str(each.message)]


@pytest.mark.slow
def test_the_learner_reaches_the_optimum_on_its_budget_of_steps():
    agent = LearntAgent(TRUE, total_steps=5000).learn()
    assert agent.history[-1].simulated_steps == 5000
    assert evaluate(agent, TRUE, 2048).mean_cost < 1.02 * evaluate(FBSDEAgent(TRUE).learn(), TRUE, 2048).mean_cost


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_checkpoint_keeps_a_fitted_problems_exit_and_choices(brief_fit, tmp_path):
    rng = np.random.default_rng(0)
    x, u = rng.uniform(-2, 2, (2, 400, 1))
    task = {"cost": 1, "x0": [0], "horizon": np.inf, "cutoff": 3, "dt": 0.1, "choices": [-1, 2]}
    problem = Problem.from_data(x, u, x + 0.1 * u, terminate=lambda x: x[..., 0] - 0.9, **task)
    FBSDEAgent(problem).learn(100).save(tmp_path / "fitted.safetensors")
    loaded = FBSDEAgent.load(tmp_path / "fitted.safetensors")
    assert evaluate(loaded, loaded.problem, 4).mean_length == 5
