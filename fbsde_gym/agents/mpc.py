"""Model predictive control: iLQR again from every state, to the end of the episode or over a receding horizon."""

import time
from typing import Any, Self

import numpy as np

from fbsde_gym.agents.base import ModelBasedAgent
from fbsde_gym.checks import InputError, as_count, as_seed, warn
from fbsde_gym.envs.sources import Task
from fbsde_gym.evaluation.curves import CurvePoint
from fbsde_gym.planning.limits import obstacle_to_a_plan
from fbsde_gym.planning.plans import Planner
from fbsde_gym.planning.receding import Memory, Replanner
from fbsde_gym.problems import horizon


class MPCAgent(ModelBasedAgent):
    """Plans without noise from the current state, within the control's bounds, and applies the first control.

    Each episode's plan is warm-started from its last one, which `predict` keeps in its state. Without that state,
    it starts from the plan for x0. Under sensors, a delay or hidden constants, it plans from the estimate of the same
    estimator as `FBSDEAgent`.

    Args:
        env: the task: an ID, an environment, a `Problem`, a TOML file or "file.py:name".
        seed: for the first guesses of the plan for x0. By default 0.
        guesses: how many of those compete. By default 8.
        iterations: the most iLQR iterations at each step. The first step of an episode may take ten times as many. By
            default 10.
        lookahead: under an infinite horizon, the steps that each plan covers. By default as many as the plan for x0
            takes to reach its goal, and then the feedback there to settle.

    Raises:
        ValueError: if an argument is out of range, or the problem has `choices`, or no horizon and no discount.
    """

    def __init__(
        self, env: Task, *, seed: int = 0, guesses: int = 8, iterations: int = 10, lookahead: int | None = None
    ) -> None:
        super().__init__(env)
        self.seed, self.guesses = as_seed(seed), as_count("guesses", guesses, 1000)
        self.iterations = as_count("iterations", iterations, 10**6)
        self.lookahead = lookahead
        self._forget()

    def _forget(self) -> None:
        if reason := obstacle_to_a_plan(self.problem):
            raise InputError(reason)
        if self.lookahead is not None and not self.problem.is_endless:
            raise InputError("lookahead is for horizon=math.inf. Under a finite one, MPC plans to the end.")
        if self.lookahead is not None:
            self.lookahead = as_count("lookahead", self.lookahead, self._most_ahead)
        self._replanner: Replanner | None = None

    @property
    def _most_ahead(self) -> int:
        return horizon.tail(self.problem.step_discount, self.problem.fully_observed.steps)[0]

    def learn(self) -> Self:
        """Make the plan for x0. `predict` does so itself if need be.

        Returns:
            This agent.
        """
        began = time.perf_counter()
        planner = Planner(self.problem.fully_observed, self.seed, self.guesses)
        ahead = None
        if self.problem.is_endless:
            ahead = self.lookahead or min(planner.steps_to_settle(), self._most_ahead)
        self._replanner = Replanner(planner, ahead)
        self.history = [CurvePoint(time.perf_counter() - began, planner.model.simulated_steps, planner.found.cost[0])]
        for warning in planner.warnings():
            warn(warning)
        return self

    def _act(self, x: np.ndarray, steps: np.ndarray, state: Any, starting: np.ndarray) -> tuple[np.ndarray, Memory]:
        replanner = self._replanner or self.learn()._replanner
        assert replanner is not None
        if self._predictor.controller.groups.size and state is not None and len(state) == len(Memory._fields):
            state = Memory(*state)
        if state is not None and (not isinstance(state, Memory) or len(state.raw) != len(x)):
            raise InputError(f"state must be what predict returned for the same {len(x)} episodes, or None.")
        return replanner.act(x, steps, state, starting, self.iterations)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_replanner": None}
