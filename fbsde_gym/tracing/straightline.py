"""Turn a function of small arrays into plain Python on their components.

NumPy spends microseconds on each call, however small the array. The traced formulas on Python floats
are ten times quicker for one state, and on whole columns a few times quicker for a batch.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fbsde_gym.checks import warn
from fbsde_gym.tracing.arrays import at_times
from fbsde_gym.tracing.graph import NUMPY_OPERATIONS, UntraceableError
from fbsde_gym.tracing.program import MOST_INSTRUCTIONS, ON_NODES, Program, flatten
from fbsde_gym.tracing.subroutines import outlining
from fbsde_gym.tracing.timeline import EveryStep
from fbsde_gym.tracing.traced import flat, symbols

_MOST_INSTRUCTIONS = 1_300  # beyond this, NumPy on whole arrays wins
_MOST_COMPONENTS = 220
_ALWAYS_CHECKED, _CHECKED_ROWS = 16, 16
_TOLERANCE = 1e-5  # a torch model computes in float32
_ROUNDING = 1e-14  # what a different order of float64 operations can change
_FORMS = {"add": "({} + {})", "sub": "({} - {})", "mul": "({} * {})", "div": "({} / {})", "neg": "(-{})"}
_FORMS |= {"floor_divide": "({} // {})", "detach": "{}"}
_FLOAT_FORMS = _FORMS | {"less": "({} < {})", "less_equal": "({} <= {})", "equal": "({} == {})"}
_FLOAT_FORMS |= dict.fromkeys(("select", "where"), "({1} if {0} else {2})") | {"floor": "float(floor({}))"}
_FLOAT_FORMS |= {"maximum": "({1} if {0} < {1} or {1} != {1} else {0})", "arctan": "atan({})"}
_FLOAT_FORMS |= {"minimum": "({1} if {1} < {0} or {1} != {1} else {0})"}
_LONGEST = 200  # characters of a term that is written into another


def to_python(program: Program, forms: dict[str, str], functions: dict[str, Any]) -> Callable[..., list[Any]]:
    """The program as a function of its inputs and its timed numbers. An operation without a form is called by name."""
    uses, lines, terms = program.uses(), ["def run(input, timed):"], list[str]()
    named = {arg for op, args in program.instructions if op in ("maximum", "minimum") for arg in args}
    for number, (op, args) in enumerate(program.instructions):
        if op in ("const", "zero", "one"):
            terms.append(f"({float(program.constants[args[0]] if args else op == 'one')!r})")
            continue
        if op in ("input", "timed"):
            term = f"{op}[{args[0]}]"
        else:
            term = forms.get(op, f"{op}({', '.join(['{}'] * len(args))})").format(*(terms[arg] for arg in args))
        if uses[number] > 1 or number in named or len(term) > _LONGEST:
            lines.append(f"    v{number} = {term}")
            term = f"v{number}"
        terms.append(term)
    lines.append(f"    return [{', '.join(terms[number] for number in program.outputs)}]")
    scope: dict[str, Any] = {**functions, "inf": math.inf, "nan": math.nan}
    exec("\n".join(lines), scope)
    return scope["run"]


def trace(
    function: Callable[..., Any], sizes: Sequence[int], times: np.ndarray, most: int = MOST_INSTRUCTIONS
) -> Program:
    """Of `function(*arrays, t)`, which returns an array or a tuple of them."""
    arguments = [symbols(1, size) for size in sizes]
    return flatten(flat(*arguments), flat(*_as_tuple(function(*arguments, EveryStep(times)))), most)


def _as_tuple(results: Any) -> tuple[Any, ...]:
    return results if isinstance(results, tuple) else (results,)


class StraightLine:
    """`function(*arrays, t)`, with arrays of the given `sizes`, as a map from components to components.

    The traced formulas are compared with the function at the first calls, ever more rarely after, and at every step 0
    unless it is known to be `pure`. A model that differs from its trace, or that cannot be traced, runs as written.
    One that `is_long` runs in machine code.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        sizes: Sequence[int],
        times: np.ndarray,
        pure: bool = False,
        is_long: Callable[[], bool] = bool,
    ) -> None:
        self._function, self._sizes, self._times, self._pure = function, list(sizes), times, pure
        self._is_long = is_long
        self._calls, self._next_check, self._largest = 0, 0, np.zeros(1)
        self._for_floats: Any = None
        self._for_columns: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return StraightLine, (self._function, self._sizes, self._times, self._pure, self._is_long)

    def on_floats(self, inputs: list[float], step: int) -> list[float]:
        due = self._check_is_due(step == 0)
        if self._for_floats is not None:
            try:
                results: list[float] = self._for_floats(inputs, self._timed_rows[step])
                if not due or self._agrees(np.array(results)[:, None], np.array(inputs)[:, None], step):
                    return results
            except (ArithmeticError, ValueError):
                pass  # where NumPy gives inf or NaN, Python raises
        return self._as_written(np.array(inputs)[:, None], step)[:, 0].tolist()

    def on_columns(self, inputs: Sequence[np.ndarray], step: Any) -> np.ndarray:
        """Each component is an array over the batch, and so may the step be. The results are rows."""
        due = self._check_is_due(np.ndim(step) == 0 and step == 0)
        if self._for_columns is not None:
            with np.errstate(all="ignore"):
                rows = self._for_columns(inputs, self._timetable[step].T)
            results = np.empty((len(rows), len(inputs[0])))
            for result, row in zip(results, rows, strict=True):
                result[:] = row
            few = slice(_CHECKED_ROWS)
            if not due or self._agrees(results[:, few], [a[few] for a in inputs], step[few] if np.ndim(step) else step):
                return results
        return self._as_written(inputs, step)

    def _check_is_due(self, beginning: bool) -> bool:
        self._calls += 1
        if self._calls < self._next_check:
            return beginning and not self._pure
        if self._calls == 1:
            self._translate()
        self._next_check = 0 if self._calls < _ALWAYS_CHECKED else round(1.5 * self._calls)
        return True

    def _agrees(self, results: np.ndarray, inputs: Any, step: Any) -> bool:
        expected = self._as_written(inputs, step)
        if not (np.isfinite(expected).all() and np.abs(results - expected).max() <= 1e-12 * np.abs(expected).min()):
            with np.errstate(all="ignore"):
                sizes = np.abs(np.nan_to_num(expected, posinf=0, neginf=0)).max(axis=1, keepdims=True)
                self._largest = np.maximum(self._largest, sizes)
                same = np.isclose(results, expected, _TOLERANCE, _TOLERANCE * self._largest + 1e-300, equal_nan=True)
            if not same.all() and not (same.all(axis=0) | self._ruled_by_rounding(expected, inputs, step)).all():
                self._for_floats = self._for_columns = None
                warn(
                    "The model's functions no longer give what they gave when they were traced, so they now run as "
                    "written, which is slower. Keep them pure: to change a parameter, build a new Problem."
                )
        return self._for_floats is not None

    def _ruled_by_rounding(self, expected: np.ndarray, inputs: Any, step: Any) -> np.ndarray:
        """The columns in which a pure function is too ill-conditioned to compare, as at rest or after a blow-up."""
        unequal = (
            1 + _ROUNDING * (1.5 + np.sin(np.arange(len(inputs)) ** 2))[:, None]
        )  # or terms that cancel still would
        again, nudged = (self._as_written(np.asarray(inputs) * factor, step) for factor in (1, unequal))
        steady = np.isclose(nudged, expected, _TOLERANCE, _TOLERANCE * self._largest, equal_nan=True).all(axis=0)
        return np.asarray(~steady & np.array_equal(again, expected, equal_nan=True))

    def _as_written(self, inputs: Any, step: Any) -> np.ndarray:
        arrays = np.hsplit(np.asarray(inputs, dtype=float).T, np.cumsum(self._sizes)[:-1])
        with np.errstate(all="ignore"):
            return at_times(self._side_by_side, np.atleast_1d(self._times[step]), *arrays).T

    def _side_by_side(self, *arguments: Any) -> np.ndarray:
        return np.column_stack(_as_tuple(self._function(*arguments)))

    def _translate(self) -> None:
        if sum(self._sizes) > _MOST_COMPONENTS:
            return
        try:
            if self._is_long():
                return self._compile()
            program = trace(self._function, self._sizes, self._times, _MOST_INSTRUCTIONS)
        except UntraceableError:
            return
        if not program.matrices:
            self._timetable = program.timetable(len(self._times))
            self._timed_rows = self._timetable.tolist()
            self._for_floats = to_python(program, _FLOAT_FORMS, vars(math))
            self._for_columns = to_python(program, _FORMS, NUMPY_OPERATIONS)

    def _compile(self) -> None:
        from fbsde_gym.tracing.native.scan import Scan

        with outlining():
            program = trace(self._function, self._sizes, self._times)
        inputs, timed = (flat(symbols(count)) for count in (sum(self._sizes), len(program.timed)))
        scan = Scan(flatten(inputs + timed, program.run(inputs, timed, ON_NODES)), len(inputs + timed), 0, 0, 1)

        def on_columns(inputs: Any, timed: Any) -> np.ndarray:
            return scan.once(np.array(np.broadcast_arrays(*inputs, *timed)))

        self._timetable = self._timed_rows = program.timetable(len(self._times))
        self._for_columns = on_columns
        self._for_floats = lambda inputs, timed: on_columns(np.array(inputs)[:, None], timed)[:, 0].tolist()
