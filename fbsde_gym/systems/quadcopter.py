"""The quadcopter, with x = (X, Y, Z, φ, θ, ψ, and their rates) and Z up.

uᵢ is rotor i's thrust above its hover share m g / 4. Euler rates stand in for body rates.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fbsde_gym.tracing.arrays import Array, namespace

# The sign of each rotor's torque about each axis, through its arm and through its drag.
_ARMS = np.array([[0, 1, 0, -1], [-1, 0, 1, 0], [0, 0, 0, 0]])
_SPINS = np.array([[0, 0, 0, 0], [0, 0, 0, 0], [1, -1, 1, -1]])


def _per_matrix(constant: Array) -> Array:
    """A hidden constant has one value for each state of a batch."""
    return constant if isinstance(constant, float) else constant[..., None, None]


def thrust_direction(x: Array) -> list[Array]:
    """The body's up axis in world coordinates."""
    xp = namespace(x)
    sin, cos = xp.sin(x[..., 3:6]), xp.cos(x[..., 3:6])
    lean = cos[..., 0] * sin[..., 1]
    return [
        lean * cos[..., 2] + sin[..., 0] * sin[..., 2],
        lean * sin[..., 2] - sin[..., 0] * cos[..., 2],
        cos[..., 0] * cos[..., 1],
    ]


@dataclass(frozen=True)
class Quadcopter:
    mass: float
    arm_length: float
    inertia: tuple[float, float, float]
    drag_ratio: float
    gravity: float

    _AXES, _ANGLES = "XYZ", ("roll", "pitch", "yaw")
    state_names = (*map("{} (m)".format, _AXES), *map("{} (rad)".format, _ANGLES))
    state_names += (*map("{} velocity (m/s)".format, _AXES), *map("{} rate (rad/s)".format, _ANGLES))
    control_names = tuple(f"rotor {number} (N)" for number in (1, 2, 3, 4))

    def f(self, x: Array, t: Any) -> Array:
        xp = namespace(x)
        up, (Ix, Iy, Iz) = thrust_direction(x), self.inertia
        roll_rate, pitch_rate, yaw_rate = x[..., 9], x[..., 10], x[..., 11]
        accelerations = [self.gravity * up[0], self.gravity * up[1], self.gravity * (up[2] - 1)]
        accelerations += [(Iy - Iz) / Ix * pitch_rate * yaw_rate, (Iz - Ix) / Iy * roll_rate * yaw_rate]
        accelerations += [(Ix - Iy) / Iz * roll_rate * pitch_rate]
        return xp.concatenate([x[..., 6:], xp.stack(accelerations, axis=-1)], axis=-1)

    def G(self, x: Array, t: Any) -> Array:
        xp = namespace(x)
        mass, arm, drag = (_per_matrix(value) for value in (self.mass, self.arm_length, self.drag_ratio))
        inertia, still = np.array(self.inertia)[:, None], np.zeros((9, 4))
        rolling, yawing = (np.vstack([still, pattern / inertia]) for pattern in (_ARMS, _SPINS))
        lifting = xp.stack([*[0.0] * 6, *thrust_direction(x), *[0.0] * 3], axis=-1)[..., None] / mass
        return lifting + xp.asarray(arm * rolling + drag * yawing)

    @staticmethod
    def is_close(error: np.ndarray) -> np.ndarray:
        distance, speed = np.linalg.norm(error[..., :3], axis=-1), np.linalg.norm(error[..., 6:9], axis=-1)
        return (distance < 0.1) & (speed < 0.25) & (np.abs(error[..., 3:6]) < 0.1).all(axis=-1)
