"""The one step of a plant, which the environments, the planners, the grid, the filter and both engines take.

s: the state, and w: the noise, each as named blocks    u: (..., m)    t: seconds
A block of noise that w lacks stands at its mean, so `advance(s, u, {}, t)` is the step without noise.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fbsde_gym.steps.layout import Layout, Parts
from fbsde_gym.tracing.arrays import Array

RunningCost = Callable[[Array, Array, Any], Array]


class Transition(NamedTuple):
    state: Parts
    cost: Array  # (...), over the step
    control: Array  # (..., m), as the plant got it

    def with_state(self, **blocks: Array) -> Transition:
        return self._replace(state=self.state | blocks)


class Draws(NamedTuple):
    """All that is random in some episodes, with a row for each."""

    start: Parts
    noise: Parts  # each (count, N, size)
    errors: np.ndarray  # (count, N + 1, p): of the sensors, standard normal. Without sensors, p is 0.


class Step:
    """Hands every call to the step inside it. A feature is a subclass that changes some of them."""

    def __init__(self, inner: Step) -> None:
        self.inner = inner
        self.state: Layout = inner.state
        self.noise: Layout = inner.noise

    def __call__(self, x: Array, u: Array, t: Any, **w: Array) -> tuple[Array, Array]:
        """`advance` for a state that is one vector: the next one, and the cost."""
        moved = self.advance(self.state.split(x), u, w, t)
        return self.state.join(moved.state), moved.cost

    def advance(self, s: Parts, u: Array, w: Parts, t: Any) -> Transition:
        return self.inner.advance(s, u, w, t)

    def draw(self, rngs: Sequence[np.random.Generator]) -> Draws:
        """An episode from each generator. Seeds rest on the order, so a feature draws after those inside it."""
        return self.inner.draw(rngs)

    def sample(self, rng: np.random.Generator, count: int) -> Parts:
        """The noise of one step of many paths."""
        return self.inner.sample(rng, count)

    def full_state(self, s: Parts) -> Array:
        """The x that the model's functions take."""
        return self.inner.full_state(s)

    def read(self, s: Parts, errors: Array, t: Any) -> Array:
        """What the controller is shown."""
        return self.inner.read(s, errors, t)

    def violation(self, s: Parts, u: Array, t: Any) -> Array:
        """The constraint's entries (..., c), or None. Where u is None, those that depend on it are −∞."""
        return self.inner.violation(s, u, t)

    def done(self, s: Parts) -> Array:
        """Flags (...) of the states that end an episode."""
        return self.inner.done(s)

    def diverged(self, s: Parts) -> Array:
        """Of those, the ones beyond the state's limit."""
        return self.inner.diverged(s)

    def exited(self, s: Parts) -> Array:
        """And the others, where the problem has a `terminate`."""
        return self.inner.exited(s)

    def bounded(self, s: Parts) -> Parts:
        """The state at which an episode that is `done` stays."""
        return self.inner.bounded(s)

    def final(self, s: Parts, taken: np.ndarray | None = None) -> Array:
        """The cost that is due at the end. By default that is the horizon, and otherwise after `taken` steps."""
        return self.inner.final(s, taken)

    def with_model(self, running: RunningCost, model: Any = None) -> Step:
        """The same step under another running cost, and perhaps another way to evaluate the model."""
        other = copy.copy(self)
        other.inner = self.inner.with_model(running, model)
        return other


Transform = Callable[[Step], Step]
