"""A problem's constraint along paths, and the scale on which each of its entries varies.

states: (K, paths, n), the last K of an episode's N + 1    controls: (K − 1, paths, m)
values: (K, paths, c), broken above 0
"""

from itertools import zip_longest

import numpy as np

from fbsde_gym.checks import InputError
from fbsde_gym.problems.problem import Problem

MARGIN = 1e-4  # of an entry's scale. Solvers keep this far inside, so that float32 rounding breaks nothing.
_NUDGE = 1e-4  # of each state's spread
_SAMPLES = 12
AS_A_DIFFERENCE = "Write it as a difference that is ≤ 0 where all is well, such as x[..., 0] - 1 for x ≤ 1."
DURING_THE_DELAY = (
    "during the delay, when no action has arrived and the control is idle. Shorten the delay, start elsewhere, or set "
    "the idle control with u0."
)


def values_along(problem: Problem, states: np.ndarray, controls: np.ndarray | None = None) -> np.ndarray:
    """Without `controls`, the entries that depend on them are −∞."""
    times, applied = problem.state_times[-len(states) :].tolist(), states[:0] if controls is None else controls
    with np.errstate(all="ignore"):
        values = np.array([problem.constraint_values(*step) for step in zip_longest(states, times, applied)])
    return np.where(np.isnan(values), np.inf, values)


def scales(problem: Problem, states: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """(c,): how much each entry changes across the paths' spread, or by how much they break it if that is more.

    It is measured where the entry is nearest to binding, so a large number that switches it off elsewhere has no say.
    """
    usual = (np.abs(states) < problem.state_limit).all(axis=(0, 2))
    states, controls = (states[:, usual], controls[:, usual]) if usual.any() else (states[:1], controls[:0])
    last = controls[-1:] if len(controls) else np.broadcast_to(problem.idle_control, (1, *controls.shape[1:]))
    points = np.concatenate([states, np.vstack([controls, last])], axis=-1)
    values, spread = values_along(problem, states, controls), points.std(axis=(0, 1))
    nudges = _NUDGE * np.where(spread > 0, spread, np.maximum(np.abs(points).max(axis=(0, 1)), 1.0))
    found = []
    for entry in range(values.shape[-1]):
        table = np.where(np.isfinite(values[..., entry]), values[..., entry], -np.inf)
        depth, broken = np.median(table.max(axis=0)), np.count_nonzero(table > 0)
        highest = np.argsort(-table, axis=None)[: broken or table.shape[1]]
        sample = highest[np.unique(np.linspace(0, len(highest) - 1, _SAMPLES).astype(int))]
        steps, paths = np.unravel_index(sample, table.shape)
        slopes = np.array([_slope(problem, points[k, p], k, nudges) for k, p in zip(steps, paths, strict=True)])
        slopes = slopes[..., entry]
        if broken and not slopes.any():
            raise InputError(
                "The constraint has no slope where it is broken, as with a comparison that gives True or False, so "
                f"nothing shows the way back. {AS_A_DIFFERENCE}"
            )
        scale = max(np.median(np.linalg.norm(slopes * spread, axis=1)), depth)
        found.append(scale if scale > 0 else abs(depth) if -np.inf < depth < 0 else 1.0)
    return np.array(found)


def _slope(problem: Problem, point: np.ndarray, step: int, nudges: np.ndarray) -> np.ndarray:
    """(n + m, c), at (x, u): the smaller of the two one-sided differences, so that a jump is not taken for a slope."""
    x, u = np.hsplit(point + np.vstack([np.diag(nudges), -np.diag(nudges), 0 * nudges]), [problem.state_dim])
    with np.errstate(all="ignore"):
        values = problem.constraint_values(x, problem.state_times[step].item(), u)
        changes = np.abs(values[:-1] - values[-1]).reshape(2, len(point), -1)
    return np.asarray(np.nan_to_num(np.fmin(*changes), posinf=0) / nudges[:, None])
