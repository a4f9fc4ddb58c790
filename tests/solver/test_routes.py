"""The choice of route, the initialisers, and runs that are stopped and carried on."""

import copy

import numpy as np
import pytest
from models import awkward, double_well, linear_quadratic, riccati, slider

from fbsde_gym import FBSDEAgent, evaluate
from fbsde_gym.solver import descent
from fbsde_gym.solver.auto import Facts, Scores, choose_route
from fbsde_gym.solver.engines.selection import open_engine
from fbsde_gym.solver.fbsde import RolloutParameters
from fbsde_gym.solver.initialisers import INITIALISERS
from fbsde_gym.solver.validate import Score, ValidationPaths, score


def scored(cost, residual=0.03):
    return Score(cost, cost, abs(cost), residual)


IDLE, PLAN, ROUGH = scored(100), scored(10), scored(10, residual=0.5)
TUNED, STILL_ROUGH = Scores(IDLE, PLAN, {"ilqr": PLAN}), Scores(IDLE, ROUGH, {"ilqr": ROUGH})
LQ = {"convex": True, "unconstrained_lq": True}
ENDLESS = {"endless": True, "windows": True}


@pytest.mark.parametrize(
    ("facts", "scores", "expected", "reason"),
    [
        ({"paper_objective": True}, Scores(IDLE), ("random", "paper", None), "Algorithm 1"),
        ({"init": "random"}, TUNED, ("random", "cold", None), "that you chose, random"),
        ({"init": "dp_cloning"}, TUNED, ("dp_cloning", "after_cloning", None), "that you chose"),
        ({"init": "mine()"}, TUNED, ("mine()", "full", None), "that you chose, mine()"),
        ({"init": "ilqr"}, Scores(PLAN, IDLE), ("ilqr", "fine_tuning", None), "you chose this initialiser"),
        ({"planned": False}, Scores(IDLE), ("multistart", "full", None), "warm_start is off"),
        ({"planned": False, "may_search": False}, Scores(IDLE), ("random", "cold", None), "iterations was set"),
        ({}, Scores(PLAN, IDLE), ("multistart", "full", None), "no plan that beats zero control"),
        ({"may_search": False}, Scores(IDLE, PLAN), ("ilqr", "fine_tuning", None), "iterations was set"),
        ({"may_search": False}, Scores(IDLE, ROUGH), ("ilqr", "full", None), "residual is 50.0%"),
        ({"constraint": True}, Scores(IDLE, PLAN), ("ilqr", "full", None), "ignores CVaR and chance constraints"),
        ({"constraint": True}, Scores(IDLE, ROUGH), ("multistart", "full", None), "residual is 50.0%"),
        ({"cvar": True, "grid": True}, Scores(IDLE, PLAN), ("multistart", "full", None), "ignores CVaR"),
        ({}, Scores(IDLE, PLAN), ("ilqr", "fine_tuning", 1), "Began"),
        ({}, Scores(IDLE, PLAN, {"ilqr": scored(10, 0.15)}), ("ilqr", "fine_tuning", 2), "Began"),
        (
            {},
            Scores(IDLE, PLAN, {"ilqr": scored(10, 0.15)}, trial_stages=2),
            ("multistart", "full", None),
            "residual is 15.0%",
        ),
        ({}, TUNED, ("ilqr", "fine_tuning", None), "no further search"),
        (LQ, Scores(IDLE, scored(10, 0.001)), ("ilqr", "confirmation", 1), "Began"),
        (LQ, Scores(IDLE, scored(10, 0.001), {"ilqr": PLAN}), ("ilqr", "confirmation", None), "linear-quadratic"),
        ({"convex": True}, STILL_ROUGH, ("ilqr", "fine_tuning", None), "no further search"),
        ({"risk_sensitive": True}, STILL_ROUGH, ("ilqr", "fine_tuning", None), "no further search"),
        ({"guesses": 1}, STILL_ROUGH, ("ilqr", "fine_tuning", None), "no further search"),
        ({"guesses": 3, "grid": True}, TUNED, ("multistart", "full", None), "you asked for 3 guesses"),
        ({}, STILL_ROUGH, ("multistart", "full", None), "residual is 50.0%"),
        ({"noise_free_cost": 11}, TUNED, ("multistart", "full", None), "noise lowers the cost"),
        ({"noise_free_cost": 10.5, "several_starts": True}, TUNED, ("ilqr", "fine_tuning", None), "no further search"),
        ({"grid": True}, STILL_ROUGH, ("dp_cloning", "after_cloning", 0), "grid DP"),
        (
            {"grid": True},
            Scores(IDLE, ROUGH, {"ilqr": ROUGH, "dp_cloning": scored(10.5)}),
            ("dp_cloning", "after_cloning", None),
            "grid DP",
        ),
        (
            {"grid": True},
            Scores(IDLE, ROUGH, {"ilqr": ROUGH, "dp_cloning": scored(12)}),
            ("multistart", "full", None),
            "did worse",
        ),
        (ENDLESS, Scores(IDLE, PLAN), ("ilqr", "before_search", 1), "LQR about the goal"),
        (ENDLESS, TUNED, ("ilqr", "before_search", None), "Fine-tuned LQR"),
        (ENDLESS, TUNED._replace(plan_saves=0.5), ("plan_cloning", "before_search", None), "better way to the goal"),
        (ENDLESS, Scores(IDLE, IDLE), ("random", "before_search", None), "No LQR law came near"),
    ],
)
def test_each_route_is_taken_for_its_reason(facts, scores, expected, reason):
    route = choose_route(Facts(**facts), scores)
    assert (route.initialiser, route.schedule, route.trial) == expected
    assert reason in route.reason


