"""The search's gap where no grid fits, beside grid DP on each part: python perf/search_gaps.py [SEEDS]"""

import sys
import time
from types import SimpleNamespace

import numpy as np
from hard_problems import MORE, gymnasiums_pendulums, swinging
from timing import print_header, print_row

from fbsde_gym import DPAgent, FBSDEAgent, evaluate

EPISODES = 8192
PARTS = {  # one part, the columns of the observation that each reads, and the grid's bounds
    "third-state": (swinging(1, np.eye(2)), [[0, 1, 3]], None),
    "two-pendulums-v1": (gymnasiums_pendulums(1), [[0, 2], [1, 3]], [[-1.1 * np.pi, 1.1 * np.pi], [-8, 8]]),
}


def by_parts(part, columns, bounds):
    grid = DPAgent(part, points=161, bounds=bounds).learn()
    return SimpleNamespace(predict=lambda y, *_, **__: (np.hstack([grid.predict(y[:, at])[0] for at in columns]), None))


if __name__ == "__main__":
    print_header("problem", "grid DP", "above it on the same episodes, by seed", "training", "warnings")
    for name, parts in PARTS.items():
        problem, gaps, seconds, warnings = MORE[name](), [], [], 0
        best = evaluate(by_parts(*parts), problem, EPISODES).mean_cost
        for seed in range(int(sys.argv[1]) if len(sys.argv) > 1 else 5):
            began = time.perf_counter()
            agent = FBSDEAgent(problem, seed=seed).learn()
            seconds.append(time.perf_counter() - began)
            gaps.append(f"{evaluate(agent, problem, EPISODES).mean_cost / best - 1:+.1%}")
            warnings += not agent.diagnosis.ok
        print_row(name, f"{best:.5g}", ", ".join(gaps), f"{np.median(seconds):.0f} s", warnings)
