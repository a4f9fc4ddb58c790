"""Faults of logged transitions that show before any fit: wrapped angles, outliers, and controls that did not vary."""

import numpy as np
from scipy.spatial import KDTree

from fbsde_gym.checks import InputError, warn
from fbsde_gym.problems.fitting.logs import Transitions, resolution

_TURNS = {"2π": 2 * np.pi, "360": 360.0}
_OUTLYING = 7.0  # robust standard deviations
_NEIGHBOURS, _MOST_REFERENCES = 40, 5000
_EXACT = 1e-5  # of a state's change: smaller errors are rounding
_DEPENDENT = 0.03  # of a control's spread: with less variation of its own, its effect is lost in the model's error
_FEWEST_ON_A_LIMIT = 4  # outliers
_TOGETHER = (
    "u[{}] always moved together with other controls, so the data cannot tell their effects apart. Add random actions "
    "to each by itself."
)
_UNCERTAIN = 0.25  # the standard error of a control's effect, against all that the model explains


def unwrapped(data: Transitions) -> Transitions:
    """With each step across an angle's seam taken the short way round."""
    x_next = data.x_next.copy()
    for i, change in enumerate((data.x_next - data.x).T):
        low, high = np.quantile([data.x[:, i], data.x_next[:, i]], [0.002, 0.998])
        for label, turn in _TURNS.items():
            short = (change + turn / 2) % turn - turn / 2
            across = np.abs(np.abs(change) - turn) < turn / 4
            if across.all() or high - low > 1.01 * turn:
                continue
            across &= np.abs(short) <= 3 * np.quantile(np.abs(change[~across]), 0.95)
            if across.any():
                x_next[across, i] = (data.x[:, i] + short)[across]
                warn(
                    f"x[{i}] looks like an angle that wraps at {label}, so {across.sum():,} steps across the seam were "
                    "unwrapped. The model is not periodic, and holds only within the logged range. For one that is, "
                    f"give it in radians and pass angles=[{i}]."
                )
    return data._replace(x_next=x_next)


def as_applied(data: Transitions, delay: int) -> Transitions:
    """Under a delay, a log may hold the commands and not the controls that arrived. The better linear fit tells."""
    if not delay or ((earlier := data.earlier(delay)) >= 0).mean() < 0.25:
        return data
    options = [each.take(earlier >= 0) for each in (data, data._replace(u=data.u[earlier]))]
    own, shifted = (_spread(_linear_errors(_standardised(a.points), a.x_next - a.x), 1e-300) for a in options)
    if np.log(shifted / own).sum() > -0.01:
        return data
    warn(f"u acts {delay} steps after it was logged, so it was shifted by delay={delay} before the fit.")
    return options[1]