@pytest.mark.parametrize(
    ("facts", "scores", "checked", "reason"),
    [
        ({"noise_free_cost": 9.5, "rival_gap": 0.0}, TUNED, False, "no further search"),
        ({"noise_free_cost": 5, "rival_gap": 6.0}, TUNED, False, "no further search"),
        ({"noise_free_cost": 5, "rival_gap": 1.0}, TUNED, True, "another plan costs nearly the same"),
        ({"noise_free_cost": 5, "several_starts": True}, TUNED, True, "the starts lie far"),
        ({"noise_free_cost": 5, "several_starts": True, "convex": True}, TUNED, False, "no further search"),
        ({"noise_free_cost": 5, "several_starts": True, "grid": True}, TUNED, False, "grid DP"),
        ({}, STILL_ROUGH, True, "multi-start"),
        ({"several_starts": True}, STILL_ROUGH, True, "from random weights"),
        ({"several_starts": True, "constraint": True}, STILL_ROUGH, True, "multi-start"),
        ({}, Scores(IDLE, PLAN, {"ilqr": scored(10, 0.15)}, trial_stages=2), True, "Fine-tuned the iLQR plan, though"),
        ({"windows": False}, STILL_ROUGH, False, "multi-start"),
        ({"guesses": 2}, STILL_ROUGH, False, "you asked"),
    ],
)
def test_a_second_search_is_ordered_where_there_is_doubt_and_no_grid(facts, scores, checked, reason):
    route = choose_route(Facts(**{"windows": True} | facts), scores)
    assert route.second_search == checked
    assert reason in route.reason


P, OFFSETS, GAINS = riccati()
BEST = 0.5 * np.array([1.5, -1]) @ P[0] @ [1.5, -1] + OFFSETS[0]


@pytest.mark.parametrize("init", ["random", "ilqr", "dp_cloning", INITIALISERS["multistart"]])
@pytest.mark.slow
def test_each_initialiser_leads_to_the_optimum(init):
    agent = FBSDEAgent(linear_quadratic(), init=init).learn(1000)
    assert agent.value == pytest.approx(BEST, rel=0.005)
    assert agent.iterations == 1000
    assert "you chose" in agent.diagnosis.route


