"""A problem's model at given states and controls.

x: (..., n)    u: (..., m)    dw and z: (..., v)    t: seconds. Each result is of x's kind: a NumPy array or a tensor.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from fbsde_gym.checks import InputError
from fbsde_gym.hints import Numbers
from fbsde_gym.problems.control import QuadraticCost
from fbsde_gym.problems.definition import Definition
from fbsde_gym.problems.functions import ModelFunction, as_batch, spread
from fbsde_gym.problems.integrators import RunningCost
from fbsde_gym.tracing.arrays import Array, choose, constant, matvec, namespace


class Equations(Definition):
    """The part of `Problem` that evaluates its model."""

    # Of the paper's class alone.
    f: ModelFunction
    G: ModelFunction
    Sigma: ModelFunction
    q: ModelFunction
    R: np.ndarray

    def drift(self, x: Numbers, u: Numbers, t: float = 0.0) -> Array:
        """The drift, b(x, u, t).

        Args:
            x: states, shape (..., n), in the model's units.
            u: controls, shape (..., m), in the model's units.
            t: the time in seconds. By default 0.

        Returns:
            Shape (..., n), for each second.

        Raises:
            ValueError: if an array has another shape.
        """
        return self._spread_out(self.model.drift, x, u, t, self.state_dim)

    def diffusion(self, x: Numbers, u: Numbers, t: float = 0.0) -> Array:
        """The diffusion, Σ(x, u, t).

        Args:
            x: states, shape (..., n), in the model's units.
            u: controls, shape (..., m), in the model's units.
            t: the time in seconds. By default 0.

        Returns:
            Shape (..., n, v).

        Raises:
            ValueError: if an array has another shape.
        """
        return self._spread_out(self.model.diffusion, x, u, t, self.state_dim, self.noise_dim)

    def cost(self, x: Numbers, u: Numbers, t: float = 0.0) -> Array:
        """The running cost, c(x, u, t).

        Args:
            x: states, shape (..., n), in the model's units.
            u: controls, shape (..., m), in the model's units.
            t: the time in seconds. By default 0.

        Returns:
            Shape (...), for each second.

        Raises:
            ValueError: if an array has another shape.
        """
        return self._spread_out(self.model.cost, x, u, t)

    def _spread_out(self, function: Callable[..., Array], x: Array, u: Array, t: Any, *shape: int) -> Array:
        x, u = as_batch("x", x, self.state_dim), as_batch("u", u, self.control_dim)
        batch = np.broadcast_shapes(x.shape[:-1], u.shape[:-1])
        return spread(function(*(spread(a, (*batch, a.shape[-1])) for a in (x, u)), t), (*batch, *shape))

    def Gamma(self, x: Numbers, t: float = 0.0) -> Array:
        """The least-norm Γ with G = Σ Γ.

        Args:
            x: states, shape (..., n), in the model's units.
            t: the time in seconds. By default 0.

        Returns:
            Shape (..., v, m).

        Raises:
            ValueError: if there is no such Γ, or the problem is a general one.
        """
        x = as_batch("x", x, self.G.shape[0])
        return spread(self.model.gamma(x, t), (*x.shape[:-1], self.noise_dim, self.control_dim))

    def control_cost(self, u: Numbers) -> Array:
        """The control cost, ℓ(u).

        Args:
            u: controls, shape (..., m). Under `u_max` they must lie within it.

        Returns:
            Shape (...), for each second.

        Raises:
            ValueError: if the problem is a general one.
        """
        u = as_batch("u", u, len(self.R))
        return self.model.control_cost(u)

    def optimal_control(self, x: Numbers, z: Numbers, t: float = 0.0) -> Array:
        """The control that minimises the Hamiltonian.

        Args:
            x: states, shape (..., n), in the model's units.
            z: Σᵀ∇V, shape (..., v).
            t: the time in seconds. By default 0.

        Returns:
            Shape (..., m).

        Raises:
            ValueError: as `Gamma` does.
        """
        x, z = as_batch("x", x, self.G.shape[0]), as_batch("z", z, self.noise_dim)
        return self.control_for_price(matvec(self.model.gamma(x, t).mT, z))

    def control_for_price(self, p: Numbers) -> Array:
        """The u that minimises ℓ(u) + pᵀu, within any `u_bounds`.

        Args:
            p: shape (..., m). The optimal control has p = Γᵀz = Gᵀ∇V.

        Returns:
            Shape (..., m).

        Raises:
            ValueError: if the problem is a general one.
        """
        p = as_batch("p", p, len(self.R))
        cost: QuadraticCost = self.model.control_cost
        return cost.minimiser(p) if self.u_bounds is None else cost.minimiser_within(p, *self.u_bounds)

    def step(
        self, x: Numbers, u: Numbers, dw: Numbers | None, t: float, cost: RunningCost | None = None
    ) -> tuple[Array, Array]:
        """One step of the integrator.

        Args:
            x: states, shape (..., n), in the model's units.
            u: controls, shape (..., m), in the model's units.
            dw: Δw, shape (..., v), drawn from N(0, Δt I). Or each substep's own increment, side by side. None means no
                noise.
            t: the time in seconds.
            cost: `cost(x, u, t)` to integrate. By default the problem's running cost.

        Returns:
            The next state (..., n), before any jump, and the running cost over the step (...).

        Raises:
            ValueError: if dw has another shape.
        """
        running = cost or (self.model.cost if self.is_affine else self.cost)
        x_next, total = self.scheme.step(self.model, running, x, u, dw, t)
        if self.scheme.is_one_euler_step:
            return x_next, total
        # A step that diverges is charged at its first rate, as its later stages need not be finite.
        inside = namespace(x_next).all(x_next * x_next <= constant(self.state_limit**2, x_next), axis=-1)
        return x_next, choose(inside, total, running(x, u, t) * self.dt)

    def step_cost(self, x: Numbers, u: Numbers, t: float) -> Array:
        """The running cost over a step without noise.

        Args:
            x: states, shape (..., n), in the model's units.
            u: controls, shape (..., m), in the model's units.
            t: the time in seconds.

        Returns:
            Shape (...).
        """
        return self.cost(x, u, t) * self.dt if self.scheme.is_one_euler_step else self.step(x, u, None, t)[1]

    def readings(self, x: Numbers, t: float = 0.0) -> Array:
        """What the sensors read before their noise.

        Args:
            x: states, shape (..., n), in the model's units.
            t: the time in seconds. By default 0.

        Returns:
            Shape (..., p).

        Raises:
            ValueError: if an array has another shape.
        """
        if self.observe is None:
            return as_batch("x", x, self.state_dim)
        return self.observe(x, t) if self.observe.shape else self.observe(x, t)[..., None]

    def constraint_values(self, x: Numbers, t: float = 0.0, u: Numbers | None = None) -> Array:
        """The entries of `constraint`.

        Args:
            x: states, shape (..., n), in the model's units.
            t: the time in seconds. By default 0.
            u: controls, shape (..., m). By default the entries that depend on them are −∞.

        Returns:
            Shape (..., c).

        Raises:
            ValueError: if the problem has no constraint.
        """
        if self.constraint is None:
            raise InputError(f"{self.name} has no constraint.")
        x, mixed = as_batch("x", x, self.state_dim), self.mixed_entries
        control = constant(self.idle_control, x) if u is None else as_batch("u", u, self.control_dim)
        values = self.constraint(x, t, None if mixed is None else spread(control, (*x.shape[:-1], self.control_dim)))
        values = values if self.constraint.shape else values[..., None]
        if mixed is None or u is not None:
            return values
        return namespace(x).where(constant(1.0 * mixed, x) > 0, constant(np.full(len(mixed), -np.inf), x), values)

    def violation(self, x: Numbers, t: float = 0.0, u: Numbers | None = None) -> Array:
        """The largest of `constraint_values`. Above 0 the constraint is broken.

        Args:
            x: states, shape (..., n), in the model's units.
            t: the time in seconds. By default 0.
            u: controls, shape (..., m). By default the entries that depend on them are left out.

        Returns:
            Shape (...).

        Raises:
            ValueError: if the problem has no constraint.
        """
        values = self.constraint_values(x, t, u)
        return namespace(values).max(values, axis=-1)

    def is_violated(self, x: np.ndarray, step: int) -> np.ndarray:
        """Whether states break the constraint. A NaN counts as broken.

        Args:
            x: states, shape (..., n), in the model's units.
            step: the number of the step, from 0.

        Returns:
            Flags, shape (...).
        """
        with np.errstate(all="ignore"):
            return np.asarray(~(self.violation(x, self.state_times[step].item()) <= 0))

    def control_violates(self, x: np.ndarray, u: np.ndarray, step: int) -> np.ndarray:
        """As `is_violated`, for just the entries that depend on the control.

        Args:
            x: states, shape (..., n), in the model's units.
            u: controls, shape (..., m), in the model's units.
            step: the number of the step, from 0.

        Returns:
            Flags, shape (...).
        """
        if self.mixed_entries is None:
            return np.zeros(x.shape[:-1], dtype=bool)
        with np.errstate(all="ignore"):
            values = self.constraint_values(x, self.state_times[step].item(), u)
        return np.asarray(~(values[..., self.mixed_entries] <= 0).all(axis=-1))
