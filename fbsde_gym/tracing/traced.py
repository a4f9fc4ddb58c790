"""Arrays of graph nodes, which a model's functions handle as they would NumPy arrays."""

import sys
from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from functools import cache, partial
from types import MappingProxyType, SimpleNamespace
from typing import Any

import numpy as np

from fbsde_gym.tracing import elementwise, linear
from fbsde_gym.tracing.composites import COMPOSITES
from fbsde_gym.tracing.graph import ZERO, Node, UntraceableError, apply, as_node, product

# Methods that take the place of NumPy's while a torch model is traced.
METHODS: ContextVar[Mapping[str, Callable[..., Any]]] = ContextVar("methods", default=MappingProxyType({}))


def unsupported(name: str) -> str:
    return f"{name} is not among the functions of fbsde_gym.namespace"


class Traced(np.ndarray):
    """An object array of nodes."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        name, (out,) = ufunc.__name__, kwargs.pop("out", (None,))
        if name == "matmul":
            result = _matmul(*inputs)
        elif name == "vecdot":
            result = COMPOSITES[name](NAMESPACE, *inputs, **kwargs)
        elif name not in elementwise.FORMULAS:
            raise UntraceableError(unsupported(name))
        else:
            if name == "multiply" and method == "__call__":  # as in x[..., None] * eye, or 0 * x
                inputs = tuple(sparse(a) if _has_structure(a) else a for a in inputs)
            elif name == "add" and method != "__call__":  # a sum counts a mask
                inputs = (_mapped(elementwise.as_number, *inputs),)
            kwargs.pop("dtype", None)
            result = nodes(getattr(_entrywise(name), method)(*(np.asarray(nodes(a)) for a in inputs), **kwargs))
        if out is not None:
            out[...] = result
        return result if out is None else out

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        name = function.__name__
        if name in _OWN:
            return _OWN[name](*args, **kwargs)
        try:
            result = super().__array_function__(function, types, args, kwargs)
        except TypeError as error:
            raise UntraceableError(unsupported(name)) from error
        return nodes(result) if isinstance(result, np.ndarray) and result.dtype == object else result

    def __getattribute__(self, name: str) -> Any:
        if name in (methods := METHODS.get()):
            # NumPy's own functions, and ours, call these methods too, and always with NumPy's meaning.
            caller = sys._getframe(1).f_globals.get("__name__", "")
            if caller.partition(".")[0] not in ("numpy", "fbsde_gym"):
                return partial(methods[name], self)
        return super().__getattribute__(name)

    def astype(self, dtype: Any, *_: Any, **__: Any) -> Any:
        kind = np.dtype(dtype).kind
        return self != 0 if kind == "b" else _mapped(elementwise.as_number, np.trunc(self) if kind in "iu" else self)


def _on_nodes(ufunc: np.ufunc, *operands: Any) -> Any:
    result = ufunc(*map(nodes, operands))
    return result if result.ndim else result.item()


Node.as_array = _on_nodes


def _has_structure(value: Any) -> bool:
    return (type(value) is int and value == 0) or (type(value) is np.ndarray and value.ndim > 1)


@cache
def _entrywise(name: str) -> np.ufunc:
    """With an identity, however unused, NumPy lets it reduce along several axes."""
    arity = 3 if name == "clip" else getattr(np, name).nin
    return np.frompyfunc(elementwise.FORMULAS[name], arity, 1, **({"identity": None} if arity == 2 else {}))


def _mapped(function: Callable[..., Node], *arrays: Any) -> Traced:
    return nodes(np.frompyfunc(function, len(arrays), 1)(*(np.asarray(nodes(array)) for array in arrays)))


def _converted(value: Any, convert: Callable[[Any], Node]) -> Traced:
    if hasattr(value, "detach"):  # a torch tensor
        value = value.detach().cpu().numpy()
    entries = np.frompyfunc(convert, 1, 1)(np.asarray(value, dtype=object))
    return np.asarray(entries, dtype=object).view(Traced)


def nodes(value: Any) -> Traced:
    return _converted(value, lambda entry: as_node(entry.item() if isinstance(entry, np.ndarray) else entry))


def sparse(value: Any) -> Traced:
    """As `nodes`, for a matrix: its constant zeros are structure, and cost nothing."""
    return _mapped(lambda node: ZERO if node.op == "const" and not np.any(node.value) else node, value)


def symbols(*shape: int) -> Traced:
    return _converted(np.zeros(shape), lambda _: Node("input"))


def flat(*arrays: Any) -> list[Node]:
    return [node for array in arrays for node in np.asarray(nodes(array)).flat]


def _numbers(value: Any) -> np.ndarray | None:
    """A matrix or a vector as floats, if it is one fixed array."""
    array = np.asarray(value)
    if array.dtype == object and array.ndim <= 2:
        entries = flat(value)
        if all(node.op == "const" and not np.ndim(node.value) for node in entries):
            return np.array([node.value for node in entries], dtype=float).reshape(array.shape)
    return array.astype(float) if array.dtype != object and array.ndim <= 2 else None


def _matmul(a: Any, b: Any) -> Traced:
    if (right := _numbers(b)) is not None:
        a = nodes(a)
        rows = [product(right.T.reshape(-1, len(right)), flat(row)) for row in a.reshape(-1, a.shape[-1])]
        return nodes(nodes(rows).reshape(a.shape[:-1] + right.shape[1:]))
    if (left := _numbers(a)) is not None and left.ndim == 2 and np.ndim(b) > 1:
        return nodes(_matmul(nodes(b).swapaxes(-1, -2), left.T).swapaxes(-1, -2))
    return nodes(np.matmul(*(np.asarray(sparse(_mapped(elementwise.as_number, side))) for side in (a, b))))


def _einsum(subscripts: str, *operands: Any, optimize: Any = None) -> Traced:
    return nodes(np.einsum(subscripts, *(np.asarray(sparse(_mapped(elementwise.as_number, a))) for a in operands)))


def _solve(a: Any, b: Any) -> Traced:
    if (fixed := _numbers(a)) is not None:
        return _matmul(np.linalg.inv(fixed), b)
    return linear.solve(sparse(a), nodes(b))


def _stack(arrays: Sequence[Any], axis: int = 0) -> Traced:
    return nodes(np.stack(np.broadcast_arrays(*(np.asarray(nodes(array)) for array in arrays)), axis=axis))


class _Namespace:
    def __getattr__(self, name: str) -> Any:
        function = partial(COMPOSITES[name], np) if name in COMPOSITES and not hasattr(np, name) else getattr(np, name)
        if name not in _OWN:
            return function
        # On plain numbers, such as those of the time, a function is NumPy's own.
        own = _OWN[name]
        return own if name == "stack" else lambda *a, **k: (own if _any_traced([a, *k.values()]) else function)(*a, **k)

    def asarray(self, value: Any, dtype: Any = None) -> Traced:
        return nodes(value) if dtype is None else nodes(value).astype(dtype)

    array = asarray

    def zeros(self, shape: Any, dtype: Any = None) -> Traced:
        return nodes(np.zeros(shape))

    def ones(self, shape: Any, dtype: Any = None) -> Traced:
        return nodes(np.ones(shape))

    def full(self, shape: Any, fill_value: Any, dtype: Any = None) -> Traced:
        return nodes(np.broadcast_to(nodes(fill_value), shape))

    def eye(self, N: int, M: int | None = None, k: int = 0, dtype: Any = None) -> Traced:
        return sparse(np.eye(N, M, k))

    empty = zeros
    linalg = SimpleNamespace(**{name: getattr(np.linalg, name) for name in np.linalg.__all__})


def _any_traced(value: Any) -> bool:
    return any(map(_any_traced, value)) if isinstance(value, list | tuple) else isinstance(value, Traced | Node)


NAMESPACE: Any = _Namespace()
_OWN: dict[str, Callable[..., Any]] = {name: partial(function, NAMESPACE) for name, function in COMPOSITES.items()}
_OWN |= {
    "where": partial(_mapped, elementwise.where),
    "stack": _stack,
    "einsum": _einsum,
    "solve": _solve,
    "inv": lambda a: _solve(a, sparse(np.eye(a.shape[-1]))),
    "det": lambda a: nodes(linear.determinant(sparse(a))),
    "around": _OWN["round"],
    **dict.fromkeys(("empty_like", "zeros_like"), lambda a, dtype=None: NAMESPACE.zeros(a.shape)),
    "ones_like": lambda a, dtype=None: NAMESPACE.ones(a.shape),
    "full_like": lambda a, fill_value, dtype=None: NAMESPACE.full(a.shape, fill_value),
}
for _name in ("mean", "std", "var", "any", "all", "clip", "dot", "round", "trace"):
    setattr(Traced, _name, lambda self, *args, _name=_name, **kwargs: _OWN[_name](self, *args, **kwargs))

detached = partial(_mapped, lambda node: node if node.op == "const" else apply("detach", node))
choose = partial(_mapped, partial(apply, "select"))
erf = partial(_mapped, elementwise.erf)
