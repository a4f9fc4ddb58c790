"""What stands between a plant's observations and a policy for the fully observed problem.

A Kalman filter estimates the present state. The model then carries that estimate through the actions that are still
on their way, to the step at which the next one arrives. For a linear-quadratic problem both are optimal.

An episode's memory is one row, all zeros at its start: a flag that it has begun, the filter's mean and covariance for
the coming step, and the pending actions less the idle control, the oldest first.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from fbsde_gym.estimation.kalman import FIRST_GATE, LATER_GATE, KalmanFilter
from fbsde_gym.estimation.memory import StateWatch, read, recalled
from fbsde_gym.problems.derived import mean_step
from fbsde_gym.problems.problem import Problem
from fbsde_gym.tracing.arrays import Array, choose, namespace
from fbsde_gym.tracing.native.batches import Batched
from fbsde_gym.tracing.timeline import steps_later

MOST_TRACED = 24  # states: a larger filter runs on NumPy's matrices
# From states (batch, n), their steps, a memory or None, and flags of new episodes, to controls and the next memory.
Act = Callable[[np.ndarray, np.ndarray, Any, Any], tuple[np.ndarray, Any]]


class Belief(NamedTuple):
    """The parts of the memory."""

    begun: Array
    mean: Array
    covariance: Array
    pending: Array


class Estimator:
    """`estimate` gives the memory after a reading and then the policy's state. `record` takes in the action."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.plant = problem, problem.augmented
        n, covariance = (self.filter.n, self.filter.covariance_size) if problem.needs_filter else (0, 0)
        self.sizes = Belief(1, n, covariance, problem.delay * problem.control_dim)
        self.size, self.watch = sum(self.sizes), StateWatch()
        obstacle = f"its filter has over {MOST_TRACED} states" * (n > MOST_TRACED)
        self.estimate = Batched(self._estimate, [self.size, problem.observed_dim], problem.times, obstacle)
        self.record = Batched(self._record, [self.size, problem.control_dim], problem.times, obstacle)

    def __reduce__(self) -> tuple[Any, ...]:
        return Estimator, (self.problem,)

    @cached_property
    def filter(self) -> KalmanFilter:
        return KalmanFilter(self.plant, len(self.problem.vary))

    def predict(
        self, policy: Act, observation: Any, state: Any = None, episode_start: Any = None, **_: Any
    ) -> tuple[np.ndarray, Any]:
        """SB3's `predict` for a policy of the fully observed problem, behind this estimator where one is needed."""
        readings, steps, single = read(self.problem, observation, state, episode_start)
        whole = partial(self._act, policy) if self.problem.needs_estimator else policy
        actions, kept = whole(readings, steps, state, episode_start)
        if self.problem.is_endless:
            self.watch.note(state, episode_start, kept)
        return (actions[0] if single else actions).astype(np.float32, order="C"), kept or None

    def _act(self, policy: Act, readings: np.ndarray, steps: np.ndarray, state: Any, starting: Any) -> tuple[Any, Any]:
        """`policy` behind this estimator, whose memory is the last part of the state."""
        memory = recalled(np.zeros((len(steps), self.size)), state, steps, starting, "keeps an estimate")
        inner = tuple(state[:-1]) or None if state else None
        results = self.estimate(steps, memory, readings)
        last = self.problem.fully_observed.steps - 1  # later actions never arrive
        u, inner = policy(results[:, self.size :], np.minimum(steps, last), inner, starting)
        return u, (*(inner or ()), self.record(steps, results[:, : self.size], u))

    def parts(self, memory: Array) -> Belief:
        ends = np.cumsum(self.sizes).tolist()
        return Belief(*(memory[..., end - size : end] for size, end in zip(self.sizes, ends, strict=True)))

    def _estimate(self, memory: Array, readings: Array, t: Any) -> Array:
        xp, plant, belief, x = namespace(memory), self.plant, self.parts(memory), readings
        if self.problem.needs_filter:
            begun, (mean, covariance) = belief.begun > 0, self.filter.prior
            forecast = choose(begun, belief.mean, mean), choose(begun, belief.covariance, covariance)
            x, covariance = self.filter.correct(*forecast, readings, t, choose(begun[..., 0], LATER_GATE, FIRST_GATE))
            belief = belief._replace(mean=x, covariance=covariance)
        for i in range(plant.delay):
            u = belief.pending[..., i * plant.control_dim : (i + 1) * plant.control_dim] + plant.idle_control
            x = mean_step(plant, x, u, steps_later(t, i, plant.dt, plant.times[-1]))
        return xp.concatenate([*belief, self.filter.bounded(x)], axis=-1)

    def _record(self, memory: Array, action: Array, t: Any) -> Array:
        xp, plant, (begun, mean, covariance, pending) = namespace(memory), self.plant, self.parts(memory)
        queue = xp.concatenate([pending, self.problem.clip_control(action) - plant.idle_control], axis=-1)
        u, pending, begun = queue[..., : plant.control_dim], queue[..., plant.control_dim :], xp.ones(begun.shape)
        if self.problem.needs_filter:
            mean, covariance = self.filter.propagate(mean, covariance, u + plant.idle_control, t)
            # A filter that has overflowed begins again.
            begun = choose(xp.abs(xp.sum(mean, -1) + xp.sum(covariance, -1))[..., None] < 1e37, begun, 0.0)
        return xp.concatenate([begun, mean, covariance, pending], axis=-1)
