"""Springs, dampers, the fluid and the actuators, as the chapter "Computation" of MuJoCo's manual defines them."""

from collections.abc import Iterator
from typing import Any

import mujoco
import numpy as np

from fbsde_gym.importers.robots.algebra import axis_and_angle, clipped, cross, magnitude, quaternion_product, vector
from fbsde_gym.importers.robots.dynamics import Motion, Wrench, on_the_joints
from fbsde_gym.importers.robots.tree import WORLD, Frame, Tree, in_the_world

_CONJUGATE = np.array([1.0, -1, -1, -1])


def is_on(model: Any, *features: str) -> bool:
    """Unless the model's flags disable one of them."""
    bits = (int(getattr(mujoco.mjtDisableBit, f"mjDSBL_{name.upper()}", 0)) for name in features)
    return not any(model.opt.disableflags & bit for bit in bits)


def springs_and_dampers(model: Any, tree: Tree, qpos: np.ndarray, qvel: np.ndarray) -> np.ndarray:
    stretch = np.zeros(model.nv, dtype=object)
    for link in tree.links:
        place = slice(link.coordinate, link.coordinate + (4 if link.kind == "ball" else 1))
        stretch[link.dofs] = (qpos - model.qpos_spring)[link.coordinate]
        if link.kind == "ball":
            axis, angle = axis_and_angle(quaternion_product(model.qpos_spring[place] * _CONJUGATE, qpos[place]))
            stretch[link.dofs] = axis * angle
    stiffness = model.jnt_stiffness[model.dof_jntid] * is_on(model, "spring", "passive")
    return np.asarray(-(stretch * stiffness + qvel * (model.dof_damping * is_on(model, "damper", "passive"))))


def on_the_bodies(model: Any, tree: Tree, poses: list[Frame], moving: dict[int, Motion]) -> Iterator[Wrench]:
    """Gravity compensation, and the drag of the box that has each body's inertia."""
    if not (is_on(model, "passive") and (is_on(model, "spring") or is_on(model, "damper"))):
        return
    density, viscosity, still = model.opt.density, model.opt.viscosity, np.zeros(3)
    for frame, mass, principal, share in zip(
        tree.centres, model.body_mass, model.body_inertia, model.body_gravcomp, strict=True
    ):
        if frame.link == WORLD or mass < mujoco.mjMINVAL:
            continue
        attitude = in_the_world(poses, frame).turn if share or model.opt.wind.any() else np.eye(3)
        if share and is_on(model, "gravity"):
            yield Wrench.at(frame, (-share * mass * model.opt.gravity) @ attitude, still)
        if density or viscosity:
            spin, velocity = moving[frame.link][:2]
            w, v = spin @ frame.turn, (velocity + cross(spin, frame.offset)) @ frame.turn - model.opt.wind @ attitude
            sides = np.sqrt(np.maximum(principal.sum() - 2 * principal, mujoco.mjMINVAL) * 6 / mass)
            drag = vector(*map(magnitude, v)) * (density / 2 * sides.prod() / sides)
            twist = vector(*map(magnitude, w)) * (density / 64 * sides * ((sides**4).sum() - sides**4))
            viscous = np.pi * viscosity * sides.mean()
            yield Wrench.at(frame, -v * (drag + 3 * viscous), -w * (twist + viscous * sides.mean() ** 2))


def actuation(
    model: Any, tree: Tree, poses: list[Frame], qpos: np.ndarray, qvel: np.ndarray, ctrl: np.ndarray
) -> np.ndarray:
    """The generalised force of all actuators. Each gives gain · ctrl + bias, both affine in its length and speed."""
    total, wrenches = np.zeros(model.nv, dtype=object), []
    for number, u in enumerate(ctrl if is_on(model, "actuation") else ()):
        if model.opt.disableactuator >> model.actuator_group[number] & 1:
            continue
        target, gear = model.actuator_trnid[number, 0], model.actuator_gear[number]
        if model.actuator_ctrllimited[number] and is_on(model, "clampctrl"):
            u = clipped(u, *model.actuator_ctrlrange[number].tolist())
        on_a_site = model.actuator_trntype[number] == mujoco.mjtTrn.mjTRN_SITE
        dofs = np.flatnonzero((model.dof_jntid == target) & (not on_a_site))
        length = qpos[model.jnt_qposadr[target]] * gear[0] if len(dofs) == 1 else 0.0
        terms = vector(1.0, length, qvel[dofs] @ gear[: len(dofs)])
        gain = terms @ model.actuator_gainprm[number, :3] if model.actuator_gaintype[number] else None
        force = u * (float(model.actuator_gainprm[number, 0]) if gain is None else gain)
        force = force + terms @ model.actuator_biasprm[number, :3] if model.actuator_biastype[number] else force
        if model.actuator_forcelimited[number]:
            force = clipped(force, *model.actuator_forcerange[number].tolist())
        total[dofs] += gear[: len(dofs)] * force
        if on_a_site:
            wrenches.append(Wrench.at(tree.sites[target], gear[:3] * force, gear[3:] * force))
    total = total + on_the_joints(tree.links, poses, wrenches) if wrenches else total
    for joint in np.flatnonzero(model.jnt_actfrclimited):
        dof = model.jnt_dofadr[joint]
        total[dof] = clipped(total[dof], *model.jnt_actfrcrange[joint].tolist())
    return total
