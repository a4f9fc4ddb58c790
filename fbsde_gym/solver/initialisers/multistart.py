"""Random weights: one policy that does almost nothing, or several that push in different ways."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from fbsde_gym.control.networks import Policy
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver import scales
from fbsde_gym.solver.engines import Engine
from fbsde_gym.solver.recipe import RECIPE


def random(problem: Problem, engine: Engine, rng: Generator) -> list[Policy]:
    return [scales.initial_policy(problem, engine.fbsde.head, engine.architecture, rng)]


def multistart(
    problem: Problem, engine: Engine, rng: Generator, *, like: Policy | None = None, count: int | None = None
) -> list[Policy]:
    """`count` policies with the scales of `like`. The first is idle, and 2i − 1 and 2i push in opposite directions."""
    like, shape, policies = like or random(problem, engine, rng)[0], engine.architecture, []
    for number in range(count or RECIPE.random_starts):
        weights = scales.fresh_weights(problem, shape, rng)
        last = shape.layers(weights)[-1]
        if number and shape.kind == "fc":
            half_turns = (number + 1) // 2 * 1.5 + rng.uniform(-0.5, 0.5, shape.outputs)
            last[:, -1] = (-1) ** number * np.cos(np.pi * half_turns * np.linspace(0, 1, shape.copies)[:, None])
        elif number:
            last[:] = rng.normal(0, last.shape[1] ** -0.5, last.shape)
        policies.append(replace(like, weights=weights))
    return policies
