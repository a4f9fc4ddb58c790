"""Iterative LQR as an agent: the best noise-free trajectory, held by time-varying linear feedback."""

import time
from typing import Self

import numpy as np

from fbsde_gym.agents.base import FeedbackAgent
from fbsde_gym.checks import InputError, as_count, as_seed, warn
from fbsde_gym.envs.sources import Task
from fbsde_gym.evaluation.curves import CurvePoint
from fbsde_gym.evaluation.episodes import SELECTION_STREAM, episode_seeds, run_episodes
from fbsde_gym.planning.limits import obstacle_to_a_plan
from fbsde_gym.planning.plans import Plan, Planner

_TOLERATED = 0.01  # of the steps, as FBSDE's default violation_rate


class ILQRAgent(FeedbackAgent):
    """u = clip(ū[k] + K[k] (x − x̄[k])). It uses the model, but plans from x0 as if there were no noise.

    Jumps count by their mean, and a constraint holds for the plan alone. Under sensors, a delay or hidden constants, it
    acts on the same estimator as `FBSDEAgent`, which `predict` keeps in its state. Under an infinite horizon it is LQR
    about the goal, which is the steady state that the plan settles at, and it does not see a constraint.

    Args:
        env: the task: an ID, an environment, a `Problem`, a TOML file or "file.py:name".
        seed: for the first guesses. By default 0.
        guesses: how many of them compete at a time. By default 8.

    Raises:
        ValueError: if an argument is out of range, or the problem has `choices`, or no horizon and no discount.
    """

    def __init__(self, env: Task, *, seed: int = 0, guesses: int = 8) -> None:
        super().__init__(env)
        self.seed, self.guesses = as_seed(seed), as_count("guesses", guesses, 1000)
        self._forget()

    def _forget(self) -> None:
        if reason := obstacle_to_a_plan(self.problem):
            raise InputError(reason)
        self.nominal_cost = float("nan")  # J of the trajectory, without noise
        self._plan: Plan | None = None

    def learn(self, iterations: int = 300) -> Self:
        """Plan. It warns if no plan stays finite or meets the constraint.

        Args:
            iterations: the most for each guess. By default 300.

        Returns:
            This agent.

        Raises:
            ValueError: if an argument is out of range. The message names it.
        """
        began, iterations = time.perf_counter(), as_count("iterations", iterations, 10**6)
        planner = Planner(self.problem.fully_observed, self.seed, self.guesses, iterations)
        self._plan = planner.plan()
        self.nominal_cost = self._plan.cost
        self.history = [CurvePoint(time.perf_counter() - began, planner.model.simulated_steps, self.nominal_cost)]
        for warning in planner.warnings():
            warn(warning)
        if self.problem.is_endless and self.problem.constraint is not None:
            broken = run_episodes(self, self.problem, episode_seeds(self.seed, SELECTION_STREAM, 16)).violation_rate
            if broken > _TOLERATED:
                warn(
                    "Under an infinite horizon iLQR is LQR about the goal, which does not see the constraint, and "
                    f"breaks it at {broken:.0%} of the steps. Use MPCAgent or FBSDEAgent."
                )
        return self

    def _feedback(self, x: np.ndarray, step: int) -> np.ndarray:
        if self._plan is None:
            raise InputError("This agent has no plan yet. Call learn() first.")
        return self._plan.control(self.problem, x, -1 if self.problem.is_endless else step)
