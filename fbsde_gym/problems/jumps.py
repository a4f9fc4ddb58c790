"""Compound Poisson jumps."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fbsde_gym.checks import InputError, as_floats, as_number, as_vector, check_keywords


@dataclass(frozen=True)
class Jumps:
    """Sudden kicks to the state. A step adds the sum of a Poisson(rate · Δt) number of them.

    Args:
        rate: kicks a second, on average.
        mean: the mean of a kick, one number for each state.
        std: the standard deviation of each of its components, which are Gaussian and independent.
    """

    rate: float
    mean: Any = 0.0
    std: Any = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "rate", as_number("The jumps' rate", self.rate, "non-negative"))
        mean, std = as_floats("The jumps' mean", self.mean), as_floats("The jumps' std", self.std, "non-negative")
        for name, value in (("mean", mean), ("std", std)):
            object.__setattr__(self, name, tuple(value.tolist()) if value.ndim else value.item())

    def mean_kick(self, dt: float) -> np.ndarray:
        """Of a step's total, shape (n,)."""
        return np.asarray(self.rate * dt * np.array(self.mean))

    def kick_covariance(self, dt: float) -> np.ndarray:
        """Of a step's total, shape (n, n)."""
        return np.asarray(self.rate * dt * (np.outer(self.mean, self.mean) + np.diag(np.square(self.std))))

    def draw(self, rng: np.random.Generator, dt: float, shape: tuple[int, ...]) -> np.ndarray:
        """The total kick in each of `shape` steps, shape (*shape, n)."""
        return self.sum_of(rng.poisson(self.rate * dt, shape), rng)

    def sum_of(self, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        kicks, struck = np.zeros((*counts.shape, len(self.mean))), counts > 0
        number = counts[struck][:, None]
        kicks[struck] = number * self.mean + np.sqrt(number) * self.std * rng.standard_normal(kicks[struck].shape)
        return kicks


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
    return Jumps(
        given.rate, *(as_vector(f"The jumps' {key}", getattr(given, key), n, repeat=True) for key in ("mean", "std"))
    )
