"""The state that `predict` hands back and forth, with a row for each episode."""

from typing import Any

import numpy as np

from fbsde_gym.checks import InputError, warn
from fbsde_gym.problems import observation
from fbsde_gym.problems.problem import Problem

_SUSPECT_CALLS = 3


def read(problem: Problem, observations: Any, state: Any, episode_start: Any) -> tuple[np.ndarray, np.ndarray, bool]:
    """As `observation.read`, with `counted_steps`."""
    readings, steps, single = observation.read(problem, observations)
    return readings, counted_steps(problem, steps, state, episode_start), single


def counted_steps(problem: Problem, steps: np.ndarray, state: Any, episode_start: Any) -> np.ndarray:
    """Step 0 wipes a memory. So without a clock, the rows that carry an episode on count as step 1."""
    return 1 * ~beginning(steps + 1, episode_start) if problem.is_endless and state is not None else steps


class StateWatch:
    """Without a clock, a call that lacks the state looks like the start of an episode. Several in a row do not."""

    def __init__(self) -> None:
        self._calls_without = 0

    def note(self, given: Any, episode_start: Any, returned: Any) -> None:
        forgotten = given is None and returned and not np.all(episode_start)
        self._calls_without = self._calls_without + 1 if forgotten else 0
        if self._calls_without == _SUSPECT_CALLS:
            warn(
                "This agent has a memory and no clock, so each call without its state starts a new episode. Pass back "
                "the state that predict returned: action, state = agent.predict(observation, state)."
            )


def beginning(steps: np.ndarray, episode_start: Any) -> np.ndarray:
    """(batch,): which rows start an episode."""
    if episode_start is None:
        return np.asarray(steps == 0)
    if np.size(episode_start) not in (1, len(steps)):
        raise InputError(f"episode_start must hold {len(steps)} flags, not {np.size(episode_start)}.")
    return np.asarray((steps == 0) | np.asarray(episode_start, dtype=bool).ravel())


def check_at_the_start(steps: np.ndarray, subject: str) -> None:
    """For a call without the state. `subject` names the agent, and says why it has one."""
    if steps.any():
        raise InputError(
            f"{subject} was called mid-episode without its state. "
            "Pass back the state that predict returned: action, state = agent.predict(observation, state)."
        )


def recalled(blank: np.ndarray, state: Any, steps: np.ndarray, episode_start: Any, reason: str) -> np.ndarray:
    """The last part of `state`, made blank in the rows that start an episode. `reason` says why there is one."""
    if state is None:
        check_at_the_start(steps, f"This agent {reason}, and")
        return blank
    if not isinstance(state, tuple | list) or not state or np.shape(state[-1]) != blank.shape:
        raise InputError(f"state must be what predict returned for the same {len(steps)} episodes, or None.")
    wiped = beginning(steps, episode_start)
    return np.where(wiped[:, None], blank, state[-1]) if wiped.any() else np.asarray(state[-1])
