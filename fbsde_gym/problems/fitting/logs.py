"""Logged data as transitions, from rows or from whole trajectories."""

from typing import Any, NamedTuple

import numpy as np

from fbsde_gym.checks import InputError, warn
from fbsde_gym.problems.angles import Angles, features, periods, wrapped

_FEWEST_PER_VARIABLE = 25


class Transitions(NamedTuple):
    x: np.ndarray  # (count, n)
    u: np.ndarray  # (count, m)
    x_next: np.ndarray
    previous: np.ndarray  # (count,): the row that ended where this one begins, or −1
    angles: Angles = ()

    def take(self, kept: np.ndarray) -> "Transitions":
        numbers = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
        return Transitions(self.x[kept], self.u[kept], self.x_next[kept], numbers[self.previous[kept]], self.angles)

    def earlier(self, steps: int) -> np.ndarray:
        """(count,): the row that many steps before each, or −1."""
        rows = np.arange(len(self.x))
        for _ in range(steps):
            rows = np.append(self.previous, -1)[rows]
        return rows

    @property
    def points(self) -> np.ndarray:
        return np.hstack([features(self.x, self.angles), self.u])

    def with_angles(self, angles: Angles) -> "Transitions":
        """Whose steps are taken the short way round."""
        change = wrapped(self.x_next - self.x, periods(angles, self.x.shape[1]))
        return self._replace(x_next=self.x + change, angles=angles) if angles else self


def read(x: Any, u: Any, x_next: Any, n: int) -> Transitions:
    """Without `x_next`, x and u are trajectories. Transitions with an entry that is marked as missing are dropped."""
    states = _pieces("x", x, n, as_trajectories=x_next is None)
    controls = [u] if len(states) == 1 and not _is_list_of(u, 1) else list(u) if np.iterable(u) else [u]
    if len(controls) != len(states):
        raise InputError(f"x holds {len(states)} trajectories, and u {len(controls)}. Give one of each for each run.")
    inputs = [_table("u", piece) for piece in controls]
    if x_next is not None:
        following = _pieces("x_next", x_next, n, as_trajectories=False)
    else:
        for number, (path, applied) in enumerate(zip(states, inputs, strict=True)):
            if len(path) - len(applied) not in (0, 1):
                fix = "Give a control for each state, with or without the last."
                raise InputError(f"Trajectory {number} has {len(path)} states and {len(applied)} controls. {fix}")
        inputs = [applied[: max(0, len(path) - 1)] for path, applied in zip(states, inputs, strict=True)]
        states, following = [path[:-1] for path in states], [path[1:] for path in states]
    x, u, x_next = (_joined(*named) for named in (("x", states), ("u", inputs), ("x_next", following)))
    aligned = [len(piece) for piece in states] == [len(piece) for piece in inputs]
    if x.shape != x_next.shape or not aligned or x.shape[1:] != (n,):
        raise InputError(
            f"x and x_next must have shape (count, {n}), as x0 has {n} entries, and u (count, m), one row for each "
            f"transition. They have {x.shape}, {x_next.shape} and {u.shape}."
        )
    if (missing := np.isnan(np.hstack([x, u, x_next])).any(axis=1)).any():
        warn(f"{missing.sum():,} of {len(x):,} transitions have a masked or missing entry, and are left out.")
    x, u, x_next = x[~missing], u[~missing], x_next[~missing]
    if len(x) < (fewest := _FEWEST_PER_VARIABLE * (n + u.shape[1] + 1)):
        raise InputError(f"{len(x)} transitions are too few to fit and test a model. Give at least {fewest}.")
    return Transitions(x, u, x_next, _previous_rows(x, x_next))


def _is_list_of(given: Any, count: int) -> bool:
    return isinstance(given, list | tuple) and len(given) == count


def _pieces(name: str, given: Any, n: int, as_trajectories: bool) -> list[np.ndarray]:
    """One table for each trajectory, or one in all."""
    if isinstance(given, list | tuple) and given:
        several = all(map(np.iterable, given)) and (np.ndim(given[0]) == 2 or (n == 1 and len(given[0]) > 1))
    else:
        several = as_trajectories and np.ndim(given) == (2 if n == 1 and np.shape(given)[-1:] != (1,) else 3)
    return [_table(name, piece) for piece in (given if several else [given])]


def _table(name: str, given: Any) -> np.ndarray:
    """(rows, columns), with NaN for what a mask, None or a data frame marks as missing."""
    if isinstance(given, list | tuple) and len({np.size(row) for row in given}) > 1:
        raise InputError(f"{name} is ragged: its rows differ in length. Give each trajectory as a table of its own.")
    values = np.asarray(given.detach().cpu() if hasattr(given, "detach") else given)
    if hasattr(given, "isna"):
        missing = np.asarray(given.isna())
    elif values.dtype == object:
        missing = np.vectorize(lambda entry: entry is None or type(entry).__name__ == "NAType", [bool])(values)
    else:
        masked_rows = isinstance(given, list | tuple) and any(map(np.ma.isMaskedArray, given))
        missing = np.ma.getmaskarray(np.ma.stack(given) if masked_rows else np.ma.asanyarray(given, order="K"))
    try:
        if values.dtype.kind not in "fiubO" or not values.ndim:
            raise ValueError
        values = np.where(missing, 0, values).astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a table of numbers. Drop any column of text, dates or labels.") from None
    if not np.isfinite(values).all():
        row = np.argwhere(~np.isfinite(values))[0][0]
        raise InputError(f"{name} must be finite, but row {row} holds NaN or infinity. Drop or mask such entries.")
    values[missing] = np.nan
    return values[:, None] if values.ndim == 1 else values.reshape(-1, values.shape[-1])


def _joined(name: str, pieces: list[np.ndarray]) -> np.ndarray:
    if len(widths := {piece.shape[1] for piece in pieces}) > 1:
        raise InputError(f"{name} is ragged: its trajectories have {sorted(widths)} columns. Give all the same.")
    return np.concatenate(pieces)


def _previous_rows(x: np.ndarray, x_next: np.ndarray) -> np.ndarray:
    """The row before where it ends at this one's state, or else the only row that does, as in shuffled data."""
    count, labels = len(x), np.unique(np.vstack([x, x_next]), axis=0, return_inverse=True)[1].ravel()
    starts, ends = labels[:count], labels[count:]
    unique = (np.bincount(starts, minlength=2 * count) == 1) & (np.bincount(ends, minlength=2 * count) == 1)
    ending_at = np.full(2 * count, -1)
    ending_at[ends] = np.arange(count)
    follows_on = np.append(False, starts[1:] == ends[:-1])
    if follows_on.mean() > 0.5:
        return np.where(follows_on, np.arange(count) - 1, -1)
    return np.where(unique[starts] & (ending_at[starts] != np.arange(count)), ending_at[starts], -1)


def resolution(values: np.ndarray) -> np.ndarray:
    """Of each column: the usual gap between its readings where they lie on a grid, and otherwise 0."""
    levels = [np.unique(column) for column in values.T]
    return np.array([np.median(np.diff(each)) if 1 < len(each) <= len(values) / 2 else 0.0 for each in levels])
