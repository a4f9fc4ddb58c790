"""The best plan's own feedback law, which changes with the time.

A policy without a clock cannot hold that law as its base. By cloning it, it learns the plan's way to the goal.
"""

from numpy.random import Generator

from fbsde_gym.planning.plans import Planner
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver.cloning import Law
from fbsde_gym.solver.engines import Engine


def plan_cloning(problem: Problem, engine: Engine, rng: Generator, *, planner: Planner | None = None) -> list[Law]:
    plan = (planner or Planner(problem, int(rng.integers(2**32)))).plan()
    return [lambda x, t: plan.control(problem, x, round(t / problem.dt))]
