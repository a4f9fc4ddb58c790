"""The torch engine: Algorithm 1's rollout under plain autograd, for any model and any device."""

import numpy as np
import torch

from fbsde_gym.checks import InputError
from fbsde_gym.solver import adam
from fbsde_gym.solver.fbsde import FBSDE, Knobs, Totals
from fbsde_gym.solver.networks import Network, Policy
from fbsde_gym.tracing.tensors import guarded


class TorchEngine:
    name = "torch"

    def __init__(self, fbsde: FBSDE, device: str = "cpu", dtype: torch.dtype = torch.float32) -> None:
        try:
            self._like = torch.zeros(1, device=device, dtype=dtype)
        except (RuntimeError, AssertionError, ImportError, TypeError) as error:
            reason = str(error).splitlines()[0]
            raise InputError(f'torch cannot use device {device!r} ({reason}). Try device="cpu".') from None
        self._fbsde, self.model_size = fbsde, 40 * fbsde.problem.state_dim

    def forward(
        self, policy: Policy, starts: np.ndarray, noise: np.ndarray, knobs: Knobs, record: bool = True
    ) -> Totals:
        fbsde, tensor = self._fbsde, self._like.new_tensor
        with torch.set_grad_enabled(record):
            weights = tensor(policy.weights, requires_grad=record)
            settings = fbsde.unpacked(tensor(fbsde.packed(knobs)))
            network = Network(policy, weights)
            carry = tensor(np.column_stack([starts.T, np.tile(fbsde.first_totals, (starts.shape[1], 1))]))
            memory, carries, outputs = network.blank_memory(len(carry)), [carry], []
            for k, t in enumerate(fbsde.problem.times.tolist()):
                output, memory = network(carry[:, : policy.architecture.inputs], k, memory)
                carry = fbsde.step(carry, guarded(output), tensor(noise[k].T), settings, t)
                if record:
                    carry.register_hook(lambda d_carry: fbsde.tempered(d_carry, settings))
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
