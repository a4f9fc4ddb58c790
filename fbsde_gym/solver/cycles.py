"""Whether an endless task is better done in a cycle, as a gait is, than at any steady state."""

import numpy as np

from fbsde_gym.planning.plans import random_waves
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver.recipe import RANDOM_SEARCH

_PATHS, _STEPS = 16, 100
_GUESSES, _ITERATIONS = 8, 25  # of a steady state, and of Gauss–Newton for each
_NUDGE, _AT_REST = 1e-5, 1e-3  # of a state's spread, and of its usual change in a step


def random_motion(problem: Problem, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """States and controls (count, any) along slow random waves of the control."""
    waves = problem.control_size * random_waves(problem, rng, _PATHS)[:, :_STEPS].swapaxes(0, 1)
    u, x = problem.clip_control(problem.idle_control + waves), [problem.draw_starts(rng, _PATHS)]
    for each in u[:-1]:
        x.append(problem.dynamics(x[-1], each, 0.0)[0])
    tame = (np.abs(x) < problem.state_limit).all(axis=-1)
    return np.array(x)[tame], u[tame]


def cost_to_beat(problem: Problem, x: np.ndarray, u: np.ndarray) -> float:
    """A running cost clearly below that of every steady state near x0 and near the cheapest of these points.

    It is −∞ if none is found, as the state then moves whatever the policy does.
    """
    n, costs = problem.state_dim, problem.cost(x, u)
    points, usual = np.hstack([x, u]), _change(problem, np.hstack([x, u])).std(axis=0) + 1e-300
    guesses = points[np.argsort(costs)[: len(x) // 10 + 1 : len(x) // (10 * _GUESSES) + 1]]
    guesses = np.vstack([np.append(problem.x0, problem.idle_control), guesses])
    sizes = np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), 1.0)
    for _ in range(_ITERATIONS):
        here, *nudged = (
            _change(problem, guesses + _NUDGE * np.eye(len(sizes) + 1, len(sizes), -1)[:, None] * sizes) / usual
        )
        slopes = np.nan_to_num((np.array(nudged) - here).transpose(1, 2, 0) / _NUDGE, posinf=0, neginf=0)
        guesses = guesses - sizes * (np.linalg.pinv(slopes, 1e-6) @ here[..., None])[..., 0].clip(-1, 1)
        guesses[:, n:] = problem.clip_control(np.nan_to_num(guesses[:, n:]))
    steady = guesses[(np.abs(_change(problem, guesses)) < _AT_REST * usual).all(axis=1)]
    least = problem.cost(steady[:, :n], steady[:, n:]).min() if len(steady) else -np.inf
    return float(least - RANDOM_SEARCH.margin * costs.std())


def _change(problem: Problem, points: np.ndarray) -> np.ndarray:
    x, u = np.split(points.reshape(-1, points.shape[-1]), [problem.state_dim], axis=1)
    return np.reshape(problem.geometry.difference(problem.dynamics(x, u, 0.0)[0], x), (*points.shape[:-1], -1))
