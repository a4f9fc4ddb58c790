"""One training iteration on arms of 2 to 20 joints, beside the arithmetic of their equations of motion."""

import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
from engines import OBJECTIVE, PARAMETERS, RNG
from timing import print_header, print_row, seconds_per_call

from fbsde_gym import Problem, Robot
from fbsde_gym.control.networks import Architecture
from fbsde_gym.solver.engines.compiled.engine import CompiledEngine
from fbsde_gym.solver.fbsde import FBSDE
from fbsde_gym.solver.objectives import loss_and_gradient
from fbsde_gym.solver.sampling import Sampler
from fbsde_gym.solver.scales import initial_policy

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from random_robots import serial_arm

BATCH, STEPS = 128, 50


def measure(joints):
    """The drift's operations, the seconds to compile and of an iteration, and the bytes that an iteration holds."""
    arm = Robot(serial_arm(joints))
    model = {"drift": arm.drift, "diffusion": 0, "control_dim": joints, "u_bounds": arm.u_bounds, "x0": arm.x0}
    timing = {"horizon": STEPS * 0.01, "dt": 0.01, "integrator": "rk4"}
    problem = Problem.general(**model, **timing, cost=lambda x, u, t: ((x - 0.3) ** 2).sum(-1) + (u**2).sum(-1))
    fbsde, shape = FBSDE(problem, "control"), Architecture("mlp", (32, 32), 2 * joints, joints + 1, STEPS, False)
    began, policy, sampler = time.perf_counter(), initial_policy(problem, "control", shape, RNG), Sampler(fbsde, RNG)
    engine = CompiledEngine(fbsde, shape, 1)
    compiling, paths = time.perf_counter() - began, sampler.draw(BATCH)

    def iteration():
        assert np.isfinite(loss_and_gradient(engine, OBJECTIVE, policy, paths, PARAMETERS)[0])

    tracemalloc.start()
    iteration()
    memory = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return arm._drift.program.work, compiling, *seconds_per_call(iteration), memory


if __name__ == "__main__":
    print_header("joints", "operations of the drift", "compiling", "an iteration", "for each operation", "memory")
    for joints in (2, 4, 7, 12, 20):
        work, compiling, seconds, memory = measure(joints)
        times = f"{compiling:.0f} s", f"{1e3 * seconds:.1f} ms", f"{1e6 * seconds / work:.1f} µs"
        print_row(joints, f"{work:,}", *times, f"{memory / 2**20:.1f} MB")
