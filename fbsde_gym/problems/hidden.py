"""Constants that are drawn for each episode and hidden from the controller: the `vary` of a problem.

Where one stands among the states, it is scaled to run from −1 at the low end of its range to 1 at the high end.
"""

import inspect
from collections.abc import Callable, Mapping
from inspect import Parameter
from typing import Any

from fbsde_gym.checks import InputError, as_vector
from fbsde_gym.problems.parameters import ParameterBox
from fbsde_gym.problems.signatures import is_module, parameters_of
from fbsde_gym.steps.layout import Layout
from fbsde_gym.tracing.arrays import Array, namespace

Ranges = dict[str, tuple[float, float]]
MOST_CONSTANTS = 32
_FUNCTIONS: tuple[str, ...] = ("f", "G", "Sigma", "q", "drift", "step", "diffusion", "cost", "g")
_FUNCTIONS += ("terminate", "constraint", "success", "observe")


def as_ranges(given: Any) -> Ranges:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f'vary must give a range for each name, as in {{"mass": (0.85, 1.15)}}, not {given!r}.')
    if len(given) > MOST_CONSTANTS:
        raise InputError(f"vary has {len(given)} constants, over the limit of {MOST_CONSTANTS}. Fix some of them.")
    ranges = {}
    for name, pair in given.items():
        low, high = ranges[name] = tuple(as_vector(f"The range (low, high) of vary's {name!r}", pair, 2).tolist())
        if low > high:
            raise InputError(f"The range of vary's {name!r} must be (low, high), not ({low:g}, {high:g}).")
    return ranges


def values_of(ranges: Ranges, scaled: Array) -> dict[str, Array]:
    """Each constant (...) in its own units, from the scaled ones (..., k)."""
    numbered = enumerate(ranges.items())
    return {name: (low + high) / 2 + (high - low) / 2 * scaled[..., i] for i, (name, (low, high)) in numbered}


def bound(arguments: dict[str, Any], ranges: Ranges, box: ParameterBox, layout: Layout) -> dict[str, Any]:
    """A problem's arguments, where each function that takes a hidden constant or a parameter is given it."""
    taken, named = {key: _constants_of(arguments.get(key)) for key in _FUNCTIONS}, {*ranges, *box.ranges}
    for name in (*ranges, *box.ranges):
        if not any(name in names for names in taken.values()):
            known = dict.fromkeys(name for names in taken.values() for name in names)
            raise InputError(
                f"{'vary' if name in ranges else 'parameters'} names {name!r}, but no function of the model has a "
                f"parameter of that name. Add it after the others, as in f(x, t, {name})"
                + (f", or choose from: {', '.join(known)}." if known else ".")
            )
    takers = [key for key, names in taken.items() if named & {*names}]
    return arguments | {key: Bound(arguments[key], ranges, box, layout) for key in takers}


def _constants_of(source: Any) -> list[str]:
    """The names of the parameters that are not the state, the control or the time."""
    named = (each for each in parameters_of(source)[1:] if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD))
    return [each.name for each in named if each.name not in ("x", "u", "t")]


class Bound:
    """A function without its hidden constants and parameters. They stand in x, or else at their middles."""

    def __init__(self, source: Callable[..., Any], ranges: Ranges, box: ParameterBox, layout: Layout) -> None:
        self._source, self._ranges, self._box, self._layout = source, ranges, box, layout
        parameters = parameters_of(source)
        self._taken = [each.name for each in parameters if each.name in ranges or each.name in box.ranges]
        self._positional = [each.name for each in parameters if each.kind <= Parameter.POSITIONAL_OR_KEYWORD]
        self.__signature__ = inspect.Signature([each for each in parameters if each.name not in self._taken])

    def __call__(self, x: Array, *others: Any) -> Any:
        xp, size = namespace(x), self._layout.size
        whole = self._layout.split(x if x.shape[-1] == size else xp.zeros((*x.shape[:-1], size)))
        # Solvers try states beyond those that occur, where a mass might be negative.
        values = values_of(self._ranges, xp.clip(whole["constants"], -1.0, 1.0)) if self._ranges else {}
        values |= self._box.values_of(whole["parameters"])
        own = self._layout.part(x, "x")
        waiting, named, placed = [own, *others], {name: values[name] for name in self._taken}, []
        for name in self._positional:
            if name not in named and not waiting:
                break
            placed.append(named.pop(name) if name in named else waiting.pop(0))
        return self._source(*placed, *([] if is_module(self._source) else waiting), **named)


def scaled_noise(source: Callable[..., Any], scale: float) -> Callable[..., Any]:
    """A multiple of a diffusion, with the same parameters."""

    def diffusion(x: Array, *others: Any, **constants: Any) -> Array:
        return scale * namespace(x).asarray(source(x, *others, **constants))

    return with_parameters(diffusion, parameters_of(source))


def with_parameters(function: Callable[..., Any], parameters: list[Parameter]) -> Callable[..., Any]:
    function.__dict__["__signature__"] = inspect.Signature(parameters)
    return function
