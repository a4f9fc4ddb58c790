"""Trained controllers against answers found another way."""

import csv

import gymnasium as gym
import numpy as np
import pytest
from models import BEST_KNOWN, IDS, ROOT, SIGMA, linear_quadratic, riccati

from fbsde_gym import DPAgent, FBSDEAgent, ILQRAgent, SB3Agent, evaluate
from fbsde_gym.agents.base import FeedbackAgent
from fbsde_gym.envs.registration import BUILT_IN_TASKS, GUSTY_TASKS
from fbsde_gym.envs.sources import as_problem
from fbsde_gym.evaluation.episodes import run_feedback

# IPOPT's optima on the same Euler steps without noise, and the sampled costs of those trajectories under LQR feedback.
NO_NOISE = dict(zip(IDS, [10.273, 11.675, 12.651, 21.904, 3.047, 3.103], strict=True))
GUSTY_OPTIMUM = 23.1  # grid DP's value, from perf/grid_refinement.py
LQR = dict(zip(IDS, [10.705, 12.15, 13.039, 23.4, 3.110, 3.166], strict=True))

P, OFFSETS, GAINS = riccati()
LQ = linear_quadratic()
LQ_VALUE = 0.5 * LQ.x0 @ P[0] @ LQ.x0 + OFFSETS[0]


class Riccati(FeedbackAgent):
    def feedback(self, x, step):
        return -x @ GAINS[step].T


def excess_over_riccati(agent):
    return evaluate(agent, LQ, 2048).mean_cost / evaluate(Riccati(LQ), LQ, 2048).mean_cost - 1


@pytest.mark.parametrize("warm_start", [True, False])
@pytest.mark.parametrize("network", ["fc", "lstm", "mlp"])
def test_cost_value_and_z_match_riccati(network, warm_start):
    agent = FBSDEAgent(LQ, network=network, warm_start=warm_start).learn(None if warm_start else 2000)
    assert abs(excess_over_riccati(agent)) < 0.003
    assert agent.value == pytest.approx(LQ_VALUE, rel=0.003)
    states, memory, found, expected = evaluate(agent, LQ, 64).states, None, [], []
    for k, x in enumerate(states.transpose(1, 0, 2)[:-1]):
        found.append(agent.z(x, k * LQ.dt, memory))
        # In discrete time, z is Σᵀ∇V at the mean of the next state.
        mean_next, _ = LQ.step(x, -x @ GAINS[k].T, np.zeros(3), 0.0)
        expected.append(mean_next @ P[k + 1] @ SIGMA)
        _, memory = agent.predict(np.column_stack([x, np.full(64, k / LQ.steps)]), memory)
    assert np.linalg.norm(np.subtract(found, expected)) < 0.06 * np.linalg.norm(expected)


@pytest.mark.slow
def test_the_papers_objective_flies_the_quadcopter_with_an_lstm():
    task = "FBSDEQuadcopterConstrained-v0"
    agent = FBSDEAgent(task, seed=1, network="lstm", objective="paper", batch_size=128).learn(400)
    assert evaluate(agent, task).mean_cost < 1.3 * BEST_KNOWN[task]


@pytest.mark.slow
def test_a_brief_cold_start_of_an_lstm_swings_up_the_cart_pole():
    task = "FBSDECartPoleConstrained-v0"
    agent = FBSDEAgent(task, seed=1, network="lstm", warm_start=False).learn(1000)
    assert evaluate(agent, task).mean_cost < 1.06 * BEST_KNOWN[task]


@pytest.mark.slow
def test_the_papers_objective_finds_the_value_of_an_easy_problem():
    agent = FBSDEAgent(LQ, network="mlp", objective="paper").learn(3000)
    assert agent.value == pytest.approx(LQ_VALUE, rel=0.05)
    assert excess_over_riccati(agent) < 0.05


@pytest.mark.slow
def test_the_torch_engine_learns(few_paths):
    assert excess_over_riccati(FBSDEAgent(LQ, network="mlp", engine="torch", warm_start=False).learn(90)) < 0.02


def test_one_policy_serves_a_box_of_starts_and_values_each():
    agent = FBSDEAgent(linear_quadratic(start_spread=1.0)).learn(2000)
    starts = LQ.x0 + np.array([[0.9, 0.9], [-0.9, 0.5], [0, -0.9]])
    np.testing.assert_allclose(agent.value_at(starts), 0.5 * (starts @ P[0] * starts).sum(-1) + OFFSETS[0], rtol=0.02)


@pytest.mark.parametrize("env_id", IDS)
def test_each_pretrained_agent_is_near_the_best_known_cost(env_id):
    agent = FBSDEAgent.pretrained(env_id)
    result = evaluate(agent, gym.make(env_id), 2048, seed=1)
    assert result.mean_cost == pytest.approx(BEST_KNOWN[env_id], rel=0.01)
    assert result.success_rate >= 0.95
    assert agent.value == pytest.approx(result.mean_cost, rel=0.01)


