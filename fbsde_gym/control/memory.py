"""The state that `predict` hands back and forth, with a row for each episode."""

from typing import Any

import numpy as np

from fbsde_gym.checks import InputError, warn

_SUSPECT_CALLS = 3
_NO_CLOCK = "This agent has a memory and no clock, so each call without its state starts a new episode."
_PASS_IT_BACK = "Pass back the state that predict returned: action, state = agent.predict(observation, state)."


class StateWatch:
    """Without a clock, a call that lacks the state looks like the start of an episode. Several in a row do not."""

    _calls_without = 0

    def note(self, given: Any, episode_start: Any, returned: Any) -> None:
        forgotten = given is None and returned and not np.all(episode_start)
        self._calls_without = self._calls_without + 1 if forgotten else 0
        if self._calls_without == _SUSPECT_CALLS:
            warn(f"{_NO_CLOCK} {_PASS_IT_BACK}")


def beginning(first: np.ndarray, state: Any, episode_start: Any, subject: str) -> np.ndarray:
    """(batch,): which rows start an episode. `first` marks those whose clock says so.

    `subject` names the agent in the error for a missing state. It is empty if none is needed.
    """
    if np.size(episode_start) not in (1, len(first)):
        raise InputError(f"episode_start must hold {len(first)} flags, not {np.size(episode_start)}.")
    starting = np.logical_or(first, np.asarray(episode_start, dtype=bool).ravel())
    if state is None and subject and not starting.all():
        fix = f"{_PASS_IT_BACK} To switch it on now, pass episode_start=True."
        raise InputError(f"{subject} was called mid-episode without its state. {fix}")
    return np.asarray(starting | (state is None))


def recalled(blank: tuple[np.ndarray, ...], state: Any, starting: np.ndarray) -> tuple[np.ndarray, ...]:
    """`state`, made blank in the rows that start an episode."""
    if state is None:
        return blank
    if not isinstance(state, tuple | list) or [*map(np.shape, state)] != [part.shape for part in blank]:
        raise InputError(f"state must be what predict returned for the same {len(starting)} episodes, or None.")
    return tuple(np.where(starting[:, None], 0, part) for part in state) if starting.any() else tuple(state)
