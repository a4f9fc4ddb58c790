"""How a model changes with the time, as inputs for a network that all steps share.

A plain clock is too smooth an input from which to learn a daily price or a winding reference.
"""

import numpy as np

from fbsde_gym.problems.problem import Problem

_AHEAD = (0, 1, 2, 4, 8)  # steps. The best control depends on what is to come.
_MOST, _FAINTEST, _PROBES = 8, 1e-3, 4


def time_signals(problem: Problem) -> np.ndarray | None:
    """(N, count): the principal components of the model's present and coming values, each of unit variance."""
    if not any(function.uses_time for function in problem.model.functions):
        return None
    x = problem.probe_states[:_PROBES]
    u = np.tile(problem.clip_control(problem.idle_control + 0.1 * problem.control_size), (len(x), 1))
    with np.errstate(all="ignore"):
        values = np.array([np.append(problem.drift(x, u, t), problem.cost(x, u, t)) for t in problem.times.tolist()])
        values = values[:, np.ptp(values, axis=0) > 1e-9 * np.abs(values).max(axis=0)]
    if not values.size:
        return None
    steps, values = np.arange(problem.steps), (values - values.mean(axis=0)) / values.std(axis=0)
    # Mirrored at the horizon about its last value, so that a trend goes on and makes no component of its own.
    padded = np.pad(values, [(0, max(_AHEAD)), (0, 0)], "reflect", reflect_type="odd")
    table = np.hstack([padded[steps + ahead] for ahead in _AHEAD])
    components, sizes, _ = np.linalg.svd(table - table.mean(axis=0), full_matrices=False)
    return np.asarray(components[:, sizes > _FAINTEST * sizes[0]][:, :_MOST] * problem.steps**0.5)
