"""What a model of a Gymnasium task gives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Model(NamedTuple):
    """Its functions take the environment's own action as their control, or under `choices` what that stands for."""

    arguments: dict[str, Any]  # of `Problem.general` or `Problem.discrete`, but for the horizon, starts and bounds
    constants: dict[str, Any]  # the environment's attributes that it has read
    box: np.ndarray  # (2, n): the states in which it is checked
    get_state: Callable[[Any], np.ndarray]
    set_state: Callable[[Any, np.ndarray], None]
    unread: tuple[int, ...] = ()  # the observation's entries that it leaves at 0, as the state does not need them
    calm: tuple[str, ...] = ()  # the attributes that set the noise, which is off in the check
    reward_on_arrival: Callable[..., Any] | None = None  # of (x, u, next x), which then stands for the running cost


class Constants:
    """Reads an environment's attributes, and remembers which."""

    def __init__(self, env: Any) -> None:
        self._env, self.read = env, dict[str, Any]()

    def __call__(self, names: str) -> list[Any]:
        self.read |= {name: np.asarray(getattr(self._env, name)).tolist() for name in names.split()}
        return [self.read[name] for name in names.split()]
