"""The layout of an observation: the readings, any parameters and then the clock, in float32. At its plainest, [x, t/T].

Under an infinite horizon there is no clock, and every observation counts as one of step 0.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from fbsde_gym.checks import InputError, as_floats, warn, with_nan_for_missing
from fbsde_gym.problems.problem import Problem
from fbsde_gym.steps.layout import Layout
from fbsde_gym.steps.limits import within
from fbsde_gym.tracing.arrays import Array, namespace

_LARGEST_READING = 1e30


def layout(problem: Problem) -> Layout:
    return _layout(problem.observed_dim, problem.parameter_dim, problem.is_endless)


@cache
def _layout(readings: int, parameters: int, endless: bool) -> Layout:
    return Layout(readings=readings, parameters=parameters, clock=not endless)


def bounds(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    limit = np.full(problem.observed_dim, _LARGEST_READING) if problem.has_sensors else problem.state_limit
    limit = limit.clip(max=np.finfo(np.float32).max)
    limit = np.append(limit, np.full(problem.parameter_dim, _LARGEST_READING))
    return build(problem, -limit, 0), build(problem, limit, problem.steps)


def sensed(problem: Problem, s: Array, errors: Array, t: Any) -> Array:
    """The readings and the parameters of the plant's states (batch, size), under standard normal errors."""
    parts = problem.plant.state.split(s)
    seen = within(problem.plant.read(parts, errors, t), _LARGEST_READING) if problem.has_sensors else parts["x"]
    if not problem.parameters:
        return seen
    return namespace(s).concatenate([seen, problem.parameter_box.unscaled(parts["parameters"])], axis=-1)


def build(problem: Problem, x: np.ndarray, step: Any) -> np.ndarray:
    """Of the readings and any parameters, side by side, at one step or at one for each."""
    blocks = layout(problem)
    observations = np.empty((*x.shape[:-1], blocks.size), dtype=np.float32)
    observations[..., : blocks["clock"].start] = x
    observations[..., blocks["clock"]] = np.asarray(step / problem.steps)[..., None]
    return observations


def build_one(problem: Problem, x: list[float], step: int) -> np.ndarray:
    """As `build`, and several times quicker for one state."""
    return np.array(x if problem.is_endless else [*x, step / problem.steps], dtype=np.float32)


def readings(problem: Problem, observations: Array) -> Array:
    """A view. Without sensors, these are the states."""
    return observations[..., layout(problem)["readings"]]


def clock(observations: Array) -> Array:
    """t/T."""
    return observations[..., -1]


def steps_begun(problem: Problem, phase: Array, nearest: bool = False) -> Array:
    """t/T in steps, to be rounded down. The margin puts a time that was rounded or summed up on its own step."""
    return phase * float(problem.steps) + (0.5 if nearest else 5e-3 + 1e-6 * problem.steps)


def step_at(problem: Problem, phase: np.ndarray, nearest: bool = False) -> np.ndarray:
    """The step that has begun at t/T. The horizon counts as the last one."""
    return np.asarray(np.clip(steps_begun(problem, phase, nearest), 0, problem.steps - 1).astype(int))


def read(problem: Problem, observation: Any) -> tuple[np.ndarray, np.ndarray, bool]:
    """The readings (batch, p), their step numbers (batch,), and whether the observation was a single one."""
    rows, single = read_rows(problem, observation)
    return readings(problem, rows), step_at(problem, clock(rows)) * (not problem.is_endless), single


def read_rows(problem: Problem, observation: Any, may_lack: bool = False) -> tuple[np.ndarray, bool]:
    """As a checked batch, and whether it was a single one. A reading that is masked or None becomes NaN."""
    rows, width = as_floats("observation", with_nan_for_missing(observation), finite=None), layout(problem).size
    if rows.ndim not in (1, 2) or rows.shape[-1] != width or not rows.size:
        seen = "readings" if problem.has_sensors else "x"
        seen = ", ".join([seen, *problem.parameters])
        form = f"[{seen}]" if problem.parameters else f"{seen} alone"
        form = f"{form}, with no clock," if problem.is_endless else f"[{seen}, t/T]"
        raise InputError(
            f"observation must be {form} of shape ({width},) or "
            f"(batch, {width}), but has shape {rows.shape}. This agent is for {problem.name}."
        )
    single, rows = rows.ndim == 1, rows.reshape(-1, width)
    if not np.isfinite(rows[:, problem.observed_dim * may_lack :]).all():
        raise InputError(
            "observation must be finite, but holds a missing entry: NaN, infinite or masked. Only an estimator can "
            "stand in for a reading, and never for t/T or a parameter. Give the problem its sensor_noise, and the "
            "agent has one."
        )
    if not problem.is_endless and np.abs(clock(rows) - 0.5).max() > 0.5 + 0.5 / problem.steps:
        warn(
            f"The observation's last entry, t/T, lies outside 0 to 1, and the agent's horizon is {problem.horizon:g} s."
            " It acts as at the nearer end, and may do next to nothing. Divide t by the horizon, or use a longer one."
        )
    return rows, single


def read_one(problem: Problem, observation: Any) -> tuple[list[float], int] | None:
    """As `read` for one well-formed observation, and far quicker. None for anything else."""
    shape = (layout(problem).size,)
    if type(observation) is not np.ndarray or observation.shape != shape or observation.dtype.kind != "f":
        return None
    x = observation.tolist()
    phase = 0.0 if problem.is_endless else x.pop()
    if not math.isfinite(sum(x)) or not 0 <= phase <= 1:
        return None
    return x, min(int(steps_begun(problem, phase)), problem.steps - 1)
