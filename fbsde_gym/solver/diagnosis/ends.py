"""Whether episodes end where they should, and whether the policy does anything at all."""

import numpy as np

from fbsde_gym.evaluation.results import Evaluation
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver.blind_spots import is_flat
from fbsde_gym.solver.recipe import RECIPE


def check_the_ends(problem: Problem, result: Evaluation, count: int) -> list[str]:
    """The first `count` episodes are the policy's. It is no fault to go on for ever where every step earns."""
    if problem.terminate is None or problem.is_discounted or not problem.is_endless:
        return []
    x, u = result.augmented_states[:count, :-1], result.controls[:count]
    unended = ~result.ended[:count] & (np.abs(result.states[:count, -1]) < problem.state_limit).all(axis=1)
    if unended.any():
        late = slice(problem.steps // 2, None)
        unended[unended] = problem.augmented.cost(x[unended, late], u[unended, late]).mean(axis=1) >= 0
    if unended.mean() <= RECIPE.unended:
        return []
    return [
        f"The policy never ends {unended.mean():.0%} of its episodes: they run to the cutoff of "
        f"{problem.duration:g} s, and the cost counts only that far. Check that the control can reach terminate, raise "
        "cutoff, or give a discount."
    ]


def check_for_idling(problem: Problem) -> list[str]:
    """For a policy that does no better than zero control."""
    if problem.constraint is not None or not is_flat(problem.fully_observed):
        return []
    return [
        "The policy does no better than doing nothing. The cost is flat there, so no gradient points anywhere, and "
        "no exploring has found a reward. If one lies further off, add a cost that leads to it, or start some episodes "
        "near it."
    ]
