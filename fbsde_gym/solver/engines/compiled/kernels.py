"""The two kernels: the whole rollout of one chunk of the tiles of paths, and its adjoint.

starts: (carried, batch)    noise: (steps, channels, batch)    totals: (3, batch), or their cotangents
d_end: (carried, batch)    windows: (tiles, 2), each tile's first step and the weight of its terminal cost
The number of steps, the batch and every number of the model are arguments, so they never recompile.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from llvmlite import ir

from fbsde_gym.control.networks import Architecture
from fbsde_gym.solver.engines.compiled import layers, layout
from fbsde_gym.solver.engines.compiled.layers import Find
from fbsde_gym.solver.engines.compiled.model import TracedModel
from fbsde_gym.solver.fbsde import FBSDE
from fbsde_gym.steps.layout import Layout
from fbsde_gym.tracing.native.emit import INDEX, Emitter, Pointer, Vector
from fbsde_gym.tracing.native.matrices import LANES, each_vector
from fbsde_gym.tracing.native.programs import Loader, emit_program

POINTERS = ["weights", "noise", "base", "shared", "numbers", "schedule"]  # the inputs, and then the workspace:
POINTERS += ["starts", "totals", "d_end", "windows", "tape", "scratch", "gradients"]
NUMBERS = ["has_base", "steps", "stride", "batch", "chunks", "records", "ring_mask", "gradient_size"]


def write_kernels(module: ir.Module, fbsde: FBSDE, model: TracedModel, shape: Architecture, dtype: Any) -> None:
    """`forward` and `backward`, which both take POINTERS and then NUMBERS."""
    _Kernel(Emitter(module, "forward", dtype, POINTERS, NUMBERS), fbsde, model, shape).emit_forward()
    _Kernel(Emitter(module, "backward", dtype, POINTERS, NUMBERS), fbsde, model, shape).emit_backward()


def named_rows(base: Pointer, rows: Layout, size: int = LANES) -> Find:
    return lambda name: base.at(rows[name].start, size)


def loaders(tile: Pointer, rows: int) -> list[Loader]:
    return [tile.at(row, LANES).load for row in range(rows)]


def store_rows(tile: Pointer, vectors: list[Vector]) -> None:
    for row, vector in enumerate(vectors):
        tile.at(row, LANES).store(vector)


def _times(loader: Loader, number: Pointer) -> Vector:
    return loader() * number.broadcast()


class _Kernel:
    def __init__(self, code: Emitter, fbsde: FBSDE, model: TracedModel, shape: Architecture) -> None:
        self.code, self.fbsde, self.model, self.shape = code, fbsde, model, shape
        self.carried, self.steps = fbsde.carry.size, code.numbers["steps"]
        self.tile: Any = None
        self.first_step: Any = None

    def emit_forward(self) -> None:
        code = self.code
        with self.each_tile():
            for number, width in enumerate(self.shape.hidden if self.shape.recurrent else (), start=1):
                self.clear(self.record(INDEX(0), -1)(f"c{number}"), 2 * width)  # c, and the signal after it
            with self.each_vector() as lane, code.loop(self.carried) as row:
                start = self.of_batch("starts", row).at(lane).load()
                self.record(INDEX(0))("carry").at(row, LANES).at(lane).store(start)
            with code.loop(self.steps) as k:
                self.emit_step(k)
            with self.each_vector() as lane:
                totals = self.run("finish", loaders(self.record(self.steps)("carry").at(lane), self.carried))
                for row, total in enumerate(totals):
                    self.of_batch("totals", row).at(lane).store(total)
        code.finish()

    def emit_step(self, k: Any) -> None:
        code, shape, now, shared = self.code, self.shape, self.record(k), self.scheduled(k)
        self.prefetch(k, 2)
        with self.each_vector() as lane:
            for i, seen in enumerate(self.run("inputs", loaders(now("carry").at(lane), self.carried))):
                center, gain = (shared(name).at(i).broadcast() for name in ("center", "gain"))
                now("signal0").at(i, LANES).at(lane).store((seen - center) * gain)
        self.fill(now("signal0").at(shape.inputs, LANES), shared("clock"), shape.clock.shape[1])
        layers.emit_network(shape, self.of_step(code.pointers["weights"], k), now, self.record(k, -1))
        with code.when(code.numbers["has_base"], "!="):
            layers.emit_base_policy(shape, self.base(k), now)
        if shape.trainable_start:
            with code.when(k, "=="):
                self.fill(now("output"), self.z0(code.pointers["weights"]), shape.outputs)
        with self.each_vector() as lane:
            store_rows(self.record(k, 1)("carry").at(lane), self.run("step", self.step_inputs(k, lane), k))

    def emit_backward(self) -> None:
        code, rows, chunk = self.code, layout.scratch(self.shape, self.carried), self.code.numbers["chunk"]
        memory, size = code.pointers["scratch"].at(chunk, rows.size * LANES), code.numbers["gradient_size"]
        scratch, gradient = named_rows(memory, rows), code.pointers["gradients"].at(code.ir.mul(chunk, size))
        with code.loop(code.ir.sdiv(size, INDEX(code.width))) as index:
            gradient.at(index, code.width).store(code.constant(0.0))
        with self.each_tile():
            self.clear(memory, rows.size)
            with self.each_vector() as lane:
                inputs = loaders(self.record(self.steps)("carry").at(lane), self.carried)
                inputs += [self.of_batch("totals", row).at(lane).load for row in range(3)]
                store_rows(scratch("d_carry").at(lane), [d.finite() for d in self.run("finish_adjoint", inputs)])
                with code.loop(self.carried) as row:
                    scratch("d_carry").at(row, LANES).at(lane).add(self.of_batch("d_end", row).at(lane).load())
            with code.loop(self.steps) as done:
                self.emit_step_adjoint(code.ir.sub(code.ir.sub(self.steps, done), INDEX(1)), scratch, gradient)
        code.finish()

    def emit_step_adjoint(self, k: Any, scratch: Find, gradient: Pointer) -> None:
        code, shape, d_output = self.code, self.shape, scratch(f"delta{len(self.shape.hidden)}")
        self.prefetch(k, -2)
        with self.each_vector() as lane:
            inputs = self.step_inputs(k, lane) + loaders(scratch("d_carry").at(lane), self.carried)
            results = [d.finite() for d in self.run("step_adjoint", inputs, k)]
            store_rows(scratch("d_carry").at(lane), results[: self.carried])
            store_rows(d_output.at(lane), results[self.carried :])
        if shape.trainable_start:  # at step 0 the output's derivative belongs to z₀, not the network
            with code.when(k, "=="), code.loop(shape.outputs) as row, code.loop(LANES) as path:
                place = d_output.at(row, LANES).at(path)
                self.z0(gradient).at(row).add(place.load(1))
                place.store(code.constant(0.0, 1))
        weights, slopes = self.of_step(code.pointers["weights"], k), self.of_step(gradient, k)
        layers.emit_network_adjoint(shape, weights, slopes, self.record(k), self.record(k, -1), scratch)
        with code.when(code.numbers["has_base"], "!="):
            layers.emit_base_policy_adjoint(shape, self.base(k), scratch)
        with self.each_vector() as lane:
            gains, d_inputs = self.scheduled(k)("gain"), loaders(scratch("d_input").at(lane), shape.inputs)
            inputs = loaders(self.record(k)("carry").at(lane), self.carried)
            inputs += [partial(_times, d_input, gains.at(i)) for i, d_input in enumerate(d_inputs)]
            program = self.model.inputs_adjoint
            for row, d_carry in enumerate(self.run("inputs_adjoint", inputs)):
                if program.instructions[program.outputs[row]][0] != "zero":
                    scratch("d_carry").at(row, LANES).at(lane).add(d_carry)

    def step_inputs(self, k: Any, lane: Any) -> list[Loader]:
        now, builder, channels = self.record(k), self.code.ir, self.fbsde.noise.size
        first_row = builder.mul(k, INDEX(channels))
        noise = [self.of_batch("noise", builder.add(first_row, INDEX(row))).at(lane).load for row in range(channels)]
        carry = loaders(now("carry").at(lane), self.carried)
        return [*carry, *loaders(now("output").at(lane), self.shape.outputs), *noise]

    def run(self, name: str, inputs: list[Loader], k: Any = None) -> list[Vector]:
        pointers, earlier = self.code.pointers, self.model[: self.model._fields.index(name)]
        shared = [pointers["shared"].at(i).broadcast for i in range(self.fbsde.parameters.size + self.shape.outputs)]
        if k is None:
            weight = pointers["windows"].at(self.tile, 2).at(1)
            shared[self.fbsde.parameters["terminal_weight"].start] = weight.broadcast
        numbers = pointers["numbers"].at(sum(len(program.numbers) for program in earlier))
        timed = numbers if k is None else self.scheduled(k)(name)
        return emit_program(getattr(self.model, name), shared + inputs, numbers, timed)

    def prefetch(self, k: Any, shift: int) -> None:
        """A long tape does not fit the cache, and the processor does not foresee the order in which it is read."""
        rows = layout.tape_record(self.shape, self.carried).size
        with each_vector(self.code, rows, self.record(k, shift)("carry")) as (place,):
            place.prefetch()

    def fill(self, tile: Pointer, numbers: Pointer, rows: int) -> None:
        if rows:
            with self.code.loop(rows) as row, each_vector(self.code, 1, tile.at(row, LANES)) as (place,):
                place.store(numbers.at(row).broadcast())

    def clear(self, tile: Pointer, rows: int) -> None:
        with each_vector(self.code, rows, tile) as (place,):
            place.store(self.code.constant(0.0))

    @contextmanager
    def each_tile(self) -> Iterator[None]:
        builder = self.code.ir
        first, end = self.code.share(builder.sdiv(self.code.numbers["batch"], INDEX(LANES)))
        with self.code.loop(builder.sub(end, first)) as count:
            self.tile = builder.add(first, count)
            self.first_step = builder.fptosi(builder.load(self.code.pointers["windows"].at(self.tile, 2).value), INDEX)
            yield

    @contextmanager
    def each_vector(self) -> Iterator[Any]:
        """Yields the first lane of each vector in a row."""
        with self.code.loop(LANES // self.code.width) as number:
            yield self.code.ir.mul(number, INDEX(self.code.width))

    def record(self, k: Any, shift: int = 0) -> Find:
        """The tape at step k + shift."""
        builder, numbers, rows = self.code.ir, self.code.numbers, layout.tape_record(self.shape, self.carried)
        place = builder.and_(builder.add(k, INDEX(1 + shift)), numbers["ring_mask"])
        number = builder.add(builder.mul(self.tile, numbers["records"]), place)
        return named_rows(self.code.pointers["tape"].at(number, rows.size * LANES), rows)

    def in_episode(self, k: Any) -> Any:
        """The number in the episode of the window's step k."""
        return self.code.ir.add(self.first_step, k)

    def scheduled(self, k: Any) -> Find:
        columns = layout.schedule_columns(self.shape, self.model)
        return named_rows(self.code.pointers["schedule"].at(self.in_episode(k), columns.size), columns, 1)

    def base(self, k: Any) -> Pointer:
        return self.code.pointers["base"].at(self.in_episode(k), (self.shape.inputs + 1) * self.shape.outputs)

    def of_batch(self, name: str, row: Any) -> Pointer:
        """This tile's part of a row that spans the batch."""
        start = self.code.ir.mul(INDEX(row) if isinstance(row, int) else row, self.code.numbers["batch"])
        return self.code.pointers[name].at(start).at(self.tile, LANES)

    def of_step(self, vector: Pointer, k: Any) -> Pointer:
        copy = self.code.ir.udiv(self.in_episode(k), self.code.numbers["stride"]) if self.shape.kind == "fc" else 0
        return vector.at(copy, self.shape.layer_offsets[-1])

    def z0(self, vector: Pointer) -> Pointer:
        return self.of_step(vector, self.code.ir.sub(self.steps, INDEX(1))).at(self.shape.layer_offsets[-1])
