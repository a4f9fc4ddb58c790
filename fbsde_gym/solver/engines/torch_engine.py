"""The torch engine: the rollout under plain autograd, for any model and any device."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import torch

from fbsde_gym.checks import InputError
from fbsde_gym.control.networks import Architecture, Network, Policy
from fbsde_gym.solver import adam
from fbsde_gym.solver.engines import OnPoints, Pointwise, Update, bases_of, check_windows
from fbsde_gym.solver.engines.compiled.model import trace_model
from fbsde_gym.solver.fbsde import FBSDE, RolloutParameters, Totals
from fbsde_gym.tracing.arrays import at_times
from fbsde_gym.tracing.graph import UntraceableError
from fbsde_gym.tracing.tensors import guarded

Stepper = Callable[[int, torch.Tensor, torch.Tensor, np.ndarray], torch.Tensor]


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
            return trace_model(self.fbsde, self.architecture).size
        except UntraceableError:
            return 40 * self.fbsde.problem.state_dim

    def forward(
        self,
        policy: Policy,
        starts: np.ndarray,
        noise: np.ndarray,
        parameters: RolloutParameters,
        record: bool = True,
        first_steps: np.ndarray | None = None,
    ) -> Totals:
        check_windows(policy.architecture, starts.shape[1], len(noise), first_steps)
        firsts = [0] if first_steps is None else first_steps.tolist()
        with torch.set_grad_enabled(record):
            weights = self._like.new_tensor(policy.weights, requires_grad=record)
            network = Network(policy, weights)
            groups = zip(np.split(starts, len(firsts), -1), np.split(noise, len(firsts), -1), firsts, strict=True)
            parts = [self._roll_out(network, *group, parameters) for group in groups]
            totals, ends, *paths = (torch.cat(part, dim=-1) for part in zip(*parts, strict=True))
        if record:
            self._weights, self._results, self._paths = weights, (totals, ends), paths
        return Totals(*_to_numpy(totals))

    def _roll_out(
        self, network: Network, starts: np.ndarray, noise: np.ndarray, first: int, parameters: RolloutParameters
    ) -> tuple[torch.Tensor, ...]:
        """The totals, the last carries, all the carries and the outputs, each with the paths last."""
        fbsde, problem, tensor = self.fbsde, self.fbsde.problem, self._like.new_tensor
        if first + len(noise) < problem.steps:
            parameters = parameters._replace(terminal_weight=0.0)
        settings, step = fbsde.unpacked(tensor(fbsde.packed(parameters))), self._stepper(parameters, starts.shape[1])
        carry = tensor(starts.T)
        if len(starts) < fbsde.carry.size:
            carry = fbsde.carry.join(fbsde.carry.split(fbsde.blank) | {"x": carry}, like=carry)
        memory, carries, outputs = network.blank_memory(len(carry)), [carry], []
        for k, dw in enumerate(noise, start=first):
            output, memory = network(self._inputs(carry), k, memory)
            carry = step(k, carry, output, dw.T)
            carries.append(carry.detach())
            outputs.append(output.detach())
        return fbsde.finish(carry, settings).T, carry.T, torch.stack(carries).mT, torch.stack(outputs).mT

    def _inputs(self, carry: torch.Tensor) -> torch.Tensor:
        return torch.as_tensor(self.fbsde.inputs(carry))

    def _stepper(self, parameters: RolloutParameters, batch: int) -> Stepper:
        fbsde, tensor = self.fbsde, self._like.new_tensor
        settings = fbsde.unpacked(tensor(fbsde.packed(parameters)))

        def step(k: int, carry: torch.Tensor, outputs: torch.Tensor, noise: np.ndarray) -> torch.Tensor:
            carry = fbsde.step(carry, guarded(outputs), tensor(noise), settings, fbsde.problem.times[k].item())
            if carry.requires_grad:
                carry.register_hook(lambda d_carry: fbsde.clipped_adjoint(d_carry, settings))
            return guarded(carry)

        return step

    def backward(self, cotangents: Totals, d_end: np.ndarray | None = None) -> np.ndarray:
        slopes = [self._like.new_tensor(np.array(each)) for each in (cotangents, d_end) if each is not None]
        (gradient,) = torch.autograd.grad(self._results[: len(slopes)], self._weights, slopes)
        return gradient.cpu().numpy()

    def paths(self) -> tuple[np.ndarray, np.ndarray]:
        carries, outputs = map(_to_numpy, self._paths)
        return carries, outputs

    def carry(self, step: int) -> np.ndarray:
        return _to_numpy(self._paths[0][step])

    def update(self, weights: np.ndarray, moments: np.ndarray, gradient: np.ndarray, gain: float, rate: float) -> None:
        weights[:], moments[0], moments[1] = adam.updated(weights, moments[0], moments[1], gradient, gain, rate)

    def in_bases(self, shape: Architecture, bases: np.ndarray) -> Update:
        def update(weights: np.ndarray, moments: np.ndarray, gradient: np.ndarray, gain: float, rate: float) -> None:
            parts, (rotated, change) = bases_of(shape).split(bases), np.zeros((2, len(weights)), np.float32)
            for i, (into, slope) in enumerate(zip(shape.layers(rotated), shape.layers(gradient), strict=True)):
                into[:] = parts[f"left{i}"].T @ slope @ parts[f"right{i}"]
            self.update(change, moments, rotated, gain, rate)
            for i, (layer, step) in enumerate(zip(shape.layers(weights), shape.layers(change), strict=True)):
                layer += parts[f"left{i}"] @ step @ parts[f"inverse{i}"]

        return update

    def pointwise(self, task: Pointwise) -> OnPoints:
        return partial(self._on_points, task)

    def _on_points(self, task: Pointwise, *arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        wanted = task.in_weights is not None
        weights, points = (self._like.new_tensor(each, requires_grad=wanted) for each in arrays[:2])
        timed = task.times is not None and partial(at_times, task.before, task.times[arrays[2].ravel()])
        seen, width = (timed or task.before)(points.T), task.shape.input_sizes[0]
        signal, (*inner, last) = seen[:, :width], (layer[0] for layer in task.shape.layers(weights))
        for layer in inner:
            signal = torch.tanh(signal @ layer[:-1] + layer[-1])
        output = signal @ last[:-1] + last[-1]
        d_output, *results = task.after(points.T, output)
        derivative = weights if task.in_weights else points
        if wanted:
            (derivative,) = torch.autograd.grad(output, derivative, d_output.reshape(output.shape))
        return _to_numpy(torch.stack([*results, *seen.T[width:]])), _to_numpy(derivative)


def _to_numpy(tensor: torch.Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy().astype(np.float64)
