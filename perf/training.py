"""Default training beside the last release's, on both cores: python perf/training.py [--seeds 0 1 …] [NAME …]

Times are medians of whole calls of `learn`, less compiling. Each run's figures are kept in --out, and are not measured
again, so delete that folder after a change.
"""

import argparse
import json
from pathlib import Path

import numpy as np
from hard_problems import HARD
from released import run
from suite import NAMES
from timing import print_header, print_row


def measured(name, seeds, released, folder):
    """Each of `suite.measure`'s figures, by seed."""
    paths = {seed: folder / f"{name}-{'released' if released else 'now'}-{seed}.json" for seed in seeds}
    if missing := [seed for seed, path in paths.items() if not path.exists()]:
        code = f"import json, suite; print(json.dumps([suite.measure({name!r}, s, threads=2) for s in {missing}]))"
        for seed, figures in zip(missing, run(code, released), strict=True):
            paths[seed].write_text(json.dumps(figures))
    runs = [json.loads(path.read_text()) for path in paths.values()]
    return {key: np.array([each[key] for each in runs]) for key in runs[0]}


def compare(name, before, now):
    """Prints a row, and gives the speed-up."""
    excess = (now["cost"] - before["cost"].mean()) / abs(before["cost"].mean())
    seconds = [np.median(each["seconds"]) for each in (before, now)]
    times = *(f"{each:.1f} s" for each in seconds), f"{seconds[0] / seconds[1]:.1f}×"
    costs = f"{now['cost'].mean():.5g}", f"{excess.mean():+z.1%} ({excess.min():+z.1%} to {excess.max():+z.1%})"
    print_row(name, *times, *costs, f"{now['gigabytes'].max():.1f} GB")
    return seconds[0] / seconds[1]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=HARD, help=", ".join(NAMES))
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    parser.add_argument("--released-seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--out", type=Path, default="out/training")
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    print_header("problem", "last release", "now", "speed-up", "cost", "against the last release's", "memory")
    sides = (given.released_seeds, True, given.out), (given.seeds, False, given.out)
    ratios = [compare(name, *(measured(name, *side) for side in sides)) for name in given.names]
    print(f"\nThe geometric mean of the speed-ups is {np.exp(np.log(ratios).mean()):.2f}.")
