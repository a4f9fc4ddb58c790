"""Whether a policy for an infinite horizon goes on as it did at the end of the paths that it trained on."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fbsde_gym.envs.vector import SDEVectorEnv
from fbsde_gym.evaluation.episodes import SELECTION_STREAM, episode_seeds
from fbsde_gym.evaluation.results import figure
from fbsde_gym.problems.horizon import tail
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver.recipe import RECIPE

_HIGH_BY_CHANCE = 8.0  # times the median: the 95% point of the square of a normal number


def check_the_long_run(problem: Problem, predict: Callable[..., Any], size: float) -> list[str]:
    """A warning, if any. `size` is the part of the discounted cost that control can change."""
    if not problem.is_endless:
        return []
    trained = problem.fully_observed.steps
    longer = problem.rebuilt(cutoff=RECIPE.long_run * trained * problem.dt)
    rates = _rates_of_cost(longer, predict)
    early, late = rates[tail(problem.step_discount, trained)[0] : trained].mean(axis=0), rates[-trained:].mean(axis=0)
    if not np.isfinite(early).any():  # the warning that episodes diverge says it
        return []
    floor, (middle, high) = rates.min(), np.quantile(early[np.isfinite(early)] - rates.min(), [0.5, 0.95])
    usual = np.maximum(early - floor, min(high, _HIGH_BY_CHANCE * middle))  # some may have fallen by then
    worse = late - floor > 3 * usual + RECIPE.drift * size * problem.discount
    if not worse.any():
        return []
    end = f"at a rate of {figure(rate)}" if (rate := np.median(late[worse])) < np.inf else "until they diverge"
    return [
        f"The policy drifts or falls in the long run. After {longer.duration:g} s, {worse.mean():.0%} of episodes run "
        f"up cost {end}, against {figure(np.median(early))} a second after the {trained * problem.dt:g} s that it "
        "trained on. A discount can make that optimal: lower it. Or widen the starts, or put a cost on each state that "
        "must not wander."
    ]


def _rates_of_cost(problem: Problem, predict: Callable[..., Any]) -> np.ndarray:
    """(steps, episodes), for each second. They are infinite once an episode has diverged."""
    count = RECIPE.long_episodes
    env, state, lost = SDEVectorEnv(problem, count), None, np.zeros(count, dtype=bool)
    observations, rates = env.reset(seed=episode_seeds(3, SELECTION_STREAM, count))[0], np.empty((problem.steps, count))
    for row in rates:
        actions, state = predict(observations, state, env.starting)
        observations, rewards, diverged, _, _ = env.step(np.nan_to_num(actions))
        lost |= diverged | np.isnan(rewards)
        row[:] = np.where(lost, np.inf, -rewards / problem.dt)
    return rates
