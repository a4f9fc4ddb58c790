"""One set of array functions for NumPy arrays, torch tensors and traced arrays."""

import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fbsde_gym.tracing.graph import Node
from fbsde_gym.tracing.traced import Traced, nodes

Array = Any  # a NumPy array, a torch tensor or a traced array


def is_tensor(x: object) -> bool:
    return "torch" in sys.modules and isinstance(x, sys.modules["torch"].Tensor)


class _NumpyNamespace:
    def __getattr__(self, name: str) -> Any:
        setattr(self, name, getattr(np, name))  # found directly from now on
        return getattr(np, name)

    def stack(self, arrays: Sequence[Array], axis: int = 0) -> Array:
        return np.stack(np.broadcast_arrays(*map(self.asarray, arrays), subok=True), axis=axis)


class _TracedNamespace(_NumpyNamespace):
    def asarray(self, value: Any, dtype: Any = None) -> Array:
        return nodes(value)

    array = asarray

    def zeros(self, shape: Any, dtype: Any = None) -> Array:
        return nodes(np.zeros(shape))

    def ones(self, shape: Any, dtype: Any = None) -> Array:
        return nodes(np.ones(shape))


_NUMPY, _TRACED = _NumpyNamespace(), _TracedNamespace()


def namespace(x: Array) -> Any:
    """The functions to apply to `x`, under NumPy's names: sin, cos, exp, log, stack, sum, where, …

    `stack` also takes plain numbers among its arrays, and `asarray` makes a constant of x's kind.
    """
    if isinstance(x, Traced | Node):
        return _TRACED
    if is_tensor(x):
        from fbsde_gym.tracing.tensors import TorchNamespace

        return TorchNamespace(x)
    return _NUMPY


def matvec(matrix: Array, vector: Array) -> Array:
    """(..., a, b) times (..., b). A 2-D matrix is shared by the batch, which is far quicker."""
    if matrix.ndim == 2:
        return vector @ matrix.mT
    if is_tensor(matrix):  # torch's batched product is slow on small matrices
        return (matrix * vector[..., None, :]).sum(-1)
    return (matrix @ vector[..., None])[..., 0]


def at_times(function: Callable[..., np.ndarray], times: np.ndarray, *batches: np.ndarray) -> np.ndarray:
    """`function(*batches, t)` for rows at different times. A model only ever sees one time per call."""
    if (times == times[0]).all():
        return function(*batches, times[0].item())
    groups = [np.flatnonzero(times == t) for t in np.unique(times)]
    results = [function(*(batch[rows] for batch in batches), times[rows[0]].item()) for rows in groups]
    return np.concatenate(results)[np.argsort(np.concatenate(groups))]
