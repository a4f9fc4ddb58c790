"""What stands between a plant's readings and a policy for the fully observed problem.

A Kalman filter estimates the present state. The model then carries that estimate through the actions that are still
on their way, to the step at which the next one arrives. For a linear-quadratic problem both are optimal.

The memory is all zeros at the start. It holds a flag that the episode has begun, the mean and the covariance, each
sensor's count of outliers, and the parameters of the last step. The controller adds the actions that it has "sent".
An action enters the mean only at the next call, as until then the caller may say that another was applied.
"""

from collections.abc import Sequence
from typing import Any

from fbsde_gym.control.kalman import WANDER, KalmanFilter
from fbsde_gym.problems.problem import Problem
from fbsde_gym.steps.layout import Layout, Parts
from fbsde_gym.tracing.arrays import Array, choose, constant, namespace
from fbsde_gym.tracing.timeline import steps_later


class Estimator:
    """Where exact readings give the whole state, there is only the delay to allow for, and no covariance."""

    def __init__(self, problem: Problem, wander: float = WANDER) -> None:
        self.problem, self.filter, self._filters = problem, KalmanFilter(problem, wander), problem.needs_filter
        covariance, outliers = (self.filter.covariance_size, problem.observed_dim) if self._filters else (0, 0)
        earlier = problem.parameter_dim * (not problem.delay)
        self.memory = Layout(begun=(), mean=self.filter.n, covariance=covariance, outliers=outliers, earlier=earlier)

    def estimate(self, memory: Parts, readings: Array, present: Sequence[Array], given: Array, t: Any) -> Parts:
        """The memory after the readings, and the state that the action will meet as "estimate".

        `present` has flags for each sensor, and `given` holds the scaled parameters.
        """
        problem, kalman, sent = (
            self.problem,
            self.filter,
            memory["sent"] + constant(self.problem.idle_control, readings),
        )
        if not problem.delay:
            memory = self._a_step_on(memory, sent[..., 0, :], memory["earlier"], steps_later(t, -1, problem.dt))
        if self._filters:
            memory = memory | kalman.correct(memory, readings, present, t, given)
        else:
            forecast = [choose(memory["begun"], memory["mean"][..., i], x) for i, x in enumerate(kalman.prior[0])]
            known = [choose(present[i], readings[..., i], x) for i, x in enumerate(forecast)]
            memory = memory | {"mean": namespace(readings).stack(known, axis=-1)}
        memory = memory | {"begun": True}
        memory = self._a_step_on(memory, sent[..., 0, :], given, t) if problem.delay else memory | {"earlier": given}
        x = memory["mean"]
        for i in range(1, problem.delay):
            x = kalman.step(x, sent[..., i, :], steps_later(t, i, problem.dt, problem.times[-1]), given)
        return memory | {"estimate": kalman.bounded(x)}

    def _a_step_on(self, memory: Parts, u: Array, given: Array, t: Any) -> Parts:
        xp, begun, (mean, covariance) = namespace(u), memory["begun"], self.filter.belief(memory)
        if self._filters:
            mean, covariance = self.filter.propagate(mean, covariance, u, t, given)
        else:
            mean = self.filter.step(mean, u, t, given)
        # A forecast that has overflowed begins again.
        finite = xp.abs(xp.sum(xp.concatenate([mean, covariance], axis=-1), -1)) < 1e37
        begun = True if begun is True and not self.problem.delay else choose(finite, 1.0 * begun, 0.0)
        return memory | {"begun": begun, "mean": mean, "covariance": covariance}
