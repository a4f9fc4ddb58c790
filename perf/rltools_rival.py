"""Pendulum-v1 beside RLtools' SAC, on one thread: OMP_NUM_THREADS=1 python perf/rltools_rival.py [SEEDS]

It also plots the return against the time, for seed 0, with SB3's SAC as the SB3 zoo tunes it for this task.

It needs `pip install "rltools[mkl]"`, and g++. Without MKL, SAC takes eight times as long. It runs with its defaults,
on Gymnasium's own environment. FBSDE is given the model, and the seconds that SAC took. Both compile beforehand.
"""

import itertools
import sys
import time
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import RescaleAction
from matplotlib.figure import Figure
from rltools import SAC
from timing import print_header, print_row

from fbsde_gym import FBSDEAgent
from fbsde_gym.evaluation.plots import save_figure

sys.path.append(str(Path(__file__).parent.parent / "examples"))
from gymnasium_pendulum import problem

EPISODES = 500


def make_env():
    return RescaleAction(gym.make("Pendulum-v1"), np.float32(-1), np.float32(1))


def mean_return(torques):
    """Of the episodes of seeds 0 to 499, side by side. `torques` takes the observations (cos, sin, rate)."""
    envs = gym.make_vec("Pendulum-v1", EPISODES, "sync")
    observations, total = envs.reset(seed=0)[0], 0.0
    for _ in range(200):
        observations, rewards, *_ = envs.step(torques(observations))
        total += rewards.mean()
    return total


def train_sac(sac, seed, scored_every=10**9):
    """The seconds of training and the return, after every so many steps and at the end."""
    began, state, points = time.perf_counter(), sac.State(seed), []
    for steps in itertools.count(1):
        if (done := state.step()) or not steps % scored_every:
            seconds = time.perf_counter() - began
            points.append((seconds, mean_return(lambda rows: 2 * np.array([state.action(row) for row in rows]))))
            began = time.perf_counter() - seconds
        if done:
            return points


def train_sb3(seed):
    from stable_baselines3 import SAC as SB3SAC  # last, as RLtools does not load MKL after torch

    model, seconds, points = SB3SAC("MlpPolicy", "Pendulum-v1", learning_rate=1e-3, seed=seed), 0.0, []
    for _ in range(10):
        began = time.perf_counter()
        model.learn(700, reset_num_timesteps=False)
        seconds += time.perf_counter() - began
        points.append((seconds, mean_return(lambda rows: model.predict(rows, deterministic=True)[0])))
    return points


def plot(curves, path):
    axes = (figure := Figure((7, 4), layout="constrained")).subplots()
    for label, points in curves.items():
        seconds, returns = np.transpose(points)
        axes.plot(seconds, returns, "o-", label=f"{label}: {returns[-1]:.0f} after {seconds[-1]:.0f} s")
    axes.axhline(-137.6, color="grey", linestyle=":", label="grid DP")
    axes.set(xscale="log", xlabel="seconds of training on one core", ylabel="mean return", ylim=(-220, -130))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2, frameon=False)
    save_figure(figure, path)


def train_fbsde(seconds, seed):
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        agent = FBSDEAgent(problem, seed=seed, threads=1).learn(seconds=seconds)
    spent = time.perf_counter() - began
    return spent, mean_return(lambda y: agent.predict(np.column_stack([np.arctan2(y[:, 1], y[:, 0]), y[:, 2]]))[0])


if __name__ == "__main__":
    sac = SAC(make_env, enable_evaluation=False)
    for _ in range(3):  # each reaches further kernels
        train_fbsde(3, 0)
    print_header("seed", "RLtools' SAC", "FBSDE")
    for seed in range(int(sys.argv[1]) if len(sys.argv) > 1 else 5):
        theirs = train_sac(sac, seed)[-1]
        print_row(seed, *(f"{mean:.1f} in {seconds:.1f} s" for seconds, mean in (theirs, train_fbsde(theirs[0], seed))))
    curves = {"FBSDE, with the model": [train_fbsde(seconds, 0) for seconds in (1, 2, 4, 8, 16)]}
    plot(curves | {"RLtools' SAC": train_sac(sac, 0, 1000), "SB3's SAC": train_sb3(0)}, "out/pendulum_v1.png")
