"""Engines roll a batch of paths forward and differentiate that rollout. Both run the same algorithm, at two speeds."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Protocol

import numpy as np

from fbsde_gym.solver.fbsde import FBSDE, RolloutParameters, Totals
from fbsde_gym.solver.policy.networks import Architecture, Policy


class Engine(Protocol):
    name: str
    fbsde: FBSDE
    architecture: Architecture

    @property
    def model_size(self) -> int:
        """About how many operations a step of the model takes."""

    def forward(
        self, policy: Policy, starts: np.ndarray, noise: np.ndarray, parameters: RolloutParameters, record: bool = True
    ) -> Totals:
        """Only a recorded rollout has a `backward` and `paths`."""

    def backward(self, cotangents: Totals) -> np.ndarray:
        """The gradient in the weights of Σ cotangents · totals. A path adds nothing from where it is not finite."""

    def paths(self) -> tuple[np.ndarray, np.ndarray]:
        """The carries (N + 1, n + 4, batch) and the network's scaled outputs (N, outputs, batch)."""

    def update(self, weights: np.ndarray, moments: np.ndarray, gradient: np.ndarray, gain: float, rate: float) -> None:
        """Apply `adam.updated` in place."""


OpenEngine = Callable[[FBSDE, Policy], AbstractContextManager[Engine]]
