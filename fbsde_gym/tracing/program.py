"""A graph flattened to straight-line code, and running that code on any kind of number."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from fbsde_gym.tracing.graph import NUMPY_OPERATIONS, ONE, ZERO, Node, TooLargeError, apply, in_order, product

Instruction = tuple[str, tuple[int, ...]]
MOST_INSTRUCTIONS = 40_000
_FOLDED_FROM = 500  # instructions
_FIXED = {"zero": ZERO, "one": ONE}


@dataclass(frozen=True, eq=False)
class Program:
    """Instruction i defines value i. Its numbers name earlier values, except for these:

    input (i,)    const (i,)    timed (i,)    product (matrix, values…)
    call (routine, values…)    pick (product or call, row)
    """

    instructions: tuple[Instruction, ...]
    outputs: tuple[int, ...]
    constants: tuple[float, ...]
    timed: tuple[np.ndarray, ...]  # each (N,)
    matrices: tuple[np.ndarray, ...]
    routines: tuple[Any, ...] = ()  # each a `Subroutine`

    @property
    def formulas(self) -> tuple[Any, ...]:
        """All but the numbers. Programs that agree in this share their machine code."""
        shapes = tuple(matrix.shape for matrix in self.matrices)
        return self.instructions, self.outputs, shapes, *(routine.name for routine in self.routines)

    @property
    def numbers(self) -> np.ndarray:
        """The constants, the matrices by rows, and then the numbers of each routine."""
        tables = *(matrix.ravel() for matrix in self.matrices), *(routine.program.numbers for routine in self.routines)
        return np.concatenate([np.array(self.constants, dtype=float), *tables])

    @property
    def work(self) -> int:
        """About how many operations a run takes."""
        of_routines = [routine.program.work for routine in self.routines]
        calls = sum(of_routines[args[0]] for op, args in self.instructions if op == "call")
        return len(self.instructions) + sum(matrix.size for matrix in self.matrices) // 2 + calls

    def operands(self) -> list[tuple[int, ...]]:
        """The earlier values that each instruction takes."""
        places = {"input": slice(0), "const": slice(0), "timed": slice(0), "product": slice(1, None), "pick": slice(1)}
        places["call"] = places["product"]
        return [args[places.get(op, slice(None))] for op, args in self.instructions]

    def uses(self) -> Counter[int]:
        """How often each value is taken, or given as an output."""
        return Counter(chain(self.outputs, *self.operands()))

    def timetable(self, steps: int) -> np.ndarray:
        """The numbers that depend on the time, shape (N, len(timed))."""
        return np.column_stack([np.zeros((steps, 0)), *self.timed])

    def run(
        self, inputs: Sequence[Any], timed: Sequence[Any], operations: Mapping[str, Callable[..., Any]]
    ) -> list[Any]:
        """The outputs. `operations` also says how to make a "const" and a "product"."""
        values: list[Any] = []
        for op, args in self.instructions:
            if op in ("input", "timed"):
                value = (inputs if op == "input" else timed)[args[0]]
            elif op in ("const", *_FIXED):
                value = operations["const"](self.constants[args[0]] if args else _FIXED[op].value)
                value = _FIXED[op] if op in _FIXED and isinstance(value, Node) else value
            elif op == "product":
                value = operations[op](self.matrices[args[0]], [values[arg] for arg in args[1:]])
            elif op == "call":
                value = self.routines[args[0]]([values[arg] for arg in args[1:]])
            elif op == "pick":
                value = values[args[0]][args[1]]
            else:
                value = operations[op](*(values[arg] for arg in args))
            values.append(value)
        return [values[number] for number in self.outputs]

    def replay(self, inputs: Sequence[Node]) -> list[Node]:
        """The outputs as a graph of `inputs`."""
        return self.run(inputs, [*map(_constant, self.timed)], ON_NODES)


def _constant(value: Any) -> Node:
    return Node("const", value=value)


ON_NODES: dict[str, Callable[..., Any]] = {op: partial(apply, op) for op in NUMPY_OPERATIONS}
ON_NODES |= {"const": _constant, "product": product}
ON_NUMPY = NUMPY_OPERATIONS | {"const": float}
ON_NUMPY["product"] = lambda matrix, vector: np.tensordot(matrix, np.stack(np.broadcast_arrays(*vector)), 1)


def flatten(inputs: Sequence[Node], outputs: Sequence[Node], most: int = MOST_INSTRUCTIONS) -> Program:
    """Number the nodes, computing a repeated subexpression once.

    Two numbers count as one if they are the same object. Equal values would tie the formulas to coincidences.
    """
    input_number = {id(node): number for number, node in enumerate(inputs)}
    numbered: dict[Instruction, int] = {}
    number_of: dict[int, int] = {}
    data: dict[str, dict[int, tuple[int, Any]]] = {"const": {}, "timed": {}, "product": {}, "call": {}}
    for node in in_order(outputs, input_number):
        op = "input" if id(node) in input_number else node.op
        args = () if op == "input" else tuple(number_of[id(arg)] for arg in node.args)
        if node is ZERO or node is ONE:
            op = "zero" if node is ZERO else "one"
        elif op == "input":
            args = (input_number[id(node)],)
        elif op == "pick":
            args = (*args, node.value)
        elif op in data:
            op = "timed" if op == "const" and isinstance(node.value, np.ndarray) else op
            args = (data[op].setdefault(id(node.value), (len(data[op]), node.value))[0], *args)
        number_of[id(node)] = numbered.setdefault((op, args), len(numbered))
    if len(numbered) > most:
        raise TooLargeError(f"it is very large ({len(numbered):,} operations; the limit is {most:,})")
    found = (tuple(value for _, value in kind.values()) for kind in data.values())
    return Program(tuple(numbered), tuple(number_of[id(node)] for node in outputs), *found)


def without_trivial_products(program: Program, inputs: Sequence[Node]) -> Program:
    """A long program without its products by 0 and 1. A short one keeps them, so new numbers reuse its kernel."""
    if len(program.instructions) < _FOLDED_FROM:
        return program
    folding = ON_NODES | {"const": lambda value: ZERO if value == 0 else ONE if value == 1 else _constant(value)}
    return flatten(inputs, program.run(inputs, [*map(_constant, program.timed)], folding))
