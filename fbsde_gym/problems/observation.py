"""The layout of an observation: the readings and then the clock, in float32. Without sensors that is [x, t/T].

Under an infinite horizon there is no clock, and every observation counts as one of step 0.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from fbsde_gym.checks import InputError, as_floats, warn
from fbsde_gym.problems.limits import within
from fbsde_gym.tracing.arrays import Array, at_times

if TYPE_CHECKING:
    from fbsde_gym.problems.problem import Problem

_LARGEST_READING = 1e30


def size(problem: Problem) -> int:
    return int(problem.observed_dim + (not problem.is_endless))


def bounds(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    limit = np.full(problem.observed_dim, _LARGEST_READING) if problem.has_sensors else problem.state_limit
    limit = limit.clip(max=np.finfo(np.float32).max)
    return build(problem, -limit, 0), build(problem, limit, problem.steps)


def measure(problem: Problem, x: np.ndarray, steps: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The observations of states (batch, n) at steps (batch,), under standard normal errors (batch, p)."""
    with np.errstate(all="ignore"):
        readings = at_times(problem.readings, problem.state_times[steps], x) + problem.sensor_noise * errors
    return build(problem, within(readings, _LARGEST_READING), steps)


def build(problem: Problem, x: np.ndarray, step: Any) -> np.ndarray:
    """Of readings (..., p), at one step or at one for each."""
    if problem.is_endless:
        return x.astype(np.float32, order="C")
    observations = np.empty((*x.shape[:-1], size(problem)), dtype=np.float32)
    observations[..., :-1], observations[..., -1] = x, step / problem.steps
    return observations


def build_one(problem: Problem, x: list[float], step: int) -> np.ndarray:
    """As `build`, and several times quicker for one state."""
    return np.array(x if problem.is_endless else [*x, step / problem.steps], dtype=np.float32)


def readings(problem: Problem, observations: Array) -> Array:
    """A view. Without sensors, these are the states."""
    return observations[..., : problem.observed_dim]


def clock(observations: Array) -> Array:
    """t/T."""
    return observations[..., -1]


def steps_begun(problem: Problem, phase: Array) -> Array:
    """t/T in steps, to be rounded down. The margin puts a time that was rounded or summed up on its own step."""
    return phase * problem.steps + (5e-3 + 1e-6 * problem.steps)


def step_at(problem: Problem, phase: np.ndarray) -> np.ndarray:
    """The step that has begun at t/T. The horizon counts as the last one."""
    return np.asarray(np.clip(steps_begun(problem, phase), 0, problem.steps - 1).astype(int))


def read(problem: Problem, observation: Any) -> tuple[np.ndarray, np.ndarray, bool]:
    """The readings (batch, p), their step numbers (batch,), and whether the observation was a single one."""
    rows, width = as_floats("observation", observation), size(problem)
    if rows.ndim not in (1, 2) or rows.shape[-1] != width or not rows.size:
        seen = "readings" if problem.has_sensors else "x"
        layout = f"{seen} alone, with no clock," if problem.is_endless else f"[{seen}, t/T]"
        raise InputError(
            f"observation must be {layout} of shape ({width},) or "
            f"(batch, {width}), but has shape {rows.shape}. This agent is for {problem.name}."
        )
    single, rows = rows.ndim == 1, rows.reshape(-1, width)
    if problem.is_endless:
        return rows, np.zeros(len(rows), dtype=int), single
    if np.abs(clock(rows) - 0.5).max() > 0.5 + 0.5 / problem.steps:
        warn(
            f"The observation's last entry, t/T, lies outside 0 to 1, and the agent's horizon is {problem.horizon:g} s."
            " It acts as at the nearer end, and may do next to nothing. Divide t by the horizon, or use a longer one."
        )
    return readings(problem, rows), step_at(problem, clock(rows)), single


def read_one(problem: Problem, observation: Any) -> tuple[list[float], int] | None:
    """As `read` for one well-formed observation, and far quicker. None for anything else."""
    if type(observation) is not np.ndarray or observation.shape != (size(problem),) or observation.dtype.kind != "f":
        return None
    x = observation.tolist()
    phase = 0.0 if problem.is_endless else x.pop()
    if not math.isfinite(sum(x)) or not 0 <= phase <= 1:
        return None
    return x, min(int(steps_begun(problem, phase)), problem.steps - 1)
