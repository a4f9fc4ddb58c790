"""Large and learnt models: one iteration written two ways, and whole runs at 10 to 300 states."""

import sys
from pathlib import Path

import numpy as np
from engines import make_iteration, set_up
from released import run
from timing import print_header, print_row, seconds_per_call

sys.path.append(str(Path(__file__).parent.parent / "examples/gallery"))
import nonlinear

from fbsde_gym import namespace

WHOLE_RUN = """
import json, os, resource, tempfile, time
os.environ["FBSDE_GYM_CACHE"] = (empty := tempfile.TemporaryDirectory()).name
from linear import heat
from fbsde_gym import FBSDEAgent
problem, reference = heat({points})
seconds = []
for _ in range(2):
    began = time.perf_counter()
    agent = FBSDEAgent(problem).learn()
    seconds.append(time.perf_counter() - began)
print(json.dumps([*seconds, agent.value / reference() - 1, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20]))
"""


def by_hand(x, torque):
    xp, bend, (a, b) = namespace(x), namespace(x).cos(x[..., 1]), (torque[..., 0], torque[..., 1])
    return xp.stack([a - (1 + bend) * b, (3 + 2 * bend) * b - (1 + bend) * a], axis=-1) * (4 / (2 - bend**2))[..., None]


def as_products(problem):
    layers = [(layer.weight.detach().numpy().T, layer.bias.detach().numpy()) for layer in problem.f.source[::2]]

    def f(x, t):
        for weight, bias in layers[:-1]:
            x = np.tanh(x @ weight + bias)
        return x @ layers[-1][0] + layers[-1][1]

    return problem.replace(f=f)


if __name__ == "__main__":
    print_header("one iteration", "as people write it", "written out", "ratio")
    neural = nonlinear.neural_drift()[0]
    for name, pair in {
        "acrobot, with `linalg.solve`": [nonlinear.acrobot()[0], nonlinear.acrobot(by_hand)[0]],
        "a `torch.nn` drift": [neural, as_products(neural)],
    }.items():
        usual, plain = seconds_per_call(*(make_iteration(*set_up(problem)) for problem in pair))
        print_row(name, f"{1e3 * usual:.2f} ms", f"{1e3 * plain:.2f} ms", f"{usual / plain:.2f}")
    print_header("states of `heat`", "first run", "with kernels cached", "gap to Riccati", "peak memory")
    for points in (10, 50, 100, 300):
        first, again, gap, memory = run(WHOLE_RUN.format(points=points), released=False)
        print_row(points, f"{first:.1f} s", f"{again:.1f} s", f"{gap:+z.2%}", f"{memory:.2f} GB")
