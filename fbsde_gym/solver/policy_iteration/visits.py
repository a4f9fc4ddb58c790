"""Whole episodes of a policy, and the states that they visit.

s: (size, …), the blocks of a carry that the policy reads
"""

from typing import NamedTuple

import numpy as np

from fbsde_gym.control.networks import Policy
from fbsde_gym.solver.engines import Engine
from fbsde_gym.solver.fbsde import RolloutParameters
from fbsde_gym.solver.recipe import POLICY_ITERATION


class Episodes(NamedTuple):
    s: np.ndarray  # (size, N, count)
    running: np.ndarray  # (N, count)
    costs: np.ndarray  # (N + 1, count): of each step, discounted, and then what is due at the end
    peak: np.ndarray  # (count,)

    @staticmethod
    def of(
        engine: Engine, policy: Policy, starts: np.ndarray, noise: np.ndarray, given: RolloutParameters
    ) -> "Episodes":
        fbsde, (J, _, peak) = engine.fbsde, engine.forward(policy, starts, noise, given)
        carries = engine.paths()[0]
        s = carries[:-1, np.r_[tuple(fbsde.carry[name] for name in ("x", *fbsde.controller.memory.shapes))]]
        running = (fbsde.rows(carries[:-1], "ended") == 0) & np.isfinite(s).all(axis=1)
        costs = np.diff(fbsde.rows(carries, "J"), axis=0, append=J[None])
        return Episodes(s.swapaxes(0, 1), running, np.nan_to_num(costs, nan=1e30, posinf=1e30), peak)

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """(any, 1 + size): that many steps of each path from before its end, each with its state."""
        steps = (rng.random((count, self.running.shape[1])) * self.running.sum(axis=0)).astype(int)
        return np.column_stack([steps.ravel(), self.s[:, steps, np.arange(steps.shape[1])].reshape(len(self.s), -1).T])


class Visits:
    """The states of the policy's latest episodes, by step."""

    def __init__(self, weights: np.ndarray) -> None:
        self._weights, self._latest = weights, list[Episodes]()

    def note(self, episodes: Episodes) -> None:
        self._latest = [*self._latest[1 - POLICY_ITERATION.kept_refreshes :], episodes]
        running = np.hstack([each.running for each in self._latest])
        self._counts = running.sum(axis=1)
        self._s = np.concatenate([each.s for each in self._latest], axis=-1)[:, running]
        self._firsts, self._chances = self._counts.cumsum() - self._counts, (self._counts * self._weights).cumsum()

    def steps(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Stratified, each as often as it counts in the cost."""
        return np.searchsorted(self._chances, self._chances[-1] * (np.arange(count) + rng.random(count)) / count)

    def at(self, rng: np.random.Generator, steps: np.ndarray) -> np.ndarray:
        return self._s.take(self._firsts[steps] + (rng.random(len(steps)) * self._counts[steps]).astype(int), axis=1)
