"""A traced program as vector instructions."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fbsde_gym.tracing.native.elementary import OPERATIONS
from fbsde_gym.tracing.native.emit import INDEX, Emitter, Pointer, Vector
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
    tables = *program.matrices, *(routine.program.numbers for routine in program.routines)
    starts = np.cumsum([len(program.constants), *(table.size for table in tables)]).tolist()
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
        elif op == "call":
            own_numbers = numbers.at(starts[len(program.matrices) + args[0]])
            value = _call(program.routines[args[0]], [values[arg] for arg in args[1:]], own_numbers)
        elif op == "pick":
            whole = values[args[0]]
            value = whole[args[1]] if isinstance(whole, list) else whole.at(args[1], code.width).load()
        else:
            value = OPERATIONS[op](*(values[arg] for arg in args))
        values.append(value)
    return [values[number] for number in program.outputs]


def _call(routine: Any, args: list[Vector], numbers: Pointer) -> list[Vector]:
    code, name = numbers.code, f"{routine.name}_body"
    if name not in code.ir.module.globals:
        body = Emitter(code.ir.module, routine.name, code.dtype, ["numbers", "inputs", "outputs"], [])
        own_numbers, inputs, outputs = body.pointers.values()
        loaders = [inputs.at(row, code.width).load for row in range(routine.inputs)]
        for row, result in enumerate(emit_program(routine.program, loaders, own_numbers, own_numbers)):
            outputs.at(row, code.width).store(result)
        body.finish()
        body.ir.function.attributes.add("noinline")
    if name not in code.buffers:
        code.buffers[name] = code.memory(routine.inputs), code.memory(len(routine))
    inputs, outputs = code.buffers[name]
    for row, arg in enumerate(args):
        inputs.at(row, code.width).store(arg)
    code.ir.call(code.ir.module.globals[name], [numbers.value, inputs.value, outputs.value, INDEX(0)])
    return [outputs.at(row, code.width).load() for row in range(len(routine))]
