"""Episodes that end on a condition: the environments, `evaluate`, the pictures and the baselines."""

import math

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from models import Constant, walker
from PIL import Image

from fbsde_gym import DPAgent, FBSDEAgent, ILQRAgent, MPCAgent, SDEEnv, SDEVectorEnv, evaluate, plot_trajectories
from fbsde_gym.checks import InputError
from fbsde_gym.evaluation.video import write_video

WITHOUT_END = {"horizon": math.inf, "cutoff": 4}


@pytest.mark.parametrize(
    ("changes", "factor"), [({}, 1), (WITHOUT_END, 1), (WITHOUT_END | {"discount": 2}, math.exp(-0.2))]
)
def test_an_episode_ends_at_its_exit_and_pays_g_there(changes, factor):
    problem = walker(Sigma=0, g=lambda x: 7 * x[..., 0], **changes)
    env = SDEEnv(problem)
    env.reset()
    _, rewards, terminated, truncated, infos = zip(*(env.step([3.0]) for _ in range(4)), strict=True)
    assert (terminated, any(truncated), infos[-1]["exited"]) == ((False, False, False, True), False, True)
    assert rewards == pytest.approx([-0.55, -0.55, -0.55, -0.55 - 7 * 1.2])
    for task in (problem, gym.wrappers.RecordEpisodeStatistics(env)):
        result = evaluate(Constant(3.0), task, 2)
        assert result.costs == pytest.approx(-np.dot(rewards, factor ** np.arange(4)))
        assert (result.mean_length, result.ended_share, result.left_out) == (4, 1, 0)
        assert "100.0% ended, mean length 4.0 steps" in repr(result)


def test_an_episode_that_does_not_exit_is_truncated_and_pays_no_g():
    env = SDEEnv(walker(Sigma=0, g=5, **WITHOUT_END))
    env.reset()
    _, rewards, terminated, truncated, _ = zip(*(env.step([0.0]) for _ in range(40)), strict=True)
    assert (any(terminated), truncated[-1], sum(rewards)) == (False, True, pytest.approx(-4))


def test_the_mean_time_to_leave_an_interval_is_the_textbooks():
    """With Siegmund's correction, as the border is checked only at the steps."""
    result = evaluate(Constant(0.0), walker(Sigma=1, dt=0.01, horizon=math.inf), 4096)
    assert result.mean_cost == pytest.approx((1 + 0.5826 * 0.01**0.5) ** 2, abs=3 * result.standard_error)


def test_copies_end_and_restart_one_by_one():
    envs = SDEVectorEnv(walker(Sigma=0), num_envs=2)
    envs.reset(seed=0)
    steps = [envs.step(np.array([[3.0], [6.0]])) for _ in range(4)]
    assert [step[2].tolist() for step in steps] == [[False, False], [False, True], [False, False], [True, False]]
    check_env(SDEEnv(walker(u_bounds=(-1, 1))), skip_render_check=True)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: walker(x0=[1.5]), "already ended: terminate is 0.5"),
        (lambda: walker(terminate=lambda x: x[..., 0] > 1), "A comparison will not do"),
        (lambda: walker(start_spread=3), "of the starts have already ended"),
        (lambda: walker().replace(x0=[2]), "already ended"),
        (lambda: walker(terminate=3), "must be a function of the state"),
        (lambda: walker(terminate=None, horizon=math.inf), "needs a discount"),
        (lambda: SDEEnv(walker()).reset(options={"state": [2]}), "already ended"),
        (lambda: SDEVectorEnv(walker(), num_envs=2).reset(options={"state": [[0], [2]]}), "already ended"),
        (lambda: ILQRAgent(walker(**WITHOUT_END)).learn(), "iLQR and MPC plan for a set time"),
        (lambda: MPCAgent(walker(**WITHOUT_END)), "iLQR and MPC plan for a set time"),
        (lambda: FBSDEAgent(walker(**WITHOUT_END), network="lstm"), "does not combine with an LSTM"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_ilqr_says_that_it_plans_through_the_exit():
    with pytest.warns(UserWarning, match="The plan meets terminate"):
        ILQRAgent(walker(g=lambda x: 9 * (x[..., 0] - 3) ** 2)).learn()


@pytest.mark.parametrize("changes", [{}, WITHOUT_END])
def test_dp_gives_the_cost_of_the_best_speed(changes):
    """Time and effort cost 1 / u + u / 2 for the distance of 1."""
    agent = DPAgent(walker(Sigma=0.05, dt=0.02, x0=[1e-3], **changes), bounds=[[-0.3, 1.2]], points=301).learn()
    assert agent.value == pytest.approx(2**0.5, rel=0.025)
    assert evaluate(agent, agent.problem, 256).mean_cost == pytest.approx(2**0.5, rel=0.025)


def test_plots_and_videos_stop_at_the_exit(tmp_path):
    result = evaluate(Constant(3.0), walker(), 64)
    states, controls = (axes.lines[0].get_xydata() for axes in plot_trajectories(result).axes)
    assert len(states) == result.lengths.max() + 1 < 10
    assert result.lengths.min() < result.lengths.max()
    assert controls[:, 1] == pytest.approx(3)
    write_video(tmp_path / "walk.gif", {"walk": result})
    assert Image.open(tmp_path / "walk.gif").n_frames == result.lengths[0] + 1


def test_a_built_in_system_takes_terminate():
    env = gym.make("FBSDEPendulum-v0", terminate=lambda x: x[..., 0] - 0.5)
    assert evaluate(FBSDEAgent.pretrained("FBSDEPendulum-v0"), env, 8).ended_share == 1
