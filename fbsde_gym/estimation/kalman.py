"""The extended Kalman filter of a problem whose hidden constants stand among its states.

It runs on NumPy arrays and on traced ones. Its gains pass on no derivative.
mean: (batch, n)    covariance: (batch, n (n + 1) / 2), the upper triangle by rows    readings: (batch, p)
"""

from functools import cached_property
from typing import Any

import numpy as np

from fbsde_gym.problems.angles import wrapped
from fbsde_gym.problems.derived import mean_step
from fbsde_gym.problems.problem import Problem
from fbsde_gym.tracing.arrays import Array, choose, detached, matvec, namespace
from fbsde_gym.tracing.jacobians import linearised

_MODEL_ERROR = (
    1e-3  # of a step's change. Without it, exact readings of a state without noise would be infinitely telling.
)
_ROUNDING = 1.2e-7  # of a reading, which is a float32
_TINY = 1e-36
_PRIOR_DRAWS = 16_384
# A reading that is more standard deviations than this from its forecast shows that the forecast was overconfident.
FIRST_GATE, LATER_GATE = 5.0, 1e3


class KalmanFilter:
    """The last `constants` of the problem's states are scaled hidden constants."""

    def __init__(self, problem: Problem, constants: int) -> None:
        n = self.n = problem.state_dim
        self.problem, self._limit = problem, np.where(np.arange(n) < n - constants, problem.state_limit, 1.0)
        self._upper, self._places = np.triu_indices(n), np.zeros((n, n), dtype=int)
        self.covariance_size = len(self._upper[0])
        self._places[self._upper] = self._places.T[self._upper] = np.arange(self.covariance_size)
        self.diagonal = np.diag(self._places)  # where the variances stand

    @cached_property
    def prior(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the covariance of the starts."""
        problem = self.problem
        if problem.start is None:
            return problem.x0, self.packed(np.diag(problem.start_spread**2 / 3))
        starts = problem.draw_starts(np.random.default_rng(0), _PRIOR_DRAWS)
        return starts.mean(axis=0), self.packed(np.atleast_2d(np.cov(starts.T)))

    def packed(self, matrix: Array) -> Array:
        return matrix[..., self._upper[0], self._upper[1]]

    def unpacked(self, covariance: Array) -> Array:
        return covariance[..., self._places]

    def propagate(self, mean: Array, covariance: Array, u: Array, t: Any) -> tuple[Array, Array]:
        """Across a step under the applied control."""
        following, A, Q = self.transition(mean, covariance, u, t)
        return following, self.packed(A @ self.unpacked(covariance) @ A.mT + Q)

    def transition(self, mean: Array, covariance: Array, u: Array, t: Any) -> tuple[Array, Array, Array]:
        """The next mean, its Jacobian, and the covariance that the step adds."""
        xp, problem, eye = namespace(mean), self.problem, np.eye(self.n)
        calm = xp.zeros((*mean.shape[:-1], problem.noise_dim))
        nudges = self._nudges(mean, covariance), calm + 0.01 * problem.dt**0.5
        following, (A, B) = linearised(lambda x, dw, u: mean_step(problem, x, u, t, dw), (mean, calm), nudges, [u])
        Q = B @ B.mT
        if not problem.scheme.is_one_euler_step:  # the Brownian path within the step, beyond its total
            within = A @ B - B
            Q = Q + within @ within.mT / 12
        Q = Q * problem.dt + (_MODEL_ERROR * detached(wrapped(following - mean, problem.periods)))[..., None] ** 2 * eye
        return following, A, Q + problem.jumps.kick_covariance(problem.dt) if problem.jumps else Q

    def sensed(self, mean: Array, covariance: Array, t: Any) -> tuple[Array, Array]:
        """The expected readings, and their Jacobian."""
        expected, (H,) = linearised(lambda x: self.problem.readings(x, t), [mean], [self._nudges(mean, covariance)])
        return expected, H

    def correct(self, mean: Array, covariance: Array, readings: Array, t: Any, gate: Any) -> tuple[Array, Array]:
        """By one reading after another, which inverts no matrix. Joseph's form keeps float32 enough digits."""
        xp, (expected, H) = namespace(mean), self.sensed(mean, covariance, t)
        shift, surprises = xp.zeros(mean.shape), wrapped(readings - expected, self.problem.reading_periods)
        for i, noise in enumerate(self.problem.sensor_noise.tolist()):
            h, P = H[..., i, :], self.unpacked(covariance)
            innovation = surprises[..., i] - xp.sum(h * shift, axis=-1)
            variance = noise**2 + (_ROUNDING * detached(readings[..., i])) ** 2 + _TINY
            missing = xp.maximum((detached(innovation) / gate) ** 2 - xp.sum(h * matvec(P, h), -1) - variance, 0.0)
            along = h / (xp.sum(h * h, axis=-1) + _TINY)[..., None]
            P = self.unpacked(self.packed(P + _outer(along * missing[..., None], along)))
            Ph = matvec(P, h)
            gain = Ph / (xp.maximum(xp.sum(h * Ph, axis=-1), 0.0) + variance)[..., None]
            P = P - _outer(gain, Ph)
            covariance = self.packed(P - _outer(matvec(P, h) - gain * variance[..., None], gain))
            shift = shift + gain * innovation[..., None]
        return self.bounded(mean + shift), covariance

    def bounded(self, mean: Array) -> Array:
        """Within the state's limit and the constants' ranges, and each angle within ±π. NaN counts as the upper end."""
        mean = wrapped(mean, self.problem.periods)
        return choose(mean < self._limit, choose(mean > -self._limit, mean, -self._limit), self._limit)

    def _nudges(self, mean: Array, covariance: Array) -> Array:
        """For central differences, where the model cannot be traced."""
        xp = namespace(mean)
        return 0.01 * xp.sqrt(xp.abs(covariance[..., self.diagonal])) + 1e-5 * xp.abs(mean) + 1e-9


def _outer(a: Array, b: Array) -> Array:
    return a[..., :, None] * b[..., None, :]
