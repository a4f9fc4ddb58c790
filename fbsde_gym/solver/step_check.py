"""Whether a policy that is optimal for the integrator's steps also works on the plant in continuous time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fbsde_gym.evaluation.episodes import on_finer_steps, run_episodes, with_finite_actions
from fbsde_gym.evaluation.results import Evaluation, figure
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver.recipe import RECIPE
from fbsde_gym.steps.integrators import MOST_SUBSTEPS


class FinerSteps(NamedTuple):
    cost: float | None = None
    warning: str = ""


def compare_with_finer_steps(
    problem: Problem, predict: Callable[..., Any], seeds: list[int], offset: float, own: np.ndarray | None = None
) -> FinerSteps:
    """`own` holds the costs of those episodes on the problem's steps. `offset` is the part that no control changes."""
    agent = with_finite_actions(predict)
    if (episodes := on_finer_steps(agent, problem, seeds)) is None:
        return FinerSteps()
    own = run_episodes(agent, problem, seeds).costs if own is None else own
    finer = np.nan_to_num(episodes.costs, nan=1e100).clip(-1e100, 1e100)
    size = np.abs(own - offset).mean()
    if not _differ(finer, own, RECIPE.finer_steps * size):
        return FinerSteps(float(finer.mean()))
    # The sum over a few steps is some way off the integral, and yet nearly the same policy is best for both.
    summed = _summed(problem, episodes) if problem.scheme.is_one_euler_step else finer
    if not (_differ(summed, own, RECIPE.finer_steps / 2 * size) or _differ(finer, own, RECIPE.quadrature * size)):
        return FinerSteps(float(finer.mean()))
    if problem.integrator == "euler":
        remedy = 'Train with integrator="rk4". If these steps are the model itself, say integrator="euler".'
    elif 4 * problem.substeps <= MOST_SUBSTEPS:
        remedy = f"Train with more of the integrator's steps, such as substeps={4 * problem.substeps}."
    else:
        remedy = "The integrator needs a smaller dt."
    return FinerSteps(
        float(finer.mean()),
        f"The steps are too coarse: the policy costs {figure(own.mean())} on them, but {figure(finer.mean())} on finer "
        f"ones, as it would on the real plant. {remedy}",
    )


def _differ(costs: np.ndarray, others: np.ndarray, allowed: float) -> bool:
    """A few episodes that fail count for a fixed amount each, or their own variance would excuse them."""
    change = np.nan_to_num(costs - others, nan=np.inf).clip(-30 * allowed, 30 * allowed)
    return bool(abs(change.mean()) > max(allowed, 3 * change.std() / len(change) ** 0.5))


def _summed(problem: Problem, episodes: Evaluation) -> np.ndarray:
    """What one Euler step at a time would charge for those paths."""
    steps = zip(episodes.states.swapaxes(0, 1), episodes.controls.swapaxes(0, 1), problem.times.tolist(), strict=False)
    with np.errstate(all="ignore"):
        running = sum(weight * problem.step_cost(*step) for weight, step in zip(problem.weights, steps, strict=True))
        return np.asarray(running + problem.g(episodes.states[:, -1]))
