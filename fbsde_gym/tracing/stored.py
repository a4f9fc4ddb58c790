"""A traced function as plain data, and back. Loading it runs none of the file's own code."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import NonNegativeInt, PositiveFloat, PositiveInt

from fbsde_gym.checks import InputError, plain
from fbsde_gym.tracing.arrays import Array, namespace
from fbsde_gym.tracing.program import MOST_INSTRUCTIONS, Program
from fbsde_gym.untrusted import Record, require

_UNARY = {name: name for name in ("sin", "cos", "arctan", "exp", "log", "log1p", "tanh", "sqrt", "floor")}
_UNARY |= {"neg": "negative", "detach": "positive"}
_COMPARISONS = {name: name for name in ("less", "less_equal", "equal")}
_BINARY = {name: name for name in ("add", "maximum", "minimum", "floor_divide")} | _COMPARISONS
_BINARY |= {"sub": "subtract", "mul": "multiply", "div": "divide", "pow": "power"}
_TERNARY = {"select": "where", "where": "where"}
_ARITIES = {op: arity for arity, ops in enumerate([["zero", "one"], _UNARY, _BINARY, _TERNARY]) for op in ops}


@dataclass(frozen=True)
class StoredFunction:
    """Of some arrays, and then of the time if it is `timed`. It runs on any kind of array."""

    program: Program
    shape: tuple[int, ...]
    dt: float
    timed: bool

    def __call__(self, *arguments: Any) -> Array:
        arrays, t = (arguments[:-1], arguments[-1]) if self.timed else (arguments, 0.0)
        x, xp = arrays[0], namespace(arrays[0])
        operations = {op: getattr(xp, name) for op, name in (_UNARY | _BINARY | _TERNARY).items()}
        operations |= {op: lambda a, b, op=op: getattr(xp, op)(a, b) * 1.0 for op in _COMPARISONS}
        operations |= {"const": float, "product": lambda A, v: xp.moveaxis(xp.stack(v, axis=-1) @ A.T, -1, 0)}
        columns = [array[..., i] for array in arrays for i in range(array.shape[-1])]
        outputs = self.program.run(columns, self._timed_numbers(t, xp), operations)
        return xp.stack([x[..., 0], *outputs], axis=-1)[..., 1:].reshape(*x.shape[:-1], *self.shape)

    def _timed_numbers(self, t: Any, xp: Any) -> list[Any]:
        """At one time, or at one for each row. Between two steps they are those of the nearer."""
        if not self.program.timed:
            return []
        steps, count = np.rint(np.asarray(plain(t), dtype=float) / self.dt).astype(int), len(self.program.timed[0])
        if steps.min() < 0 or steps.max() > count:
            raise InputError("A stored function is known only within its horizon. Pass your own problem to load().")
        numbers = [values[np.minimum(steps, count - 1)] for values in self.program.timed]
        return [xp.asarray(number) if steps.ndim else float(number) for number in numbers]


class _Code(Record):
    instructions: list[tuple[str, tuple[NonNegativeInt, ...]]]
    outputs: tuple[NonNegativeInt, ...]
    constants: tuple[float, ...]
    timed: list[list[float]]
    matrices: list[list[list[float]]]


class Formula(Record):
    program: _Code
    shape: tuple[PositiveInt, ...]
    dt: PositiveFloat

    @staticmethod
    def describe(program: Program, shape: tuple[int, ...], dt: float) -> dict[str, Any]:
        return {
            "program": plain({name: getattr(program, name) for name in _Code.model_fields}),
            "shape": shape,
            "dt": dt,
        }

    def function(self, inputs: int, steps: int, timed: bool) -> StoredFunction:
        """Of that many numbers in all. Each instruction must be a known one, and use only what exists before it."""
        code, matrices = self.program, tuple(np.array(matrix, dtype=float) for matrix in self.program.matrices)
        require(len(code.instructions) <= MOST_INSTRUCTIONS, "a formula is too long")
        require(all(matrix.ndim == 2 for matrix in matrices), "a formula has an empty matrix")
        lengths = {len(values) for values in code.timed}
        require(lengths in (set(), {steps}, {steps + 1}), "a formula's tables do not fit the horizon")
        counts = {"input": inputs, "const": len(code.constants), "timed": len(code.timed)}
        rows: dict[int, int] = {}  # of each product

        def are_numbers(values: tuple[int, ...], before: int) -> bool:
            return all(value < before and value not in rows for value in values)

        for number, (op, args) in enumerate(code.instructions):
            if op in counts:
                sound = len(args) == 1 and args[0] < counts[op]
            elif op == "product":
                sound = bool(args) and args[0] < len(matrices) and matrices[args[0]].shape[1] == len(args) - 1
                sound, rows[number] = sound and are_numbers(args[1:], number), len(matrices[args[0]]) if sound else 0
            elif op == "pick":
                sound = len(args) == 2 and args[1] < rows.get(args[0], 0)
            else:
                sound = _ARITIES.get(op) == len(args) and are_numbers(args, number)
            require(sound, f"instruction {number} of a formula is malformed")
        fitting = len(code.outputs) == math.prod(self.shape) and are_numbers(code.outputs, len(code.instructions))
        require(fitting, "a formula's outputs do not fit its shape")
        tables = tuple(np.array(values) for values in code.timed)
        program = Program(tuple(code.instructions), code.outputs, code.constants, tables, matrices)
        return StoredFunction(program, self.shape, self.dt, timed)
