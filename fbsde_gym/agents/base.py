"""What the controllers share: SB3's `predict` protocol."""

from typing import Any

import numpy as np

from fbsde_gym.envs.sources import as_problem
from fbsde_gym.evaluation.curves import CurvePoint
from fbsde_gym.evaluation.episodes import Agent as Agent
from fbsde_gym.problems.observation import read as read_observations
from fbsde_gym.problems.problem import Problem
from fbsde_gym.tracing.arrays import at_times


class ModelBasedAgent:
    """Given another `problem`, it forgets what it found for the last one."""

    def __init__(self, env: Any) -> None:
        self._problem = as_problem(env)
        self.history: list[CurvePoint] = []

    @property
    def problem(self) -> Problem:
        return self._problem

    @problem.setter
    def problem(self, env: Any) -> None:
        self._problem, self.history = as_problem(env), []
        self._forget()

    def _forget(self) -> None:
        pass


class FeedbackAgent(ModelBasedAgent):
    """A controller without memory, defined by its control for a batch of states at one step."""

    def feedback(self, x: np.ndarray, step: int) -> np.ndarray:
        raise NotImplementedError

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, None]:
        x, steps, single = read_observations(self.problem, observation)
        actions = at_times(self.feedback, steps, x).astype(np.float32)
        return (actions[0] if single else actions), None


class ZeroAgent(FeedbackAgent):
    """Does nothing: the floor that any controller should beat."""

    def feedback(self, x: np.ndarray, step: int) -> np.ndarray:
        return np.zeros((len(x), self.problem.control_dim))
