"""One step of the importance-sampled forward and backward SDE, as both engines take it.

    x[k+1] = x[k] + b Δt + Σ Δw + kick        u = the head's control. The problem's integrator takes this step.
    y[k+1] = y[k] − c Δt + zᵀΔw               so g(x[N]) − y[N] = Y − y₀, with Y = J − M and M = Σₖ zᵀΔw

Under a risk aversion θ an adversary adds θ z Δt to Δw, and M gains its cost ½ θ |z|² Δt. That is the likelihood
ratio of the shift, so E exp(θY) on the shifted paths is exactly E exp(θJ) on the true ones.

A path carries (x, J, M, alive, peak): alive is 0 once it has diverged, and peak is the constraint's worst so far.
Under an infinite horizon, alive counts the steps from 1 for the discount, and is negative once the path has diverged.
A subclass may carry more after these, and draw more noise after the kicks.
starts: (n, batch)    noise: (N, channels, batch), holding each substep's Δw and then the kicks
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from fbsde_gym.problems import horizon
from fbsde_gym.problems.angles import features
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver.policy import heads
from fbsde_gym.tracing.arrays import Array, choose, constant, detached, namespace

_NO_PEAK = -1e30


class RolloutParameters(NamedTuple):
    """What training can change without a new trace."""

    terminal_weight: Any = 1.0  # under an infinite horizon, that of the time after the last step
    noise_scale: Any = 1.0  # multiplies Δw
    risk_share: Any = 1.0  # multiplies θ
    cost_size: Any = 1.0
    control_size: Any = 1.0  # (m,)
    constraint_size: Any = 1.0  # (c,): the peak is in these units
    adjoint_scale: Any = 0.0  # (n,): see `FBSDE.clipped_adjoint`


class Totals(NamedTuple):
    """Of each path, or a loss's derivatives in them. Each (batch,)."""

    J: np.ndarray
    M: np.ndarray
    peak: np.ndarray

    @property
    def Y(self) -> np.ndarray:
        return np.asarray(self.J - self.M)


class Carry(NamedTuple):
    """The parts of what a path carries, or of a derivative in it."""

    x: Array  # (..., n)
    J: Array  # (...), as are the next three
    M: Array
    alive: Array
    peak: Array
    more: Array  # (..., any): a subclass's


