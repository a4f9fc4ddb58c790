"""Numbers that tell one task from another, including its functions' values at fixed states."""

from __future__ import annotations

from dataclasses import astuple
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from fbsde_gym.problems.problem import Problem

OPTIONAL = ("u_bounds", "jumps", "start", "constraint", "drift")  # present only in the tasks that have them


def fingerprint(problem: Problem) -> dict[str, np.ndarray]:
    x, u = problem.probe_states[:3], getattr(problem.model, "probe_controls", np.zeros((3, 0)))[:3]
    numbers: dict[str, Any] = {"dimensions": [problem.state_dim, problem.control_dim, problem.noise_dim]}
    numbers |= {name: getattr(problem, name, []) for name in ("horizon", "dt", "R", "x0", "start_spread")}
    numbers["u_max"] = [] if problem.u_max is None else problem.u_max
    # A derived box comes from a simulation, which another processor may round differently.
    numbers["action box"] = problem.action_limit if problem.u_max is not None or problem.has_hidden_box else []
    with np.errstate(all="ignore"):
        for function in (*problem.model.functions, problem.g, *filter(None, [problem.constraint])):
            numbers[function.name] = [function(x, t, u) for t in problem.probe_times]
    if problem.u_bounds is not None:
        numbers["u_bounds"] = problem.u_bounds
    if problem.jumps:
        numbers["jumps"] = np.hstack(astuple(problem.jumps))
    if problem.start:
        numbers["start"] = problem.draw_starts(np.random.Generator(np.random.PCG64(0)), 4)
    return {name: np.array(value, float).ravel() for name, value in numbers.items()}


def differences(saved: dict[str, np.ndarray], now: dict[str, np.ndarray]) -> list[str]:
    shared = [name for name in now if name in saved and not _same(saved[name], now[name])]
    return shared + [name for name in OPTIONAL if (name in saved) != (name in now)]


def _same(a: np.ndarray, b: np.ndarray) -> bool:
    """Loose enough for a float32 model on another processor, in any units."""
    slack = 1e-6 * min(1.0, np.abs(a[np.isfinite(a)]).max(initial=0.0))
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-5, atol=slack, equal_nan=True)
