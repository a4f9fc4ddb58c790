"""The time limit of a call of `learn`, which its phases share out. Without one, nothing depends on the clock."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager


class Timer:
    def __init__(self, seconds: float = math.inf) -> None:
        self.limit, self.began, self.stopped = seconds, time.perf_counter(), False
        self._end = self.began + seconds
        self.left_out: list[str] = []  # what there was no time for

    @property
    def left(self) -> float:
        return 0.0 if self.stopped else max(0.0, self._end - time.perf_counter())

    @contextmanager
    def share(self, share: float) -> Iterator[None]:
        """The block has only that share of the time that is left."""
        end = self._end
        self._end = end if end == math.inf else end - (1 - share) * self.left
        try:
            yield
        finally:
            self._end = end

    def allows(self, seconds: float, what: str) -> bool:
        """Whether that much time is left. If not, `what` is noted."""
        if not (allowed := self.left > seconds) and what not in self.left_out:
            self.left_out.append(what)
        return allowed

    def paced(self, iterations: int, what: str) -> Iterator[tuple[int, float]]:
        """The iterations that are done, and the share of the run that is over: of them, or else of the time.

        So a learning rate that follows the share has fallen by the time that the run ends.
        """
        time_for_all = self.left
        for done in range(iterations):
            if not self.allows(0, what):
                return
            spent = 1 - self.left / time_for_all if time_for_all < math.inf else 0.0
            yield done, max(done / iterations, spent)
