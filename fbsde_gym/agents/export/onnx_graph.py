"""Traced programs as ONNX nodes. They are written directly, so that no optimiser rounds a small constant away."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from fbsde_gym.tracing.program import Program

_NAMES = {name: name.capitalize() for name in ("add", "sub", "mul", "div", "neg", "sin", "cos", "exp", "log", "tanh")}
_NAMES |= {"sqrt": "Sqrt", "floor": "Floor", "pow": "Pow", "arctan": "Atan", "maximum": "Max", "minimum": "Min"}
_COMPARISONS = {"less": "Less", "less_equal": "LessOrEqual", "equal": "Equal"}


class Graph:
    """Values are names. Those of a program are columns (batch, 1), or single numbers."""

    def __init__(self) -> None:
        self.nodes: list[Any] = []
        self.tensors: list[Any] = []
        self._numbers: dict[str, Any] = {}  # the constants, before they were rounded
        self._flags: dict[str, str] = {}  # the booleans from which numbers were cast

    def node(self, op: str, *inputs: str, output: str = "", **attributes: Any) -> str:
        name = f"v{len(self.nodes)}"
        self.nodes.append(helper.make_node(op, inputs, [output or name], f"{op}_{name}", **attributes))
        return output or name

    def constant(self, value: Any, dtype: Any = np.float32) -> str:
        with np.errstate(over="ignore"):
            self.tensors.append(numpy_helper.from_array(np.array(value, dtype), name := f"c{len(self.tensors)}"))
        self._numbers[name] = value
        return name

    def split(self, table: str, widths: Sequence[int]) -> list[str]:
        self.node("Split", table, self.constant(widths, np.int64), axis=1)
        self.nodes[-1].output[:] = names = [f"{self.nodes[-1].output[0]}_{i}" for i in range(len(widths))]
        return names

    def joined(self, columns: Sequence[str], like: str, output: str = "") -> str:
        shape = self.node("Shape", like)
        whole = [self.node("Expand", each, shape) if each in self._numbers else each for each in columns]
        return self.node("Concat", *whole, axis=1, output=output)

    def where(self, holds: str, a: str, b: str) -> str:
        return self.node("Where", self._flags.get(holds) or self.node("Cast", holds, to=TensorProto.BOOL), a, b)

    def run(self, program: Program, inputs: list[str], step: str, steps: int) -> list[str]:
        """`step` is a column of whole numbers."""

        def product(matrix: np.ndarray, vector: list[str]) -> list[str]:
            table = self.node("MatMul", self.joined(vector, step), self.constant(matrix.T))
            return self.split(table, [1] * len(matrix))

        operations: dict[str, Any] = {op: partial(self.node, name) for op, name in _NAMES.items()}
        operations |= {op: partial(self._compare, name) for op, name in _COMPARISONS.items()}
        operations |= {"const": self.constant, "product": product, "select": self.where, "where": self.where}
        operations |= {"detach": str, "log1p": self._log1p, "floor_divide": self._floor_divide, "finite": self._finite}
        timed = [self.node("Gather", self.constant(column), step) for column in program.timetable(steps).T]
        return program.run(inputs, timed, operations)

    def _compare(self, op: str, a: str, b: str) -> str:
        number = self.node("Cast", flag := self.node(op, a, b), to=TensorProto.FLOAT)
        self._flags[number] = flag
        return number

    def _finite(self, a: str) -> str:
        return self.where(self._compare("Less", self.node("Abs", a), self.constant(np.inf)), a, self.constant(0))

    def _log1p(self, a: str) -> str:
        """By Kahan's correction for the digits that 1 + a loses."""
        whole = self.node("Add", a, one := self.constant(1))
        corrected = self.node("Mul", self.node("Log", whole), self.node("Div", a, self.node("Sub", whole, one)))
        return self.where(self._compare("Equal", whole, one), a, corrected)

    def _floor_divide(self, *operands: str) -> str:
        """From the exact remainder in float64, as in Python."""
        node, numbers = self.node, self._numbers
        widened = partial(node, "Cast", to=TensorProto.DOUBLE)
        a, b = (self.constant(numbers[x], float) if x in numbers else widened(x) for x in operands)
        rest = node("Mod", a, b, fmod=1)
        whole = node("Round", node("Cast", node("Div", node("Sub", a, rest), b), to=TensorProto.FLOAT))
        return node("Sub", whole, self._compare("Less", node("Div", rest, b), self.constant(0, float)))
