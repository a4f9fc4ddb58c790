"""A first guess for a problem of one or two states: the network learns the controls of a coarse grid solution.

Where the best strategy switches from one state to the next, a gradient hardly sees the border. A grid sees all
of it. The lesson runs on the same engines and loop: its "noise" holds the grid's controls and next states.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fbsde_gym.evaluation.episodes import Evaluation, run_feedback
from fbsde_gym.planning import grid
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver import heads
from fbsde_gym.solver.fbsde import FBSDE, Knobs
from fbsde_gym.solver.sampling import Paths, Sampler
from fbsde_gym.systems.catalog import vary
from fbsde_gym.tracing.arrays import Array, constant, detached, namespace

_POINTS, _FEWEST_POINTS = {1: 401, 2: 91}, 41
_BUDGET = 10**6  # grid points times steps, for one control of an affine problem: a few seconds
_EPISODE_STEPS = 600_000
_NOISE_SCALES = (1.0, 2.0)  # the wider paths teach how to recover


def grid_points(problem: Problem) -> int:
    """As many as are affordable along each state, or 0."""
    if grid.obstacle(problem):
        return 0
    effort = (
        problem.steps * (1 if problem.control_dim == 1 else 3 * problem.control_dim) * (1 if problem.is_affine else 4)
    )
    points = min(_POINTS[problem.state_dim], int((_BUDGET / effort) ** (1 / problem.state_dim)))
    return points if points >= _FEWEST_POINTS else 0


@dataclass(frozen=True)
class Imitation(FBSDE):
    """J is the squared error of the controls."""

    @property
    def channels(self) -> int:
        return int(self.problem.control_dim + self.problem.state_dim)

    def step(self, carry: Array, outputs: Array, noise: Array, knobs: Knobs, t: Any) -> Array:
        xp, problem, n, m = namespace(carry), self.problem, self.problem.state_dim, self.problem.control_dim
        x = carry[..., :n]
        error = detached(heads.control(problem, self.head, x, outputs, t) - noise[..., :m]) / knobs.control_size
        # The error pulls on the control before its limits, where the pull cannot fade.
        raw = heads.price(problem, self.head, x, outputs, t)
        raw = raw if self.head == "control" else raw @ constant(-np.linalg.inv(problem.R), x)
        miss = xp.sum(error * (0.5 * error + (raw - detached(raw)) / knobs.control_size), axis=-1)
        return xp.concatenate([noise[..., m:], (carry[..., n] + miss)[..., None], carry[..., n + 1 :]], axis=-1)

    def finish(self, carry: Array, knobs: Knobs) -> Array:
        return carry[..., [self.problem.state_dim + i for i in (0, 1, 3)]]


class Lessons(Sampler):
    """Draws from episodes of the grid's controller."""

    def __init__(self, problem: Problem, first: Evaluation, rng: np.random.Generator) -> None:
        solution, attempts = grid.solve(problem, grid_points(problem), first)
        count, seed = max(256, _EPISODE_STEPS // problem.steps), int(rng.integers(2**32))
        runs = [
            run_feedback(solution.control, vary(problem, noise_scale=scale), count, seed) for scale in _NOISE_SCALES
        ]
        states, controls = (np.concatenate([getattr(run, name) for run in runs]) for name in ("states", "controls"))
        order = rng.permutation(np.flatnonzero((np.abs(states[:, -1]) < problem.state_limit).all(axis=1)))
        self._rng, self._first = rng, states[order, 0].T
        self._steps = (
            np.concatenate([controls, states[:, 1:]], axis=-1)[order].transpose(1, 2, 0).astype(np.float32, order="C")
        )
        self.simulated_steps = (len(attempts) * len(solution.states) + len(states)) * problem.steps

    def __len__(self) -> int:
        return int(self._first.shape[1])

    def draw(self, batch: int, jump_boost: float = 1.0) -> Paths:
        first = int(self._rng.integers(max(1, len(self) - batch)))
        rows = slice(first, first + batch) if batch <= len(self) else np.arange(batch) % len(self)
        return Paths(self._first[:, rows], self._steps[..., rows], None)
