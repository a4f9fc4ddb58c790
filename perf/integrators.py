"""One training iteration under Euler's rule, beside the last release's, and under RK4."""

from released import run
from timing import print_header, print_row

MEASURE = """
import time, warnings
import numpy as np
from fbsde_gym import FBSDEAgent, SDEEnv
from fbsde_gym.solver.adam import Adam

warnings.simplefilter("ignore")
moments, step = [], Adam.step
Adam.step = lambda *arguments: (moments.append(time.perf_counter()), step(*arguments))[1]
FBSDEAgent(SDEEnv({!r}, **{}), warm_start=False, batch_size=128, threads=1).learn(600)
print(np.quantile(np.diff(moments), 0.1))  # a quiet moment, as the two releases cannot take turns
"""

if __name__ == "__main__":
    print_header("constrained task", "Euler", "against the last release", "RK4")
    for system in ("Pendulum", "CartPole", "Quadcopter"):
        task = f"FBSDE{system}Constrained-v0"
        before, euler = (run(MEASURE.format(task, {}), released) for released in (True, False))
        rk4 = run(MEASURE.format(task, {"integrator": "rk4"}), released=False)
        print_row(system, f"{1e3 * euler:.2f} ms", f"{euler / before:.2f}×", f"{1e3 * rk4:.2f} ms ({rk4 / euler:.1f}×)")
