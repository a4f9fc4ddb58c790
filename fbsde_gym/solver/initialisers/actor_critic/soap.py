"""SOAP (Vyas et al., 2024, arXiv 2409.11321): Adam in the eigenbases of each layer's gradient covariances.

It fits sharp borders in far fewer steps than Adam, and its products are cheap for one small shared network.
"""

import numpy as np

from fbsde_gym.control.networks import Architecture
from fbsde_gym.solver.adam import Adam
from fbsde_gym.solver.engines import Engine
from fbsde_gym.solver.recipe import SEARCH

_MEMORY = 0.99  # of the covariances, for each step
_CLIP = 5.0  # times the typical norm of the gradient


class Soap:
    def __init__(self, engine: Engine, shape: Architecture) -> None:
        self._shape, self._adam, self._steps = shape, Adam(engine, shape.size, _CLIP), 0
        self._gradient, self._rotated, self._change, self._moved = vectors = np.zeros((4, shape.size), np.float32)
        self._layers = [*zip(*([layer[0] for layer in shape.layers(vector)] for vector in vectors), strict=True)]
        self._bases = [[np.eye(size, dtype=np.float32) for size in sizes] for sizes in shape.layer_shapes]
        self._covariances = [[0 * basis for basis in pair] for pair in self._bases]
        self._recent: list[np.ndarray] = []

    def step(self, weights: np.ndarray, gradient: np.ndarray, rate: float) -> None:
        """Update `weights` in place. A non-finite gradient changes nothing."""
        if not (gain := self._adam.gain(gradient)):
            return
        np.multiply(gradient, gain, out=self._gradient, casting="same_kind")
        self._recent.append(self._gradient.copy())
        self._steps += 1
        if len(self._recent) >= min(SEARCH.new_bases_every, self._steps / 4):  # they turn quickly at first
            self._renew_bases()
        for (slope, rotated, _, _), (left, right) in zip(self._layers, self._bases, strict=True):
            np.dot(left.T.dot(slope), right, out=rotated)
        self._change[:] = 0
        self._adam.move(self._change, self._rotated, 1.0, rate)
        for (_, _, change, moved), (left, right) in zip(self._layers, self._bases, strict=True):
            np.dot(left.dot(change), right.T, out=moved)
        weights += self._moved

    def _renew_bases(self) -> None:
        recent, self._recent = np.array(self._recent), []
        moments = zip(*map(self._shape.layers, self._adam.moments), strict=True)
        spans = zip(self._shape.layer_offsets, self._shape.layer_shapes, moments, strict=False)
        for (at, (rows, columns), ((mean,), (square,))), bases, covariances in zip(
            spans, self._bases, self._covariances, strict=True
        ):
            slopes = recent[:, at : at + rows * columns].reshape(-1, rows, columns)
            for covariance, side in zip(covariances, (slopes.mT, slopes), strict=True):
                samples = side.reshape(-1, len(covariance))
                covariance[:] = _MEMORY ** len(recent) * covariance + samples.T @ samples
            old, bases[:] = bases.copy(), [np.linalg.eigh(covariance)[1] for covariance in covariances]
            left, right = bases[0].T @ old[0], old[1].T @ bases[1]
            mean[:], square[:] = left @ mean @ right, left**2 @ square @ right**2
