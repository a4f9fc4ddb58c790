"""The innermost step: the model's equations under their integrator."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fbsde_gym.steps.integrators import Integrator
from fbsde_gym.steps.layout import Layout, Parts
from fbsde_gym.steps.limits import is_inside
from fbsde_gym.steps.step import Draws, RunningCost, Step, Transition
from fbsde_gym.tracing.arrays import Array, choose, spread

DrawStarts = Callable[[np.random.Generator, int], np.ndarray]


class Integrated(Step):
    """The model takes all of `state` as its x, and moves the block "x". `start` is one state, or draws them."""

    def __init__(
        self, model: Any, scheme: Integrator, state: Layout, limit: Any, start: np.ndarray | DrawStarts, steps: int
    ) -> None:
        self._model, self._running, self._scheme, self._limit = model, model.cost, scheme, limit
        self.state, self.noise = state, Layout(dw=scheme.substeps * model.noise_dim)
        self._start, self._steps = start, steps

    def advance(self, s: Parts, u: Array, w: Parts, t: Any) -> Transition:
        x = self.full_state(s)
        x_next, cost = self._scheme.step(self._model, self._running, x, u, w.get("dw"), t)
        if not self._scheme.is_one_euler_step:  # the later stages of a step that diverges need not be finite
            cost = choose(is_inside(x_next, self._limit), cost, self._running(x, u, t) * self._scheme.dt)
        elif 0 < x_next.ndim - 1 != np.ndim(cost) and hasattr(cost, "shape"):
            cost = spread(cost, x_next.shape[:-1])
        return Transition(s | {"x": self.state.part(x_next, "x")}, cost, u)

    def draw(self, rngs: Sequence[np.random.Generator]) -> Draws:
        """With one Δw for each step, which `Bridged` shares out among the substeps."""
        start, count = self._start, len(rngs)
        x = np.concatenate([start(rng, 1) for rng in rngs]) if callable(start) else np.tile(start, (count, 1))
        dw = np.empty((count, self._steps, self._model.noise_dim))
        for rng, row in zip(rngs, dw, strict=True):
            rng.standard_normal(out=row)
        dw *= self._scheme.dt**0.5
        return Draws({"x": x}, {"dw": dw}, np.empty((count, self._steps + 1, 0)))

    def sample(self, rng: np.random.Generator, count: int) -> Parts:
        return {"dw": rng.normal(0, self._scheme.h**0.5, (count, self.noise.size))}

    def full_state(self, s: Parts) -> Array:
        return self.state.join(s)

    def read(self, s: Parts, errors: Array, t: Any) -> Array:
        return s["x"]

    def violation(self, s: Parts, u: Array, t: Any) -> None:
        return None

    def with_model(self, running: RunningCost, model: Any = None) -> Step:
        other = copy.copy(self)
        other._running, other._model = running, model or self._model
        return other


class Bridged(Step):
    """A Brownian bridge fills in the substeps. It draws last, so that finer steps change nothing else of a seed."""

    def __init__(self, inner: Step, scheme: Integrator) -> None:
        super().__init__(inner)
        self._scheme = scheme

    def draw(self, rngs: Sequence[np.random.Generator]) -> Draws:
        drawn = self.inner.draw(rngs)
        drawn.noise["dw"] = np.array([*map(self._scheme.bridge, drawn.noise["dw"], rngs)])
        return drawn
