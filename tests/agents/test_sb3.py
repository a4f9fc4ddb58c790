"""The Stable-Baselines3 adapter, its training aids, and the agents on top of it."""

import gymnasium as gym
import numpy as np
import pytest
from models import Law, cost_of, linear_quadratic, play
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

from fbsde_gym import Problem, SB3Agent, evaluate, make_sb3_env
from fbsde_gym.agents import sb3
from fbsde_gym.agents.base import ZeroAgent

TASK = "FBSDEPendulumConstrained-v0"
STILL = gym.make("FBSDEPendulum-v0", noise_scale=0)
RUNNING, TERMINAL = 2 * np.pi**2 * 0.02, 100 * np.pi**2  # hanging at rest


class Headwind(gym.Wrapper):
    def step(self, action):
        return self.env.step(action - 3.0)


def run(env, action, steps=75):
    for _ in range(steps):
        _, _, ended, infos = env.step(np.full((env.num_envs, 1), action))
    return ended, infos


def test_actions_are_scaled_and_raw_returns_reported():
    env = make_sb3_env(STILL, 2, soften=5)
    assert env.action_space.high.tolist() == [5]
    env.reset()
    (ended, infos), expected = run(env, 0.5), play(STILL, lambda *_: ([5.0], None))[2]
    assert ended.all()
    assert not infos[1]["TimeLimit.truncated"]  # or SB3 would add a value beyond the horizon
    assert (infos[1]["episode"]["r"], infos[1]["episode"]["l"]) == (pytest.approx(expected.sum()), 75)
    assert env.get_original_reward()[0] == pytest.approx(-5 * np.log1p(-expected[-1] / 5))


def test_uneven_bounds_map_to_plus_and_minus_one():
    problem = Problem(f=[0], G=[[1]], Sigma=[[0]], q=0, g=0, R=1, x0=[0], horizon=3, dt=1, u_bounds=(100, 300))
    env = make_sb3_env(problem, 3)
    env.reset()
    env.step(np.array([[-1.0], [0.0], [1.0]]))
    assert np.ravel(env.get_attr("state")).tolist() == [100, 200, 300]


def test_the_ramps_raise_the_costs_to_their_weights():
    env = make_sb3_env(STILL, 1, ramp=150, terminal_weight=0.3)
    env.reset()
    for weight in ((0.003 * 0.3) ** 0.5, 0.3, 0.3):
        infos = run(env, 0.0)[1]
        assert env.get_original_reward()[0] == pytest.approx(-RUNNING - weight * TERMINAL)
        assert infos[0]["episode"]["r"] == pytest.approx(-75 * RUNNING - TERMINAL)
    env = make_sb3_env(STILL, 1, effort_ramp=2)
    env.reset()
    run(env, 1.0, 1)
    assert env.get_original_reward()[0] == pytest.approx(-RUNNING - 0.1**0.5 * 5 * 0.02)


def test_giving_up_is_charged_as_if_the_state_lasted():
    env = make_sb3_env(STILL, 1, give_up=1.0, gamma=0.9)
    env.reset()
    ended, (info,) = run(env, 0.0, 1)
    assert env.get_original_reward()[0] == pytest.approx(-RUNNING * sum(0.9**k for k in range(75)) - TERMINAL * 0.9**74)
    assert (ended[0], info["episode"]["l"], info["TimeLimit.truncated"]) == (True, 1, False)
    assert evaluate_policy(Law(lambda o: 0 * o[:, :1]), env, 2, return_episode_rewards=True)[1] == [1, 1]


def test_some_episodes_start_near_the_target():
    env = make_sb3_env(STILL, 400, near_target=0.25, nearness=0.5, give_up=1.0)
    env.reset()
    run(env, 0.0, 1)
    angles = np.array(env.get_attr("state"))[:, 0]
    assert np.mean(angles > 0) == pytest.approx(0.25, abs=0.06)
    assert angles[angles > 0].min() == pytest.approx(np.pi / 2, abs=0.1)
    np.testing.assert_allclose(env.get_original_obs()[:, 0], angles, rtol=1e-6)


