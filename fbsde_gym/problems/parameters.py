"""Set-points, goals, measured loads and weights: numbers that the controller is told, and that may change at any step.

Where they stand among the states, each is scaled to run from −1 at the low end of its range to 1 at the high end.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from fbsde_gym.checks import InputError, as_floats, check_keywords
from fbsde_gym.steps.layout import Layout
from fbsde_gym.tracing.arrays import Array, constant

MOST_PARAMETERS = 200


class ParameterBox:
    """`middle`, `unit` and `free` have an entry for each number. One that is not free has a range of one value."""

    def __init__(self, given: Any, hidden: Iterable[str] = ()) -> None:
        if not isinstance(given := {} if given is None else given, Mapping):
            raise InputError(
                f'parameters must give a range for each name, as in {{"wanted": (40, 70)}}, not {given!r}.'
            )
        if both := [name for name in hidden if name in given]:
            raise InputError(
                f"{both[0]!r} is in both parameters, which the controller is told, and vary, which it is not. Keep one."
            )
        pairs = {name: _as_range(name, pair) for name, pair in given.items()}
        self.ranges = {name: tuple(pair.tolist()) for name, pair in pairs.items()}
        self.layout = Layout(**{name: pair.shape[1:] for name, pair in pairs.items()})
        if (size := self.layout.size) > MOST_PARAMETERS:
            raise InputError(f"parameters has {size} numbers, over the limit of {MOST_PARAMETERS}. Fix some of them.")
        self.size, (self.middle, self.unit), self.free = size, np.zeros((2, size)), np.zeros(size, dtype=bool)
        self.labels: list[str] = []
        for name, (low, high) in pairs.items():
            place, half = self.layout[name], (high - low) / 2
            self.middle[place], self.free[place] = low + half, half > 0
            self.unit[place] = np.where(half > 0, half, half.max())
            self.labels += [f"{name}[{i}]" for i in range(len(low))] if low.ndim else [name]

    def unscaled(self, scaled: Array) -> Array:
        return constant(self.middle, scaled) + constant(self.unit, scaled) * scaled

    def scaled(self, values: Array) -> Array:
        return (values - constant(self.middle, values)) * constant(1 / self.unit, values)

    def values_of(self, scaled: Array) -> dict[str, Array]:
        """By name, each of shape (...) or (..., k) and in its own units."""
        return self.layout.split(self.unscaled(scaled)) if self.size else {}

    def changed(self, scaled: np.ndarray, values: Any) -> np.ndarray:
        """`scaled` (..., size), with a user's values in it."""
        if not self.size:
            raise InputError('This problem has no parameters. Give it some, as in parameters={"wanted": (40, 70)}.')
        if not isinstance(values, Mapping):
            raise InputError(f"Give parameters by name, as in {{{next(iter(self.ranges))!r}: …}}, not {values!r}.")
        check_keywords(values, self.ranges, "parameter")
        scaled, batch = scaled.copy(), scaled.shape[:-1]
        for name, value in values.items():
            value, shape, place = as_floats(name, value), self.layout.shapes[name], self.layout[name]
            allowed = dict.fromkeys([shape, (*batch, *shape)])
            if value.shape not in allowed and not value.size == place.stop - place.start == 1:
                raise InputError(f"{name} must have shape {' or '.join(map(str, allowed))}, not {value.shape}.")
            rows = value.reshape(-1, place.stop - place.start)
            scaled[..., place] = ((rows - self.middle[place]) / self.unit[place])[0 if len(rows) == 1 else ...]
        return scaled


def _as_range(name: Any, pair: Any) -> np.ndarray:
    """The rows low and high."""
    what = f"The range of the parameter {name!r}"
    if not isinstance(name, str) or not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
        raise InputError(f"{what} must be a pair (low, high), each a number or k of them, not {pair!r}.")
    low, high = (as_floats(what, side) for side in pair)
    if max(low.ndim, high.ndim) > 1 or (low.ndim and high.ndim and low.shape != high.shape):
        raise InputError(
            f"{what} must be (low, high), each a number or k of them, not of shapes {low.shape}, {high.shape}."
        )
    if (low > high).any() or not (low < high).any():
        raise InputError(
            f"{what} is empty: low is {low.tolist()} and high is {high.tolist()}. Put low under high, or write a fixed "
            "value into the model."
        )
    return np.array(np.broadcast_arrays(low, high))
