"""Limits on the controls and the states."""

from typing import Any

import numpy as np

from fbsde_gym.checks import InputError, as_vector

STATE_LIMIT = 1e4  # of the built-in systems
FAR = 1e15  # its square still fits in float32
UNCONSTRAINED_REACH = 5.0  # half-width of an unconstrained action box, in units of u_scale


def as_bounds(u_bounds: Any, m: int) -> np.ndarray:
    """The rows low and high, each (m,), infinite where there is no bound."""
    sides = (None, None) if u_bounds is None else u_bounds
    if not isinstance(sides, tuple | list | np.ndarray) or np.isscalar(sides) or len(sides) != 2:
        raise InputError(f"u_bounds must be a pair (low, high), each a number or {m} of them, not {u_bounds!r}.")
    low = as_vector("u_bounds' low", -np.inf if sides[0] is None else sides[0], m, repeat=True, finite=False)
    high = as_vector("u_bounds' high", np.inf if sides[1] is None else sides[1], m, repeat=True, finite=False)
    if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
        raise InputError(
            f"u_bounds is (low, high), and each low must be under its high, or equal to lock that control, but low is "
            f"{low.tolist()} and high is {high.tolist()}."
        )
    return np.array([low, high])


def as_state_limit(given: Any, x0: np.ndarray) -> np.ndarray:
    default = np.maximum(FAR, 1e6 * np.abs(x0))
    given = default if given is None else given
    limit = as_vector("state_limit", given, len(x0), "positive", repeat=True, finite=False)
    if (np.abs(x0) >= limit).any():
        raise InputError(f"x0 must be one state within state_limit, ±{limit.tolist()}, not {x0.tolist()}.")
    return np.where(np.isfinite(limit), limit, default)
