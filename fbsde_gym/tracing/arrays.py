"""One set of array functions for NumPy arrays, torch tensors and traced arrays."""

import sys
from collections.abc import Callable, Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any, cast

import numpy as np

from fbsde_gym.hints import Numbers
from fbsde_gym.tracing import traced
from fbsde_gym.tracing.composites import COMPOSITES
from fbsde_gym.tracing.graph import Node
from fbsde_gym.tracing.traced import Traced

Array = Any  # a NumPy array, a torch tensor or a traced array


def is_tensor(x: object) -> bool:
    return "torch" in sys.modules and isinstance(x, sys.modules["torch"].Tensor)


def _forgiving(function: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    """A singular matrix in a batch gives NaN for its own path, and raises nothing."""

    def apply(a: Any, *b: Any) -> np.ndarray:
        try:
            return function(a, *b)
        except np.linalg.LinAlgError:
            return function(np.where((np.linalg.slogdet(a).sign == 0)[..., None, None], np.nan, a), *b)

    return apply


class _NumpyNamespace:
    linalg = SimpleNamespace(**{name: getattr(np.linalg, name) for name in np.linalg.__all__})
    linalg.solve, linalg.inv = _forgiving(np.linalg.solve), _forgiving(np.linalg.inv)

    def __getattr__(self, name: str) -> Any:
        found = partial(COMPOSITES[name], self) if name in COMPOSITES and not hasattr(np, name) else getattr(np, name)
        setattr(self, name, found)  # found directly from now on
        return found

    def stack(self, arrays: Sequence[Array], axis: int = 0) -> Array:
        return np.stack(np.broadcast_arrays(*map(self.asarray, arrays), subok=True), axis=axis)


_NUMPY = _NumpyNamespace()


def namespace(x: Numbers) -> Any:
    """The functions to apply to `x`, under NumPy's names and with NumPy's meaning: sin, stack, where, linalg.solve, …

    The manual lists the whole set. `stack` also takes plain numbers among its arrays, and `asarray` and `zeros`
    make arrays of x's kind.

    Args:
        x: the array that a model function was given: a NumPy array, a torch tensor or a traced array.

    Returns:
        An object that has those functions.

    Examples:
        >>> import numpy as np
        >>> x = np.array([[0.0, 2.0]])
        >>> xp = namespace(x)
        >>> xp.stack([x[..., 1], xp.cos(x[..., 0]), 3.0], axis=-1)
        array([[2., 1., 3.]])
    """
    if isinstance(x, Traced | Node):
        return traced.NAMESPACE
    if is_tensor(x):
        from fbsde_gym.tracing.tensors import TorchNamespace

        return TorchNamespace(cast(Any, x))
    return _NUMPY


def constant(value: np.ndarray, like: Array) -> Array:
    """`value` as arithmetic with `like` needs it. The tracer takes numbers as they are."""
    return value if isinstance(like, Traced) else namespace(like).asarray(value, dtype=like.dtype)


def detached(x: Array) -> Array:
    """The same values, with no derivative."""
    return traced.detached(x) if isinstance(x, Traced) else x.detach() if is_tensor(x) else x


def choose(condition: Array, a: Array, b: Array) -> Array:
    """`where`, without the care for NaN that makes its traced derivative dear."""
    if isinstance(condition, bool):
        return a if condition else b
    return (traced.choose if isinstance(condition, Traced) else namespace(condition).where)(condition, a, b)


def matvec(matrix: Array, vector: Array) -> Array:
    """(..., a, b) times (..., b). A 2-D matrix is shared by the batch, which is far quicker."""
    if matrix.ndim == 2:
        return vector @ matrix.mT
    if is_tensor(matrix):  # torch's batched product is slow on small matrices
        return (matrix * vector[..., None, :]).sum(-1)
    return (matrix @ vector[..., None])[..., 0]


def at_times(function: Callable[..., Array], times: np.ndarray, *batches: Array) -> Array:
    """`function(*batches, t)` for rows at different times. A model only ever sees one time per call."""
    if (times == times[0]).all():
        return function(*batches, times[0].item())
    groups = [np.flatnonzero(times == t) for t in np.unique(times)]
    results = [function(*(batch[rows] for batch in batches), times[rows[0]].item()) for rows in groups]
    return namespace(results[0]).concatenate(results)[np.argsort(np.concatenate(groups))]


def spread(value: Array, shape: tuple[int, ...]) -> Array:
    """A writable copy of `value` for each member of a batch."""
    if isinstance(value, Traced):
        return traced.nodes(np.broadcast_to(value, shape))
    return value.expand(shape).clone() if is_tensor(value) else np.broadcast_to(value, shape).copy()
