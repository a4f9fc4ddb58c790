"""Faults of a fitted model that one step hides: a missing state, and an instability that the data do not have."""

from collections.abc import Sequence

import numpy as np

from fbsde_gym.checks import warn
from fbsde_gym.problems.fitting.logs import Transitions
from fbsde_gym.problems.fitting.model import FittedModel
from fbsde_gym.problems.fitting.sensor_noise import serial_correlation
from fbsde_gym.problems.fitting.subspace import Run, regression

_PERSISTENT = 0.3  # the serial correlation of errors, and their share of a step's change, that show a missing state
_BEYOND_SENSOR_NOISE = range(2, 10)  # the lags that show it where sensor noise rules the first
_PAST = 4  # steps
_BETTER, _FEEDBACK = 0.6, 0.85  # at most, the share of a variance that the past leaves, and of a control's the state
_FEWEST_STEPS, _LONG_RUN = 50, 1000  # that show the data to be bounded, and that test the model
_FAR = 10.0  # ranges of the data
_HELD = 16  # controls


def warn_of_a_missing_state(model: FittedModel, data: Transitions, errors: np.ndarray, names: Sequence[str]) -> None:
    """If a state's errors follow from earlier ones, or a linear model that is told the past beats this one."""
    found = serial_correlation(data, errors) > _PERSISTENT
    found |= serial_correlation(data, errors, _BEYOND_SENSOR_NOISE) > 0
    earlier = np.array([data.earlier(lag) for lag in range(1, _PAST + 1)])
    if (linked := earlier[-1] >= 0).sum() >= max(_FEWEST_STEPS, len(errors) / 4):
        now, change = data.points[linked], (data.x_next - data.x)[linked]
        told = _variance_left(np.hstack([now, *data.points[earlier[:, linked]]]), change)
        found |= told < _BETTER * np.minimum(_variance_left(now, change), np.maximum(model.fit.error**2, errors.var(0)))
    if (hidden := np.flatnonzero(found & (model.fit.error > _PERSISTENT * model.fit.change))).size:
        warn(
            f"The fit's errors in {names[hidden[0]]} persist from step to step, which the model takes for white noise. "
            "A state may be missing, such as a velocity, or the controls may act with a delay. Add it to x, or pass "
            f"order={len(names) + 1} or more to fit hidden states."
        )


def warn_of_instability(model: FittedModel, runs: list[Run], dt: float, names: Sequence[str]) -> None:
    """`runs` hold whole states, of which the first have `names`. An integrator only drifts, and is let pass."""
    runs = [run for run in runs if len(run.x) >= _FEWEST_STEPS]
    if not runs or _may_be_unstable([Run(run.x[:, : len(names)], run.u) for run in runs]):
        return
    x, u = map(np.vstack, zip(*runs, strict=True))
    middle, reach = np.median(x, axis=0), np.ptp(x, axis=0) + 1e-300
    held = np.vstack([u.min(axis=0), u.max(axis=0), u[:: 1 + len(u) // _HELD]])
    path, steps = [np.tile(middle, (len(held), 1))], min(5 * max(len(run.x) for run in runs), _LONG_RUN)
    for _ in range(steps):
        path.append((path[-1] + dt * model(path[-1], held, 0.0)).clip(middle - 1e100 * reach, middle + 1e100 * reach))
    distances = np.abs((np.array(path) - middle) / reach)[..., : len(names)]
    _, half, whole = np.maximum.accumulate(distances)[[0, steps // 2, -1]]
    # In twice the time, two integrators in a row go four times as far.
    if (unstable := (whole > _FAR) & ((whole > 5 * half) | (half > 1e50))).any():
        control, i = np.argwhere(unstable)[0]
        step = np.argmax(distances[:, control, i] > _FAR)
        warn(
            f"The model is unstable, and the data are not: under a constant control of {held[control].round(3)}, "
            f"{names[i]} runs away to {path[step][control, i]:.3g} in {step * dt:.3g} s. Do not trust it over such a "
            "time. Fit hidden states with order=, or log a longer test that comes to rest at several controls."
        )


def _may_be_unstable(runs: list[Run]) -> bool:
    """Whether the runs speed up, or were logged under feedback, which may have held an unstable plant."""
    changes = [np.diff(run.x, axis=0) ** 2 for run in runs]
    first, last = (np.mean([each[::way][: len(each) // 5].mean(axis=0) for each in changes], axis=0) for way in (1, -1))
    x, u = (
        np.concatenate([np.lib.stride_tricks.sliding_window_view(each, _PAST + 1, axis=0) for each in column])
        for column in zip(*runs, strict=True)
    )
    habit, reaction = u[..., :-1].reshape(len(u), -1), x[..., -2:].reshape(len(x), -1)
    feedback = _variance_left(np.hstack([habit, reaction]), u[..., -1]) < _FEEDBACK * _variance_left(habit, u[..., -1])
    return bool((len(runs) > 1 and (last > 4 * first).any()) or feedback.any())


def _variance_left(inputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Of each target, as a linear fit would leave on new data: Akaike's final prediction error."""
    (rows, count), fitted = inputs.shape, np.column_stack([inputs, np.ones(len(inputs))]) @ regression(inputs, targets)
    return np.asarray((targets - fitted).var(axis=0) * (rows + count) / (rows - count) if rows > 2 * count else np.inf)
