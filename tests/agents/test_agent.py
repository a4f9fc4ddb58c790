import copy
import re
import subprocess
import sys
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from models import linear_quadratic, play, slider
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

from fbsde_gym import DPAgent, FBSDEAgent, ILQRAgent, MPCAgent, SB3Agent, evaluate, namespace
from fbsde_gym.agents import storage
from fbsde_gym.solver import descent

TASK = "FBSDEPendulumConstrained-v0"
NETWORKS = ["fc", "lstm", "mlp"]


@pytest.mark.parametrize("network", NETWORKS)
def test_the_action_is_the_control_law_of_z(agents, network):
    agent, state = agents[network], None
    for k, observation in enumerate(play(gym.make(TASK), agent.predict)[0][:-1]):
        z, u = agent.z(observation[:2], k * 0.02, state), agent.control(observation[:2], k * 0.02, state)
        action, state = agent.predict(observation, state)
        np.testing.assert_allclose(u, 10 * np.tanh(-2 * z / 0.5 / 2), rtol=1e-12)  # Γ = 2, c = 0.5
        np.testing.assert_array_equal(action, u.astype(np.float32), strict=True)


@pytest.mark.parametrize("copies", [1, 3])
@pytest.mark.parametrize("network", NETWORKS)
def test_sb3s_evaluate_policy_takes_the_agent(agents, network, copies):
    env = make_vec_env(TASK, copies, env_kwargs={"noise_scale": 0})
    returns, _ = evaluate_policy(agents[network], env, 2 * copies, return_episode_rewards=True)
    assert returns == pytest.approx(
        [play(gym.make(TASK, noise_scale=0), agents[network].predict)[2].sum()] * 2 * copies
    )


@pytest.mark.parametrize("network", NETWORKS)
def test_rows_at_different_times_act_as_they_would_alone(agents, network):
    agent, observations = agents[network], np.array([[0.5, 1, 0.4], [0, 0, 0], [2, 1, 0.2]], dtype=np.float32)
    state = agent.predict(np.array([[1, 1, 0]] * 3))[1]
    together, _ = agent.predict(observations, state, np.array([False, True, False]))
    one_state = state and tuple(part[:1] for part in state)
    alone = [agent.predict(row, None if row[-1] == 0 else one_state)[0] for row in observations]
    np.testing.assert_allclose(together, alone, rtol=1e-6)


def test_episode_start_wipes_the_memory_even_mid_episode(agents):
    agent, observations = agents["lstm"], np.array([[0.5, 1, 0.4]] * 2)
    state = agent.predict(np.array([[1, 1, 0]] * 2))[1]
    (kept, wiped), _ = agent.predict(observations, state, np.array([False, True]))
    assert kept != wiped == agent.predict(observations, tuple(0 * part for part in state))[0][0]


