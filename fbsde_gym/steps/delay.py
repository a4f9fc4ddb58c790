"""Queues: of actions on their way to the plant, and of readings on their way from it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fbsde_gym.steps.layout import Layout, Parts
from fbsde_gym.steps.step import Draws, Step, Transition
from fbsde_gym.tracing.arrays import Array, namespace


def shifted(queue: Array, newest: Array) -> tuple[Array, Array]:
    """The oldest entry (..., size), and the rest of the queue (..., length, size). An empty one gives the newest."""
    longer = namespace(queue).concatenate([queue, newest[..., None, :]], axis=-2)
    return longer[..., 0, :], longer[..., 1:, :]


class Delayed(Step):
    """An action arrives `delay` steps late. Until the first does, the control is `idle`."""

    def __init__(self, inner: Step, delay: int, idle: np.ndarray) -> None:
        super().__init__(inner)
        self._first = np.tile(idle, (delay, 1))
        self.state = inner.state + Layout(pending=self._first.shape)

    def advance(self, s: Parts, u: Array, w: Parts, t: Any) -> Transition:
        arriving, pending = shifted(s["pending"], u)
        return self.inner.advance(s, arriving, w, t).with_state(pending=pending)

    def draw(self, rngs: Sequence[np.random.Generator]) -> Draws:
        drawn = self.inner.draw(rngs)
        drawn.start["pending"] = self._first
        return drawn
