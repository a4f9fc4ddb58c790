"""Train each of the gallery's problems with the default settings, and print its gap to an answer found another way.

python examples/gallery/table.py [NAME ...] [--seeds 5]
"""

import argparse
import time

import ends
import linear
import nonlinear
import numpy as np
import strategies

from fbsde_gym import FBSDEAgent, evaluate
from fbsde_gym.evaluation.results import half_width

GALLERY = {
    build.__name__: build
    for module, names in {
        linear: "liquidation thermostat tracking balance heat",
        nonlinear: "van_der_pol double_well acrobot neural_drift merton weak_brake vectored_thrust",
        strategies: "five_wells four_gates two_pendulums weak_motor two_batteries procurement tied_wells",
        ends: "quota escape least_time goddard american_put reordering lost_sales coasting",
    }.items()
    for build in map(vars(module).get, names.split())
}


def main(names=(), seeds=1):
    print("| problem | answer | `value`, by seed | measured in the environment ± 95% | training | warnings |")
    print("|---|---:|---:|---:|---:|---:|")
    gaps, verdicts = {}, []
    for name in names or GALLERY:
        problem, reference, *plain = GALLERY[name]()
        agents, seconds, answer = [], [], reference()
        size = plain[0] - answer if plain else abs(answer)  # where a constant is most of the cost, the saving
        for seed in range(seeds):
            began = time.perf_counter()
            agents.append(FBSDEAgent(problem, seed=seed).learn())
            seconds.append(time.perf_counter() - began)
        episodes = min(8192, 2_000_000 // (problem.steps * problem.state_dim))
        costs = np.concatenate([evaluate(agent, problem, episodes, agent.seed).costs for agent in agents])
        costs, gaps[name] = (costs - answer) / size, (np.array([agent.value for agent in agents]) - answer) / size
        # The answers are for these very steps, so a warning about the steps says nothing of the gap.
        quiet = [all("finer" in warning for warning in agent.diagnosis.warnings) for agent in agents]
        verdicts += zip(gaps[name], quiet, strict=True)
        cells = [
            f"{answer:,.5g}" if answer < 1e4 else f"{answer:,.0f}",
            f"{gaps[name].min():+z.2%} to {gaps[name].max():+z.2%}",
            f"{costs.mean():+z.2%} ± {half_width(costs.std(ddof=1) / len(costs) ** 0.5, len(costs)):.2%}",
            f"{np.median(seconds):.1f} s",
            sum(not agent.diagnosis.ok for agent in agents),
        ]
        print(f"| {name} | {' | '.join(map(str, cells))} |", flush=True)
    silent, needless = (
        sum(ok and gap > 0.05 for gap, ok in verdicts),
        sum(not ok and gap < 0.01 for gap, ok in verdicts),
    )
    print(f"\nOf {len(verdicts)} runs, {silent} ended over 5% off in silence, and {needless} warned within 1%.")
    return gaps


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(GALLERY))
    parser.add_argument("--seeds", type=int, default=1)
    main(**vars(parser.parse_args()))
