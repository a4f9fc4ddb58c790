"""Dynamics that were fitted to data.

s is (x, u) standardised, with the sine and the cosine of each angle. The drift is s A + network(s), and the
diffusion is diag(exp(level(s))) times a constant.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fbsde_gym.checks import InputError
from fbsde_gym.files import PathLike
from fbsde_gym.problems.angles import Angles, features
from fbsde_gym.problems.fitting.free_run import FreeRun
from fbsde_gym.tracing.arrays import Array, constant, namespace

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Fit:
    """How well a fitted model predicts transitions that it never saw. Arrays have one entry for each state."""

    transitions: int
    held_out: int
    error: np.ndarray  # the root mean square error of the next state, noise included
    change: np.ndarray  # the spread of the change of state, which a model that knew nothing would miss by
    noise: np.ndarray  # the part of the error that the model takes for noise
    landmarks: np.ndarray  # some of the data's standardised (x, u)
    radius: float  # a point further than this from all of them is outside the data
    free_run: FreeRun | None = None  # a checkpoint before format 5 has none
    readings: int | None = None  # under an `order`: how many of the states were logged. `error` is then the noise.

    @property
    def free_run_error(self) -> np.ndarray:
        """The root mean square error of each logged column, where the model runs on held-out controls alone."""
        return self._free_run.error

    def plot(self, path: PathLike | None = None) -> Figure:
        """The free runs beside the held-out data. With a `path`, the figure is saved there too."""
        return self._free_run.plot(path)

    @property
    def _free_run(self) -> FreeRun:
        if self.free_run is None:
            raise InputError("This model comes from a checkpoint that holds no free runs. Fit it again to see them.")
        return self.free_run

    @property
    def relative_error(self) -> float:
        """The worst state's `error` over its `change`. Noise keeps it above zero."""
        return float(np.max(self.error / np.where(self.change > 0, self.change, np.inf)))

    def __repr__(self) -> str:
        if self.readings is not None:
            hidden = len(self.error) - self.readings
            return (
                f"Fitted to {self.transitions:,} rows, with {hidden} hidden state{'s' * (hidden != 1)}. {self.free_run}"
            )
        errors, changes = (np.array2string(values, precision=3) for values in (self.error, self.change))
        return (
            f"Fitted to {self.transitions:,} transitions. On {self.held_out:,} held out, the next state's rms error "
            f"is {errors}, noise included, where a step's change has a spread of {changes}. {self.free_run or ''}"
        ).strip()


@dataclass(frozen=True, eq=False)
class FittedModel:
    """Calling it gives the drift. A layer's last row is its bias."""

    center: np.ndarray
    spread: np.ndarray
    linear: np.ndarray
    layers: list[np.ndarray]
    root: np.ndarray  # (n, v)
    level: list[np.ndarray]  # empty where the noise is the same everywhere
    fit: Fit
    angles: Angles = ()

    def __call__(self, x: Array, u: Array, t: Any) -> Array:
        s = self.standardised(x, u)
        return through([self.linear], s) + through(self.layers, s) if self.layers else through([self.linear], s)

    def diffusion(self, x: Array, u: Array, t: Any) -> Array:
        return namespace(x).exp(through(self.level, self.standardised(x, u)))[..., None] * self.root

    def standardised(self, x: Array, u: Array) -> Array:
        return (namespace(x).concatenate([features(x, self.angles), u], axis=-1) - self.center) / self.spread

    def uncovered(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Whether each (x, u) lies outside the region that the data cover."""
        from scipy.spatial import KDTree

        return np.asarray(KDTree(self.fit.landmarks).query(np.nan_to_num(self.standardised(x, u)))[0] > self.fit.radius)

    @property
    def control_dim(self) -> int:
        return len(self.center) - len(self.root) - len(self.angles)

    @property
    def arguments(self) -> dict[str, Any]:
        diffusion = self.diffusion if self.level else self.root
        return {"drift": self, "diffusion": diffusion, "control_dim": self.control_dim}


def through(layers: list[Array], signal: Array) -> Array:
    """A tanh network, whose last layer is linear."""
    for number, layer in enumerate(layers):
        signal = namespace(signal).tanh(signal) if number else signal
        signal = signal @ constant(layer[:-1], signal) + constant(layer[-1], signal)
    return signal
