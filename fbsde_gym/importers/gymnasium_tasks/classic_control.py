"""The five tasks of classic control. Each step's cost is minus its reward, and g is what an exit changes of that."""

from typing import Any

import numpy as np

from fbsde_gym.importers.gymnasium_tasks.model import Constants, Model
from fbsde_gym.tracing.arrays import Array, namespace

_JUST_OVER = 1e-12  # Gymnasium's exits are strict inequalities
_EARTH, _SLOPE = 9.8, 0.0025  # what Acrobot and the continuous car have built in


def pendulum(env: Any) -> Model:
    gravity, mass, length, fastest, dt, most = (constants := Constants(env))("g m l max_speed dt max_torque")

    def step(x: Array, u: Array, t: Any) -> Array:
        xp = namespace(x)
        acceleration = 1.5 * gravity / length * xp.sin(x[..., 0]) + 3 / (mass * length**2) * u[..., 0]
        rate = xp.clip(x[..., 1] + dt * acceleration, -fastest, fastest)
        return xp.stack([x[..., 0] + dt * rate, rate], axis=-1)

    def cost(x: Array, u: Array, t: Any) -> Array:
        angle = (x[..., 0] + np.pi) % (2 * np.pi) - np.pi
        return angle**2 + 0.1 * x[..., 1] ** 2 + 0.001 * u[..., 0] ** 2

    arguments = {"step": step, "cost": cost, "dt": dt, "x0": [0, 0], "u_bounds": (-most, most), **_with_angles(1)}
    arguments |= {"state_names": ["angle (rad)", "rate (rad/s)"], "control_names": ["torque (N m)"]}
    return _model(arguments, constants, [-np.pi, -fastest], [np.pi, fastest])


def cart_pole(env: Any) -> Model:
    constants = Constants(env)
    gravity, pole, total, length, moment = constants("gravity masspole total_mass length polemass_length")
    push, dt, rule, track, lean = constants("force_mag tau kinematics_integrator x_threshold theta_threshold_radians")
    (only_the_fall_counts,) = constants("_sutton_barto_reward")

    def step(x: Array, u: Array, t: Any) -> Array:
        xp, (place, speed, angle, rate) = namespace(x), (x[..., i] for i in range(4))
        sin, cos = xp.sin(angle), xp.cos(angle)
        free = (u[..., 0] + moment * rate**2 * sin) / total
        turning = (gravity * sin - cos * free) / (length * (4 / 3 - pole / total * cos**2))
        rates = speed + dt * (free - moment / total * turning * cos), rate + dt * turning
        speed, rate = (speed, rate) if rule == "euler" else rates
        return xp.stack([place + dt * speed, rates[0], angle + dt * rate, rates[1]], axis=-1)

    def fallen(x: Array) -> Array:
        return namespace(x).maximum(abs(x[..., 0]) - track, abs(x[..., 2]) - lean) - _JUST_OVER

    arguments = {"step": step, "terminate": fallen, "choices": [-push, push], "dt": dt, "x0": np.zeros(4)}
    arguments |= {"cost": 0, "g": 1} if only_the_fall_counts else {"cost": -1}
    arguments |= {"state_names": ["place (m)", "speed (m/s)", "angle (rad)", "rate (rad/s)"]}
    reach = np.array([1.1 * track, 2, 1.1 * lean, 2])
    return _model(arguments | {"control_names": ["force (N)"]}, constants, -reach, reach)


def mountain_car(env: Any) -> Model:
    force, slope = (constants := Constants(env))("force gravity")
    return _car(constants, force, slope, {"choices": [-1, 0, 1], "cost": 1})


def continuous_mountain_car(env: Any) -> Model:
    force, *bounds = (constants := Constants(env))("power min_action max_action")
    return _car(constants, force, _SLOPE, {"u_bounds": bounds, "cost": lambda x, u, t: 0.1 * u[..., 0] ** 2, "g": -100})


def _car(constants: Constants, force: float, slope: float, arguments: dict[str, Any]) -> Model:
    left, right, fastest, goal, least = constants("min_position max_position max_speed goal_position goal_velocity")

    def step(x: Array, u: Array, t: Any) -> Array:
        xp = namespace(x)
        speed = xp.clip(x[..., 1] + force * u[..., 0] - slope * xp.cos(3 * x[..., 0]), -fastest, fastest)
        place = xp.clip(x[..., 0] + speed, left, right)
        return xp.stack([place, xp.where(place <= left, xp.maximum(speed, 0.0), speed)], axis=-1)

    def arrived(x: Array) -> Array:  # short of the goal, this is the distance from it
        short = x[..., 0] - goal
        return namespace(x).where(short < 0, short, x[..., 1] - least)

    arguments = arguments | {"step": step, "terminate": arrived, "dt": 1, "x0": [-0.5, 0]}
    arguments |= {"state_names": ["place", "speed"], "control_names": ["push"]}
    return _model(arguments, constants, [left, -fastest], [right, fastest])


