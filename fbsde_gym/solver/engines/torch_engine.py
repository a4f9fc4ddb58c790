"""The torch engine: the rollout under plain autograd, for any model and any device."""

from functools import cached_property

import numpy as np
import torch

from fbsde_gym.checks import InputError
from fbsde_gym.solver import adam
from fbsde_gym.solver.engines.compiled.model import trace_model
from fbsde_gym.solver.fbsde import FBSDE, RolloutParameters, Totals
from fbsde_gym.solver.policy.networks import Architecture, Network, Policy
from fbsde_gym.tracing.graph import UntraceableError
from fbsde_gym.tracing.tensors import guarded


class TorchEngine:
    name = "torch"

    def __init__(
        self, fbsde: FBSDE, shape: Architecture, device: str = "cpu", dtype: torch.dtype = torch.float32
    ) -> None:
        try:
            self._like = torch.zeros(1, device=device, dtype=dtype)
        except (RuntimeError, AssertionError, ImportError, TypeError) as error:
            reason = str(error).splitlines()[0]
            raise InputError(f'torch cannot use device {device!r} ({reason}). Try device="cpu".') from None
        self.fbsde, self.architecture = fbsde, shape

    @cached_property
    def model_size(self) -> int:
        """As the compiled engine counts it, so that both spend the same budget."""
        try:
            return trace_model(self.fbsde, self.architecture.outputs).size
        except UntraceableError:
            return 40 * self.fbsde.problem.state_dim

    def forward(
        self, policy: Policy, starts: np.ndarray, noise: np.ndarray, parameters: RolloutParameters, record: bool = True
    ) -> Totals:
        fbsde, tensor = self.fbsde, self._like.new_tensor
        with torch.set_grad_enabled(record):
            weights = tensor(policy.weights, requires_grad=record)
            settings = fbsde.unpacked(tensor(fbsde.packed(parameters)))
            network = Network(policy, weights)
            carry = tensor(np.column_stack([starts.T, np.tile(fbsde.first_totals, (starts.shape[1], 1))]))
            memory, carries, outputs = network.blank_memory(len(carry)), [carry], []
            for k, t in enumerate(fbsde.problem.times.tolist()):
                output, memory = network(carry[:, : policy.architecture.inputs], k, memory)
                carry = fbsde.step(carry, guarded(output), tensor(noise[k].T), settings, t)
                if record:
                    carry.register_hook(lambda d_carry: fbsde.clipped_adjoint(d_carry, settings))
                carry = guarded(carry)
                carries.append(carry.detach())
                outputs.append(output.detach())
            totals = fbsde.finish(carry, settings).T
        if record:
            self._weights, self._totals, self._paths = weights, totals, (carries, outputs)
        return Totals(*_to_numpy(totals))

    def backward(self, cotangents: Totals) -> np.ndarray:
        (gradient,) = torch.autograd.grad(self._totals, self._weights, self._like.new_tensor(np.array(cotangents)))
        return gradient.cpu().numpy()

    def paths(self) -> tuple[np.ndarray, np.ndarray]:
        carries, outputs = (_to_numpy(torch.stack(steps).mT) for steps in self._paths)
        return carries, outputs

    def update(self, weights: np.ndarray, moments: np.ndarray, gradient: np.ndarray, gain: float, rate: float) -> None:
        weights[:], moments[0], moments[1] = adam.updated(weights, moments[0], moments[1], gradient, gain, rate)


def _to_numpy(tensor: torch.Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy().astype(np.float64)
