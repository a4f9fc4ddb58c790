"""Compound Poisson jumps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fbsde_gym.checks import InputError, as_floats, as_number, as_vector, check_keywords
from fbsde_gym.hints import Numbers
from fbsde_gym.steps.layout import Layout, Parts
from fbsde_gym.steps.step import Draws, Step, Transition
from fbsde_gym.tracing.arrays import Array, constant


@dataclass(frozen=True)
class Jumps:
    """Sudden kicks to the state. A step adds the sum of a Poisson(rate · Δt) number of them.

    Args:
        rate: kicks a second, on average.
        mean: the mean of a kick, one number or (n,), in the states' units. By default 0.
        std: the standard deviation of each of its components, which are Gaussian and independent. By default 0.

    Raises:
        ValueError: if an argument is out of range. The message names it.
    """

    rate: float
    mean: Numbers = 0.0
    std: Numbers = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "rate", as_number("The jumps' rate", self.rate, "non-negative"))
        mean, std = as_floats("The jumps' mean", self.mean), as_floats("The jumps' std", self.std, "non-negative")
        for name, value in (("mean", mean), ("std", std)):
            object.__setattr__(self, name, tuple(value.tolist()) if value.ndim else value.item())

    @property
    def moments(self) -> np.ndarray:
        """The rows mean and std."""
        return np.array(np.broadcast_arrays(np.array(self.mean), np.array(self.std)))

    def mean_kick(self, dt: float) -> np.ndarray:
        """The mean of a step's total kick.

        Args:
            dt: the time step in seconds.

        Returns:
            Shape (n,).
        """
        return np.asarray(self.rate * dt * np.array(self.mean))

    def kick_covariance(self, dt: float) -> np.ndarray:
        """The covariance of a step's total kick.

        Args:
            dt: the time step in seconds.

        Returns:
            Shape (n, n).
        """
        mean, std = self.moments
        return np.asarray(self.rate * dt * (np.outer(mean, mean) + np.diag(std**2)))

    def draw(self, rng: np.random.Generator, dt: float, shape: tuple[int, ...]) -> np.ndarray:
        """Draw the total kick in each of some steps.

        Args:
            rng: a NumPy generator.
            dt: the time step in seconds.
            shape: of the array of steps.

        Returns:
            Shape (*shape, n).
        """
        return self.sum_of(rng.poisson(self.rate * dt, shape), rng)

    def sum_of(self, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw sums of given numbers of kicks.

        Args:
            counts: whole numbers, shape (...).
            rng: a NumPy generator.

        Returns:
            Shape (..., n).
        """
        kicks, struck = np.zeros((*counts.shape, len(self.moments[0]))), counts > 0
        number = counts[struck][:, None]
        kicks[struck] = number * self.mean + np.sqrt(number) * self.std * rng.standard_normal(kicks[struck].shape)
        return kicks


class Kicked(Step):
    """Its noise holds a step's total kick to each state, or if `sparse` to those that can get one. None is no kick."""

    def __init__(self, inner: Step, jumps: Jumps, dt: float, sparse: bool) -> None:
        super().__init__(inner)
        self._jumps, self._dt, self._moved = jumps, dt, np.asarray(jumps.moments.any(axis=0) | (not sparse))
        self.noise = inner.noise + Layout(kicks=self._moved.sum())

    def advance(self, s: Parts, u: Array, w: Parts, t: Any) -> Transition:
        moved = self.inner.advance(s, u, w, t)
        x, directions = moved.state["x"], np.eye(len(self._moved))[self._moved]
        if "kicks" not in w:
            return moved.with_state(x=x + constant(self._jumps.mean_kick(self._dt), x))
        if (kicks := w["kicks"]) is None or not self._moved.any():
            return moved
        return moved.with_state(x=x + (kicks if self._moved.all() else kicks @ constant(directions, x)))

    def draw(self, rngs: Sequence[np.random.Generator]) -> Draws:
        drawn = self.inner.draw(rngs)
        kicks = [self._jumps.draw(rng, self._dt, drawn.noise["dw"].shape[1:2]) for rng in rngs]
        drawn.noise["kicks"] = np.array(kicks)[..., self._moved]
        return drawn

    def sample(self, rng: np.random.Generator, count: int) -> Parts:
        return self.inner.sample(rng, count) | {"kicks": self._jumps.draw(rng, self._dt, (count,))[:, self._moved]}


def as_jumps(given: Any, n: int) -> Jumps | None:
    """From a `Jumps`, or a table of its arguments as a task file holds. Both its vectors get all n entries."""
    if isinstance(given, Mapping):
        check_keywords(given, ["rate", "mean", "std"], "key of jumps")
        if "rate" not in given:
            raise InputError("jumps needs a rate, in kicks a second.")
        given = Jumps(**given)
    if given is None:
        return None
    if not isinstance(given, Jumps):
        raise InputError(f"jumps must be Jumps(rate, mean, std), not {given!r}.")
    mean, std = (as_vector(f"The jumps' {key}", getattr(given, key), n, repeat=True) for key in ("mean", "std"))
    return Jumps(given.rate, mean, std)
