import copy
import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from models import IDS, linear_quadratic, play
from stable_baselines3.common.env_checker import check_env as sb3_check_env
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv

from fbsde_gym import SDEEnv, SDEVectorEnv
from fbsde_gym.envs.registration import ALL_TASKS

PENDULUM = "FBSDEPendulumConstrained-v0"


def constant(action):
    return lambda observation, state: (action, None)


@pytest.mark.filterwarnings("ignore:.*symmetric and normalized")
@pytest.mark.parametrize("env_id", ALL_TASKS)
def test_both_checkers_pass(env_id):
    check_env(gym.make(env_id).unwrapped)
    sb3_check_env(gym.make(env_id))


@pytest.mark.parametrize("env_id", IDS)
def test_the_return_is_minus_the_cost_of_the_applied_controls(env_id):
    env, rng = gym.make(env_id), np.random.default_rng(0)
    p, box = env.unwrapped.problem, env.action_space.high
    assert box[0] == (3 if "Quad" in env_id else 10) * (1 if "Constrained" in env_id else 5)
    observations, actions, rewards, info = play(env, lambda *_: (np.full(box.shape, rng.normal() * box[0]), None))
    x = observations[:, :-1].astype(float)
    cost = (p.q(x[:-1]) + p.control_cost(actions.clip(-box, box))).sum() * p.dt + p.g(x[-1])
    assert rewards.sum() == pytest.approx(-cost, rel=1e-5)
    np.testing.assert_allclose(observations[:, -1], np.linspace(0, 1, p.steps + 1), rtol=1e-6)
    assert info == {"is_success": False, "diverged": False}
    assert (observations.dtype, env.unwrapped.state.dtype) == (np.float32, np.float64)


def test_a_seed_reproduces_an_episode_and_copies_carry_it_on():
    env = gym.make(PENDULUM, start_spread=(1, 2))
    first, again, other = (play(env, constant(1.0), seed)[0] for seed in (3, 3, 4))
    np.testing.assert_array_equal(first, again)
    assert (first[:, 0] != other[:, 0]).all()
    env.reset(seed=3)
    env.step(1.0)
    for twin in (copy.deepcopy(env), pickle.loads(pickle.dumps(env))):
        np.testing.assert_array_equal(twin.step(1.0)[0], first[2])


def test_the_noise_has_the_stated_mean_and_covariance():
    problem, count = linear_quadratic(), 40_000
    env = SDEVectorEnv(problem.replace(horizon=problem.dt), count, noise_scale=2)
    env.reset(seed=0)
    env.step(np.zeros((count, 2)))
    kicks = (env.state - problem.x0 - problem.f(problem.x0) * problem.dt) / problem.dt**0.5
    Sigma = 2 * problem.Sigma(problem.x0)
    np.testing.assert_allclose(kicks.mean(axis=0), 0, atol=0.015)
    np.testing.assert_allclose(np.cov(kicks.T), Sigma @ Sigma.T, atol=0.015)


def test_starts_fill_their_box_and_a_given_start_can_succeed():
    starts = gym.make_vec(PENDULUM, 2000, start_spread=(1, 2)).reset(seed=0)[0][:, :2]
    np.testing.assert_allclose(np.quantile(starts / [1, 2], [0, 0.25, 1], axis=0).T, [[-1, -0.5, 1]] * 2, atol=0.06)
    env = gym.make(PENDULUM, noise_scale=0, horizon=0.02)
    env.reset(options={"state": [np.pi, 0]})
    assert env.step([0])[4]["is_success"] is True


@pytest.mark.parametrize("side", [1, -1])
def test_diverging_is_clipped_and_charged_for_the_remaining_time(side):
    env = gym.make(PENDULUM, noise_scale=0)
    p, start = env.unwrapped.problem, side * np.array([9999.0, 5000.0])
    env.reset(options={"state": start})
    observation, reward, terminated, _, info = env.step(0)
    x = env.unwrapped.state
    assert (observation[0], terminated, info) == (side * 1e4, True, {"diverged": True, "is_success": False})
    assert -reward == pytest.approx(p.q(start) * 0.02 + p.g(x) + p.q(x) * 1.48)


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize(
    "problem",
    [
        SDEEnv("FBSDECartPoleConstrained-v0", horizon=0.2, start_spread=0.5).problem,
        # Copies diverge at different steps, so their clocks drift apart.
        linear_quadratic(f=lambda x, t: 5 * x**3 + t, x0=[0, 0], start_spread=1.0, u_scale=1.0),
        SDEEnv("FBSDEPendulumGusts-v0", horizon=0.2, constraint=lambda x, t: x[..., 1] - 10 * t).problem,
    ],
)
def test_the_batched_environment_agrees_with_single_ones_across_episode_ends(problem, mode):
    ours = SDEVectorEnv(problem, 5, autoreset_mode=mode)
    theirs = SyncVectorEnv([lambda: SDEEnv(problem)] * 5, autoreset_mode=mode)
    np.testing.assert_array_equal(ours.reset(seed=7)[0], theirs.reset(seed=7)[0])
    ours.action_space.seed(0)
    ends = 0
    for _ in range(60):
        actions = 1.5 * ours.action_space.sample()
        (*got, info), (*expected, expected_info) = ours.step(actions), theirs.step(actions)
        for a, b in zip(got, expected, strict=True):
            np.testing.assert_allclose(a, b, rtol=1e-6, strict=True)
        assert info.keys() == expected_info.keys()
        for row in np.flatnonzero(info.get("_final_obs", [])):
            np.testing.assert_allclose(info["final_obs"][row], expected_info["final_obs"][row], rtol=1e-6)
        np.testing.assert_equal(info.get("final_info", info), expected_info.get("final_info", expected_info))
        ends += got[2].sum()
    assert ends > 15


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_info_has_the_same_keys_from_the_reset_on(make):
    env = make("FBSDEPendulumGusts-v0", horizon=0.06, constraint=lambda x, t: x[..., 0])
    infos = [env.reset(seed=0)[1], *(env.step(env.action_space.sample())[4] for _ in range(3))]
    assert [sorted(key for key in info if key[0] != "_") for info in infos] == [
        ["diverged", "is_success", "jumped", "violated"]
    ] * 4


