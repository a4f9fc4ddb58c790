"""The default number of threads against one, on idle and on busy cores: python perf/threads.py"""

import subprocess
import sys
from contextlib import ExitStack

from timing import print_header, print_row, seconds_per_call

from fbsde_gym import FBSDEAgent
from fbsde_gym.threads import usable_cores


def training(threads):
    return lambda: FBSDEAgent("FBSDECartPoleConstrained-v0", threads=threads, warm_start=False).learn(600)


if __name__ == "__main__":
    print_header("busy processes", "one thread", "default")
    for count in (0, usable_cores()):
        with ExitStack() as others:
            for _ in range(count):
                others.callback(subprocess.Popen([sys.executable, "-c", "while True: pass"]).kill)
            print_row(count, *(f"{seconds:.2f} s" for seconds in seconds_per_call(training(1), training(None))))
