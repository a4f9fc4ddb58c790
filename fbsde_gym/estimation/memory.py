"""The state that `predict` hands back and forth, with a row for each episode."""

from typing import Any

import numpy as np

from fbsde_gym.checks import InputError


def beginning(steps: np.ndarray, episode_start: Any) -> np.ndarray:
    """(batch,): which rows start an episode."""
    if episode_start is None:
        return np.asarray(steps == 0)
    if np.size(episode_start) not in (1, len(steps)):
        raise InputError(f"episode_start must hold {len(steps)} flags, not {np.size(episode_start)}.")
    return np.asarray((steps == 0) | np.asarray(episode_start, dtype=bool).ravel())


def recalled(blank: np.ndarray, state: Any, steps: np.ndarray, episode_start: Any, reason: str) -> np.ndarray:
    """The last part of `state`, made blank in the rows that start an episode. `reason` says why there is one."""
    if state is None:
        if steps.any():
            raise InputError(
                f"This agent {reason}, and was called mid-episode without its state. "
                "Pass back the state that predict returned: action, state = agent.predict(observation, state)."
            )
        return blank
    if not isinstance(state, tuple | list) or not state or np.shape(state[-1]) != blank.shape:
        raise InputError(f"state must be what predict returned for the same {len(steps)} episodes, or None.")
    wiped = beginning(steps, episode_start)
    return np.where(wiped[:, None], blank, state[-1]) if wiped.any() else np.asarray(state[-1])
