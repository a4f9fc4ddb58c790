"""Iterative LQR on a batch of trajectories: competing guesses from one start, or one plan from each of many.

x: (S, K + 1, n)    raw: (S, K, m)    penalties: (S, K + 1, e)    cost, damping: (S,)
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fbsde_gym.planning.compiled_sweep import feedback_gains
from fbsde_gym.planning.model import STEP_SIZES, Model
from fbsde_gym.planning.riccati import Quadratic, approximate

_PATIENCE = 10  # iterations in which another guess may still overtake the best
_HOPELESS = 3.0  # times the cost of a best that has settled
_STUCK = 1e9  # a damping at which no step has helped for long


class Trajectories(NamedTuple):
    x: np.ndarray
    raw: np.ndarray
    penalties: np.ndarray
    cost: np.ndarray
    damping: np.ndarray

    def take(self, rows: Any) -> Trajectories:
        return Trajectories(*(part[rows] for part in self))

    def put(self, rows: Any, others: Trajectories) -> None:
        for part, other in zip(self, others, strict=True):
            part[rows] = other


def simulate(
    model: Model, law: Trajectories, gains: np.ndarray | None = None, start: Any = None, sizes: Any = (0.0,)
) -> Trajectories:
    """A line search: follow `law` under feedback at each step size, and keep the cheapest. Diverging costs ∞."""
    problem, n, (count, steps, m) = model.problem, model.n, law.raw.shape
    gains = np.zeros((count, steps, m, n + 1)) if gains is None else gains
    start = law.x[:, 0] if start is None else start
    trials = model.roll_out(start, np.asarray(sizes), law.x, law.raw, gains, law.penalties)
    model.simulated_steps += count * steps * len(sizes)
    final = trials[:, -1, :n].mT
    running = trials[:, :, -1] * model.weights(steps)[:, None]
    costs = running.sum(axis=1) + model.finish(final, None, law.penalties[:, -1:], 0.0)[1]
    costs[~(np.isfinite(costs) & (np.abs(final) < problem.state_limit).all(axis=-1))] = np.inf
    rows, best = np.arange(count), costs.argmin(axis=1)
    chosen = trials[rows, :, :, best]
    x = np.concatenate([start[:, None], chosen[..., :n]], axis=1)
    damping = law.damping / np.where(best == 0, 5.0, 2.0) * np.where(best > 3, 4.0, 1.0)
    return Trajectories(x, chosen[..., n:-1], law.penalties, costs[rows, best], damping)


def damping_matrices(model: Model, paths: Trajectories) -> np.ndarray:
    """A damping of 1 doubles R. A general problem has none, so a typical control is made to cost the whole."""
    problem = model.problem
    if problem.is_affine:
        return np.asarray(paths.damping[:, None, None] * problem.R * problem.dt)
    size = np.where(np.isfinite(paths.cost) & (paths.cost != model.cost_offset), model.size(paths.cost), 1.0)
    weights = (paths.damping + 1e-9) * size / problem.steps
    return np.asarray(weights[:, None, None] * np.diag(problem.control_size**-2.0))


def newton_gains(model: Model, paths: Trajectories, quadratic: Quadratic | None = None) -> np.ndarray:
    """The change of the raw controls for (δx, 1), shape (S, K, m, n + 1)."""
    quadratic = quadratic or approximate(model, paths.x, paths.raw, paths.penalties)
    gains = feedback_gains(quadratic, damping_matrices(model, paths))
    return np.asarray((gains / quadratic.slopes[..., None]).swapaxes(0, 1))


def rescored(model: Model, paths: Trajectories) -> Trajectories:
    """The same trajectories, at their costs under the penalties that they now hold."""
    return simulate(model, paths._replace(damping=np.ones_like(paths.cost)), newton_gains(model, paths))


def always() -> bool:
    return True


def improve(
    model: Model,
    paths: Trajectories,
    iterations: int,
    tolerance: float,
    going_on: Callable[[], bool] = always,
    *,
    competing: bool = True,
) -> tuple[Trajectories, np.ndarray]:
    """The trajectories after up to `iterations`, and each one's latest gains.

    Competing ones stop together, once the best has stood still and no other is about to overtake it.
    """
    paths = paths.take(np.arange(len(paths.cost)))
    gains = np.zeros((*paths.raw.shape, model.n + 1))
    active, history = np.flatnonzero(np.isfinite(paths.cost)), []
    for done in range(iterations):
        if not active.size or (done and not going_on()):
            break
        old = paths.take(active)
        gains[active] = newton_gains(model, old)
        new = simulate(model, old, gains[active], sizes=STEP_SIZES)
        better, change = new.cost < old.cost, np.abs(old.cost - new.cost)
        paths.put(active[better], new.take(better))
        paths.damping[active[~better]] = old.damping[~better] * 10 + 1e-2
        settled = (change <= tolerance * model.size(old.cost)) & (old.damping < 1e-1)
        active = active[~settled & (paths.damping[active] < _STUCK)]
        history.append(paths.cost.copy())
        if competing and len(history) > _PATIENCE:
            pace = (history[-1 - _PATIENCE] - paths.cost)[active]
            behind = paths.cost[active] - paths.cost.min()
            if paths.cost.argmin() not in active and len(history) > 1.5 * _PATIENCE:
                pace = pace * (behind < _HOPELESS * model.size(paths.cost.min()))
            active = active[5 * pace > behind + 50 * tolerance * model.size(paths.cost[active])]
    return paths, gains
