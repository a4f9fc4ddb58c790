"""Small vectors and matrices whose entries are numbers or nodes. An array always stands left of a node."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fbsde_gym.tracing.elementwise import FORMULAS
from fbsde_gym.tracing.graph import apply, as_node

select, less, maximum, minimum = (partial(apply, op) for op in ("select", "less", "maximum", "minimum"))
sin, cos, sqrt = (partial(apply, op) for op in ("sin", "cos", "sqrt"))
_ROUNDING = 2e-11  # as when a file gives π/2 to twelve digits
_NEAR_ZERO = 1e-12  # under a root, so that a small rotation keeps its slope


def vector(*entries: Any) -> np.ndarray:
    return np.array(entries, dtype=object)


def snapped(a: np.ndarray) -> np.ndarray:
    """Of a rotation or an axis. Rounding errors about 0 and ±1 would cost operations."""
    return np.where(np.abs(a - np.round(a)) < _ROUNDING, np.round(a), a)


def cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    (a0, a1, a2), (b0, b1, b2) = a.tolist(), b.tolist()
    return vector(a1 * b2 - a2 * b1, a2 * b0 - a0 * b2, a0 * b1 - a1 * b0)


def skew(a: np.ndarray) -> np.ndarray:
    return np.array([[0.0, -a[2], a[1]], [a[2], 0.0, -a[0]], [-a[1], a[0], 0.0]])


def clipped(a: Any, low: float, high: float) -> Any:
    return minimum(maximum(a, low), high)


def magnitude(a: Any) -> Any:
    return maximum(a, -a)


def rotation(q: np.ndarray) -> np.ndarray:
    """Of a quaternion (w, x, y, z) of any length."""
    turn = skew(q[1:])
    return np.eye(3) + (turn * q[0] + turn @ turn) * (2 / (q @ q))


def quaternion_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return vector(a[0] * b[0] - a[1:] @ b[1:], *(b[1:] * a[0] + a[1:] * b[0] + cross(a[1:], b[1:])))


def axis_and_angle(q: np.ndarray) -> tuple[np.ndarray, Any]:
    """The short way round. The axis shrinks to zero with the angle."""
    length, side = sqrt(q[1:] @ q[1:] + _NEAR_ZERO), select(less(q[0], 0.0), -1.0, 1.0)
    return q[1:] * (side / length), 2 * FORMULAS["arctan2"](length, as_node(side * q[0]))


def factorised(lower: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A solver for a positive definite matrix, of which only the lower triangle is read.

    It eliminates the last rows first, so a tree's matrix gains no entries (Featherstone, 2005).
    """
    n, a, inverses = len(lower), lower.tolist(), {}
    for k in reversed(range(n)):
        inverses[k] = 1 / a[k][k]
        for i in reversed(range(k)):
            factor = a[k][i] * inverses[k]
            for j in range(i + 1):
                a[i][j] = a[i][j] - factor * a[k][j]
            a[k][i] = factor

    def solve(right: np.ndarray) -> np.ndarray:
        b = right.tolist()
        for k in reversed(range(n)):
            for i in range(k):
                b[i] = b[i] - a[k][i] * b[k]
        for k in range(n):
            b[k] = b[k] * inverses[k] - sum(a[k][i] * b[i] for i in range(k))
        return vector(*b)

    return solve
