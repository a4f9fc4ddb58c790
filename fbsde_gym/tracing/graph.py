"""Scalar expression graphs: recording, reverse-mode differentiation and flattening to a program.

Every number that a model uses becomes its own `const` node. A program's instructions therefore depend
on the model's formulas alone, and a new mass or weight changes only `Program.constants`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

NUMPY_OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "sin": np.sin,
    "cos": np.cos,
    "arctan": np.arctan,
    "exp": np.exp,
    "log": np.log,
    "log1p": np.log1p,
    "tanh": np.tanh,
    "sqrt": np.sqrt,
    "less": lambda a, b: np.less(a, b) * 1.0,
    "select": np.where,
}


class UntraceableError(TypeError):
    """The model does something that a fixed list of scalar instructions cannot."""


class Node:
    """One scalar. NumPy calls the methods named after its ufuncs on arrays of these."""

    __slots__ = ("args", "op", "value")

    def __init__(self, op: str, args: tuple[Node, ...] = (), value: float = 0.0) -> None:
        self.op, self.args, self.value = op, args, value

    def __add__(self, other: Any) -> Node:
        return apply("add", self, other)

    def __radd__(self, other: Any) -> Node:
        return apply("add", other, self)

    def __sub__(self, other: Any) -> Node:
        return apply("sub", self, other)

    def __rsub__(self, other: Any) -> Node:
        return apply("sub", other, self)

    def __mul__(self, other: Any) -> Node:
        return apply("mul", self, other)

    def __rmul__(self, other: Any) -> Node:
        return apply("mul", other, self)

    def __truediv__(self, other: Any) -> Node:
        return apply("div", self, other)

    def __rtruediv__(self, other: Any) -> Node:
        return apply("div", other, self)

    def __neg__(self) -> Node:
        return apply("neg", self)

    def __lt__(self, other: Any) -> Node:
        return apply("less", self, other)

    def __gt__(self, other: Any) -> Node:
        return apply("less", other, self)

    def __le__(self, other: Any) -> Node:
        return 1.0 - (self > other)

    def __ge__(self, other: Any) -> Node:
        return 1.0 - (self < other)

    def __and__(self, other: Any) -> Node:
        return self * other

    def __or__(self, other: Any) -> Node:
        return self + other - self * other

    def __abs__(self) -> Node:
        return self * self.sign()

    def __pow__(self, exponent: Any) -> Node:
        if isinstance(exponent, Real) and float(exponent).is_integer() and 0 <= abs(float(exponent)) <= 16:
            power = as_node(1.0) if exponent == 0 else self
            for _ in range(abs(int(float(exponent))) - 1):
                power = power * self
            return 1.0 / power if exponent < 0 else power
        return (self.log() * exponent).exp()

    def __rpow__(self, base: Any) -> Node:
        return as_node(base) ** self

    def __eq__(self, other: object) -> bool:
        raise UntraceableError("it compares the state or the time for equality")

    __hash__ = object.__hash__

    def __bool__(self) -> bool:
        raise UntraceableError("it branches on the state or the time (xp.where can be traced)")

    def __float__(self) -> float:
        raise UntraceableError("it needs a plain number for the state or the time (use xp, not math)")

    def sin(self) -> Node:
        return apply("sin", self)

    def cos(self) -> Node:
        return apply("cos", self)

    def tan(self) -> Node:
        return self.sin() / self.cos()

    def arctan(self) -> Node:
        return apply("arctan", self)

    def exp(self) -> Node:
        return apply("exp", self)

    def log(self) -> Node:
        return apply("log", self)

    def log1p(self) -> Node:
        return apply("log1p", self)

    def sinh(self) -> Node:
        return self.tanh() * self.cosh()

    def cosh(self) -> Node:
        return (self.exp() + (-self).exp()) / 2.0

    def tanh(self) -> Node:
        return apply("tanh", self)

    def sqrt(self) -> Node:
        return apply("sqrt", self)

    def sign(self) -> Node:
        return (self > 0.0) - (self < 0.0)


ZERO = Node("const")  # a zero by structure, such as an empty entry of Σ: products with it are dropped


def as_node(value: Any) -> Node:
    return value if isinstance(value, Node) else Node("const", value=float(value))


def apply(op: str, *operands: Any) -> Node:
    if any(isinstance(operand, np.ndarray) and operand.ndim for operand in operands):
        return NotImplemented
    args = tuple(map(as_node, operands))
    first, last = args[0], args[-1]
    if (op in ("mul", "div", "neg") and first is ZERO) or (op == "mul" and last is ZERO):
        return ZERO
    if op in ("add", "sub") and last is ZERO:
        return first
    if op in ("add", "sub") and first is ZERO:
        return last if op == "add" else -last
    if all(arg.op == "const" for arg in args):
        return as_node(NUMPY_OPERATIONS[op](*(arg.value for arg in args)))
    return Node(op, args)


# For y = op(args) with cotangent d: the cotangent of each argument.
_PULLBACKS: dict[str, Callable[..., tuple[Node, ...]]] = {
    "add": lambda d, y, a, b: (d, d),
    "sub": lambda d, y, a, b: (d, -d),
    "mul": lambda d, y, a, b: (d * b, d * a),
    "div": lambda d, y, a, b: (d / b, -(d / b) * y),
    "neg": lambda d, y, a: (-d,),
    "sin": lambda d, y, a: (d * a.cos(),),
    "cos": lambda d, y, a: (-(d * a.sin()),),
    "arctan": lambda d, y, a: (d / (1.0 + a * a),),
    "exp": lambda d, y, a: (d * y,),
    "log": lambda d, y, a: (d / a,),
    "log1p": lambda d, y, a: (d / (1.0 + a),),
    "tanh": lambda d, y, a: (d * (1.0 - y * y),),
    "sqrt": lambda d, y, a: (d / (y + y),),
    "less": lambda d, y, a, b: (ZERO, ZERO),
    "select": lambda d, y, c, a, b: (ZERO, apply("select", c, d, ZERO), apply("select", c, ZERO, d)),
}


def _in_order(outputs: Sequence[Node]) -> list[Node]:
    """Every node that the outputs need, each after its arguments."""
    order, seen = [], set()
    pending = [(node, False) for node in reversed(outputs)]
    while pending:
        node, arguments_done = pending.pop()
        if arguments_done:
            order.append(node)
        elif id(node) not in seen:
            seen.add(id(node))
            pending.append((node, True))
            pending.extend((arg, False) for arg in reversed(node.args))
    return order


def pull_back(outputs: Sequence[Node], cotangents: Sequence[Node], inputs: Sequence[Node]) -> list[Node]:
    """The gradient of Σ cotangent · output with respect to each input."""
    totals: dict[int, Node] = {}
    for output, cotangent in zip(outputs, cotangents, strict=True):
        totals[id(output)] = totals.get(id(output), ZERO) + cotangent
    for node in reversed(_in_order(outputs)):
        total = totals.get(id(node), ZERO)
        if node.args and total is not ZERO:
            for arg, share in zip(node.args, _PULLBACKS[node.op](total, node, *node.args), strict=True):
                totals[id(arg)] = totals.get(id(arg), ZERO) + share
    return [totals.get(id(node), ZERO) for node in inputs]


@dataclass(frozen=True)
class Program:
    """Straight-line code. Instruction i defines value i from earlier values, an input or a constant."""

    instructions: tuple[tuple[str, tuple[int, ...]], ...]
    outputs: tuple[int, ...]
    constants: tuple[float, ...]


def flatten(inputs: Sequence[Node], outputs: Sequence[Node], most_instructions: int) -> Program:
    """Number the nodes, computing a repeated subexpression once."""
    input_number = {id(node): number for number, node in enumerate(inputs)}
    numbered: dict[tuple[str, tuple[int, ...]], int] = {}
    number_of: dict[int, int] = {}
    constants: list[float] = []
    for node in _in_order(outputs):
        args: tuple[int, ...]
        if node.op == "input":
            args = (input_number[id(node)],)
        elif node.op == "const":
            args = (len(constants),)
            constants.append(node.value)
        else:
            args = tuple(number_of[id(arg)] for arg in node.args)
        number_of[id(node)] = numbered.setdefault((node.op, args), len(numbered))
    if len(numbered) > most_instructions:
        raise UntraceableError(f"it is very large ({len(numbered):,} operations; the limit is {most_instructions:,})")
    return Program(tuple(numbered), tuple(number_of[id(node)] for node in outputs), tuple(constants))