@dataclass(frozen=True)
class FBSDE:
    problem: Problem
    head: str = "z"
    theta: float = 0.0
    plain_clip: bool = False  # Algorithm 1 differentiates just what it computes

    @cached_property
    def jumping(self) -> np.ndarray:
        """The states that a kick can move."""
        jumps = self.problem.jumps
        return np.flatnonzero(jumps.moments.any(axis=0) if jumps else [])

    @property
    def kick_channels(self) -> slice:
        return slice(self.problem.increment_dim, self.problem.increment_dim + len(self.jumping))

    @property
    def channels(self) -> int:
        return int(self.kick_channels.stop)

    @property
    def carried(self) -> int:
        return int(self.problem.state_dim + len(self.first_totals))

    @property
    def first_totals(self) -> list[float]:
        return [0.0, 0.0, 1.0, _NO_PEAK]

    @cached_property
    def parameter_sizes(self) -> list[int]:
        constraint = self.problem.constraint
        constraints = int(np.prod(constraint.shape)) if constraint else 1
        return [1, 1, 1, 1, self.problem.control_dim, constraints, self.problem.state_dim]

    def packed(self, parameters: RolloutParameters) -> np.ndarray:
        return np.concatenate(
            [np.broadcast_to(value, size) for value, size in zip(parameters, self.parameter_sizes, strict=True)]
        )

    def unpacked(self, numbers: Array) -> RolloutParameters:
        ends = np.cumsum(self.parameter_sizes).tolist()
        return RolloutParameters(
            *(numbers[end - size : end] for size, end in zip(self.parameter_sizes, ends, strict=True))
        )

    def draw_starts(self, rng: np.random.Generator, count: int) -> np.ndarray | None:
        """Whole carries (carried, count), for a rollout that needs more than the problem's own starts."""
        return None

    def parts(self, carry: Array) -> Carry:
        n = self.problem.state_dim
        end = n + len(self.first_totals)
        return Carry._make([carry[..., :n], *(carry[..., i] for i in range(n, end)), carry[..., end:]])

    def estimate(self, carry: Array) -> tuple[Array, Array]:
        """The state and the cost so far, as the policy knows them."""
        return self.parts(carry)[:2]

    def inputs(self, carry: Array) -> Array:
        """The network's. Only under CVaR does it take the last, which is the cost so far."""
        x, spent = self.estimate(carry)
        return namespace(carry).concatenate([features(x, self.problem.angles), spent[..., None]], axis=-1)

    def step(self, carry: Array, outputs: Array, noise: Array, parameters: RolloutParameters, t: Any) -> Array:
        """The next carry."""
        return self.advance(carry, outputs, noise, parameters, t)[0]

    def advance(
        self, carry: Array, outputs: Array, noise: Array, parameters: RolloutParameters, t: Any
    ) -> tuple[Array, Array]:
        """The next (x, J, M, alive, peak), and the control.

        As in the environment, a path that diverges stays where it is, and is charged for it.
        """
        xp, problem, n, v = namespace(carry), self.problem, self.problem.state_dim, self.problem.noise_dim
        (x, J, M, alive, peak, _), z = self.parts(carry), outputs[..., :v]
        u, live = (
            heads.unclipped_control(problem, self.head, self.estimate(carry)[0], outputs, t),
            (alive > 0)[..., None],
        )
        weighted = self._discounting(alive, parameters)
        if problem.u_bounds is not None and not self.plain_clip:
            stiffness = parameters.cost_size / (problem.time_ahead * parameters.control_size**2)
            u, pull = heads.projected(problem, u, parameters.control_size, stiffness)
            J = J + weighted(choose(alive > 0, pull, 0.0) * problem.dt)
        elif problem.u_max is None and np.isfinite(problem.control_bounds).any():
            u = problem.clip_control(u)
        increments, kicks = noise[..., : problem.increment_dim], noise[..., self.kick_channels]
        increments = increments * parameters.noise_scale
        dw, u = reduce(add, problem.scheme.split(increments)), choose(live, u, constant(problem.idle_control, x))
        if self.theta:
            push = self.theta * problem.dt * parameters.risk_share * z
            dw, increments = (
                dw + 0.5 * push,
                increments + xp.concatenate([push / problem.substeps] * problem.substeps, -1),
            )
        x_next, cost = problem.step(x, u, increments, t)
        if not problem.scheme.is_one_euler_step:
            cost = choose(alive > 0, cost, problem.model.cost(x, u, t) * problem.dt)
        M = M + weighted(choose(alive > 0, xp.sum(z * dw, axis=-1), 0.0))
        if len(self.jumping):
            x_next = x_next + kicks @ constant(np.eye(n)[self.jumping], x)
        limit = constant(problem.state_limit, x)
        inside = x_next * x_next <= limit * limit
        x_next = choose(live, choose(inside, x_next, choose(x_next < 0, -limit, limit)), x)
        if problem.is_endless:
            count = detached(xp.abs(alive)) + 1
            alive = choose(xp.all(inside, axis=-1) & (alive > 0), count, -count)
        else:
            alive = choose(xp.all(inside, axis=-1), alive, 0.0)
        totals = [J + weighted(cost), M, alive, self._peak(x, u, peak, parameters, t)]
        return xp.concatenate([x_next, xp.stack(totals, axis=-1)], axis=-1), u

    def finish(self, carry: Array, parameters: RolloutParameters) -> Array:
        """The totals J, M and peak, shape (..., 3)."""
        problem, (x, J, M, alive, peak, _) = self.problem, self.parts(carry)
        peak = self._peak(x, None, peak, parameters, problem.duration)
        weight = parameters.terminal_weight + 0 * alive  # 0 before the horizon, where g need not be finite
        return namespace(carry).stack([J + choose(weight > 0, weight * problem.g(x), 0.0), M, peak], axis=-1)

    def clipped_adjoint(self, d_carry: Array, parameters: RolloutParameters) -> Array:
        """Adjoint clipping: a path's derivative in x, shrunk to where |adjoint_scale · ∂J/∂x| is at most 1.

        A path that runs along the border between two strategies has a derivative that drowns those of all the others.
        """
        xp, d = namespace(d_carry), self.parts(d_carry)
        weight = xp.abs(d.J) + xp.abs(d.peak) / parameters.cost_size
        steepness = xp.sqrt(xp.sum((d.x * parameters.adjoint_scale / weight[..., None]) ** 2, axis=-1))
        factor = choose(steepness > 1, 1 / steepness, 1.0)[..., None]
        return xp.concatenate([d.x * factor, xp.stack([d.J, d.M, d.alive, d.peak], axis=-1), d.more * factor], axis=-1)

    @property
    def first_weight(self) -> float:
        """Of the first step's cost."""
        return 1.0

    def _discounting(self, alive: Array, parameters: RolloutParameters) -> Callable[[Array], Array]:
        """From a step's cost to what it counts for: the problem's `weights_with_tail`."""
        xp, problem = namespace(alive), self.problem
        if not problem.is_endless:
            return lambda cost: cost
        step, (first, share) = detached(xp.abs(alive)) - 1, horizon.tail(problem.step_discount, problem.steps)
        weight = self.first_weight * xp.exp(-problem.discount * problem.dt * step)
        weight = choose(step >= first, weight * (1 + share * parameters.terminal_weight), weight)
        return lambda cost: weight * cost

    def _peak(self, x: Array, u: Array, peak: Array, parameters: RolloutParameters, t: Any) -> Array:
        if self.problem.constraint is None:
            return peak
        values = self.problem.constraint_values(x, t, u) / parameters.constraint_size
        return namespace(x).maximum(peak, namespace(x).max(values, axis=-1))
