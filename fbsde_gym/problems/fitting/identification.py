"""Identify a state-space model from standardised readings, on ever longer segments of the log."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fbsde_gym.problems.angles import Angles
from fbsde_gym.problems.fitting.shooting import Segments, StateSpace, shoot
from fbsde_gym.problems.fitting.subspace import Run, with_hidden_states
from fbsde_gym.problems.fitting.validation import growth

_LENGTHS = (16, 32, 64, 128, 256)  # of the segments. Short ones have few local minima, and long ones little bias.
_WIDTH = 8
_NETWORKS = 5  # from other random weights, of which the most typical is kept
_DECAY = 0.3, 1.0  # of their weights, over the number of independent errors in the log. It is least…
_READINGS_PER_WEIGHT = 5  # …with well over this many, and most with fewer
_ITERATIONS = 40
_MOST_WORK = 4e7  # rows × readings × weights². A longer log takes fewer iterations.
_GROWTH = 30.0  # of an error
_LOST = 0.25  # of the readings' spread: a larger error that has doubled means that the runs have lost the data
_EXACT, _GOOD = 1e-4, 0.15  # of the spread: errors that leave a network nothing to gain, and short segments little
_ALIKE = 2.0  # times the least error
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
    def is_full_length(self) -> bool:
        """Whether its segments are as long as any that are tried."""
        return len(self.path) > _LENGTHS[-2] or len(self.data.numbers) == self.data.numbers[-1] + 1

    @property
    def foreseeable(self) -> int:
        """The steps within which a free run's errors stay small, on an unstable or a chaotic plant too."""
        return int(np.log(_GROWTH) / max(growth(self.model.jacobians(self.path, self.data.u)[0]), 1e-6))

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
    return _lengthened(StateSpace.linear(runs, angles), logs, runs, [n for n in _LENGTHS if n <= longest], 0.0)


def identify(logs: list[Run], order: int, angles: Angles, rng: np.random.Generator) -> Identified:
    """A linear model, unless a network beside it pays. Where that still fits poorly, it begins on short segments."""
    best = linear = linear_fit(logs, order, angles)
    weights = linear.model.A.size + _WIDTH * sum(linear.model.A.shape)
    decay = np.clip(_READINGS_PER_WEIGHT * weights / linear.data.seen.sum(), *_DECAY)
    decay *= max(linear.correlation_time, 1.0) / linear.data.logged.sum()
    for lengths in (_LENGTHS[-2:], _LENGTHS):
        if best.error < _EXACT or (lengths is _LENGTHS and best.error < _GOOD and best.is_full_length):
            break
        start = linear if lengths is not _LENGTHS else linear_fit(logs, order, angles, lengths[0])
        tried = lengths if start.is_full_length or lengths is _LENGTHS else [len(start.path)]
        found: list[Identified] = []
        while len(found) < (_NETWORKS if not found or _beats(min(found, key=_drift), best, decay) else 2):
            found.append(_lengthened(start.model.widened(_WIDTH, rng), logs, start.runs, tried, decay))
        if _beats(typical := _most_typical(found), best, decay):
            best = typical
    return best


def free_runs(model: StateSpace, logs: list[Run], length: int, told: int) -> Identified:
    """On other logs. Each segment's start is fitted to its first `told` steps."""
    order, p = len(model.unit), logs[0].x.shape[1]
    data = Segments.of(logs, [Run(np.pad(run.filled.x, [(0, 0), (0, order - p)]), run.u) for run in logs], length)
    first = data._replace(y=data.y[:told], u=data.u[:told], logged=data.logged[:told])
    starts = shoot(model, first, data.guesses, _ITERATIONS, None)[1][0]
    return Identified(model, data, model.run(starts, data.u))


def _drift(found: Identified) -> float:
    """The error for each step, by which fits that had to stop at shorter segments are compared."""
    return found.error / len(found.path)


def _beats(found: Identified, other: Identified, decay: float) -> bool:
    network = found.model.weights[found.model.A.size :]
    return bool(2 * np.log(_drift(other) / _drift(found)) > _WORTHWHILE + decay * network @ network)


def _most_typical(found: list[Identified]) -> Identified:
    """Networks that fit the log alike may differ widely beyond it. This is their medoid under other controls."""
    best = min(found, key=_drift)
    found = [each for each in found if len(each.path) == len(best.path) and each.error < _ALIKE * best.error]
    u, p = best.data.u, best.data.y.shape[-1]
    others = np.concatenate([u[::-1], np.roll(u, 1, axis=1), np.roll(u, len(u) // 2, axis=0)[:, ::-1]], axis=1)
    runs = np.array([each.model.run(np.tile(each.path[0], (3, 1)), others)[..., :p] for each in found])
    distances = [np.sqrt(np.mean((runs - run) ** 2, axis=(1, 2, 3))).clip(max=10).sum() for run in runs]
    return found[np.lexsort([[each.error for each in found], distances])[0]]


def _lengthened(
    model: StateSpace, logs: list[Run], runs: list[Run], lengths: Sequence[int], decay: float
) -> Identified:
    """`runs` hold a first estimate of the whole state."""
    rows, found = sum(len(run.x) for run in logs), None
    work = rows * logs[0].x.shape[1] * len(model.weights) ** 2
    iterations = int(np.clip(_ITERATIONS * _MOST_WORK / work, 8, _ITERATIONS))
    for length in lengths:
        data = Segments.of(logs, runs, length)
        if found and len(data.y) == len(found.path):
            break
        fitted, path = shoot(model, data, data.guesses, iterations, decay)
        longer = Identified(fitted, data, path)
        if found and longer.foreseeable < len(path) < found.foreseeable / 4:
            continue  # a spurious unstable mode, which each segment's own start has turned into an offset at its end
        if found and longer.error > max(_LOST * (len(data.y) <= found.foreseeable), 2 * found.error):
            break
        found, model, runs = longer, fitted, longer.runs
    assert found is not None
    return found
