"""A user's model function, checked once and then callable on any kind of array and any batch shape."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from fbsde_gym.checks import InputError, as_floats, with_users_line
from fbsde_gym.problems.signatures import check_order, is_module
from fbsde_gym.tracing.arrays import Array, constant, is_tensor, namespace, spread
from fbsde_gym.tracing.graph import Node, UntraceableError
from fbsde_gym.tracing.modules import torch_methods
from fbsde_gym.tracing.program import Program, flatten, without_trivial_products
from fbsde_gym.tracing.subroutines import called, outlining
from fbsde_gym.tracing.timeline import EveryStep, trace_at_every_step
from fbsde_gym.tracing.traced import Traced, flat, nodes, sparse, symbols

_MOST_CLOCKS = 200  # each stage of an integrator has its own
Shape = tuple[int | str, ...]  # a letter stands for a size that the function decides


class NotFiniteError(InputError):
    """A function of the model is NaN or infinite at the start."""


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
    """One function of a model, of (x), (x, t) or (x, u, t). The user's code always sees x as (batch, n).

    `shape` is that of one result. With None, it is a number or a vector, as the function decides at any of `times`,
    and −∞ is a valid result.
    `probes` holds rows of x, and of u if the function takes it. Their first rows are the start's.
    """

    def __init__(
        self, name: str, source: Any, shape: Shape | None, *probes: np.ndarray, timed: bool, times: Sequence[float] = ()
    ) -> None:
        self.name, self.source, self.probes, self.timed = name, source, probes, timed
        self.takes_control, self._asked = len(probes) > 1, (shape, times)
        self._expected = f"({', '.join(['...', *map(str, shape)])})" if shape is not None else "(...) or (..., c)"
        self._torch_dtype: Any = None  # set when the function takes tensors only, as a Module does
        self._traced: tuple[bytes, dict[bytes, Program]] = b"", {}  # its probed values, and a trace for each clock
        self.constant = None if callable(source) else _as_constant(name, source, shape or ())
        if self.constant is None:
            one = self._widest_result(self._check_results(shape), times if timed else ())
        else:
            one, self.constant.flags.writeable = self.constant, False
        shape = ("c",) * min(one.ndim, 1) if shape is None else shape
        if one.ndim != len(shape) or any(a != b and isinstance(a, int) for a, b in zip(shape, one.shape, strict=True)):
            found = one.shape if self.constant is not None else ("...", *one.shape)
            raise InputError(
                f"{name} must give shape {self._expected} for x of shape (..., {probes[0].shape[1]}), "
                f"but gives ({', '.join(map(str, found))})."
            )
        self.shape: tuple[int, ...] = one.shape

    def __call__(self, x: Array, t: Any = 0.0, u: Array = None) -> Array:
        x = as_batch("x", x, self.probes[0].shape[1])
        value, shape = self.compact(x, t, u), (*x.shape[:-1], *self.shape)
        return value if value.shape == shape else spread(value, shape)

    @property
    def uses_time(self) -> bool:
        return self.constant is None and self.timed and self._uses(len(self.probes))

    def first_change(self, times: Sequence[float]) -> float | None:
        """The first of `times` at which it fails, or gives something else than at t = 0."""
        if not self.uses_time:
            return None
        with np.errstate(all="ignore"):
            first = self._on_numpy(self.probes, 0.0)
            for t in times:
                try:
                    if not np.array_equal(self._on_numpy(self.probes, t), first, equal_nan=True):
                        return t
                except Exception:
                    return t
        return None

    def with_more_states(self, count: int) -> "ModelFunction":
        """For a source that also takes an x of that many more entries."""
        (x, *u), (shape, times) = self.probes, self._asked
        wider = np.pad(x, [(0, 0), (0, count)])
        return ModelFunction(self.name, self.source, shape, wider, *u, timed=self.timed, times=times)

    def compact(self, x: Array, t: Any = 0.0, u: Array = None) -> Array:
        """The result, without batch axes if it is the same for every state."""
        if self.constant is not None:
            return constant(self.constant, x)
        arrays = [x, u] if self.takes_control else [x]
        if isinstance(x, Traced):
            return self._on_traced(arrays, t)
        if getattr(t, "ndim", 0) or isinstance(t, list):
            t = namespace(x).broadcast_to(namespace(x).asarray(t), x.shape[:-1]).reshape(-1)
        rows = [array if array.ndim == 2 else array.reshape(-1, array.shape[-1]) for array in arrays]
        value = self._on_tensors(rows, t) if is_tensor(x) else self._on_numpy(rows, t)
        return value if x.ndim == 2 or value.ndim <= len(self.shape) else value.reshape((*x.shape[:-1], *self.shape))

    def program(self, t: EveryStep | float) -> Program:
        """The traced formulas, from the components of x and u to those of the result."""
        with np.errstate(all="ignore"):  # a torch model may have trained on since it was last traced
            now, clock = self._on_numpy(self.probes, 0.0).tobytes(), np.asarray(getattr(t, "times", t)).tobytes()
        clock = clock if self.uses_time else b""
        if self._traced[0] != now or len(self._traced[1]) > _MOST_CLOCKS:
            self._traced = now, {}
        if clock not in (traces := self._traced[1]):
            arrays = [symbols(1, probes.shape[1]) for probes in self.probes]

            def results(t: Any) -> list[Node]:
                with torch_methods(self._torch_dtype is not None):
                    value = nodes(self._call([array.copy() for array in arrays], t))
                return flat(np.broadcast_to(value, (1, *self.shape)))

            try:
                with outlining(False):  # every consumer shares this trace
                    inputs = flat(*arrays)
                    traced = (
                        trace_at_every_step(results, inputs, t)
                        if isinstance(t, EveryStep)
                        else flatten(inputs, results(t))
                    )
                traces[clock] = without_trivial_products(traced, inputs)
            except Exception as error:
                raise UntraceableError(f"{self.name} cannot be traced: {with_users_line(error)}") from error
        return traces[clock]

    def _call(self, arrays: Any, t: Any) -> Any:
        value = self.source(*arrays, t) if self.timed else self.source(*arrays)
        if value is None:
            raise TypeError("it returns nothing")
        return value

    def _on_traced(self, arrays: list[Array], t: Any) -> Array:
        program, batch = self.program(t), arrays[0].shape[:-1]
        # The curvature of a cost is needed. That of the dynamics, which give vectors, is not.
        rows = [called(program, flat(*(a[row] for a in arrays)), bool(self.shape)) for row in np.ndindex(batch)]
        return (sparse if len(self.shape) == 2 else nodes)(nodes(rows).reshape(*batch, *self.shape))

    def _on_numpy(self, arrays: Any, t: Any) -> np.ndarray:
        if self._torch_dtype is None:
            return np.asarray(self._call(arrays, t), dtype=arrays[0].dtype)
        torch = sys.modules["torch"]
        with torch.no_grad():
            return self._on_tensors([*map(torch.tensor, arrays)], torch.tensor(t) if np.ndim(t) else t).numpy()

    def _on_tensors(self, arrays: list[Any], t: Any) -> Any:
        from fbsde_gym.tracing.tensors import MixingTensor

        x = arrays[0]
        if self._torch_dtype is not None:
            weights = self.source.parameters() if is_module(self.source) else ()
            device = next((weight.device for weight in weights), x.device)
            return self._call([array.to(device, self._torch_dtype) for array in arrays], t).to(x.device, x.dtype)
        try:
            value = namespace(x).asarray(self._call([array.as_subclass(MixingTensor) for array in arrays], t))
        except Exception as error:
            fix = "Write it with the functions of fbsde_gym.namespace(x), which the manual lists."
            raise InputError(f"{self.name} fails on torch tensors: {with_users_line(error)}. {fix}") from error
        return value.as_subclass(type(x)).to(x.dtype)

    def _first_call(self) -> np.ndarray:
        """Call with NumPy arrays, or failing that find the dtype of tensor that the function takes."""
        torch, errors = sys.modules.get("torch"), []
        dtypes = [torch.float32, torch.float64] if torch else []
        for dtype in dtypes if is_module(self.source) else [None, *dtypes]:
            self._torch_dtype = dtype
            try:
                return self._on_numpy([probes.copy() for probes in self.probes], 0.0)
            except Exception as error:
                errors.append(error)
        self._torch_dtype = None
        check_order(self.name, self.source, self._roles, lambda place: True)
        raise InputError(
            f"{self.name}({', '.join(self._roles)}) must give shape {self._expected}, but for x of shape "
            f"{self.probes[0].shape} it raised {type(errors[0]).__name__}: {with_users_line(errors[0])}"
        ) from errors[0]

    @property
    def _roles(self) -> list[str]:
        return [*"xu"[: len(self.probes)], *"t" * self.timed]

    def _uses(self, place: int) -> bool:
        """Whether the function looks at this argument: it then fails on something that is no number."""
        arguments: list[Any] = [*(probes.copy() for probes in self.probes), *[0.0] * self.timed]
        if self._torch_dtype is not None:
            torch = sys.modules["torch"]
            arguments = [torch.tensor(a, dtype=self._torch_dtype) if np.ndim(a) else a for a in arguments]
        arguments[place] = stand_in = EveryStep(np.zeros(1))
        try:
            return self.source(*arguments) is stand_in
        except Exception:
            return True

    def _widest_result(self, first: np.ndarray, times: Sequence[float]) -> np.ndarray:
        """One state's result, at a time at which it is more than a plain number."""
        count, shapes = len(self.probes[0]), set()
        for t in times:
            try:
                with np.errstate(all="ignore"):
                    result = self._on_numpy([probes.copy() for probes in self.probes], t)
            except Exception as error:
                raise InputError(
                    f"{self.name} is used at every step and at the final time, {times[-1]:g}, so a table needs one "
                    f"entry more than there are steps. At t = {t:g} it raised {type(error).__name__}: "
                    f"{with_users_line(error)}"
                ) from error
            if result.ndim:
                first = result[0] if len(result) == count else result
                shapes.add(first.shape)
        if len(shapes) > 1:
            raise InputError(
                f"{self.name} must give the same number of values at all times, but gives shapes {sorted(shapes)} for "
                "one state. Where it does not apply, give -np.inf."
            )
        return np.asarray(first)

    def _check_results(self, shape: Shape | None) -> np.ndarray:
        """The result for the start state, after checking that states in a batch are kept apart."""
        count, rank = len(self.probes[0]), len(shape or ())
        with np.errstate(all="ignore"):
            together = self._first_call()
            check_order(self.name, self.source, self._roles, self._uses)
            batched = together.ndim > rank or together.shape[:1] == (count,)
            if batched and len(together) != count:
                raise InputError(
                    f"{self.name} must give shape {self._expected}, but for x of shape {self.probes[0].shape} "
                    f"it gives {together.shape}. Stack components with axis=-1."
                )
            start = together[0] if batched else together
            rows = [[probes[i : i + 1].copy() for probes in self.probes] for i in (0, 1, count - 1)]
            alone = [self._on_numpy(each, 0.0).ravel() for each in rows]
        if not all(np.array_equal(row, probes[:1]) for row, probes in zip(rows[0], self.probes, strict=True)):
            raise InputError(f"{self.name} changes x in place. Build a new array instead.")
        if not (np.isfinite(start) | ((start == -np.inf) & (shape is None))).all():
            fix = " under zero control. Keep the control away with u_bounds, such as (0, None)" * self.takes_control
            raise NotFiniteError(f"{self.name} is NaN or infinite at the start state x0{fix}.")
        slack = 1e-5 * np.abs(together[np.isfinite(together)]).max(initial=0.0)
        pairs = zip(alone, together[[0, 1, -1]] if batched else [together] * 3, strict=True)
        if not all(a.size == b.size and np.allclose(a, b.ravel(), 1e-3, slack, equal_nan=True) for a, b in pairs):
            raise InputError(
                f"{self.name} must give shape {self._expected}, the same result for a state whatever its batch, but "
                "it mixes the states of a batch, reads only one row, or draws random numbers. Index with x[..., i] and "
                "sum with axis=-1."
            )
        return np.asarray(start)


def _as_constant(name: str, value: Any, shape: Shape) -> np.ndarray:
    """A plain number stands for an array where that can mean only one thing: it is 0, or there is one state."""
    array, sizes = as_floats(name, value), [size if isinstance(size, int) else 1 for size in shape]
    return np.full(sizes, array) if array.ndim == 0 and (array == 0 or np.prod(sizes) == 1) else array
