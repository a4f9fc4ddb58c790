import os
import shutil
import subprocess
import sys

import gymnasium as gym
import imageio_ffmpeg
import numpy as np
import pytest
from models import IDS, awkward, play
from PIL import Image, ImageSequence

from fbsde_gym import Problem, SDEEnv, SDEVectorEnv, evaluate, plot_trajectories
from fbsde_gym.agents.base import ZeroAgent
from fbsde_gym.envs.drawing.canvas import BLUE, GREEN, ORANGE, PURPLE, RED
from fbsde_gym.evaluation.video import write_video


def where(frame, color, rows=slice(50, 410)):
    return np.argwhere((np.abs(frame[rows] - np.array(color)) <= 3).all(axis=-1))


@pytest.mark.parametrize("env_id", IDS[1::2])
def test_a_frame_shows_the_body_the_target_and_the_control(env_id):
    env = gym.make(env_id, render_mode="rgb_array")
    env.reset(seed=0)
    gauges = slice(440, 460)
    for share, color in ((0.5, ORANGE), (1, RED)):
        env.step(env.action_space.high * share)
        frame = env.render()
        assert len(where(frame, color, gauges)) > 400
    assert (frame.shape, frame.dtype) == ((480, 640, 3), np.uint8)
    assert min(len(where(frame, BLUE)), len(where(frame, GREEN))) > 20
    assert len(np.unique(frame.reshape(-1, 3), axis=0)) > 200  # anti-aliasing blends a dozen colours into many


@pytest.mark.parametrize("env_id", IDS[2::2])
@pytest.mark.parametrize("distance", [-9000, 7])
def test_the_camera_keeps_the_body_in_view(env_id, distance):
    env = SDEEnv(env_id, "rgb_array")
    env.reset(options={"state": distance * np.eye(env.problem.state_dim)[0]})
    assert len(where(env.render(), (38, 46, 60), slice(80, 410))) > 100


@pytest.mark.parametrize("source", [IDS[0], awkward()], ids=str)
def test_a_batched_copy_looks_like_the_single_environment(source):
    single, batched = SDEEnv(source, "rgb_array"), SDEVectorEnv(source, 2, "rgb_array")
    single.reset(seed=1)
    batched.reset(seed=0)
    before = single.render()
    for _ in range(5):
        single.step(single.action_space.high)
        batched.step(batched.action_space.high)
    np.testing.assert_array_equal(single.render(), batched.render()[1])
    assert (before != single.render()).any()


def test_record_video(tmp_path):
    env = gym.make(IDS[0], render_mode="rgb_array", horizon=0.1)
    with gym.wrappers.RecordVideo(env, str(tmp_path / "videos")) as recorder:
        play(recorder, lambda *_: ([1.0], None))
    (video,) = (tmp_path / "videos").glob("*.mp4")
    assert imageio_ffmpeg.count_frames_and_secs(str(video))[0] == 6


@pytest.mark.skipif(not shutil.which("xvfb-run"), reason="needs Xvfb")
def test_a_real_window_shows_the_frame():
    code = """
import gymnasium as gym, fbsde_gym, pygame
human, array = (gym.make("FBSDECartPole-v0", render_mode=mode) for mode in ("human", "rgb_array"))
for env in (human, array):
    env.reset(seed=0)
    env.step([5.0])
shown = pygame.surfarray.array3d(human.unwrapped._window.native.get_surface()).swapaxes(0, 1)
print(pygame.display.get_driver(), (shown == array.render()).all())
"""
    environment = os.environ | {"SDL_VIDEODRIVER": "x11"}
    output = subprocess.check_output(["xvfb-run", "-a", sys.executable, "-c", code], text=True, env=environment)
    assert output.split()[-2:] == ["x11", "True"]


def test_windows_close_one_at_a_time_and_leave_the_users_display_alone():
    code = """
import gymnasium as gym, fbsde_gym, pygame
screen = pygame.display.set_mode((200, 100))
first, second = (gym.make("FBSDEPendulum-v0", render_mode="human") for _ in range(2))
first.reset(), second.reset(), first.close(), pygame.event.get(), second.step([0.0]), second.close()
screen.fill("white"), pygame.display.flip()
print(pygame.display.get_surface().get_size())
"""
    output = subprocess.check_output(
        [sys.executable, "-c", code], text=True, env=os.environ | {"SDL_VIDEODRIVER": "dummy"}
    )
    assert output.endswith("(200, 100)\n")


@pytest.mark.parametrize("env_id", ["FBSDEPendulumGusts-v0", "FBSDEQuadcopterGusts-v0"])
def test_a_frame_shows_a_gust_when_it_strikes(env_id):
    env = gym.make(env_id, render_mode="rgb_array")
    env.reset(seed=0)
    assert not len(where(env.render(), PURPLE))
    while not env.step(0 * env.action_space.high)[4]["jumped"]:
        pass
    assert len(where(env.render(), PURPLE, slice(80, 410))) > 30


def test_a_plot_marks_where_the_constraint_is_broken():
    problem = awkward(constraint=lambda x, t: 0.9 - x[..., 0])
    result = evaluate(ZeroAgent(problem), problem, 16)
    (marks,) = [line for line in plot_trajectories(result).axes[0].lines if line.get_label() == "constraint broken"]
    assert sorted(marks.get_ydata()) == sorted(x for x in result.states[..., 0].ravel() if x < 0.9) != []


@pytest.mark.parametrize(
    ("horizon", "dt", "seconds"), [(0.6, 0.015, 0.6), (0.6, 0.025, 0.6), (10_800, 3600, 5), (1e-3, 1e-4, 5)]
)
def test_a_gif_plays_in_real_time_where_that_can_be_watched(horizon, dt, seconds, tmp_path):
    problem = Problem(f=0, G=1, Sigma=1, q=1, g=0, R=1, x0=[0], horizon=horizon, dt=dt)
    write_video(tmp_path / "a.gif", evaluate(ZeroAgent(problem), problem, 1), scale=0.25)
    *durations, _ = (frame.info["duration"] for frame in ImageSequence.Iterator(Image.open(tmp_path / "a.gif")))
    assert sum(durations) == pytest.approx(1000 * seconds, abs=15)


@pytest.mark.parametrize("results", ["a.gif", {}, {"idle": 3}])
def test_a_video_of_anything_but_results_is_refused(tmp_path, results):
    with pytest.raises(ValueError, match="a result of evaluate"):
        write_video(tmp_path / "a.gif", results)
