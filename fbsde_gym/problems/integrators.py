"""The step from x[k] to x[k+1]. Environments, engines, planners, grids and fits all take it from here.

x: (..., n)    u: (..., m)    dw: (..., v), drawn from N(0, Δt I)
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from fbsde_gym.tracing.arrays import Array, matvec

RunningCost = Callable[[Array, Array, Any], Array]


class Dynamics(Protocol):
    def drift(self, x: Array, u: Array, t: Any) -> Array: ...

    def diffusion(self, x: Array, u: Array, t: Any) -> Array: ...


def euler_maruyama(
    dynamics: Dynamics, cost: RunningCost, x: Array, u: Array, dw: Array | None, t: Any, dt: float
) -> tuple[Array, Array]:
    """The next state, and the running cost over the step. Without `dw`, it is the mean of the next state."""
    x_next = x + dynamics.drift(x, u, t) * dt
    if dw is not None:
        x_next = x_next + matvec(dynamics.diffusion(x, u, t), dw)
    return x_next, cost(x, u, t) * dt


def implied_drift(x: np.ndarray, x_next: np.ndarray, dt: float) -> np.ndarray:
    """The drift under which the step leads from x to x_next."""
    return np.asarray((x_next - x) / dt)
