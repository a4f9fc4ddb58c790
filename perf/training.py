"""Default training on the six tasks with five seeds: time, memory, and cost on fresh noise."""

import os
import resource
import tempfile
import time

import numpy as np
from timing import print_header, print_row

from fbsde_gym import FBSDEAgent, evaluate
from fbsde_gym.envs.registration import BUILT_IN_TASKS


def timed(function):
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def measure(task):
    cold, warm = (timed(lambda: FBSDEAgent(task).learn(1))[1] for _ in range(2))
    runs = []
    for seed in range(5):
        agent, seconds = timed(FBSDEAgent(task, seed=seed).learn)
        results = [evaluate(agent, task, 4096, seed=100 + 10 * seed + part) for part in range(4)]
        cost, success = np.mean([(result.mean_cost, result.success_rate) for result in results], axis=0)
        runs.append((cost, success, abs(agent.value / cost - 1), seconds))
    costs, successes, misses, seconds = np.transpose(runs)
    quality = f"{costs.min():.3f} to {costs.max():.3f}", f"{successes.min():.1%}", f"{misses.max():.2%}"
    print_row(task, *quality, f"{np.median(seconds):.1f} s ({seconds.max():.1f})", f"{cold - warm:.1f} s")


if __name__ == "__main__":
    print_header("task", "cost", "lowest success", "worst error of `value`", "training (slowest)", "first compile")
    with tempfile.TemporaryDirectory() as os.environ["FBSDE_GYM_CACHE"]:
        for task in BUILT_IN_TASKS:
            measure(task)
    print(f"\nPeak memory, evaluation included: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")
