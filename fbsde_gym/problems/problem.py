"""A finite-horizon stochastic optimal control problem.

dx = (f(x,t) + G(x,t) u) dt + Σ(x,t) dw        J = Σₖ (q(x[k]) + ℓ(u[k])) Δt + g(x[N])
x: (..., n)    u: (..., m)    dw and z: (..., v)    t: seconds
"""

from __future__ import annotations

import pickle
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np

from fbsde_gym.checks import (
    MAX_STEPS,
    InputError,
    as_floats,
    as_number,
    as_vector,
    check_keywords,
)
from fbsde_gym.problems.control import QuadraticCost, SaturatingCost, as_weight_matrix
from fbsde_gym.problems.functions import ModelFunction, as_batch, spread
from fbsde_gym.problems.gamma import Gamma
from fbsde_gym.tracing.arrays import Array, matvec, namespace

STATE_LIMIT = 1e4
UNCONSTRAINED_REACH = 5.0  # half-width of an unconstrained action box, in units of u_scale


class Problem:
    """Dynamics, costs and horizon. Its functions take NumPy arrays or torch tensors and return the same kind.

    Args:
        f: drift `f(x, t)`, shape (..., n). It may be a `torch.nn.Module`.
        G: control gain `G(x, t)`, shape (..., n, m).
        Sigma: diffusion `Sigma(x, t)`, shape (..., n, v).
        q: running state cost `q(x)`, shape (...).
        g: terminal cost `g(x)`, shape (...). Any of these five may be a constant instead.
        R: control weight: a number, a diagonal, or a positive definite (m, m) matrix.
        x0: the start state.
        horizon: the length of an episode in seconds, a multiple of `dt`.
        dt: the time step in seconds.
        u_max: a limit for all controls or for each. None leaves them unconstrained.
        u_scale: the size of a typical control when unconstrained. The action box is ±5 u_scale.
            By default it is the constant control that costs as much as doing nothing.
        start_spread: half-widths of a uniform box of starts around x0.
        success: `success(x)`, whether final states (..., n) count as a success.
        target: a state to mark in plots.
        name, state_names, control_names: labels for reports and plots.
    """

    def __init__(
        self,
        *,
        f: Any,
        G: Any,
        Sigma: Any,
        q: Any,
        g: Any,
        R: Any,
        x0: Any,
        horizon: float,
        dt: float,
        u_max: Any = None,
        u_scale: Any = None,
        start_spread: Any = 0.0,
        success: Callable[[np.ndarray], Any] | None = None,
        target: Any = None,
        name: str = "problem",
        state_names: Sequence[str] | None = None,
        control_names: Sequence[str] | None = None,
        **unknown: Any,
    ) -> None:
        self._arguments = {key: value for key, value in locals().items() if key not in ("self", "unknown")}
        check_keywords(unknown, self._arguments)
        self.name = name
        self.settings: dict[str, Any] | None = None  # what rebuilds a built-in system
        self.horizon = as_number("horizon", horizon, "positive")
        self.dt = as_number("dt", dt, "positive")
        self.steps = _count_steps(self.horizon, self.dt)

        self.x0 = np.atleast_1d(as_floats("x0", x0))
        if self.x0.ndim != 1 or not self.x0.size or np.abs(self.x0).max() >= STATE_LIMIT:
            raise InputError(f"x0 must be one state of shape (n,), within ±{STATE_LIMIT:g}, not {x0!r}.")
        n = self.state_dim = len(self.x0)
        spread_given = 0.0 if start_spread is None else start_spread
        self.start_spread = as_vector("start_spread", spread_given, n, "non-negative", repeat=True)
        self.target = None if target is None else as_vector("target", target, n)

        probes = self.probe_states = _states_near(self.x0)
        self.f = ModelFunction("f", f, (n,), probes, timed=True)
        self.G = ModelFunction("G", G, (n, None), probes, timed=True)
        self.Sigma = ModelFunction("Sigma", Sigma, (n, None), probes, timed=True)
        self.q = ModelFunction("q", q, (), probes, timed=False)
        self.g = ModelFunction("g", g, (), probes, timed=False)
        self.success = None if success is None else ModelFunction("success", success, (), probes, timed=False)
        m = self.control_dim = self.G.shape[1]
        self.noise_dim = self.Sigma.shape[1]
        self._gamma = Gamma(self.G, self.Sigma, probes, self.probe_times)

        self.R = as_weight_matrix(R, m)
        self.u_max = None if u_max is None else as_vector("u_max", u_max, m, "positive", repeat=True)
        self._given_scale = None if u_scale is None else as_vector("u_scale", u_scale, m, "positive", repeat=True)
        self._cost = QuadraticCost(self.R) if self.u_max is None else SaturatingCost(self.R, self.u_max)
        self.state_names = _labels("state_names", state_names, "x", n)
        self.control_names = _labels("control_names", control_names, "u", m)

    def Gamma(self, x: Array, t: Any = 0.0) -> Array:
        """The least-norm Γ with G = Σ Γ, shape (..., v, m)."""
        x = as_batch("x", x, self.state_dim)
        return spread(self._gamma(x, t), (*x.shape[:-1], self.noise_dim, self.control_dim))

    def control_cost(self, u: Array) -> Array:
        """ℓ(u), shape (...). A constrained control must lie within its limit."""
        return self._cost(as_batch("u", u, self.control_dim))

    def optimal_control(self, x: Array, z: Array, t: Any = 0.0) -> Array:
        """The control that minimises the Hamiltonian, given z = Σᵀ∇V."""
        x, z = as_batch("x", x, self.state_dim), as_batch("z", z, self.noise_dim)
        return self.control_for_price(matvec(self._gamma(x, t).mT, z))

    def control_for_price(self, p: Array) -> Array:
        """The u that minimises ℓ(u) + pᵀu. The optimal price is p = Γᵀz = Gᵀ∇V."""
        return self._cost.minimiser(p)

    def step(self, x: Array, u: Array, dw: Array, t: Any) -> tuple[Array, Array]:
        """One Euler–Maruyama step with dw ~ N(0, Δt I): the next state, and the cost (q + ℓ) Δt."""
        drift = self.f.compact(x, t) + matvec(self.G.compact(x, t), u)
        x_next = x + drift * self.dt + matvec(self.Sigma.compact(x, t), dw)
        return x_next, (self.q.compact(x) + self._cost(u)) * self.dt

    def clip_control(self, u: Array) -> Array:
        """`u` within the action box."""
        xp = namespace(u)
        return xp.clip(u, xp.asarray(-self.action_limit, dtype=u.dtype), xp.asarray(self.action_limit, dtype=u.dtype))

    @cached_property
    def u_scale(self) -> np.ndarray:
        """The size of a typical control: u_max, if there is one."""
        if self.u_max is not None:
            return self.u_max
        if self._given_scale is not None:
            return self._given_scale
        share = self._cost_of_doing_nothing() / self.control_dim
        return np.sqrt(2 * share / (np.diag(self.R) * self.horizon))

    @cached_property
    def action_limit(self) -> np.ndarray:
        """The half-widths of the action box."""
        return self.u_scale * (UNCONSTRAINED_REACH if self.u_max is None else 1.0)

    def replace(self, **changes: Any) -> Problem:
        """A copy with some of the constructor's arguments changed."""
        arguments: dict[str, Any] = self._arguments | {"name": self.name} | changes
        return Problem(**arguments)

    def fingerprint(self) -> dict[str, np.ndarray]:
        """Numbers that tell this task from another, including its functions' values at fixed states."""
        with np.errstate(all="ignore"):
            values = {
                function.name: np.stack([function(self.probe_states[:3], t) for t in self.probe_times])
                for function in (self.f, self.G, self.Sigma, self.q, self.g)
            }
        sizes = {"dimensions": [self.state_dim, self.control_dim, self.noise_dim]}
        # A derived box comes from a simulation, which another processor may round differently.
        box: Any = [] if self.u_max is None and self._given_scale is None else self.action_limit
        limits: dict[str, Any] = {"u_max": [] if self.u_max is None else self.u_max, "action box": box}
        numbers = {name: getattr(self, name) for name in ("horizon", "dt", "R", "x0", "start_spread")}
        return {name: np.array(value, float).ravel() for name, value in (sizes | numbers | limits | values).items()}

    @property
    def probe_times(self) -> list[float]:
        return [step * self.dt for step in (0, self.steps // 3, self.steps - 1)]

    def _cost_of_doing_nothing(self, episodes: int = 64) -> float:
        rng = np.random.RandomState(0)  # NumPy keeps this generator's numbers fixed across versions
        x = self.x0 + self.start_spread * rng.uniform(-1, 1, (episodes, self.state_dim))
        u, total = np.zeros((episodes, self.control_dim)), np.zeros(episodes)
        with np.errstate(all="ignore"):
            for k in range(self.steps):
                x, cost = self.step(x, u, rng.normal(0, self.dt**0.5, (episodes, self.noise_dim)), k * self.dt)
                x, total = within_state_limit(x), total + cost
            total = np.abs(total + self.g(x))
        return float(np.mean(total[np.isfinite(total)])) or 1.0

    def __reduce__(self) -> tuple[Any, ...]:
        # cloudpickle carries lambdas and a script's functions to other processes.
        return _rebuild, (cloudpickle.dumps(self._arguments | {"name": self.name}), self.settings)

    def __repr__(self) -> str:
        sizes = f"n={self.state_dim}, m={self.control_dim}, v={self.noise_dim}"
        return f"Problem({self.name!r}, {sizes}, horizon={self.horizon:g}, dt={self.dt:g})"


def within_state_limit(x: np.ndarray) -> np.ndarray:
    return np.clip(np.nan_to_num(x, nan=STATE_LIMIT), -STATE_LIMIT, STATE_LIMIT)


def _rebuild(arguments: bytes, settings: dict[str, Any] | None) -> Problem:
    problem = Problem(**pickle.loads(arguments))
    problem.settings = settings
    return problem


def _count_steps(horizon: float, dt: float) -> int:
    if horizon / dt > MAX_STEPS + 0.5:
        raise InputError(f"horizon / dt is {horizon / dt:,.0f} steps, over the limit of {MAX_STEPS:,}. Raise dt.")
    steps = max(1, round(horizon / dt))
    if abs(steps * dt - horizon) > 1e-9 * horizon:
        raise InputError(f"horizon {horizon:g} must be a multiple of dt {dt:g}. The nearest is {steps * dt:g}.")
    return steps


def _states_near(x0: np.ndarray) -> np.ndarray:
    """x0 and a few fixed neighbours. Their count differs from n, so that a swapped axis shows."""
    count = 11 if len(x0) != 11 else 13
    return x0 + np.sin(np.outer(np.arange(count), 1.0 + np.arange(len(x0)) ** 1.5)) * 0.7


def _labels(name: str, given: Sequence[str] | None, letter: str, size: int) -> tuple[str, ...]:
    if given is not None and len(given) != size:
        raise InputError(f"{name} must hold {size} names, not {len(given)}.")
    return tuple(given or (f"{letter}[{i}]" for i in range(size)))
