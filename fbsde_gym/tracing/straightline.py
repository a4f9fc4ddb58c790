"""Turn a function of small arrays into plain Python on their components.

NumPy spends microseconds on each call, however small the array. The traced formulas on Python floats
are ten times quicker for one state, and on whole columns a few times quicker for a batch.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fbsde_gym.tracing.arrays import at_times
from fbsde_gym.tracing.graph import NUMPY_OPERATIONS, Program, UntraceableError, flatten
from fbsde_gym.tracing.traced import flat, symbols

_MOST_INSTRUCTIONS = 1_000  # beyond this, NumPy on whole arrays wins
_MOST_COMPONENTS = 100
_INFIX = {"add": "{} + {}", "sub": "{} - {}", "mul": "{} * {}", "div": "{} / {}", "neg": "-{}"}
_ON_FLOATS = vars(math) | {
    "arctan": math.atan,
    "less": lambda a, b: float(a < b),
    "select": lambda condition, a, b: a if condition else b,
}


def to_python(program: Program, operations: dict[str, Any]) -> Callable[[Sequence[Any]], list[Any]]:
    """The program as a function from a list of inputs to a list of outputs, calling `operations` by name."""
    lines = ["def run(inputs):"]
    for number, (op, args) in enumerate(program.instructions):
        values = [f"v{arg}" for arg in args]
        if op == "input":
            formula = f"inputs[{args[0]}]"
        elif op == "const":
            formula = repr(program.constants[args[0]])
        else:
            formula = _INFIX[op].format(*values) if op in _INFIX else f"{op}({', '.join(values)})"
        lines.append(f"    v{number} = {formula}")
    lines.append(f"    return [{', '.join(f'v{number}' for number in program.outputs)}]")
    scope: dict[str, Any] = {**operations, "inf": math.inf, "nan": math.nan}
    exec("\n".join(lines), scope)
    return scope["run"]


def trace(function: Callable[..., Any], sizes: Sequence[int], most_instructions: int) -> Program:
    """Of `function(*arrays, t)`, which returns a tuple of arrays."""
    arguments = [*(symbols(1, size) for size in sizes), symbols()]
    return flatten(flat(*arguments), flat(*function(*arguments)), most_instructions)


class StraightLine:
    """`function(*arrays, t)`, with arrays of the given `sizes`, as a map from components to components.

    The inputs are the arrays' components in order, then t. A model that cannot be traced runs as written.
    """

    def __init__(self, function: Callable[..., Any], sizes: Sequence[int]) -> None:
        self._function, self._sizes = function, list(sizes)

    def __reduce__(self) -> tuple[Any, ...]:
        return StraightLine, (self._function, self._sizes)

    def on_floats(self, inputs: list[float]) -> list[float]:
        if self._for_floats is not None:
            try:
                return self._for_floats(inputs)
            except (ArithmeticError, ValueError):
                pass  # where NumPy gives inf or NaN, Python raises
        return [row.item() for row in self._as_written([*np.array(inputs[:-1])[:, None], inputs[-1]])]

    def on_columns(self, inputs: list[Any]) -> list[Any]:
        """Each component is an array over the batch, and so may t be. A constant result is a number."""
        with np.errstate(all="ignore"):
            return (self._for_columns or self._as_written)(inputs)

    def _as_written(self, inputs: Sequence[Any]) -> list[Any]:
        arrays = np.split(np.stack(inputs[:-1], axis=-1), np.cumsum(self._sizes)[:-1], axis=-1)
        times = np.broadcast_to(inputs[-1], len(arrays[0]))
        with np.errstate(all="ignore"):
            return list(at_times(lambda *group: np.column_stack(self._results(*group)), times, *arrays).T)

    def _results(self, *arguments: Any) -> tuple[Any, ...]:
        results = self._function(*arguments)
        return results if isinstance(results, tuple) else (results,)

    @cached_property
    def _program(self) -> Program | None:
        if sum(self._sizes) > _MOST_COMPONENTS:
            return None
        try:
            return trace(self._results, self._sizes, _MOST_INSTRUCTIONS)
        except UntraceableError:
            return None

    @cached_property
    def _for_floats(self) -> Callable[[Sequence[Any]], list[Any]] | None:
        return to_python(self._program, _ON_FLOATS) if self._program else None

    @cached_property
    def _for_columns(self) -> Callable[[Sequence[Any]], list[Any]] | None:
        return to_python(self._program, NUMPY_OPERATIONS) if self._program else None
