"""The ways to write a model. Each gives a drift b(x, u, t), a diffusion Σ(x, u, t) and a running cost c(x, u, t).

Their results have no batch axes where they are the same for every state.
"""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fbsde_gym.checks import InputError, as_count, as_vector
from fbsde_gym.problems.control import QuadraticCost, SaturatingCost, as_weight_matrix
from fbsde_gym.problems.functions import ModelFunction, NotFiniteError
from fbsde_gym.problems.gamma import Gamma
from fbsde_gym.problems.limits import as_bounds
from fbsde_gym.problems.signatures import is_module, takes_time
from fbsde_gym.tracing.arrays import Array, matvec

_MOST_CONTROLS = 10_000
_OPENING = 1e-5  # of half the range: how far inside an open bound a control stays


def probe_waves(count: int, m: int) -> np.ndarray:
    """Fixed controls (count, m) within ±1. The first is 0. Stored fingerprints rest on these numbers."""
    return np.sin(np.outer(np.arange(count), 2.0 + np.arange(m)))


class _Evaluated(NamedTuple):
    value: np.ndarray

    def compact(self, x: Array, t: Any) -> np.ndarray:
        return self.value


class Affine:
    """b = f + G u and c = q + ℓ(u): the paper's class, whose best control has a closed form."""

    def __init__(self, given: dict[str, Any], probes: np.ndarray, times: Sequence[float]) -> None:
        n, f, q = probes.shape[1], given["f"], given["q"]
        self.f = ModelFunction("f", f, (n,), probes, timed=takes_time(f) or not is_module(f))
        self.G = ModelFunction("G", given["G"], (n, "m"), probes, timed=True)
        self.Sigma = ModelFunction("Sigma", given["Sigma"], (n, "v"), probes, timed=True)
        self.q = ModelFunction("q", q, (), probes, timed=takes_time(q))
        self.functions = self.f, self.G, self.Sigma, self.q
        m, self.noise_dim = self.G.shape[1], self.Sigma.shape[1]
        self.control_dim, self.gamma = m, Gamma(self.G, self.Sigma, probes, times)
        self.R, limit = as_weight_matrix(given["R"], m), given["u_max"]
        self.u_max = None if limit is None else as_vector("u_max", limit, m, "positive", repeat=True)
        self.bounds = as_bounds(given["u_bounds"], m)
        if self.u_max is not None and given["u_bounds"] is not None:
            raise InputError(
                "Give u_max or u_bounds, not both. u_max also changes the control cost to the paper's saturating "
                "one; u_bounds keeps it quadratic. Pass u_max=None to drop it."
            )
        if self.u_max is not None:
            self.bounds = np.array([-self.u_max, self.u_max])
        self.idle = np.clip(0.0, *self.bounds)
        self.control_cost = QuadraticCost(self.R) if self.u_max is None else SaturatingCost(self.R, self.u_max)

    def drift(self, x: Array, u: Array, t: Any) -> Array:
        return matvec(self.G.compact(x, t), u) + self.f.compact(x, t)

    def diffusion(self, x: Array, u: Array, t: Any) -> Array:
        return self.Sigma.compact(x, t)

    def cost(self, x: Array, u: Array, t: Any) -> Array:
        return self.control_cost(u) + self.q.compact(x, t)

    def at(self, x: np.ndarray, t: float) -> "Affine":
        """This model for many controls at the same states and time, with its functions evaluated once."""
        fixed = copy.copy(self)
        for function in self.functions:
            setattr(fixed, function.name, _Evaluated(function.compact(x, t)))
        return fixed

    def resting_cost(self, x: Array, u: Array, t: Any) -> Array:
        """The rate at which an episode that has diverged is charged."""
        return self.q.compact(x, t)


class General:
    """Any three functions of (x, u, t)."""

    u_max = None
    _FIRST = "drift"

    def __init__(self, given: dict[str, Any], probes: np.ndarray, times: Sequence[float]) -> None:
        m = as_count("control_dim", given["control_dim"], _MOST_CONTROLS)
        self.control_dim, self.bounds = m, as_bounds(given["u_bounds"], m)
        self.idle, waves = np.clip(0.0, *self.bounds), probe_waves(len(probes), m)
        try:
            self._set_functions(given, probes, np.clip(waves, *self.bounds))
        except NotFiniteError:  # as log u is at a bound of 0. Then the bounds are open, and solvers begin between them.
            low, high = self.bounds
            if not (on_a_bound := ((self.idle == low) | (self.idle == high)) & (low < high)).any():
                raise
            reach = np.where(high - low < np.inf, (high - low) / 2, 1.0) * on_a_bound
            self.idle = self.idle + np.where(self.idle == low, reach, -reach)
            self.bounds = self.bounds + _OPENING * np.array([reach, -reach])
            inside = self.idle + waves * np.where(on_a_bound, reach / 2, 1)
            self._set_functions(given, probes, np.clip(inside, *self.bounds))

    def _set_functions(self, given: dict[str, Any], probes: np.ndarray, controls: np.ndarray) -> None:
        self.probe_controls = controls
        shapes: Any = {self._FIRST: (probes.shape[1],), "diffusion": (probes.shape[1], "v"), "cost": ()}
        made = (ModelFunction(name, given[name], shapes[name], probes, controls, timed=True) for name in shapes)
        self._drift, self._diffusion, self._cost = self.functions = tuple(made)
        self.noise_dim = self._diffusion.shape[1]

    def drift(self, x: Array, u: Array, t: Any) -> Array:
        return self._drift.compact(x, t, u)

    def diffusion(self, x: Array, u: Array, t: Any) -> Array:
        return self._diffusion.compact(x, t, u)

    def cost(self, x: Array, u: Array, t: Any) -> Array:
        return self._cost.compact(x, t, u)

    resting_cost = cost


class Discrete(General):
    """A step, its noise and its cost, given as the rates under which one Euler step is just that."""

    _FIRST = "step"

    def __init__(self, given: dict[str, Any], probes: np.ndarray, times: Sequence[float]) -> None:
        super().__init__(given, probes, times)
        self._dt = float(given["dt"])

    def drift(self, x: Array, u: Array, t: Any) -> Array:
        return (super().drift(x, u, t) - x) / self._dt

    def diffusion(self, x: Array, u: Array, t: Any) -> Array:
        return super().diffusion(x, u, t) / self._dt**0.5

    def cost(self, x: Array, u: Array, t: Any) -> Array:
        return super().cost(x, u, t) / self._dt

    resting_cost = cost
