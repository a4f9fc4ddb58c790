"""Default training against the last release, side by side: python perf/training.py [--seeds 0 1 …] [NAME …]

Each run has one core. Times include planning and the diagnosis, with the kernels already compiled.
"""

import argparse

import numpy as np
from released import run
from suite import NAMES, TASKS
from timing import print_header, print_row

MEASURE = "import json, suite; print(json.dumps([suite.measure({!r}, seed) for seed in {}]))"


def compare(name, before, now):
    """Prints a row for two lists of `suite.measure`'s results."""
    costs, seconds = ([np.array([each[key] for each in runs]) for runs in (before, now)] for key in ("cost", "seconds"))
    excess = (costs[1] - costs[0].mean()) / abs(costs[0].mean())
    times = (f"{np.median(each):.2g} s" for each in seconds)
    print_row(name, *times, f"{costs[1].mean():.5g}", f"{excess.min():+z.2%} to {excess.max():+z.2%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(NAMES))
    parser.add_argument("--seeds", type=int, nargs="+", default=list(range(5)))
    arguments = parser.parse_args()
    print_header("problem", "last release", "now", "cost", "against the last release, on the same episodes")
    for name in arguments.names or [*TASKS, "hjb_100d", "noisy", "many-starts", "cvar", "speed-limit"]:
        compare(name, *(run(MEASURE.format(name, arguments.seeds), released) for released in (True, False)))
