"""The two control costs ℓ(u), each with the control that minimises ℓ(u) + pᵀu, where p = Γᵀz = Gᵀ∇V."""

from typing import Any

import numpy as np

from fbsde_gym.checks import InputError, as_floats
from fbsde_gym.tracing.arrays import Array, constant, namespace

# Keeps the logarithm and its gradient finite at the limit, in float32 too. Its factor is 0 there.
_JUST_INSIDE = 1 - 2.0**-23
_MOST_SWEEPS = 1000


def as_weight_matrix(R: Any, controls: int | None) -> np.ndarray:
    """R from a number, a diagonal or a full matrix."""
    R = as_floats("R", R)
    if R.ndim < 2:
        R = np.diag(np.full(controls or 1, R) if R.ndim == 0 else R)
    size = controls or len(R)
    if R.shape != (size, size):
        raise InputError(f"R must have shape ({size}, {size}), one row for each column of G, not {R.shape}.")
    unit = np.sqrt(np.abs(np.diag(R))) + 1e-300  # so that the test is the same in any units
    scaled = R / unit / unit[:, None]
    if not np.allclose(scaled, scaled.T) or np.linalg.eigvalsh(scaled).min() <= 0:
        raise InputError(f"R must be symmetric and positive definite, so that every control costs: {R.tolist()}.")
    return R


def is_diagonal(matrix: np.ndarray) -> bool:
    return np.count_nonzero(matrix) == np.count_nonzero(np.diagonal(matrix, axis1=-2, axis2=-1))


class QuadraticCost:
    """ℓ = ½ uᵀRu."""

    def __init__(self, R: np.ndarray) -> None:
        self._R, self._gain = R, -np.linalg.inv(R)

    def __call__(self, u: Array) -> Array:
        return 0.5 * namespace(u).sum((u @ constant(self._R, u)) * u, axis=-1)

    def minimiser(self, p: Array) -> Array:
        return p @ constant(self._gain, p)

    def minimiser_within(self, p: Array, low: np.ndarray, high: np.ndarray) -> Array:
        """By coordinate descent. Under a diagonal R it is done at once, as a clip."""
        xp, R = namespace(p), self._R
        u = xp.clip(self.minimiser(p), constant(low, p), constant(high, p))
        for _ in range(0 if is_diagonal(R) else _MOST_SWEEPS):
            before = u
            for j, axis in enumerate(np.eye(len(R))):
                best = xp.clip(u[..., j] - (p[..., j] + u @ constant(R[j], u)) / R[j, j], low[j], high[j])
                u = xp.where(constant(axis, u) > 0, best[..., None], u)
            if not (abs(u - before) > 1e-12 * abs(u)).any():
                break
        return u


class SaturatingCost:
    """ℓ = Σⱼ cⱼ u_max [(1+μ) ln(1+μ) + (1−μ) ln(1−μ)], with μ = uⱼ/u_max and cⱼ = Rⱼⱼ u_max / 2."""

    def __init__(self, R: np.ndarray, u_max: np.ndarray) -> None:
        if not is_diagonal(R):
            raise InputError(
                "With u_max, R must be diagonal: the constrained cost charges each control by itself. "
                "Drop the off-diagonal entries, or use u_bounds, which keeps the quadratic cost."
            )
        c = np.diag(R) * u_max / 2
        self._u_max, self._weight, self._slope = u_max, c * u_max, -0.5 / c

    def __call__(self, u: Array) -> Array:
        xp = namespace(u)
        mu = u / xp.asarray(self._u_max, dtype=u.dtype)
        entropy = sum((1 + side) * xp.log1p(xp.maximum(-_JUST_INSIDE, side)) for side in (mu, -mu))
        return xp.sum(entropy * xp.asarray(self._weight, dtype=u.dtype), axis=-1)

    def minimiser(self, p: Array) -> Array:
        xp = namespace(p)
        return xp.tanh(p * xp.asarray(self._slope, dtype=p.dtype)) * xp.asarray(self._u_max, dtype=p.dtype)
