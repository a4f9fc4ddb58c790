"""Grid dynamic programming's value as the grid is refined, and what its finest policy costs in the environment."""

import numpy as np
from timing import print_header, print_row

from fbsde_gym import DPAgent, evaluate
from fbsde_gym.systems.catalog import build_system

POINTS = (31, 61, 121, 201)
PENDULUMS = {
    "unconstrained": {},
    "constrained": {"constrained": True},
    "constrained, `noise_scale=4`": {"constrained": True, "noise_scale": 4},
    "constrained, `start_spread=(π/2, 2)`": {"constrained": True, "start_spread": (np.pi / 2, 2)},
}

if __name__ == "__main__":
    print_header("pendulum", *(f"{points}²" for points in POINTS), "measured ± 95%")
    for name, changes in PENDULUMS.items():
        problem = build_system("pendulum", **changes)
        agents = [DPAgent(problem, points=points).learn() for points in POINTS]
        result = evaluate(agents[-1], problem, 50_000)
        measured = f"{result.mean_cost:.3f} ± {1.96 * result.standard_error:.3f}"
        print_row(name, *(f"{agent.value:.3f}" for agent in agents), measured)
