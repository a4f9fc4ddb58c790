"""The learnt value: V(s, k) = floor[k] + unit · sinh(network(s, k)), where s is what the policy reads of a carry.

The sinh keeps it precise near the goal, while a state that is lost may cost a thousand times more.
Under an infinite horizon it is the same at every step.
carries: (size, batch)    steps: (batch,), from 0 to N
"""

from dataclasses import replace

import numpy as np

from fbsde_gym.solver.engines import Engine, Pointwise
from fbsde_gym.solver.initialisers.actor_critic.exploration import Region
from fbsde_gym.solver.initialisers.actor_critic.soap import Soap
from fbsde_gym.solver.recipe import SEARCH
from fbsde_gym.steps.layout import Layout
from fbsde_gym.tracing.arrays import Array, choose, constant, namespace

FARTHEST = 30.0  # of an input, so that a path that has diverged stays finite in float32


class Critic:
    """`values` are those of a target network, which trails the one that is fitted."""

    def __init__(self, region: Region, engine: Engine, rng: np.random.Generator) -> None:
        self._region, self._fbsde, actor = region, engine.fbsde, engine.architecture
        self._clock = np.vstack([actor.clock, actor.clock[-1]]).T.copy()
        self._point = Layout(carry=engine.fbsde.carry.size, clock=len(self._clock), target=())
        self.floor, self.unit = np.zeros(actor.steps + 1), 1.0
        self._weights = region.initial_weights(replace(actor, outputs=1), rng)
        shape = replace(actor, inputs=actor.input_sizes[0], outputs=1, stationary=True)  # the clock is in its points
        self._target, self._optimiser = self._weights.copy(), Soap(engine, shape)
        self._values = engine.pointwise(Pointwise(shape, self._point.size, self._inputs, _height, in_weights=False))
        self._errors = engine.pointwise(Pointwise(shape, self._point.size, self._inputs, self._error, in_weights=True))

    def rescale(self, costs_to_go: np.ndarray, rate: float) -> None:
        """Move the floor and the unit towards those of true costs to go (steps, paths)."""
        ranked = np.sort(np.nan_to_num(costs_to_go, nan=1e30, posinf=1e30), axis=1)
        floor = ranked[:, int(SEARCH.floor_quantile * ranked.shape[1])]
        floor = floor if self._clock.size else floor.min(keepdims=True)
        above = np.abs(ranked - floor[:, None]).ravel()
        high = np.partition(above, place := int(0.9 * above.size))[place]
        self.floor += rate * (floor - self.floor)
        self.unit *= (SEARCH.unit_share * np.minimum(above, 10 * high).mean() / self.unit or 1.0) ** rate

    def values(self, carries: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """V above the floor, and ∇V, in the critic's `unit`."""
        (heights,), slopes = self._values(self._target, self._points(carries, steps, 0.0))
        return heights, slopes[self._point["carry"]]

    def fit(self, carries: np.ndarray, steps: np.ndarray, targets: np.ndarray, rate: float) -> np.ndarray:
        """One step of regression. It gives the errors in each value's own scale, and those scales in the `unit`."""
        heights = (targets - self.floor[steps]) / self.unit
        found, gradient = self._errors(self._weights, self._points(carries, steps, heights))
        self._optimiser.step(self._weights, gradient, rate)
        self._target += np.float32(SEARCH.target_rate) * (self._weights - self._target)
        return found

    def _points(self, carries: np.ndarray, steps: np.ndarray, targets: np.ndarray | float) -> np.ndarray:
        points, rows = np.empty((self._point.size, len(steps))), self._point
        points[rows["carry"]], points[rows["target"]] = carries, targets
        points[rows["clock"]] = self._clock.take(steps, axis=1)
        return points

    def _inputs(self, point: Array) -> Array:
        xp, region, parts = namespace(point), self._region, self._point.split(point)
        seen = self._fbsde.inputs(parts["carry"]) - constant(region.input_center, point)
        scaled = xp.clip(seen * constant(1 / region.input_spread, point), -FARTHEST, FARTHEST)
        return xp.concatenate([scaled, parts["clock"]], axis=-1)

    def _error(self, point: Array, output: Array) -> tuple[Array, ...]:
        return error_of(output[..., 0], self._point.part(point, "target"))


def error_of(output: Array, target: Array) -> tuple[Array, ...]:
    """Dividing the error by the scale, where one might take the arcsinh of the target, leaves the mean unbiased."""
    xp, (height, scale) = namespace(output), sinh_and_cosh(output)
    error = (height - target) / scale
    error = choose(xp.abs(error) < np.inf, error, -1e30)
    return xp.clip(error, -SEARCH.huber, SEARCH.huber), error, scale


def _height(point: Array, output: Array) -> tuple[Array, ...]:
    """It is cut off a little below the floor, where the actor would exploit errors."""
    height, slope = sinh_and_cosh(output[..., 0])
    return choose(height > -1, slope, 0.0), namespace(point).maximum(height, -1.0)


def sinh_and_cosh(a: Array) -> tuple[Array, Array]:
    half = namespace(a).exp(a) / 2
    return half - 0.25 / half, half + 0.25 / half
