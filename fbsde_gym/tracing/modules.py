"""Trace a `torch.nn` model: torch hands its functions over when their argument is a traced array."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from fbsde_gym.tracing.graph import UntraceableError
from fbsde_gym.tracing.traced import NAMESPACE, erf


def _sigmoid(x: Any) -> Any:
    return 0.5 + 0.5 * np.tanh(0.5 * x)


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
    "softplus": lambda x, beta=1.0, threshold=20.0: np.logaddexp(beta * x, 0.0) / beta,
    "sigmoid": _sigmoid,
    "silu": lambda x: x * _sigmoid(x),
    "mish": lambda x: x * np.tanh(np.logaddexp(x, 0.0)),
    "gelu": _gelu,
    "layer_norm": _layer_norm,
    "dropout": _dropout,
    "cat": np.concatenate,
    "clamp": NAMESPACE.clip,
    "unsqueeze": np.expand_dims,
    "div": operator.truediv,
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "truediv", "matmul", "pow", "neg")},
}
# These have the same name and meaning in NumPy.
_SHARED = "sin cos tan tanh atan atan2 exp log log1p sqrt square abs sign sum mean stack where maximum minimum"
_FUNCTIONS |= {name: getattr(NAMESPACE, name) for name in [*_SHARED.split(), "zeros_like", "ones_like", "full_like"]}
_KEYWORDS = {"dim": "axis", "keepdim": "keepdims"}


def _as_numpy(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_as_numpy, value))
    return value.detach().cpu().double().numpy() if hasattr(value, "detach") else value


def call_torch_function(function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    name = function.__name__.strip("_")
    if function.__name__.startswith("__r") and name[1:] in _FUNCTIONS:
        name, args = name[1:], args[::-1]
    if name not in _FUNCTIONS:
        raise UntraceableError(f"torch's {name} has no traced form")
    options = {_KEYWORDS.get(key, key): _as_numpy(value) for key, value in kwargs.items() if key != "inplace"}
    return _FUNCTIONS[name](*_as_numpy(args), **options)
