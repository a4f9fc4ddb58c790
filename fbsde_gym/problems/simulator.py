"""Someone else's environment, of which a problem is the model."""

from typing import Any, Protocol

import gymnasium as gym
import numpy as np


class Simulator(Protocol):
    """Scores come from it, and model-free learners train on it. It has the problem's observations and actions."""

    @property
    def settings(self) -> dict[str, Any] | None:
        """What a checkpoint holds of it."""

    def make(self) -> gym.Env:
        """A fresh copy."""

    def state_of(self, env: gym.Env) -> np.ndarray:
        """The problem's x in a copy, or in the original."""
