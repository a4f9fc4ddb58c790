"""Logged data as transitions, from rows or from whole trajectories."""

from typing import Any, NamedTuple

import numpy as np

from fbsde_gym.checks import InputError, warn
from fbsde_gym.problems.angles import Angles, features, periods, wrapped
from fbsde_gym.problems.fitting.tables import Table, joined, pieces
from fbsde_gym.problems.fitting.timestamps import on_even_steps, one_step_apart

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

    def chains(self) -> list[np.ndarray]:
        """All rows, as the runs in which they follow one another."""
        following, chains = {before: row for row, before in enumerate(self.previous.tolist())}, []
        unplaced = set(range(len(self.x)))
        for row in np.argsort(
            self.previous >= 0, kind="stable"
        ).tolist():  # what is left after the first rows is a cycle
            chain = []
            while row in unplaced:
                unplaced.remove(row)
                chain.append(row)
                row = following.get(row, -1)
            chains += [np.array(chain)] * bool(chain)
        return chains

    @property
    def points(self) -> np.ndarray:
        return np.hstack([features(self.x, self.angles), self.u])

    def with_angles(self, angles: Angles) -> "Transitions":
        """Whose steps are taken the short way round."""
        change = wrapped(self.x_next - self.x, periods(angles, self.x.shape[1]))
        return self._replace(x_next=self.x + change, angles=angles) if angles else self


def even_runs(
    states: list[Table], controls: list[Table], dt: float, angles: Angles
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Trajectories of x and u whose rows are dt apart."""
    for number, (path, applied) in enumerate(zip(states, controls, strict=True)):
        if len(path.values) - len(applied.values) not in (0, 1):
            raise InputError(
                f"Trajectory {number} has {len(path.values)} states and {len(applied.values)} controls. Give a control "
                "for each state, with or without the last."
            )
    return [run for pair in zip(states, controls, strict=True) for run in on_even_steps(*pair, dt, angles)]


def read(x_tables: list[Table], u_tables: list[Table], x_next: Any, n: int, dt: float, angles: Angles) -> Transitions:
    """Without `x_next`, the tables are trajectories. Transitions with an entry that is missing are dropped."""
    if x_next is None:
        runs = even_runs(x_tables, u_tables, dt, angles if x_tables[0].values.shape[1] == n else ())
        inputs = [applied[: max(0, len(path) - 1)] for path, applied in runs]
        states, following = [path[:-1] for path, _ in runs], [path[1:] for path, _ in runs]
    else:
        ends = pieces("x_next", x_next, n, stacked=False)
        states, inputs, following = ([each.values for each in kind] for kind in (x_tables, u_tables, ends))
    x, u, reached = (joined(*named) for named in (("x", states), ("u", inputs), ("x_next", following)))
    aligned = [len(piece) for piece in states] == [len(piece) for piece in inputs]
    if x.shape != reached.shape or not aligned or x.shape[1:] != (n,):
        raise InputError(
            f"x and x_next must have shape (count, {n}), as x0 has {n} entries, and u (count, m), one row for each "
            f"transition. They have {x.shape}, {reached.shape} and {u.shape}."
        )
    if (missing := np.isnan(np.hstack([x, u, reached])).any(axis=1)).any():
        warn(f"{missing.sum():,} of {len(x):,} transitions have a masked or missing entry, and are left out.")
    if x_next is not None and len(ends) == len(x_tables):
        missing |= ~np.concatenate([one_step_apart(*pair, dt) for pair in zip(x_tables, ends, strict=True)])
    x, u, reached = x[~missing], u[~missing], reached[~missing]
    if len(x) < (fewest := _FEWEST_PER_VARIABLE * (n + u.shape[1] + 1)):
        raise InputError(f"{len(x)} transitions are too few to fit and test a model. Give at least {fewest}.")
    return Transitions(x, u, reached, _previous_rows(x, reached))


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
