"""One step of the importance-sampled forward and backward SDE, and what an engine does with it.

    x[k+1] = x[k] + (f + G u) Δt + Σ Δw        u = the control law of z
    y[k+1] = y[k] − (q + ℓ) Δt + zᵀΔw          so g(x[N]) − y[N] = Y − y₀, with Y = J − Σₖ zᵀΔw

starts: (n, batch)    noise: (N, v, batch)    J and Y: (batch,)
"""

from typing import Any, Protocol

import numpy as np

from fbsde_gym.problems.problem import STATE_LIMIT, Problem
from fbsde_gym.solver.networks import Policy
from fbsde_gym.tracing.arrays import Array, namespace


def fbsde_step(problem: Problem, x: Array, z: Array, dw: Array, t: Any) -> tuple[Array, Array, Array]:
    """The next state, the running cost and zᵀΔw. Controls and states are clipped as in the environment."""
    xp = namespace(x)
    u = problem.optimal_control(x, z, t)
    if problem.u_max is None:
        u = problem.clip_control(u)
    x_next, cost = problem.step(x, u, dw, t)
    return xp.clip(x_next, -STATE_LIMIT, STATE_LIMIT), cost, xp.sum(z * dw, axis=-1)


class Engine(Protocol):
    """Rolls a batch of paths forward, and differentiates that rollout."""

    name: str

    def forward(
        self, policy: Policy, starts: np.ndarray, noise: np.ndarray, terminal_weight: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """J and Y of each path, with g multiplied by `terminal_weight`."""

    def backward(self, dJ: np.ndarray, dY: np.ndarray) -> np.ndarray:
        """The gradient of Σ (dJ · J + dY · Y) in the weights, for the last `forward`."""

    def states(self) -> np.ndarray:
        """x[0] … x[N−1] of the last `forward`, shape (N, n, batch)."""
