"""Gymnasium's own tasks, as they are."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from exported import COMPILER, Compiled
from gymnasium import wrappers
from gymnasium.envs.classic_control import PendulumEnv
from stable_baselines3.common.evaluation import evaluate_policy

from fbsde_gym import FBSDEAgent, Problem, SB3Agent, evaluate, namespace, run_benchmark
from fbsde_gym.agents.base import ZeroAgent
from fbsde_gym.envs.sources import as_problem
from fbsde_gym.importers.gymnasium_tasks.task import TASKS

OTHER_CONSTANTS = {
    "Pendulum-v1": {"m": 1.7, "l": 0.6},
    "CartPole-v1": {"gravity": 3.7, "kinematics_integrator": "semi-implicit", "tau": 0.03},
    "MountainCar-v0": {"force": 0.002},
    "MountainCarContinuous-v0": {"power": 0.003},
    "Acrobot-v1": {"LINK_MASS_2": 0.6, "book_or_nips": "nips"},
}


def follow(env, steps=30):
    """Our model and the environment under the same random actions, up to the end of an episode."""
    problem, total, theirs = as_problem(env), 0.0, 0.0
    env.action_space.seed(0)
    env.reset(seed=0)
    x = problem.simulator.state_of(env)
    for action in (env.action_space.sample() for _ in range(steps)):
        x, cost = problem.step(x, action if problem.choices is None else problem.choices[action], None, 0.0)
        _, reward, terminated, *_ = env.step(action)
        np.testing.assert_allclose(problem.geometry.difference(x, problem.simulator.state_of(env)), 0, atol=1e-4)
        total, theirs = total + cost + terminated * problem.g(x), theirs - reward
        if terminated:
            break
    assert total == pytest.approx(theirs, abs=2e-3)


@pytest.mark.parametrize("name", TASKS)
def test_each_model_follows_its_instances_constants(name):
    env = gym.make(name)
    vars(env.unwrapped).update(OTHER_CONSTANTS.get(name, {}))
    if name not in OTHER_CONSTANTS:
        env.unwrapped.model.body_mass[:] *= 1.3
    follow(env)


def test_a_time_limit_and_rescaled_actions_are_followed():
    env = wrappers.RescaleAction(gym.make("Pendulum-v1", max_episode_steps=77), np.float32(0), np.float32(10))
    follow(env)
    assert (as_problem(env).steps, *as_problem(env).action_box.ravel()) == (77, 0, 10)
    assert as_problem(env).idle_control == pytest.approx(5)


class Lazy(PendulumEnv):
    def step(self, u):
        return super().step(u / 2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: wrappers.NormalizeReward(gym.make("Pendulum-v1")), "NormalizeReward may change the task"),
        (lambda: wrappers.FrameStackObservation(gym.make("CartPole-v1"), 2), "FrameStackObservation"),
        (Lazy, "differs from our model of it in its next state"),
        (lambda: gym.make("FrozenLake-v1"), "FrozenLake-v1 has no model here.*Problem.from_data"),
        (lambda: "Hopper-v5", "Hopper-v5 has no model here"),
    ],
)
def test_another_task_is_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        FBSDEAgent(make())


@pytest.fixture(scope="module")
def swinger():
    with warnings.catch_warnings(action="ignore"):
        return FBSDEAgent(gym.make("Pendulum-v1", g=4)).learn(120)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_agent_works_with_sb3_checkpoints_c_and_videos(swinger, tmp_path):
    env = gym.make("Pendulum-v1", g=4, render_mode="rgb_array")
    result = evaluate(swinger, env, 64)
    assert result.mean_cost < evaluate(ZeroAgent(env), env, 64).mean_cost / 2
    assert swinger.value == pytest.approx(result.mean_cost, abs=4 * result.standard_error)
    assert evaluate_policy(swinger, env, 10)[0] > -2 * result.mean_cost
    swinger.save(tmp_path / "agent")
    loaded = FBSDEAgent.load(tmp_path / "agent")
    assert evaluate(loaded, loaded.problem, 64).mean_cost == result.mean_cost
    with pytest.raises(ValueError, match="differs"):
        FBSDEAgent.load(tmp_path / "agent", "Pendulum-v1")
    if COMPILER:
        swinger.export_c(tmp_path / "pilot.c")
        assert evaluate(Compiled(tmp_path / "pilot.c"), env, 64).costs == pytest.approx(result.costs, rel=0.02, abs=0.1)
    recording = wrappers.RecordVideo(wrappers.TimeLimit(env, 5), str(tmp_path / "videos"))
    evaluate(swinger, recording, 1)
    recording.close()
    assert len([*tmp_path.glob("videos/*.mp4")]) == 1


def test_evaluate_gives_gymnasiums_own_return():
    env = gym.make("Acrobot-v1", max_episode_steps=20)
    result = evaluate(ZeroAgent(env), env, 3)
    env.reset(seed=result.seeds[2])
    assert -sum(env.step(1)[1] for _ in range(20)) == result.costs[2]
    assert result.states[2, -1] == pytest.approx(env.unwrapped.state)


def test_ppo_trains_in_the_environment_itself(monkeypatch):
    agent = SB3Agent("CartPole-v1")
    assert type(agent.env.venv.env.envs[0].unwrapped).__name__ == "CartPoleEnv"
    monkeypatch.setattr("fbsde_gym.agents.sb3._SELECTIONS", 1)
    assert evaluate(agent.learn(6000), "CartPole-v1", 16).mean_cost < -60


@pytest.mark.slow
def test_the_benchmark_and_the_command_line_take_them(cli, tmp_path):
    result = run_benchmark(gym.make("MountainCar-v0"), ["zero", "ilqr"], 1, out=tmp_path / "b", episodes=4, workers=1)
    assert [(row["agent"], row["mean_cost"]) for row in result.rows] == [("zero", 200)]
    assert cli("train", "CartPole-v1", "--iterations", 50)[0] == 0
    assert "CartPole-v1: return" in cli("evaluate", "agent.safetensors", "--episodes", 4)[1]


def test_reconstruct_takes_the_place_of_the_filter():
    task = {"f": 0, "G": 1, "Sigma": 0.1, "R": 1, "q": lambda x: x[..., 0] ** 2, "x0": [1], "horizon": 1, "dt": 0.1}
    problem = Problem(**task, observe=lambda x: namespace(x).exp(x), reconstruct=lambda y: namespace(y).log(y))
    seeing, plain = (FBSDEAgent(each).learn(5) for each in (problem, Problem(**task)))
    action, memory = seeing.predict([np.exp(0.8), 0.5])
    assert memory is None
    assert action == pytest.approx(plain.predict([0.8, 0.5])[0], rel=1e-4)
    with pytest.raises(ValueError, match="reconstruct must undo observe"):
        problem.replace(reconstruct=lambda y: y)
