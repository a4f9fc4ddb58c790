"""The torch engine with the model's step in machine code, for a network of the user's own."""

from typing import Any

import numpy as np
import torch

from fbsde_gym.control.networks import Architecture
from fbsde_gym.problems.outlining import has_a_long_step
from fbsde_gym.solver.engines.torch_engine import Stepper, TorchEngine
from fbsde_gym.solver.fbsde import FBSDE, RolloutParameters
from fbsde_gym.tracing.arrays import Array
from fbsde_gym.tracing.native.autograd import Differentiable
from fbsde_gym.tracing.subroutines import outlining


class MixedEngine(TorchEngine):
    """Raises `UntraceableError`."""

    name = "mixed"

    def __init__(self, fbsde: FBSDE, shape: Architecture) -> None:
        super().__init__(fbsde, shape, dtype=torch.float64)

        def step(carry: Array, outputs: Array, noise: Array, numbers: Array, t: Any) -> tuple[Array]:
            return (fbsde.step(carry, outputs, noise, fbsde.unpacked(numbers[0]), t),)

        def clipped(slopes: list[Array], *arguments: Array) -> list[Array]:
            return [fbsde.clipped_adjoint(slopes[0], fbsde.unpacked(arguments[-1][0]))]

        sizes, times = (fbsde.carry.size, shape.outputs, fbsde.noise.size, fbsde.parameters.size), fbsde.problem.times
        with outlining(has_a_long_step(fbsde.problem)):
            self._step = Differentiable(step, sizes, 2, times, clipped, guarded=True)
        self._seen = Differentiable(lambda carry, t: (fbsde.inputs(carry),), sizes[:1], 1, times, guarded=True)

    def _inputs(self, carry: torch.Tensor) -> torch.Tensor:
        return self._seen(0, carry)[0]

    def _stepper(self, parameters: RolloutParameters, batch: int) -> Stepper:
        numbers = np.tile(self.fbsde.packed(parameters)[:, None], batch).T
        return lambda k, carry, outputs, noise: self._step(k, carry, outputs, noise, numbers)[0]
