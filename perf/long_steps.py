"""Planning on a long step, as its substeps grow: python perf/long_steps.py [FILE.py:NAME]

The default is a chain of seven links. Each count of substeps starts in a new process with no kernels.
"""

import sys

import numpy as np
from released import run
from timing import print_header, print_row

from fbsde_gym import Problem, namespace

TWICE = """
import json, os, resource, tempfile, time
os.environ["FBSDE_GYM_CACHE"] = (empty := tempfile.TemporaryDirectory()).name
from fbsde_gym import ILQRAgent
from fbsde_gym.envs.sources import as_problem
problem, seconds = as_problem({task!r}).replace(integrator="rk4", substeps={substeps}), []
for _ in range(2):
    began = time.perf_counter()
    cost = ILQRAgent(problem).learn().nominal_cost
    seconds.append(time.perf_counter() - began)
print(json.dumps([*seconds, cost, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20]))
"""


def chain(links=7, length=0.15):
    """Point masses of 1 kg on rods, with a motor at each joint, must swing their end to a mark. Angles are absolute."""
    carried = links - np.maximum.outer(np.arange(links), np.arange(links))
    joints = np.eye(links) - np.eye(links, k=-1)

    def drift(x, u, t):
        xp, angle, rate = namespace(x), x[..., :links], x[..., links:]
        apart = angle[..., :, None] - angle[..., None, :]
        mass = length**2 * carried * xp.cos(apart) + 0.1 * joints.T @ joints
        swing = (length**2 * carried * xp.sin(apart) * rate[..., None, :] ** 2).sum(-1)
        force = (20 * u - rate @ joints.T) @ joints - swing - 9.81 * length * carried[0] * xp.sin(angle)
        return xp.concatenate([rate, xp.linalg.solve(mass, force[..., None])[..., 0]], axis=-1)

    def cost(x, u, t):
        xp, angle = namespace(x), x[..., :links]
        miss = (length * xp.sin(angle).sum(-1) - 0.5) ** 2 + (length * xp.cos(angle).sum(-1) - 0.6) ** 2
        return 100 * miss + 0.1 * (x[..., links:] ** 2).sum(-1) + (u**2).sum(-1)

    task = {"control_dim": links, "u_bounds": (-1, 1), "x0": np.zeros(2 * links), "horizon": 1, "dt": 0.01}
    return Problem.general(drift=drift, diffusion=0, cost=cost, g=0, **task)


if __name__ == "__main__":
    task = sys.argv[1] if len(sys.argv) > 1 else f"{__file__}:chain"
    print_header("substeps of RK4", "tracing and compiling", "planning", "the plan's cost", "peak memory")
    for substeps in (2, 20):
        first, again, cost, memory = run(TWICE.format(task=task, substeps=substeps), released=False)
        print_row(substeps, f"{first - again:.1f} s", f"{again:.1f} s", f"{cost:.5g}", f"{memory:.2f} GB")
