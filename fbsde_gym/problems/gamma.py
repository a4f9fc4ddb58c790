"""Γ, the least-norm solution of G = Σ Γ.

G: (..., n, m)    Σ: (..., n, v)    Γ: (..., v, m)
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fbsde_gym.checks import InputError
from fbsde_gym.problems.functions import ModelFunction
from fbsde_gym.tracing.arrays import Array, constant, namespace
from fbsde_gym.tracing.traced import Traced, sparse

_TAME_RANGE = 10.0


class Gamma:
    """Derives Γ where it exists at `probes` and `times`. Where it does not, `obstacle` says why."""

    def __init__(self, G: ModelFunction, Sigma: ModelFunction, probes: np.ndarray, times: Sequence[float]) -> None:
        self._G, self._Sigma, self.obstacle = G, Sigma, ""
        gains, noises = _in_equal_units(*self._samples(probes, times))
        self._pseudo_inverse = None if Sigma.constant is None else _pseudo_inverse(Sigma.constant)
        self._constant = None
        if self._pseudo_inverse is not None and G.constant is not None:
            self._constant = self._pseudo_inverse @ G.constant
        if not noises.any():
            self.obstacle = "there is no noise"
        elif uncarried := _uncarried_rows(gains, noises):
            self.obstacle = f"the control acts in state rows {uncarried}, where Sigma cannot carry it"
        elif Sigma.constant is None:
            self._rows = _independent_rows(noises)
            # With independent columns all rows can serve, which matters where a single one passes through zero.
            tall = len(self._rows) == noises.shape[-1] < noises.any(axis=(0, 2)).sum()
            self._row_weights = 1 / _row_sizes(np.hstack(list(self._samples(probes, times)[1]))) if tall else None
            if len(self._rows) < np.linalg.matrix_rank(noises).max():
                self.obstacle = "Sigma loses rank at some states near x0"

    def is_tame(self, states: np.ndarray, times: Sequence[float]) -> bool:
        """Whether Γ exists at `states` too, without growing as it does where the noise fades."""
        if self.obstacle or self._constant is not None:
            return not self.obstacle
        if _uncarried_rows(*_in_equal_units(*self._samples(states, times))):
            return False
        with np.errstate(all="ignore"):
            try:
                Gammas = [np.broadcast_to(G := self(states, t), (len(states), *G.shape[-2:])) for t in times]
            except np.linalg.LinAlgError:
                return False
            sizes = np.linalg.norm(np.concatenate(Gammas), axis=-2)
        sizes = sizes[np.isfinite(sizes).all(axis=-1)]
        return bool((sizes.max(axis=0) <= _TAME_RANGE * np.median(sizes, axis=0)).all())

    def __call__(self, x: Array, t: Any) -> Array:
        """Γ, without batch axes if it is the same for every state."""
        if self.obstacle:
            raise InputError(
                f"Γ does not exist: G = Σ Γ has no solution, since {self.obstacle}. The default objective needs "
                'no Γ. For objective="paper", add noise in every direction in which the control acts.'
            )
        if self._constant is not None:
            return constant(self._constant, x)
        G = self._G.compact(x, t)
        if self._pseudo_inverse is not None:
            return constant(self._pseudo_inverse, x) @ G
        if self._row_weights is not None:
            Sigma, G = (matrix * constant(self._row_weights, x) for matrix in (self._Sigma.compact(x, t), G))
            return _solve_definite(Sigma.mT @ Sigma, Sigma.mT @ G)
        Sigma = self._Sigma.compact(x, t)[..., self._rows, :]
        return Sigma.mT @ _solve_definite(Sigma @ Sigma.mT, G[..., self._rows, :])

    def _samples(self, states: np.ndarray, times: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
        if self._G.constant is not None and self._Sigma.constant is not None:
            return self._G.constant[None], self._Sigma.constant[None]
        with np.errstate(all="ignore"):
            gains, noises = (np.concatenate([part(states, t) for t in times]) for part in (self._G, self._Sigma))
        defined = np.isfinite(gains).all(axis=(1, 2)) & np.isfinite(noises).all(axis=(1, 2))
        return gains[defined], noises[defined]


def _row_sizes(matrices: np.ndarray) -> np.ndarray:
    sizes = np.abs(matrices).max(axis=-1, keepdims=True)
    return np.where(sizes > 0, sizes, 1.0)


def _in_equal_units(gains: np.ndarray, noises: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Scaling a row of G = Σ Γ changes no solution, and takes the state's unit out of every rank test."""
    sizes = _row_sizes(noises)
    return gains / sizes, noises / sizes


def _uncarried_rows(gains: np.ndarray, noises: np.ndarray) -> list[int]:
    missing = np.abs(gains - noises @ np.linalg.pinv(noises) @ gains)
    noisy = noises.any(axis=-1, keepdims=True)
    allowed = 1e-6 * noisy * np.abs(gains * noisy).max(axis=-2, keepdims=True)
    return list(np.flatnonzero((np.where(noisy, missing, np.abs(gains)) > allowed).any(axis=(0, 2))).tolist())


def _pseudo_inverse(Sigma: np.ndarray) -> np.ndarray:
    inverse = np.linalg.pinv(Sigma / _row_sizes(Sigma))
    return np.where(np.abs(inverse) > 1e-14 * np.abs(inverse).max(), inverse, 0.0) / _row_sizes(Sigma).T  # kept sparse


def _independent_rows(noises: np.ndarray) -> list[int]:
    """Rows of Σ that span its row space in every sample."""
    rows: list[int] = []
    for row in range(noises.shape[1]):
        if (np.linalg.matrix_rank(noises[:, [*rows, row]]) > len(rows)).all():
            rows.append(row)
    return rows


def _solve_definite(A: Array, B: Array) -> Array:
    """A⁻¹B for a positive definite A."""
    xp = namespace(A)
    if not isinstance(A, Traced):
        return xp.linalg.solve(A, B)
    # Gauss–Jordan needs no pivoting on a definite matrix, and so keeps its zeros.
    size = A.shape[-1]
    left, right = ([matrix[..., i, :] for i in range(size)] for matrix in (sparse(A), sparse(B)))
    for i in range(size):
        pivot = left[i][..., i : i + 1]
        left[i], right[i] = left[i] / pivot, right[i] / pivot
        for j in range(size):
            if j != i:
                factor = left[j][..., i : i + 1]
                left[j], right[j] = left[j] - factor * left[i], right[j] - factor * right[i]
    return xp.stack(right, axis=-2)
