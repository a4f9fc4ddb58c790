"""MuJoCo's soft joint limits and dry friction, by a fixed number of steps of an active-set method.

A row with the Jacobian J pushes with the force D (a_ref − J a), as far as that lies within its bounds. Once it is
known which rows are within them, the accelerations a solve a linear system.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import mujoco
import numpy as np

from fbsde_gym.importers.robots.algebra import axis_and_angle, clipped, factorised, less, magnitude, minimum, select
from fbsde_gym.importers.robots.forces import is_on
from fbsde_gym.importers.robots.tree import BALL, FREE
from fbsde_gym.tracing.elementwise import FORMULAS
from fbsde_gym.tracing.graph import apply, as_node

_MOST_FRICTION_STEPS = 5
# MuJoCo switches a limit on at once. Here it sets in over this share of solimp's width, which keeps the drift
# continuous: otherwise every arm that grazes a limit would be trained by policy iteration, at ten times the cost.
_ONSET, _THINNEST = 0.1, 1e-3


class Row(NamedTuple):
    dofs: slice
    jacobian: np.ndarray
    weight: Any  # D
    reference: Any  # a_ref
    friction: float = 0.0  # the bound on the force's size. At 0 the row is a limit, which only pushes.

    def force(self, accelerations: np.ndarray) -> Any:
        return self.weight * (self.reference - self.jacobian @ accelerations[self.dofs])


def constrained(mass: np.ndarray, force: np.ndarray, rows: list[Row]) -> np.ndarray:
    """The accelerations, for the lower triangle of the mass matrix and all other forces."""
    rubbing = sum(bool(row.friction) for row in rows)
    # Each row's share of its quadratic term, and its constant force. Friction begins as if the speeds were steady.
    states = [_slipping(row, row.weight * row.reference, 0.0) if row.friction else (1.0, 0.0) for row in rows]
    for _ in range(1 + bool(rows) + min(2 * rubbing, _MOST_FRICTION_STEPS)):
        matrix, total = mass.copy(), force.copy()
        for row, (holds, push) in zip(rows, states, strict=True):
            matrix[row.dofs, row.dofs] += np.outer(row.jacobian, row.jacobian) * (weight := row.weight * holds)
            total[row.dofs] += row.jacobian * (weight * row.reference + push)
        accelerations = factorised(matrix)(total)
        states = [
            _slipping(row, row.force(accelerations), push) if row.friction else (less(0.0, row.force(accelerations)), 0)
            for row, (_, push) in zip(rows, states, strict=True)
        ]
    return accelerations


def _slipping(row: Row, force: Any, before: Any) -> tuple[Any, Any]:
    """A joint sticks before it slips the other way, or the steps would go round in a circle."""
    slips = select(less(force * before, 0.0), 0.0, less(row.friction, magnitude(force)))
    return 1.0 - slips, slips * select(less(force, 0.0), -row.friction, row.friction)


def friction_rows(model: Any, qvel: np.ndarray) -> Iterator[Row]:
    for dof in np.flatnonzero(model.dof_frictionloss * is_on(model, "constraint", "frictionloss")).tolist():
        impedance, (_, damping) = _impedance(model.dof_solimp[dof], 0.0), _gains(model, "dof", dof)
        weight = _weight(model, dof, impedance)
        yield Row(slice(dof, dof + 1), np.ones(1), weight, -damping * qvel[dof], float(model.dof_frictionloss[dof]))


def limit_rows(model: Any, qpos: np.ndarray, qvel: np.ndarray) -> Iterator[Row]:
    """One for each joint, at its nearer end."""
    for joint in np.flatnonzero(model.jnt_limited * (model.jnt_type != FREE) * is_on(model, "constraint", "limit")):
        (low, high), first, dof = model.jnt_range[joint].tolist(), model.jnt_qposadr[joint], model.jnt_dofadr[joint]
        if model.jnt_type[joint] == BALL:
            axis, angle = axis_and_angle(qpos[first : first + 4])
            jacobian, distance = -axis, high - angle
        else:
            below, above = qpos[first] - low, high - qpos[first]
            jacobian, distance = np.array([select(less(below, above), 1.0, -1.0)]), minimum(below, above)
        dofs, depth = slice(dof, dof + len(jacobian)), float(model.jnt_margin[joint]) - distance
        impedance, (stiffness, damping) = _impedance(model.jnt_solimp[joint], depth), _gains(model, "jnt", int(joint))
        onset = clipped(depth * (1 / (_ONSET * max(float(model.jnt_solimp[joint, 2]), _THINNEST))), 0.0, 1.0)
        weight = _weight(model, dof, impedance) * apply("detach", onset)
        yield Row(dofs, jacobian, weight, stiffness * impedance * depth - damping * (jacobian @ qvel[dofs]))


def _weight(model: Any, dof: int, impedance: Any) -> Any:
    return impedance / ((1.0 - impedance) * float(model.dof_invweight0[dof]))


def _impedance(solimp: np.ndarray, depth: Any) -> Any:
    """It rises along a sigmoid with the depth."""
    low, high, _, middle, _ = np.clip(solimp, mujoco.mjMINIMP, mujoco.mjMAXIMP).tolist()
    width, power = float(solimp[2]), as_node(max(1.0, float(solimp[4])))
    if low == high or width <= mujoco.mjMINVAL:
        return (low + high) / 2
    share = clipped(depth * (1 / width), 0.0, 1.0)
    early = FORMULAS["power"](share, power) * middle ** (1 - power.value)
    late = 1.0 - FORMULAS["power"](1.0 - share, power) * (1 - middle) ** (1 - power.value)
    return low + (high - low) * select(less(middle, share), late, early)


def _gains(model: Any, kind: str, number: int) -> tuple[float, float]:
    """The stiffness and the damping of a_ref."""
    lag, ratio = getattr(model, f"{kind}_solref")[number].tolist()
    firmest = float(np.clip(getattr(model, f"{kind}_solimp")[number, 1], mujoco.mjMINIMP, mujoco.mjMAXIMP))
    if lag <= 0:
        return -lag / firmest**2, -ratio / firmest
    lag = max(lag, 2 * model.opt.timestep * is_on(model, "refsafe"))
    return 1 / (firmest * lag * ratio) ** 2, 2 / (firmest * lag)
