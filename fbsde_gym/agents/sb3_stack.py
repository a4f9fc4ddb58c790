"""Stacked observations, which let a learner without a model make up for sensors, a delay and hidden constants.

An episode's memory is one row, all zeros at its start: a flag that it has begun, the earlier readings, and the earlier
actions, the newest first.
"""

import numpy as np

from fbsde_gym.problems import observation
from fbsde_gym.problems.angles import wrapped
from fbsde_gym.problems.problem import Problem
from fbsde_gym.steps.layout import Layout


class Stack:
    """Of `depth` readings, and of every action that acted between them or is still on its way."""

    def __init__(self, problem: Problem, depth: int) -> None:
        self._problem, earlier = problem, max(depth - 1, 0)
        actions = (earlier + problem.delay) * (depth > 0), problem.control_dim
        self._memory = Layout(begun=1, readings=(earlier, problem.observed_dim), actions=actions)
        self.width = self._memory.size - 1

    def blank(self, count: int) -> np.ndarray:
        return np.zeros((count, self._memory.size), np.float32)

    def features(self, memory: np.ndarray, observations: np.ndarray) -> np.ndarray:
        """(count, width). The readings come as differences, which normalisation then brings to a useful size."""
        changes = wrapped(-np.diff(self._all_readings(memory, observations), axis=1), self._problem.reading_periods)
        return np.hstack([changes.reshape(len(memory), -1), memory[:, self._memory["actions"]]])

    def after(self, memory: np.ndarray, observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
        actions = np.hstack([actions[:, None], self._memory.part(memory, "actions")])
        kept = {"begun": 1.0, "readings": self._all_readings(memory, observations)[:, :-1], "actions": actions[:, :-1]}
        return np.asarray(self._memory.join(kept, like=memory), np.float32)

    def _all_readings(self, memory: np.ndarray, observations: np.ndarray) -> np.ndarray:
        """(count, depth, p). Before an episode's start, they repeat its first."""
        now, (begun, earlier, _) = (
            observation.readings(self._problem, observations),
            self._memory.split(memory).values(),
        )
        return np.hstack([now[:, None], np.where(begun[..., None] > 0, earlier, now[:, None])])
