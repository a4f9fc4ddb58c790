"""Changes of the parameters and the disturbances in the middle of a training path, under an infinite horizon.

They lead the policy to the states that a real change does. No gradient passes back across one, so the policy takes each
value to last, and does not hedge against the next. That would leave an offset.

A step's noise holds a flag for each exogenous state, and then its new value.
"""

from typing import Any

import numpy as np

from fbsde_gym.problems.problem import Problem
from fbsde_gym.steps.layout import Layout, Parts
from fbsde_gym.tracing.arrays import Array, choose, detached, namespace

_CHANGED = 0.5  # the chance that a path has a change, and that an exogenous state takes part in it
_LATEST = 0.6  # of a path, so that the rest is long enough to respond
_CLEARANCE = 0.5  # of a constraint's scale: how near to breaking it a change may bring the state


def layout(problem: Problem) -> Layout:
    count = int(np.count_nonzero(problem.exogenous)) * (problem.is_discounted and problem.terminate is None)
    return Layout(flags=count, values=count)


def draw(problem: Problem, rng: np.random.Generator, noise: np.ndarray) -> None:
    """Fills `noise` (steps, size, batch), which is all zeros. Antithetic pairs share their changes."""
    sizes, at = problem.exogenous[problem.exogenous > 0], layout(problem)
    pairs = np.flatnonzero(rng.random(noise.shape[-1] // 2) < _CHANGED)
    steps, flags = (
        rng.integers(1 + int(_LATEST * (len(noise) - 1)), size=len(pairs)),
        _flags(rng, len(pairs), len(sizes)),
    )
    rows = at.join({"flags": flags, "values": sizes * rng.uniform(-1, 1, flags.shape)})
    noise[steps, :, 2 * pairs] = noise[steps, :, 2 * pairs + 1] = rows


def redrawn(problem: Problem, x: np.ndarray, rng: np.random.Generator, share: float) -> np.ndarray:
    """Starts (count, n) of windows, within their ranges, of which that share has just had a change."""
    if not (exogenous := problem.exogenous > 0).any():
        return x
    sizes, x = problem.exogenous[exogenous], x.copy()
    flags = _flags(rng, len(x), len(sizes)) & (rng.random((len(x), 1)) < share)
    x[:, exogenous] = np.where(flags, sizes * rng.uniform(-1, 1, flags.shape), x[:, exogenous].clip(-sizes, sizes))
    return x


def _flags(rng: np.random.Generator, count: int, size: int) -> np.ndarray:
    """At least one in each row."""
    draws = rng.random((count, size))
    return np.asarray((draws < _CHANGED) | (draws == draws.min(axis=1, keepdims=True)))


def applied(problem: Problem, carry: Parts, noise: Array, constraint_size: Array, t: Any) -> Parts:
    """The carry after any change. The discount begins again there."""
    xp, x, (flags, values) = namespace(noise), carry["x"], layout(problem).split(noise).values()
    columns, places = [x[..., i] for i in range(problem.state_dim)], np.flatnonzero(problem.exogenous).tolist()
    for number, i in enumerate(places):
        columns[i] = choose(flags[..., number] > 0, values[..., number], columns[i])
    changed, happens = xp.stack(columns, axis=-1), xp.sum(flags, axis=-1) > 0
    if problem.constraint is not None:
        old, new = (
            xp.max(problem.dynamics.violation({"x": a}, None, t) / constraint_size, axis=-1) for a in (x, changed)
        )
        happens = happens & (new <= xp.maximum(old, -_CLEARANCE))
    restarted = carry | {"x": changed, "elapsed": xp.zeros(x.shape[:-1])}
    return {
        name: choose(happens[(..., *[None] * (part.ndim - happens.ndim))], detached(restarted[name]), part)
        for name, part in carry.items()
    }
