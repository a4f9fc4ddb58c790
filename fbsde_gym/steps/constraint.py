"""A constraint, which a step reports and never enforces."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fbsde_gym.steps.layout import Parts
from fbsde_gym.steps.step import Step
from fbsde_gym.tracing.arrays import Array, constant, namespace, spread


class Constrained(Step):
    """`mixed` (c,) marks the entries that depend on the control. It is None for a constraint of the state."""

    def __init__(self, inner: Step, constraint: Callable[..., Array], mixed: Any, idle: np.ndarray) -> None:
        super().__init__(inner)
        self._constraint, self._mixed, self._idle = constraint, mixed, idle

    def violation(self, s: Parts, u: Array, t: Any) -> Array:
        x, mixed = self.full_state(s), self._mixed
        control = constant(self._idle, x) if u is None else u
        values = self._constraint(x, t, None if mixed is None else spread(control, (*x.shape[:-1], len(self._idle))))
        values = values if values.ndim == x.ndim else values[..., None]
        if mixed is None or u is not None:
            return values
        return namespace(x).where(constant(1.0 * mixed, x) > 0, constant(np.full(len(mixed), -np.inf), x), values)
