"""The Riccati recursion of a small model over a long horizon, in machine code. NumPy spends that time on its calls."""

from functools import cache

import numpy as np

from fbsde_gym.planning.riccati import Quadratic, gains_of, sweep, value_of
from fbsde_gym.steps.layout import Layout
from fbsde_gym.tracing.graph import UntraceableError
from fbsde_gym.tracing.native.scan import Scan
from fbsde_gym.tracing.program import flatten
from fbsde_gym.tracing.traced import flat, symbols

_MOST_VARIABLES, _FEWEST_STEPS = 8, 128  # beyond these, compiling takes longer than it saves


def feedback_gains(model: Quadratic, damping: np.ndarray) -> np.ndarray:
    """Those of `sweep`, shape (K, S, m, n + 1)."""
    (steps, count, m), size = model.slopes.shape, model.V.shape[-1]
    scan = _scan(size, m) if size - 1 + m <= _MOST_VARIABLES and steps >= _FEWEST_STEPS else None
    if scan is None:
        return np.array([stage.gains for stage in sweep(model, damping)][::-1])
    discounts = np.broadcast_to(model.discounts[:, None], (steps, count))
    parts = {"F": model.F, "C": model.C, "damping": damping, "sides": model.sides, "discount": discounts}
    stages = _stage(size, m).join(parts, like=model.slopes)
    results = scan(model.V.reshape(count, -1, 1), stages[::-1].swapaxes(0, 1))
    return results[:, ::-1, size**2 :, 0].swapaxes(0, 1).reshape(steps, count, m, size)


def _stage(size: int, m: int) -> Layout:
    return Layout(F=(size, size + m), C=(size + m, size + m), damping=(m, m), sides=m, discount=())


@cache
def _scan(size: int, m: int) -> Scan | None:
    V, stage = symbols(1, size, size), symbols(1, _stage(size, m).size)
    F, C, damping, sides, discount = _stage(size, m).split(stage).values()
    Q = F.mT @ ((discount[..., None, None] * V) @ F) + C
    gains = gains_of(Q, damping, sides)
    try:
        return Scan(flatten(flat(V, stage), flat(value_of(Q, gains), gains)), size**2, stage.size, size**2, 1)
    except UntraceableError:
        return None
