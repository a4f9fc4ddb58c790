"""The rollout of a policy behind its estimator, so that training meets the errors of the estimate.

Acting late is the same as seeing late. So a path carries the filter's mean for its present step, and then the
forecasts of that same step from readings that are 1, 2, … `delay` steps old. The policy reads the oldest.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fbsde_gym.estimation.estimator import Estimator
from fbsde_gym.estimation.kalman import LATER_GATE, KalmanFilter
from fbsde_gym.problems.derived import mean_step
from fbsde_gym.solver.fbsde import FBSDE, RolloutParameters
from fbsde_gym.steps.limits import within
from fbsde_gym.tracing.arrays import Array, namespace
from fbsde_gym.tracing.timeline import steps_later


@dataclass(frozen=True, kw_only=True)
class ClosedLoop(FBSDE):
    """After (x, J, M, alive, peak) it carries the estimated cost so far, the forecasts and the covariance.

    Its noise ends with the sensors' errors.
    """

    estimator: Estimator

    @cached_property
    def _filter(self) -> KalmanFilter:
        """On the clock of `problem`."""
        return KalmanFilter(self.estimator.problem.undelayed, len(self.estimator.problem.vary))

    @property
    def channels(self) -> int:
        return int(super().channels + self._noisy.size)

    @property
    def _noisy(self) -> np.ndarray:
        return np.flatnonzero(self.estimator.problem.sensor_noise)

    @property
    def carried(self) -> int:
        n, sizes = self.problem.state_dim, self.estimator.sizes
        return int(super().carried + 1 + n * self.estimator.problem.delay + sizes.mean + sizes.covariance)

    @property
    def first_weight(self) -> float:
        return float(self.problem.step_discount**self.estimator.problem.delay)

    def estimate(self, carry: Array) -> tuple[Array, Array]:
        return self._forecasts(carry)[-1], self.parts(carry).more[..., 0]

    def step(self, carry: Array, outputs: Array, noise: Array, parameters: RolloutParameters, t: Any) -> Array:
        xp, problem, forecasts = namespace(carry), self.problem, self._forecasts(carry)
        following, u = self.advance(carry, outputs, noise, parameters, t)
        seen, spent = self.estimate(carry)
        parts = [following, (spent + problem.step_cost(seen, u, t))[..., None]]
        if not self.estimator.problem.needs_filter:
            return xp.concatenate(parts + [mean_step(problem, x, u, t) for x in forecasts[:-1]], axis=-1)
        kalman, then = self._filter, steps_later(t, 1, problem.dt)
        spread = np.diag(kalman.problem.sensor_noise)[self._noisy] / problem.scheme.h**0.5
        readings = kalman.problem.readings(following[..., : problem.state_dim], then)
        readings = readings + noise[..., super().channels :] @ spread if self._noisy.size else readings
        forecast, covariance = kalman.propagate(forecasts[0], carry[..., -kalman.covariance_size :], u, t)
        mean, covariance = kalman.correct(forecast, covariance, readings, then, LATER_GATE)
        older = [forecast, *(mean_step(problem, x, u, t) for x in forecasts[1:-1])][: len(forecasts) - 1]
        return xp.concatenate([*parts, mean, *older, covariance], axis=-1)

    def draw_starts(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Whole carries, after the steps that no action reaches."""
        estimator, plant = self.estimator, self.estimator.plant
        x, idle = plant.draw_starts(rng, count), np.tile(plant.idle_control, (count, 1))
        memory, forecasts, J = np.zeros((count, estimator.size)), list[np.ndarray](), np.zeros(count)
        for k, t in enumerate(plant.times[: plant.delay + 1].tolist()):
            steps, errors = np.full(count, k), plant.sensor_noise * rng.standard_normal((count, plant.observed_dim))
            memory = estimator.estimate(steps, memory, plant.readings(x, t) + errors)[:, : estimator.size]
            belief = estimator.parts(memory)
            forecasts.insert(0, belief.mean if plant.needs_filter else x)
            if k < plant.delay:
                x, cost = plant.step(x, idle, rng.normal(0, plant.scheme.h**0.5, (count, plant.increment_dim)), t)
                x = within(x + plant.jumps.draw(rng, plant.dt, (count,)) if plant.jumps else x, plant.state_limit)
                J, memory = J + plant.weights[k] * cost, estimator.record(steps, memory, idle)
                forecasts = [mean_step(plant, each, idle, t) for each in forecasts]
        totals = np.tile([*self.first_totals, 0.0], (count, 1))
        totals[:, 0] = J
        return np.hstack([x, totals, *forecasts[not plant.needs_filter :], belief.covariance]).T

    def _forecasts(self, carry: Array) -> list[Array]:
        """The newest first. Without a filter that is the state itself."""
        n, problem, parts = self.problem.state_dim, self.estimator.problem, self.parts(carry)
        own = [parts.more[..., 1 + i * n : 1 + (i + 1) * n] for i in range(problem.delay + problem.needs_filter)]
        return own if problem.needs_filter else [parts.x, *own]
