"""Re-plan many episodes at once, each from where it now stands."""

from typing import NamedTuple

import numpy as np

from fbsde_gym.planning.ilqr import Trajectories, improve, newton_gains, simulate
from fbsde_gym.planning.plans import Planner

_CHUNK_BYTES = 2**24  # of quadratic models: few enough to stay in the cache
_TOLERANCE = 1e-4


class Memory(NamedTuple):
    """Each episode's latest plan, over the whole horizon."""

    x: np.ndarray  # (episodes, N + 1, n)
    raw: np.ndarray  # (episodes, N, m)
    gains: np.ndarray  # (episodes, N, m, n + 1)


class Replanner:
    def __init__(self, planner: Planner, iterations: int) -> None:
        self._model, self._iterations, self._first = planner.model, iterations, planner.found.take([0])
        with np.errstate(all="ignore"):
            self._blank = Memory(
                self._first.x, self._first.raw, newton_gains(self._model, self._first).astype(np.float32)
            )

    def act(
        self, x: np.ndarray, steps: np.ndarray, memory: Memory | None, fresh: np.ndarray
    ) -> tuple[np.ndarray, Memory]:
        """The controls, and `memory` brought up to date in place."""
        model = self._model
        memory = Memory(*(part.repeat(len(x), axis=0) for part in self._blank)) if memory is None else memory
        for part, blank in zip(memory, self._blank, strict=True):
            part[fresh] = blank
        for k in np.unique(steps).tolist():
            rows = np.flatnonzero(steps == k)
            size = max(32, _CHUNK_BYTES // (8 * (model.problem.steps - k) * (model.n + model.m) ** 2))
            for first in range(0, len(rows), size):
                chunk = rows[first : first + size]
                with np.errstate(all="ignore"):
                    self._replan(x[chunk], k, memory, chunk, self._iterations * (10 if fresh[chunk].any() else 1))
        return model.control(memory.raw[np.arange(len(x)), steps]), memory

    def _replan(self, x: np.ndarray, k: int, memory: Memory, rows: np.ndarray, iterations: int) -> None:
        """From the old plan under its feedback, or without it where that is better, as after a large kick."""
        prices, zeros = self._first.prices[:, k:].repeat(len(rows), axis=0), np.zeros(len(rows))
        old = Trajectories(memory.x[rows, k:], memory.raw[rows, k:], prices, zeros, zeros + 1e-2)
        paths, blind = (simulate(self._model, old, gains, x) for gains in (memory.gains[rows, k:], None))
        paths.put(worse := blind.cost < paths.cost, blind.take(worse))
        paths, gains = improve(self._model, paths, iterations, _TOLERANCE, competing=False)
        found = np.isfinite(paths.cost)  # a lost episode keeps its old plan
        for part, new in zip(memory, (paths.x, paths.raw, gains), strict=True):
            part[rows[found], k:] = np.nan_to_num(new[found])
