"""The compiled engine: owns the kernels' buffers, and hands their chunks to a thread pool.

A batch's chunks depend on its size alone, and are summed in order. So the number of threads changes no result.
"""

from functools import lru_cache, partial
from typing import Any

import numpy as np

from fbsde_gym.control.networks import Architecture, Policy
from fbsde_gym.solver.engines import Pointwise, check_windows
from fbsde_gym.solver.engines.compiled import layout
from fbsde_gym.solver.engines.compiled.kernels import NUMBERS, POINTERS, write_kernels
from fbsde_gym.solver.engines.compiled.model import trace_model
from fbsde_gym.solver.engines.compiled.pointwise import PointwiseKernel
from fbsde_gym.solver.engines.compiled.pool import ThreadPool, address
from fbsde_gym.solver.engines.compiled.updates import ADAM, UpdateInBases, write_updates
from fbsde_gym.solver.fbsde import FBSDE, RolloutParameters, Totals
from fbsde_gym.tracing.native.cache import compiled
from fbsde_gym.tracing.native.emit import aligned
from fbsde_gym.tracing.native.matrices import LANES

_TILES_A_CHUNK, _SLICES = 4, 4


class _Workspace:
    """The buffers for one batch size and number of steps, and the kernels' arguments."""

    inputs: Any

    def __init__(self, fbsde: FBSDE, shape: Architecture, batch: int, steps: int, record: bool, dtype: Any) -> None:
        tiles, rows = -(-batch // LANES), layout.tape_record(shape, fbsde.carry.size)
        self.rows, self.batch, self.paths, size = rows, batch, tiles * LANES, -(-shape.size // LANES) * LANES
        self.chunks = min(tiles, max(2, tiles // _TILES_A_CHUNK // 2 * 2)) if record else min(tiles, 64)
        self.starts, self.totals = aligned((fbsde.carry.size, self.paths), dtype), aligned((3, self.paths), dtype)
        self.starts[:] = fbsde.blank[:, None]
        self.d_end, self.windows = aligned(self.starts.shape, dtype), aligned((tiles, 2), dtype)
        self.tape = aligned((tiles, steps + 2 if record else layout.RING, rows.size, LANES), dtype)
        self.tape[:, :, [rows[name].start for name in rows.shapes if name.startswith("one")]] = 1
        self.scratch = aligned((self.chunks * record, layout.scratch(shape, fbsde.carry.size).size, LANES), dtype)
        self.gradients, self.gradient = aligned((self.chunks * record, size), dtype), aligned((size * record,), dtype)
        mask = -1 if record else layout.RING - 1
        numbers = 0, steps, shape.stride, self.paths, self.chunks, self.tape.shape[1], mask, size
        self.arguments = np.array([*(address(getattr(self, name, self.tape)) for name in POINTERS), *numbers])
        self.gathering = np.array([address(self.gradients), address(self.gradient), size, _SLICES, self.chunks])


class CompiledEngine:
    """Raises `UntraceableError` if the problem cannot be compiled."""

    name = "compiled"

    def __init__(self, fbsde: FBSDE, shape: Architecture, threads: int, dtype: Any = np.float32) -> None:
        self.fbsde, self.dtype, self._model = fbsde, dtype, trace_model(fbsde, shape)
        network = shape.kind, shape.input_sizes, shape.inputs, shape.outputs, shape.trainable_start, shape.stationary
        layouts = fbsde.parameters.shapes, fbsde.carry.shapes, fbsde.noise.size
        identity = [program.formulas for program in self._model], network, layouts, dtype
        kernels = compiled(["forward", "backward"], write_kernels, fbsde, self._model, shape, dtype, identity=identity)
        kernels += compiled(["gather", "update"], write_updates, dtype, identity=(ADAM.formulas, dtype))
        self._forward, self._backward, self._gather, self._update = kernels
        self._numbers = np.concatenate([program.numbers for program in self._model]).astype(dtype)
        self._adam_numbers = np.append([0, 0], ADAM.numbers).astype(np.float32)
        self._adam_arguments = np.zeros(7, np.int64)
        self.architecture, self.model_size = shape, self._model.size
        self._pool = ThreadPool(threads)
        self._policy: Any = None
        self._parameters: Any = None
        self._work: Any = None
        # Training alternates between its own batch and those for validation.
        self._workspace = lru_cache(4)(partial(_Workspace, fbsde, dtype=dtype))

    def forward(
        self,
        policy: Policy,
        starts: np.ndarray,
        noise: np.ndarray,
        parameters: RolloutParameters,
        record: bool = True,
        first_steps: np.ndarray | None = None,
    ) -> Totals:
        batch = starts.shape[-1]
        if policy is not self._policy or parameters is not self._parameters:
            self._schedule(policy, parameters)
        work = self._workspace(policy.architecture, batch, len(noise), record)
        check_windows(policy.architecture, batch, len(noise), first_steps)
        work.windows[:] = 0, parameters.terminal_weight
        if first_steps is not None:
            work.windows[:, 0] = first_steps
            work.windows[first_steps + len(noise) < policy.architecture.steps, 1] = 0
        if batch < work.paths:  # spare lanes repeat the last path, which keeps them as finite as it is
            starts, noise = (array[..., np.arange(work.paths).clip(max=batch - 1)] for array in (starts, noise))
        work.starts[self.fbsde.carry["x"] if len(starts) < len(work.starts) else slice(None)] = starts
        # The kernels read these in place, so the workspace keeps them alive.
        work.inputs = *(np.ascontiguousarray(array, self.dtype) for array in (policy.weights, noise)), self._tables
        work.arguments[:6] = address(work.inputs[0]), address(work.inputs[1]), *self._table_addresses
        work.arguments[len(POINTERS) + NUMBERS.index("has_base")] = policy.base is not None
        self._pool.run(self._forward, address(work.arguments), work.chunks)
        if record:
            self._work, self._recorded = work, policy
        return Totals(*work.totals[:, :batch].astype(np.float64))

    def backward(self, cotangents: Totals, d_end: np.ndarray | None = None) -> np.ndarray:
        """The result is overwritten by the next call."""
        work = self._work
        work.totals[:, : work.batch], work.totals[:, work.batch :] = cotangents, 0
        work.d_end[:, : work.batch] = 0 if d_end is None else d_end
        self._pool.run(self._backward, address(work.arguments), work.chunks)
        self._pool.run(self._gather, address(work.gathering), _SLICES)
        return work.gradient[: self._recorded.weights.size]

    def paths(self) -> tuple[np.ndarray, np.ndarray]:
        work, policy = self._work, self._recorded
        tiles = work.tape[:, 1:, work.rows["carry"]], work.tape[:, 1:-1, work.rows["output"]]
        parts = (part.transpose(1, 2, 0, 3).astype(np.float64, order="C") for part in tiles)
        carries, outputs = (part.reshape(*part.shape[:2], -1)[..., : work.batch] for part in parts)
        return carries, outputs * policy.z_scale[:, None]

    def carry(self, step: int) -> np.ndarray:
        rows = self._work.tape[:, step + 1, self._work.rows["carry"]]
        return np.asarray(rows.swapaxes(0, 1).reshape(self.fbsde.carry.size, -1)[:, : self._work.batch], np.float64)

    def update(self, weights: np.ndarray, moments: np.ndarray, gradient: np.ndarray, gain: float, rate: float) -> None:
        if gradient.dtype != np.float32:
            gradient, gain = (gradient * gain).astype(np.float32), 1.0
        self._adam_numbers[:2], mean = (gain, rate), address(moments)
        pointers = address(weights), mean, mean + moments.strides[0], address(gradient), address(self._adam_numbers)
        self._adam_arguments[:] = *pointers, weights.size, _SLICES
        self._pool.run(self._update, address(self._adam_arguments), _SLICES)

    def in_bases(self, shape: Architecture, bases: np.ndarray) -> UpdateInBases:
        return UpdateInBases(shape, bases)

    def pointwise(self, task: Pointwise) -> PointwiseKernel:
        return PointwiseKernel(task, self._pool, self.dtype)

    def close(self) -> None:
        self._pool.close()

    def _schedule(self, policy: Policy, parameters: RolloutParameters) -> None:
        shared = np.append(self.fbsde.packed(parameters), policy.z_scale)
        base = np.zeros(1) if policy.base is None else policy.base
        tables = base, shared, self._numbers, layout.schedule(policy, self._model)
        self._tables = [np.ascontiguousarray(table, self.dtype) for table in tables]
        self._policy, self._parameters, self._table_addresses = policy, parameters, [*map(address, self._tables)]
