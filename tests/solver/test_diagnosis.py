"""Each warning fires when it should, and none does on the six tasks."""

import re
import warnings
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from models import BEST_KNOWN, IDS, linear_quadratic

from fbsde_gym import FBSDEAgent, ILQRAgent, Problem, evaluate, namespace
from fbsde_gym.control.controller import Controller
from fbsde_gym.control.predictor import Predictor
from fbsde_gym.solver import descent, diagnosis


def square(x):
    return (x**2).sum(-1)


@pytest.mark.parametrize("env_id", IDS)
def test_default_training_solves_the_six_tasks_in_silence(env_id):
    with warnings.catch_warnings(action="error"):
        agent = FBSDEAgent(env_id, seed=11).learn()
    ours, planned = (evaluate(each, env_id, 2048) for each in (agent, ILQRAgent(env_id).learn()))
    assert agent.value == pytest.approx(BEST_KNOWN[env_id], rel=0.002)
    assert ours.mean_cost < 1.0005 * planned.mean_cost
    assert agent.diagnosis.ok
    assert list(agent.diagnosis.costs) == ["policy", "zero control", "plan"]
    assert "No sign of trouble" in str(agent.diagnosis)


@pytest.mark.parametrize(
    ("env", "settings", "iterations", "message"),
    [
        (linear_quadratic(state_limit=[1.52, 9]), {}, 20, r"\d% of episodes diverged.*raise state_limit"),
        (gym.make(IDS[0], u_max=1), {}, 20, r"\d% of the time on the action box.*Raise u_scale"),
        (IDS[2], {"warm_start": False}, 40, r"not converged.*learn\(\) again"),
        (linear_quadratic(), {"objective": "paper"}, 20, "not the measured cost.*y₀ lags"),
    ],
)
def test_a_poor_run_says_why(env, settings, iterations, message):
    agent = FBSDEAgent(env, **settings)
    with warnings.catch_warnings(record=True, action="always") as caught:
        agent.learn(iterations)
    assert [str(warning.message) for warning in caught] == agent.diagnosis.warnings
    assert not agent.diagnosis.ok
    assert re.search(message, str(agent.diagnosis))


def test_a_policy_worse_than_its_baselines_is_reported():
    problem, plan = linear_quadratic(), ILQRAgent(linear_quadratic()).learn()._plan
    agent = FBSDEAgent(problem)
    state, evidence = replace(agent._state, plan=plan, value=1.0), diagnosis.Evidence()
    wasteful = Predictor(Controller(problem), lambda x, *_: (1 + 0 * x, None))
    found = diagnosis.diagnose(wasteful, agent.settings, state, evidence, 1)
    assert ["more than zero control" in found.warnings[0], "more than the iLQR plan" in found.warnings[1]] == [True] * 2
    assert found.costs["plan"] == pytest.approx(1.63, rel=0.05)


def test_an_entropic_risk_that_rests_on_a_few_paths_is_reported():
    agent = FBSDEAgent(linear_quadratic(start_spread=3.0), risk_aversion=-30.0)
    with pytest.warns(UserWarning, match=r"rests on \d\.\d% of the sampled paths"):
        agent.learn(20)


def test_skipped_steps_are_reported(monkeypatch):
    real = descent.loss_and_gradient
    monkeypatch.setattr(descent, "loss_and_gradient", lambda *arguments: (np.nan, real(*arguments)[1]))
    with pytest.warns(UserWarning, match="skipped 20 of 20 iterations"):
        FBSDEAgent(linear_quadratic()).learn(20)


def test_guesses_that_end_in_different_minima_are_reported():
    def ripples(x):
        return 30 + square(x - 1) + namespace(x).cos(9 * x).sum(-1)

    problem = Problem(
        f=0, G=np.eye(8), Sigma=0.01 * np.eye(8), q=0, g=ripples, R=0.1, x0=np.zeros(8), horizon=1, dt=0.25
    )
    with pytest.warns(UserWarning, match="different local minima"):
        FBSDEAgent(problem).learn(10)


def test_the_learning_rate_backs_off_when_the_cost_rises():
    reckless = FBSDEAgent(linear_quadratic(), warm_start=False, learning_rate=30).learn(2000)
    assert reckless._state.progress.rate_factor < 0.05
    assert reckless.value == pytest.approx(FBSDEAgent(linear_quadratic()).learn().value, rel=0.05)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("engine", ["compiled", "torch"])
@pytest.mark.slow
def test_a_path_that_blows_up_does_not_end_the_run(engine, few_paths):
    def f(x, t):  # explodes beyond 2, into a singular matrix
        xp = namespace(x)
        return xp.linalg.solve(
            xp.where(abs(x) < 1e3, 1.0, 0.0)[..., None], (xp.where(abs(x) > 2, x**9, 0.0) + 1)[..., None]
        )[..., 0]

    problem = Problem(
        f=f,
        G=1,
        Sigma=0.6,
        q=lambda x: namespace(x).minimum(square(x), 9),
        g=0,
        R=0.3,
        x0=[0.5],
        horizon=1,
        dt=0.1,
        u_scale=2,
    )
    agent = FBSDEAgent(problem, engine=engine, warm_start=False)
    assert evaluate(agent, problem, 512).divergence_rate > 0.03
    assert evaluate(agent.learn(100), problem, 512).divergence_rate == 0


@pytest.mark.parametrize("engine", ["compiled", "torch"])
def test_a_distance_cost_trains_from_where_it_is_zero(engine, few_paths):
    def q(x):
        return namespace(x).linalg.norm(x[..., 1:], axis=-1) + namespace(x).abs(x[..., 1]) ** 0.5

    problem = Problem(
        f=0,
        G=[[1], [0]],
        Sigma=[[0.1], [0]],
        q=q,
        g=lambda x: (x[..., 0] - 1) ** 2,
        R=0.1,
        x0=[0, 0],
        horizon=1,
        dt=0.25,
    )
    assert FBSDEAgent(problem, engine=engine, warm_start=False).learn(150).value < 0.06
