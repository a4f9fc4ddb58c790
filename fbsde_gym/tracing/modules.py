"""Trace a `torch.nn` model: torch hands its functions over when their argument is a traced array."""

import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fbsde_gym.tracing.graph import UntraceableError
from fbsde_gym.tracing.traced import METHODS, NAMESPACE, Traced, erf


def _sigmoid(x: Any) -> Any:
    """Precise in both tails, where a logarithm of it may follow."""
    small = np.exp(np.where(x < 0, x, -x))
    return np.where(x < 0, small, 1.0) / (1 + small)


def _softplus(x: Any, beta: float = 1.0, threshold: float = 20.0) -> Any:
    return np.where(beta * x > threshold, x, np.logaddexp(beta * x, 0.0) / beta)


def _var(x: Any, axis: Any = None, unbiased: bool = True, keepdims: bool = False, *, correction: Any = None) -> Any:
    if isinstance(axis, bool):  # var(x, unbiased)
        axis, unbiased = None, axis
    return np.var(x, axis, ddof=int(unbiased) if correction is None else correction, keepdims=keepdims)


class _Extreme(NamedTuple):
    """What torch's max and min give along an axis. The indices have no traced form."""

    values: Any
    indices: None = None


def _extreme(reduce: Callable[..., Any], pairwise: Callable[..., Any]) -> Callable[..., Any]:
    def extreme(x: Any, axis: Any = None, keepdims: bool = False) -> Any:
        if isinstance(axis, np.ndarray):
            return pairwise(x, axis)
        return reduce(x, axis=None) if axis is None else _Extreme(reduce(x, axis=axis, keepdims=keepdims))

    return extreme


def _sizes(sizes: tuple[Any, ...]) -> Any:
    return sizes[0] if len(sizes) == 1 else sizes


def _gelu(x: Any, approximate: str = "none") -> Any:
    bend = np.tanh((2 / np.pi) ** 0.5 * (x + 0.044715 * x**3)) if approximate == "tanh" else erf(x * 0.5**0.5)
    return 0.5 * x * (1 + bend)


def _layer_norm(x: Any, shape: Any, weight: Any = None, bias: Any = None, eps: float = 1e-5) -> Any:
    along: dict[str, Any] = {"axis": tuple(range(-len(shape), 0)), "keepdims": True}
    x = (x - np.mean(x, **along)) / np.sqrt(np.var(x, **along) + eps)
    return x * (1.0 if weight is None else weight) + (0.0 if bias is None else bias)


def _dropout(x: Any, p: float = 0.5, training: bool = True) -> Any:
    if training and p:
        raise UntraceableError("it uses dropout (call .eval() on the module)")
    return x


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "linear": lambda x, weight, bias=None: x @ weight.T if bias is None else x @ weight.T + bias,
    "relu": lambda x: np.maximum(0.0, x),
    "leaky_relu": lambda x, negative_slope=0.01: np.where(x > 0, x, negative_slope * x),
    "elu": lambda x, alpha=1.0: np.where(x > 0, x, alpha * np.expm1(x)),
    "softplus": _softplus,
    "log_sigmoid": lambda x: -np.logaddexp(-x, 0.0),
    "hardtanh": lambda x, min_val=-1.0, max_val=1.0: np.clip(x, min_val, max_val),
    "var": _var,
    "std": lambda *args, **kwargs: np.sqrt(_var(*args, **kwargs)),
    "max": _extreme(np.maximum.reduce, np.maximum),
    "min": _extreme(np.minimum.reduce, np.minimum),
    "sum": lambda x, axis=None, keepdims=False: np.add.reduce(x, axis=axis, keepdims=keepdims),
    "mean": lambda x, axis=None, keepdims=False: np.mean(x, axis, keepdims=keepdims),
    "transpose": np.swapaxes,
    "repeat": lambda x, *sizes: np.tile(x, _sizes(sizes)),
    "sigmoid": _sigmoid,
    "silu": lambda x: x * _sigmoid(x),
    "mish": lambda x: x * np.tanh(np.logaddexp(x, 0.0)),
    "gelu": _gelu,
    "logsumexp": lambda x, axis, keepdims=False: NAMESPACE.logsumexp(x, axis, keepdims=keepdims),
    "softmax": lambda x, axis, **_: NAMESPACE.softmax(x, axis),
    "log_softmax": lambda x, axis, **_: NAMESPACE.log_softmax(x, axis),
    "layer_norm": _layer_norm,
    "dropout": _dropout,
    "cat": np.concatenate,
    "clamp": NAMESPACE.clip,
    "unsqueeze": np.expand_dims,
    "div": operator.truediv,
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "truediv", "matmul", "pow", "neg")},
}
# These have the same name and meaning in NumPy.
_SHARED = "sin cos tan tanh atan atan2 exp log log1p sqrt square abs sign stack where maximum minimum"
_FUNCTIONS |= {name: getattr(NAMESPACE, name) for name in [*_SHARED.split(), "zeros_like", "ones_like", "full_like"]}
_KEYWORDS = {"dim": "axis", "keepdim": "keepdims"}


def _as_numpy(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_as_numpy, value))
    return value.detach().cpu().double().numpy() if hasattr(value, "detach") else value


def _torch_function(_: type, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
    name = function.__name__.strip("_")
    if function.__name__.startswith("__r") and name[1:] in _FUNCTIONS:
        name, args = name[1:], args[::-1]
    if name not in _FUNCTIONS:
        raise UntraceableError(f"torch's {name} has no traced form")
    in_place = function.__name__ == f"{name}_"
    return _call(name, *args, **(kwargs or {}) | ({"inplace": True} if in_place else {}))


def _call(name: str, *args: Any, inplace: bool = False, **kwargs: Any) -> Any:
    options = {_KEYWORDS.get(key, key): _as_numpy(value) for key, value in kwargs.items()}
    result = _FUNCTIONS[name](*_as_numpy(args), **options)
    if inplace:
        args[0][...] = result
    return args[0] if inplace else result


Traced.__torch_function__ = classmethod(_torch_function)  # type: ignore[attr-defined]
_TENSOR_METHODS = {name: partial(_call, name) for name in _FUNCTIONS if name not in ("where", "stack", "cat")}
_TENSOR_METHODS |= {f"{name}_": partial(method, inplace=True) for name, method in _TENSOR_METHODS.items()}


@contextmanager
def torch_methods(apply: bool) -> Iterator[None]:
    """A function that takes only tensors means torch's methods: x.std() then divides by n − 1, for one."""
    token = METHODS.set(_TENSOR_METHODS if apply else {})
    try:
        yield
    finally:
        METHODS.reset(token)
