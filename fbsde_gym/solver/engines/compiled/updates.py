"""Kernels over the vector of weights, a slice for each chunk: summing the chunks' gradients, and Adam's step."""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir

from fbsde_gym.solver import adam
from fbsde_gym.tracing.native.emit import INDEX, Emitter
from fbsde_gym.tracing.native.programs import emit_program
from fbsde_gym.tracing.program import flatten
from fbsde_gym.tracing.traced import flat, symbols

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
    names = ["weights", "mean", "square", "gradient"]
    code = Emitter(module, "update", np.float32, [*names, "numbers"], ["size", "chunks"])

    def update(place: Any, width: int) -> None:
        arrays, numbers = [code.pointers[name].at(place) for name in names], code.pointers["numbers"]
        values = [*(array.load(width) for array in arrays), *(numbers.at(i).broadcast(width) for i in range(2))]
        results = emit_program(ADAM, [lambda value=value: value for value in values], numbers.at(2), numbers, width)
        for array, result in zip(arrays, results, strict=False):
            array.store(result)

    _over_slice(code, update)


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
    code.finish()
