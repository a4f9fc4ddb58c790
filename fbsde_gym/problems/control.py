"""The two control costs ℓ(u), each with the control that minimises ℓ(u) + pᵀu, where p = Γᵀz = Gᵀ∇V."""

from typing import Any

import numpy as np

from fbsde_gym.checks import InputError, as_floats
from fbsde_gym.tracing.arrays import Array, namespace

# Keeps the logarithm and its gradient finite at the limit, in float32 too. Its factor is 0 there.
_JUST_INSIDE = 1 - 2.0**-23


def as_weight_matrix(R: Any, controls: int | None) -> np.ndarray:
    """R from a number, a diagonal or a full matrix."""
    R = as_floats("R", R)
    if R.ndim < 2:
        R = np.diag(np.full(controls or 1, R) if R.ndim == 0 else R)
    size = controls or len(R)
    if R.shape != (size, size):
        raise InputError(f"R must have shape ({size}, {size}), one row for each column of G, not {R.shape}.")
    if not np.allclose(R, R.T) or np.linalg.eigvalsh(R).min() <= 0:
        raise InputError(f"R must be symmetric and positive definite, so that every control costs: {R.tolist()}.")
    return R


class QuadraticCost:
    """ℓ = ½ uᵀRu."""

    def __init__(self, R: np.ndarray) -> None:
        self._R, self._gain = R, -np.linalg.inv(R)

    def __call__(self, u: Array) -> Array:
        xp = namespace(u)
        return 0.5 * xp.sum((u @ xp.asarray(self._R, dtype=u.dtype)) * u, axis=-1)

    def minimiser(self, p: Array) -> Array:
        return p @ namespace(p).asarray(self._gain, dtype=p.dtype)


class SaturatingCost:
    """ℓ = Σⱼ cⱼ u_max [(1+μ) ln(1+μ) + (1−μ) ln(1−μ)], with μ = uⱼ/u_max and cⱼ = Rⱼⱼ u_max / 2."""

    def __init__(self, R: np.ndarray, u_max: np.ndarray) -> None:
        if np.count_nonzero(R - np.diag(np.diag(R))):
            raise InputError(
                "With u_max, R must be diagonal: the constrained cost charges each control by itself. "
                "Drop u_max or the off-diagonal entries."
            )
        c = np.diag(R) * u_max / 2
        self._u_max, self._weight, self._slope = u_max, c * u_max, -0.5 / c

    def __call__(self, u: Array) -> Array:
        xp = namespace(u)
        mu = u / xp.asarray(self._u_max, dtype=u.dtype)
        entropy = sum((1 + side) * xp.log1p(xp.clip(side, -_JUST_INSIDE, None)) for side in (mu, -mu))
        return xp.sum(entropy * xp.asarray(self._weight, dtype=u.dtype), axis=-1)

    def minimiser(self, p: Array) -> Array:
        xp = namespace(p)
        return xp.tanh(p * xp.asarray(self._slope, dtype=p.dtype)) * xp.asarray(self._u_max, dtype=p.dtype)
