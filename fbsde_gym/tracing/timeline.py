"""Trace a function of the time at every step, so that it sees the very number that it does in the environment.

It may then do anything with the time: branch on it, index a table with it, or hand it to `math`.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from fbsde_gym.tracing.graph import Node, UntraceableError, apply
from fbsde_gym.tracing.program import Program, flatten

_MOST_STEPS, _MOST_FORMS = 20_000, 16


class EveryStep:
    """Stands for the time while a step is traced. A function that so much as looks at it fails."""

    def __init__(self, times: np.ndarray) -> None:
        self.times = times

    def _refuse(self, *_: Any) -> NoReturn:
        raise TypeError("it uses the time")

    __bool__ = __eq__ = __ne__ = __hash__ = __str__ = _refuse


def later(t: Any, seconds: float) -> Any:
    if not seconds:
        return t
    return EveryStep(t.times + seconds) if isinstance(t, EveryStep) else t + seconds


def steps_later(t: Any, count: int, dt: float, latest: float = np.inf) -> Any:
    """A time on a step gives the very number of the later step, which a sum may miss by a rounding."""
    if isinstance(t, EveryStep):
        return EveryStep(steps_later(t.times, count, dt, latest))
    step = np.rint(np.asarray(t) / dt)
    shifted = np.where(step * dt == np.asarray(t), (step + count) * dt, np.asarray(t) + count * dt).clip(0, latest)
    return shifted if shifted.ndim else shifted.item()


def trace_at_every_step(function: Callable[[Any], list[Node]], inputs: Sequence[Node], clock: EveryStep) -> Program:
    """One program for `function(t)`, whose `timed` numbers hold all that changes from step to step."""
    try:
        return flatten(inputs, function(clock))
    except Exception:
        function(clock.times[0].item())  # a fault that is not the time's shows here
    if len(clock.times) > _MOST_STEPS:
        raise UntraceableError(f"it depends on the time, over more than {_MOST_STEPS:,} steps")
    forms: dict[Any, tuple[Program, dict[int, tuple[float, ...]]]] = {}
    for step, t in enumerate(clock.times.tolist()):
        program = flatten(inputs, function(t))
        form = program.formulas, *(matrix.tobytes() for matrix in program.matrices)
        forms.setdefault(form, (program, {}))[1][step] = program.constants
        if len(forms) > _MOST_FORMS:
            raise UntraceableError(f"its formulas change with the time in more than {_MOST_FORMS} ways")
    outputs: list[Node] = []
    for program, constants in forms.values():
        table = np.tile(np.array(program.constants, dtype=float), (len(clock.times), 1))
        table[list(constants)] = list(constants.values())
        columns = zip(program.constants, table.T, strict=True)
        numbers = tuple(value if (column == value).all() else column.copy() for value, column in columns)
        results = replace(program, constants=numbers).replay(inputs)
        now = Node("const", value=np.isin(np.arange(len(table)), list(constants)) * 1.0)
        outputs = [apply("where", now, new, old) for new, old in zip(results, outputs or results, strict=True)]
    return flatten(inputs, outputs)
