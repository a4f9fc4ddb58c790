"""Sensor noise in logged states, which least squares would take for a pull towards the mean.

A reading's error enters one transition's end and the next one's start, so a fit's errors alternate in sign along a
trajectory. The last error then tells how far off this reading is, as the innovation does in a Kalman filter.

errors: (count, n), of the next state
"""

import numpy as np

from fbsde_gym.problems.fitting.logs import Transitions

_LAGS = 8
_FEWEST_LINKS = 100
_SLIGHT = 0.05  # a correlation too small to matter, however significant


def serial_correlation(data: Transitions, errors: np.ndarray) -> np.ndarray:
    """(n,): of each state's error with that of the step before, or 0 where it could be chance."""
    linked = data.previous >= 0
    if linked.sum() < max(_FEWEST_LINKS, len(errors) / 4):
        return np.zeros(errors.shape[1])
    now, before = errors[linked], errors[data.previous[linked]]
    power, products = (now**2 + before**2).sum(axis=0) / 2 + 1e-300, now * before
    significant = np.abs(products.sum(axis=0)) > np.maximum(4 * np.linalg.norm(products, axis=0), _SLIGHT * power)
    return np.asarray(np.where(significant, products.sum(axis=0) / power, 0.0))


def filtered(data: Transitions, errors: np.ndarray) -> tuple[Transitions, np.ndarray]:
    """The transitions that have a past, with x replaced by its estimate given that past, and the Kalman gain (n, n)."""
    unit = np.where(errors.any(axis=0), errors.std(axis=0), 1.0)
    padded, previous, rows, lagged = (
        np.vstack([errors / unit, 0 * unit]),
        np.append(data.previous, -1),
        data.previous,
        [],
    )
    for _ in range(_LAGS):
        lagged.append(padded[rows])
        rows = previous[rows]
    linked = data.previous >= 0
    last, older = lagged[0][linked], np.hstack(lagged[1:])[linked]
    innovation = last - older @ np.linalg.lstsq(older, last)[0]
    data, points = data.take(linked), data.points[linked]
    s = (points - points.mean(axis=0)) / (points.std(axis=0) + 1e-300)
    effect = np.linalg.lstsq(np.column_stack([innovation, s, np.ones(len(s))]), errors[linked])[0][: len(unit)]
    return data._replace(x=data.x + innovation @ effect), np.eye(len(unit)) + (effect / unit[:, None]).T
