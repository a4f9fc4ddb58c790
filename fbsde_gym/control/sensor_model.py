"""The sensors as a filter must see them: without their rounding, which has no slope, and with their seams known.

x: (batch, n)    readings: (batch, p)
"""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from fbsde_gym.problems.functions import ModelFunction
from fbsde_gym.problems.problem import Problem
from fbsde_gym.problems.quaternions import signed_readings
from fbsde_gym.tracing.arrays import Array, choose, constant
from fbsde_gym.tracing.graph import UntraceableError
from fbsde_gym.tracing.program import ON_NODES, ON_NUMPY, Program, flatten
from fbsde_gym.tracing.stored import StoredFunction
from fbsde_gym.tracing.timeline import EveryStep
from fbsde_gym.tracing.traced import flat, symbols

_FLOORS = ("floor", "floor_divide")
_RADII, _POINTS = np.logspace(-2, 6, 9).repeat(3), 64  # of the circles on which seams are sought


class SensorModel:
    """`expected(x, t)` is the mean reading. Its errors have `variances` (p,), and count modulo `periods` (p,)."""

    def __init__(self, problem: Problem) -> None:
        self.expected: Callable[[Array, Any], Array] = problem.readings
        self.variances, self.periods, self.rounds = problem.sensor_noise**2, problem.reading_periods, False
        self._signed = [signed_readings(problem.observe, first, problem.state_dim) for first in problem.quaternions]
        if problem.observe is not None and problem.observe.constant is None:
            with np.errstate(all="ignore"):
                self._smooth(problem)
                self.periods = np.where(self.periods > 0, self.periods, _seams(self.expected, problem.x0))

    def on_the_side_of(self, readings: Array, expected: Array) -> Array:
        """With the sign of each quaternion that is nearer to what is expected."""
        for flags in self._signed:
            agreement = (readings * expected) @ constant(1.0 * flags, readings)
            readings = readings * (1 - choose(agreement < 0, 2.0, 0.0)[..., None] * constant(1.0 * flags, readings))
        return readings

    def _smooth(self, problem: Problem) -> None:
        """A floor becomes its argument less ½, and a uniform error. One that cancels a slope, as in x % 360, stays."""
        try:
            program = problem.observe.program(EveryStep(problem.state_times))
        except UntraceableError:
            return
        floors = dict.fromkeys(range(sum(op in _FLOORS for op, _ in program.instructions)), 0.5)
        x, timed = problem.probe_states.T, [table[0] for table in program.timed]
        nudge = 1e-6 * (1 + np.abs(x)) * np.random.RandomState(0).normal(size=x.shape)

        def change(offsets: Mapping[int, float], others: Mapping[int, float], nudge: Any = 0.0) -> np.ndarray:
            a, b = (_run(program, y, timed, ON_NUMPY, each) for y, each in ((x, offsets), (x + nudge, others)))
            return np.array([np.nanmedian(np.abs(np.subtract(*pair))) for pair in zip(a, b, strict=True)])

        slopes = change(floors, floors, nudge)
        without = {number: {key: 0.5 for key in floors if key != number} for number in floors}
        rounding = {key: 0.5 for key, rest in without.items() if not (change(rest, rest, nudge) > 2 * slopes).any()}
        if rounding:
            quanta = np.array([change(rounding, rounding | {key: 0.501}) / 0.001 for key in rounding])
            self.variances, self.rounds = self.variances + (quanta**2).sum(axis=0) / 12, True
            inputs = flat(symbols(problem.state_dim))
            outputs = _run(program, inputs, [*map(ON_NODES["const"], program.timed)], ON_NODES, rounding)
            smooth = StoredFunction(flatten(inputs, outputs), (len(outputs),), problem.dt, timed=True)
            self.expected = ModelFunction("observe", smooth, smooth.shape, problem.probe_states, timed=True)


def _run(program: Program, x: Any, timed: Any, operations: Any, offsets: Mapping[int, float]) -> list[Any]:
    """`offsets` numbers the floors that are to take off a constant instead."""
    numbers = count()

    def floor(op: str, a: Any, *divisor: Any) -> Any:
        if (offset := offsets.get(next(numbers))) is None:
            return operations[op](a, *divisor)
        return (a / divisor[0] if divisor else a) - offset

    return program.run(x, timed, operations | {op: partial(floor, op) for op in _FLOORS})


def _seams(readings: Callable[[Array, Any], Array], x0: np.ndarray) -> np.ndarray:
    """(p,): the size of a jump from one end of a reading's range to the other, with the same slope on both sides."""
    axes = np.random.RandomState(0).normal(size=(2, len(_RADII), len(x0))) * _RADII[:, None] * (1 + np.abs(x0))

    def at(circles: np.ndarray, angles: np.ndarray) -> np.ndarray:
        x = x0 + np.cos(angles)[:, None] * axes[0, circles] + np.sin(angles)[:, None] * axes[1, circles]
        return np.asarray(readings(x, 0.0))

    width, places = 2 * np.pi / _POINTS, np.divmod(np.arange(len(_RADII) * _POINTS), _POINTS)
    try:
        first, second = (at(places[0], width * (places[1] + side)) for side in (0, 1))
    except Exception:  # it has no value far out, as a table may not
        return np.zeros(1)
    spans, periods = np.fmax.reduce(first) - np.fmin.reduce(first), np.zeros(first.shape[1])
    for i, span in enumerate(spans):
        if not (rows := np.flatnonzero(np.abs(second - first)[:, i] > 0.5 * span)).size:
            continue
        circles, low = places[0][rows], width * places[1][rows]
        for half in width * 0.5 ** np.arange(1, 36):
            a, b, c = (at(circles, low + k * half)[:, i] for k in range(3))
            low = np.where(np.abs(c - b) > np.abs(b - a), low + half, low)
        before, a, b, after = (at(circles, low + offset)[:, i] for offset in (-1e-6, 0, half, half + 1e-6))
        seams = (np.abs(b - a) > 0.99 * span) & (np.abs(after - b - a + before) < 0.01 * np.abs(a - before))
        periods[i] = np.median(np.abs(b - a)[seams]) if seams.any() else 0.0
    return periods
