"""The four MuJoCo tasks that have no contacts. Each is a `Robot` under RK4, and is paid on arrival."""

from collections.abc import Callable, Sequence
from typing import Any

import mujoco
import numpy as np

from fbsde_gym.checks import InputError
from fbsde_gym.importers.gymnasium_tasks.model import Constants, Model
from fbsde_gym.importers.robots.robot import Robot
from fbsde_gym.importers.robots.tree import HINGE
from fbsde_gym.tracing.arrays import Array, namespace

_JUST_OVER = 1e-12
_SPEED = 3.0  # of the states in which a model is checked


class _Plant:
    """A robot without the `dropped` entries of (qpos, qvel). These stay as in its x0, or do not matter."""

    def __init__(self, env: Any, joints: int, dropped: Sequence[int] = ()) -> None:
        if (rule := mujoco.mjtIntegrator(env.model.opt.integrator).name) != "mjINT_RK4":
            raise InputError(f"This task's model takes RK4 steps, and its MjModel has {rule}. Use RK4, or Robot.")
        if not env.model.nq == env.model.nv == joints:
            raise InputError(f"This task has {joints} joints, and its MjModel {env.model.njnt}. Use Robot and Problem.")
        self.robot, self.constants = Robot(env.model), Constants(env)
        self.kept = [i for i in range(2 * joints) if i not in dropped]
        (self.substeps,), self._dropped = self.constants("frame_skip"), dropped
        self.dt = self.substeps * float(env.model.opt.timestep)

    def whole(self, x: Array) -> Array:
        entries = [x[..., self.kept.index(i)] if i in self.kept else a for i, a in enumerate(self.robot.x0.tolist())]
        return namespace(x).stack(entries, axis=-1)

    def drift(self, x: Array, u: Array, t: Any) -> Array:
        return self.robot.drift(self.whole(x), u)[..., self.kept]

    def position(self, x: Array, name: str) -> Array:
        return self.robot.position(self.whole(x), name)

    def get_state(self, env: Any) -> np.ndarray:
        return np.append(env.data.qpos, env.data.qvel)[self.kept]

    def set_state(self, env: Any, x: np.ndarray) -> None:
        env.set_state(*np.split(self.whole(x), 2))

    def draw(self, surface: Any, x: np.ndarray, u: np.ndarray, t: float) -> None:
        self.robot.draw(surface, self.whole(x))

    def model(self, reward: Callable[[Array, Array], Array], reach: float, **arguments: Any) -> Model:
        """`reward(x, u)` is that of a step which ends in x. Joints are checked up to `reach` from their references."""
        robot, model, dt = self.robot, self.robot.model, self.dt
        turning = (model.jnt_type == HINGE) & ~model.jnt_limited.astype(bool) & (model.jnt_stiffness == 0)
        arguments |= {
            "drift": self.drift,
            "diffusion": 0,
            "cost": lambda x, u, t: -reward(x, u) / dt,
            "control_dim": robot.control_dim,
            "u_bounds": robot.u_bounds,
            "x0": robot.x0[self.kept],
            "angles": [self.kept.index(i) for i in np.flatnonzero(turning).tolist()],
            "state_names": [robot.state_names[i] for i in self.kept],
            "control_names": robot.control_names,
        }
        arguments |= {"dt": dt, "integrator": "rk4", "substeps": self.substeps, "draw": self.draw}
        ends = np.where(model.jnt_limited, model.jnt_range.T, [[-np.inf], [np.inf]])
        box = np.hstack(
            [np.clip(np.add.outer([-reach, reach], model.qpos0), *ends), np.outer([-1, 1], [_SPEED] * model.nv)]
        )
        own = arguments, self.constants.read, box[:, self.kept], self.get_state, self.set_state
        return Model(*own, reward_on_arrival=lambda x, u, following: reward(following, u))


def inverted_pendulum(env: Any) -> Model:
    def fallen(x: Array) -> Array:
        return abs(x[..., 1]) - 0.2 - _JUST_OVER

    return _Plant(env, 2).model(lambda x, u: 1 + 0 * x[..., 0], 0.25, terminate=fallen, g=1)


def inverted_double_pendulum(env: Any) -> Model:
    plant = _Plant(env, 3)
    (bonus,), tip = plant.constants("_healthy_reward"), env.model.site(0).name

    def reward(x: Array, u: Array) -> Array:
        place = plant.position(x, tip)
        away = 0.01 * place[..., 0] ** 2 + (place[..., 2] - 2) ** 2
        return bonus - away - 0.001 * x[..., 4] ** 2 - 0.005 * x[..., 5] ** 2

    def observe(x: Array) -> Array:
        xp, angles = namespace(x), x[..., 1:3]
        parts = x[..., :1], xp.sin(angles), xp.cos(angles), xp.clip(x[..., 3:], -10, 10), 0 * x[..., :1]
        return xp.concatenate(parts, axis=-1)

    def reconstruct(y: Array) -> Array:
        xp = namespace(y)
        return xp.concatenate([y[..., :1], xp.arctan2(y[..., 1:3], y[..., 3:5]), y[..., 5:8]], axis=-1)

    ending = {"terminate": lambda x: 1 - plant.position(x, tip)[..., 2], "g": bonus}
    return plant.model(reward, 0.6, observe=observe, reconstruct=reconstruct, **ending)._replace(unread=(8,))


def reacher(env: Any) -> Model:
    """The target's two coordinates are states that stand still."""
    plant = _Plant(env, 4, dropped=(6, 7))
    distance, effort = plant.constants("_reward_dist_weight _reward_control_weight")

    def miss(x: Array) -> Array:
        return plant.position(x, "fingertip") - plant.position(x, "target")

    def reward(x: Array, u: Array) -> Array:
        return -distance * namespace(x).linalg.norm(miss(x), axis=-1) - effort * (u**2).sum(-1)

    def observe(x: Array) -> Array:
        xp = namespace(x)
        return xp.concatenate([xp.cos(x[..., :2]), xp.sin(x[..., :2]), x[..., 2:], miss(x)[..., :2]], axis=-1)

    def reconstruct(y: Array) -> Array:
        return namespace(y).concatenate([namespace(y).arctan2(y[..., 2:4], y[..., :2]), y[..., 4:8]], axis=-1)

    return plant.model(reward, np.pi, observe=observe, reconstruct=reconstruct)


def swimmer(env: Any) -> Model:
    """Its place changes nothing, and is no state. The integral of its speed is just the way that it has made."""
    plant = _Plant(env, 5, dropped=(0, 1))
    forward, effort, placeless = plant.constants(
        "_forward_reward_weight _ctrl_cost_weight _exclude_current_positions_from_observation"
    )
    sensors = {"observe": plant.whole, "reconstruct": lambda y: y[..., 2:]} if not placeless else {}
    model = plant.model(lambda x, u: forward * x[..., 3] - effort * (u**2).sum(-1), np.pi, **sensors)
    return model._replace(reward_on_arrival=None, unread=() if placeless else (0, 1))
