"""Kernels over the vector of weights, a slice for each chunk: summing the chunks' gradients, and Adam's steps."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir

from fbsde_gym.control.networks import Architecture
from fbsde_gym.solver import adam
from fbsde_gym.solver.engines import bases_of
from fbsde_gym.solver.engines.compiled.pool import address
from fbsde_gym.tracing.native.cache import Kernel, compiled
from fbsde_gym.tracing.native.emit import INDEX, Emitter, Pointer
from fbsde_gym.tracing.native.matrices import Product, multiply
from fbsde_gym.tracing.native.programs import emit_program
from fbsde_gym.tracing.program import flatten
from fbsde_gym.tracing.traced import flat, symbols

_ARRAYS = ["weights", "mean", "square", "gradient"]
_INPUTS = symbols(6, 1)
ADAM = flatten(flat(_INPUTS), flat(*adam.updated(*_INPUTS)))


def write_updates(module: ir.Module, dtype: Any) -> None:
    code = Emitter(module, "gather", dtype, ["gradients", "total"], ["size", "chunks", "count"])

    def gather(place: Any, width: int) -> None:
        total = code.variable(code.constant(0.0, width))
        with code.loop(code.numbers["count"]) as row:
            total.add(code.pointers["gradients"].at(code.ir.mul(row, code.numbers["size"])).at(place).load(width))
        code.pointers["total"].at(place).store(total.load(width))

    _over_slice(code, gather)
    code.finish()
    code = Emitter(module, "update", np.float32, [*_ARRAYS, "numbers"], ["size", "chunks"])
    _over_slice(code, partial(_emit_adam, [code.pointers[name] for name in _ARRAYS], code.pointers["numbers"]))
    code.finish()


class UpdateInBases:
    """`Engine.in_bases`. It runs on the calling thread, as nearly all of its work is in one layer."""

    def __init__(self, shape: Architecture, bases: np.ndarray) -> None:
        (kernel,) = compiled(["in_bases"], _write_in_bases, shape, identity=(ADAM.formulas, shape.layer_shapes))
        self._kernel, self._numbers = Kernel(kernel), np.append([0, 0], ADAM.numbers).astype(np.float32)
        self._bases, self._scratch = bases, np.zeros((3, shape.size + 8), np.float32)  # products read past a row's end
        fixed = map(address, (*self._scratch, bases, self._numbers))
        self._arguments = np.array([0, 0, 0, *fixed, shape.network_size, 1])

    def __call__(
        self, weights: np.ndarray, moments: np.ndarray, gradient: np.ndarray, gain: float, rate: float
    ) -> None:
        np.multiply(gradient, gain, out=self._scratch[0, : len(gradient)], casting="same_kind")
        self._numbers[:2], mean = (1, rate), address(moments)
        self._arguments[:3] = address(weights), mean, mean + moments.strides[0]
        self._kernel(address(self._arguments), 0)


def _write_in_bases(module: ir.Module, shape: Architecture) -> None:
    code = Emitter(module, "in_bases", np.float32, [*_ARRAYS, "change", "half", "bases", "numbers"], ["size", "chunks"])
    (weights, *moments, gradient, change, half, bases, numbers), blocks = code.pointers.values(), bases_of(shape)

    def rotate(out: Pointer, vector: Pointer, back: bool) -> None:
        for i, (at, (rows, columns)) in enumerate(zip(shape.layer_offsets, shape.layer_shapes, strict=False)):
            left, right = (bases.at(blocks[f"{name}{i}"].start) for name in ("left", "inverse" if back else "right"))
            strides = (rows, 1) if back else (1, rows)
            multiply(half, rows, columns, [Product(left, *strides, rows, vector.at(at), columns)])
            multiply(out.at(at), rows, columns, [Product(half, columns, 1, columns, right, columns)], add=back)

    def step(place: Any, width: int) -> None:
        change.at(place).store(code.constant(0.0, width))
        _emit_adam([change, *moments, gradient], numbers, place, width)

    rotate(gradient, gradient, back=False)
    _over_slice(code, step)
    rotate(weights, change, back=True)
    code.finish()


def _emit_adam(vectors: list[Pointer], numbers: Pointer, place: Any, width: int) -> None:
    arrays = [vector.at(place) for vector in vectors]
    values = [*(array.load(width) for array in arrays), *(numbers.at(i).broadcast(width) for i in range(2))]
    results = emit_program(ADAM, [lambda value=value: value for value in values], numbers.at(2), numbers, width)
    for array, result in zip(arrays, results, strict=False):
        array.store(result)


def _over_slice(code: Emitter, emit: Callable[[Any, int], None]) -> None:
    """`emit(place, width)` for this chunk's whole vectors, and in chunk 0 for the numbers left over."""
    builder, size, chunk = code.ir, code.numbers["size"], code.numbers["chunk"]
    vectors, width = builder.sdiv(size, INDEX(code.width)), INDEX(code.width)
    first, end = code.share(vectors)
    with code.when(end, ">", first), code.loop(builder.sub(end, first)) as index:
        emit(builder.mul(builder.add(first, index), width), code.width)
    whole = builder.mul(vectors, width)
    with code.when(chunk, "=="), code.when(size, ">", whole), code.loop(builder.sub(size, whole)) as index:
        emit(builder.add(whole, index), 1)
