"""Sensors, delay and hidden constants in the environments."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from models import linear_quadratic

from fbsde_gym import DPAgent, Problem, SB3Agent, SDEEnv, SDEVectorEnv, evaluate, make_sb3_env, namespace
from fbsde_gym.agents.base import ZeroAgent
from fbsde_gym.checks import InputError
from fbsde_gym.envs.sources import as_problem

RIG = "FBSDECartPoleRig-v0"


def episode(env, actions, seed=0):
    observation, info = env.reset(seed=seed)
    steps = [(observation, 0.0, info), *((o, r, i) for o, r, _, _, i in map(env.step, actions))]
    return [np.array(part) for part in zip(*steps, strict=True)]


@pytest.mark.parametrize(
    ("task", "name"),
    [("CartPole", "cart_mass"), ("Pendulum", "length"), ("Quadcopter", "mass"), ("Quadcopter", "arm_length")],
)
def test_an_episode_is_that_of_the_plain_task_with_its_constant_and_its_actions_late(task, name):
    task = f"FBSDE{task}Constrained-v0"
    usual = getattr(gym.make(task).unwrapped, name)
    env = gym.make(task, vary={name: (0.5 * usual, 2 * usual)}, delay=2, observe=[1, 0], sensor_noise=[0.1, 0])
    actions = np.random.default_rng(0).normal(0, 0.1, (40, *env.action_space.shape))
    seen, rewards, infos = episode(env, actions)
    assert env.unwrapped.constants[name] != pytest.approx(usual, rel=0.01)
    states, expected, _ = episode(gym.make(task, **env.unwrapped.constants), [0 * actions[0]] * 2 + [*actions[:-2]])
    np.testing.assert_allclose([info["state"] for info in infos], states[:, :-1], rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(rewards, expected, rtol=1e-9)
    np.testing.assert_array_equal(seen[:, 1:], states[:, [0, -1]])
    assert (seen[:, 0] - states[:, 1]).std() == pytest.approx(0.1, rel=0.3)


def test_every_kind_of_function_is_given_its_constant_wherever_it_stands():
    def step(x, gain, u, t):
        return x + gain[..., None] * u

    problem = Problem.discrete(
        step=step,
        diffusion=lambda x, u, t, *, gust=7: 0 * gust[..., None, None],
        cost=lambda x, u, t, goal: (x[..., 0] - goal) ** 2,
        g=lambda x, goal: goal,
        constraint=lambda x, goal: x[..., 0] - goal,
        observe=lambda x, gust: x[..., 0] + gust,
        vary={"gain": (1, 2), "goal": (2, 4), "gust": (-1, 0)},
        control_dim=1,
        x0=[0],
        horizon=2,
    )
    assert problem.drift([0], [1]) == 1.5

    class Push:
        def predict(self, observation, state=None, **_):
            self.first = observation[:, 0] if state is None else self.first
            return np.ones((len(observation), 1)), 1

    for source in (problem, SDEEnv(pickle.loads(pickle.dumps(problem)), noise_scale=2)):
        result = evaluate(agent := Push(), source, 2000)
        gain, goal, gust = result.constants.values()
        np.testing.assert_allclose(result.costs, goal**2 + (gain - goal) ** 2 + goal)
        np.testing.assert_allclose(agent.first, gust, rtol=1e-6)
        np.testing.assert_array_equal(result.violations[:, -1], 2 * gain > goal)
        np.testing.assert_allclose(np.quantile(goal, [0, 0.25, 0.5, 1]), [2, 2.5, 3, 4], atol=0.06)
    wrapped = evaluate(Push(), gym.wrappers.RecordEpisodeStatistics(SDEEnv(problem)), 20)
    np.testing.assert_array_equal(wrapped.violations, result.violations[:20])


def test_a_vector_repeats_single_environments_across_a_restart():
    changes = {"jumps": {"rate": 5, "std": 0.1}, "horizon": 0.1, "delay": 3, "substeps": 2}
    envs, single = SDEVectorEnv(RIG, 2, autoreset_mode="SameStep", **changes), SDEEnv(RIG, **changes)
    np.testing.assert_array_equal(envs.reset(seed=4)[0][1], single.reset(seed=5)[0])
    for action in np.random.default_rng(0).normal(size=(12, 2, 1)):
        (observations, rewards, _, _, infos), (observation, reward, ended, _, info) = (
            envs.step(action),
            single.step(action[1]),
        )
        observation, info = single.reset() if ended else (observation, info)
        np.testing.assert_allclose(
            [*observations[1], rewards[1], *infos["state"][1]], [*observation, reward, *info["state"]]
        )
        assert envs.constants["cart_mass"][1] == single.constants["cart_mass"]


def test_the_rig_is_the_same_task_however_it_is_made(tmp_path):
    rig = {"vary": {"cart_mass": (0.85, 1.15)}, "delay": 1, "sensor_noise": 0.002}
    plain = as_problem("FBSDECartPoleConstrained-v0", integrator="rk4")
    (tmp_path / "task.toml").write_text(
        'system = "cartpole"\nconstrained = true\nintegrator = "rk4"\nobserve = [0, 1]\nsensor_noise = 0.002\n'
        "delay = 1\nvary = {cart_mass = [0.85, 1.15]}"
    )
    ways = [
        tmp_path / "task.toml",
        plain.replace(observe=[0, 1], **rig),
        as_problem(plain, observe=lambda x, t: x[..., :2], **rig | {"sensor_noise": [0.002, 0.002]}),
        as_problem(plain, observe=lambda x: x[..., :2]).replace(**rig),
    ]
    expected = episode(gym.make(RIG), [1.0] * 5)[0]
    for way in ways:
        np.testing.assert_array_equal(episode(SDEEnv(way), [1.0] * 5)[0], expected)
    assert ways[1].name == RIG
    assert gym.make(RIG, render_mode="rgb_array").reset(seed=0)[1]["state"].shape == (4,)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"delay": -1}, "delay must be a whole number from 0 to 24"),
        ({"delay": 25}, "less than the episode's 25"),
        ({"delay": 0.04}, "It counts steps of dt"),
        ({"sensor_noise": -1}, "sensor_noise must be non-negative"),
        ({"observe": [0], "sensor_noise": [1, 1]}, r"sensor_noise must have shape \(1,\)"),
        ({"observe": [2]}, "indices, from 0 to 1"),
        ({"observe": []}, "no readings"),
        ({"observe": lambda x, u, t: u}, "keep it as a state"),
        ({"vary": {"mas": (1, 2)}, "f": lambda x, t, mass=1: x}, "'mas', but no function .* choose from: mass"),
        ({"vary": {"t": (1, 2)}}, "'t', but no function"),
        ({"vary": {"mass": (2, 1)}}, r"must be \(low, high\)"),
        ({"vary": {"mass": 2}}, r"must have shape \(2,\)"),
        ({"vary": ["mass"]}, "a range for each name"),
        ({"vary": {f"c{i}": (0, 1) for i in range(33)}}, "limit of 32"),
        ({"observe": lambda x: namespace(x).concatenate([x] * 101, axis=-1)}, "at most 200"),
    ],
)
def test_bad_sensors_are_refused_by_name(changes, message):
    with pytest.raises(InputError, match=message):
        linear_quadratic(**changes)


def test_what_cannot_work_on_a_rig_is_refused():
    for vary, message in (({"weight": (1, 2)}, "Choose from: cart_mass"), ({"length": (-1, 2)}, "must be positive")):
        with pytest.raises(InputError, match=message):
            gym.make(RIG, vary=vary)
    with pytest.raises(InputError, match="not optimal under observe"):
        DPAgent(linear_quadratic(delay=1))
    with pytest.warns(UserWarning, match="1 steps late, and in this task they are 2"):
        evaluate(ZeroAgent(linear_quadratic(delay=1)), linear_quadratic(delay=2), 2)


def test_a_model_free_agent_acts_on_the_stack_that_it_trained_on(tmp_path):
    task = as_problem(RIG, horizon=0.12, delay=2)
    SB3Agent(task, n_envs=2, n_steps=8, batch_size=16).learn(16).save(tmp_path / "ppo")
    agent, env = SB3Agent.load(tmp_path / "ppo"), make_sb3_env(task, 1, stack="auto", clock=True, zoom=0.3).venv
    features, state, seen = env.reset(), None, []
    for k in range(9):  # into a second episode
        seen.append(features[0, :3])
        control, state = agent.predict(seen[-1], state)
        action = agent.model.predict(agent.env.normalize_obs(features), deterministic=True)[0]
        np.testing.assert_allclose(control, 10 * action[0], rtol=1e-4)
        if k == 4:
            np.testing.assert_allclose(features[0, 6:12], np.diff(seen[-4:], axis=0)[::-1, :2].ravel())
            assert features.shape == (1, 12 + 3 + 2)
        features = env.step(action)[0]
    with pytest.raises(InputError, match="stacks its observations"):
        agent.predict(seen[2])
