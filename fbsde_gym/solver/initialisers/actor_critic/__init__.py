"""A search that needs no grid: short-horizon actor-critic, on windows of a few steps that end on a learnt value.

The gradient of a whole path sees only the local minimum that the path ends in. A value that is fitted to many paths
also sees the border between two strategies, and moves it.
"""

from collections.abc import Callable

import numpy as np

from fbsde_gym.control.networks import Policy
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver.engines import Engine


def actor_critic(
    problem: Problem, engine: Engine, rng: np.random.Generator, *, search: Callable[..., Policy] | None = None
) -> list[Policy]:
    """Training gives its own `search`, which it times and counts."""
    from fbsde_gym.solver.search import search_alone  # it stands on the training loop, which takes initialisers

    return [search(rng) if search else search_alone(engine, rng)]
