"""Unit quaternions (w, x, y, z) among the states. Each is named by its first index."""

from collections.abc import Callable, Sequence
from typing import Any

from fbsde_gym.steps.layout import Parts
from fbsde_gym.steps.step import Step, Transition
from fbsde_gym.tracing.arrays import Array, namespace

_TINY = 1e-30


def with_quaternions(x: Array, firsts: Sequence[int], change: Callable[[Array, slice], Array]) -> Array:
    """x, with each quaternion replaced by `change(it, its place)`."""
    for first in firsts:
        place = slice(first, first + 4)
        x = namespace(x).concatenate([x[..., :first], change(x[..., place], place), x[..., place.stop :]], axis=-1)
    return x


def normalised(x: Array, firsts: Sequence[int]) -> Array:
    xp = namespace(x)
    return with_quaternions(x, firsts, lambda q, _: q * (1 / xp.sqrt(xp.sum(q * q, axis=-1) + _TINY))[..., None])


class Normalised(Step):
    """Before the step too, so that its Jacobian acts within the tangent space."""

    def __init__(self, inner: Step, firsts: Sequence[int]) -> None:
        super().__init__(inner)
        self._firsts = firsts

    def advance(self, s: Parts, u: Array, w: Parts, t: Any) -> Transition:
        moved = self.inner.advance(s | {"x": normalised(s["x"], self._firsts)}, u, w, t)
        return moved.with_state(x=normalised(moved.state["x"], self._firsts))
