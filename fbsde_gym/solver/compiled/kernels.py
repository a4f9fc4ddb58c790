"""The two kernels: the whole rollout of some tiles of paths, and its adjoint.

starts: (n, batch)    noise: (N, v, batch)    totals: (2, batch), holding J and Σ zᵀΔw or their cotangents
The number of steps, the batch and every constant of the model are arguments, so they never recompile.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir

from fbsde_gym.solver.compiled import layout
from fbsde_gym.solver.compiled.elementary import emit_program
from fbsde_gym.solver.compiled.emit import INDEX, WIDTH, Emitter, Pointer, Vector
from fbsde_gym.solver.compiled.layers import Find, emit_network, emit_network_adjoint
from fbsde_gym.solver.compiled.matrices import LANES, each_vector
from fbsde_gym.solver.compiled.model import TracedModel
from fbsde_gym.solver.networks import Architecture
from fbsde_gym.tracing.graph import Program

POINTERS = [
    "weights",
    "terminal_weight",
    "constants",
    "schedule",
    "starts",
    "noise",
    "totals",
    "tape",
    "scratch",
    "gradient",
]
NUMBERS = ["steps", "batch", "first_tile", "tiles"]
Loader = Callable[[], Vector]


def build_kernels(model: TracedModel, shape: Architecture) -> str:
    """LLVM IR for `forward` and `backward`, which both take POINTERS and then NUMBERS."""
    module = ir.Module()
    _Kernel(module, "forward", model, shape).emit_forward()
    _Kernel(module, "backward", model, shape).emit_backward()
    return str(module)


def _rows(base: Pointer, rows: layout.Rows, size: int = LANES) -> Find:
    return lambda name: base.at(rows.start[name], size)


def _loaders(tile: Pointer, rows: int) -> list[Loader]:
    return [tile.at(row, LANES).load for row in range(rows)]


def _store_rows(tile: Pointer, vectors: list[Vector]) -> None:
    for row, vector in enumerate(vectors):
        tile.at(row, LANES).store(vector)


class _Kernel:
    def __init__(self, module: ir.Module, name: str, model: TracedModel, shape: Architecture) -> None:
        self.code = Emitter(module, name, POINTERS, NUMBERS)
        self.model, self.shape = model, shape
        self.n, self.v, self.steps = shape.state_dim, shape.noise_dim, self.code.numbers["steps"]
        self.tile: Any = None

    def emit_forward(self) -> None:
        code, n = self.code, self.n
        with self.each_tile():
            with self.each_half() as lane:
                starts = [self.of_batch("starts", row).at(lane).load() for row in range(n)]
                _store_rows(self.record(INDEX(0))("x").at(lane), starts)
                for row in range(2):
                    self.of_batch("totals", row).at(lane).store(code.constant(0.0))
            with code.loop(self.steps) as k:
                self.emit_step(k)
            with self.each_half() as lane:
                (g,) = self.run(self.model.terminal, _loaders(self.record(self.steps)("x").at(lane), n))
                self.of_batch("totals", 0).at(lane).add(g * code.pointers["terminal_weight"].broadcast())
        code.finish()

    def emit_step(self, k: Any) -> None:
        code, shape, now, shared = self.code, self.shape, self.record(k), self.shared(k)
        with code.loop(self.n) as i, each_vector(code, 1, now("x"), now("signal0")) as (x, signal):
            deviation = x.at(i, LANES).load() - shared("center").at(i).broadcast()
            signal.at(i, LANES).store(deviation * shared("gain").at(i).broadcast())
        self.fill(now("signal0").at(self.n, LANES), shared("clock"), shape.clock.shape[1])
        emit_network(shape, self.of_step("weights", k), now, self.record(k, -1))
        if shape.trainable_start:
            with code.if_zero(k):
                self.fill(now("output"), self.z0("weights"), self.v)
        with self.each_half() as lane:
            *x_next, cost, z_dw = self.run(self.model.step, self.step_inputs(k, lane))
            _store_rows(self.record(k, 1)("x").at(lane), x_next)
            for row, value in enumerate([cost, z_dw]):
                self.of_batch("totals", row).at(lane).add(value)

    def emit_backward(self) -> None:
        code, rows = self.code, layout.scratch(self.shape)
        scratch = _rows(code.pointers["scratch"], rows)
        with self.each_tile():
            with each_vector(code, rows.count, code.pointers["scratch"]) as (place,):
                place.store(code.constant(0.0))
            with self.each_half() as lane:
                inputs = _loaders(self.record(self.steps)("x").at(lane), self.n)
                d_g = self.of_batch("totals", 0).at(lane).load() * code.pointers["terminal_weight"].broadcast()
                _store_rows(scratch("dx").at(lane), self.run(self.model.terminal_adjoint, [*inputs, lambda: d_g]))
            with code.loop(self.steps) as done:
                self.emit_step_adjoint(code.ir.sub(code.ir.sub(self.steps, done), INDEX(1)), scratch)
        code.finish()

    def emit_step_adjoint(self, k: Any, scratch: Find) -> None:
        code, n = self.code, self.n
        with self.each_half() as lane:
            inputs = self.step_inputs(k, lane) + _loaders(scratch("dx").at(lane), n)
            inputs += [self.of_batch("totals", row).at(lane).load for row in range(2)]
            results = self.run(self.model.step_adjoint, inputs)
            _store_rows(scratch("dx").at(lane), results[:n])
            _store_rows(scratch("delta").at(lane), results[n:])
        if self.shape.trainable_start:  # at step 0 the output's derivative belongs to z₀, not the network
            with code.if_zero(k), code.loop(self.v) as row, code.loop(LANES) as path:
                share = scratch("delta").at(row, LANES).at(path)
                self.z0("gradient").at(row).add(share.load(1))
                share.store(code.constant(0.0, 1))
        weights, gradient = self.of_step("weights", k), self.of_step("gradient", k)
        emit_network_adjoint(self.shape, weights, gradient, self.record(k), self.record(k, -1), scratch)
        with code.loop(n) as i, each_vector(code, 1, scratch("dx"), scratch("d_input")) as (dx, d_input):
            dx.at(i, LANES).add(d_input.at(i, LANES).load() * self.shared(k)("gain").at(i).broadcast())

    def step_inputs(self, k: Any, lane: Any) -> list[Loader]:
        now, shared, builder = self.record(k), self.shared(k), self.code.ir
        first_row = builder.mul(k, INDEX(self.v))
        noise = [self.of_batch("noise", builder.add(first_row, INDEX(row))).at(lane) for row in range(self.v)]
        return [
            *_loaders(now("x").at(lane), self.n),
            *_loaders(now("output").at(lane), self.v),
            *(row.load for row in noise),
            shared("t").broadcast,
            *(shared("z_scale").at(row).broadcast for row in range(self.v)),
        ]

    def run(self, program: Program, inputs: list[Loader]) -> list[Vector]:
        earlier = self.model.programs[: self.model.programs.index(program)]
        offset = sum(len(other.constants) for other in earlier)
        return emit_program(program, inputs, self.code.pointers["constants"].at(offset))

    def fill(self, tile: Pointer, numbers: Pointer, rows: int) -> None:
        if rows:
            with self.code.loop(rows) as row, each_vector(self.code, 1, tile.at(row, LANES)) as (place,):
                place.store(numbers.at(row).broadcast())

    @contextmanager
    def each_tile(self) -> Iterator[None]:
        with self.code.loop(self.code.numbers["tiles"]) as count:
            self.tile = self.code.ir.add(self.code.numbers["first_tile"], count)
            yield

    @contextmanager
    def each_half(self) -> Iterator[Any]:
        """Yields the first lane of each vector in a row."""
        with self.code.loop(LANES // WIDTH) as half:
            yield self.code.ir.mul(half, INDEX(WIDTH))

    def record(self, k: Any, shift: int = 0) -> Find:
        """The tape at step k + shift."""
        builder, rows = self.code.ir, layout.tape_record(self.shape)
        number = builder.add(builder.mul(self.tile, builder.add(self.steps, INDEX(2))), k)
        return _rows(self.code.pointers["tape"].at(builder.add(number, INDEX(1 + shift)), rows.count * LANES), rows)

    def shared(self, k: Any) -> Find:
        columns = layout.schedule_columns(self.shape)
        return _rows(self.code.pointers["schedule"].at(k, columns.count), columns, 1)

    def of_batch(self, name: str, row: Any) -> Pointer:
        """This tile's part of a row that spans the batch."""
        start = self.code.ir.mul(INDEX(row) if isinstance(row, int) else row, self.code.numbers["batch"])
        return self.code.pointers[name].at(start).at(self.tile, LANES)

    def of_step(self, name: str, k: Any) -> Pointer:
        return self.code.pointers[name].at(k if self.shape.kind == "fc" else 0, self.shape.layer_offsets[-1])

    def z0(self, name: str) -> Pointer:
        return self.code.pointers[name].at(self.steps if self.shape.kind == "fc" else 1, self.shape.layer_offsets[-1])
