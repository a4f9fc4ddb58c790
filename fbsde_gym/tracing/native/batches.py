"""A function of small arrays, run on batches of any size in machine code."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from fbsde_gym.tracing.arrays import Array, at_times
from fbsde_gym.tracing.graph import TooLargeError, UntraceableError
from fbsde_gym.tracing.native.scan import Scan
from fbsde_gym.tracing.program import MOST_INSTRUCTIONS, Program
from fbsde_gym.tracing.straightline import trace

_MOST_NUMBERS = 2**22  # in the arguments of one call as written, whose own arrays may be many times as large


class Batched:
    """`function(*arrays, t)`, which gives one array. It runs as written where it cannot be traced."""

    def __init__(
        self, function: Callable[..., Array], sizes: Sequence[int], times: np.ndarray, obstacle: str = ""
    ) -> None:
        self._function, self.sizes, self._times, self._obstacle = function, sizes, times, obstacle

    @cached_property
    def program(self) -> Program:
        """Raises `UntraceableError`."""
        if self._obstacle:
            raise TooLargeError(self._obstacle)
        return trace(self._function, self.sizes, self._times, 2 * MOST_INSTRUCTIONS)

    @cached_property
    def _scan(self) -> Scan | None:
        try:
            quick = len(self.program.instructions) <= MOST_INSTRUCTIONS  # a C compiler takes more than LLVM's optimiser
            return Scan(self.program, sum(self.sizes), 0, 0, len(self._times)) if quick else None
        except UntraceableError:
            return None

    def __call__(self, steps: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
        """For arrays (batch, size) at steps (batch,)."""
        if self._scan is None:
            chunks = np.array_split(np.arange(len(steps)), 1 + len(steps) * sum(self.sizes) // _MOST_NUMBERS)
            with np.errstate(all="ignore"):
                parts = [at_times(self._function, self._times[steps[i]], *(a[i] for a in arrays)) for i in chunks]
            return np.concatenate(parts)
        rows = np.concatenate(arrays, axis=1)
        return at_times(self._at_step, steps, rows) if self.program.timed else self._at_step(rows, 0)

    def _at_step(self, rows: np.ndarray, step: int) -> np.ndarray:
        assert self._scan is not None
        return self._scan.once(rows.T, step).T
