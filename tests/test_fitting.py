"""Dynamics fitted to transitions."""

import numpy as np
import pytest
from models import SIGMA, A, B, linear_quadratic, riccati

from fbsde_gym import FBSDEAgent, Problem, evaluate, namespace
from fbsde_gym.agents.learnt import LearntAgent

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
    ],
)
def test_bad_data_are_named(data, message):
    with pytest.raises(ValueError, match=message):
        Problem.from_data(*data, **KNOWN)


def test_the_learner_reaches_the_optimum_on_its_budget_of_steps():
    agent = LearntAgent(TRUE, total_steps=5000).learn()
    assert agent.history[-1].simulated_steps == 5000
    assert evaluate(agent, TRUE, 2048).mean_cost < 1.02 * evaluate(FBSDEAgent(TRUE).learn(), TRUE, 2048).mean_cost
