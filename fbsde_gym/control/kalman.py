"""The extended Kalman filter of a problem whose hidden constants and disturbances stand among its states.

It runs on any kind of array. Its gains pass on no derivative. It is `given` the scaled parameters, if there are any.
mean: (batch, n)    covariance: (batch, n (n + 1) / 2), the upper triangle by rows    readings: (batch, p)
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fbsde_gym.control.sensor_model import SensorModel
from fbsde_gym.problems.angles import wrapped
from fbsde_gym.problems.geometry import Geometry
from fbsde_gym.problems.problem import Problem
from fbsde_gym.steps.layout import Parts
from fbsde_gym.steps.limits import within
from fbsde_gym.steps.quaternions import normalised
from fbsde_gym.tracing.arrays import Array, choose, constant, detached, matvec, namespace
from fbsde_gym.tracing.jacobians import linearised

# Of a step's change. Without it, exact readings of a state without noise would be infinitely telling.
_MODEL_ERROR = 1e-3
_ROUNDING = 1.2e-7  # of a reading, which is a float32
_TINY = 1e-36
_DEGENERATE = 1e-5  # of an exact reading's variance. If earlier readings leave less, in float32 that is rounding.
_PRIOR_DRAWS = 16_384
# A reading that is used is never more standard deviations than this from its forecast: the forecast's grow to fit.
_FIRST_SURPRISE, _LATER_SURPRISE = 5.0, 1e3
_GATE = 8.0  # standard deviations, beyond which a reading is an outlier
PERSISTENT = 3.0  # outliers in a row: the last of them is believed, and the forecast is not
# Under an infinite horizon, the share of its prior variance that a hidden constant regains in 1 / discount.
WANDER = 1e-3
_RANDOM_WALK = 0.125  # of its size squared: the variance that a disturbance gains over the time that counts


class KalmanFilter:
    def __init__(self, task: Problem, wander: float) -> None:
        problem, blocks = task.augmented, task.layout
        n = self.n = blocks.size - task.parameter_dim
        self.problem, self._step = problem, problem.dynamics.with_model(lambda *_: 0.0)
        self.geometry = Geometry(problem.x0[:n], problem.angles, problem.quaternions)
        constants, disturbances = np.zeros((2, n))
        constants[blocks["constants"]] = disturbances[blocks["disturbances"]] = 1
        self._hidden, self._limit = constants + disturbances, np.where(constants, 1.0, problem.state_limit[:n])
        self._wander = wander * problem.discount * problem.dt * constants
        self._random_walk = _RANDOM_WALK * problem.dt / problem.time_ahead * disturbances
        self._upper, self._places = np.triu_indices(n), np.zeros((n, n), dtype=int)
        self.covariance_size = len(self._upper[0])
        self._places[self._upper] = self._places.T[self._upper] = np.arange(self.covariance_size)
        self.diagonal = np.diag(self._places).copy()  # where the variances stand

    @cached_property
    def sensors(self) -> SensorModel:
        return SensorModel(self.problem)

    @cached_property
    def prior(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the covariance of the starts."""
        problem, n = self.problem, self.n
        if problem.start is None and not problem.quaternions:
            return problem.x0[:n], self.packed(np.diag(problem.start_spread[:n] ** 2 / 3))
        starts = self.geometry.aligned(problem.draw_starts(np.random.default_rng(0), _PRIOR_DRAWS)[:, :n])
        return starts.mean(axis=0), self.packed(np.atleast_2d(np.cov(starts.T)))

    @cached_property
    def _reach(self) -> np.ndarray:
        """(n,): the square of how far noise and a typical control move each state in a few steps, by the Gramian."""
        problem, x, size = self.problem, self.prior[0][None], self.problem.control_size
        with np.errstate(all="ignore"):
            u = problem.clip_control(problem.idle_control + size * np.vstack([np.eye(len(size)), -np.eye(len(size))]))
            idle, A, Q = self.transition(x, self.prior[1][None], problem.idle_control[None], 0.0)
            pushes = self.geometry.difference(self.step(x.repeat(len(u), axis=0), u, 0.0), idle)
            gramian = added = Q[0] + pushes.T @ pushes / 2
            for _ in range(np.clip(self.n - 1, 1, 3)):
                gramian = A[0] @ gramian @ A[0].T + added
        return np.asarray(np.nan_to_num(np.diag(gramian), posinf=0) * (1 - self._hidden))

    @cached_property
    def _first_surprises(self) -> np.ndarray:
        """(p,): the square of how far a start's own readings may lie from those of the mean."""
        starts = self.problem.draw_starts(np.random.default_rng(0), _PRIOR_DRAWS // 8)[:, : self.n]
        with np.errstate(all="ignore"):
            readings = self.sensors.expected(
                self._whole(np.vstack([self.prior[0], self.geometry.aligned(starts)])), 0.0
            )
        return np.asarray(4 * np.fmax.reduce(wrapped(readings - readings[0], self.sensors.periods) ** 2))

    def belief(self, memory: Parts) -> tuple[Array, Array]:
        """The mean and the covariance. Before an episode has begun, they are the prior's."""
        begun = memory["begun"] if memory["begun"] is True else memory["begun"][..., None]
        mean, covariance = memory["mean"], memory["covariance"]
        return choose(begun, mean, self.prior[0]), choose(begun, covariance, self.prior[1][: covariance.shape[-1]])

    def step(self, mean: Array, u: Array, t: Any, given: Array = None, **noise: Array) -> Array:
        return self._step(self._whole(mean, given), u, t, **noise)[0][..., : self.n]

    def packed(self, matrix: Array) -> Array:
        return matrix[..., self._upper[0], self._upper[1]]

    def unpacked(self, covariance: Array) -> Array:
        return covariance[..., self._places]

    def propagate(self, mean: Array, covariance: Array, u: Array, t: Any, given: Array = None) -> tuple[Array, Array]:
        """Across a step under the applied control."""
        following, A, Q = self.transition(mean, covariance, u, t, given)
        return following, self.packed(A @ self.unpacked(covariance) @ A.mT + Q)

    def transition(self, mean: Array, covariance: Array, u: Array, t: Any, given: Array = None) -> tuple[Array, ...]:
        """The next mean, its Jacobian, and the covariance that the step adds."""
        xp, problem = namespace(mean), self.problem
        calm = xp.zeros((*mean.shape[:-1], problem.noise_dim))
        nudges = self._nudges(mean, covariance), calm + 0.01 * problem.dt**0.5
        fixed = [u, self._whole(mean, given)[..., self.n :]]
        following, (A, B) = linearised(lambda x, dw, u, p: self.step(x, u, t, p, dw=dw), (mean, calm), nudges, fixed)
        Q = B @ B.mT
        if not problem.scheme.is_one_euler_step:  # the Brownian path within the step, beyond its total
            inner = A @ B - B
            Q = Q + inner @ inner.mT / 12
        own = (_MODEL_ERROR * detached(wrapped(following - mean, self.geometry.periods))) ** 2
        own = own + constant(self._random_walk, mean) if self._random_walk.any() else own
        if self._wander.any():
            own = own + constant(self._wander, mean) * xp.maximum(1 / 3 - covariance[..., self.diagonal], 0.0)
        Q = Q * problem.dt + own[..., None] * constant(np.eye(self.n), mean)
        kicks = problem.jumps and constant(problem.jumps.kick_covariance(problem.dt)[: self.n, : self.n], mean)
        return following, A, Q if kicks is None else Q + kicks

    def sensed(
        self, mean: Array, covariance: Array, readings: Array, t: Any, given: Array = None
    ) -> tuple[Array, Array]:
        """How far the readings lie from those that are expected, and the Jacobian of the latter."""
        expected, periods, nudges = self.sensors.expected, self.sensors.periods, self._nudges(mean, covariance)
        whole = self._whole(mean, given)
        if self.problem.quaternions:
            readings = self.sensors.on_the_side_of(readings, expected(whole, t))

        def miss(x: Array, y: Array, given: Array) -> Array:
            return wrapped(expected(self._whole(x, given), t) - y, periods)

        misses, (H,) = linearised(miss, [mean], [nudges], [readings, whole[..., self.n :]])
        return -misses, H

    def correct(self, belief: Parts, readings: Array, present: Sequence[Array], t: Any, given: Array = None) -> Parts:
        """By one reading after another, which inverts no matrix. Joseph's form keeps float32 enough digits.

        A reading that is missing or is an outlier is skipped. A first or a persistent outlier refutes the forecast
        instead, and then every state becomes as uncertain as that reading's error suggests.
        """
        xp, begun, eye = namespace(readings), belief["begun"], constant(np.eye(self.n), readings)
        mean, covariance = self.belief(belief)
        forecast = covariance[..., self.diagonal]
        (surprises, H), shift, counts = self.sensed(mean, covariance, readings, t, given), xp.zeros(mean.shape), []
        moments = self.problem.jumps.moments[:, : self.n] if self.problem.jumps else np.zeros((2, self.n))
        kicks = (_GATE * np.abs(moments).sum(axis=0)) ** 2
        for i, noise in enumerate(self.sensors.variances.tolist()):
            h, P, count = H[..., i, :], self.unpacked(covariance), belief["outliers"][..., i]
            innovation = choose(present[i], surprises[..., i] - xp.sum(h * shift, axis=-1), 0.0)
            error, variance = detached(innovation) ** 2, noise + (_ROUNDING * detached(readings[..., i])) ** 2 + _TINY
            reach, expected = h**2 @ constant(self._reach, h), xp.sum(h * matvec(P, h), -1) + variance
            allowed = choose(begun, h**2 @ constant(kicks, h), float(self._first_surprises[i]))
            outlying = error > _GATE**2 * expected + reach + allowed
            if not noise:  # an exact sensor has no outliers, and can refute only the start
                outlying = choose(begun, False, outlying)
            rising = choose(begun, xp.minimum(count + 1, PERSISTENT), PERSISTENT)
            counts.append(count := choose(outlying, rising, xp.maximum(count - 1, 0.0)))
            inflation = choose((count >= PERSISTENT) & (reach > 1e-12 * error), error / (reach + _TINY), 0.0)
            used = choose(present[i], choose(outlying, count >= PERSISTENT, True), False)
            allowed = choose(begun, _LATER_SURPRISE, _FIRST_SURPRISE) ** 2
            missing = choose(used, xp.maximum(error / allowed - expected - inflation * reach, 0.0), 0.0)
            along = h / (xp.sum(h * h, axis=-1) + _TINY)[..., None]
            P = P + (inflation[..., None] * constant(self._reach, h))[..., None] * eye
            P = self.unpacked(self.packed(P + _outer(along * missing[..., None], along)))
            Ph = matvec(P, h)
            least = 0.0 if noise else _DEGENERATE * xp.sum(h * h * forecast, axis=-1)
            gain = Ph * choose(used, 1 / (xp.maximum(xp.sum(h * Ph, axis=-1), least) + variance), 0.0)[..., None]
            P = P - _outer(gain, Ph)
            covariance = self.packed(P - _outer(matvec(P, h) - gain * variance[..., None], gain))
            shift = shift + detached(gain) * innovation[..., None]
        return {"mean": self.bounded(mean + shift), "covariance": covariance, "outliers": xp.stack(counts, axis=-1)}

    def bounded(self, mean: Array) -> Array:
        """Within the state's limit and the constants' ranges, and each angle within ±π. NaN counts as the upper end."""
        return within(normalised(wrapped(mean, self.geometry.periods), self.geometry.quaternions), self._limit)

    def _whole(self, mean: Array, given: Array = None) -> Array:
        """The augmented problem's state. By default the parameters stand at their middles."""
        xp, count = namespace(mean), self.problem.state_dim - self.n
        if not count:
            return mean
        return xp.concatenate([mean, xp.zeros((*mean.shape[:-1], count)) if given is None else given], axis=-1)

    def _nudges(self, mean: Array, covariance: Array) -> Array:
        """For central differences, where the model cannot be traced."""
        xp = namespace(mean)
        return detached(0.01 * xp.sqrt(xp.abs(covariance[..., self.diagonal])) + 1e-5 * xp.abs(mean) + 1e-9)


def _outer(a: Array, b: Array) -> Array:
    return a[..., :, None] * b[..., None, :]
