"""Scalar expression graphs, as a model's functions record them.

Every number that a model uses is a `const` node, so a new mass or weight changes no formula. A number that
depends on the time is a `const` too, with one value for each step, found in float64 by the user's own code.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Container, Sequence
from typing import Any, ClassVar

import numpy as np

NUMPY_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")},
    **{name: getattr(np, name) for name in ("sin", "cos", "arctan", "exp", "log", "log1p", "tanh", "sqrt", "floor")},
    **{"div": np.divide, "pow": np.power, "maximum": np.maximum, "minimum": np.minimum},
    "floor_divide": np.floor_divide,  # not floor(a / b), which rounds 1.0 / 0.1 up to 10
    "less": lambda a, b: np.less(a, b) * 1.0,
    "less_equal": lambda a, b: np.less_equal(a, b) * 1.0,
    "equal": lambda a, b: np.equal(a, b) * 1.0,
    "select": np.where,
    "where": np.where,  # a user's `select`, whose other branch may be NaN
    "detach": lambda a: a,  # the value, without its derivative
    "finite": lambda a: np.where(np.isfinite(a), a, 0.0),
}
_COMPARISONS = ("less", "less_equal", "equal")
_DENSE_FROM = 64  # entries; a smaller product is quicker written out


class UntraceableError(TypeError):
    """The model does something that a fixed list of instructions cannot."""


class TooLargeError(UntraceableError):
    """The list would be too long to be of use."""


def _arithmetic(op: str, ufunc: np.ufunc, reflected: bool = False) -> Callable[..., Any]:
    def method(self: Node, other: Any) -> Any:
        if self.is_mask or not isinstance(other, Node | float | int):
            return Node.as_array(ufunc, *((other, self) if reflected else (self, other)))
        return apply(op, other, self) if reflected else apply(op, self, other)

    return method


def _operator(ufunc: np.ufunc, reflected: bool = False) -> Callable[..., Any]:
    return lambda *operands: Node.as_array(ufunc, *(operands[::-1] if reflected else operands))


class Node:
    """One scalar. A mask is 0 or 1, and adds as NumPy's booleans do."""

    __slots__ = ("args", "is_mask", "op", "value")
    as_array: ClassVar[Callable[..., Any]]  # applies a ufunc as a traced array would. `traced` provides it.

    def __init__(self, op: str, args: tuple[Node, ...] = (), value: Any = 0.0, is_mask: bool = False) -> None:
        self.op, self.args, self.value, self.is_mask = op, args, value, is_mask

    __add__, __radd__ = _arithmetic("add", np.add), _arithmetic("add", np.add, True)
    __sub__, __rsub__ = _arithmetic("sub", np.subtract), _arithmetic("sub", np.subtract, True)
    __mul__, __rmul__ = _arithmetic("mul", np.multiply), _arithmetic("mul", np.multiply, True)
    __truediv__, __rtruediv__ = _arithmetic("div", np.divide), _arithmetic("div", np.divide, True)
    __pow__, __rpow__, __mod__ = _operator(np.power), _operator(np.power, True), _operator(np.mod)
    __lt__, __le__ = _operator(np.less), _operator(np.less_equal)
    __gt__, __ge__ = _operator(np.greater), _operator(np.greater_equal)
    __eq__, __ne__, __hash__ = _operator(np.equal), _operator(np.not_equal), object.__hash__
    __and__, __or__, __invert__ = _operator(np.bitwise_and), _operator(np.bitwise_or), _operator(np.invert)
    __abs__ = _operator(np.absolute)

    def __neg__(self) -> Node:
        return apply("neg", self)

    def __bool__(self) -> bool:
        raise UntraceableError("it branches on the state (xp.where can be traced)")

    def __float__(self) -> float:
        raise UntraceableError("it needs a plain number for the state (use xp, not math, and xp.zeros, not np.zeros)")

    __int__ = __index__ = __float__

    def __getattr__(self, name: str) -> Callable[[], Node]:
        """NumPy calls `sin` and its kin as methods, on a plain array of objects."""
        if not isinstance(ufunc := getattr(np, name, None), np.ufunc):
            raise AttributeError(name)
        return lambda *others: Node.as_array(ufunc, self, *others)


# By structure, such as an empty entry of Σ: products with these are dropped.
ZERO, ONE = Node("const", value=0.0), Node("const", value=1.0)


def as_node(value: Any) -> Node:
    if isinstance(value, Node):
        return value
    if type(value) in (float, int):  # kept as the same object, by which `flatten` knows a repeated number
        return Node("const", value=value)
    return Node("const", value=float(value), is_mask=isinstance(value, bool | np.bool_))


def apply(op: str, *operands: Any) -> Node:
    args = tuple(map(as_node, operands))
    first, last = args[0], args[-1]
    if (first is ZERO and op in ("mul", "div", "neg", "finite")) or (op == "mul" and last is ZERO):
        return ZERO
    if (op in ("add", "sub") and last is ZERO) or (op == "mul" and last is ONE):
        return first
    if (op == "add" and first is ZERO) or (op == "mul" and first is ONE):
        return last
    if op == "sub" and first is ZERO:
        return -last
    if op in ("select", "where") and args[1] is last:
        return last
    if all(arg.op == "const" for arg in args):
        with np.errstate(all="ignore"):
            value = NUMPY_OPERATIONS[op](*(arg.value * 1.0 for arg in args))
        return Node("const", value=value if np.ndim(value) else float(value), is_mask=op in _COMPARISONS)
    return Node(op, args, is_mask=op in _COMPARISONS)


def product(matrix: np.ndarray, vector: Sequence[Node]) -> list[Node]:
    """A constant matrix times a vector. A dense one stays a single `product`, whose results are `pick`ed."""
    used = [j for j, node in enumerate(vector) if node is not ZERO]
    if len(used) < len(vector):
        matrix, vector = matrix[:, used], [vector[j] for j in used]
    if min(matrix.shape) > 1 and np.count_nonzero(matrix) >= max(_DENSE_FROM, matrix.size / 8):
        whole = Node("product", tuple(vector), np.ascontiguousarray(matrix, dtype=float))
        return [Node("pick", (whole,), row) for row in range(len(matrix))]
    return [sum((float(row[j]) * vector[j] for j in np.flatnonzero(row).tolist()), ZERO) for row in matrix]


def in_order(outputs: Sequence[Node], given: Container[int] = ()) -> list[Node]:
    """Every node that the outputs need, each after its arguments. Nodes whose ids are `given` need none."""
    order, seen = [], set()
    pending = [(node, False) for node in reversed(outputs)]
    while pending:
        node, arguments_done = pending.pop()
        if arguments_done:
            order.append(node)
        elif id(node) not in seen:
            seen.add(id(node))
            pending.append((node, True))
            pending.extend((arg, False) for arg in reversed(() if id(node) in given else node.args))
    return order


def uses(results: Any, inputs: Any) -> bool:
    """Whether any of the results, which are nodes or numbers, depends on one of the `inputs`."""
    wanted = {id(node) for node in inputs}
    return any(id(node) in wanted for node in in_order([*map(as_node, np.asarray(results, dtype=object).flat)]))
