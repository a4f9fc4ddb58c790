"""Arrays of graph nodes, which a model's functions handle as they would NumPy arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fbsde_gym.tracing.graph import ZERO, Node, apply, as_node


def _select(condition: Any, a: Any, b: Any) -> Node:
    return apply("select", condition, a, b)


# The ufuncs whose object loops would ask a node for True or False.
_WITHOUT_BRANCHES: dict[str, Callable[..., Node]] = {
    "less": lambda a, b: a < b,
    "less_equal": lambda a, b: a <= b,
    "greater": lambda a, b: a > b,
    "greater_equal": lambda a, b: a >= b,
    "maximum": lambda a, b: _select(a < b, b, a),
    "minimum": lambda a, b: _select(a > b, b, a),
    "clip": lambda a, low, high: _select(a < low, low, _select(a > high, high, a)),
    "sign": Node.sign,
}


class Traced(np.ndarray):
    """An object array of nodes."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if "out" in kwargs:
            kwargs["out"] = tuple(np.asarray(out) for out in kwargs["out"])
        if ufunc is np.power:  # a whole exponent must stay a number, to become products
            operands = [nodes(inputs[0]), np.asarray(inputs[1], dtype=object)]
        elif ufunc is np.matmul:
            operands = [sparse(value) for value in inputs]
        else:
            operands = [nodes(value) for value in inputs]
        if ufunc.__name__ in _WITHOUT_BRANCHES:
            ufunc = np.frompyfunc(_WITHOUT_BRANCHES[ufunc.__name__], ufunc.nin, 1)
        return nodes(getattr(ufunc, method)(*map(np.asarray, operands), **kwargs))

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function is np.where:
            return nodes(np.frompyfunc(_select, 3, 1)(*(np.asarray(nodes(arg)) for arg in args)))
        if function is np.linalg.norm and len(args) == 1 and "ord" not in kwargs:
            return np.sqrt(np.sum(args[0] * args[0], **kwargs))
        result = super().__array_function__(function, types, args, kwargs)
        return nodes(result) if isinstance(result, np.ndarray) and result.dtype == object else result


def _converted(value: Any, convert: Callable[[Any], Node]) -> Traced:
    entries = np.frompyfunc(convert, 1, 1)(np.asarray(value, dtype=object))
    return np.asarray(entries, dtype=object).view(Traced)


def nodes(value: Any) -> Traced:
    return _converted(value, as_node)


def sparse(value: Any) -> Traced:
    """As `nodes`, for a matrix: its constant zeros are structure, and cost nothing."""

    def convert(entry: Any) -> Node:
        node = as_node(entry)
        return ZERO if node.op == "const" and node.value == 0 else node

    return _converted(value, convert)


def symbols(*shape: int) -> Traced:
    return _converted(np.zeros(shape), lambda _: Node("input"))


def flat(*arrays: Any) -> list[Node]:
    return [node for array in arrays for node in np.asarray(nodes(array)).flat]
