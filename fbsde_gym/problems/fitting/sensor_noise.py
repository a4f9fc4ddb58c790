"""Sensor noise in logged states, which least squares would take for a pull towards the mean.

A reading's error enters one transition's end and the next one's start, so a fit's errors alternate in sign along a
trajectory. The last error then tells how far off this reading is, as the innovation does in a Kalman filter.

errors: (count, n), of the next state
"""

import numpy as np

from fbsde_gym.problems.fitting.logs import Transitions

_LAGS, _ROUNDS = 8, 4
_FEWEST_LINKS = 100
_SLIGHT = 0.05  # a correlation too small to matter, however significant


def serial_correlation(data: Transitions, errors: np.ndarray, lags: range = range(1, 2)) -> np.ndarray:
    """(n,): of each state's error with those of so many steps before, on average, or 0 where it could be chance."""
    earlier = np.array([data.earlier(lag) for lag in lags])
    if (linked := earlier[-1] >= 0).sum() < max(_FEWEST_LINKS, len(errors) / 4):
        return np.zeros(errors.shape[1])
    now, before = errors[linked], errors[earlier[:, linked]]
    power, products = (now**2 + before[0] ** 2).sum(axis=0) / 2 + 1e-300, now * before.mean(axis=0)
    significant = np.abs(products.sum(axis=0)) > np.maximum(4 * np.linalg.norm(products, axis=0), _SLIGHT * power)
    return np.asarray(np.where(significant, products.sum(axis=0) / power, 0.0))


def filtered(data: Transitions, errors: np.ndarray) -> tuple[Transitions, np.ndarray]:
    """The transitions that have a past, with x replaced by its estimate given that past, and the Kalman gain (n, n)."""
    unit, linked = np.where(errors.any(axis=0), errors.std(axis=0), 1.0), data.previous >= 0
    s = (data.points - data.points.mean(axis=0)) / (data.points.std(axis=0) + 1e-300)
    s, n = np.column_stack([s, np.ones(len(s))]), len(unit)
    bias = np.zeros((s.shape[1], n))
    for _ in range(_ROUNDS):  # the errors are those of a biased fit, so the innovations and the bias are found together
        innovation = _innovations((errors - s @ bias) / unit, data.previous)
        effect, found = np.split(np.linalg.lstsq(np.hstack([innovation, s[linked]]), errors[linked])[0], [n])
        gain = np.eye(n) + (effect / unit[:, None]).T
        bias += (found - bias) @ gain.T
    data = data.take(linked)
    return data._replace(x=data.x + innovation @ effect), gain


def _innovations(errors: np.ndarray, previous: np.ndarray) -> np.ndarray:
    """For each transition that has a past: the part of the last error that older ones do not predict."""
    padded, earlier = np.vstack([errors, 0 * errors[0]]), np.append(previous, -1)
    rows, lagged = previous[previous >= 0], []
    for _ in range(_LAGS):
        lagged.append(padded[rows])
        rows = earlier[rows]
    older = np.hstack(lagged[1:])
    return np.asarray(lagged[0] - older @ np.linalg.lstsq(older, lagged[0])[0])
