"""The rules of an episode that the single and the batched environment share."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box, Discrete

from fbsde_gym.checks import InputError, as_floats, check_choice
from fbsde_gym.problems import observation, termination
from fbsde_gym.problems.outlining import has_a_long_step
from fbsde_gym.problems.problem import Problem
from fbsde_gym.steps.layout import Layout
from fbsde_gym.tracing.arrays import Array, at_times
from fbsde_gym.tracing.straightline import StraightLine

_WORTH_COMPILING = 200_000  # instructions in a batch's endless episode
RESET_OPTIONS = ("state", "parameters", "disturbances")


class _Path(NamedTuple):
    states: np.ndarray  # (k + 1, n)
    controls: np.ndarray  # (k, m), as applied
    jumped: np.ndarray  # (k,), whether a jump struck in that step


class Trajectory(_Path):
    """An episode after k steps: its states, its controls and its jumps."""

    scaled_constants = np.zeros(0)  # those of `vary`, as `Problem.augmented` has them
    signals = np.zeros((1, 0))  # (k + 1, any): likewise, the disturbances and the parameters

    @staticmethod
    def of(problem: Problem, states: np.ndarray, controls: np.ndarray, jumped: np.ndarray) -> "Trajectory":
        """From the states of `problem.plant`."""
        parts = problem.plant.state.split(states)
        path = Trajectory(parts["x"], controls, jumped)
        path.scaled_constants = parts["constants"][0] if problem.vary else np.zeros(0)
        path.signals = states[:, signals(problem)]
        return path


def signals(problem: Problem) -> slice:
    """Where the plant's state holds the disturbances and the parameters."""
    return slice(problem.layout["disturbances"].start, problem.layout["parameters"].stop)


def with_signals(problem: Problem, s: np.ndarray, options: Mapping[str, Any]) -> np.ndarray:
    """The plant's states (..., size), with any "parameters" and "disturbances" that a user has chosen."""
    s, at, sizes = s.copy(), problem.layout, problem.disturbances
    if "parameters" in options:
        s[..., at["parameters"]] = problem.parameter_box.changed(s[..., at["parameters"]], options["parameters"])
    if "disturbances" in options:
        values = np.atleast_1d(as_floats("disturbances", options["disturbances"]))
        if values.shape not in (allowed := dict.fromkeys([sizes.shape, (*s.shape[:-1], len(sizes))])):
            raise InputError(f"disturbances must have shape {' or '.join(map(str, allowed))}, not {values.shape}.")
        if (stray := np.flatnonzero(np.atleast_2d(values).any(axis=0) & (sizes == 0))).size:
            raise InputError(f"{problem.state_names[stray[0]]} has no disturbance. Give the problem a size for it.")
        s[..., at["disturbances"]] = values[..., sizes > 0] / sizes[sizes > 0]
    return s


def disturbance_values(problem: Problem, scaled: np.ndarray) -> np.ndarray:
    """(..., n), in the units of the drift."""
    return np.asarray(scaled @ np.diag(problem.disturbances)[problem.disturbances > 0])


def spaces(problem: Problem) -> tuple[Box, Any]:
    """The observation space and the action space."""
    actions = Box(*problem.action_box.astype(np.float32)) if problem.choices is None else Discrete(len(problem.choices))
    return Box(*observation.bounds(problem)), actions


def stepper(problem: Problem, with_done: bool) -> tuple[StraightLine, Layout]:
    """The plant's step, from the components of its state, action and noise. Also the layout of its results."""
    plant, m = problem.plant, problem.control_dim
    results = Layout(state=plant.state.size, cost=(), control=m, **{"done": ()} if with_done else {})
    sizes, function = [plant.state.size, m, plant.noise.size], partial(_advance, problem, results)
    most = _WORTH_COMPILING / problem.steps if problem.is_endless and not with_done else np.inf
    is_long = partial(has_a_long_step, problem, most)
    return StraightLine(function, sizes, problem.times, problem.settings is not None, is_long), results


