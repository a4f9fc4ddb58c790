"""NumPy's functions, with NumPy's meaning, for torch tensors. The gradient conventions are those of `derivatives`."""

from collections.abc import Callable, Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

from fbsde_gym.tracing.composites import COMPOSITES
from fbsde_gym.tracing.elementwise import FORMULAS
from fbsde_gym.tracing.traced import unsupported

_TORCH_NAMES = {"power": "pow", "float_power": "pow", "equal": "eq", "rint": "round", "fabs": "abs"}
_TORCH_NAMES |= {"invert": "bitwise_not", "radians": "deg2rad", "degrees": "rad2deg", "conjugate": "conj"}
_ON_MASKS = ("add", "multiply", "maximum", "minimum", "absolute", "invert", "bitwise_and", "bitwise_or", "bitwise_xor")
_STEEP = "sqrt power float_power cbrt hypot arctan2 arcsin arccos arccosh arctanh divide reciprocal multiply square"
_STEEP += " log log1p log2 log10 exp expm1 exp2 sinh cosh sin cos tan tanh arctan"
_ELEMENTWISE: dict[str, Callable[..., torch.Tensor]] = {
    "maximum": lambda a, b: torch.where((a < b) | (b != b), b, a),
    "minimum": lambda a, b: torch.where((b < a) | (b != b), b, a),
    "absolute": lambda a: a if a.dtype == torch.bool else a.abs(),
    "cbrt": lambda a: a.sign() * a.abs() ** (1 / 3),
    "heaviside": lambda a, middle: torch.where(a == 0, middle, (a > 0).to(a.dtype)),
    "floor_divide": lambda a, b: torch.floor_divide(a.detach(), b.detach()) + 0 * a,  # it has no derivative of its own
}


def guarded(tensor: torch.Tensor) -> torch.Tensor:
    """The same values. A gradient that comes back through them counts as 0 where it is not finite."""
    if not tensor.requires_grad:
        return tensor
    alias = tensor.view_as(tensor)
    alias.register_hook(lambda gradient: None if gradient is None else torch.nan_to_num(gradient, 0.0, 0.0, 0.0))
    return alias


def _holds_tensor(value: Any) -> bool:
    return any(map(_holds_tensor, value)) if isinstance(value, list | tuple) else isinstance(value, torch.Tensor)


def _axes(a: torch.Tensor, axis: Any) -> tuple[int, ...]:
    return tuple(range(a.ndim)) if axis is None else tuple(np.atleast_1d(axis).tolist())


def _prod(a: torch.Tensor, axis: Any = None, *, keepdims: bool = False) -> torch.Tensor:
    for dim in sorted((dim % a.ndim for dim in _axes(a, axis)), reverse=True):
        a = torch.prod(a, dim, keepdims)
    return a


# Functions of one array, whose other arguments torch names or orders differently.
_OF_ONE_ARRAY: dict[str, Callable[..., Any]] = {
    "sum": lambda a, axis=None, *, keepdims=False: torch.sum(a, _axes(a, axis), keepdims),
    "max": lambda a, axis=None, *, keepdims=False: torch.amax(a, _axes(a, axis), keepdims),
    "min": lambda a, axis=None, *, keepdims=False: torch.amin(a, _axes(a, axis), keepdims),
    "prod": _prod,
    "cumsum": lambda a, axis=None: torch.cumsum(a.flatten() if axis is None else a, axis or 0),
    "cumprod": lambda a, axis=None: torch.cumprod(a.flatten() if axis is None else a, axis or 0),
    "roll": lambda a, shift, axis=None: torch.roll(a, shift, axis),
    "flip": lambda a, axis=None: torch.flip(a, _axes(a, axis)),
    "transpose": lambda a, axes=None: torch.permute(a, tuple(axes or reversed(range(a.ndim)))),
    "expand_dims": lambda a, axis: torch.reshape(a, np.expand_dims(np.broadcast_to(0, a.shape), axis).shape),
    "squeeze": lambda a, axis=None: torch.squeeze(a, _axes(a, axis)),
    "reshape": lambda a, shape: torch.reshape(a, np.atleast_1d(shape).tolist()),
    "tile": lambda a, reps: torch.tile(a, np.atleast_1d(reps).tolist()),
    "repeat": lambda a, repeats, axis=None: torch.repeat_interleave(a, torch.as_tensor(repeats), axis),
    "split": lambda a, indices_or_sections, axis=0: list(torch.tensor_split(a, indices_or_sections, axis)),
    "take": lambda a, indices, axis: a[(*[slice(None)] * (axis % a.ndim), indices)],
    "diagonal": lambda a, offset=0, axis1=0, axis2=1: torch.diagonal(a, offset, axis1, axis2),
    "zeros_like": lambda a, dtype=None: torch.zeros_like(a),
    "empty_like": lambda a, dtype=None: torch.zeros_like(a),
    "ones_like": lambda a, dtype=None: torch.ones_like(a),
    "full_like": lambda a, fill_value, dtype=None: torch.zeros_like(a) + fill_value,
    "copy": torch.clone,
    "shape": lambda a: tuple(a.shape),
    "ndim": lambda a: a.ndim,
}
_OF_ONE_ARRAY |= {"amax": _OF_ONE_ARRAY["max"], "amin": _OF_ONE_ARRAY["min"]}
_COUNTING = ("sum", "prod", "cumsum", "cumprod")


