"""Adam on one vector of weights, for both engines. A torch optimiser's step would outlast a compiled rollout."""

import math

import numpy as np

from fbsde_gym.solver.engines import Engine, Update
from fbsde_gym.tracing.arrays import Array, namespace

_BETA1, _BETA2 = 0.9, 0.99


def updated(weights: Array, mean: Array, square: Array, gradient: Array, gain: Array, rate: Array) -> tuple[Array, ...]:
    """The next weights and moments. The moments lack their (1 − β) factors, which `rate` puts back."""
    gradient = gain * gradient
    mean, square = _BETA1 * mean + gradient, _BETA2 * square + gradient * gradient
    return weights - rate * mean / (namespace(weights).sqrt(square) + 1e-7), mean, square


class Adam:
    """Gradients are measured against their typical norm, and clipped at `clip` times that."""

    _update: Update

    def __init__(self, engine: Engine, size: int, clip: float) -> None:
        self._update, self.moments = engine.update, np.zeros((2, size), dtype=np.float32)
        self._steps, self._typical, self._clip = 0, 0.0, clip

    def step(self, weights: np.ndarray, gradient: np.ndarray, rate: float) -> bool:
        """Update `weights` in place. A non-finite gradient changes nothing, and gives False."""
        if gain := self.gain(gradient):
            self.move(weights, gradient, gain, rate)
        return gain is not None

    def gain(self, gradient: np.ndarray) -> float | None:
        """The factor that scales and clips it, or None if it is not finite. Its norm joins the typical one."""
        norm = math.sqrt(gradient @ gradient)
        if norm == math.inf:
            norm = math.sqrt(np.einsum("i,i", gradient, gradient, dtype=np.float64))
        if not 0 < norm < math.inf:
            return 0.0 if norm == 0 else None
        self._typical = self._typical or norm
        clipped = min(norm, self._clip * self._typical)
        gain = clipped / norm / self._typical
        self._typical += 0.1 * (min(clipped, 10 * self._typical) - self._typical)
        return gain

    def move(self, weights: np.ndarray, gradient: np.ndarray, gain: float, rate: float) -> None:
        self._steps += 1
        scale = (1 - _BETA1) / (1 - _BETA1**self._steps) * ((1 - _BETA2**self._steps) / (1 - _BETA2)) ** 0.5
        self._update(weights, self.moments, gradient, gain, rate * scale)
