"""States of period 2π: their differences, the inputs that a network gets for them, and the check on the claim.

x: (..., n)    features: (..., n + k), with each angle's sine in its place and the k cosines last
"""

from collections.abc import Iterable, Sequence

import numpy as np

from fbsde_gym.checks import InputError
from fbsde_gym.problems.functions import ModelFunction
from fbsde_gym.tracing.arrays import Array, detached, namespace

Angles = tuple[int, ...]
TURN = 2 * np.pi
_PLACES = 0.37 + 1.61803 * np.arange(4)  # round the circle from the probes, and on no seam
_TURNS = (1, -1, 3)
_FAR_TURNS, _FEW, _EXACT = (*_TURNS, -10, 30, -100, 1000, -1000), 4, 1e-6
_NUDGE = 1e-2


def periods(angles: Angles, n: int) -> np.ndarray:
    """(n,), and 0 for a state that is no angle."""
    return np.asarray(TURN * np.isin(np.arange(n), angles))


def wrapped(values: Array, periods: np.ndarray) -> Array:
    """Each entry within half its period of 0. One whose period is 0 stays as it is."""
    if not periods.any():
        return values
    xp = namespace(values)
    columns = [(values[..., i], period) for i, period in enumerate(periods.tolist())]
    return xp.stack([a - detached(xp.floor(a / by + 0.5)) * by if by else a for a, by in columns], axis=-1)


def features(x: Array, angles: Angles) -> Array:
    if not angles:
        return x
    xp = namespace(x)
    columns = [xp.sin(x[..., i]) if i in angles else x[..., i] for i in range(x.shape[-1])]
    return xp.stack([*columns, *(xp.cos(x[..., i]) for i in angles)], axis=-1)


def by_feature(values: np.ndarray, angles: Angles) -> np.ndarray:
    """From one entry for each state to one for each feature."""
    return np.concatenate([values, values[..., list(angles)]], axis=-1)


def tangents(x: np.ndarray, angles: Angles) -> np.ndarray:
    """Each feature's derivative in its own state."""
    slopes, chosen = by_feature(np.ones_like(x), angles), x[..., list(angles)]
    slopes[..., list(angles)], slopes[..., x.shape[-1] :] = np.cos(chosen), -np.sin(chosen)
    return slopes


def check_periodic(
    functions: Iterable[ModelFunction], angles: Angles, names: Sequence[str], times: list[float]
) -> None:
    """A discrete step may itself give angles, and `observe` their multiples."""
    for function in functions:
        x, *u = function.probes
        slack = periods(angles, x.shape[1]) if function.name == "step" else np.zeros(1)
        slack = reading_periods(function, angles) if function.name == "observe" else slack
        for i in angles if function.constant is None else ():
            if not all(_is_periodic(function, i, t, slack, x, *u) for t in times):
                raise InputError(
                    f"angles says that {names[i]} has period 2π, but {function.name} changes over a whole turn. "
                    "Write it with sin and cos, or wrap the angle first, as in (angle + np.pi) % (2 * np.pi) - np.pi. "
                    "Or leave that state out of angles."
                )


def _is_periodic(function: ModelFunction, i: int, t: float, slack: np.ndarray, x: np.ndarray, u: Array = None) -> bool:
    axis = np.eye(x.shape[1])[i]
    x, u = np.vstack([x + place * axis for place in _PLACES]), None if u is None else np.tile(u, (len(_PLACES), 1))
    with np.errstate(all="ignore"):
        values, *others = (function(x + turns * TURN * axis, t, u).reshape(len(x), -1) for turns in (0, *_TURNS))
        finite = np.nan_to_num(values, posinf=0, neginf=0)
        allowed = 1e-4 * np.ptp(finite, axis=0) + 1e-6 * np.abs(finite).max(axis=0) + 1e-12 * np.abs(finite).max()
        return not any((np.abs(wrapped(other - values, slack)) > allowed).any() for other in others)


def periodic_states(functions: Iterable[ModelFunction], n: int, times: list[float]) -> Angles:
    """The states on which the model depends with period 2π, near the probes and far from them."""
    calls = [(function, t) for function in functions if function.constant is None for t in times]

    def is_angle(i: int) -> bool:
        depends = False
        for function, t in calls:
            within, across = _changes(function, i, t)
            if not (across <= _EXACT * within).all():
                return False
            depends = depends or bool(within.any())
        return depends

    return tuple(filter(is_angle, range(n)))


def _changes(function: ModelFunction, i: int, t: float) -> tuple[np.ndarray, np.ndarray]:
    """The most that each entry changes within a turn of that state, and over whole turns, beyond rounding."""
    x, *u = (probes[:_FEW] for probes in function.probes)
    axis, shifts = np.eye(x.shape[1])[i], np.add.outer(TURN * np.array([0, *_FAR_TURNS]), _PLACES)
    points = (x + shifts[..., None, None] * axis).reshape(-1, len(axis))
    with np.errstate(all="ignore"):
        values = function(points, t, *(np.tile(each, (shifts.size, 1)) for each in u)).reshape(len(points), -1)
        rounding = 1e-12 * np.abs(values).max(axis=0)
        if function.name == "step":  # it gives the angle itself
            values = wrapped(values - points, TURN * axis)
        values = values.reshape(*shifts.shape, len(x), -1)
        changes = np.ptp(values[0], axis=0).max(axis=0), np.abs(values - values[0]).max(axis=(0, 1, 2))
        return np.maximum(changes[0] - rounding, 0), np.maximum(changes[1] - rounding, 0)


def reading_periods(observe: ModelFunction, angles: Angles) -> np.ndarray:
    """(p,): a turn in each sensor's own units, where it reads a multiple of an angle as an encoder does, and else 0."""
    x, found = observe.probes[0], np.full(int(np.prod(observe.shape)), np.inf)
    for axis in np.eye(x.shape[1])[list(angles)]:
        points = np.vstack([x + place * axis for place in _PLACES])
        with np.errstate(all="ignore"):
            change = (observe(points + _NUDGE * axis) - observe(points)).reshape(len(points), -1)
        slope = np.median(change, axis=0)
        even = (np.abs(change - slope) < 1e-3 * np.abs(slope)).mean(axis=0) > 0.9  # but for those on a seam
        found = np.where(even, np.minimum(found, TURN * np.abs(slope) / _NUDGE), found)
    return np.where(found < np.inf, found, 0.0)
