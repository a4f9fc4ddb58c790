"""Re-plan many episodes at once, each from where it now stands."""

from typing import NamedTuple

import numpy as np

from fbsde_gym.checks import warn
from fbsde_gym.planning import lagrangian
from fbsde_gym.planning.ilqr import Trajectories, improve, newton_gains, simulate
from fbsde_gym.planning.plans import Planner
from fbsde_gym.problems.constraints import MARGIN

_CHUNK_BYTES = 2**24  # of quadratic models: few enough to stay in the cache
_TOLERANCE = 1e-4
_MULTIPLIER_ROUNDS = 4
_STIFF_WEIGHT = 1e4  # times the first penalty weight, so that few rounds are enough
_INFEASIBLE = 0.05  # of the constraint's scale


class Memory(NamedTuple):
    """Each episode's latest plan, over the whole horizon, or over the steps that it looks ahead in an infinite one."""

    x: np.ndarray  # (episodes, N + 1, n)
    raw: np.ndarray  # (episodes, N, m)
    gains: np.ndarray  # (episodes, N, m, n + 1)
    penalties: np.ndarray  # (episodes, N + 1, e)


class Replanner:
    def __init__(self, planner: Planner, ahead: int | None = None) -> None:
        model, first = planner.model, planner.found.take([0])
        if ahead is not None:
            cut = first.x[:, : ahead + 1], first.raw[:, :ahead], first.penalties[:, : ahead + 1]
            first = Trajectories(*cut, first.cost, first.damping)
        self._model, self._scales = model, planner.constraint_scales
        weights, shifts = model.constraint_terms(first.penalties)
        if model.constraints and np.isfinite(first.cost[0]):
            factor = np.maximum(_STIFF_WEIGHT * planner.first_weights / weights[:, -1:], 1)
            weights[:], shifts[:] = weights * factor, np.maximum(shifts / factor, MARGIN * self._scales)
        with np.errstate(all="ignore"):
            self._blank = Memory(first.x, first.raw, newton_gains(model, first).astype(np.float32), first.penalties)

    def act(
        self, x: np.ndarray, steps: np.ndarray, memory: Memory | None, fresh: np.ndarray, iterations: int
    ) -> tuple[np.ndarray, Memory]:
        """The controls, and `memory` brought up to date in place."""
        model = self._model
        memory = Memory(*(part.repeat(len(x), axis=0) for part in self._blank)) if memory is None else memory
        for part, blank in zip(memory, self._blank, strict=True):
            if model.problem.is_endless:  # the horizon recedes
                part[:, :-1] = part[:, 1:].copy()
            part[fresh] = blank
        steps = 0 * steps if model.problem.is_endless else steps
        for k in np.unique(steps).tolist():
            rows = np.flatnonzero(steps == k)
            size = max(32, _CHUNK_BYTES // (8 * (memory.raw.shape[1] - k) * (model.n + model.m) ** 2))
            for first in range(0, len(rows), size):
                chunk = rows[first : first + size]
                with np.errstate(all="ignore"):
                    self._replan(x[chunk], k, memory, chunk, iterations, 10 if fresh[chunk].any() else 1)
        return model.control(memory.raw[np.arange(len(x)), steps]), memory

    def _replan(self, x: np.ndarray, k: int, memory: Memory, rows: np.ndarray, iterations: int, effort: int) -> None:
        """From the old plan under its feedback, or without it where that is better, as after a large kick."""
        model, zeros = self._model, np.zeros(len(rows))
        old = Trajectories(memory.x[rows, k:], memory.raw[rows, k:], memory.penalties[rows, k:], zeros, zeros + 1e-2)
        paths, blind = (simulate(model, old, gains, x) for gains in (memory.gains[rows, k:], None))
        paths.put(worse := blind.cost < paths.cost, blind.take(worse))
        if model.constraints:
            paths, gains = self._within_constraints(paths, iterations * effort, _MULTIPLIER_ROUNDS * effort)
        else:
            paths, gains = improve(model, paths, iterations * effort, _TOLERANCE, competing=False)
        found = np.isfinite(paths.cost)  # a lost episode keeps its old plan
        for part, new in zip(memory, (paths.x, paths.raw, gains, paths.penalties), strict=True):
            part[rows[found], k:] = np.nan_to_num(new[found])

    def _within_constraints(self, paths: Trajectories, iterations: int, rounds: int) -> tuple[Trajectories, np.ndarray]:
        """The weights stay as they are, since noise often leaves a violation that no control can undo."""
        paths, gains = lagrangian.enforce(self._model, paths, self._scales, rounds, iterations, _TOLERANCE, growth=1)
        if (lagrangian.violations(self._model, paths, self._scales, movable=True) > _INFEASIBLE).any():
            warn("MPC reached a state from which it found no plan that meets the constraint. It breaks it least.")
        return paths, gains
