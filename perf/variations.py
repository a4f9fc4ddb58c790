"""The defaults on the hard variations of the pendulum: python perf/variations.py [SEEDS] [NAME ...]"""

import sys
import time
from functools import cache

import numpy as np
from suite import VARIATIONS
from timing import print_header, print_row

from fbsde_gym import DPAgent, FBSDEAgent, SDEEnv, evaluate
from fbsde_gym.evaluation.results import half_width

EPISODES = 32_768
CASES = {name: case for name, case in VARIATIONS.items() if "Pendulum" in case[0]}


def span(values, form):
    return f"{min(values):{form}} to {max(values):{form}}"


@cache
def optimal_costs(name):
    """Of grid DP's policy, on the episodes that every agent meets."""
    task, changes, _ = CASES[name]
    return evaluate(DPAgent(env := SDEEnv(task, **changes)).learn(), env, EPISODES).costs


if __name__ == "__main__":
    print_header(
        "case", "mean cost", "above grid DP, on the same episodes", "worst 5%", "violations", "slowest training"
    )
    for name in sys.argv[2:] or CASES:
        (task, changes, settings), results, seconds = CASES[name], [], []
        env = SDEEnv(task, **changes)
        for seed in range(int(sys.argv[1]) if len(sys.argv) > 1 else 5):
            began = time.perf_counter()
            agent = FBSDEAgent(env, seed=seed, **settings).learn()
            seconds.append(time.perf_counter() - began)
            results.append(evaluate(agent, env, EPISODES))
        gap = "–"
        if "constraint" not in changes and "cvar" not in settings:
            best = optimal_costs(name.removesuffix("-lstm").removesuffix("-mlp"))
            excess = np.array([result.costs - best for result in results]) / best.mean()
            gap = f"{span(excess.mean(axis=1), '+.2%')} (± {half_width(excess.std() / EPISODES**0.5, EPISODES):.2%})"
        costs, tails, violations = (
            [getattr(r, key) for r in results] for key in ("mean_cost", "tail_cost", "violation_rate")
        )
        cost = f"{span(costs, '.2f')} (± {half_width(results[0].standard_error, EPISODES):.2f})"
        print_row(
            name,
            cost,
            gap,
            span(tails, ".1f"),
            span(violations, ".2%") if any(violations) else "–",
            f"{max(seconds):.0f} s",
        )
