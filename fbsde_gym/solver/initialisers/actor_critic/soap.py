"""SOAP (Vyas et al., 2024, arXiv 2409.11321): Adam in the eigenbases of each layer's gradient covariances.

It fits sharp borders in far fewer steps than Adam, and its products are cheap for one small shared network.
"""

import math

import numpy as np

from fbsde_gym.control.networks import Architecture

_BETA1, _BETA2 = 0.9, 0.99
_NEW_BASES_EVERY = 20  # steps
_CLIP = 5.0  # times the typical norm of the gradient


class _Layer:
    def __init__(self, rows: int, columns: int) -> None:
        self._mean, self._square = np.zeros((2, rows, columns), np.float32)
        self._covariances = [np.zeros((size, size), np.float32) for size in (rows, columns)]
        self._bases = [np.eye(size, dtype=np.float32) for size in (rows, columns)]

    def direction(self, gradient: np.ndarray, new_bases: bool) -> np.ndarray:
        self._mean += (1 - _BETA1) * (gradient - self._mean)
        for covariance, side in zip(self._covariances, (gradient, gradient.T), strict=True):
            covariance += (1 - _BETA2) * (side @ side.T - covariance)
        left, right = self._bases
        if new_bases:
            self._bases = [np.linalg.eigh(covariance)[1] for covariance in self._covariances]
            self._square = (self._bases[0].T @ left) ** 2 @ self._square @ (right.T @ self._bases[1]) ** 2
            left, right = self._bases
        self._square += (1 - _BETA2) * ((left.T @ gradient @ right) ** 2 - self._square)
        return np.asarray(left @ (left.T @ self._mean @ right / (np.sqrt(self._square) + 1e-7)) @ right.T)


class Soap:
    def __init__(self, shape: Architecture) -> None:
        self._shape, self._layers = shape, [_Layer(*size) for size in shape.layer_shapes]
        self._steps, self._typical = 0, 0.0

    def step(self, weights: np.ndarray, gradient: np.ndarray, rate: float) -> None:
        """Update `weights` in place. A non-finite gradient changes nothing."""
        norm = float(np.linalg.norm(gradient.astype(np.float64)))
        if not 0 < norm < math.inf:
            return
        self._typical = self._typical or norm
        clipped = min(norm, _CLIP * self._typical)
        gradient = (gradient * np.float64(clipped / norm / self._typical)).astype(np.float32)
        self._typical += 0.1 * (clipped - self._typical)
        self._steps += 1
        rate *= (1 - _BETA2**self._steps) ** 0.5 / (1 - _BETA1**self._steps)
        for (matrix,), (slope,), layer in zip(*map(self._shape.layers, (weights, gradient)), self._layers, strict=True):
            matrix -= rate * layer.direction(slope, self._steps % _NEW_BASES_EVERY == 1)
