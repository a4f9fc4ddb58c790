"""A model's equations of motion as formulas, and their check against MuJoCo."""

from typing import Any

import mujoco
import numpy as np

from fbsde_gym.checks import InputError
from fbsde_gym.importers.formulas import Formulas, inputs
from fbsde_gym.importers.robots import constraints, dynamics, forces
from fbsde_gym.importers.robots.algebra import quaternion_product, vector
from fbsde_gym.importers.robots.tree import SLIDE, Tree

_TRIALS = 9
_TOLERANCE = 1e-4  # of the accelerations. MuJoCo's own solver stops early.


def of_motion(model: Any, tree: Tree) -> Formulas:
    """From x = (qpos, qvel) and ctrl to the rate of x."""
    x, ctrl = inputs(model.nq + model.nv), inputs(model.nu)
    (qpos, qvel), links = np.split(x, [model.nq]), tree.links
    poses = tree.poses(qpos)
    moving = dynamics.motions(links, poses, qvel, model.opt.gravity * forces.is_on(model, "gravity"))
    wrenches = [*dynamics.inertial_forces(links, moving), *forces.on_the_bodies(model, tree, poses, moving)]
    force = dynamics.on_the_joints(links, poses, wrenches) + forces.springs_and_dampers(model, tree, qpos, qvel)
    force += forces.actuation(model, tree, poses, qpos, qvel, ctrl)
    rows = [*constraints.friction_rows(model, qvel), *constraints.limit_rows(model, qpos, qvel)]
    accelerations = constraints.constrained(dynamics.mass_matrix(links, poses, model.dof_armature), force, rows)
    rates = [
        quaternion_product(qpos[link.coordinate :][:4], vector(0.0, *qvel[link.dofs] * 0.5))
        if link.kind == "ball"
        else qvel[link.dofs]
        for link in links
    ]
    return Formulas([x, ctrl], np.concatenate([*rates, accelerations]))


def compare_with_mujoco(model: Any, drift: Formulas) -> None:
    """A newer MuJoCo may have forces that no list here names."""
    rng, data, rows = np.random.default_rng(0), mujoco.MjData(model), []
    limited = np.flatnonzero(model.jnt_limited * (model.jnt_type >= SLIDE))
    for _ in range(_TRIALS):
        mujoco.mj_resetData(model, data)
        mujoco.mj_integratePos(model, data.qpos, rng.normal(size=model.nv), 0.1)
        data.qpos[model.jnt_qposadr[limited]] = rng.uniform(*model.jnt_range[limited].T)
        data.qvel, data.ctrl = rng.normal(size=model.nv), rng.normal(size=model.nu)
        mujoco.mj_forward(model, data)
        rows.append((np.append(data.qpos, data.qvel), data.ctrl.copy(), data.qacc.copy()))
    x, u, theirs = map(np.array, zip(*rows, strict=True))
    errors = np.abs(drift.interpreted(x, u)[:, model.nq :] - theirs).max(axis=1) / (np.abs(theirs).max(axis=1) + 1e-9)
    converges = model.opt.iterations >= 10 or not model.dof_frictionloss.any()  # as models for MJX may not
    if converges and not (error := np.median(errors)) < _TOLERANCE:
        raise InputError(
            f"Robot's accelerations differ from MuJoCo's by {error:.2%} for this model. If you changed its arrays, "
            "call mujoco.mj_setConst first. Otherwise it has a force or a callback that Robot lacks: take that out."
        )
