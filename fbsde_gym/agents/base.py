"""What the controllers share: SB3's `predict` protocol, and reading observations."""

from typing import Any

import numpy as np

from fbsde_gym.checks import InputError, as_floats
from fbsde_gym.envs.sources import as_problem
from fbsde_gym.evaluation.curves import CurvePoint
from fbsde_gym.evaluation.episodes import Agent as Agent
from fbsde_gym.problems.problem import Problem
from fbsde_gym.tracing.arrays import at_times


def read_observations(problem: Problem, observation: Any) -> tuple[np.ndarray, np.ndarray, bool]:
    """The states (batch, n), their step numbers (batch,), and whether the observation was a single one."""
    rows, size = as_floats("observation", observation), problem.state_dim + 1
    if rows.ndim not in (1, 2) or rows.shape[-1] != size or not rows.size:
        raise InputError(
            f"observation must be [x, t/T] of shape ({size},) or (batch, {size}), but has shape {rows.shape}. "
            f"This agent is for {problem.name}."
        )
    single, rows = rows.ndim == 1, rows.reshape(-1, size)
    return rows[:, :-1], np.rint(rows[:, -1] * problem.steps).clip(0, problem.steps - 1).astype(int), single


class FeedbackAgent:
    """A controller without memory, defined by its control for a batch of states at one step."""

    def __init__(self, env: Any) -> None:
        self.problem = as_problem(env)
        self.history: list[CurvePoint] = []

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
