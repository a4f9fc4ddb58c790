"""Behaviour cloning: the network learns the controls of a feedback law.

It runs on the same engines and loop as training. Its "noise" holds the law's controls and the next states.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fbsde_gym.checks import InputError, as_floats
from fbsde_gym.control import heads
from fbsde_gym.evaluation.episodes import run_feedback
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver.fbsde import FBSDE, RolloutParameters, Totals
from fbsde_gym.solver.recipe import RECIPE
from fbsde_gym.solver.sampling import Paths
from fbsde_gym.steps.layout import Layout
from fbsde_gym.systems.catalog import vary
from fbsde_gym.tracing.arrays import Array, detached, namespace

Law = Callable[[np.ndarray, float], np.ndarray]  # u (batch, m) = law(x (batch, n), t in seconds)


@dataclass(frozen=True)
class Imitation(FBSDE):
    """J is the squared error of the controls."""

    @cached_property
    def noise(self) -> Layout:
        return Layout(u=self.problem.control_dim, x=self.problem.state_dim)

    def step(self, carry: Array, outputs: Array, noise: Array, parameters: RolloutParameters, t: Any) -> Array:
        problem, c, taught = self.problem, self._parts(carry), self.noise.split(noise)
        error = detached(heads.control(problem, self.head, c["x"], outputs, t) - taught["u"]) / parameters.control_size
        # The error pulls on the control before its limits, where the pull cannot fade.
        raw = heads.raw_control(problem, self.head, c["x"], outputs, t)
        miss = namespace(carry).sum(error * (0.5 * error + (raw - detached(raw)) / parameters.control_size), axis=-1)
        return self.carry.join(self.controller.record(c, taught["u"], t) | {"x": taught["x"], "J": c["J"] + miss})

    def finish(self, carry: Array, parameters: RolloutParameters) -> Array:
        return namespace(carry).stack([self.carry.part(carry, name) for name in Totals._fields], axis=-1)


class Demonstrations:
    """Episodes of the law, from which batches are drawn."""

    def __init__(self, problem: Problem, law: Law, rng: np.random.Generator) -> None:
        def at_step(x: np.ndarray, step: int) -> np.ndarray:
            u, shape = as_floats("The control of init's law", law(x, step * problem.dt)), (len(x), problem.control_dim)
            if u.shape not in (shape, shape[:1] if shape[1] == 1 else shape):
                raise InputError(f"init's law(x, t) must give shape {shape} for x of {x.shape}, but gives {u.shape}.")
            return u

        numbers = RECIPE.cloning_steps // (problem.steps * max(1, problem.state_dim // 16))
        count, seed = max(256, numbers), int(rng.integers(2**32))
        runs = [run_feedback(at_step, vary(problem, noise_scale=scale), count, seed) for scale in RECIPE.cloning_noise]
        states, controls = (np.concatenate([getattr(run, name) for run in runs]) for name in ("states", "controls"))
        order = rng.permutation(np.flatnonzero((np.abs(states[:, -1]) < problem.state_limit).all(axis=1)))
        if not order.size:
            fix = "Give a stable one."
            raise InputError(f"Every episode diverges under init's law, so there is nothing to clone. {fix}")
        self._rng, self._first = rng, states[order, 0].T
        steps = np.concatenate([controls, states[:, 1:]], axis=-1)[order]
        self._steps = steps.transpose(1, 2, 0).astype(np.float32, order="C")
        self.simulated_steps = len(states) * problem.steps

    def __len__(self) -> int:
        return int(self._first.shape[1])

    def draw(self, batch: int, jump_boost: float = 1.0) -> Paths:
        first = int(self._rng.integers(max(1, len(self) - batch)))
        rows = slice(first, first + batch) if batch <= len(self) else np.arange(batch) % len(self)
        return Paths(self._first[:, rows], self._steps[..., rows], None)
