"""Grid dynamic programming's value as the grid is refined, and what its finest policy costs in the environment.

python perf/grid_refinement.py [NAME …]
"""

import sys

import numpy as np
from timing import print_header, print_row

from fbsde_gym import DPAgent, SDEEnv, evaluate
from fbsde_gym.evaluation.results import half_width

POINTS = (31, 61, 121, 201)
PENDULUMS = {
    "free": ("FBSDEPendulum-v0", {}),
    "constrained": ("FBSDEPendulumConstrained-v0", {}),
    "noisy": ("FBSDEPendulumConstrained-v0", {"noise_scale": 4}),
    "many-starts": ("FBSDEPendulumConstrained-v0", {"start_spread": (np.pi / 2, 2)}),
    "gusts": ("FBSDEPendulumGusts-v0", {}),
    "endless": ("FBSDEPendulumEndless-v0", {}),
}

if __name__ == "__main__":
    print_header("pendulum", *(f"{points}²" for points in POINTS), "measured ± 95%")
    for name in sys.argv[1:] or PENDULUMS:
        problem = SDEEnv(PENDULUMS[name][0], **PENDULUMS[name][1]).problem
        agents = [DPAgent(problem, points=points).learn() for points in POINTS]
        result = evaluate(agents[-1], problem, 50_000 if problem.steps < 100 else 4096)
        interval = half_width(result.standard_error, len(result.costs))
        measured = f"{result.mean_cost + result.left_out:.3f} ± {interval:.3f}"
        print_row(name, *(f"{agent.value:.3f}" for agent in agents), measured)