@pytest.mark.parametrize("wrap", [lambda env: env, Headwind])
def test_the_vec_env_contract(wrap):
    single = wrap(gym.make(TASK, render_mode="rgb_array"))
    env = make_sb3_env(single, 3)
    seeds = env.seed()
    env.set_options([{}, {"state": [1.0, 0.5]}, {}])
    env.reset()
    assert env.venv.reset_infos == [{"diverged": False, "is_success": False}] * 3
    env.set_attr("state", [2.0, 0.0], indices=2)
    env.set_attr("mass", 3.0)
    assert run(env, 0.1, 1)[1] == env.venv.reset_infos
    single.unwrapped.mass = 3.0
    for row, start in enumerate([[0, 0], [1, 0.5], [2, 0]]):
        single.reset(seed=seeds[row], options={"state": start})
        single.step(np.ones(1))
        np.testing.assert_allclose(env.get_attr("state", row)[0], single.unwrapped.state)
    np.testing.assert_array_equal(env.get_images()[2], single.render())
    assert env.env_method("reset", indices=[1], options={"state": [0.5, 0]})[0][0].tolist() == [0.5, 0, 0]
    assert (env.seed(5), env.has_attr("nothing"), env.env_is_wrapped(Monitor)) == ([5, 6, 7], False, [True] * 3)
    assert env.env_is_wrapped(Headwind, 0) == [wrap is Headwind]


def test_copies_of_one_batch_cannot_differ():
    with pytest.raises(ValueError, match="share mass"):
        make_sb3_env(TASK, 2).set_attr("mass", 3.0, indices=[0])


def test_a_time_limit_is_a_truncation():
    env = make_sb3_env(limited := gym.make(TASK, noise_scale=0, max_episode_steps=4), 2)
    env.reset()
    ended, infos = run(env, 0.5, 4)
    assert ended.all()
    assert infos[0]["TimeLimit.truncated"]
    assert -infos[0]["episode"]["r"] == pytest.approx(cost_of(Law(lambda _: np.full(1, 5.0)), limited))


@pytest.mark.parametrize(("algorithm", "steps"), [("ppo", 40_000), ("sac", 14_000)])
@pytest.mark.slow
def test_agents_learn_and_reload_with_their_statistics(algorithm, steps, tmp_path):
    problem = linear_quadratic(u_scale=2.0)
    agent = SB3Agent(problem, algorithm, seed=np.int64(0), learning_rate=np.float32(3e-3)).learn(steps)
    cost = evaluate(agent, problem).mean_cost
    assert cost < 0.75 * evaluate(ZeroAgent(problem), problem).mean_cost
    agent.save(tmp_path / "agent")
    assert evaluate(SB3Agent.load(tmp_path / "agent", problem), problem).mean_cost == cost


def test_the_agent_is_the_best_snapshot_and_not_the_last():
    problem = linear_quadratic(horizon=0.2)
    agent = SB3Agent(problem, n_envs=2, n_steps=10, batch_size=20, learning_rate=0.3).learn(400)
    costs = [point.cost for point in agent.history]
    assert min(costs) < 0.99 * costs[-1]
    assert sb3.score(agent, problem, sb3.episode_seeds(0, sb3.SELECTION_STREAM, 64)).mean_cost == min(costs)


def test_the_default_recipe_explores_an_unstable_plant_at_a_bearable_size():
    problem = Problem(
        f=lambda x, t: 4 * x, G=[[1]], Sigma=[[0.1]], q=lambda x: x[..., 0] ** 2, g=0, R=1, x0=[1], horizon=4, dt=0.02
    )
    assert problem.u_scale > 1000
    assert 1 < SB3Agent(problem).recipe["unit"][0] * problem.u_scale[0] < 20
