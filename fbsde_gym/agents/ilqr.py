"""Iterative LQR: the best noise-free trajectory, held by time-varying linear feedback.

The unknown at each step is the price p in u = argmin ℓ(u) + pᵀu, so every trial control respects the limits.
S trajectories are optimised side by side from different first guesses, since the problem is not convex.

x: (N + 1, S, n)    p, u: (N, S, m)    gains: (N, S, m, n)
"""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fbsde_gym.agents.base import FeedbackAgent
from fbsde_gym.checks import InputError, as_count, as_seed
from fbsde_gym.evaluation.curves import CurvePoint
from fbsde_gym.problems.problem import within_state_limit

_STEP_SIZES = 0.4 ** np.arange(8)
_PATIENCE = 10  # iterations in which another guess may still overtake the best
_NUDGE = 1e-3  # for central differences; large enough for a float32 model


class _Plan(NamedTuple):
    x: np.ndarray
    p: np.ndarray
    cost: np.ndarray  # (S,)


class ILQRAgent(FeedbackAgent):
    """u = clip(ū[k] + K[k] (x − x̄[k])). It uses the model, but plans from x0 as if there were no noise."""

    def __init__(self, env: Any, *, seed: int = 0, guesses: int = 8) -> None:
        super().__init__(env)
        self.seed, self.guesses = as_seed(seed), as_count("guesses", guesses, 1000)
        self.nominal_cost = float("nan")  # J of the trajectory, without noise
        self._law: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        self._simulated_steps = 0

    def learn(self, iterations: int = 300) -> ILQRAgent:
        began, self._simulated_steps = time.perf_counter(), 0
        with np.errstate(all="ignore"):
            plan, damping, lowest = self._first_guesses(), np.ones(self.guesses), []
            for _ in range(as_count("iterations", iterations, 10**6)):
                better = self._line_search(plan, *self._backward_pass(plan, damping)[:2])
                damping = np.where(better.cost < plan.cost, damping / 3, damping * 10 + 1e-3).clip(max=1e12)
                plan = better
                lowest.append(plan.cost.min())
                if len(lowest) > _PATIENCE and lowest[-1 - _PATIENCE] - lowest[-1] <= 1e-6 * abs(lowest[-1]):
                    break
            best = int(np.argmin(plan.cost))
            plan = _Plan(plan.x[:, [best]], plan.p[:, [best]], plan.cost[[best]])
            _, price_gains, slopes = self._backward_pass(plan, np.zeros(1))
        self._law = plan.x[:, 0], self.problem.control_for_price(plan.p[:, 0]), (slopes @ price_gains)[:, 0]
        self.nominal_cost = float(plan.cost[0])
        self.history = [CurvePoint(time.perf_counter() - began, self._simulated_steps, self.nominal_cost)]
        return self

    def feedback(self, x: np.ndarray, step: int) -> np.ndarray:
        if self._law is None:
            raise InputError("This agent has no plan yet. Call learn() first.")
        states, controls, gains = self._law
        return np.asarray(self.problem.clip_control(controls[step] + (x - states[step]) @ gains[step].T))

    def _step(self, x: np.ndarray, u: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        self._simulated_steps += x[..., 0].size
        return self.problem.step(x, u, np.zeros(self.problem.noise_dim), k * self.problem.dt)

    def _roll_out(self, price: Callable[[int, np.ndarray], np.ndarray], batch: tuple[int, ...]) -> _Plan:
        problem = self.problem
        x, p, total = [np.tile(problem.x0, (*batch, 1))], [], np.zeros(batch)
        for k in range(problem.steps):
            p.append(price(k, x[k]))
            x_next, cost = self._step(x[k], problem.clip_control(problem.control_for_price(p[k])), k)
            x.append(within_state_limit(x_next))
            total += cost
        return _Plan(np.array(x), np.array(p), np.nan_to_num(total + problem.g(x[-1]), nan=np.inf, posinf=np.inf))

    def _first_guesses(self) -> _Plan:
        """Zero control, and slow waves of random size, period and phase."""
        problem, rng = self.problem, np.random.default_rng(self.seed)
        size, turns, phase = rng.random((3, self.guesses, problem.control_dim))
        size[0] = 0
        time_left = np.linspace(1, 0, problem.steps)[:, None, None]
        prices = (size * problem.u_scale * np.sin(2 * np.pi * (2 * turns * time_left + phase))) @ problem.R
        return self._roll_out(lambda k, x: prices[k], (self.guesses,))

    def _line_search(self, plan: _Plan, shifts: np.ndarray, gains: np.ndarray) -> _Plan:
        def price(k: int, x: np.ndarray) -> np.ndarray:
            correction = (gains[k] @ (x - plan.x[k])[..., None])[..., 0]
            return np.asarray(plan.p[k] + _STEP_SIZES[:, None, None] * shifts[k] + correction)

        trials = self._roll_out(price, (len(_STEP_SIZES), len(plan.cost)))
        best = np.argmin(trials.cost, axis=0), np.arange(len(plan.cost))
        improved = trials.cost[best] < plan.cost
        x = np.where(improved[:, None], trials.x[:, *best], plan.x)
        p = np.where(improved[:, None], trials.p[:, *best], plan.p)
        return _Plan(x, p, np.minimum(trials.cost[best], plan.cost))

    def _backward_pass(self, plan: _Plan, damping: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The Newton step δp = shift + gain · δx, and the slopes ∂u/∂p."""
        problem = self.problem
        n, m, dt = problem.state_dim, problem.control_dim, problem.dt
        u = problem.clip_control(problem.control_for_price(plan.p))
        slopes = _jacobian(problem.control_for_price, plan.p, 1e-4 * (np.diag(problem.R) * problem.u_scale).min())
        q_x, q_xx = _convex_model(problem.q, plan.x[:-1])
        V_x, V_xx = _convex_model(problem.g, plan.x[-1])
        shifts, gains = np.empty(u.shape), np.empty((*u.shape, n))
        for k in reversed(range(problem.steps)):
            point = np.concatenate([plan.x[k], u[k]], axis=-1)
            jacobian = _jacobian(lambda y: self._step(y[..., :n], y[..., n:], k)[0], point)  # noqa: B023
            A, B, D = jacobian[..., :n], jacobian[..., n:], slopes[k]
            Q_u, Q_ux = B.mT @ V_x / dt - plan.p[k, ..., None], B.mT @ V_xx @ A / dt  # ℓ'(u) = −p
            H = B.mT @ V_xx @ B / dt + damping[:, None, None] * problem.R
            step = np.linalg.solve(np.eye(m) - np.nan_to_num(H @ D), np.concatenate([Q_u, Q_ux], axis=-1))
            shifts[k], gains[k] = step[..., 0], step[..., 1:]
            V_x = q_x[k] * dt + A.mT @ V_x + dt * Q_ux.mT @ D @ step[..., :1]
            V_xx = q_xx[k] * dt + A.mT @ V_xx @ A + dt * Q_ux.mT @ D @ gains[k]
            V_xx = (V_xx + V_xx.mT) / 2
        return shifts, gains, slopes


def _jacobian(function: Callable[[np.ndarray], np.ndarray], x: np.ndarray, nudge: float = _NUDGE) -> np.ndarray:
    """Of a function from (..., a) to (..., b), shape (..., b, a)."""
    nudges = nudge * np.eye(x.shape[-1])
    up, down = np.split(function(x[..., None, :] + np.vstack([nudges, -nudges])), 2, axis=-2)
    return np.asarray((up - down).mT / (2 * nudge))


def _convex_model(cost: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gradient (..., n, 1), and the Hessian with its negative curvature removed."""
    if x.ndim > 1 and x.size * x.shape[-1] ** 2 > 2**21:  # in pieces: the differences take 4 n² states each
        gradients, hessians = zip(*(_convex_model(cost, part) for part in x), strict=True)
        return np.array(gradients), np.array(hessians)

    def gradient(y: np.ndarray) -> np.ndarray:
        return _jacobian(lambda points: cost(points)[..., None], y)[..., 0, :]

    curvatures, axes = np.linalg.eigh(np.nan_to_num(_jacobian(gradient, x), posinf=0, neginf=0))
    return gradient(x)[..., None], axes * curvatures.clip(0)[..., None, :] @ axes.mT