@pytest.mark.slow
def test_a_users_feedback_law_is_cloned_and_the_agent_reloads(tmp_path):
    def lqr(problem, engine, rng):
        return [lambda x, t: x @ np.ones((2, 2)), lambda x, t: -x @ GAINS[round(t / problem.dt)].T]

    agent = FBSDEAgent(linear_quadratic(), init=lqr, warm_start=False, hidden=8).learn(1)
    assert agent.value == pytest.approx(BEST, rel=0.005)
    agent.save(tmp_path / "agent")
    assert "you chose, lqr()" in FBSDEAgent.load(tmp_path / "agent", linear_quadratic()).diagnosis.route


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"init": "ilq"}, "Did you mean 'ilqr'"),
        ({"init": "ilqr", "warm_start": False}, "warm_start=False forbids"),
        ({"init": "dp_cloning"}, "needs two states or one"),
        ({"init": "multistart", "objective": "paper"}, "starts from random weights"),
        ({"init": lambda problem, engine, rng: []}, "must give one or more policies"),
        ({"init": lambda problem, engine, rng: [lambda x, t: x]}, r"must give shape \(\d+, 2\)"),
        ({"init": lambda *_: [FBSDEAgent(awkward(), hidden=3)._state.policy]}, "another architecture"),
    ],
)
def test_a_bad_initialiser_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        FBSDEAgent(awkward(), **settings).learn(1)


@pytest.mark.parametrize(("grid_value", "sound"), [(10.4, True), (-70.0, False), (14.0, False), (np.nan, False)])
def test_a_grid_checks_the_result_only_if_its_own_value_is_borne_out(grid_value, sound):
    scores = Scores(IDLE, ROUGH, {"ilqr": ROUGH, "dp_cloning": scored(10.5)}, grid_value)
    route = choose_route(Facts(grid=True, windows=True), scores)
    assert (route.initialiser, route.checked, route.second_search) == ("dp_cloning", sound, not sound)


def test_scoring_a_policy_changes_nothing():
    agent = FBSDEAgent(slider(constraint=lambda x: x - 1)).learn(5)
    policy, before = agent._state.policy, copy.deepcopy(agent._state.policy)
    with open_engine("compiled", agent.settings.fbsde(agent.problem, "z"), policy) as engine:
        paths = ValidationPaths(engine, agent.settings, RolloutParameters(), 0, 1024)
        assert score(policy, paths) == score(policy, paths)
    np.testing.assert_array_equal(policy.weights, before.weights)


def stopped(agent, monkeypatch, after):
    real = descent.loss_and_gradient

    def step(*arguments):
        if agent.iterations == after:
            raise KeyboardInterrupt
        return real(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(descent, "loss_and_gradient", step)
        assert agent.learn().interrupted
    return agent


@pytest.mark.slow
def test_a_run_that_is_cut_short_twice_still_makes_its_search(monkeypatch, tmp_path):
    stopped(FBSDEAgent(double_well()).learn(10), monkeypatch, after=100).save(tmp_path / "agent")
    agent = FBSDEAgent.load(tmp_path / "agent", double_well()).learn()
    assert agent.value == pytest.approx(9.035, rel=0.01)
    assert "plan" in agent.diagnosis.costs


@pytest.mark.slow
def test_a_stage_that_is_stopped_is_run_again_in_full(monkeypatch, tmp_path):
    problem, settings = linear_quadratic(dt=0.1), {"init": "random", "tolerance": 0.01, "warm_start": False}
    whole = FBSDEAgent(problem, **settings).learn()
    stopped(FBSDEAgent(problem, **settings), monkeypatch, after=300).save(tmp_path / "agent")
    resumed = FBSDEAgent.load(tmp_path / "agent", problem).learn()
    assert resumed.iterations == whole.iterations + 100
    assert resumed.value == pytest.approx(whole.value, rel=0.002)


def test_later_calls_still_compare_with_the_plan(tmp_path):
    FBSDEAgent(linear_quadratic()).learn().save(tmp_path / "agent")
    agent = FBSDEAgent.load(tmp_path / "agent", linear_quadratic())
    first = agent.diagnosis
    assert agent.learn(3).diagnosis.costs["plan"] == agent.learn().diagnosis.costs["plan"] == first.costs["plan"]
    assert agent.diagnosis.route == first.route
    assert evaluate(agent, agent.problem, 4096).mean_cost == pytest.approx(BEST, rel=0.02)
