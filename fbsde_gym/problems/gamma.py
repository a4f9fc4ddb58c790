"""Γ, the least-norm solution of G = Σ Γ.

G: (..., n, m)    Σ: (..., n, v)    Γ: (..., v, m)
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fbsde_gym.checks import InputError
from fbsde_gym.problems.functions import ModelFunction
from fbsde_gym.tracing.arrays import Array, namespace
from fbsde_gym.tracing.traced import Traced, sparse


class Gamma:
    """Derives Γ, after checking at `probes` and `times` that Σ can carry the control."""

    def __init__(self, G: ModelFunction, Sigma: ModelFunction, probes: np.ndarray, times: Sequence[float]) -> None:
        self._G, self._Sigma = G, Sigma
        with np.errstate(all="ignore"):
            gains = np.concatenate([G(probes, t) for t in times])
            noises = np.concatenate([Sigma(probes, t) for t in times])
        defined = np.isfinite(gains).all(axis=(1, 2)) & np.isfinite(noises).all(axis=(1, 2))
        gains, noises = gains[defined], noises[defined]
        self.exists = bool(noises.any())  # without noise a problem can still be simulated
        self._pseudo_inverse = None if Sigma.constant is None else _pseudo_inverse(Sigma.constant)
        self._constant = None
        if self._pseudo_inverse is not None and G.constant is not None:
            self._constant = self._pseudo_inverse @ G.constant
        if not self.exists:
            return
        missing = np.abs(gains - noises @ np.linalg.pinv(noises) @ gains).max(axis=(0, 2))
        if (uncarried := np.flatnonzero(missing > 1e-6 * np.abs(gains).max())).size:
            raise InputError(
                f"Sigma cannot carry the control: no Γ gives G = Σ Γ in state rows {uncarried.tolist()}. "
                "Add noise in every direction in which the control acts."
            )
        if Sigma.constant is None:
            self._rows = _independent_rows(noises)

    def __call__(self, x: Array, t: Any) -> Array:
        """Γ, without batch axes if it is the same for every state."""
        if not self.exists:
            raise InputError(
                "Γ does not exist without noise, since G = Σ Γ has no solution for Σ = 0. The problem can be "
                "simulated, but FBSDE cannot be trained on it: use a noise_scale above 0."
            )
        if self._constant is not None:
            return namespace(x).asarray(self._constant, dtype=x.dtype)
        G = self._G.compact(x, t)
        if self._pseudo_inverse is not None:
            return namespace(x).asarray(self._pseudo_inverse, dtype=x.dtype) @ G
        Sigma = self._Sigma.compact(x, t)[..., self._rows, :]
        return Sigma.mT @ _solve_definite(Sigma @ Sigma.mT, G[..., self._rows, :])


def _pseudo_inverse(Sigma: np.ndarray) -> np.ndarray:
    inverse = np.linalg.pinv(Sigma)
    return np.where(np.abs(inverse) > 1e-14 * np.abs(inverse).max(), inverse, 0.0)  # keeps it sparse


def _independent_rows(noises: np.ndarray) -> list[int]:
    """Rows of Σ that span its row space in every sample."""
    ranks = np.linalg.matrix_rank(noises)
    rows: list[int] = []
    for row in range(noises.shape[1]):
        if (np.linalg.matrix_rank(noises[:, [*rows, row]]) > len(rows)).all():
            rows.append(row)
    if len(rows) < ranks.max():
        raise InputError(
            "Sigma loses rank at some states near x0, where Γ would jump. Keep each noise level above zero, "
            "for instance by adding a small constant to it."
        )
    return rows


def _solve_definite(A: Array, B: Array) -> Array:
    """A⁻¹B for a positive definite A."""
    xp = namespace(A)
    if not isinstance(A, Traced):
        return xp.linalg.solve(A, B if B.ndim >= A.ndim else xp.broadcast_to(B, (*A.shape[:-2], *B.shape)))
    # The tracer has no solver, and Gauss–Jordan needs no pivoting on a definite matrix.
    size = A.shape[-1]
    left, right = ([matrix[..., i, :] for i in range(size)] for matrix in (sparse(A), B))
    for i in range(size):
        pivot = left[i][..., i : i + 1]
        left[i], right[i] = left[i] / pivot, right[i] / pivot
        for j in range(size):
            if j != i:
                factor = left[j][..., i : i + 1]
                left[j], right[j] = left[j] - factor * left[i], right[j] - factor * right[i]
    return xp.stack(right, axis=-2)
