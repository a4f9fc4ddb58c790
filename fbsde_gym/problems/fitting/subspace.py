"""A first estimate of hidden states, as in subspace identification: what the past adds to a forecast of the future."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fbsde_gym.problems.angles import Angles, features

_RIDGE = 1e-3  # of the forecast, as a smooth log would otherwise give states that are differences of its noise
_MOST_LAGS = 20


class Run(NamedTuple):
    """An unbroken stretch of a log. Angles are unwrapped."""

    x: np.ndarray  # (steps, any): readings, or whole states
    u: np.ndarray  # (steps, m)

    def part(self, rows: slice | np.ndarray) -> "Run":
        return Run(self.x[rows], self.u[rows])

    @property
    def filled(self) -> "Run":
        """With missing readings interpolated, or 0 where a column has none."""
        rows, x = np.arange(len(self.x)), np.nan_to_num(self.x)
        for i, seen in enumerate(np.isfinite(self.x).T):
            x[:, i] = np.interp(rows, rows[seen], x[seen, i]) if seen.any() else 0.0
        return Run(x, self.u)


def with_hidden_states(runs: list[Run], order: int, angles: Angles = ()) -> list[Run]:
    """Each has a spread of 1. Before a run, the plant is taken to have been at rest."""
    runs, count, lengths = [run.filled for run in runs], order - runs[0].x.shape[1], [len(run.x) for run in runs]
    lags = max(order, min(sum(lengths) // (10 * np.hstack(runs[0]).shape[1]), _MOST_LAGS))
    lags = min(lags, max(lengths) // 3)
    parts = [_windows(run, lags, angles) for run in runs]
    now, past, planned, future, inside = (np.concatenate(each) for each in zip(*parts, strict=True))
    future = future[inside] / (future[inside].std(axis=0) + 1e-300)
    effects = regression(np.hstack([past, now, planned])[inside], future, _RIDGE)
    forecast = past @ effects[: past.shape[1]]
    forecast -= np.column_stack([now, np.ones(len(now))]) @ regression(now[inside], forecast[inside])
    hidden = forecast @ np.linalg.svd(forecast[inside], full_matrices=False)[2][:count].T
    hidden = np.split(hidden / (hidden[inside].std(axis=0) + 1e-300), np.cumsum(lengths)[:-1])
    return [Run(np.hstack([run.x, each]), run.u) for run, each in zip(runs, hidden, strict=True)]


def _windows(run: Run, lags: int, angles: Angles) -> tuple[np.ndarray, ...]:
    """By step: its readings, the past, the controls to come, the changes to come, and whether all were logged."""
    y, u = (sliding_window_view(np.pad(a, [(lags, lags), (0, 0)], "edge"), 2 * lags + 1, axis=0) for a in run)
    y, steps = y - run.x[..., None], np.arange(len(run.x))
    past = np.concatenate([y[..., :lags], u[..., :lags]], axis=1)
    tables = (table.reshape(len(steps), -1) for table in (past, u[..., lags:-1], y[..., lags + 1 :]))
    return features(run.x, angles), *tables, (lags <= steps) & (steps < len(steps) - lags)


def regression(inputs: np.ndarray, targets: np.ndarray, ridge: float = 1e-8) -> np.ndarray:
    """Least squares in any units. The last row is the intercept."""
    center, spread = inputs.mean(axis=0), np.where(np.ptp(inputs, axis=0) > 0, inputs.std(axis=0), 1.0)
    s = (inputs - center) / spread
    slopes = np.linalg.solve(s.T @ s + ridge * len(s) * np.eye(s.shape[1]), s.T @ targets) / spread[:, None]
    return np.vstack([slopes, targets.mean(axis=0) - center @ slopes])