@pytest.mark.slow
def test_a_cold_start_solves_the_hard_task():
    task = "FBSDECartPoleConstrained-v0"
    assert FBSDEAgent(task, seed=11, warm_start=False, tolerance=0.1).learn().value < 1.01 * BEST_KNOWN[task]


with open(ROOT / "docs/results/results.csv", encoding="utf-8") as file:
    PUBLISHED = {
        (row["task"], row["agent"]): float(row["mean_cost"]) for row in csv.DictReader(file) if row["seed"] == "0"
    }


@pytest.mark.parametrize("algorithm", ["ppo", "sac"])
@pytest.mark.parametrize("env_id", BUILT_IN_TASKS | GUSTY_TASKS)
@pytest.mark.slow
def test_each_shipped_rl_agent_costs_what_the_benchmark_published(env_id, algorithm):
    cost = evaluate(SB3Agent.pretrained(env_id, algorithm), env_id, 4096).mean_cost
    assert cost == pytest.approx(PUBLISHED[env_id, algorithm], rel=0.01)


@pytest.mark.parametrize(
    ("task", "changes", "optimum"),  # of grid DP
    [("FBSDEPendulumGusts-v0", {}, GUSTY_OPTIMUM), ("FBSDEPendulumConstrained-v0", {"noise_scale": 4}, 39.0)],
    ids=["gusty", "noisy"],
)
@pytest.mark.slow
def test_default_training_comes_near_grid_dp_where_a_plan_fails(task, changes, optimum):
    problem = as_problem(task, **changes)
    agent = FBSDEAgent(problem, seed=5).learn()
    assert agent.value == pytest.approx(optimum, rel=0.015)
    assert evaluate(agent, problem, 16_384).mean_cost == pytest.approx(optimum, rel=0.03)
    assert agent.diagnosis.ok


@pytest.mark.slow
def test_the_defaults_carry_over_to_another_pendulum():
    problem = as_problem(IDS[1], mass=20, length=1.0, horizon=2.0, u_max=300, R=1e-4, noise_scale=2)
    costs = [
        evaluate(agent.learn(), problem, 2048).mean_cost for agent in (FBSDEAgent(problem), DPAgent(problem, points=81))
    ]
    assert costs[0] == pytest.approx(costs[1], rel=0.01)


@pytest.mark.parametrize("env_id", IDS)
def test_ilqr_matches_ipopt_and_the_lqr_costs(env_id):
    agent = ILQRAgent(env_id).learn()
    result = evaluate(agent, env_id, 2048)
    assert agent.nominal_cost == pytest.approx(NO_NOISE[env_id], abs=1e-3)
    assert result.mean_cost == pytest.approx(LQR[env_id], abs=3 * result.standard_error + 1e-3)


def test_ilqr_is_exact_on_a_linear_quadratic_problem():
    assert abs(excess_over_riccati(ILQRAgent(LQ).learn())) < 1e-6


@pytest.mark.parametrize("env_id", IDS[:2])
@pytest.mark.slow
def test_dynamic_programming_converges_to_the_optimum(env_id):
    errors = [abs(DPAgent(env_id, points=points).learn().value - BEST_KNOWN[env_id]) for points in (15, 29, 85)]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 2e-3


def test_dynamic_programming_matches_riccati_with_two_controls():
    agent = DPAgent(LQ, points=31, bounds=[[-4, 4], [-4, 4]]).learn()
    assert agent.value == pytest.approx(LQ_VALUE, rel=2e-3)


def test_dynamic_programming_finds_no_false_hollows_beside_a_cliff():
    problem = as_problem(IDS[1], start_spread=(np.pi / 2, 2))
    assert DPAgent(problem, points=61).learn().value == pytest.approx(15.2, rel=0.1)


@pytest.mark.slow
def test_dynamic_programming_commits_to_one_of_two_tied_strategies():
    """Under gusts, swinging back first ties with swinging straight up. A blend of the two costs 24.5."""
    agent = DPAgent("FBSDEPendulumGusts-v0", bounds=[[-2.315, 5.102], [-8.811, 11.684]]).learn()
    assert run_feedback(agent.feedback, agent.problem, 100_000).mean_cost == pytest.approx(GUSTY_OPTIMUM, rel=0.015)


def test_dynamic_programming_warns_of_a_grid_that_is_too_small():
    with pytest.warns(UserWarning, match="leave its grid"):
        DPAgent(IDS[0], points=21, bounds=[[-1, 2], [-5, 5]]).learn()


@pytest.mark.parametrize("env_id", ["FBSDEPendulumGusts-v0", "FBSDEQuadcopterGusts-v0"])
def test_the_shipped_agents_ride_out_gusts(env_id):
    cost = evaluate(FBSDEAgent.pretrained(env_id), env_id, 4096).mean_cost
    assert cost == pytest.approx(PUBLISHED[env_id, "fbsde-fc"], rel=0.01)
