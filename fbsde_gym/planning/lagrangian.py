"""Constraints for iLQR, by the augmented Lagrangian method (Nocedal and Wright, Numerical Optimization, ch. 17).

Each entry c of the constraint costs weight · max(0, c + shift)² at each step. The shift is the margin plus
multiplier / (2 weight), so it stands for the Lagrange multiplier.

weights, shifts, values: (S, K + 1, c)    scales: (c,)
"""

import numpy as np

from fbsde_gym.planning.ilqr import Trajectories, improve, rescored
from fbsde_gym.planning.model import Model
from fbsde_gym.problems.constraints import MARGIN, values_along
from fbsde_gym.problems.problem import Problem
from fbsde_gym.tracing.arrays import Array

_SLACK = 1e-2  # of a scale: how far inside a plan may stay where its multiplier is not zero
_TUNNELLING = 0.05  # of a scale. Less is a corner that the straight line between two steps cuts.


def enforce(
    model: Model, paths: Trajectories, scales: Array, rounds: int, iterations: int, tolerance: float, growth: float = 10
) -> tuple[Trajectories, np.ndarray]:
    """`improve`, with updates of the multipliers between rounds. Weights grow while the violation does not shrink."""
    paths, gains = paths.take(np.arange(len(paths.cost))), np.zeros((*paths.raw.shape, model.n + 1))
    active, before, margin = np.arange(len(paths.cost)), np.full(len(paths.cost), np.inf), MARGIN * scales
    model.constraint_terms(paths.penalties)[0][:, 0, _of_the_state(model)] = 0  # no control moves the first state
    for _ in range(rounds):
        part = rescored(model, paths.take(active))
        part, gains[active] = improve(model, part, iterations, tolerance, competing=False)
        (weights, shifts), values = model.constraint_terms(part.penalties), values_of(model, part, movable=True)
        updated = np.maximum(shifts + np.nan_to_num(values, posinf=0) + margin, margin)
        violation, slack = ((amount / scales).max(axis=(1, 2)) for amount in (values, shifts - updated))
        unsettled = ((violation > 0) | (slack > _SLACK)) & np.isfinite(part.cost)
        factor = np.where(violation > np.maximum(before[active] / 4, 0), growth, 1.0)[:, None, None]
        weights[unsettled] *= factor[unsettled]
        shifts[unsettled] = (margin + (updated - margin) / factor)[unsettled]
        paths.put(active, part)
        before[active] = violation
        if not (active := active[unsettled]).size:
            break
    return paths, gains


def softened(model: Model, penalties: np.ndarray, most: np.ndarray) -> np.ndarray:
    """The same multipliers under weights of at most `most`."""
    weights, shifts = model.constraint_terms(penalties := penalties.copy())
    shifts *= np.maximum(weights / most, 1)
    np.minimum(weights, most, out=weights)
    return penalties


def values_of(model: Model, paths: Trajectories, movable: bool = False) -> np.ndarray:
    """With `movable`, those that the first state alone decides are −∞."""
    values = values_along(model.problem, paths.x.swapaxes(0, 1), model.control(paths.raw).swapaxes(0, 1))
    if movable:
        values[0, :, _of_the_state(model)] = -np.inf
    return values.swapaxes(0, 1)


def violations(model: Model, paths: Trajectories, scales: np.ndarray, movable: bool = False) -> np.ndarray:
    """(S,): the worst of each trajectory, in scales."""
    return np.asarray((values_of(model, paths, movable) / scales).max(axis=(1, 2)))


def _of_the_state(model: Model) -> slice | np.ndarray:
    return slice(None) if model.problem.mixed_entries is None else ~model.problem.mixed_entries


def tunnels(problem: Problem, x: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """(S,): whether a trajectory passes through a forbidden region between two of its steps."""
    found = np.zeros(len(x), dtype=bool)
    for share in (0.25, 0.5, 0.75):
        between = x[:, :-1] + share * np.diff(x, axis=1)
        at_the_start = _values(problem, np.concatenate([between, x[:, -1:]], axis=1))[:, :-1]
        found |= (np.minimum(at_the_start, _values(problem, between)) > _TUNNELLING * scales).any(axis=(1, 2))
    return found


def _values(problem: Problem, x: np.ndarray) -> np.ndarray:
    return values_along(problem, x.swapaxes(0, 1)).swapaxes(0, 1)
