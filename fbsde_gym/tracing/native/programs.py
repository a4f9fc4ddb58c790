"""A traced program as vector instructions."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fbsde_gym.tracing.native.elementary import OPERATIONS
from fbsde_gym.tracing.native.emit import Pointer, Vector
from fbsde_gym.tracing.native.matrices import Product, multiply
from fbsde_gym.tracing.program import Program

Loader = Callable[[], Vector]


def emit_program(
    program: Program, inputs: Sequence[Loader], numbers: Pointer, timed: Pointer, width: int = 0
) -> list[Vector]:
    """The outputs. `numbers` points at `program.numbers`, and `timed` at this step's row of its timetable.

    Each value is loaded where it is first needed, which keeps few of them alive at a time.
    """
    code = numbers.code
    starts = np.cumsum([len(program.constants), *(matrix.size for matrix in program.matrices)]).tolist()
    values: list[Any] = []
    for op, args in program.instructions:
        if op == "input":
            value: Any = inputs[args[0]]()
        elif op in ("const", "timed"):
            value = (numbers if op == "const" else timed).at(args[0]).broadcast(width)
        elif op in ("zero", "one"):
            value = code.constant(float(op == "one"), width)
        elif op == "product":
            rows, depth = program.matrices[args[0]].shape
            vector, value = code.memory(depth), code.memory(rows)
            for row, arg in enumerate(args[1:]):
                vector.at(row, code.width).store(values[arg])
            product = Product(numbers.at(starts[args[0]]), depth, 1, depth, vector, code.width)
            multiply(value, rows, code.width, [product])
        elif op == "pick":
            value = values[args[0]].at(args[1], code.width).load()
        else:
            value = OPERATIONS[op](*(values[arg] for arg in args))
        values.append(value)
    return [values[number] for number in program.outputs]
