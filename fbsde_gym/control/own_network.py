"""A user's torch module, as a part of a policy's flat vector of weights."""

import copy
from collections.abc import Callable
from functools import cached_property
from itertools import chain

import numpy as np
import torch

from fbsde_gym.checks import InputError, with_users_line
from fbsde_gym.tracing.arrays import Array

Factory = Callable[[int, int], torch.nn.Module]
_OVERHEAD = 20_000  # multiplications that take as long as torch does to dispatch a step, for each path
_PROBES = 8


class OwnNetwork:
    """The vector also holds its buffers and frozen parameters, since a new module may draw those afresh."""

    def __init__(self, factory: Factory, inputs: int, outputs: int) -> None:
        self._factory, self._sizes = factory, (inputs, outputs)
        self._template = self._built(0)
        tensors = _tensors(self._template)
        self.size, self.has_frozen = sum(each.numel() for each in tensors), not all(a.requires_grad for a in tensors)
        if not any(each.requires_grad for each in tensors):
            raise InputError("network must give a module that has parameters to train.")
        self.width, self.work = max(max(each.shape, default=1) for each in tensors), self.size + _OVERHEAD
        self.dtype = tensors[0].dtype
        self._check()

    def initial_weights(self, rng: np.random.Generator) -> np.ndarray:
        return np.concatenate([a.numpy(force=True).ravel() for a in _tensors(self._built(int(rng.integers(2**32))))])

    def module(self, weights: torch.Tensor, as_parameters: bool = False) -> torch.nn.Module:
        """A copy whose tensors are views of `weights`, so that a gradient reaches those, or else parameters."""
        tensors, views = _tensors(self._template), {}
        for old, part in zip(tensors, weights.to(self.dtype).split([a.numel() for a in tensors]), strict=True):
            view = (part if old.requires_grad else part.detach()).view(old.shape)
            views[id(old)] = type(old)(view.clone()) if as_parameters and isinstance(old, torch.nn.Parameter) else view
        return copy.deepcopy(self._template, views)

    def function(self, weights: Array) -> Callable[[Array], Array]:
        """Of inputs (..., any) of the same kind as `weights`."""
        module = self.module(torch.as_tensor(weights))

        def on_tensors(x: torch.Tensor) -> torch.Tensor:
            return torch.as_tensor(module(x.to(self.dtype))).to(x.dtype)

        def on_arrays(x: np.ndarray) -> np.ndarray:
            return on_tensors(torch.from_numpy(np.atleast_2d(x))).numpy(force=True).reshape(*x.shape[:-1], -1)

        return on_tensors if isinstance(weights, torch.Tensor) else on_arrays

    def probed(self, weights: np.ndarray) -> np.ndarray:
        """Outputs that tell this network from another with as many weights."""
        return np.asarray(self.function(weights)(self._probes))

    @cached_property
    def _probes(self) -> np.ndarray:
        return 2 * np.sin(np.arange(_PROBES * self._sizes[0]) ** 2.0).reshape(_PROBES, -1)

    def _built(self, seed: int) -> torch.nn.Module:
        with torch.random.fork_rng([]):
            torch.manual_seed(seed)
            try:
                module = self._factory(*self._sizes)
            except Exception as error:
                called = "network is called as network(inputs, outputs), with two sizes,"
                raise InputError(f"{called} and raised {type(error).__name__}: {with_users_line(error)}") from error
        if not isinstance(module, torch.nn.Module):
            raise InputError(f"network(inputs, outputs) must return a torch module, not {type(module).__name__}.")
        return module.cpu().eval()

    def _check(self) -> None:
        x, shape = torch.tensor(self._probes, dtype=self.dtype), (_PROBES, self._sizes[1])
        try:
            with torch.no_grad():
                whole, again = self._template(x), self._template(x[:2])
        except Exception as error:
            fix = f"It gets a batch of shape (any, {self._sizes[0]})."
            raise InputError(f"The network raised {type(error).__name__}: {with_users_line(error)}. {fix}") from error
        if not isinstance(whole, torch.Tensor) or whole.shape != shape:
            found = tuple(whole.shape) if isinstance(whole, torch.Tensor) else type(whole).__name__
            raise InputError(f"The network must return one tensor of shape (batch, {shape[1]}), and returns {found}.")
        if not torch.allclose(whole[:2], again, 1e-3, 1e-5):
            fix = 'Keep it free of noise and of memory. For a memory, use network="lstm".'
            raise InputError(f"The network gives other outputs for the same inputs in another batch. {fix}")


def _tensors(module: torch.nn.Module) -> list[torch.Tensor]:
    return [each for each in chain(module.parameters(), module.buffers()) if each.is_floating_point()]
