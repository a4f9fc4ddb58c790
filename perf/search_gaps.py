"""The search's gap where no grid fits, beside grid DP on the states that matter: python perf/search_gaps.py [SEEDS]"""

import sys
import time
from types import SimpleNamespace

import numpy as np
from hard_problems import MORE, swinging
from timing import print_header, print_row

from fbsde_gym import DPAgent, FBSDEAgent, evaluate

EPISODES = 8192

if __name__ == "__main__":
    problem, grid = MORE["third-state"](), DPAgent(swinging(1, np.eye(2)), points=201).learn()
    blind = SimpleNamespace(predict=lambda y, *_, **__: grid.predict(np.delete(y, 2, axis=1)))
    best = evaluate(blind, problem, EPISODES).mean_cost
    print_header("seed", f"above grid DP's {best:.5g}, on the same episodes", "training", "warnings")
    for seed in range(int(sys.argv[1]) if len(sys.argv) > 1 else 5):
        began = time.perf_counter()
        agent = FBSDEAgent(problem, seed=seed).learn()
        seconds, gap = time.perf_counter() - began, evaluate(agent, problem, EPISODES).mean_cost / best - 1
        print_row(seed, f"{gap:+.1%}", f"{seconds:.0f} s", len(agent.diagnosis.warnings))
