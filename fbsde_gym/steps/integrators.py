"""Rules that integrate a model from x[k] to x[k+1].

The control is held for Δt, which is cut into s substeps of length h. Noise has Itô's meaning under every rule.
x: (..., n)    u: (..., m)    dw: (..., s v), the substeps' increments side by side, each drawn from N(0, h I)
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Any, Protocol

import numpy as np

from fbsde_gym.checks import InputError, as_count, check_choice
from fbsde_gym.steps.step import RunningCost
from fbsde_gym.tracing.arrays import Array, matvec
from fbsde_gym.tracing.subroutines import is_outlining, outlined
from fbsde_gym.tracing.timeline import later
from fbsde_gym.tracing.traced import Traced, flat, nodes

Pair = tuple[Array, Array]  # the next state and the cost
Noise = Callable[[Array, Any], Array] | None  # Σ Δw of one substep, for Σ at that state and time
MOST_SUBSTEPS = 64
_JUST_BEFORE = 1 - 1e-9  # so that a model which switches at the end of a step still has this step's value


class Dynamics(Protocol):
    noise_dim: int

    def drift(self, x: Array, u: Array, t: Any) -> Array: ...

    def diffusion(self, x: Array, u: Array, t: Any) -> Array: ...


def euler_maruyama(dynamics: Dynamics, cost: RunningCost, x: Array, u: Array, noise: Noise, t: Any, h: float) -> Pair:
    """The next state, and the running cost over the substep."""
    x_next = x + dynamics.drift(x, u, t) * h
    return x_next if noise is None else x_next + noise(x, t), cost(x, u, t) * h


def runge_kutta_4(dynamics: Dynamics, cost: RunningCost, x: Array, u: Array, noise: Noise, t: Any, h: float) -> Pair:
    """The classical rule, for the state and the running cost alike.

    Σ is taken at the second stage, which has met no noise yet, as Itô's integral demands. The last two stages meet all
    of the noise. That gives them the mean and the variance of the Brownian path: weak order 2 for additive noise.
    """
    middle, end = later(t, h / 2), later(t, h * _JUST_BEFORE)
    k1 = dynamics.drift(x, u, t)
    k2 = dynamics.drift(x2 := x + k1 * (h / 2), u, middle)
    kicked = x if noise is None else x + noise(x2, middle)
    k3 = dynamics.drift(x3 := kicked + k2 * (h / 2), u, middle)
    k4 = dynamics.drift(x4 := kicked + k3 * h, u, end)
    costs = cost(x, u, t) + 2 * (cost(x2, u, middle) + cost(x3, u, middle)) + cost(x4, u, end)
    return kicked + (k1 + 2 * (k2 + k3) + k4) * (h / 6), costs * (h / 6)


RULES = {"euler": euler_maruyama, "rk4": runge_kutta_4}


class Doubled(int):
    """Twice a problem's substeps, which may be beyond the limit."""


@dataclass(frozen=True)
class Integrator:
    rule: str
    substeps: int
    dt: float

    @staticmethod
    def checked(rule: Any, substeps: Any, dt: float) -> "Integrator":
        check_choice("integrator", rule := "euler" if rule is None else rule, RULES)
        return Integrator(rule, as_count("substeps", substeps, MOST_SUBSTEPS * (1 + isinstance(substeps, Doubled))), dt)

    @property
    def is_one_euler_step(self) -> bool:
        return self.rule == "euler" and self.substeps == 1

    @property
    def evaluations(self) -> int:
        """Of the drift, in one step."""
        return self.substeps * (1 if self.rule == "euler" else 4)

    @property
    def h(self) -> float:
        return self.dt / self.substeps

    def step(self, dynamics: Dynamics, cost: RunningCost, x: Array, u: Array, dw: Array | None, t: Any) -> Pair:
        """The next state, and the running cost over the step. Without `dw` there is no noise."""
        costs = []
        for number, noise in enumerate(self._noises(dynamics, x, u, dw, t)):
            substep = partial(RULES[self.rule], dynamics, cost, u=u, noise=noise, t=later(t, number * self.h), h=self.h)
            x, part = (
                _as_a_call(substep, x) if self.substeps > 2 and is_outlining() and isinstance(x, Traced) else substep(x)
            )
            costs.append(part)
        return x, reduce(add, costs)

    def split(self, dw: Array) -> list[Array]:
        """Each substep's increment."""
        parts = dw.reshape(*dw.shape[:-1], self.substeps, -1)
        return [parts[..., j, :] for j in range(self.substeps)]

    def bridge(self, dw: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The substeps' increments (N, s v), drawn so that they add up to those of the steps, `dw` (N, v)."""
        parts = rng.normal(0, self.h**0.5, (len(dw), self.substeps, dw.shape[-1]))
        return np.asarray(parts + (dw - parts.sum(axis=1))[:, None] / self.substeps).reshape(len(dw), -1)

    def _noises(self, dynamics: Dynamics, x: Array, u: Array, dw: Array | None, t: Any) -> list[Any]:
        if dw is None:
            return [None] * self.substeps
        width, v = np.shape(dw)[-1:], dynamics.noise_dim
        if width == (self.substeps * v,):
            parts = [dw] if self.substeps == 1 else self.split(dw)
            return [lambda x, t, part=part: matvec(dynamics.diffusion(x, u, t), part) for part in parts]
        if width != (v,):
            shapes = " or ".join(f"(..., {size})" for size in dict.fromkeys([v, self.substeps * v]))
            raise InputError(f"dw must have shape {shapes}, but has shape {tuple(np.shape(dw))}.")
        # One increment for the whole step is spread evenly. Taking Σ afresh would then be Stratonovich's integral.
        share = matvec(dynamics.diffusion(x, u, t), dw) / self.substeps
        return [lambda x, t: share] * self.substeps


def _as_a_call(substep: Callable[[Array], Pair], x: Traced) -> Pair:
    def on_nodes(inputs: list) -> list:
        x_next, cost = substep(nodes(inputs).reshape(x.shape))
        return flat(x_next, np.broadcast_to(nodes(cost), x.shape[:-1]))

    results = nodes(outlined(on_nodes, flat(x)))
    return results[: x.size].reshape(x.shape), results[x.size :].reshape(x.shape[:-1])


def implied_drift(x: np.ndarray, x_next: np.ndarray, dt: float) -> np.ndarray:
    """The drift under which one Euler step leads from x to x_next."""
    return np.asarray((x_next - x) / dt)
