"""A user's model function, checked once and then callable on any kind of array and any batch shape."""

import sys
import warnings
from functools import cached_property
from typing import Any

import numpy as np

from fbsde_gym.checks import InputError, as_floats
from fbsde_gym.tracing.arrays import Array, is_tensor, namespace
from fbsde_gym.tracing.graph import UntraceableError
from fbsde_gym.tracing.traced import Traced, nodes, sparse


def as_batch(name: str, value: Any, size: int) -> Array:
    """`value` as a floating array of shape (..., size), of its own kind."""
    if is_tensor(value):
        value = value if value.is_floating_point() else value.double()
    elif not (isinstance(value, Traced) or (isinstance(value, np.ndarray) and value.dtype.kind == "f")):
        value = as_floats(name, value)
    if value.ndim == 0 and size == 1:
        value = value[None]
    if value.ndim == 0 or value.shape[-1] != size:
        raise InputError(f"{name} must have shape (..., {size}), but has shape {tuple(value.shape)}.")
    return value


class ModelFunction:
    """One of f, G, Sigma, q and g. The user's code always sees x as (batch, n).

    `shape` is the shape of one result. None in it stands for a size that the function decides.
    """

    def __init__(
        self, name: str, source: Any, shape: tuple[int | None, ...], probes: np.ndarray, *, timed: bool
    ) -> None:
        self.name, self._source, self._probes, self._timed = name, source, probes, timed
        self._expected = "(" + ", ".join(["...", *(str(size or ("m" if name == "G" else "v")) for size in shape)]) + ")"
        self._torch_dtype: Any = None  # set when the function takes tensors only, as a Module does
        self.constant = None if callable(source) else as_floats(name, source)
        one = self.constant if self.constant is not None else self._check_results(len(shape))
        if one.ndim != len(shape) or any(a not in (b, None) for a, b in zip(shape, one.shape, strict=True)):
            found = one.shape if self.constant is not None else ("...", *one.shape)
            raise InputError(
                f"{name} must give shape {self._expected} for x of shape (..., {probes.shape[1]}), "
                f"but gives ({', '.join(map(str, found))})."
            )
        self.shape: tuple[int, ...] = one.shape

    def __call__(self, x: Array, t: Any = 0.0) -> Array:
        x = as_batch("x", x, self._probes.shape[1])
        value, shape = self.compact(x, t), (*x.shape[:-1], *self.shape)
        return value if value.shape == shape else spread(value, shape)

    def compact(self, x: Array, t: Any = 0.0) -> Array:
        """The result, without batch axes if it is the same for every state."""
        if isinstance(x, Traced):
            return self._trace(x, t)
        xp = namespace(x)
        if self.constant is not None:
            return xp.asarray(self.constant, dtype=x.dtype)
        if getattr(t, "ndim", 0) or isinstance(t, list):
            t = xp.broadcast_to(xp.asarray(t), x.shape[:-1]).reshape(-1)
        rows = x if x.ndim == 2 else x.reshape(-1, x.shape[-1])
        value = self._on_tensor(rows, t) if is_tensor(x) else self._on_numpy(rows, t)
        return value if x.ndim == 2 or value.ndim == len(self.shape) else value.reshape((*x.shape[:-1], *self.shape))

    def _call(self, x: Array, t: Any) -> Any:
        value = self._source(x, t) if self._timed else self._source(x)
        if value is None:
            raise TypeError("it returns nothing")
        return value

    def _trace(self, x: Array, t: Any) -> Array:
        if self._torch_dtype is not None:
            raise UntraceableError(f"{self.name} is a torch model")
        try:
            value = self._call(x, t) if self.constant is None else self.constant
            return sparse(value) if len(self.shape) == 2 else nodes(value)
        except Exception as error:
            reason = str(error).splitlines()[0] if str(error) else type(error).__name__
            raise UntraceableError(f"{self.name} cannot be traced: {reason}") from error

    def _on_numpy(self, x: np.ndarray, t: Any) -> np.ndarray:
        if self._torch_dtype is None:
            return np.asarray(self._call(x, t), dtype=x.dtype)
        torch = sys.modules["torch"]
        with torch.no_grad():
            return self._on_tensor(torch.tensor(x), torch.tensor(t) if np.ndim(t) else t).numpy()

    def _on_tensor(self, x: Any, t: Any) -> Any:
        from fbsde_gym.tracing.tensors import MixingTensor

        if self._torch_dtype is not None:
            return self._call(x.to(self._device or x.device, self._torch_dtype), t).to(x.device, x.dtype)
        if self._takes_plain_tensors:
            return namespace(x).asarray(self._call(x, t)).to(x.dtype)
        try:
            value = namespace(x).asarray(self._call(x.as_subclass(MixingTensor), t))
        except Exception as error:
            raise InputError(
                f"{self.name} fails on torch tensors ({error}). Use the functions of fbsde_gym.namespace(x)."
            ) from error
        return value.as_subclass(type(x)).to(x.dtype)

    @property
    def _device(self) -> Any:
        is_module = isinstance(self._source, sys.modules["torch"].nn.Module)
        return next((weight.device for weight in self._source.parameters()), None) if is_module else None

    @cached_property
    def _takes_plain_tensors(self) -> bool:
        torch = sys.modules["torch"]
        with warnings.catch_warnings(), torch.enable_grad():
            warnings.simplefilter("error")
            try:
                self._call(torch.tensor(self._probes, dtype=torch.float32, requires_grad=True), 0.0)
            except Exception:
                return False
        return True

    def _first_call(self) -> np.ndarray:
        """Call with NumPy arrays, or failing that find the dtype of tensor that the function takes."""
        torch, errors = sys.modules.get("torch"), []
        dtypes = [torch.float32, torch.float64] if torch else []
        is_module = torch and isinstance(self._source, torch.nn.Module)
        for dtype in dtypes if is_module else [None, *dtypes]:
            self._torch_dtype = dtype
            try:
                return self._on_numpy(self._probes.copy(), 0.0)
            except Exception as error:
                errors.append(error)
        call = f"{self.name}(x, t)" if self._timed else f"{self.name}(x)"
        raise InputError(
            f"{call} must give shape {self._expected}, but for x of shape {self._probes.shape} it raised "
            f"{type(errors[0]).__name__}: {errors[0]}"
        ) from errors[0]

    def _check_results(self, rank: int) -> np.ndarray:
        """The result for the start state, after checking that states in a batch are kept apart."""
        with np.errstate(all="ignore"):
            together = self._first_call()
            batched = together.ndim > rank or together.shape[:1] == self._probes.shape[:1]
            if batched and len(together) != len(self._probes):
                raise InputError(
                    f"{self.name} must give shape {self._expected}, but for x of shape {self._probes.shape} "
                    f"it gives {together.shape}. Stack components with axis=-1."
                )
            start = together[0] if batched else together
            rows = self._probes[:1].copy()
            alone = self._on_numpy(rows, 0.0)
        if not np.array_equal(rows, self._probes[:1]):
            raise InputError(f"{self.name} changes x in place. Build a new array instead.")
        if not np.isfinite(start).all():
            raise InputError(f"{self.name} is NaN or infinite at the start state x0.")
        if alone.size != start.size or not np.allclose(alone.ravel(), start.ravel(), rtol=1e-3, atol=1e-5):
            raise InputError(
                f"{self.name} must give shape {self._expected}, one result for each state, but it mixes the "
                "states of a batch. Index with x[..., i] and sum with axis=-1."
            )
        return np.asarray(start)


def spread(value: Array, shape: tuple[int, ...]) -> Array:
    """A writable copy of `value` for each member of a batch."""
    if isinstance(value, Traced):
        return nodes(np.broadcast_to(value, shape))
    return value.expand(shape).clone() if is_tensor(value) else np.broadcast_to(value, shape).copy()
