"""Unknown terms in the drift, and the test that the sensors can tell them apart.

Where one stands among the states, it is in units of its size.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from fbsde_gym.checks import InputError, as_vector

_ROUNDING = 1e-12
_SINGULAR = 1e-6
_POINTS = 4


def as_disturbances(given: Any, on_quaternions: np.ndarray) -> np.ndarray:
    n = len(on_quaternions)
    sizes = as_vector("disturbances", 0.0 if given is None else given, n, "non-negative", repeat=True)
    if sizes[on_quaternions].any():
        raise InputError("A quaternion keeps unit length, so it takes no disturbance. Put that on the body rates.")
    return sizes


def check_detectable(problem: Any) -> None:
    """Of a `Definition`, by the rank condition of offset-free control (Pannocchia and Rawlings, 2003).

    It fails if some change of the states and the disturbances keeps both the drift and the readings as they are.
    """
    if problem.observe is None or not (disturbed := np.flatnonzero(problem.disturbances)).size:
        return
    n, wave = problem.state_dim, np.sin(1.0 + np.arange(problem.control_dim))
    u = np.tile(np.clip(problem.idle_control + wave, *problem.model.bounds), (2 * n, 1))
    hidden = []
    for x, t in zip(problem.probe_states, np.resize(problem.probe_times, _POINTS).tolist(), strict=False):
        with np.errstate(all="ignore"):
            A = _slopes(partial(problem.model.drift, u=u, t=t), x, np.abs(x) / problem.dt)
            C = _slopes(partial(problem.readings, t=t), x, 0.0, widths=(1e-4, 1e-2, 1.0, 1e2))
        if np.isfinite(A).all() and np.isfinite(C).all():
            matrix = np.block([[A, np.eye(n)[:, disturbed]], [C, np.zeros((len(C), len(disturbed)))]])
            hidden.append(disturbed[_in_the_null_space(matrix)[n:]])
    if hidden and all(each.size for each in hidden):
        raise InputError(_refusal([problem.state_names[i] for i in min(hidden, key=len)]))


def _refusal(names: Sequence[str]) -> str:
    if len(names) == 1:
        return (
            f"The sensors cannot see the disturbance of {names[0]}, or cannot tell it from an offset in a state that "
            "they do not read. Set that entry of disturbances to 0, or add a sensor to observe."
        )
    return (
        f"The sensors cannot tell apart the disturbances of {', '.join(names[:-1])} and {names[-1]}: some mix of them "
        "changes no reading at rest. Keep no more disturbances than sensors, or add a sensor to observe."
    )


def _slopes(
    function: Callable[[np.ndarray], np.ndarray], x: np.ndarray, terms: Any, widths: Sequence[float] = (1e-4,)
) -> np.ndarray:
    """Without what may be the rounding of `terms`. A flat row, as of a sensor that rounds, takes the next width."""
    found = np.zeros(1)
    for width in widths:
        nudges = width * (1 + np.abs(x))
        up, down = np.split(np.zeros((2 * len(x), 1)) + function(x + np.vstack([np.diag(nudges), -np.diag(nudges)])), 2)
        change = np.where(np.abs(up - down) > _ROUNDING * (np.abs(up) + terms), up - down, 0.0 * up).T / nudges
        found = np.where(found.any(axis=-1, keepdims=True), found, change)
    return found


def _in_the_null_space(matrix: np.ndarray) -> np.ndarray:
    """Flags of the columns. Ruiz's equilibration first takes the units out."""
    for axis in (0, 1) * 12:
        sizes = np.sqrt(np.linalg.norm(matrix, axis=axis, keepdims=True))
        matrix = matrix / np.where(sizes > 0, sizes, 1.0)
    _, values, directions = np.linalg.svd(matrix)
    return np.asarray(np.linalg.norm(directions[(values > _SINGULAR).sum() :], axis=0) > 1e-3)
