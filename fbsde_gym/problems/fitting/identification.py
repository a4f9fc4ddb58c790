"""Identify a state-space model from standardised readings, on ever longer segments of the log."""

from typing import NamedTuple

import numpy as np

from fbsde_gym.problems.angles import Angles
from fbsde_gym.problems.fitting.shooting import Segments, StateSpace, shoot
from fbsde_gym.problems.fitting.subspace import Run, with_hidden_states

_LENGTHS = (16, 32, 64, 128, 256)  # of the segments. Short ones have few local minima, and long ones little bias.
_WIDTH = 8
_LINEAR_DECAY = 0.01  # or a short log would fit a fast unstable mode that cancels a stable one
_ITERATIONS = 40
_MOST_WORK = 4e7  # rows × readings × weights². A longer log takes fewer iterations.
_GROWTH = 30.0  # of an error within a segment. Beyond it, an unstable plant's noise would rule the fit.
_LOST = 0.25  # of the readings' spread: a larger error that has doubled means that the runs have lost the data
_WORTHWHILE = 0.1  # in the logarithm of the mean square error, for a network


class Identified(NamedTuple):
    model: StateSpace
    data: Segments
    path: np.ndarray  # (steps, segments, n): its free runs

    @property
    def error(self) -> float:
        """The geometric mean of the readings' rms errors."""
        return float(np.exp(np.log(self.data.mean_squares(self.path)).mean() / 2))

    @property
    def runs(self) -> list[Run]:
        return self.data.as_runs(self.path)

    @property
    def correlation_time(self) -> float:
        """Of its errors, in steps. The log holds only one independent error in that many."""
        errors = self.data.errors(self.path) / self.data.mean_squares(self.path) ** 0.5
        products = [np.sum(errors[lag:] * errors[: len(errors) - lag]) for lag in range(len(errors))]
        return float(2 * np.sum(np.minimum.accumulate(products).clip(0)) / (products[0] + 1e-300) - 1)


def linear_fit(logs: list[Run], order: int, angles: Angles, longest: int = _LENGTHS[-1]) -> Identified:
    """`logs` hold the readings, with NaN for a missing one."""
    runs = with_hidden_states(logs, order, angles)
    return _lengthened(StateSpace.linear(runs, angles), logs, runs, [n for n in _LENGTHS if n <= longest], _LINEAR_DECAY)


def identify(logs: list[Run], order: int, angles: Angles, rng: np.random.Generator) -> Identified:
    """A linear model, unless a network beside it pays. That is tried from short segments, and from long ones."""
    short, linear = (linear_fit(logs, order, angles, longest) for longest in (_LENGTHS[0], _LENGTHS[-1]))
    decay = max(linear.correlation_time, 1.0) / linear.data.logged.sum()
    found = [(_criterion(linear, 0.0) - _WORTHWHILE, linear)]
    for start, lengths in ((short, _LENGTHS), (linear, _LENGTHS[-2:])):
        wide = _lengthened(start.model.widened(_WIDTH, rng), logs, start.runs, list(lengths), decay)
        found.append((_criterion(wide, decay), wide))
    return min(found, key=lambda each: each[0])[1]


def free_runs(model: StateSpace, logs: list[Run], length: int, told: int) -> Identified:
    """On other logs. Each segment's start is fitted to its first `told` steps."""
    order, p = len(model.unit), logs[0].x.shape[1]
    data = Segments.of(logs, [Run(np.pad(run.filled.x, [(0, 0), (0, order - p)]), run.u) for run in logs], length)
    first = data._replace(y=data.y[:told], u=data.u[:told], logged=data.logged[:told])
    starts = shoot(model, first, data.guesses, _ITERATIONS, None)[1][0]
    return Identified(model, data, model.run(starts, data.u))


def _criterion(found: Identified, decay: float) -> float:
    """A fit that had to stop at shorter segments counts as if its error grew in proportion."""
    network = found.model.weights
    return float(2 * np.log(found.error / len(found.path)) + decay * network @ network)


def _lengthened(model: StateSpace, logs: list[Run], runs: list[Run], lengths: list[int], decay: float) -> Identified:
    """`runs` hold a first estimate of the whole state."""
    rows, found = sum(len(run.x) for run in logs), None
    work = rows * logs[0].x.shape[1] * len(model.weights) ** 2
    iterations = int(np.clip(_ITERATIONS * _MOST_WORK / work, 8, _ITERATIONS))
    for length in lengths:
        data = Segments.of(logs, runs, length)
        if found and (len(data.y) == len(found.path) or _growth(found) * len(data.y) > np.log(_GROWTH)):
            break
        model, path = shoot(model, data, data.guesses, iterations, decay)
        longer = Identified(model, data, path)
        if found and longer.error > max(_LOST, 2 * found.error):
            break
        found, runs = longer, longer.runs
    assert found is not None
    return found


def _growth(found: Identified) -> float:
    """The largest Lyapunov exponent along the free runs, for a step."""
    jacobians, total = found.model.jacobians(found.path, found.data.u)[0], 0.0
    error = np.ones((*found.path.shape[1:], 1))
    for step, A in enumerate(jacobians):
        size = np.linalg.norm(error := A @ error, axis=1, keepdims=True) + 1e-300
        error, total = error / size, total + np.log(size).mean() * (step >= len(jacobians) // 2)
    return total / (len(jacobians) - len(jacobians) // 2)
