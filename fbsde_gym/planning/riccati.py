"""The Riccati recursion about S trajectories, in the variables (δx, 1, δu), so that one matrix holds each model.

F: (K, S, n + 1, n + 1 + m)    C: (K, S, n + 1 + m, n + 1 + m)    V: (S, n + 1, n + 1)
The next (δx, 1) is F y, a step costs ½ yᵀC y, and the cost to go is ½ (δx, 1)ᵀ V (δx, 1).
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fbsde_gym.planning.model import Model
from fbsde_gym.problems.control import is_diagonal
from fbsde_gym.tracing.arrays import Array

_FLATTEST = 1e-12  # the least slope of a saturating control
_CLAMP = 1e12  # times its curvature holds a control on its bound


class Quadratic(NamedTuple):
    F: np.ndarray
    C: np.ndarray
    V: np.ndarray  # at the end
    slopes: np.ndarray  # (K, S, m): ∂u/∂raw
    sides: np.ndarray  # (K, S, m): −1 on the low bound, 1 on the high one, else 0
    discounts: np.ndarray  # (K,): the weight of the next step over that of this one


class Stage(NamedTuple):
    step: int
    gains: np.ndarray  # (S, m, n + 1): δu is this times (δx, 1)
    Q: np.ndarray  # the cost to go in (δx, 1, δu)
    following: np.ndarray  # V at the next step, as the noise distorts it under risk aversion


class BreakdownError(ArithmeticError):
    """E exp(θJ) is infinite in the quadratic model."""


def approximate(model: Model, x: np.ndarray, raw: np.ndarray, penalties: np.ndarray) -> Quadratic:
    """Linear dynamics and a convex cost about trajectories, which need not obey the dynamics."""
    problem, n, m, u = model.problem, model.n, model.m, model.control(raw)
    running, terminal = model.expand(x, u, penalties)
    model.simulated_steps += raw[..., 0].size * (n + m)
    count, steps = raw.shape[:2]
    F, C = np.zeros((steps, count, n + 1, n + 1 + m)), np.zeros((steps, count, n + 1 + m, n + 1 + m))
    jacobian, gradient = running.jacobian.swapaxes(0, 1), running.gradient.swapaxes(0, 1)
    F[..., :n, :n], F[..., :n, n + 1 :], F[..., n, n] = jacobian[..., :n], jacobian[..., n:], 1
    F[..., :n, n] = problem.geometry.difference(running.next_state, x[:, 1:]).swapaxes(0, 1)
    states, controls, raw, u = slice(n), slice(n + 1, None), raw.swapaxes(0, 1), u.swapaxes(0, 1)
    slopes = np.ones_like(u) if problem.u_max is None else np.maximum(1 - (u / problem.u_max) ** 2, _FLATTEST)
    convex = _convex if model.clips_curvature else np.asarray
    if problem.is_affine and problem.scheme.is_one_euler_step and problem.mixed_entries is None:  # ℓ alone has u
        C[..., states, states] = convex(running.hessian[..., :n, :n]).swapaxes(0, 1)
    else:
        variables = np.delete(np.arange(n + 1 + m), n)
        C[..., variables[:, None], variables] = convex(running.hessian).swapaxes(0, 1)
    if problem.is_affine:  # ℓ′(u) = R raw
        C[..., controls, controls] += problem.R * problem.dt / slopes[..., None]
        gradient = gradient + np.concatenate([np.zeros((steps, count, n)), raw @ problem.R * problem.dt], axis=-1)
    C[..., n, states] = C[..., states, n] = gradient[..., :n]
    C[..., n, controls] = C[..., controls, n] = gradient[..., n:]
    V = np.zeros((count, n + 1, n + 1))
    V[:, :n, :n] = convex(terminal.hessian[..., :n, :n])
    V[:, n, :n] = V[:, :n, n] = terminal.gradient[:, :n]
    low, high = problem.control_bounds
    if (locked := n + 1 + np.flatnonzero(low == high)).size:
        F[..., locked] = C[..., locked] = C[..., locked, :] = 0
        C[..., locked, locked] = 1
    sides = (1 * (u >= high) - (u <= low)) * (problem.u_max is None)
    weights = np.maximum(model.weights(steps), 1e-300)
    return Quadratic(F, C, V, slopes, sides, np.append(weights[1:] / weights[:-1], problem.step_discount))


def _convex(hessians: np.ndarray) -> np.ndarray:
    """Without the negative curvature, found in units that make the diagonal 1."""
    if not np.isfinite(hessians.sum()):
        hessians = np.nan_to_num(hessians, posinf=0, neginf=0)
    if is_diagonal(hessians):
        return hessians.clip(0)
    diagonal = np.abs(np.diagonal(hessians, axis1=-2, axis2=-1))
    unit = np.sqrt(diagonal.reshape(len(hessians), -1, diagonal.shape[-1]).max(axis=1))
    unit = np.where(unit > 0, unit, 1.0).reshape(len(hessians), *[1] * (hessians.ndim - 2), -1)
    scaled = hessians / unit / unit.mT
    try:
        np.linalg.cholesky(scaled + 1e-9 * np.eye(scaled.shape[-1]))
    except np.linalg.LinAlgError:
        curvatures, axes = np.linalg.eigh(scaled)
        return np.asarray((axes * curvatures.clip(0)[..., None, :] @ axes.mT) * unit * unit.mT)
    return hessians


def sweep(
    model: Quadratic, damping: np.ndarray, theta: float = 0.0, noise: np.ndarray | None = None
) -> Iterator[Stage]:
    """From the last step to the first. `damping` (S, m, m) is added to the curvature in u.

    Under a risk aversion θ, `noise` (K, n, v) is Σ √Δt.
    """
    V, on_a_bound = model.V, np.count_nonzero(model.sides, axis=(1, 2)).tolist()
    for k, discount in reversed(list(enumerate(model.discounts.tolist()))):
        V = V if discount == 1 else discount * V
        if theta and noise is not None:
            V = _distorted(V, np.pad(noise[k], [(0, 1), (0, 0)]), theta)
        F = model.F[k]
        Q = F.mT @ (V @ F)
        Q += model.C[k]
        gains = gains_of(Q, damping, model.sides[k] if on_a_bound[k] else None)
        yield Stage(k, gains, Q, V)
        V = value_of(Q, gains)


def gains_of(Q: Array, damping: Array, sides: Array | None) -> Array:
    m = damping.shape[-1]
    curvature, coupling = Q[:, -m:, -m:] + damping, Q[:, -m:, :-m]
    if sides is not None:
        pressed = sides * coupling[..., -1] < 0
        curvature = curvature * (1 + _CLAMP * pressed[..., None] * np.eye(m))
    return coupling / -curvature if m == 1 else _solve(-curvature, coupling)


def value_of(Q: Array, gains: Array) -> Array:
    size = gains.shape[-1]
    V = Q[:, size:, :size].mT @ gains + Q[:, :size, :size]
    return 0.5 * (V + V.mT)  # on an unstable plant, the least asymmetry grows without end


def stationary(model: Quadratic, damping: np.ndarray, tolerance: float = 1e-10) -> tuple[Stage, int]:
    """Repeat a model of one step until V settles, which solves the algebraic Riccati equation. Also gives how often."""
    most = math.ceil(math.log(tolerance) / math.log(model.discounts[0]))
    repeated = Quadratic(*(a if a is model.V else np.broadcast_to(a, (most, *a.shape[1:])) for a in model))
    before = np.array(np.inf)
    for count, stage in enumerate(sweep(repeated, damping), start=1):  # noqa: B007
        now = stage.following[:, :-1]  # without the constant, which settles only as fast as the discount
        sizes = np.sqrt(np.abs(np.diagonal(stage.following, axis1=1, axis2=2)))
        if not (np.abs(now - before) > tolerance * sizes[:, :-1, None] * sizes[:, None]).any():
            break
        before = now
    return stage._replace(step=0), count


def has_a_minimum(model: Quadratic) -> bool:
    """Whether the cost to go curves upwards in u at every step, which a stage's own cost need not."""
    size, m = model.V.shape[-1], model.slopes.shape[-1]
    free = model._replace(sides=0 * model.sides)
    try:
        for stage in sweep(free, np.zeros((1, m, m))):
            curvature = stage.Q[:, size:, size:]
            if not np.isfinite(np.linalg.cholesky(curvature)).all():
                return False
    except np.linalg.LinAlgError:
        return False
    return True


def _solve(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(a, b)
    except np.linalg.LinAlgError:  # one singular trajectory must not end the others
        return np.linalg.pinv(np.nan_to_num(a, posinf=0, neginf=0)) @ b


def _distorted(V: np.ndarray, noise: np.ndarray, theta: float) -> np.ndarray:
    """The quadratic form of (1/θ) ln E exp(θ V(x + noise · ε))."""
    exposure = V @ noise
    room = np.eye(noise.shape[1]) - theta * noise.T @ exposure
    if not np.isfinite(room).all() or np.linalg.eigvalsh(room).min() <= 0:
        raise BreakdownError
    return np.asarray(V + theta * exposure @ np.linalg.solve(room, exposure.mT))