def test_evaluate_repeats_the_environments_own_episodes(agents):
    result = evaluate(agents["lstm"], TASK, 40, seed=3)
    observations, actions, rewards, _ = play(gym.make(TASK), agents["lstm"].predict, result.seeds[7])
    assert result.costs[7] == pytest.approx(-rewards.sum())
    np.testing.assert_allclose(result.states[7], observations[:, :2], atol=1e-5)
    np.testing.assert_allclose(result.controls[7], actions, atol=1e-5)
    assert result.tail_cost == np.sort(result.costs)[-2:].mean()
    assert not set(result.seeds) & set(evaluate(agents["fc"], TASK, 40, seed=4).seeds)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a: a["lstm"].predict([0, 0, 0.5]), "LSTM.*without its state"),
        (lambda a: a["lstm"].z([0, 0], 0.5), "LSTM.*without its state"),
        (lambda a: a["lstm"].predict([0, 0, 0.5], (np.zeros(3),)), "state must be what predict returned"),
        (lambda a: a["fc"].predict(np.zeros(2)), r"observation must be \[x, t/T\] of shape \(3,\)"),
        (lambda a: a["fc"].predict(np.array([np.nan, 0, 0])), "observation must be finite"),
        (lambda a: a["fc"].z([0, 0], 75), "t must be in seconds"),
        (lambda a: a["fc"].learn(0), "iterations must be"),
        (lambda a: FBSDEAgent(TASK, network="ltsm"), "Did you mean 'lstm'"),
        (lambda a: FBSDEAgent(TASK, sed=1), "Did you mean 'seed'"),
        (lambda a: FBSDEAgent(TASK, batch_size=10**9), "batch_size must be"),
        (lambda a: FBSDEAgent(TASK, batch_size=10**6, network="lstm"), "GiB"),
        (lambda a: FBSDEAgent(gym.make(TASK, noise_scale=0), objective="paper"), "Γ does not exist"),
        (lambda a: FBSDEAgent(gym.make(TASK, start_spread=1), objective="paper"), "one start"),
        (lambda a: FBSDEAgent(object()), "Expected a Problem"),
        (lambda a: FBSDEAgent.pretrained("FBSDEPendulum"), "Did you mean 'FBSDEPendulum-v0'"),
        (lambda a: DPAgent("FBSDECartPole-v0"), "needs two states"),
        (lambda a: DPAgent(TASK, points=10**6), "points must be"),
        (lambda a: evaluate(a["fc"], TASK, 10**9), "episodes must be"),
    ],
)
def test_bad_input_is_named(agents, call, message):
    with pytest.raises(ValueError, match=message):
        call(agents)


def test_checkpoints_reload_in_a_new_process(agents, tmp_path):
    for network, agent in agents.items():
        agent.save(tmp_path / network)
    code = (
        "import sys; from fbsde_gym import FBSDEAgent, evaluate\n"
        "for agent in map(FBSDEAgent.load, sys.argv[1:]): print(evaluate(agent, agent.problem).mean_cost, agent.value)"
    )
    output = subprocess.check_output([sys.executable, "-c", code, *agents], cwd=tmp_path, text=True)
    assert output.splitlines() == [f"{evaluate(agent, TASK).mean_cost} {agent.value}" for agent in agents.values()]


def test_a_checkpoint_of_format_1_opens_and_resumes(root):
    agent = FBSDEAgent.load(root / "tests/data/format_1_lstm.safetensors")
    assert evaluate(agent, agent.problem, 512).mean_cost == pytest.approx(agent.value, rel=0.02)
    assert agent.learn(2).iterations == 302


def test_bad_checkpoints_are_named(agents, tmp_path, monkeypatch):
    path = tmp_path / "agent.safetensors"
    agents["fc"].save(path)
    whole = path.read_bytes()
    for other in ("FBSDEPendulum-v0", "FBSDECartPole-v0", gym.make(TASK, mass=2.1), "FBSDEPendulumGusts-v0"):
        with pytest.raises(ValueError, match="from another task"):
            FBSDEAgent.load(path, other)
    with pytest.raises(ValueError, match=r"FBSDEAgent\.load"):
        SB3Agent.load(path)
    for damaged in (
        b"",
        whole[:20],
        whole[:-1],
        whole[:-4] + b"1234",
        whole.replace(b'seed\\": 0', b'seed\\": 1'),
    ):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated, damaged"):
            FBSDEAgent.load(path)
    with monkeypatch.context() as future:
        future.setattr(storage, "FORMAT_VERSION", storage.FORMAT_VERSION + 1)
        agents["fc"].save(path)
    with pytest.raises(ValueError, match="Upgrade"):
        FBSDEAgent.load(path)


def test_a_failed_save_keeps_the_old_file(agents, tmp_path, monkeypatch):
    (tmp_path / "agent").write_bytes(b"old")

    def full_disk(_):
        raise OSError("No space left")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        agents["fc"].save(tmp_path / "agent")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


