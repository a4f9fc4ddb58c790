"""Timing that the scripts here share."""

import time

import numpy as np


def seconds_per_call(*functions, budget=1.0, rounds=5):
    """The median time of each function. They take turns, so that a noisy moment hits them alike."""
    samples = [[] for _ in functions]
    for function in functions:
        function()
    for _ in range(rounds):
        for function, seconds in zip(functions, samples, strict=True):
            began, calls = time.perf_counter(), 0
            while (elapsed := time.perf_counter() - began) < budget / rounds:
                function()
                calls += 1
            seconds.append(elapsed / calls)
    return [float(np.median(seconds)) for seconds in samples]


def print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*cells):
    print()
    print_row(*cells)
    print_row(*["---"] * len(cells))
