"""Grid dynamic programming as an agent."""

import time
from functools import partial
from itertools import product
from typing import Any, Self

import numpy as np

from fbsde_gym.agents.base import FeedbackAgent
from fbsde_gym.checks import MAX_GRID_POINTS, InputError, as_count, as_floats, check_memory, warn
from fbsde_gym.envs.sources import Task
from fbsde_gym.evaluation.curves import CurvePoint
from fbsde_gym.evaluation.episodes import run_feedback
from fbsde_gym.hints import Numbers
from fbsde_gym.planning.grid import OFF_THE_GRID, Grid, obstacle, solve
from fbsde_gym.planning.plans import Planner, random_waves
from fbsde_gym.problems.functions import as_batch

_POINTS = {1: 801, 2: 121}
_EPISODE_STEPS = 300_000  # enough to see rare falls


class DPAgent(FeedbackAgent):
    """The optimal controller of a problem with one or two states.

    Args:
        env: the task: an ID, an environment, a `Problem`, a TOML file or "file.py:name".
        points: grid points along each state. By default 121, or 801 for a single state.
        bounds: [low, high] for each state, shape (n, 2). By default twice the range that iLQR's episodes visit, or
            under `terminate` or `choices` those of random controls, and
            wider if the grid's own episodes leave that.

    Raises:
        ValueError: if the problem has over two states, a constraint or an estimator.
    """

    def __init__(self, env: Task, *, points: int | None = None, bounds: Numbers | None = None) -> None:
        super().__init__(env)
        self._given = points, bounds
        self._forget()

    def _forget(self) -> None:
        problem, n, (points, bounds) = self.problem, self.problem.state_dim, self._given
        if reason := obstacle(problem):
            raise InputError(reason)
        most, tables = round(MAX_GRID_POINTS ** (1 / n)), 1 if problem.is_endless else problem.steps
        self.points = as_count("points", _POINTS[n] if points is None else points, most, least=8)
        check_memory("The grid", 4 * self.points**n * tables * problem.control_dim, "Use fewer points.")
        given = None if bounds is None else np.atleast_2d(as_floats("bounds", bounds))
        self.bounds: Any = given
        if given is not None and (given.shape != (n, 2) or (given[:, 1] <= given[:, 0]).any()):
            raise InputError(f"bounds must be [{', '.join(['[low, high]'] * n)}], not {bounds!r}.")
        self._grid: Grid | None = None

    def learn(self) -> Self:
        """Solve the grid. It warns if episodes leave the grid, or cost otherwise than its value.

        Returns:
            This agent.
        """
        problem, began = self.problem, time.perf_counter()
        count = max(512, _EPISODE_STEPS // problem.steps)
        if problem.choices is None and problem.terminate is None:
            first = run_feedback(partial(Planner(problem.fully_observed, 0).plan().control, problem), problem, count)
        else:  # no plan shows where the optimal paths go
            waves = problem.idle_control + 2 * problem.control_size * random_waves(
                problem, np.random.default_rng(0), count
            )
            first = run_feedback(lambda x, step: waves[:, step], problem, count)
        self._grid, attempts = solve(problem, self.points, first, self.bounds)
        self.bounds, check = self._grid.bounds, attempts[-1]
        steps = len(attempts) * len(self._grid.states) * problem.steps
        self.history = [CurvePoint(time.perf_counter() - began, steps, self.value)]
        cost = check.mean_cost
        if (outside := self._grid.share_outside(check)) > 5 * OFF_THE_GRID:
            warn(f"{outside:.0%} of DP's episodes leave its grid, so its value is not the optimum. Give wider bounds.")
        elif not abs(cost + check.left_out - self.value) <= 4 * check.standard_error + 0.02 * abs(cost):
            warn(f"DP's value is {self.value:.4g}, but its policy costs {cost:.4g}. Raise points.")
        return self

    @property
    def value(self) -> float:
        """V(x0, 0), or its mean over the starts."""
        problem = self.problem
        if problem.start is not None:
            return float(self.value_at(problem.draw_starts(np.random.default_rng(0), 100_000)).mean())
        offsets = np.array(list(product((np.arange(200) + 0.5) / 100 - 1, repeat=problem.state_dim)))
        return float(self.value_at(problem.x0 + problem.start_spread * offsets).mean())

    def value_at(self, x: Numbers) -> np.ndarray:
        """The grid's value at t = 0.

        Args:
            x: states, shape (..., n), in the model's units.

        Returns:
            Shape (...).

        Raises:
            ValueError: before `learn`.
        """
        x = as_batch("x", x, self.problem.state_dim)
        return self._solution.start_value(x.reshape(-1, x.shape[-1])).reshape(x.shape[:-1])

    def _feedback(self, x: np.ndarray, step: int) -> np.ndarray:
        return self._solution.control(x, step)

    @property
    def _solution(self) -> Grid:
        if self._grid is None:
            raise InputError("This agent has no solution yet. Call learn() first.")
        return self._grid
