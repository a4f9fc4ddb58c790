"""Engines roll a batch of paths forward and differentiate that rollout. Both run the same algorithm, at two speeds."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol

import numpy as np

from fbsde_gym.control.networks import Architecture, Policy
from fbsde_gym.solver.fbsde import FBSDE, RolloutParameters, Totals
from fbsde_gym.steps.layout import Layout
from fbsde_gym.tracing.arrays import Array
from fbsde_gym.tracing.native.matrices import LANES

GROUP = LANES  # the paths in a row that share a first step


class Pointwise(NamedTuple):
    """A network without a memory or a clock, between two functions of a point (..., size)."""

    shape: Architecture
    size: int
    before: Callable[..., Array]  # the network's inputs, and after them any further results
    after: Callable[[Array, Array], tuple[Array, ...]]  # from its output: a loss's derivative in that, and any results
    in_weights: bool | None  # whether to differentiate the losses' sum in the weights, or each in its point, or None
    times: np.ndarray | None = None  # of each step, if `before` also takes the time


OnPoints = Callable[..., tuple[np.ndarray, np.ndarray]]
Update = Callable[[np.ndarray, np.ndarray, np.ndarray, float, float], None]  # see `Engine.update`


def bases_of(shape: Architecture) -> Layout:
    """Orthonormal bases for each layer's rows and columns. The second is also kept transposed, as its inverse."""
    sides = {"left": 0, "right": 1, "inverse": 1}
    layers = enumerate(shape.layer_shapes)
    return Layout(**{f"{name}{i}": (sizes[side],) * 2 for i, sizes in layers for name, side in sides.items()}, spare=8)


class Engine(Protocol):
    name: str
    fbsde: FBSDE
    architecture: Architecture

    @property
    def model_size(self) -> int:
        """About how many operations a step of the model takes."""

    def forward(
        self,
        policy: Policy,
        starts: np.ndarray,
        noise: np.ndarray,
        parameters: RolloutParameters,
        record: bool = True,
        first_steps: np.ndarray | None = None,
    ) -> Totals:
        """Only a recorded rollout has a `backward`, `paths` and a `carry`.

        With `first_steps`, one for each GROUP of paths, these are windows: they begin at that step, last as long as
        `noise`, and pay the terminal cost only if they end at the horizon.
        """

    def backward(self, cotangents: Totals, d_end: np.ndarray | None = None) -> np.ndarray:
        """The gradient in the weights of Σ cotangents · totals + Σ d_end · the last carries (size, batch).

        A path adds nothing from where it is not finite.
        """

    def paths(self) -> tuple[np.ndarray, np.ndarray]:
        """The carries (N + 1, size, batch) and the network's scaled outputs (N, outputs, batch)."""

    def carry(self, step: int) -> np.ndarray:
        """One of those carries."""

    def update(self, weights: np.ndarray, moments: np.ndarray, gradient: np.ndarray, gain: float, rate: float) -> None:
        """Apply `adam.updated` in place."""

    def in_bases(self, shape: Architecture, bases: np.ndarray) -> Update:
        """`update` for one shared network, in the bases that `bases` holds at each call: see `bases_of`."""

    def pointwise(self, task: Pointwise) -> OnPoints:
        """From weights, points (size, batch) and any steps to the results (count, batch) and the derivative."""


OpenEngine = Callable[[FBSDE, Policy], AbstractContextManager[Engine]]


def check_windows(shape: Architecture, batch: int, steps: int, first_steps: np.ndarray | None) -> None:
    """The kernels would read past their tables."""
    if first_steps is None:
        fits = steps == shape.steps
    else:
        inside = 0 <= first_steps.min() <= first_steps.max() <= shape.steps - steps
        fits = inside and len(first_steps) * GROUP == batch and not (shape.recurrent or shape.trainable_start)
    if not fits:
        raise ValueError(f"{batch} windows of {steps} steps from {first_steps} do not fit {shape}.")
