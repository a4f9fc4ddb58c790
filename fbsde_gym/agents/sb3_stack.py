"""Stacked observations, which let a learner without a model make up for sensors, a delay and hidden constants.

An episode's memory is one row, all zeros at its start: a flag that it has begun, the earlier readings, and the earlier
actions, the newest first.
"""

import numpy as np

from fbsde_gym.problems import observation
from fbsde_gym.problems.angles import wrapped
from fbsde_gym.problems.problem import Problem


class Stack:
    """Of `depth` readings, and of every action that acted between them or is still on its way."""

    def __init__(self, problem: Problem, depth: int) -> None:
        self._problem, earlier = problem, max(depth - 1, 0)
        self._readings = earlier * problem.observed_dim
        self.width = self._readings + (earlier + problem.delay) * problem.control_dim if depth else 0

    def blank(self, count: int) -> np.ndarray:
        return np.zeros((count, 1 + self.width), np.float32)

    def features(self, memory: np.ndarray, observations: np.ndarray) -> np.ndarray:
        """(count, width). The readings come as differences, which normalisation then brings to a useful size."""
        readings = self._all_readings(memory, observations)
        changes = readings[:, : self._readings] - readings[:, self._problem.observed_dim :]
        changes = wrapped(changes, np.resize(self._problem.reading_periods, self._readings))
        return np.hstack([changes, memory[:, 1 + self._readings :]])

    def after(self, memory: np.ndarray, observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
        readings = self._all_readings(memory, observations)[:, : self._readings]
        actions = np.hstack([actions, memory[:, 1 + self._readings :]])[:, : self.width - self._readings]
        return np.hstack([np.ones((len(memory), 1)), readings, actions], dtype=np.float32)

    def _all_readings(self, memory: np.ndarray, observations: np.ndarray) -> np.ndarray:
        """Before an episode's start, they repeat its first."""
        now = observation.readings(self._problem, observations)
        repeated = np.tile(now, self._readings // now.shape[1])
        return np.hstack([now, np.where(memory[:, :1] > 0, memory[:, 1 : 1 + self._readings], repeated)])
