"""From a log's time stamps to rows that are one step apart."""

import numpy as np

from fbsde_gym.checks import InputError, warn
from fbsde_gym.problems.angles import Angles
from fbsde_gym.problems.fitting.tables import Table

_JITTER, _DRIFT = 0.1, 0.02  # of a step: rows are taken as they are if each is this near to one, and their mean this
_EVEN = 0.9  # of the rows
_LONGEST_GAP = 3.5  # steps. A longer one ends a run.
_SPARSEST = 1.5  # steps between rows, as a rule. Beyond that, resampling would invent the data.
_UNITS = np.array([1, 60, 3600, 86400, 1e3, 1e6, 1e9])  # by which the stamps' unit may differ from that of dt


def on_even_steps(x: Table, u: Table, dt: float, angles: Angles = ()) -> list[tuple[np.ndarray, np.ndarray]]:
    """Runs of readings and controls. A row that is missing from an even log becomes NaN."""
    if (stamps := _shared_stamps(x, u)) is None:
        return [(x.values, u.values)]
    times = (stamps - stamps[0]) / _step(stamps, dt)
    if _are_whole(gaps := np.diff(times)) and gaps.max() < 1.5:
        return [(x.values, u.values)]
    ends = (gaps > _LONGEST_GAP) | (gaps < 0)
    if ends.mean() > 0.2:
        raise InputError("The log's time stamps are out of order, or mostly far apart. Sort the rows by their time.")
    whole = _are_whole(gaps[~ends])
    steps = f"{gaps.min():.3g} to {gaps.max():.3g} steps of dt apart"
    done = "split at its gaps" if whole else "resampled: readings by linear interpolation, and controls by their mean"
    warn(f"The log's rows are {steps}, so it was {done}.")
    controls = np.vstack([u.values, u.values[-1:]])
    runs = np.split(np.arange(len(times)), np.flatnonzero(ends) + 1)
    pieces = ((times[rows] - times[rows[0]], x.values[rows], controls[rows]) for rows in runs)
    return [_with_blank_rows(*piece) if whole else _resampled(*piece, angles) for piece in pieces]


def one_step_apart(x: Table, x_next: Table, dt: float) -> np.ndarray:
    """Of each transition. If both tables have the same stamps, in order, x_next is taken to be x shifted."""
    begun, ended, usable = x.stamps, x_next.stamps, np.ones(len(x.values), dtype=bool)
    if begun is None or ended is None or begun.shape != ended.shape or len(begun) < 2:
        return usable
    shifted = np.array_equal(begun, ended)
    if shifted and not np.array_equal(x.values[1:], x_next.values[:-1], equal_nan=True):
        return usable
    gaps = np.append(np.diff(begun), begun[-1] - begun[-2]) if shifted else ended - begun
    if not (usable := np.abs(gaps / _step(np.append(0, gaps).cumsum(), dt) - 1) <= _JITTER).all():
        if usable.mean() < 0.5:
            raise InputError(
                f"By their time stamps, {1 - usable.mean():.0%} of the transitions are not dt={dt:g} long. Leave out "
                "x_next, and the trajectory is resampled."
            )
        warn(f"By their time stamps, {np.sum(~usable):,} transitions are not dt={dt:g} long, and are left out.")
    return np.asarray(usable)


def _are_whole(gaps: np.ndarray) -> bool:
    errors = gaps - gaps.round().clip(1)
    return bool(np.abs(errors).max() <= _JITTER and abs(errors.mean()) <= _DRIFT)


def _shared_stamps(x: Table, u: Table) -> np.ndarray | None:
    """Times come before row numbers."""
    times = [each.stamps for each in (x, u) if each.stamps is not None and each.stamps.dtype == float]
    if len(times) == 2 and not np.array_equal(times[0][: len(times[1])], times[1], equal_nan=True):
        raise InputError("x and u have different time stamps. Put them on one clock, as pandas.merge_asof does.")
    stamps = times[0] if times else x.stamps
    if stamps is None or len(stamps) < 3:
        return None
    if not np.isfinite(stamps).all():
        raise InputError(f"Row {np.argmin(np.isfinite(stamps))} of the log has no time stamp. Drop it.")
    return np.append(stamps, 2 * stamps[-1] - stamps[-2])[: len(x.values)]


def _step(stamps: np.ndarray, dt: float) -> float:
    """dt in the stamps' unit. Integers may be mere row numbers, so their usual gap is taken for it."""
    gaps = np.diff(stamps)
    if not (gaps > 0).any():
        raise InputError("The log's time stamps never increase. Sort the rows by their time, or reset the index.")
    usual = float(np.median(gaps[gaps > 0]))
    if stamps.dtype != float:
        return usual
    steps = dt * np.concatenate([_UNITS, 1 / _UNITS])
    if (matching := steps[np.abs(usual / steps - 1) <= _JITTER]).size:
        return float(matching[0])
    apart = f"The log's time stamps are about {usual:.3g} apart, and dt is {dt:g}."
    if np.mean(np.abs(gaps / usual - 1) <= _JITTER) > _EVEN:  # dt may be in a unit of the user's own
        warn(f"{apart} Each row is taken for one step. If both are in one unit, give dt={usual:.3g}.")
        return usual
    if not 1 / 50 < usual / dt <= _SPARSEST:
        raise InputError(f"{apart} Give dt={usual:.3g}.")
    return dt


def _with_blank_rows(times: np.ndarray, *tables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows = np.append(0, np.diff(times).round().cumsum()).astype(int)
    x, u = (np.full((rows[-1] + 1, each.shape[1]), np.nan) for each in tables)
    x[rows], u[rows] = tables
    return x, u


def _resampled(times: np.ndarray, x: np.ndarray, u: np.ndarray, angles: Angles) -> tuple[np.ndarray, np.ndarray]:
    """Each control is held until the next row."""
    grid, x = np.arange(int(times[-1]) + 2), x.copy()
    for i in angles:
        seen = np.isfinite(x[:, i])
        x[seen, i] = np.unwrap(x[seen, i])
    times_on = np.append(times, grid[-1])

    def means(column: np.ndarray) -> np.ndarray:
        return np.diff(np.interp(grid, times_on, np.append(0, np.cumsum(column * np.diff(times_on)))))

    controls = [np.where(means(np.isnan(column)) > 1e-9, np.nan, means(np.nan_to_num(column))) for column in u.T]
    return np.column_stack([np.interp(grid[:-1], times, column) for column in x.T]), np.column_stack(controls)
