"""What the controllers share: SB3's `predict` protocol."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from fbsde_gym.control.controller import Controller
from fbsde_gym.control.predictor import Predictor
from fbsde_gym.envs.sources import Task, as_problem
from fbsde_gym.evaluation.curves import CurvePoint
from fbsde_gym.evaluation.episodes import Agent as Agent
from fbsde_gym.hints import Flags, Numbers, State
from fbsde_gym.problems.observation import read as read_observations  # noqa: F401 (a released name)
from fbsde_gym.problems.problem import Problem
from fbsde_gym.tracing.arrays import at_times


class ControllerAgent:
    """An agent whose `predict` is the step of a `Controller`."""

    _predictor: Any

    def predict(
        self,
        observation: Numbers,
        state: State | None = None,
        episode_start: Flags | None = None,
        deterministic: bool = True,
        *,
        applied: Numbers | None = None,
    ) -> tuple[np.ndarray, State | None]:
        """SB3's protocol, for one observation or a batch. The policy is always deterministic.

        Pass back the state that it returns, which holds any estimate and the latest actions. An estimator skips a
        reading that is NaN, infinite, masked or None, and one that is an outlier.

        Args:
            observation: one row, or a batch of them: the state or the readings, any parameters, and then t/T. Under an
                infinite horizon there is no t/T.
            state: what the last call of `predict` returned. By default None, as at the start of an episode.
            episode_start: flags (batch,) for the rows that begin an episode. By default those at t = 0, or all if there
                is no state. With it, a controller may be switched on at any time.
            deterministic: is not used, as this controller has no randomness. Stable-Baselines3 passes it. By default
                True.
            applied: what the plant was sent in place of the last action, shape (m,) or (batch, m), as under manual
                control. At the start of an episode, what it has been getting. By default, or where it is NaN, the
                action as it was returned, and at the start `u0`.

        Returns:
            The action (m,) or actions (batch, m) in float32, and the state to pass back, or None without a memory.
            Under `choices`, an action is the index of one: a whole number, or (batch,) of them.

        Raises:
            ValueError: if the observation has another shape, if an entry is missing that no estimator can stand in for,
                or if a state is needed and is missing.
        """
        return self._predictor.predict(observation, state, episode_start, applied=applied)


class ModelBasedAgent(ControllerAgent):
    """Its `_act` is a policy for `problem.fully_observed`. Given another `problem`, it forgets what it has found."""

    _act: Callable[..., tuple[np.ndarray, Any]]

    def __init__(self, env: Task) -> None:
        self._problem = as_problem(env)
        self.history: list[CurvePoint] = []

    @property
    def problem(self) -> Problem:
        return self._problem

    @problem.setter
    def problem(self, env: Task) -> None:
        self._problem, self.history = as_problem(env), []
        vars(self).pop("_predictor", None)
        self._forget()

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor(Controller(self._problem), self._act)

    def _forget(self) -> None:
        pass

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_predictor"}


class FeedbackAgent(ModelBasedAgent):
    """A controller that is defined by its control for a batch of states at one step."""

    _feedback: Callable[..., np.ndarray]

    def feedback(self, x: np.ndarray, step: int) -> np.ndarray:
        """The control of the plan or the grid.

        Args:
            x: states, shape (batch, n).
            step: the number of the step, from 0.

        Returns:
            Shape (batch, m).

        Raises:
            ValueError: before `learn`.
        """
        return self._feedback(x, step)

    def _act(self, x: np.ndarray, steps: np.ndarray, *_: Any) -> tuple[np.ndarray, None]:
        return at_times(self.feedback, steps, x), None


class ZeroAgent(FeedbackAgent):
    """Does nothing: the floor that any controller should beat."""

    def feedback(self, x: np.ndarray, step: int) -> np.ndarray:
        return np.zeros((len(x), self.problem.control_dim))
