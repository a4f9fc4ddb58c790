"""A traced function and its adjoint in machine code, as one operation of torch's autograd."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch

from fbsde_gym.checks import InputError
from fbsde_gym.tracing.arrays import Array
from fbsde_gym.tracing.derivatives import pull_back
from fbsde_gym.tracing.graph import apply
from fbsde_gym.tracing.native.scan import Scan
from fbsde_gym.tracing.program import flatten
from fbsde_gym.tracing.timeline import EveryStep
from fbsde_gym.tracing.traced import flat, symbols


class Differentiable:
    """`function(*arrays, t)`, which gives a tuple of arrays (batch, any), in float64 on the CPU.

    Only the first `active` arrays are tensors. The others are NumPy arrays, and have no gradient.
    `cotangents(slopes, *arrays)` may change the results' derivatives before they are pulled back.
    A derivative that is not finite counts as 0, if it is `guarded`. Raises `UntraceableError`.
    """

    def __init__(
        self,
        function: Callable[..., tuple[Array, ...]],
        sizes: Sequence[int],
        active: int,
        times: np.ndarray,
        cotangents: Callable[..., Sequence[Array]] = lambda slopes, *arrays: slopes,
        guarded: bool = False,
    ) -> None:
        arguments = [symbols(1, size) for size in sizes]
        results = function(*arguments, EveryStep(times))
        slopes = [symbols(*each.shape) for each in results]
        adjoints = pull_back(flat(*results), flat(*cotangents(slopes, *arguments)), flat(*arguments[:active]))
        adjoints = [apply("finite", each) for each in adjoints] if guarded else adjoints
        self.active, self.arguments = active, _spans(sizes[:active])
        self.results = _spans([each.shape[-1] for each in results])
        self.forward = Scan(flatten(flat(*arguments), flat(*results)), sum(sizes), 0, 0, len(times))
        inputs = flat(*arguments, *slopes)
        self.backward = Scan(flatten(inputs, adjoints), len(inputs), 0, 0, len(times))

    def __call__(self, step: int, *arrays: Array, last: torch.dtype = torch.float64) -> tuple[torch.Tensor, ...]:
        """`last` is the type of the last result."""
        call = self, step, arrays[self.active :], last
        results: tuple[torch.Tensor, ...] = _Operation.apply(call, *arrays[: self.active])
        return results


def _spans(sizes: Sequence[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise([0, *np.cumsum(sizes).tolist()])]


def _stacked(arrays: list[np.ndarray]) -> np.ndarray:
    parts = [each.T for each in arrays]
    return np.concatenate(parts, out=np.empty((sum(map(len, parts)), len(arrays[0]))))


class _Operation(torch.autograd.Function):
    """The kernels take the batch last, so each result is a transposed view, and passes to the next call unchanged."""

    @staticmethod
    def forward(ctx: Any, call: Any, *tensors: torch.Tensor) -> Any:
        kernels, step, constants, last = call
        rows = _stacked([*(each.detach().numpy() for each in tensors), *constants])
        ctx.call = kernels, step, rows
        results = kernels.forward.once(rows, step)
        *others, final = (results[span].T for span in kernels.results)
        if last is torch.float32:  # NumPy takes a fraction of torch's time for so few numbers
            return *map(torch.from_numpy, others), torch.from_numpy(final.astype(np.float32, order="C"))
        return *map(torch.from_numpy, others), torch.from_numpy(final).to(last)

    @staticmethod
    def backward(ctx: Any, *slopes: torch.Tensor) -> Any:
        if torch.is_grad_enabled():
            raise InputError("The compiled step has no second derivative. Leave out create_graph.")
        kernels, step, rows = ctx.call
        rows = _stacked([rows.T, *(each.numpy() for each in slopes)])
        adjoints = kernels.backward.once(rows, step)
        return None, *(torch.from_numpy(adjoints[span].T) for span in kernels.arguments)
