"""The rules of an episode that the single and the batched environment share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from fbsde_gym.checks import InputError, as_floats, check_choice
from fbsde_gym.problems.problem import STATE_LIMIT, Problem, within_state_limit
from fbsde_gym.tracing.straightline import StraightLine


def spaces(problem: Problem) -> tuple[Box, Box]:
    """The observation space and the action space."""
    limit = np.full(problem.state_dim, STATE_LIMIT)
    low, high = np.append(-limit, 0).astype(np.float32), np.append(limit, 1).astype(np.float32)
    reach = problem.action_limit.astype(np.float32)
    return Box(low, high), Box(-reach, reach)


def stepper(problem: Problem) -> StraightLine:
    """Maps the components of (x, u, dw, t) to those of (next x, cost)."""
    return StraightLine(problem.step, [problem.state_dim, problem.control_dim, problem.noise_dim])


def check_render_mode(mode: str | None, modes: list[str]) -> None:
    if mode is not None:
        check_choice("render_mode", mode, modes)


def draw_episodes(problem: Problem, rngs: Sequence[np.random.Generator]) -> tuple[np.ndarray, np.ndarray]:
    """Starts (count, n) and noise (count, N, v). Drawing it all at once gives every agent the same noise."""
    starts = np.tile(problem.x0, (len(rngs), 1))
    if problem.start_spread.any():
        starts += problem.start_spread * np.array([rng.uniform(-1, 1, problem.state_dim) for rng in rngs])
    noise = np.empty((len(rngs), problem.steps, problem.noise_dim))
    for rng, row in zip(rngs, noise, strict=True):
        rng.standard_normal(out=row)
    noise *= problem.dt**0.5
    return starts, noise


def as_states(problem: Problem, value: Any, *shapes: tuple[int, ...]) -> np.ndarray:
    """A state of shape (n,), or states of one of the other `shapes`."""
    states, allowed = np.atleast_1d(as_floats("state", value)), [(problem.state_dim,), *shapes]
    if states.shape not in allowed:
        raise InputError(f"state must have shape {' or '.join(map(str, allowed))}, but has shape {states.shape}.")
    if np.abs(states).max() > STATE_LIMIT:
        raise InputError(f"state must lie within ±{STATE_LIMIT:g}.")
    return states


def finish(problem: Problem, x: np.ndarray, steps_taken: Any) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    """For final states (..., n): the states within the limit, the cost still due, and the info."""
    diverged = ~(np.abs(x) <= STATE_LIMIT).all(axis=-1)
    x = within_state_limit(x)
    # Charging the time that is left means that diverging never pays.
    cost = problem.g(x) + problem.q(x) * (problem.steps - steps_taken) * problem.dt
    info = {"diverged": diverged}
    if problem.success is not None:
        info["is_success"] = problem.success(x).astype(bool) & ~diverged
    return x, cost, info
