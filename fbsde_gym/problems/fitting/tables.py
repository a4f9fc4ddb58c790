"""Tables of logged numbers as users hold them: arrays, lists, tensors, and the columns of data frames."""

import sys
from typing import Any, NamedTuple

import numpy as np

from fbsde_gym.checks import InputError

_MOSTLY = 0.7


class Table(NamedTuple):
    values: np.ndarray  # (rows, columns), with NaN for what a mask, None or a data frame marks as missing
    stamps: np.ndarray | None = None  # (rows,), from a data frame: times as floats, or its integer index
    names: tuple[str, ...] | None = None


def trajectories(x: Any, u: Any, n: int, stacked: bool = True) -> tuple[list[Table], list[Table]]:
    """One table of each for every run. An array of three axes holds several, if it may be `stacked`."""
    states = pieces("x", x, n, stacked)
    alone = isinstance(u, list | tuple) and len(u) == 1
    controls = [u] if len(states) == 1 and not alone else list(u) if np.iterable(u) else [u]
    if len(controls) != len(states):
        raise InputError(f"x holds {len(states)} trajectories, and u {len(controls)}. Give one of each for each run.")
    return states, [table("u", piece) for piece in controls]


def pieces(name: str, given: Any, n: int, stacked: bool) -> list[Table]:
    if isinstance(given, list | tuple) and given:
        several = all(map(np.iterable, given)) and (np.ndim(given[0]) == 2 or (n == 1 and len(given[0]) > 1))
    else:
        flat = n == 1 and np.shape(given)[-1:] != (1,) and not _is_pandas(given)
        several = stacked and np.ndim(given) == (2 if flat else 3)
    return [table(name, piece) for piece in (given if several else [given])]


def table(name: str, given: Any) -> Table:
    if _are_columns(given):
        given = sys.modules["pandas"].concat(given, axis=1)
    if not _is_pandas(given):
        return Table(_numbers(name, given))
    frame = given.to_frame() if given.ndim == 1 else given
    is_time = np.array([kind.kind in "Mm" for kind in frame.dtypes], dtype=bool)
    clock = frame.iloc[:, is_time.argmax()] if is_time.any() else frame.index
    frame = frame.loc[:, ~is_time]
    names = tuple(label.strip() for label in frame.columns if isinstance(label, str))
    return Table(_numbers(name, frame), _stamps(clock), names if len(set(names)) == frame.shape[1] else None)


def joined(name: str, parts: list[np.ndarray]) -> np.ndarray:
    if len(widths := {part.shape[1] for part in parts}) > 1:
        raise InputError(f"{name} is ragged: its trajectories have {sorted(widths)} columns. Give all the same.")
    return np.concatenate(parts)


def _is_pandas(given: Any) -> bool:
    return hasattr(given, "isna") and hasattr(given, "iloc")


def _are_columns(given: Any) -> bool:
    """A list of series that share an index, which has more entries than the list. Otherwise they are rows."""
    if not (isinstance(given, list | tuple) and given and all(_is_pandas(each) and each.ndim == 1 for each in given)):
        return False
    return len(given) < len(given[0]) and all(each.index.equals(given[0].index) for each in given)


def _stamps(clock: Any) -> np.ndarray | None:
    """Dates and durations become seconds since 1970, and since 0. Labels give none."""
    if (kind := clock.dtype.kind) in "Mm":
        times = np.asarray(clock, dtype=f"{kind}8[ns]")
        return np.where(np.isnat(times), np.nan, times.astype(np.int64) / 1e9)
    if kind == "f":
        return np.asarray(clock, dtype=float)
    if kind not in "iu" or len(gaps := np.diff(numbers := np.asarray(clock, dtype=np.int64))) < 2:
        return None
    # Sorting or grouping leaves row numbers that say nothing of the time. Dropping rows leaves gaps that do.
    counts_on = gaps > 0 if clock.name is not None else (gaps > 0) & (gaps == np.median(gaps))
    return numbers if counts_on.mean() >= _MOSTLY else None


def _numbers(name: str, given: Any) -> np.ndarray:
    if isinstance(given, list | tuple) and len({np.size(row) for row in given}) > 1:
        raise InputError(f"{name} is ragged: its rows differ in length. Give each trajectory as a table of its own.")
    values = np.asarray(given.detach().cpu() if hasattr(given, "detach") else given)
    if hasattr(given, "isna"):
        missing = np.asarray(given.isna())
    elif values.dtype == object:
        missing = np.vectorize(lambda entry: entry is None or type(entry).__name__ == "NAType", [bool])(values)
    else:
        masked_rows = isinstance(given, list | tuple) and any(map(np.ma.isMaskedArray, given))
        given = np.ma.stack(given) if masked_rows else given
        missing = np.ma.getmaskarray(given if np.ma.isMaskedArray(given) else values)
    try:
        if values.dtype.kind not in "fiubO" or not values.ndim or values.shape[1:] == (0,):
            raise ValueError
        values = np.where(missing, 0, values).astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a table of numbers. Drop any column of text or labels.") from None
    if not np.isfinite(values).all():
        row = np.argwhere(~np.isfinite(values))[0][0]
        raise InputError(f"{name} must be finite, but row {row} holds NaN or infinity. Drop or mask such entries.")
    values[missing] = np.nan
    return values[:, None] if values.ndim == 1 else values.reshape(-1, values.shape[-1])
