"""Whether the cost or the step jumps where it matters to a policy. A pathwise gradient cannot see that.

A point is (x, u), and a segment is a pair of them: starts and ends, each (count, n + m).
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver.recipe import RECIPE
from fbsde_gym.steps.layout import Layout
from fbsde_gym.tracing.graph import UntraceableError
from fbsde_gym.tracing.timeline import EveryStep

UNVISITED = "drops by a jump, at states that the policy does not visit"
_SWITCHES = {"less", "less_equal", "equal", "floor", "floor_divide"}
_TIMES, _SEGMENTS, _PIECES, _ROUNDS = 8, 128, 8, 7
_FARTHEST = 20  # times the reach. Where the cost is flat, the size of a typical control is a mere guess.


def find_jump(problem: Problem, x: np.ndarray, u: np.ndarray, size: float, idles: bool) -> str:
    """Along the paths x (episodes, N + 1, n) and u, and down to a lower cost within reach, or beyond if it `idles`."""
    tame = (np.abs(x) < problem.state_limit).all(axis=(1, 2))
    if not may_jump(problem) or not tame.any():
        return ""
    point, rng, x, u = Layout(x=problem.state_dim, u=problem.control_dim), np.random.default_rng(0), x[tame], u[tame]
    paths = point.join({"x": x, "u": np.concatenate([u, u[:, -1:]], axis=1)})
    reach = _reach(problem) * np.geomspace(1, _FARTHEST if idles else 1, _SEGMENTS)[:, None]
    moves = np.sqrt(np.mean(problem.geometry.difference(x[:, 1:], x[:, :-1]) ** 2, axis=(0, 1)))
    names = ["The running cost", *(f"The step of {name}" for name in problem.state_names)]

    def step(t: float, points: np.ndarray) -> np.ndarray:
        x, u = point.split(points).values()
        following, cost = problem.dynamics(x, u, t)
        # Through the integrator's stages, a jump of the drift would pass for one of the cost.
        if not problem.transforms:
            cost = problem.cost(x, u, t) * problem.dt
        change = problem.geometry.difference(following, x)
        return np.column_stack([cost * problem.time_ahead / problem.dt / size, change / moves])

    def end(points: np.ndarray) -> np.ndarray:
        return np.asarray(problem.g(point.part(points, "x"))[:, None] / size)

    spans = np.array_split(np.arange(problem.steps), min(_TIMES, problem.steps))
    parts: Any = [(names, partial(step, k[len(k) // 2] * problem.dt), k) for k in spans]
    for labels, function, steps in [*parts, (["The terminal cost"], end, np.array([problem.steps]))]:
        (episode, other), k = rng.integers(len(x), size=(2, _SEGMENTS)), rng.permutation(np.resize(steps, _SEGMENTS))
        here, later = point.split(paths[episode, k]), np.minimum(k + 1, problem.steps)
        idle = point.join(here | {"u": problem.idle_control}, like=here["x"])
        away = point.join(here | {"x": here["x"] + reach * rng.uniform(-1, 1, here["x"].shape)})
        ends = np.vstack([paths[episode, later], paths[other, k], idle, away])
        along, outwards = np.split(_jumps(function, np.tile(paths[episode, k], (4, 1)), ends), [3 * _SEGMENTS])
        if (found := (np.abs(along) > RECIPE.discontinuity).any(axis=0)).any():
            return f"{labels[found.argmax()]} jumps along the policy's paths"
        if (outwards[:, 0] < -RECIPE.discontinuity).any():
            return f"{labels[0]} {UNVISITED}"
    return ""


def may_jump(problem: Problem) -> bool:
    try:
        functions = (each for each in (*problem.model.functions, problem.g) if each.constant is None)
        used = {op for function in functions for op, _ in function.program(EveryStep(problem.times)).instructions}
    except UntraceableError:
        return True
    return bool(used & _SWITCHES or problem.transforms)


def _reach(problem: Problem) -> np.ndarray:
    """(n,): about how far from x0 a constant typical control takes each state."""
    axes = np.vstack([np.eye(problem.control_dim), -np.eye(problem.control_dim)])
    u = problem.clip_control(problem.idle_control + problem.control_size * axes)
    x = [np.tile(problem.x0, (len(axes), 1))]
    for t in problem.times[: problem.fully_observed.steps].tolist():
        x.append(problem.dynamics(x[-1], u, t)[0])
    return np.asarray(np.nan_to_num(np.fmax.reduce(np.abs(x - problem.x0), axis=(0, 1)), posinf=0))


def _jumps(function: Callable[[np.ndarray], np.ndarray], starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """(count, outputs). It narrows each segment to its least usual piece. A jump keeps its size as that shrinks."""
    rows, shares, found = np.arange(len(starts)), np.linspace(0, 1, _PIECES + 1)[:, None], []
    for _ in range(_ROUNDS):
        points = starts[:, None] * (1 - shares) + ends[:, None] * shares
        changes = np.diff(function(points.reshape(-1, points.shape[-1])).reshape(*points.shape[:2], -1), axis=1)
        unusual = np.nan_to_num(changes - np.median(changes, axis=1, keepdims=True), posinf=0, neginf=0)
        piece = np.abs(unusual).max(axis=-1).argmax(axis=1)
        starts, ends = points[rows, piece], points[rows, piece + 1]
        found.append(unusual[rows, piece])
    return np.where(np.abs(found[-1] - found[-3]) < 0.1 * np.abs(found[-1]), found[-1], 0.0)
