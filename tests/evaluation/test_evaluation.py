"""`evaluate` scores the environment that it is given, and its statistics are right."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from models import PD, Law, awkward, cost_of, linear_quadratic
from scipy import special, stats
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

import fbsde_gym
from fbsde_gym import DPAgent, FBSDEAgent, ILQRAgent, SDEEnv, SDEVectorEnv, evaluate, make_sb3_env, run_benchmark
from fbsde_gym.envs.wrappers import is_bare
from fbsde_gym.evaluation import episodes
from fbsde_gym.evaluation.results import Evaluation

TASK = "FBSDEPendulumConstrained-v0"


class Repeat(gym.Wrapper):
    def step(self, action):
        first, second = self.env.step(action), self.env.step(action)
        return second[0], first[1] + second[1], *second[2:]


class Sticky(SDEEnv):
    def step(self, action):
        return super().step(np.round(action))


def patched():
    env = SDEEnv(TASK)
    env.step = lambda action: SDEEnv.step(env, action - 1)
    return env


CHANGED = {
    "Repeat": lambda: Repeat(gym.make(TASK, horizon=1.0)),
    "Sticky": lambda: Sticky(TASK),
    "SDEEnv": patched,
    "ClipReward": lambda: gym.wrappers.ClipReward(gym.make(TASK), -0.3, 0),
    "TimeLimit": lambda: gym.make(TASK, max_episode_steps=7),
}


@pytest.mark.parametrize(
    "make",
    [*CHANGED.values(), lambda: gym.wrappers.DelayObservation(gym.make(TASK), 3), lambda: Monitor(gym.make(TASK))],
)
def test_costs_are_those_of_a_plain_loop(make):
    result = evaluate(PD, make(), 3, seed=2)
    assert result.costs.tolist() == pytest.approx([cost_of(PD, make(), seed) for seed in result.seeds], rel=1e-6)


def test_the_trajectories_are_those_beneath_the_wrapper():
    result, plain = evaluate(PD, CHANGED["TimeLimit"](), 2), evaluate(PD, TASK, 2)
    assert result.lengths.tolist() == [7, 7]
    np.testing.assert_allclose(result.states, plain.states[:, np.arange(76).clip(max=7)], rtol=1e-9)
    np.testing.assert_allclose(result.controls, plain.controls * (np.arange(75) < 7)[:, None], rtol=1e-9)
    assert (evaluate(PD, Sticky(TASK), 1).controls % 1 == 0).all()


def single():
    return gym.make("FBSDEPendulumGusts-v0", mass=1.2)


@pytest.mark.parametrize(
    "make",
    [
        lambda: make_vec_env(single, 3),
        lambda: VecNormalize(make_vec_env(single, 2), norm_obs=False),
        *(lambda mode=mode: gym.vector.SyncVectorEnv([single] * 3, autoreset_mode=mode) for mode in AutoresetMode),
        lambda: gym.vector.AsyncVectorEnv([single] * 2),
        lambda: gym.wrappers.vector.DictInfoToList(gym.make_vec("FBSDEPendulumGusts-v0", 4, mass=1.2)),
        lambda: gym.wrappers.vector.RecordEpisodeStatistics(SDEVectorEnv(single(), 2, autoreset_mode="SameStep")),
    ],
)
def test_any_vector_environment_gives_the_same_episodes(make):
    agent, env = FBSDEAgent.pretrained("FBSDEPendulumGusts-v0"), make()
    result, expected = evaluate(agent, env, 5), evaluate(agent, single(), 5)
    env.close()
    np.testing.assert_allclose(result.costs, expected.costs, rtol=1e-4)
    np.testing.assert_allclose(result.states, expected.states, atol=1e-3)
    assert (result.successes == expected.successes).all()
    assert result.jumped.any()
    assert (result.jumped == expected.jumped).all()


def test_an_sb3_model_is_scored_in_its_own_units_without_aids():
    env = make_sb3_env(TASK, 4, soften=1.0, give_up=1.0, terminal_weight=0.1, clock=True)
    model = PPO("MlpPolicy", env, n_steps=20, batch_size=40, seed=0).learn(160)
    mean = env.obs_rms.mean.copy()
    law = Law(lambda o: 10 * model.predict(env.normalize_obs(env.aids.features(env.problem, o)), deterministic=True)[0])
    np.testing.assert_allclose(evaluate(model, env, 6).costs, evaluate(law, TASK, 6).costs, rtol=1e-4)
    assert (env.training, env.norm_reward, env.venv.training, *env.obs_rms.mean) == (True, True, True, *mean)
    with pytest.raises(ValueError, match="reads raw observations"):
        evaluate(FBSDEAgent.pretrained(TASK), env)
    with pytest.warns(UserWarning, match="VecNormalize, which is missing"), pytest.raises(ValueError, match="shape"):
        evaluate(model, TASK)


def test_stacked_frames_reach_the_agent():
    newest = Law(lambda o: PD.predict(o[:, 3:])[0])
    stacked = VecFrameStack(make_vec_env(TASK, 2), 2)
    np.testing.assert_allclose(evaluate(newest, stacked, 3).costs, evaluate(PD, TASK, 3).costs, rtol=1e-5)


def test_only_a_bare_environment_is_batched():
    assert all(map(is_bare, [gym.make(TASK), gym.make_vec(TASK, 2), gym.make(TASK, max_episode_steps=75)]))
    others = [gym.make_vec(TASK, 2, max_episode_steps=5), gym.wrappers.RecordEpisodeStatistics(gym.make(TASK))]
    assert not any(map(is_bare, [*others, *(make() for make in CHANGED.values())]))
    evaluate(PD, others[1], 3)
    assert list(others[1].return_queue) == pytest.approx(-evaluate(PD, TASK, 3).costs)
    assert evaluate(PD, others[0], 3).lengths.tolist() == [5] * 3


@pytest.mark.parametrize("kind", [FBSDEAgent, ILQRAgent, DPAgent, fbsde_gym.MPCAgent])
def test_an_agent_that_needs_the_model_names_what_it_cannot_see(kind):
    for name, make in CHANGED.items():
        with pytest.warns(UserWarning, match=f"{name} may change the task"):
            kind(make())
    with pytest.raises(ValueError, match="ClipAction changes"):
        kind(gym.wrappers.ClipAction(gym.make(TASK)))
    with warnings.catch_warnings(action="error"):
        kind(Monitor(gym.wrappers.RecordEpisodeStatistics(gym.make(TASK))))


def test_a_benchmark_refuses_to_drop_a_wrapper(tmp_path):
    with pytest.raises(ValueError, match="would drop Repeat"):
        run_benchmark(CHANGED["Repeat"](), "zero", out=tmp_path)


@pytest.mark.parametrize("entry_point", ["fbsde_gym:SDEEnv", "fbsde_gym.envs.single:SDEEnv", SDEEnv, Sticky])
@pytest.mark.parametrize("limit", [None, 9])
def test_a_registered_id_keeps_its_kwargs_and_wrappers(entry_point, limit, monkeypatch):
    spec = gym.envs.registration.EnvSpec(
        "Mine-v0", entry_point, max_episode_steps=limit, kwargs={"problem": TASK, "mass": 3}
    )
    monkeypatch.setitem(gym.registry, "Mine-v0", spec)
    result = evaluate(PD, "Mine-v0", 1)
    assert result.costs[0] == pytest.approx(cost_of(PD, gym.make("Mine-v0"), result.seeds[0]))
    assert result.problem.settings["mass"] == 3


def test_an_agent_is_told_when_each_episode_starts():
    class Listener:
        def predict(self, observation, state, episode_start, deterministic):
            flags.append((episode_start.tolist(), (observation[:, -1] == 0).tolist()))
            return np.zeros((len(observation), 2)), None

    for env in (linear_quadratic(), Monitor(SDEEnv(linear_quadratic()))):
        flags = []
        evaluate(Listener(), env, 2)
        assert all(told == true for told, true in flags)
        assert sum(sum(told) for told, _ in flags) == 2


def test_an_agent_for_another_clock_is_warned_of():
    with pytest.warns(UserWarning, match="75 steps of 0.02 s, and this task has 100"):
        evaluate(FBSDEAgent.pretrained(TASK), gym.make(TASK, horizon=2), 1)


def test_the_statistics():
    costs = np.random.default_rng(0).lognormal(size=200)
    result = Evaluation(awkward(), costs, np.zeros((200, 21, 3)), np.zeros((200, 20, 2)), None)
    assert result.standard_error == pytest.approx(stats.sem(costs))
    assert result.tail_cost == pytest.approx(np.mean(sorted(costs)[190:]))
    for theta in (-300, 0.3, 300):
        assert result.entropic_risk(theta) == pytest.approx(special.logsumexp(theta * costs, b=1 / 200) / theta)
    assert result.entropic_risk(0) == costs.mean()


def test_diverged_and_violating_episodes_are_counted():
    problem = linear_quadratic(state_limit=[1.6, 9], constraint=lambda x, t: t - 0.9 - 9 * (x[..., 1] < -1.3))
    env = SDEEnv(problem)
    result = evaluate(idle := Law(lambda o: np.full((*o.shape[:-1], 2), [1.5, 0])), problem, 60)
    infos = [[] for _ in result.seeds]
    for seed, seen in zip(result.seeds, infos, strict=True):
        cost_of(idle, env, seed, seen)
    assert 0 < result.divergence_rate == np.mean([seen[-1]["diverged"] for seen in infos]) < 1
    assert 0 < result.violation_rate == np.mean([any(info["violated"] for info in seen) for seen in infos]) < 1
    assert f"{round(60 * result.divergence_rate)} diverged" in str(result)


def test_training_selection_and_testing_never_share_an_episode():
    streams = episodes.TEST_STREAM, episodes.SELECTION_STREAM, episodes.TRAINING_STREAM
    assert len({seed for stream in streams for seed in episodes.episode_seeds(0, stream, 50)}) == 150
    assert not set(make_sb3_env(TASK, 8, seed=0).venv._seeds) & set(evaluate(PD, TASK, 8, seed=0).seeds)
