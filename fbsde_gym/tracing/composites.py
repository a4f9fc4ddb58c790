"""NumPy functions that are written once, in terms of simpler ones, for traced arrays and torch tensors alike.

Each takes the namespace first, and then NumPy's own arguments, or SciPy's for a function that NumPy lacks.
"""

import inspect
from typing import Any

import numpy as np

_LARGEST = float(np.finfo(np.float32).max)


def _count(a: Any, axis: Any) -> int:
    return int(np.prod(np.array(a.shape)[slice(None) if axis is None else np.atleast_1d(axis)]))


def mean(xp: Any, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return xp.sum(a, axis=axis, keepdims=keepdims) / _count(a, axis)


def var(xp: Any, a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    deviation = a - mean(xp, a, axis, keepdims=True)
    return xp.sum(deviation * deviation, axis=axis, keepdims=keepdims) / (_count(a, axis) - ddof)


def std(xp: Any, a: Any, axis: Any = None, **options: Any) -> Any:
    return xp.sqrt(var(xp, a, axis, **options))


def _below_the_largest(xp: Any, a: Any, axis: Any) -> tuple[Any, Any]:
    """So that no exponential overflows. Also that largest entry."""
    top = xp.max(a, axis=axis, keepdims=True)
    top = xp.where(xp.isfinite(top), top, 0.0)
    return a - top, top


def logsumexp(xp: Any, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    shifted, top = _below_the_largest(xp, xp.asarray(a), axis)
    return xp.sum(top + xp.log(xp.sum(xp.exp(shifted), axis=axis, keepdims=True)), axis=axis, keepdims=keepdims)


def softmax(xp: Any, x: Any, axis: Any = None) -> Any:
    powers = xp.exp(_below_the_largest(xp, xp.asarray(x), axis)[0])
    return powers / xp.sum(powers, axis=axis, keepdims=True)


def log_softmax(xp: Any, x: Any, axis: Any = None) -> Any:
    return x - logsumexp(xp, x, axis, keepdims=True)


def any_(xp: Any, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return xp.sum(a != 0, axis=axis, keepdims=keepdims) > 0


def all_(xp: Any, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return xp.sum(a == 0, axis=axis, keepdims=keepdims) == 0


def norm(xp: Any, x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    along = {"axis": axis, "keepdims": keepdims}
    if ord not in (None, "fro") and (np.ndim(axis) or (axis is None and x.ndim > 1)):
        raise NotImplementedError(f"the matrix norm of order {ord} is not among the functions of namespace")
    if ord in (None, "fro", 2):
        return xp.sqrt(xp.sum(x * x, **along))
    if abs(ord) == np.inf:
        return (xp.max if ord > 0 else xp.min)(xp.abs(x), **along)
    return xp.sum(x != 0, **along) if ord == 0 else xp.sum(xp.abs(x) ** ord, **along) ** (1 / ord)


def clip(xp: Any, a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = min if a_min is None else a_min, max if a_max is None else a_max
    a = a if low is None else xp.maximum(a, low)
    return a if high is None else xp.minimum(a, high)


def round_(xp: Any, a: Any, decimals: int = 0) -> Any:
    return xp.rint(a * 10.0**decimals) / 10.0**decimals


def nan_to_num(xp: Any, x: Any, copy: bool = True, nan: float = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    x = xp.where(xp.isnan(x), nan, x)
    x = xp.where(x == np.inf, _LARGEST if posinf is None else posinf, x)
    return xp.where(x == -np.inf, -_LARGEST if neginf is None else neginf, x)


def sinc(xp: Any, x: Any) -> Any:
    return xp.where(x == 0, 1.0, xp.sin(np.pi * x) / (np.pi * x))


def select(xp: Any, condlist: Any, choicelist: Any, default: Any = 0.0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = xp.where(condition, choice, default)
    return default


def polyval(xp: Any, p: Any, x: Any) -> Any:
    total = xp.zeros_like(x)
    for coefficient in p:
        total = total * x + coefficient
    return total


def interp(space: Any, x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Any:
    knots, values = np.asarray(xp, dtype=float), np.asarray(fp, dtype=float)
    if period is not None:
        x, order = space.mod(x, period), np.argsort(knots % period)
        knots, values = np.pad((knots % period)[order], 1, "wrap"), np.pad(values[order], 1, "wrap")
        knots[[0, -1]] += -period, period
    with np.errstate(all="ignore"):
        slopes = np.nan_to_num(np.diff(values) / np.diff(knots), posinf=0, neginf=0)
    result = values[0] if left is None else left
    for knot, value, slope in zip(knots.tolist(), values.tolist(), slopes.tolist(), strict=False):
        result = space.where(x < knot, result, value + slope * (x - knot))
    result = space.where(x >= knots[-1], values[-1], result)
    return result if right is None else space.where(x > knots[-1], right, result)


def diff(xp: Any, a: Any, n: int = 1, axis: int = -1) -> Any:
    a = xp.moveaxis(a, axis, -1)
    for _ in range(n):
        a = a[..., 1:] - a[..., :-1]
    return xp.moveaxis(a, -1, axis)


def dot(xp: Any, a: Any, b: Any) -> Any:
    if not np.ndim(a) or not np.ndim(b):
        return xp.multiply(a, b)
    if np.ndim(b) > 2:
        raise NotImplementedError("dot with a stack of matrices is not among the functions of namespace: use @")
    return xp.matmul(a, b)


def inner(xp: Any, a: Any, b: Any) -> Any:
    return dot(xp, a, xp.transpose(b))


def vecdot(xp: Any, a: Any, b: Any, *, axis: int = -1) -> Any:
    return xp.sum(xp.multiply(a, b), axis=axis)


def cross(xp: Any, a: Any, b: Any, *, axis: int = -1) -> Any:
    a, b = (xp.moveaxis(xp.asarray(vector), axis, -1) for vector in (a, b))
    if a.shape[-1] == b.shape[-1] == 2:
        return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
    return xp.stack([a[..., i] * b[..., j] - a[..., j] * b[..., i] for i, j in ((1, 2), (2, 0), (0, 1))], axis=axis)


def trace(xp: Any, a: Any, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Any:
    return xp.sum(xp.diagonal(a, offset, axis1, axis2), axis=-1)


COMPOSITES = {name.rstrip("_"): f for name, f in globals().items() if inspect.isfunction(f) and name[0] != "_"}
