"""Parts of a graph that are compiled once and then called, so that the code does not grow with the calls.

Only machine code gains by this. So graphs hold calls only while `outlining` is on.
"""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import Any

import numpy as np

from fbsde_gym.tracing.derivatives import pull_back
from fbsde_gym.tracing.graph import ZERO, Node, apply, in_order
from fbsde_gym.tracing.program import MOST_INSTRUCTIONS, ON_NODES, Program, flatten

_KNOWN: ContextVar[dict[Any, "Subroutine"] | None] = ContextVar("subroutines", default=None)
_SHORTEST = 100  # instructions. Fewer are quicker written out.
Mask = tuple[bool, ...]
_LONGEST_ADJOINT = 4 * MOST_INSTRUCTIONS  # so that a function which is not too long has one


@contextmanager
def outlining(on: bool = True) -> Iterator[None]:
    token = _KNOWN.set({} if on else None)
    try:
        yield
    finally:
        _KNOWN.reset(token)


def is_outlining() -> bool:
    return _KNOWN.get() is not None


class Subroutine:
    """A program without timed numbers. If it is `linearised`, its second derivatives count as 0, as in Gauss–Newton."""

    def __init__(self, program: Program, inputs: int, linearised: bool = False) -> None:
        self.program, self.inputs, self._linearised = program, inputs, linearised
        self._adjoints: dict[tuple[Mask, Mask], Subroutine] = {}

    @cached_property
    def name(self) -> str:
        """The same for the same formulas."""
        return "routine_" + hashlib.sha256(repr((self.program.formulas, self.inputs)).encode()).hexdigest()[:24]

    def __len__(self) -> int:
        return len(self.program.outputs)

    def __call__(self, args: Sequence[Node]) -> list[Node]:
        call, results = Node("call", tuple(args), self), []
        for row, (op, operands) in enumerate(self.program.instructions[each] for each in self.program.outputs):
            results.append(ZERO if op == "zero" else args[operands[0]] if op == "input" else Node("pick", (call,), row))
        return results

    def pull_back(self, args: Sequence[Node], cotangents: Sequence[Node], wanted: Mask) -> list[Node]:
        """The cotangents of the `wanted` arguments, and 0 for the others."""
        given = tuple(each is not ZERO for each in cotangents)
        if not (any(given) and any(wanted)):
            return [ZERO] * len(args)
        if (given, wanted) not in self._adjoints:
            inputs, seeds = _inputs(self.inputs), [Node("input") if there else ZERO for there in given]
            slopes = iter(pull_back(self.program.replay(inputs), seeds, _where(inputs, wanted)))
            inputs += _where(seeds, given)
            program = flatten(inputs, [next(slopes) if there else ZERO for there in wanted], _LONGEST_ADJOINT)
            self._adjoints[given, wanted] = Subroutine(program, len(inputs))
        at = [apply("detach", arg) for arg in args] if self._linearised else args
        return self._adjoints[given, wanted]([*at, *_where(cotangents, given)])


def called(program: Program, args: Sequence[Node], linearised: bool) -> list[Node]:
    """`program.replay(args)`, as a call where that pays."""
    if (known := _KNOWN.get()) is None or len(program.instructions) < _SHORTEST:
        return program.replay(args)
    if program not in known:
        inputs, timed = _inputs(len(args)), _inputs(len(program.timed))
        body = flatten(inputs + timed, program.run(inputs, timed, ON_NODES))
        known[program] = _the_one(Subroutine(body, len(inputs + timed), linearised))
    return known[program]([*args, *(Node("const", value=column) for column in program.timed)])


def outlined(function: Callable[[list[Node]], list[Node]], args: Sequence[Node]) -> list[Node]:
    """`function(args)` as a call. Whatever in it does not depend on `args` is found outside, and handed in."""
    inputs = _inputs(len(args))
    outputs, inside, used = function(inputs), {id(node) for node in inputs}, list[Node]()
    for node in in_order(outputs):
        if any(id(arg) in inside for arg in node.args):
            inside.add(id(node))
            used += node.args
    outer = (node for node in (*used, *outputs) if id(node) not in inside)
    handed = [*{id(node): node for node in outer if node.op != "const" or np.ndim(node.value)}.values()]
    return _the_one(Subroutine(flatten(inputs + handed, outputs), len(inputs + handed)))([*args, *handed])


def _the_one(routine: Subroutine) -> Subroutine:
    """An equal one, if that is known, with the adjoints that it already has."""
    known = _KNOWN.get()
    assert known is not None
    return known.setdefault((routine.name, routine.program.numbers.tobytes()), routine)


def _inputs(count: int) -> list[Node]:
    return [Node("input") for _ in range(count)]


def _where(nodes: Sequence[Node], mask: Mask) -> list[Node]:
    return [node for node, there in zip(nodes, mask, strict=True) if there]
