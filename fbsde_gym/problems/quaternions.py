"""The checks on a claim that some states are unit quaternions, for which q and −q are one attitude."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from fbsde_gym.checks import InputError
from fbsde_gym.problems.functions import ModelFunction
from fbsde_gym.problems.sensors import as_index_set
from fbsde_gym.steps.quaternions import normalised

_MAY_TURN = ("f", "G", "drift", "step")  # their rows for a quaternion change sign with it
_OFF_UNIT = 1e-2


def as_quaternions(given: Any, x0: np.ndarray) -> tuple[int, ...]:
    firsts = as_index_set("quaternions", given, len(x0))
    if any(following < first + 4 for first, following in pairwise([*firsts, len(x0)])):
        raise InputError(
            f"quaternions gives the first index of each (w, x, y, z), but {given!r} leaves one of them fewer than four "
            f"of the {len(x0)} states."
        )
    for first in firsts:
        if abs((length := np.linalg.norm(x0[first : first + 4])) - 1) > _OFF_UNIT:
            fix = "Use (1, 0, 0, 0) for no rotation."
            raise InputError(f"x0[{first}:{first + 4}] is a unit quaternion, but has length {length:.3g}. {fix}")
    return firsts


def entries(firsts: Sequence[int], n: int) -> np.ndarray:
    """(n,): flags of the states that belong to one."""
    return np.isin(np.arange(n), np.add.outer(firsts, np.arange(4)))


def _on_both_signs(function: ModelFunction, first: int, t: float) -> tuple[np.ndarray, np.ndarray]:
    """Flags of the entries that stay the same when q becomes −q, and of those that change sign."""
    x, *u = function.probes
    x, signs = normalised(x, [first]), 1 - 2 * entries([first], x.shape[1])
    with np.errstate(all="ignore"):
        a, b = (np.nan_to_num(function(each, t, *u), posinf=0, neginf=0) for each in (x, x * signs))
    allowed = 1e-5 * np.abs(a).max(axis=0) + 1e-12 * np.abs(a).max()
    return (np.abs(a - b) <= allowed).all(axis=0), (np.abs(a + b) <= allowed).all(axis=0)


def signed_readings(observe: ModelFunction | None, first: int, n: int) -> np.ndarray:
    """(p,): flags of the readings that change sign with that quaternion."""
    return entries([first], n) if observe is None else np.atleast_1d(~_on_both_signs(observe, first, 0.0)[0])


def check_sign_free(functions: Iterable[ModelFunction], firsts: Sequence[int], times: list[float]) -> None:
    for function in (each for each in functions if each.constant is None):
        for first, t in ((first, t) for first in firsts for t in times):
            same, opposite = _on_both_signs(function, first, t)
            if function.name in _MAY_TURN:
                same[first : first + 4] = opposite[first : first + 4]
            if not (same | (opposite & (function.name in ("observe", "Sigma", "diffusion")))).all():
                raise InputError(
                    f"quaternions says that q and −q are one attitude, but {function.name} differs between them, for "
                    f"q = x[{first}:{first + 4}]. Write it in products of two entries, as in 1 - (q @ goal) ** 2, and "
                    "keep the order (w, x, y, z)."
                )
