"""The risk aversion θ beyond which E exp(θJ) is infinite, by the risk-sensitive Riccati recursion.

It is exact for a linear-quadratic problem. Otherwise the infinity comes from far-off paths, so the model is taken
through points far from the plan. There a sine is flat, a bounded cost is too, and a bounded control is of no help.
"""

from collections import deque

import numpy as np

from fbsde_gym.checks import InputError
from fbsde_gym.planning.ilqr import damping_matrices
from fbsde_gym.planning.model import Model
from fbsde_gym.planning.plans import Planner
from fbsde_gym.planning.riccati import BreakdownError, Quadratic, approximate, sweep

_FAR = 30.0  # ranges of the plan


def check_risk_aversion(planner: Planner, theta: float) -> None:
    problem, path = planner.problem, planner.found.take([0])
    noise = planner.noise_along()
    damping = damping_matrices(planner.model, path)
    bounded = np.isfinite(problem.model.bounds).any(axis=0)

    def holds(model: Quadratic, theta: float) -> bool:
        try:
            deque(sweep(model, damping, theta, noise), maxlen=0)
        except BreakdownError:
            return False
        return True

    with np.errstate(all="ignore"):
        near = planner.quadratic()
        if theta <= 0 or (not bounded.any() and holds(near, theta)):
            return
        far, n = approximate(Model(problem, nudge=_FAR), path.x, path.raw, 0 * path.penalties), problem.state_dim
        far.F[..., n + 1 :] = near.F[..., n + 1 :] * ~bounded
        far = far._replace(F=np.nan_to_num(far.F))
        if holds(far, theta):
            return
        low, high = theta * 1e-12, theta
        for _ in range(14):
            middle = (low * high) ** 0.5
            finite = holds(far, middle) or (not bounded.any() and holds(near, middle))
            low, high = (middle, high) if finite else (low, middle)
    reason = ", as a bounded control cannot hold far-off paths" * bool(bounded.any())
    raise InputError(
        f"risk_aversion={theta:g} is past breakdown: E exp(θJ) is infinite under every controller. It breaks down "
        f"near {high:.3g}{reason}. Use a smaller θ, or cvar."
    )
