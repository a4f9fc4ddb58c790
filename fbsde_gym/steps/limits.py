"""Limits on the control and on the state."""

from typing import Any

import numpy as np

from fbsde_gym.steps.layout import Layout, Parts
from fbsde_gym.steps.step import RunningCost, Step, Transition
from fbsde_gym.tracing.arrays import Array, choose, constant, is_tensor, namespace


def clipped(u: Array, bounds: np.ndarray) -> Array:
    return namespace(u).clip(u, *(constant(side, u) for side in bounds))


def is_inside(x: Array, limit: np.ndarray) -> Array:
    """NaN is not."""
    inside = np.abs(x) <= limit if type(x) is np.ndarray else x * x <= constant(limit * limit, x)
    return inside.all(-1) if is_tensor(x) else np.logical_and.reduce(inside, axis=-1)


def within(x: Array, limit: Any) -> Array:
    """NaN counts as the upper limit."""
    if type(x) is np.ndarray:
        return np.maximum(np.fmin(x, limit), -limit)
    limit = constant(limit, x)
    return choose(x * x <= limit * limit, x, choose(x < 0, -limit, limit))


class Clipped(Step):
    def __init__(self, inner: Step, bounds: np.ndarray) -> None:
        super().__init__(inner)
        self._bounds = bounds

    def advance(self, s: Parts, u: Array, w: Parts, t: Any) -> Transition:
        return self.inner.advance(s, clipped(u, self._bounds), w, t)


class Limited(Step):
    """An episode has diverged, and ends, once its state is beyond the limit."""

    def __init__(self, inner: Step, limit: np.ndarray) -> None:
        super().__init__(inner)
        self._limit = limit

    def done(self, s: Parts) -> Array:
        return ~is_inside(s["x"], self._limit)

    diverged = done

    def bounded(self, s: Parts) -> Parts:
        return s | {"x": within(s["x"], self._limit)}


class Absorbing(Step):
    """For rollouts of a fixed length: a path that is `done` stays where it is, and pays for idling there.

    `idling` is that cost, unless the step's own is the same.
    """

    def __init__(self, inner: Step, idle: np.ndarray, idling: RunningCost | None) -> None:
        super().__init__(inner)
        self.state, self._idle, self._idling = inner.state + Layout(ended=()), idle, idling

    def advance(self, s: Parts, u: Array, w: Parts, t: Any) -> Transition:
        ended = s["ended"][..., None]
        moved = self.inner.advance(s, u := choose(ended, constant(self._idle, u), u), w, t)
        cost = moved.cost if self._idling is None else choose(s["ended"], self._idling(s["x"], u, t), moved.cost)
        x = choose(ended, s["x"], self.bounded(moved.state)["x"])
        return moved._replace(cost=cost).with_state(x=x, ended=choose(self.done(moved.state), 1.0, s["ended"]))
