"""Pendulum-v1 beside RLtools' SAC, on one thread: OMP_NUM_THREADS=1 python perf/rltools_rival.py [SEEDS]

It needs `pip install "rltools[mkl]"`, and g++. Without MKL, SAC takes eight times as long. It runs with its defaults,
on Gymnasium's own environment. FBSDE is given the model, and the seconds that SAC took. Both compile beforehand.
"""

import sys
import time
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import RescaleAction
from rltools import SAC
from timing import print_header, print_row

from fbsde_gym import FBSDEAgent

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


def train_sac(sac, seed):
    began, state = time.perf_counter(), sac.State(seed)
    while not state.step():
        pass
    return time.perf_counter() - began, mean_return(lambda rows: 2 * np.array([state.action(row) for row in rows]))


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
        theirs = train_sac(sac, seed)
        print_row(seed, *(f"{mean:.1f} in {seconds:.1f} s" for seconds, mean in (theirs, train_fbsde(theirs[0], seed))))
