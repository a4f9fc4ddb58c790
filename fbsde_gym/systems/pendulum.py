"""The pendulum: m l² θ̈ + b θ̇ + m g l sin θ = u, with x = (θ, θ̇) and θ = 0 hanging down."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fbsde_gym.tracing.arrays import Array, namespace


@dataclass(frozen=True)
class Pendulum:
    mass: float
    length: float
    damping: float
    gravity: float

    state_names = ("angle θ (rad)", "angular rate (rad/s)")
    control_names = ("torque (N m)",)

    def f(self, x: Array, t: Any) -> Array:
        xp = namespace(x)
        angle, rate = x[..., 0], x[..., 1]
        friction = self.damping / (self.mass * self.length**2)
        return xp.stack([rate, -friction * rate - self.gravity / self.length * xp.sin(angle)], axis=-1)

    @property
    def G(self) -> Array:
        """A constant, with a batch's axes where the mass or the length has them."""
        gain = 1 / (self.mass * self.length**2)
        return namespace(gain).stack([0.0, gain], axis=-1)[..., None]

    @staticmethod
    def is_close(error: np.ndarray) -> np.ndarray:
        return (np.abs(error[..., 0]) < 0.1) & (np.abs(error[..., 1]) < 0.5)
