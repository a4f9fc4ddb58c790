"""NumPy's vocabulary for torch tensors, so that a model is written once."""

from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

_TORCH_NAMES = {"power": "pow", "max": "amax", "min": "amin", "transpose": "permute"}


class TorchNamespace:
    """Numbers and NumPy arrays given to these functions take the dtype and device of `like`."""

    pi = np.pi

    def __init__(self, like: torch.Tensor) -> None:
        self._kind: dict[str, Any] = {"dtype": like.dtype, "device": like.device}

    def asarray(self, value: Any, dtype: Any = None) -> torch.Tensor:
        return value if isinstance(value, torch.Tensor) else torch.tensor(np.asarray(value), **self._kind)

    array = asarray

    def __getattr__(self, name: str) -> Any:
        if name in ("zeros", "ones", "eye", "full"):
            return lambda *args, dtype=None: self.asarray(getattr(np, name)(*args))
        function = getattr(torch, _TORCH_NAMES.get(name, name))
        if name in ("maximum", "minimum", "where", "matmul", "arctan2", "atan2", "hypot"):
            return lambda *args: function(*map(self.asarray, args))
        return lambda first, *args, **kwargs: function(self.asarray(first), *self._constants(args), **kwargs)

    def _constants(self, args: Sequence[Any]) -> list[Any]:
        return [self.asarray(arg) if isinstance(arg, np.ndarray) else arg for arg in args]

    @property
    def linalg(self) -> Any:
        def solve(a: Any, b: Any) -> torch.Tensor:
            return torch.linalg.solve(self.asarray(a), self.asarray(b))

        return SimpleNamespace(norm=torch.linalg.norm, inv=torch.linalg.inv, solve=solve)

    def einsum(self, subscripts: str, *operands: Any) -> torch.Tensor:
        return torch.einsum(subscripts, *map(self.asarray, operands))

    def stack(self, arrays: Sequence[Any], axis: int = 0) -> torch.Tensor:
        return torch.stack(torch.broadcast_tensors(*map(self.asarray, arrays)), dim=axis)

    def concatenate(self, arrays: Sequence[Any], axis: int = 0) -> torch.Tensor:
        return torch.cat([self.asarray(array) for array in arrays], dim=axis)

    concat = concatenate


class MixingTensor(torch.Tensor):
    """A tensor that keeps its gradient when it meets NumPy constants and NumPy functions."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if method != "__call__":
            return NotImplemented
        return getattr(TorchNamespace(self), ufunc.__name__)(*inputs, **kwargs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        xp = TorchNamespace(self)
        return getattr(xp.linalg if "linalg" in function.__module__ else xp, function.__name__)(*args, **kwargs)


def _taking_constants(name: str) -> Callable[[torch.Tensor, Any], Any]:
    def operator(self: torch.Tensor, other: Any) -> Any:
        if isinstance(other, np.ndarray | list | tuple):
            other = TorchNamespace(self).asarray(other)
        return getattr(torch.Tensor, name)(self, other)

    return operator


for _name in ("add", "sub", "mul", "truediv", "matmul", "pow", "lt", "le", "gt", "ge"):
    setattr(MixingTensor, f"__{_name}__", _taking_constants(f"__{_name}__"))
