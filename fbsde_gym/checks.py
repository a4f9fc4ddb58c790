"""Errors for bad input, the checks that raise them, and the size limits."""

import os
import sysconfig
import traceback
import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from importlib.util import find_spec
from numbers import Integral
from pathlib import Path
from typing import Any, Literal

import numpy as np

MAX_STEPS = 100_000
MAX_BATCH = 1_000_000
MAX_GRID_POINTS = 4_000_000
MAX_ARRAY_BYTES = 8 * 2**30
MAX_TOML_BYTES = 2**20
MAX_CHECKPOINT_BYTES = 2**30

Sign = Literal["any", "positive", "non-negative"]


class InputError(ValueError):
    """The caller can fix this, and the message says how. The command line prints it alone."""


class UnknownKeywordError(InputError, TypeError):
    """A TypeError too, as Python's own error for an unexpected keyword is."""


class FrozenError(InputError, AttributeError):
    """An attribute cannot change in place. The message says how to get one that differs."""


class WriteError(InputError, OSError):
    """A file could not be written."""


class FBSDEWarning(UserWarning):
    """A result may not be what the caller takes it for."""


def is_library(file: str) -> bool:
    folders = Path(__file__).parent, *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
    return file.startswith((*(f"{folder}{os.sep}" for folder in folders), "<frozen")) or "site-packages" in file


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the package this is called."""
    callers = traceback.extract_stack()[::-1]
    level = next((level for level, frame in enumerate(callers, start=1) if not is_library(frame.filename)), 2)
    warnings.warn(message, FBSDEWarning, stacklevel=level)


def with_users_line(error: BaseException) -> str:
    """The error's first line, and where the user's code raised it."""
    reason = str(error).strip().splitlines()[0].rstrip(".") if str(error).strip() else type(error).__name__
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not is_library(frame.filename)]
    if not frames:
        return reason
    code = f": `{frames[-1].line}`" if frames[-1].line else ""
    return f"{reason} ({Path(frames[-1].filename).name}, line {frames[-1].lineno}{code})"


def plain(value: Any) -> Any:
    """`value` in the types that JSON holds, so that NumPy's numbers work wherever Python's do."""
    if isinstance(value, dict):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _unknown(kind: str, name: object, known: Iterable[str]) -> str:
    by_lower_case = {choice.lower(): choice for choice in known}
    options = list(by_lower_case.values())
    nearest = get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    return f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(options)}."


def check_choice(kind: str, name: object, known: Iterable[str]) -> None:
    if name not in (known := list(known)):
        raise InputError(_unknown(kind, name, known))


def check_keywords(given: Iterable[str], known: Iterable[str], kind: str = "keyword") -> None:
    known = list(known)
    for name in given:
        if name not in known:
            raise UnknownKeywordError(_unknown(kind, name, known))


def with_nan_for_missing(value: Any) -> Any:
    """For each entry that is masked or None."""
    if isinstance(value, list | tuple):
        return [*map(with_nan_for_missing, value)]
    return np.nan if value is None else np.ma.filled(value.astype(float), np.nan) if np.ma.is_masked(value) else value


def as_floats(name: str, value: Any, sign: Sign = "any", *, finite: bool | None = True) -> np.ndarray:
    """A float64 copy of `value`. Unless `finite`, it may hold infinity, and with None also NaN."""
    try:
        array = np.asarray(with_nan_for_missing(value) if np.ma.isMaskedArray(value) else value)
    except (ValueError, TypeError, RuntimeError):
        array = np.asarray(None)
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} must be a number or an array of numbers, not {value!r}.")
    array = array.astype(np.float64)
    if finite is not None and not (np.isfinite(array) if finite else ~np.isnan(array)).all():
        raise InputError(f"{name} must be finite, but holds NaN or infinity.")
    if (sign == "positive" and (array <= 0).any()) or (sign == "non-negative" and (array < 0).any()):
        raise InputError(f"{name} must be {sign}, not {array.tolist()}.")
    return array


def array_fault(name: str, array: Any, shape: tuple[int | None, ...], dtype: Any, finite: bool = True) -> str:
    """How an array differs from what is expected of it, or an empty string. A size of None may be any."""
    if not isinstance(array, np.ndarray):
        return f"{name} is missing"
    if array.dtype != dtype:
        return f"{name} holds {array.dtype}, not {np.dtype(dtype)}"
    if array.ndim != len(shape) or any(size not in (None, array.shape[i]) for i, size in enumerate(shape)):
        return f"{name} has shape {array.shape}, not {str(shape).replace('None', 'any')}"
    return f"{name} holds NaN or infinity" if finite and not np.isfinite(array).all() else ""


def as_number(name: str, value: Any, sign: Sign = "any") -> float:
    array = as_floats(name, value, sign)
    if array.size != 1:
        raise InputError(f"{name} must be one number, not {value!r}.")
    return array.item()


def as_vector(
    name: str, value: Any, size: int, sign: Sign = "any", *, repeat: bool = False, finite: bool = True
) -> np.ndarray:
    """`size` numbers. With `repeat`, a single number stands for all of them."""
    array = as_floats(name, value, sign, finite=finite)
    if array.ndim == 0 and (repeat or size == 1):
        return np.full(size, array)
    if array.shape != (size,):
        raise InputError(f"{name} must have shape ({size},), but has shape {array.shape}.")
    return array


def as_count(name: str, value: Any, most: int, least: int = 1) -> int:
    value = plain(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(value)


def as_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return bool(value)


def as_share(name: str, value: Any) -> float:
    if not 0 < (share := as_number(name, value)) < 1:
        raise InputError(f"{name} must be a share between 0 and 1, such as 0.05, not {value!r}.")
    return share


def as_seed(seed: Any) -> int:
    return as_count("seed", seed, 2**32 - 1, least=0)


def check_memory(what: str, size_in_bytes: float, fix: str) -> None:
    if size_in_bytes > MAX_ARRAY_BYTES:
        raise InputError(
            f"{what} would take {size_in_bytes / 2**30:,.0f} GiB, over the limit of "
            f"{MAX_ARRAY_BYTES // 2**30} GiB. {fix}"
        )


def require_extra(extra: str, *modules: str) -> None:
    for module in modules:
        if find_spec(module) is None:
            raise InputError(f'This needs {module}. In the fbsde-gym folder, run: pip install ".[{extra}]"')
