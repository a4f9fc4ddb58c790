"""The defaults on hard and on varied tasks: python perf/variations.py [SEEDS] [NAME ...]"""

import sys
import time

import numpy as np
from timing import print_header, print_row

from fbsde_gym import FBSDEAgent, SDEEnv, evaluate

PENDULUM = "FBSDEPendulumConstrained-v0"
CASES = {  # the task, its changes, and the agent's settings
    "noisy": (PENDULUM, {"noise_scale": 4}, {}),
    "noisy-lstm": (PENDULUM, {"noise_scale": 4}, {"network": "lstm"}),
    "noisy-mlp": (PENDULUM, {"noise_scale": 4}, {"network": "mlp"}),
    "many-starts": (PENDULUM, {"start_spread": (np.pi / 2, 2)}, {}),
    "gusts": ("FBSDEPendulumGusts-v0", {}, {}),
    "cvar": (PENDULUM, {"noise_scale": 4}, {"cvar": 0.05}),
    "speed-limit": (PENDULUM, {"constraint": lambda x, t: abs(x[..., 1]) - 4}, {}),
}


def span(values, form):
    return f"{min(values):{form}} to {max(values):{form}}"


if __name__ == "__main__":
    print_header("case", "`value`", "mean cost", "worst 5%", "violations", "slowest training")
    for name in sys.argv[2:] or CASES:
        (task, changes, settings), rows = CASES[name], []
        env = SDEEnv(task, **changes)
        for seed in range(int(sys.argv[1]) if len(sys.argv) > 1 else 5):
            began = time.perf_counter()
            agent = FBSDEAgent(env, seed=seed, **settings).learn()
            seconds, result = time.perf_counter() - began, evaluate(agent, env, 32_768)
            rows.append((agent.value, result.mean_cost, result.tail_cost, result.violation_rate, seconds))
        values, costs, tails, violations, seconds = zip(*rows, strict=True)
        cost = f"{span(costs, '.2f')} (± {1.96 * result.standard_error:.2f})"
        print_row(name, span(values, ".2f"), cost, span(tails, ".1f"), span(violations, ".2%"), f"{max(seconds):.0f} s")