@pytest.mark.slow
def test_ctrl_c_keeps_the_best_agent_and_either_engine_resumes(tmp_path, monkeypatch):
    agent, real = FBSDEAgent(TASK, warm_start=False), descent.loss_and_gradient

    def interrupted(*arguments):
        if agent.iterations == 800:
            raise KeyboardInterrupt
        return real(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(descent, "loss_and_gradient", interrupted)
        assert agent.learn().interrupted
    kept = evaluate(agent, TASK, 512).mean_cost
    assert kept == pytest.approx(min(point.cost for point in agent.history), rel=0.05)
    assert kept < 0.1 * agent.history[0].cost
    agent.save(tmp_path / "agent")
    FBSDEAgent.load(tmp_path / "agent", engine="torch").learn(2).save(tmp_path / "agent")
    resumed = FBSDEAgent.load(tmp_path / "agent", engine="compiled").learn(1500)
    assert (resumed.iterations, resumed.interrupted) == (2302, False)
    assert resumed.value == pytest.approx(12.138, rel=0.01)


@pytest.mark.parametrize("network", NETWORKS)
@pytest.mark.parametrize("method", ["z", "control"])
def test_autograd_matches_finite_differences(agents, network, method):
    agent, x = agents[network], np.array([0.4, 2.0])
    function = partial(getattr(agent, method), t=0.3, state=agent.predict([0, 0, 0])[1])
    expected = np.stack([function(x + h) - function(x - h) for h in 1e-5 * np.eye(2)], axis=-1) / 2e-5
    np.testing.assert_allclose(torch.autograd.functional.jacobian(function, torch.tensor(x)), expected, rtol=1e-5)


@pytest.mark.parametrize("phase", [0.3, 0.36, 0.399, 0.95, 1.0])
def test_predict_and_control_agree_between_two_steps(phase):
    agent = FBSDEAgent(slider()).learn(1)
    expected = agent.control([0.5], min(int(phase * 10 + 1e-9), 9) / 10)
    for found in (
        agent.predict(np.array([0.5, phase]))[0],
        agent.predict([[0.5, phase]])[0][0],
        agent.control([0.5], phase),
    ):
        assert found == pytest.approx(expected, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("phase", [-0.5, 1.2, 30])
@pytest.mark.parametrize("kind", [FBSDEAgent, ILQRAgent, MPCAgent])
def test_a_time_outside_the_horizon_is_warned_of(kind, phase):
    agent = kind(slider()).learn()
    with pytest.warns(UserWarning, match="t/T, lies outside 0 to 1"):
        agent.predict(np.array([0.5, phase]))


@pytest.mark.parametrize("kind", [ILQRAgent, MPCAgent, DPAgent])
def test_a_planner_that_is_given_another_problem_forgets_the_old_one(kind):
    agent = kind(slider()).learn()
    agent.problem = slider(u_bounds=(-1, 1))
    if kind is not MPCAgent:
        with pytest.raises(ValueError, match=r"Call learn\(\) first"):
            agent.predict(np.zeros(2))
        agent.learn()
    assert agent.predict(np.zeros(2))[0] == pytest.approx([1.0], abs=1e-3)


def test_progress_shows_in_a_notebook_without_widgets(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", None)
    FBSDEAgent(TASK).learn(20, progress=True)
    assert re.search(r"\rFBSDE \[#{20}\] stage 1, cost 12\.1", capsys.readouterr().err)


def test_a_ruinous_run_never_replaces_good_weights(agents):
    agent = copy.deepcopy(agents["fc"])
    agent.settings.learning_rate = 1e38
    assert evaluate(agent.learn(30), TASK).mean_cost == evaluate(agents["fc"], TASK).mean_cost


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_cost_that_turns_nan_never_replaces_good_weights():
    # It pays to push x[0] down, until the square root is NaN.
    problem = linear_quadratic(g=lambda x: 30 * namespace(x).sqrt(x[..., 0] + 1.5), q=0)
    agent = FBSDEAgent(problem).learn(300)
    assert np.isfinite(agent.z(problem.x0)).all()
    assert all(np.isfinite(point.cost) for point in agent.history)