def without_outliers(data: Transitions) -> Transitions:
    """An outlier is far from a robust linear fit, and its neighbours are not: a nonlinearity would move them too."""
    s, change = _standardised(data.points), data.x_next - data.x
    floor = np.maximum(_EXACT * _spread(change, 0.0) + 1e-7 * np.abs(np.median(data.x, axis=0)), resolution(data.x) / 3)
    errors, outlying = _robust_errors(s, change, floor), np.zeros(len(s), dtype=bool)
    suspects = np.flatnonzero((np.abs(errors) > _OUTLYING * _spread(errors, floor)).any(axis=1))
    for _ in range(3 if suspects.size else 0):  # those found first no longer hide others among them
        others = np.flatnonzero(~outlying)[:: 1 + len(s) // (10 * _MOST_REFERENCES)]
        neighbours = others[KDTree(s[others]).query(s[suspects], _NEIGHBOURS)[1]]
        around, center = errors[neighbours], s[neighbours].mean(axis=1)
        radius = np.linalg.norm(s[neighbours] - center[:, None], axis=-1).mean(axis=1) + 1e-300
        beyond = (np.linalg.norm(s[suspects] - center, axis=-1) / radius).clip(1, 3)  # at the data's edge they say less
        middle = np.median(around, axis=1)
        local = np.maximum(1.48 * np.median(np.abs(around - middle[:, None]), axis=1), _spread(errors, floor))
        outlying[suspects] |= (np.abs(errors[suspects] - middle) > _OUTLYING * local * beyond[:, None]).any(axis=1)
    outlying &= ~_on_a_limit(data, outlying)
    if outlying.any():
        rows = ", ".join(map(str, np.flatnonzero(outlying)[:3]))
        warn(
            f"{outlying.sum():,} of {len(s):,} transitions are outliers, and are left out (rows {rows}…). Spikes look "
            "so, and so do resets between episodes, which a list of trajectories avoids. If they are real jumps of "
            'the plant, pass jumps=, or outliers="keep".'
        )
    return data.take(~outlying)


def _on_a_limit(data: Transitions, outlying: np.ndarray) -> np.ndarray:
    """The steps at an end of a state's range, if outliers gather there. A spike or a reset would jump to get there."""
    found, both = np.zeros(len(outlying), dtype=bool), np.stack([data.x, data.x_next])
    if outlying.sum() < _FEWEST_ON_A_LIMIT:
        return found
    (low, high), change = np.quantile(both[:, ~outlying], [0, 1], axis=(0, 1)), np.abs(data.x_next - data.x)
    plausible = (np.abs(both - (low + high) / 2) <= high - low).all(axis=(0, 2))
    for i, way in np.ndindex(data.x.shape[1], 2):
        rows = np.flatnonzero(plausible & (change[:, i] <= change[~outlying, i].max()))
        rows = rows[np.argsort((both[:, rows, i] * (1 - 2 * way)).min(axis=0))]
        chance = 0.05 + 2 * outlying.mean()  # the end reaches as far as outliers are more frequent than this
        if (excess := np.cumsum(outlying[rows] - chance)).max(initial=0) >= _FEWEST_ON_A_LIMIT * (1 - chance):
            depths = (both[:, rows, i] * (1 - 2 * way)).min(axis=0)
            found[rows[depths <= depths[excess.argmax()] + np.median(change[rows[: excess.argmax() + 1], i])]] = True
    return found


def check_controls(u: np.ndarray) -> None:
    if (still := np.flatnonzero(np.ptp(u, axis=0) == 0)).size:
        raise InputError(f"u[{still[0]}] never varies, so the data cannot show what it does. Add random actions.")
    s = (u - u.mean(axis=0)) / u.std(axis=0)
    for j in range(u.shape[1]):
        if _linear_errors(np.delete(s, j, axis=1), s[:, j]).std() < 1e-6:
            raise InputError(_TOGETHER.format(j))


def check_excitation(data: Transitions) -> None:
    """Refuse or warn where the data cannot tell a control's effect from that of the states or of another control."""
    check_controls(data.u)
    points, change, n = data.points, data.x_next - data.x, data.x.shape[1] + len(data.angles)
    s = (points - points.mean(axis=0)) / np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), 1.0)
    errors = _linear_errors(s, change)
    explained = (change - errors).std(axis=0)
    noise_to_signal = np.min(errors.std(axis=0)[explained > 0] / explained[explained > 0], initial=np.inf)
    for j in range(data.u.shape[1]):
        others, control = np.delete(s, n + j, axis=1), s[:, n + j]
        if _linear_errors(s[:, :n], control).std() < 1e-6:
            raise InputError("u is a linear function of x, so the data cannot tell them apart. Add random actions.")
        if (own := _linear_errors(others, control).std()) < 1e-6:
            raise InputError(_TOGETHER.format(j))
        least = min(own, _local_error(others, control))
        if least < _DEPENDENT or (own < 0.5 and noise_to_signal / own / len(s) ** 0.5 > _UNCERTAIN):
            warn(
                f"u[{j}] is nearly a function of x and any other controls, as under feedback, so the data can hardly "
                "tell their effects apart, and the model may be far off for any other policy. Add random actions."
            )


def _spread(values: np.ndarray, floor: np.ndarray | float) -> np.ndarray:
    """A standard deviation that up to a fifth of the rows cannot move."""
    return np.asarray(np.maximum(np.quantile(np.abs(values - np.median(values, axis=0)), 0.8, axis=0) / 1.28, floor))


def _standardised(points: np.ndarray) -> np.ndarray:
    spread = _spread(points, 0.0)
    return np.asarray((points - np.median(points, axis=0)) / np.where(spread > 0, spread, points.std(axis=0) + 1e-300))


def _linear_errors(inputs: np.ndarray, targets: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
    inputs = np.column_stack([inputs, np.ones(len(inputs))])
    return np.asarray(targets - inputs @ np.linalg.lstsq(inputs * weights, (targets.T * np.ravel(weights)).T)[0])


def _robust_errors(s: np.ndarray, change: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """By iteratively reweighted least squares, with Cauchy's weights. Far-off points start with little say."""
    errors, remote = change - np.median(change, axis=0), np.maximum(np.abs(s).max(axis=1) / _OUTLYING, 1)
    for _ in range(12):
        distance = np.abs(errors / (_spread(errors, floor) + 1e-300)).max(axis=1).clip(max=1e100)
        errors = _linear_errors(s, change, (1 / remote**2 / np.hypot(1, distance))[:, None])
    return errors


def _local_error(inputs: np.ndarray, target: np.ndarray) -> float:
    """The spread of the target about linear fits to neighbourhoods, which follow any smooth or clipped feedback."""
    inputs, target = (a[:: 1 + len(target) // _MOST_REFERENCES] for a in (inputs, target))
    count = min(len(target), max(_NEIGHBOURS, 8 * inputs.shape[1]))
    groups = KDTree(inputs).query(inputs[:: 1 + len(target) // 100], count)[1]
    return float(np.quantile([_linear_errors(inputs[rows], target[rows]).std() for rows in groups], 2 / 3))
