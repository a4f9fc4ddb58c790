"""What stands between a plant's readings and a policy for the fully observed problem.

A Kalman filter estimates the present state. The model then carries that estimate through the actions that are still
on their way, to the step at which the next one arrives. For a linear-quadratic problem both are optimal.

The memory is all zeros at the start. It holds a flag that the episode has begun, the mean and the covariance for the
coming step, the pending actions less the idle control, the oldest first, and each sensor's count of outliers.
"""

from collections.abc import Sequence
from typing import Any

from fbsde_gym.control.kalman import WANDER, KalmanFilter
from fbsde_gym.problems.problem import Problem
from fbsde_gym.steps.delay import shifted
from fbsde_gym.steps.layout import Layout, Parts
from fbsde_gym.tracing.arrays import Array, choose, constant, namespace
from fbsde_gym.tracing.timeline import steps_later


class Estimator:
    """Where exact readings give the whole state, there is only the delay to allow for, and no covariance."""

    def __init__(self, problem: Problem, wander: float = WANDER) -> None:
        self.problem, self.filter, self._filters = problem, KalmanFilter(problem, wander), problem.needs_filter
        covariance, outliers = (self.filter.covariance_size, problem.observed_dim) if self._filters else (0, 0)
        pending = problem.delay, problem.control_dim
        self.memory = Layout(begun=(), mean=self.filter.n, covariance=covariance, pending=pending, outliers=outliers)

    def estimate(self, memory: Parts, readings: Array, present: Sequence[Array], t: Any) -> Parts:
        """The memory after the readings, and the policy's state as "estimate". `present` has flags for each sensor."""
        problem, kalman, idle = self.problem, self.filter, constant(self.problem.idle_control, readings)
        if self._filters:
            memory = memory | kalman.correct(memory, readings, present, t)
        else:
            forecast = [choose(memory["begun"], memory["mean"][..., i], x) for i, x in enumerate(kalman.prior[0])]
            known = [choose(present[i], readings[..., i], x) for i, x in enumerate(forecast)]
            memory = memory | {"mean": namespace(readings).stack(known, axis=-1)}
        if problem.delay:
            memory = self._a_step_on(memory, memory["pending"][..., 0, :] + idle, t)
        x = memory["mean"]
        for i in range(1, problem.delay):
            then = steps_later(t, i, problem.dt, problem.times[-1])
            x = kalman.step(x, memory["pending"][..., i, :] + idle, then)[0]
        return memory | {"estimate": kalman.bounded(x)}

    def record(self, memory: Parts, u: Array, t: Any) -> Parts:
        """The memory for the next step, given the action."""
        if not self.problem.delay:
            return self._a_step_on(memory, u, t)
        return memory | {"pending": shifted(memory["pending"], u - constant(self.problem.idle_control, u))[1]}

    def _a_step_on(self, memory: Parts, u: Array, t: Any) -> Parts:
        xp, mean, covariance = namespace(u), memory["mean"], memory["covariance"]
        if self._filters:
            mean, covariance = self.filter.propagate(mean, covariance, u, t)
        else:
            mean = self.filter.step(mean, u, t)[0]
        # A forecast that has overflowed begins again.
        begun = choose(xp.abs(xp.sum(xp.concatenate([mean, covariance], axis=-1), -1)) < 1e37, 1.0, 0.0)
        return memory | {"begun": begun, "mean": mean, "covariance": covariance}
