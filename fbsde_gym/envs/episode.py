"""The rules of an episode that the single and the batched environment share."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box

from fbsde_gym.checks import InputError, as_floats, check_choice
from fbsde_gym.problems import hidden, observation
from fbsde_gym.problems.limits import within
from fbsde_gym.problems.problem import Problem
from fbsde_gym.tracing.straightline import StraightLine


class _Path(NamedTuple):
    states: np.ndarray  # (k + 1, n)
    controls: np.ndarray  # (k, m), as applied
    jumped: np.ndarray  # (k,), whether a jump struck in that step


class Trajectory(_Path):
    """An episode after k steps: its states, its controls and its jumps."""

    scaled_constants = np.zeros(0)  # those of `vary`, as `Problem.augmented` has them

    @staticmethod
    def of(problem: Problem, states: np.ndarray, controls: np.ndarray, jumped: np.ndarray) -> "Trajectory":
        """From the states of `problem.augmented`."""
        path = Trajectory(states[:, : problem.state_dim], controls, jumped)
        path.scaled_constants = states[0, problem.state_dim :]
        return path


class Draws(NamedTuple):
    """All that is random in some episodes. States are those of `Problem.augmented`."""

    starts: np.ndarray  # (count, n)
    noise: np.ndarray  # (count, N, `noise_size`): Δw and then any kicks
    errors: np.ndarray  # (count, N + 1, p): of the sensors, standard normal. Without sensors, p is 0.


def spaces(problem: Problem) -> tuple[Box, Box]:
    """The observation space and the action space."""
    return Box(*observation.bounds(problem)), Box(*problem.action_box.astype(np.float32))


def stepper(problem: Problem) -> StraightLine:
    """Maps the components of (x, u, dw) at a step to those of (next x, cost)."""
    sizes = [problem.augmented.state_dim, problem.control_dim, problem.increment_dim]
    return StraightLine(problem.augmented.step, sizes, problem.times, pure=problem.settings is not None)


def check_render_mode(mode: str | None, modes: list[str]) -> None:
    if mode is not None:
        check_choice("render_mode", mode, modes)


def noise_size(problem: Problem) -> int:
    return problem.increment_dim + (problem.augmented.state_dim if problem.jumps else 0)


def draw_episodes(problem: Problem, rngs: Sequence[np.random.Generator]) -> Draws:
    """Drawing it all at once gives every agent the same noise.

    Sensors and hidden constants leave the rest as it is, and substeps only fill in the path between the same Δw.
    """
    starts = np.tile(problem.x0, (len(rngs), 1))
    if problem.several_starts:
        starts = np.concatenate([problem.draw_starts(rng, 1) for rng in rngs])
    noise = np.empty((len(rngs), problem.steps, problem.noise_dim))
    for rng, row in zip(rngs, noise, strict=True):
        rng.standard_normal(out=row)
    noise *= problem.dt**0.5
    kicks: list[Any] = (
        [[problem.jumps.draw(rng, problem.dt, (problem.steps,)) for rng in rngs]] if problem.jumps else []
    )
    if problem.vary:
        starts = np.hstack([starts, [hidden.draw(problem.vary, rng) for rng in rngs]])
        kicks = [np.pad(each, [(0, 0), (0, 0), (0, len(problem.vary))]) for each in kicks]
    errors = np.empty((len(rngs), problem.steps + 1, problem.observed_dim * problem.has_sensors))
    for rng, row in zip(rngs, errors, strict=True) if problem.has_sensors else ():
        rng.standard_normal(out=row)
    if problem.substeps > 1:
        noise = np.array([problem.scheme.bridge(row, rng) for rng, row in zip(rngs, noise, strict=True)])
    noise = np.concatenate([noise, *kicks], axis=-1) if kicks else noise
    return Draws(starts, noise, errors)


def as_states(problem: Problem, value: Any, *shapes: tuple[int, ...]) -> np.ndarray:
    """A state of shape (n,), or states of one of the other `shapes`."""
    states, allowed = np.atleast_1d(as_floats("state", value)), [(problem.state_dim,), *shapes]
    if states.shape not in allowed:
        raise InputError(f"state must have shape {' or '.join(map(str, allowed))}, but has shape {states.shape}.")
    if (np.abs(states) > problem.state_limit).any():
        raise InputError(f"state must lie within state_limit, ±{problem.state_limit.min():g}.")
    return states


def info_keys(problem: Problem) -> list[str]:
    """Every `info` has all of these flags, from the reset on."""
    optional = {"is_success": problem.success, "violated": problem.constraint, "jumped": problem.jumps}
    return ["diverged", *(key for key, feature in optional.items() if feature is not None)]


def finish(problem: Problem, x: np.ndarray, steps_taken: np.ndarray) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    """For final states (count, n): the states within the limit, the cost still due, and the flags of the end."""
    diverged = ~(np.abs(x) <= problem.state_limit).all(axis=-1)
    x = within(x, problem.state_limit)
    with np.errstate(all="ignore"):
        cost = problem.g(x).copy()
        # Charging the time that is left means that diverging never pays.
        idle, timed = np.tile(problem.idle_control, (len(x), 1)), problem.model.functions[-1].timed
        if problem.is_endless:
            left = problem.dt * problem.step_discount / (1 - problem.step_discount)
            cost += np.where(diverged, problem.model.resting_cost(x, idle, 0.0) * left, 0.0)
        elif timed:
            for k in range(steps_taken.min(), problem.steps):
                rate = problem.model.resting_cost(x, idle, k * problem.dt)
                cost += np.where(k >= steps_taken, rate * problem.dt, 0.0)
        elif steps_taken.min() < problem.steps:
            cost += problem.model.resting_cost(x, idle, 0.0) * (problem.steps - steps_taken) * problem.dt
    flags = {"diverged": diverged}
    if problem.success is not None:
        flags["is_success"] = problem.success(x).astype(bool) & ~diverged
    return x, cost, flags
