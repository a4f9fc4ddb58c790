"""The cart-pole, with x = (p, θ, ṗ, θ̇) and θ = 0 hanging down.

p̈ = (u + m_p sin θ (l θ̇² + g cos θ)) / D,    D = m_c + m_p sin²θ
θ̈ = (−u cos θ − m_p l θ̇² cos θ sin θ − (m_c + m_p) g sin θ) / (l D)
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fbsde_gym.tracing.arrays import Array, namespace


@dataclass(frozen=True)
class CartPole:
    cart_mass: float
    pole_mass: float
    length: float
    gravity: float

    state_names = ("cart position (m)", "pole angle θ (rad)", "cart velocity (m/s)", "pole rate (rad/s)")
    control_names = ("force (N)",)

    def f(self, x: Array, t: Any) -> Array:
        xp = namespace(x)
        sin, cos, velocity, rate = xp.sin(x[..., 1]), xp.cos(x[..., 1]), x[..., 2], x[..., 3]
        inertia = self.cart_mass + self.pole_mass * sin**2
        cart = self.pole_mass * sin * (self.length * rate**2 + self.gravity * cos) / inertia
        pole = -(cart * cos + self.gravity * sin) / self.length  # θ̈ above, written in terms of p̈
        return xp.stack([velocity, rate, cart, pole], axis=-1)

    def G(self, x: Array, t: Any) -> Array:
        xp = namespace(x)
        cart = 1 / (self.cart_mass + self.pole_mass * xp.sin(x[..., 1]) ** 2)
        return xp.stack([0.0, 0.0, cart, -cart * xp.cos(x[..., 1]) / self.length], axis=-1)[..., None]

    @staticmethod
    def is_close(error: np.ndarray) -> np.ndarray:
        return (np.abs(error[..., 1:]) < [0.15, 0.5, 0.5]).all(axis=-1)
