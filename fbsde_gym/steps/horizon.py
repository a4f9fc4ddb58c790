"""What is due at the end of an episode. It includes idling for the time that is left, so diverging never pays."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fbsde_gym.steps.layout import Layout, Parts
from fbsde_gym.steps.step import Step, Transition
from fbsde_gym.tracing.arrays import Array, detached


class FiniteHorizon(Step):
    def __init__(self, inner: Step, model: Any, g: Callable[[Array], Array], dt: float, steps: int) -> None:
        super().__init__(inner)
        self._model, self._g, self._dt, self._steps = model, g, dt, steps

    def final(self, s: Parts, taken: np.ndarray | None = None) -> Array:
        cost = self._g(x := self.full_state(s if taken is None else self.bounded(s)))
        if taken is None or taken.min() >= self._steps:
            return cost
        idle, resting = np.tile(self._model.idle, (len(x), 1)), self._model.resting_cost
        if not self._model.functions[-1].timed:
            return cost + resting(x, idle, 0.0) * (self._steps - taken) * self._dt
        for k in range(taken.min(), self._steps):
            cost = cost + np.where(k >= taken, resting(x, idle, k * self._dt) * self._dt, 0.0)
        return cost


class InfiniteHorizon(Step):
    """Each step counts for `factor` times the one before. An episode that is only cut off owes nothing."""

    def __init__(self, inner: Step, model: Any, dt: float, factor: float, steps: int) -> None:
        super().__init__(inner)
        self._model, self._left = model, dt * (factor / (1 - factor) if factor < 1 else steps)

    def final(self, s: Parts, taken: np.ndarray | None = None) -> Array:
        if taken is None:
            return 0.0
        x = self.full_state(self.bounded(s))
        resting = self._model.resting_cost(x, np.tile(self._model.idle, (len(x), 1)), 0.0)
        return np.where(self.done(s), resting * self._left, 0.0)


class Counted(Step):
    """Counts its steps, for the discount of a rollout that has no clock."""

    def __init__(self, inner: Step) -> None:
        super().__init__(inner)
        self.state = inner.state + Layout(elapsed=())

    def advance(self, s: Parts, u: Array, w: Parts, t: Any) -> Transition:
        return self.inner.advance(s, u, w, t).with_state(elapsed=detached(s["elapsed"]) + 1)
