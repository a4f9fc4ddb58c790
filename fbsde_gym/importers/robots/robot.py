"""A robot's equations of motion, from its file."""

from __future__ import annotations

import copy
import os
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from fbsde_gym.checks import InputError, as_floats, check_choice, require_extra
from fbsde_gym.files import PathLike
from fbsde_gym.hints import Numbers
from fbsde_gym.importers.formulas import Formulas, inputs
from fbsde_gym.importers.robots.tree import Frame, Tree, in_the_world
from fbsde_gym.problems.functions import as_batch
from fbsde_gym.tracing.arrays import Array

if TYPE_CHECKING:
    import pygame


class Robot:
    """The rigid-body dynamics of a MuJoCo model, for `Problem.general`. It needs the `mujoco` extra.

    The state x is (qpos, qvel), and the control u is ctrl. A URDF gets a motor on each joint, whose control is the
    torque or the force. The model is copied, so a later change to it has no effect here.

    Args:
        model: the path of an MJCF or URDF file, or a `mujoco.MjModel`.
        ignore: what to leave out, from "contacts", "equalities", "tendons", "limits" and "friction". The first three
            are otherwise refused. By default nothing.

    Attributes:
        model: the `MjModel`, without what was ignored.
        x0: the model's reference pose, at rest.
        control_dim: the number of actuators.
        u_bounds: their ranges, as (low, high).
        quaternions: the first index in x of each ball or free joint's quaternion.
        state_names: a label for each entry of x.
        control_names: and for each of u.

    Raises:
        ValueError: if the file does not compile, or the model holds something else that would change its motion.
    """

    draws_its_drift = True

    def __init__(self, model: PathLike | Any, *, ignore: str | Sequence[str] = ()) -> None:
        require_extra("mujoco", "mujoco")
        import mujoco

        from fbsde_gym.importers.robots import coverage, equations, files

        if not isinstance(model, str | os.PathLike | mujoco.MjModel):
            raise InputError(f"Robot takes the path of an MJCF or URDF file, or an MjModel, not {model!r:.60}.")
        if isinstance(model, str) and model.lstrip().startswith("<"):
            raise InputError("Robot takes a path. For XML as text, pass mujoco.MjModel.from_xml_string(text).")
        self.model = model = copy.copy(model) if isinstance(model, mujoco.MjModel) else files.compiled(model)
        if not model.nv:
            raise InputError("This model has no joints, so nothing in it can move. Add a joint.")
        coverage.leave_out(model, [ignore] if isinstance(ignore, str) else ignore)
        coverage.refuse_the_rest(model)
        self._tree, self._places = Tree(model), dict[str, Formulas]()
        self.x0, self.control_dim = np.append(model.qpos0, np.zeros(model.nv)), int(model.nu)
        self.u_bounds = tuple(np.where(model.actuator_ctrllimited[:, None], model.actuator_ctrlrange, _UNBOUNDED).T)
        self.quaternions = [link.coordinate for link in self._tree.links if link.kind == "ball"]
        self.state_names = _state_names(model)
        self.control_names = [model.actuator(i).name or f"u[{i}]" for i in range(model.nu)]
        self._drift = equations.of_motion(model, self._tree)
        equations.compare_with_mujoco(model, self._drift)

    def drift(self, x: Numbers, u: Numbers, t: float = 0.0) -> Array:
        """The rate of change of (qpos, qvel).

        Args:
            x: states, shape (..., nq + nv).
            u: controls, shape (..., nu). As in MuJoCo, they are clipped to their ranges.
            t: is not used. By default 0.

        Returns:
            Shape (..., nq + nv), for each second.

        Raises:
            ValueError: if an array has another shape.
        """
        return self._drift(as_batch("x", x, len(self.x0)), as_batch("u", u, self.control_dim))

    def position(self, x: Numbers, name: str) -> Array:
        """Where a body or a site is in the world.

        Args:
            x: states, shape (..., nq + nv).
            name: of a body, or else of a site.

        Returns:
            Shape (..., 3), in metres.

        Raises:
            ValueError: if no body or site has that name, or x has another shape.
        """
        check_choice("body or site", name, self._frames)
        if name not in self._places:
            state = inputs(len(self.x0))
            self._places[name] = Formulas([state], in_the_world(self._tree.poses(state), self._frames[name]).offset)
        return self._places[name](as_batch("x", x, len(self.x0)))

    def draw(
        self, surface: pygame.Surface, x: Numbers, u: Numbers | None = None, t: float = 0.0, *, points: Numbers = ()
    ) -> None:
        """Draw the robot, as `Problem`'s `draw` does. A problem whose drift is `robot.drift` does so by itself.

        Args:
            surface: a pygame surface.
            x: one state, shape (nq + nv,).
            u: is not used. By default None.
            t: is not used. By default 0.
            points: places to mark, shape (3,) or (k, 3), such as a goal. By default none.

        Raises:
            ValueError: if x has another shape.
        """
        qpos = as_batch("x", x, len(self.x0))[: self.model.nq]
        self._scene.draw(surface, qpos, as_floats("points", points).reshape(-1, 3))

    @cached_property
    def _frames(self) -> dict[str, Frame]:
        sites = {self.model.site(i).name: frame for i, frame in enumerate(self._tree.sites)}
        bodies = {self.model.body(i).name: frame for i, frame in enumerate(self._tree.bodies)}
        return {name: frame for name, frame in (sites | bodies).items() if name}

    @cached_property
    def _scene(self) -> Any:
        from fbsde_gym.importers.robots.drawing import Scene

        return Scene(self.model)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_scene"}


_UNBOUNDED = np.array([-np.inf, np.inf])
_COORDINATES = (["x", "y", "z", "qw", "qx", "qy", "qz"], ["qw", "qx", "qy", "qz"], [""], [""])  # by type of joint
_RATES = (["vx", "vy", "vz", "ωx", "ωy", "ωz"], ["ωx", "ωy", "ωz"], ["rate"], ["rate"])


def _state_names(model: Any) -> list[str]:
    joints = [(model.joint(i).name or f"joint {i}", kind) for i, kind in enumerate(model.jnt_type)]
    return [
        f"{name} {part}".strip() for parts in (_COORDINATES, _RATES) for name, kind in joints for part in parts[kind]
    ]