def _advance(problem: Problem, results: Layout, s: Array, u: Array, w: Array, t: Any) -> Array:
    plant = problem.plant
    moved = plant.advance(plant.state.split(s), u, plant.noise.split(w), t)
    done = plant.done(moved.state) if "done" in results else None
    return results.join(moved._asdict() | {"state": plant.state.join(moved.state), "done": done})


def reader(problem: Problem) -> StraightLine | None:
    """`observation.sensed`, from the components of the plant's state and the errors. None where that is just x."""
    if not (problem.has_sensors or problem.parameters):
        return None
    sizes = [problem.plant.state.size, problem.observed_dim * problem.has_sensors]
    return StraightLine(partial(observation.sensed, problem), sizes, problem.state_times, problem.settings is not None)


def check_render_mode(mode: str | None, modes: list[str]) -> None:
    if mode is not None:
        check_choice("render_mode", mode, modes)


def draw_episodes(problem: Problem, rngs: Sequence[np.random.Generator]) -> tuple[np.ndarray, ...]:
    """The starts, the noise and the sensors' errors. Drawing it all at once gives every agent the same noise."""
    plant = problem.plant
    start, noise, errors = plant.draw(rngs)
    return plant.state.join(start), plant.noise.join(noise), errors


def jumped(problem: Problem, noise: np.ndarray) -> np.ndarray:
    """Flags (...) of the steps in which a jump strikes, from their noise (..., size)."""
    layout = problem.plant.noise
    return layout.part(noise, "kicks").any(axis=-1) if "kicks" in layout else np.zeros(noise.shape[:-1], dtype=bool)


def as_states(problem: Problem, value: Any, *shapes: tuple[int, ...]) -> np.ndarray:
    """A state of shape (n,), or states of one of the other `shapes`."""
    states, allowed = np.atleast_1d(as_floats("state", value)), [(problem.state_dim,), *shapes]
    if states.shape not in allowed:
        raise InputError(f"state must have shape {' or '.join(map(str, allowed))}, but has shape {states.shape}.")
    if (np.abs(states) > problem.state_limit).any():
        raise InputError(f"state must lie within state_limit, ±{problem.state_limit.min():g}.")
    return states


def check_starts(problem: Problem, s: np.ndarray) -> None:
    """The plant's states (count, size) that a user has chosen."""
    whole = problem.plant.full_state(problem.plant.state.split(s))
    termination.check_starts(problem.augmented.terminate, whole, "This state")


def info_keys(problem: Problem) -> list[str]:
    """Every `info` has all of these flags, from the reset on."""
    optional = {"is_success": problem.success, "violated": problem.constraint, "jumped": problem.jumps}
    optional["exited"] = problem.terminate
    return ["diverged", *(key for key, feature in optional.items() if feature is not None)]


def finish(problem: Problem, s: np.ndarray, steps_taken: np.ndarray) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    """For the plant's final states (count, size): those within the limit, the cost still due, and the end's flags."""
    plant, success = problem.plant, problem.augmented.success
    with np.errstate(all="ignore"):
        flags = {"diverged": plant.diverged(parts := plant.state.split(s))}
        flags |= {} if problem.terminate is None else {"exited": plant.exited(parts)}
        cost, parts = plant.final(parts, steps_taken), plant.bounded(parts)
    if success is not None:
        flags["is_success"] = success(plant.full_state(parts)).astype(bool) & ~flags["diverged"]
    return plant.state.join(parts), cost, flags


def end_flags(problem: Problem, over: Any, done: Any) -> tuple[Any, Any]:
    """`terminated` and `truncated`. Only an exit or divergence terminates an infinite horizon."""
    terminated = done if problem.is_endless else over
    return terminated, over ^ terminated


def violated(problem: Problem, before: np.ndarray, u: np.ndarray, s: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Whether the plant's states s break the constraint, or the controls did that led there from `before`."""
    whole, plant = problem.augmented, problem.plant
    broken = at_times(whole.is_violated, steps, plant.full_state(plant.state.split(s)))
    if whole.mixed_entries is not None:
        earlier = plant.full_state(plant.state.split(before))
        broken |= at_times(whole.control_violates, np.maximum(steps - 1, 0), earlier, u) & (steps > 0)
    return np.asarray(broken)
