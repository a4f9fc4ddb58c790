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


def as_first_control(u0: Any, bounds: np.ndarray) -> np.ndarray | None:
    if u0 is None:
        return None
    first, (low, high) = as_vector("u0", u0, bounds.shape[1], repeat=True), bounds
    if ((first < low) | (first > high)).any():
        raise InputError(
            f"u0 is {first.tolist()}, outside the control's bounds, from {low.tolist()} to {high.tolist()}. Give the "
            "control that the plant has before the first step, within them."
        )
    return first


def as_rate_limit(du_max: Any, du_weight: Any, m: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest move of each control, which may be infinite, and the weight of its square."""
    most = as_vector("du_max", np.inf if du_max is None else du_max, m, "positive", repeat=True, finite=False)
    return most, as_vector("du_weight", 0.0 if du_weight is None else du_weight, m, "non-negative", repeat=True)


def as_state_limit(given: Any, x0: np.ndarray) -> np.ndarray:
    default = np.maximum(FAR, 1e6 * np.abs(x0))
    given = default if given is None else given
    limit = as_vector("state_limit", given, len(x0), "positive", repeat=True, finite=False)
    if (np.abs(x0) >= limit).any():
        raise InputError(f"x0 must be one state within state_limit, ±{limit.tolist()}, not {x0.tolist()}.")
    return np.where(np.isfinite(limit), limit, default)
