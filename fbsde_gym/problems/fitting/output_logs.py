"""A log of readings alone as unbroken runs, in which NaN marks a reading that is missing or a spike."""

import numpy as np

from fbsde_gym.checks import InputError, warn
from fbsde_gym.problems.angles import Angles
from fbsde_gym.problems.fitting.logs import resolution
from fbsde_gym.problems.fitting.subspace import Run
from fbsde_gym.problems.fitting.tables import Table

_LONGEST_HOLD = 3  # steps over which a missing control is taken to be the last one
_SHORTEST = 8  # steps of a run that can tell more than its own start
_SPIKE, _ALONE = 7.0, 4.0  # times the usual change in a step, and times the changes just before and after it


def warn_of_missing_entries(logs: list[Table]) -> None:
    if missing := sum(np.isnan(log.values).sum() for log in logs):
        warn(f"Entries of the log are missing: {missing:,} in all. A reading is left out, and a control is held.")


def as_runs(pieces: list[tuple[np.ndarray, np.ndarray]], angles: Angles) -> list[Run]:
    runs = list[Run]()
    for y, u in pieces:
        if len(y) < _SHORTEST:
            continue
        y, u, rows = y.copy(), np.vstack([u, u[-1:]])[: len(y)], np.c_[: len(y)]
        for i in angles:
            seen = np.isfinite(y[:, i])
            y[seen, i] = np.unwrap(y[seen, i])
        latest = np.maximum.accumulate(np.where(np.isnan(u), -1 - _LONGEST_HOLD, rows))
        known = np.flatnonzero((rows - latest <= _LONGEST_HOLD).all(axis=1))
        whole = Run(y, np.take_along_axis(u, latest.clip(0), axis=0))
        runs += [whole.part(part) for part in np.split(known, np.flatnonzero(np.diff(known) > 1) + 1)]
    runs = [run for run in runs if len(run.x) >= _SHORTEST and np.isfinite(run.x).any(axis=0).all()]
    if not runs:
        raise InputError(f"No run has {_SHORTEST} steps in a row with their controls and readings. Give a longer log.")
    return runs


def without_spikes(logs: list[Table]) -> list[Table]:
    """A spike leaves and returns within two rows, by far more than the readings move just before and after."""
    filled = [Run(log.values, log.values).filled.x for log in logs]
    changes = [np.diff(np.pad(y, [(2, 2), (0, 0)], "reflect" if len(y) else "empty"), axis=0) for y in filled]
    usual = np.maximum(np.quantile(np.abs(np.vstack(changes)), 0.8, axis=0) / 1.28, resolution(np.vstack(filled)))
    spikes = []
    for change in changes:
        before, leaving, returning, after = change[:-3], change[1:-2], change[2:-1], change[3:]
        height = np.minimum(abs(leaving), abs(returning)) * (leaving * returning < 0)
        spikes.append(height > np.maximum(_SPIKE * usual, _ALONE * np.maximum(abs(before), abs(after))))
    if count := sum(map(np.sum, spikes)):
        warn(f'Spikes in the readings are left out: {count:,} in all. If they are real, pass outliers="keep".')
    return [log._replace(values=np.where(spike, np.nan, log.values)) for log, spike in zip(logs, spikes, strict=True)]
