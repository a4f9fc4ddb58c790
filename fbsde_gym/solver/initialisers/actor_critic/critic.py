"""The learnt value: V(x, k) = floor[k] + unit · sinh(network(x, k)).

The sinh keeps it precise near the goal, while a state that is lost may cost a thousand times more.
Under an infinite horizon it is the same at every step.
x: (batch, n)    steps: (batch,), from 0 to N
"""

from dataclasses import replace

import numpy as np

from fbsde_gym.control.networks import Architecture
from fbsde_gym.problems.angles import features, pulled_back
from fbsde_gym.solver.initialisers.actor_critic.exploration import Region
from fbsde_gym.solver.initialisers.actor_critic.soap import Soap
from fbsde_gym.solver.recipe import SEARCH

_FARTHEST = 30.0  # of an input, so that a path that has diverged stays finite in float32


class Critic:
    """`values` are those of a target network, which trails the one that is fitted."""

    def __init__(self, region: Region, actor: Architecture, rng: np.random.Generator) -> None:
        self._shape = replace(actor, outputs=1)
        self._center, self._spread, self._angles = region.input_center, region.input_spread, region.angles
        self._clock = np.vstack([self._shape.clock, self._shape.clock[-1]]).astype(np.float32)
        self._weights = region.initial_weights(self._shape, rng)
        self._target, self._gradient, self._optimiser = self._weights.copy(), 0 * self._weights, Soap(self._shape)
        self.floor, self.unit = np.zeros(actor.steps + 1), 1.0

    def rescale(self, costs_to_go: np.ndarray, rate: float) -> None:
        """Move the floor and the unit towards those of true costs to go (steps, paths)."""
        costs_to_go = np.nan_to_num(costs_to_go, nan=1e30, posinf=1e30)
        floor = np.quantile(costs_to_go, SEARCH.floor_quantile, axis=1)
        floor = floor.min(keepdims=True) if self._shape.stationary else floor
        above = np.abs(costs_to_go - floor[:, None])
        unit = SEARCH.unit_share * np.minimum(above, 10 * np.quantile(above, 0.9)).mean()
        self.floor += rate * (floor - self.floor)
        self.unit *= (unit / self.unit or 1.0) ** rate

    def values(self, x: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """V above the floor, and ∇V. It is cut off a little below the floor, where the actor would exploit errors."""
        output, signals, layers = self._forward(self._target, x, steps)
        slope = layers[-1][:-1, 0]
        for signal, layer in zip(signals[:0:-1], layers[-2::-1], strict=True):
            slope = (slope * (1 - signal * signal)) @ layer[:-1].T
        height = np.sinh(output)
        gain = self.unit * np.cosh(output) * (height > -1)
        slopes = gain[:, None] * slope[:, : len(self._spread)] / self._spread
        return self.unit * np.maximum(height, -1), pulled_back(slopes, x, self._angles)

    def fit(self, x: np.ndarray, steps: np.ndarray, targets: np.ndarray, rate: float) -> tuple[np.ndarray, np.ndarray]:
        """One step of regression. It gives the errors in units of each value's own scale, and those scales.

        Dividing the error by the scale, where one might take the arcsinh of the target, leaves the mean unbiased.
        """
        output, signals, layers = self._forward(self._weights, x, steps)
        scales = self.unit * np.cosh(output)
        errors = np.nan_to_num((self.floor[steps] + self.unit * np.sinh(output) - targets) / scales, nan=-np.inf)
        delta = errors.clip(-SEARCH.huber, SEARCH.huber).astype(np.float32)[:, None]
        parts = [*zip(signals, layers, self._shape.layers(self._gradient), strict=True)]
        for signal, layer, (slope,) in reversed(parts):
            slope[:-1], slope[-1] = signal.T @ delta, delta.sum(axis=0)
            if signal is not signals[0]:
                delta = np.dot(delta, layer[:-1].T) * (1 - signal * signal)
        self._optimiser.step(self._weights, self._gradient, rate)
        self._target += SEARCH.target_rate * (self._weights - self._target)
        return errors, scales

    def _forward(
        self, weights: np.ndarray, x: np.ndarray, steps: np.ndarray
    ) -> tuple[np.ndarray, list[np.ndarray], list[np.ndarray]]:
        scaled = (features(x, self._angles) - self._center) / self._spread
        inputs = scaled.clip(-_FARTHEST, _FARTHEST).astype(np.float32)
        signals, layers = [np.hstack([inputs, self._clock[steps]])], [each[0] for each in self._shape.layers(weights)]
        for layer in layers[:-1]:
            signal = signals[-1] @ layer[:-1]
            signal += layer[-1]
            signals.append(np.tanh(signal, out=signal))
        return (signals[-1] @ layers[-1][:-1, 0] + layers[-1][-1, 0]).astype(np.float64), signals, layers
