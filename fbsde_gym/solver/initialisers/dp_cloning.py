"""The control law of a coarse grid DP solution, for a problem of one or two states.

Where the best strategy switches from one state to the next, a gradient hardly sees the border. A grid sees all of it.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.random import Generator

from fbsde_gym.evaluation.episodes import run_feedback
from fbsde_gym.planning import grid
from fbsde_gym.planning.plans import Planner
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver.cloning import Law
from fbsde_gym.solver.engines import Engine
from fbsde_gym.solver.recipe import RECIPE


def grid_points(problem: Problem) -> int:
    """As many as are affordable along each state, or 0."""
    if grid.obstacle(problem) or problem.terminate is not None:
        return 0
    searches = 1 if problem.control_dim == 1 else 3 * problem.control_dim
    effort = problem.steps * searches * (1 if problem.is_affine else 4) * max(1, problem.scheme.evaluations / 4)
    affordable = int((RECIPE.grid_work / effort) ** (1 / problem.state_dim))
    points = min(RECIPE.grid_points[problem.state_dim - 1], affordable)
    return points if points >= RECIPE.fewest_grid_points else 0


@dataclass(frozen=True)
class GridLaw:
    solution: grid.Grid
    value: float  # what the grid says that it costs. Too coarse or too small a grid is far off.

    def __call__(self, x: np.ndarray, t: float) -> np.ndarray:
        return self.solution.control(x, round(t / self.solution.problem.dt))


def dp_cloning(problem: Problem, engine: Engine, rng: Generator, *, planner: Planner | None = None) -> list[Law]:
    plan = (planner or Planner(problem, int(rng.integers(2**32)))).plan()
    first = run_feedback(partial(plan.control, problem), problem, 512)
    solution, _ = grid.solve(
        problem, grid_points(problem) or RECIPE.fewest_grid_points, first, sections=RECIPE.grid_sections
    )
    return [GridLaw(solution, float(solution.start_value(problem.draw_starts(rng, 4096)).mean()))]
