"""What the controller is shown of the state: noisy readings, and never the hidden constants or the disturbances."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fbsde_gym.steps.layout import Parts
from fbsde_gym.steps.step import Draws, Step
from fbsde_gym.tracing.arrays import Array, constant


class Drawn(Step):
    """Draws some blocks for each episode. Each entry is uniform from −1 to 1, times its half-width."""

    def __init__(self, inner: Step, half_widths: Parts) -> None:
        super().__init__(inner)
        self._half_widths = half_widths

    def draw(self, rngs: Sequence[np.random.Generator]) -> Draws:
        drawn = self.inner.draw(rngs)
        for name, sizes in self._half_widths.items():
            drawn.start[name] = sizes * np.array([rng.uniform(-1, 1, len(sizes)) for rng in rngs])
        return drawn


class Sensed(Step):
    def __init__(self, inner: Step, readings: Callable[[Array, Any], Array], noise: np.ndarray) -> None:
        super().__init__(inner)
        self._readings, self._noise = readings, noise

    def read(self, s: Parts, errors: Array, t: Any) -> Array:
        return self._readings(self.full_state(s), t) + constant(self._noise, errors) * errors

    def draw(self, rngs: Sequence[np.random.Generator]) -> Draws:
        drawn = self.inner.draw(rngs)
        errors = np.empty((*drawn.errors.shape[:2], len(self._noise)))
        for rng, row in zip(rngs, errors, strict=True):
            rng.standard_normal(out=row)
        return drawn._replace(errors=errors)
