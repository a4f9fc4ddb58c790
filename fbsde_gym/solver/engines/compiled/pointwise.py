"""A network between two traced functions, on a batch of single points, with one of its derivatives.

points: (size, batch)    results: (count, batch)
"""

from functools import cache, partial
from typing import Any

import numpy as np
from llvmlite import ir

from fbsde_gym.control.networks import Architecture
from fbsde_gym.solver.engines import Pointwise
from fbsde_gym.solver.engines.compiled import layers, layout
from fbsde_gym.solver.engines.compiled.kernels import loaders, named_rows, store_rows
from fbsde_gym.solver.engines.compiled.pool import ThreadPool, address
from fbsde_gym.tracing.derivatives import pull_back
from fbsde_gym.tracing.native.cache import compiled
from fbsde_gym.tracing.native.emit import INDEX, Emitter, Pointer, aligned
from fbsde_gym.tracing.native.matrices import LANES, each_vector
from fbsde_gym.tracing.native.programs import emit_program
from fbsde_gym.tracing.program import ON_NODES, Program, flatten
from fbsde_gym.tracing.timeline import EveryStep
from fbsde_gym.tracing.traced import flat, symbols

_POINTERS = ["weights", "numbers", "points", "results", "slopes", "memory", "gradients"]
_CHUNKS = 4


class PointwiseKernel:
    def __init__(self, task: Pointwise, pool: ThreadPool, dtype: Any) -> None:
        shape, point, width = task.shape, symbols(1, task.size), task.shape.input_sizes[0]
        output, d_inputs, rows = symbols(1, shape.outputs), flat(symbols(width)), flat(point)
        inputs = flat(task.before(point) if task.times is None else task.before(point, EveryStep(task.times)))
        if task.times is not None:  # the numbers that depend on the time become further rows of a point
            timed = flatten(rows, inputs)
            self._timetable, more = timed.timetable(len(task.times)).T, flat(symbols(len(timed.timed)))
            inputs, rows = timed.run(rows, more, ON_NODES), rows + more
        d_point = pull_back(inputs[:width], d_inputs, rows) if task.in_weights is False else []
        programs = (
            flatten(rows, inputs),
            flatten(rows + flat(output), flat(*task.after(point, output))),
            flatten(rows + d_inputs, d_point),
        )
        task = task._replace(size=len(rows))
        identity = [each.formulas for each in programs], shape.layer_shapes, task.size, task.in_weights, dtype
        (self._kernel,) = compiled(["pointwise"], _write, task, programs, dtype, identity=identity)
        self._numbers = np.concatenate([np.zeros(0), *(each.numbers for each in programs), [0]]).astype(dtype)
        self._task, self._pool, self._dtype = task, pool, dtype
        self._count = len(programs[1].outputs) - shape.outputs + len(inputs) - width
        self._workspace = cache(self._new_workspace)

    def __call__(self, weights: np.ndarray, points: np.ndarray, steps: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """The next call overwrites both."""
        batch, weights = points.shape[1], np.ascontiguousarray(weights, self._dtype)
        if batch % LANES:
            raise ValueError(f"{batch} points are not whole tiles of {LANES}.")
        arguments, (own_points, results, slopes, _, gradients) = self._workspace(batch)
        own_points[: len(points)], arguments[0] = points, address(weights)
        if len(points) < len(own_points):
            own_points[len(points) :] = self._timetable[:, steps.ravel()]
        self._pool.run(self._kernel, address(arguments), arguments[-1].item())
        return results, gradients.sum(axis=0)[: len(weights)] if self._task.in_weights else slopes

    def _new_workspace(self, batch: int) -> tuple[np.ndarray, list[np.ndarray]]:
        shape, size, chunks = self._task.shape, self._task.size, min(_CHUNKS, batch // LANES)
        tape, scratch = layout.tape_record(shape, size), layout.scratch(shape, size)
        shapes = [(size, batch), (self._count, batch), (size, batch), (chunks, tape.size + scratch.size, LANES)]
        arrays = [aligned(each, self._dtype) for each in (*shapes, (chunks, _gradient_rows(shape) * LANES))]
        arrays[3][:, [tape[name].start for name in tape.shapes if name.startswith("one")]] = 1
        return np.array([0, *map(address, (self._numbers, *arrays)), batch, chunks]), arrays


def _gradient_rows(shape: Architecture) -> int:
    return -(-shape.size // LANES)


def _write(module: ir.Module, task: Pointwise, programs: tuple[Program, ...], dtype: Any) -> None:
    code, shape = Emitter(module, "pointwise", dtype, _POINTERS, ["batch", "chunks"]), task.shape
    builder, at, batch, chunk = code.ir, code.pointers, code.numbers["batch"], code.numbers["chunk"]
    tape, working = layout.tape_record(shape, task.size), layout.scratch(shape, task.size)
    memory = at["memory"].at(chunk, (tape.size + working.size) * LANES)
    now, scratch = named_rows(memory, tape), named_rows(memory.at(tape.size, LANES), working)
    gradient = at["gradients"].at(chunk, _gradient_rows(shape) * LANES) if task.in_weights else None
    if gradient is not None:
        with each_vector(code, _gradient_rows(shape), gradient) as (place,):
            place.store(code.constant(0.0))
    first, end = code.share(builder.sdiv(batch, INDEX(LANES)))

    def row_of(name: str, lane: Any, row: int) -> Pointer:
        return at[name].at(batch, row).at(builder.add(first, count), LANES).at(lane, code.width)

    def run(number: int, lane: Any, *others: Any) -> list[Any]:
        numbers = at["numbers"].at(sum(len(each.numbers) for each in programs[:number]))
        point = [row_of("points", lane, row).load for row in range(task.size)]
        return emit_program(programs[number], [*point, *others], numbers, numbers)

    each_lane = partial(code.loop, LANES // code.width)
    with code.loop(builder.sub(end, first)) as count:
        with each_lane() as lane:
            found, width = run(0, lane), shape.input_sizes[0]
            store_rows(now("signal0").at(lane, code.width), found[:width])
            for row, result in enumerate(found[width:], start=len(programs[1].outputs) - shape.outputs):
                row_of("results", lane, row).store(result)
        layers.emit_network(shape, at["weights"], now, now)
        with each_lane() as lane:
            found = run(1, lane, *loaders(now("output").at(lane, code.width), shape.outputs))
            store_rows(scratch(f"delta{len(shape.hidden)}").at(lane, code.width), found[: shape.outputs])
            for row, result in enumerate(found[shape.outputs :]):
                row_of("results", lane, row).store(result)
        if task.in_weights is not None:
            layers.emit_network_adjoint(shape, at["weights"], gradient, now, now, scratch)
        if task.in_weights is False:
            with each_lane() as lane:
                d_inputs = loaders(scratch("d_input").at(lane, code.width), shape.input_sizes[0])
                for row, slope in enumerate(run(2, lane, *d_inputs)):
                    row_of("slopes", lane, row).store(slope)
    code.finish()
