"""SAC on longer budgets, on the seed at which each task's recipe did worst: python perf/sac_budget.py"""

import time

from timing import print_header, print_row

from fbsde_gym import FBSDEAgent, SB3Agent, evaluate
from fbsde_gym.evaluation.results import half_width

LONGER_SWING = {"total_steps": 1_600_000, "n_envs": 32, "buffer_size": 200_000}
RUNS = {  # the seed, and the changes to the recipe
    "FBSDECartPole-v0": (1, LONGER_SWING),
    "FBSDECartPoleConstrained-v0": (2, LONGER_SWING),
    "FBSDEPendulumConstrained-v0": (2, {"total_steps": 1_200_000, "buffer_size": 200_000}),
}

if __name__ == "__main__":
    print_header("task", "seed", "steps", "training", "cost", "above FBSDE, on the same 4,096 episodes")
    for task, (seed, changes) in RUNS.items():
        began = time.process_time()
        agent = SB3Agent(task, "sac", seed=seed, **changes).learn()
        minutes = (time.process_time() - began) / 60
        ours, best = (evaluate(each, task, 4096, seed).costs for each in (agent, FBSDEAgent.pretrained(task)))
        gaps = (ours - best) / best.mean()
        gap = f"{gaps.mean():+.1%} ± {half_width(gaps.std(ddof=1) / len(gaps) ** 0.5, len(gaps)):.1%}"
        print_row(task, seed, f"{changes['total_steps']:,}", f"{minutes:.1f} min", f"{ours.mean():.2f}", gap)
