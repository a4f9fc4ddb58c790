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
    warnings = _drift(problem, predict, size, np.zeros(problem.state_dim, dtype=bool))
    # A load that is written as a random walk leaves every feasible range in the end, which is no fault of the policy.
    if warnings and (held := _beyond_control(problem)).any():
        return _drift(problem, predict, size, held)
    return warnings


def _beyond_control(problem: Problem) -> np.ndarray:
    """(n,): flags of the states that no control moves."""
    rng, count, step = np.random.default_rng(0), 8, problem.dynamics
    x = np.tile(problem.draw_starts(rng, count), (2, 1))
    for _ in range(min(problem.state_dim + 2, problem.steps)):
        u = problem.idle_control + problem.control_size * rng.uniform(-1, 1, (2 * count, problem.control_dim))
        noise = {name: np.tile(part, (2, 1)) for name, part in step.sample(rng, count).items()}
        x = step(x, problem.clip_control(u), 0.0, **noise)[0]
    return np.asarray((x[:count] == x[count:]).all(axis=0))


def _drift(problem: Problem, predict: Callable[..., Any], size: float, held: np.ndarray) -> list[str]:
    trained = problem.fully_observed.steps
    longer, first = (
        problem.rebuilt(cutoff=RECIPE.long_run[bool(problem.augmented.exogenous.any())] * trained * problem.dt),
        tail(problem.step_discount, trained)[0],
    )
    rates = _rates_of_cost(longer, predict, held, first)
    early, late = rates[first:trained].mean(axis=0), rates[-trained:].mean(axis=0)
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


def _rates_of_cost(problem: Problem, predict: Callable[..., Any], held: np.ndarray, since: int) -> np.ndarray:
    """(steps, episodes), for each second, and infinite after divergence. The `held` states stop at the step `since`."""
    count = RECIPE.long_episodes
    env, state, lost = SDEVectorEnv(problem, count), None, np.zeros(count, dtype=bool)
    observations, rates = env.reset(seed=episode_seeds(3, SELECTION_STREAM, count))[0], np.empty((problem.steps, count))
    kept = env.state
    for k, row in enumerate(rates):
        if held.any():
            env.state = kept = np.where(held & (k > since), kept, env.state)
        actions, state = predict(observations, state, env.starting)
        observations, rewards, diverged, _, _ = env.step(np.nan_to_num(actions))
        lost |= diverged | np.isnan(rewards)
        row[:] = np.where(lost, np.inf, -rewards / problem.dt)
    return rates