class TorchNamespace:
    """Numbers and NumPy arrays given to these functions take the class, the dtype and the device of `like`."""

    def __init__(self, like: torch.Tensor) -> None:
        self._class, self._device = type(like) if isinstance(like, MixingTensor) else torch.Tensor, like.device
        self._dtype = like.dtype if like.is_floating_point() else getattr(like, "float_type", torch.float32)

    def asarray(self, value: Any, dtype: Any = None) -> torch.Tensor:
        if isinstance(value, list | tuple) and _holds_tensor(value):
            return self.stack([self.asarray(entry) for entry in value])
        if not isinstance(value, torch.Tensor):
            array = np.array(value)
            value = torch.tensor(array, dtype=torch.bool if array.dtype == bool else self._dtype, device=self._device)
        value = value if dtype is None else value.to(torch.bool if dtype is bool else self._dtype)
        return value if isinstance(value, self._class) else value.as_subclass(self._class)

    array = asarray

    def _number(self, value: Any) -> torch.Tensor:
        return self.asarray(value, float)

    def __getattr__(self, name: str) -> Any:
        numpy_version = getattr(np, name, None)
        if name in ("zeros", "ones", "eye", "full", "empty"):
            make = np.zeros if name == "empty" else numpy_version
            return lambda *args, dtype=None, **kwargs: self.asarray(make(*args, **kwargs))  # type: ignore[misc]
        if hasattr(np, name) and (not callable(numpy_version) or isinstance(numpy_version, type)):
            return numpy_version  # pi, inf, newaxis, float32
        return partial(self._call, getattr(numpy_version, "__name__", name), numpy_version)

    def _call(self, name: str, numpy_version: Any, *args: Any, **kwargs: Any) -> Any:
        if self._class is MixingTensor and numpy_version and not _holds_tensor([args, *kwargs.values()]):
            return numpy_version(*args, **kwargs)  # what depends on the time alone stays in float64
        if name in COMPOSITES or name == "around":
            return COMPOSITES[name.replace("around", "round")](self, *args, **kwargs)
        if name in FORMULAS:
            return self._elementwise(name, *args)
        if name in _OF_ONE_ARRAY:
            first = self._number(args[0]) if name in _COUNTING else self.asarray(args[0])
            return _OF_ONE_ARRAY[name](first, *args[1:], **kwargs)
        if name == "where":
            return torch.where(self.asarray(args[0], bool), *map(self.asarray, args[1:]))
        if name in ("matmul", "solve", "inv", "det", "outer"):
            return _LINEAR[name](*map(self._number, args))
        if name in ("concatenate", "hstack", "vstack", "column_stack"):
            return getattr(torch, name)([self._number(array) for array in args[0]], *args[1:], **kwargs)
        if not hasattr(torch, name):
            raise NotImplementedError(unsupported(name))
        # Beyond the stated set. A model that comes this way is checked against NumPy like any other.
        return getattr(torch, name)(*(self.asarray(a) if isinstance(a, np.ndarray) else a for a in args), **kwargs)

    def _elementwise(self, name: str, *args: Any) -> torch.Tensor:
        operands = [self.asarray(arg) for arg in args]
        if not (name in _ON_MASKS and all(operand.dtype == torch.bool for operand in operands)):
            operands = [self._number(operand) for operand in operands]
        if self._class is MixingTensor and name in _STEEP.split():
            operands = [guarded(operand) for operand in operands]
        with torch._C.DisableTorchFunctionSubclass():
            plain = [a.as_subclass(torch.Tensor) if isinstance(a, MixingTensor) else a for a in operands]
            result = (_ELEMENTWISE.get(name) or getattr(torch, _TORCH_NAMES.get(name, name)))(*plain)
        return self._remembering_type(self.asarray(result))

    def _remembering_type(self, result: torch.Tensor) -> torch.Tensor:
        if result.dtype == torch.bool and self._class is MixingTensor:
            result.float_type = self._dtype  # type: ignore[attr-defined]
        return result

    @property
    def linalg(self) -> Any:
        return SimpleNamespace(**{name: partial(self._call, name, getattr(np.linalg, name)) for name in _LINALG})

    def einsum(self, subscripts: str, *operands: Any, optimize: Any = None) -> torch.Tensor:
        return torch.einsum(subscripts, *map(self._number, operands))

    def stack(self, arrays: Sequence[Any], axis: int = 0) -> Any:
        if self._class is MixingTensor and not _holds_tensor(arrays):
            return np.stack(np.broadcast_arrays(*arrays), axis=axis)
        return torch.stack(torch.broadcast_tensors(*map(self.asarray, arrays)), dim=axis)


