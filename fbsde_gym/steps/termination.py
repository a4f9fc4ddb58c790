"""An episode that ends on a condition: at its first exit from the states where `terminate` is below 0."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fbsde_gym.steps.layout import Layout, Parts
from fbsde_gym.steps.step import Step, Transition
from fbsde_gym.tracing.arrays import Array, choose, detached, namespace


class Terminating(Step):
    """The step that exits also pays g, so that g is discounted as that step is. Nothing is due after it."""

    def __init__(self, inner: Step, terminate: Callable[[Array], Array], g: Callable[[Array], Array]) -> None:
        super().__init__(inner)
        self._terminate, self._g = terminate, g

    def advance(self, s: Parts, u: Array, w: Parts, t: Any) -> Transition:
        moved = self.inner.advance(s, u, w, t)
        x = self.full_state(moved.state)
        return moved._replace(cost=moved.cost + namespace(x).where(self.exited(moved.state), self._g(x), 0.0))

    def exited(self, s: Parts) -> Array:
        return (self._terminate(self.full_state(s)) >= 0) & ~self.diverged(s)

    def done(self, s: Parts) -> Array:
        return self.exited(s) | self.diverged(s)

    def final(self, s: Parts, taken: np.ndarray | None = None) -> Array:
        return namespace(s["x"]).where(self.exited(s), 0.0, self.inner.final(s, taken))


class Stopped(Step):
    """For rollouts of a fixed length: after its exit a path pays nothing, and breaks no constraint."""

    def __init__(self, inner: Step) -> None:
        super().__init__(inner)
        self.state = inner.state + Layout(since_exit=())  # states, counting the first beyond the border

    def advance(self, s: Parts, u: Array, w: Parts, t: Any) -> Transition:
        moved, since = self.inner.advance(s, u, w, t), detached(s["since_exit"])
        following = choose((since > 0) | self.exited(moved.state), since + 1, since)
        return moved._replace(cost=choose(since > 0, 0.0, moved.cost)).with_state(since_exit=following)

    def violation(self, s: Parts, u: Array, t: Any) -> Array:
        """The state at the exit is a final one, so it has no control."""
        since, values = s["since_exit"][..., None], self.inner.violation(s, u, t)
        return choose(since > 1, -np.inf, choose(since > 0, self.inner.violation(s, None, t), values))