def test_without_autoreset_the_caller_resets_by_mask():
    env = gym.make_vec(PENDULUM, 2, horizon=0.04, autoreset_mode=AutoresetMode.DISABLED)
    assert isinstance(env, SDEVectorEnv)
    env.reset(seed=0)
    env.step([0, 0])
    assert env.reset(options={"reset_mask": np.array([True, False])})[0][:, -1].tolist() == [0, 0.5]
    assert env.step([0, 0])[2].tolist() == [False, True]
    with pytest.raises(ResetNeeded):
        env.step([0, 0])


@pytest.mark.slow
def test_subprocesses_under_spawn():
    options = {"vec_env_cls": SubprocVecEnv, "vec_env_kwargs": {"start_method": "spawn"}}
    env = make_vec_env("fbsde_gym:FBSDEPendulum-v0", 1, seed=0, **options)
    env.reset()
    observations = env.step(np.ones((1, 1)))[0]
    env.close()
    np.testing.assert_array_equal(observations[0], play(gym.make("FBSDEPendulum-v0"), constant(1.0))[0][1])


def test_making_an_environment_imports_nothing_heavy():
    code = (
        "import sys, gymnasium, fbsde_gym; env = gymnasium.make('FBSDEQuadcopter-v0'); env.reset();"
        "env.step(env.action_space.sample());"
        "print({'torch', 'pygame', 'llvmlite', 'stable_baselines3', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("action", [2, 2.0, [2], (2.0,), np.float32(2), np.array([2]), np.array(2.0)])
def test_actions_as_people_write_them(action):
    env = gym.make(PENDULUM, noise_scale=0)
    env.reset()
    assert env.step(action)[0][1] == np.float32(2 / 0.5 * 0.02)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        ([1, 2], "shape"),
        (np.array([np.nan]), "NaN"),
        ([np.inf], "finite"),
        ("left", "number"),
        (None, "number"),
    ],
)
@pytest.mark.parametrize("make", [SDEEnv, SDEVectorEnv])
def test_a_bad_action_is_named_and_loses_nothing(make, action, message):
    env, untouched = make(PENDULUM), make(PENDULUM)
    env.reset(seed=0)
    untouched.reset(seed=0)
    with pytest.raises(ValueError, match=f"action.*{message}"):
        env.step(action)
    np.testing.assert_array_equal(env.step([1])[0], untouched.step([1])[0])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"mass": -1}, "mass must be positive"),
        ({"mass": "2"}, "mass must be a number"),
        ({"damping": np.nan}, "damping must be finite"),
        ({"horizon": 1.51}, "multiple of dt"),
        ({"lenght": 1}, "Did you mean 'length'"),
        ({"start_spread": [1, 2, 3]}, r"start_spread must have shape \(2,\)"),
        ({"noise_scale": -1}, "noise_scale must be non-negative"),
        ({"u_max": 0}, "u_max must be positive"),
        ({"num_envs": 10**9}, "num_envs must be a whole number"),
        ({"num_envs": 10**6, "horizon": 1000}, "GiB"),
    ],
)
def test_bad_keywords(keywords, message):
    with pytest.raises(ValueError, match=message):
        (gym.make_vec if "num_envs" in keywords else gym.make)(PENDULUM, **keywords)


def test_misuse_of_reset_and_step():
    env = SDEEnv(PENDULUM, horizon=0.02)
    with pytest.raises(ResetNeeded, match="not begun"):
        env.step(0)
    with pytest.raises(ValueError, match=r"state must have shape \(2,\)"):
        env.reset(options={"state": [1, 2, 3]})
    with pytest.raises(ValueError, match="Did you mean 'state'"):
        env.reset(options={"stat": [1, 2]})
    play(env, constant(0))
    with pytest.raises(ResetNeeded, match="has ended"):
        env.step(0)
    with pytest.raises(ValueError, match="Did you mean 'FBSDECartPole-v0'"):
        SDEEnv("FBSDECartpole-v0")
