"""SOAP (Vyas et al., 2024, arXiv 2409.11321): Adam in the eigenbases of each layer's gradient covariances.

It fits sharp borders in far fewer steps than Adam, and its products are cheap for one small shared network.
"""

import numpy as np

from fbsde_gym.control.networks import Architecture
from fbsde_gym.solver.adam import Adam
from fbsde_gym.solver.engines import Engine, bases_of
from fbsde_gym.solver.recipe import SEARCH

_MEMORY = 0.99  # of the covariances, for each step
_CLIP = 5.0  # times the typical norm of the gradient


class Soap(Adam):
    def __init__(self, engine: Engine, shape: Architecture) -> None:
        super().__init__(engine, shape.size, _CLIP)
        bases = np.zeros(bases_of(shape).size, np.float32)
        self._shape, self._update, self._bases = shape, engine.in_bases(shape, bases), bases_of(shape).split(bases)
        for basis in self._bases.values():
            if basis.ndim == 2:
                np.fill_diagonal(basis, 1)
        self._covariances = [[np.zeros((size, size), np.float32) for size in sizes] for sizes in shape.layer_shapes]
        self._recent, self._count = np.zeros((SEARCH.new_bases_every, shape.size), np.float32), 0

    def move(self, weights: np.ndarray, gradient: np.ndarray, gain: float, rate: float) -> None:
        np.multiply(gradient, gain, out=self._recent[self._count], casting="same_kind")
        self._count += 1
        if self._count >= min(len(self._recent), self._steps / 4):  # they turn quickly at first
            self._renew_bases(self._recent[: self._count])
            self._count = 0
        super().move(weights, gradient, gain, rate)

    def _renew_bases(self, recent: np.ndarray) -> None:
        shape, bases = self._shape, self._bases
        for i, ((mean,), (square,)) in enumerate(zip(*map(shape.layers, self.moments), strict=True)):
            slopes, turns = recent[:, slice(*shape.layer_offsets[i : i + 2])].reshape(-1, *mean.shape), []
            for name, covariance, side in zip(
                ("left", "right"), self._covariances[i], (slopes.mT, slopes), strict=True
            ):
                samples, basis = side.reshape(-1, len(covariance)), bases[f"{name}{i}"]
                covariance[:] = _MEMORY ** len(recent) * covariance + samples.T @ samples
                new = np.linalg.eigh(covariance)[1]
                turns.append(new.T @ basis)
                basis[:] = new
            bases[f"inverse{i}"][:], (left, right) = bases[f"right{i}"].T, turns
            mean[:], square[:] = left @ mean @ right.T, left**2 @ square @ right.T**2
