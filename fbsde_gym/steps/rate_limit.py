"""A limit and a cost on the control's change from one step to the next."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fbsde_gym.steps.layout import Layout, Parts
from fbsde_gym.steps.limits import clipped
from fbsde_gym.steps.step import Draws, Step, Transition
from fbsde_gym.tracing.arrays import Array, constant


def cost_of_moves(moves: Array, weight: np.ndarray) -> Array:
    return (moves * moves) @ constant(weight, moves)


class RateLimited(Step):
    """`most` (m,) may be infinite. The control before the first step is `first`."""

    def __init__(self, inner: Step, most: np.ndarray, weight: np.ndarray, first: np.ndarray) -> None:
        super().__init__(inner)
        self._bounds, self._weight, self._first = np.array([-most, most]), weight, first
        self.state = inner.state + Layout(last=len(first))

    def advance(self, s: Parts, u: Array, w: Parts, t: Any) -> Transition:
        move = clipped(asked := u - s["last"], self._bounds)
        moved = self.inner.advance(s, u := u - (asked - move), w, t)
        return moved._replace(cost=moved.cost + cost_of_moves(move, self._weight)).with_state(last=u)

    def draw(self, rngs: Sequence[np.random.Generator]) -> Draws:
        drawn = self.inner.draw(rngs)
        drawn.start["last"] = self._first
        return drawn
