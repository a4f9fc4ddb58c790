"""A user's own transformations of the step."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fbsde_gym.checks import InputError, with_users_line
from fbsde_gym.steps.layout import Layout, Parts
from fbsde_gym.steps.step import Step, Transform, Transition
from fbsde_gym.tracing.arrays import Array, is_tensor
from fbsde_gym.tracing.timeline import EveryStep


def as_transforms(given: Any, x0: np.ndarray, idle: np.ndarray) -> tuple[Transform, ...]:
    """Each is tried on a step that stands still."""
    if not isinstance(given, Sequence) or not all(map(callable, given)):
        raise InputError(f"transforms must be a list of functions from a Step to a Step, not {given!r}.")
    still = _Still(len(x0))
    for transform in given:
        try:
            step = transform(still)
            x = step(np.tile(x0, (3, 1)), np.tile(idle, (3, 1)), EveryStep(np.zeros(1)))[0]
        except Exception as error:
            raise InputError(
                f"A transform raised {type(error).__name__}: {with_users_line(error)}. It must give a Step that takes "
                "a batch, and hands t on without using it. Keep any further state or clock in the model's own x."
            ) from error
        if x.shape != (3, len(x0)) or step.noise is not still.noise:
            raise InputError("A transform must keep the shapes of the state and the noise. Add those to the model.")
    return tuple(given)


def on_a_block(transform: Transform, layout: Layout, step: Step) -> Step:
    """For a step whose x is all of `layout`: the transform still sees those blocks apart."""
    others = Layout(**{name: shape for name, shape in step.state.shapes.items() if name != "x"})
    return _Regrouped(transform(_Regrouped(step, layout + others)), step.state)


class Mixing(Step):
    """Lets a user's transform mix tensors with NumPy's constants, as a model's functions may."""

    def advance(self, s: Parts, u: Array, w: Parts, t: Any) -> Transition:
        if not is_tensor(u):
            return self.inner.advance(s, u, w, t)
        from fbsde_gym.tracing.tensors import MixingTensor

        def cast(parts: Parts, kind: type) -> Parts:
            return {name: a.as_subclass(kind) if is_tensor(a) else a for name, a in parts.items()}

        moved = self.inner.advance(cast(s, MixingTensor), u.as_subclass(MixingTensor), w, t)
        return Transition(**cast(moved._asdict(), type(u)) | {"state": cast(moved.state, type(u))})


class _Regrouped(Step):
    def __init__(self, inner: Step, state: Layout) -> None:
        super().__init__(inner)
        self.state = state

    def advance(self, s: Parts, u: Array, w: Parts, t: Any) -> Transition:
        moved = self.inner.advance(self.inner.state.split(self.state.join(s)), u, w, t)
        return moved._replace(state=s | self.state.split(self.inner.state.join(moved.state)))

    def full_state(self, s: Parts) -> Array:
        return self.state.join(s)


class _Still(Step):
    def __init__(self, n: int) -> None:
        self.state, self.noise = Layout(x=n), Layout(dw=1)

    def advance(self, s: Parts, u: Array, w: Parts, t: Any) -> Transition:
        return Transition(s, 0 * u[..., 0], u)
