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
_BETTER = 0.6  # at most, the share of the variance that a model which is told the past leaves
_E_FOLDS = 10.0  # over a run. A fit to a stable plant gets nowhere near as many.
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
    if not runs or _show_instability(model, runs, dt):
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
            f"{names[i]} runs away to {path[step][control, i]:.3g} in {step * dt:.3g} s. Unless feedback held the "
            "plant, do not trust the model over such a time. Try another order=, or log a longer test that comes to "
            "rest at several controls."
        )


def growth(jacobians: np.ndarray) -> float:
    """The largest Lyapunov exponent for a step, of paths with those Jacobians (steps, paths, n, n)."""
    error, total = np.ones((*jacobians.shape[1:-1], 1)), 0.0
    for step, A in enumerate(jacobians):
        size = np.linalg.norm(error := A @ error, axis=1, keepdims=True) + 1e-300
        error, total = error / size, total + np.log(size).mean() * (step >= len(jacobians) // 2)
    return total / (len(jacobians) - len(jacobians) // 2)


def _show_instability(model: FittedModel, runs: list[Run], dt: float) -> bool:
    """Whether the runs speed up, or errors grow so fast along them that only feedback can have held the plant."""
    changes = [np.diff(run.x, axis=0) ** 2 for run in runs]
    first, last = (np.mean([each[::way][: len(each) // 5].mean(axis=0) for each in changes], axis=0) for way in (1, -1))
    x, u = max(runs, key=lambda run: len(run.x)).part(slice(_LONG_RUN))
    sizes = 1e-4 * (np.ptp(x, axis=0) + 1e-300)
    slopes = [(model(x + nudge, u, 0.0) - model(x - nudge, u, 0.0)) / sizes for nudge in np.diag(sizes)]
    jacobians = np.eye(len(sizes)) + dt / 2 * np.stack(slopes, axis=-1)
    return bool((len(runs) > 1 and (last > 4 * first).any()) or growth(jacobians[:, None]) * len(x) > _E_FOLDS)


def _variance_left(inputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Of each target, as a linear fit would leave on new data: Akaike's final prediction error."""
    (rows, count), fitted = inputs.shape, np.column_stack([inputs, np.ones(len(inputs))]) @ regression(inputs, targets)
    return np.asarray((targets - fitted).var(axis=0) * (rows + count) / (rows - count) if rows > 2 * count else np.inf)
