"""Default training against the first release, side by side: python perf/training.py [SEEDS]

Times include planning and the diagnosis, with the kernels already compiled. The gain from the kernels is the ratio
of the times for one simulated step from a cold start, and the rest of the gain is the plan's.
"""

import sys

import numpy as np
from released import run
from timing import print_header, print_row

from fbsde_gym.envs.registration import BUILT_IN_TASKS

SEEDS = int(sys.argv[1]) if len(sys.argv) > 1 else 5
MEASURE = """
import json, time, warnings, fbsde_gym
warnings.simplefilter("ignore")
{setup}
def train(seed, iterations=None, **settings):
    began = time.perf_counter()
    agent = fbsde_gym.FBSDEAgent(task, seed=seed, **settings).learn(iterations)
    return agent, time.perf_counter() - began
train(0, 1)
runs = [train(seed) for seed in range({seeds})]
costs = [fbsde_gym.evaluate(agent, task, {episodes}).mean_cost for agent, _ in runs]
short, long = (train(0, iterations, batch_size=128, **{cold})[1] for iterations in (1, 1 + {iterations}))
print(json.dumps([[seconds for _, seconds in runs], costs, long - short]))
"""


def compare(name, setup, episodes=16_384, seeds=SEEDS, iterations=600):
    sizes = {"setup": setup, "episodes": episodes, "iterations": iterations}
    before, old_costs, old_steps = run(MEASURE.format(seeds=min(seeds, 2), cold={}, **sizes), released=True)
    now, costs, steps = run(MEASURE.format(seeds=seeds, cold={"warm_start": False}, **sizes), released=False)
    gain = np.median(before) / np.median(now)
    kernels = old_steps / steps
    excess = np.array(costs) / np.mean(old_costs) - 1
    times = f"{np.median(before):.1f} s", f"{np.median(now):.2f} s ({max(now):.2f})"
    print_row(
        name,
        *times,
        f"{gain:.1f}×",
        f"{kernels:.1f}×",
        f"{gain / kernels:.1f}×",
        f"{excess.min():+z.2%} to {excess.max():+z.2%}",
    )


if __name__ == "__main__":
    print_header("task", "first release", "now (slowest)", "gain", "kernels", "plan", "cost, on the same episodes")
    for task in BUILT_IN_TASKS:
        compare(task, f"task = {task!r}", episodes=8192)
    compare("hjb_100d", "from hjb_100d import problem as task", episodes=4096, seeds=1, iterations=60)