def _solve(a: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
    """A singular matrix spoils its own path, and raises nothing."""
    if b.ndim == 1:
        return _solve(a, b[:, None])[..., 0]
    return torch.linalg.solve_ex(a, b.expand(*torch.broadcast_shapes(a.shape[:-2], b.shape[:-2]), *b.shape[-2:]))[0]


_LINALG = ("norm", "solve", "inv", "det", "cross", "vecdot")
_LINEAR: dict[str, Callable[..., torch.Tensor]] = {"matmul": torch.matmul, "outer": torch.outer}
_LINEAR |= {"solve": _solve, "inv": lambda a: torch.linalg.inv_ex(a)[0], "det": torch.linalg.det}


class MixingTensor(torch.Tensor):
    """What a model's functions get in place of a tensor. Its operators and methods are those of a NumPy array."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if method != "__call__" or "out" in kwargs:
            raise NotImplementedError("a NumPy array cannot hold a tensor: make it with xp.zeros, not np.zeros")
        return getattr(TorchNamespace(self), ufunc.__name__)(*inputs, **kwargs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        xp, name = TorchNamespace(self), function.__name__
        return (getattr(xp, name) if hasattr(np, name) else partial(xp._call, name, function))(*args, **kwargs)

    def __getitem__(self, key: Any) -> Any:
        result, keys = self, key if isinstance(key, tuple) else (key,)
        for place, part in enumerate(keys):
            if isinstance(part, slice) and (part.step or 1) < 0:  # torch has no negative steps
                after = any(other is Ellipsis for other in keys[:place])
                axis = -sum(k is not None for k in keys[place:]) if after else sum(k is not None for k in keys[:place])
                result = torch.index_select(result, axis, torch.tensor([*range(self.shape[axis])[part]]).long())  # type: ignore[assignment]
                keys = (*keys[:place], slice(None), *keys[place + 1 :])
        return TorchNamespace(self)._remembering_type(torch.Tensor.__getitem__(result, keys))

    def __setitem__(self, key: Any, value: Any) -> None:
        super().__setitem__(key, TorchNamespace(self).asarray(value, None if self.dtype == torch.bool else float))

    def astype(self, dtype: Any) -> torch.Tensor:
        kind = "f" if isinstance(dtype, torch.dtype) else np.dtype(dtype).kind
        number = TorchNamespace(self).asarray(self, bool if kind == "b" else float)
        return number.trunc() if kind in "iu" else number

    def transpose(self, *axes: Any) -> Any:
        if len(axes) == 2 and (self.ndim > 2 or min(axes) < 0):  # only torch's own can be meant
            return torch.transpose(self, *axes)
        return TorchNamespace(self).transpose(self, axes[0] if len(axes) == 1 else axes)

    __hash__ = torch.Tensor.__hash__


def _method(name: str, reflected: bool = False) -> Callable[..., Any]:
    def method(self: MixingTensor, *args: Any, **kwargs: Any) -> Any:
        if "dim" in kwargs or "keepdim" in kwargs:  # code with a branch of its own for tensors
            return getattr(torch.Tensor, name)(self, *args, **kwargs)
        return getattr(TorchNamespace(self), name)(*((*args, self) if reflected else (self, *args)), **kwargs)

    return method


_OPERATORS = {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide", "floordiv": "floor_divide"}
_OPERATORS |= {"mod": "mod", "pow": "power", "matmul": "matmul", "and": "bitwise_and", "or": "bitwise_or"}
for _symbol, _name in _OPERATORS.items():
    setattr(MixingTensor, f"__r{_symbol}__", _method(_name, reflected=True))
    for _prefix in ("", "i"):  # `+=` makes a new tensor, as autograd needs the old one
        setattr(MixingTensor, f"__{_prefix}{_symbol}__", _method(_name))
for _symbol, _name in {"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal"}.items():
    setattr(MixingTensor, f"__{_symbol}__", _method(_name))
for _symbol, _name in {"eq": "equal", "ne": "not_equal", "invert": "invert"}.items():
    setattr(MixingTensor, f"__{_symbol}__", _method(_name))
for _name in "sum prod max min mean std var any all clip dot cumsum cumprod copy repeat round trace diagonal".split():  # noqa: SIM905
    setattr(MixingTensor, _name, _method(_name))