def acrobot(env: Any) -> Model:
    constants = Constants(env)
    m1, m2, length, c1, c2 = constants("LINK_MASS_1 LINK_MASS_2 LINK_LENGTH_1 LINK_COM_POS_1 LINK_COM_POS_2")
    inertia, dt, torques, noise, version = constants("LINK_MOI dt AVAIL_TORQUE torque_noise_max book_or_nips")
    fastest, coupling = np.array(constants("MAX_VEL_1 MAX_VEL_2")), m2 * length * c2
    outer, inner = m2 * c2**2 + inertia, m1 * c1**2 + m2 * length**2 + inertia

    def slopes(x: Array, u: Array) -> Array:
        """M (p', q') = (first, second). The version "nips" leaves the centrifugal torque out of the second."""
        xp, (a, b, p, q) = namespace(x), (x[..., i] for i in range(4))
        shared, bend = outer + coupling * xp.cos(b), coupling * xp.sin(b)
        whole, weight = inner + 2 * shared - outer, _EARTH * m2 * c2 * xp.sin(a + b)
        first = bend * q * (q + 2 * p) - _EARTH * (m1 * c1 + m2 * length) * xp.sin(a) - weight
        second = u[..., 0] - weight - (version != "nips") * bend * p**2
        elbow = (whole * second - shared * first) / (whole * outer - shared**2)
        return xp.stack([p, q, (first - shared * elbow) / whole, elbow], axis=-1)

    def step(x: Array, u: Array, t: Any) -> Array:
        k1 = slopes(x, u)
        k2 = slopes(x + dt / 2 * k1, u)
        k3 = slopes(x + dt / 2 * k2, u)
        xp, x = namespace(x), x + dt / 6 * (k1 + 2 * (k2 + k3) + slopes(x + dt * k3, u))
        return xp.concatenate([x[..., :2], xp.clip(x[..., 2:], -fastest, fastest)], axis=-1)

    def diffusion(x: Array, u: Array, t: Any) -> Array:  # a normal torque with the uniform one's variance
        return (step(x, u + noise / 3**0.5, t) - step(x, u, t))[..., None]

    def height(x: Array) -> Array:
        return -namespace(x).cos(x[..., 0]) - namespace(x).cos(x[..., 0] + x[..., 1]) - 1 - _JUST_OVER

    arguments: dict[str, Any] = {
        "step": step,
        "diffusion": diffusion if noise > 0 else 0,
        "cost": 1,
        "g": -1,
        "terminate": height,
    }
    arguments |= {"choices": torques, "dt": dt, "x0": np.zeros(4), "control_names": ["torque (N m)"], **_with_angles(2)}
    arguments |= {"state_names": ["shoulder (rad)", "elbow (rad)", "shoulder rate (rad/s)", "elbow rate (rad/s)"]}
    reach = np.array([np.pi, np.pi, *fastest / 2])
    return _model(arguments, constants, -reach, reach)._replace(calm=("torque_noise_max",))


def _with_angles(count: int) -> dict[str, Any]:
    """The first states are angles, each observed as its cosine and its sine."""

    def observe(x: Array) -> Array:
        xp = namespace(x)
        turned = [function(x[..., i]) for i in range(count) for function in (xp.cos, xp.sin)]
        return xp.concatenate([xp.stack(turned, axis=-1), x[..., count:]], axis=-1)

    def reconstruct(y: Array) -> Array:
        angles = namespace(y).arctan2(y[..., 1 : 2 * count : 2], y[..., 0 : 2 * count : 2])
        return namespace(y).concatenate([angles, y[..., 2 * count :]], axis=-1)

    return {"angles": range(count), "observe": observe, "reconstruct": reconstruct}


def _model(arguments: dict[str, Any], constants: Constants, low: Any, high: Any) -> Model:
    return Model(arguments | {"control_dim": 1}, constants.read, np.array([low, high]), _get_state, _set_state)


def _get_state(env: Any) -> np.ndarray:
    return np.array(env.state, dtype=float)


def _set_state(env: Any, x: np.ndarray) -> None:
    env.state = x.copy()
