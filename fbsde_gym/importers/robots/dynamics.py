"""M(q) a = τ + external forces − bias: the bias by recursive Newton–Euler, and M by composite rigid bodies.

Vectors are in their own link's frame, and torques are about its origin.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from fbsde_gym.importers.robots.algebra import cross, skew
from fbsde_gym.importers.robots.tree import WORLD, Frame, Link


class Motion(NamedTuple):
    """Of a link's origin, when no joint accelerates. Gravity counts as an upward acceleration of the world."""

    spin: np.ndarray
    velocity: np.ndarray
    spin_rate: np.ndarray
    acceleration: np.ndarray


class Wrench(NamedTuple):
    link: int
    force: np.ndarray
    torque: np.ndarray

    @staticmethod
    def at(frame: Frame, force: np.ndarray, torque: np.ndarray) -> "Wrench":
        """From a force and a torque in that frame."""
        force = frame.turn @ force
        return Wrench(frame.link, force, frame.turn @ torque + cross(frame.offset, force))


def motions(links: list[Link], poses: list[Frame], qvel: np.ndarray, gravity: np.ndarray) -> dict[int, Motion]:
    still = np.zeros(3)
    found = {WORLD: Motion(still, still, still, -gravity)}
    for number, (link, (parent, turn, offset)) in enumerate(zip(links, poses, strict=True)):
        w, v, dw, a = found[parent]
        swing, own = cross(w, offset), qvel[link.dofs] @ link.axes
        w, v, dw, a = (each @ turn for each in (w, v + swing, dw, a + cross(dw, offset) + cross(w, swing)))
        if link.kind == "slide":
            found[number] = Motion(w, v + own, dw, a + cross(w, own) * 2)
        else:
            found[number] = Motion(w + own, v, dw + cross(w, own), a)
    return found


def inertial_forces(links: list[Link], moving: dict[int, Motion]) -> Iterable[Wrench]:
    """By d'Alembert's principle, with the weight among them."""
    for number, link in enumerate(links):
        w, _, dw, a = moving[number]
        force = a * link.mass + cross(dw, link.moment) + cross(w, cross(w, link.moment))
        yield Wrench(number, -force, -(link.inertia @ dw + cross(w, link.inertia @ w) + cross(link.moment, a)))


def on_the_joints(links: list[Link], poses: list[Frame], wrenches: Iterable[Wrench]) -> np.ndarray:
    """The generalised force of them all."""
    totals, parts = np.zeros((len(links) + 1, 2, 3), dtype=object), []  # the world's comes last
    for number, *wrench in wrenches:
        totals[number] += wrench
    for number, link in reversed(list(enumerate(links))):
        parts.append(_along(link, *totals[number]))
        totals[poses[number].link] += Wrench.at(poses[number], *totals[number])[1:]
    return np.concatenate(parts[::-1])


def mass_matrix(links: list[Link], poses: list[Frame], armature: np.ndarray) -> np.ndarray:
    """Its lower triangle."""
    matrix = np.zeros((len(armature), len(armature)), dtype=object)
    carried: list[list[Any]] = [[link.mass, link.moment, link.inertia] for link in links]
    for number, link in reversed(list(enumerate(links))):
        mass, moment, inertia = carried[number]
        for dof, axis in enumerate(link.axes, start=link.dof):
            needed = (
                (mass * axis, cross(moment, axis)) if link.kind == "slide" else (cross(axis, moment), inertia @ axis)
            )
            wrench = Wrench(number, *needed)
            while wrench.link != WORLD:
                matrix[dof, links[wrench.link].dofs] = _along(links[wrench.link], *wrench[1:])
                wrench = Wrench.at(poses[wrench.link], *wrench[1:])
        parent, turn, offset = poses[number]
        if parent != WORLD:
            moment = turn @ moment
            moved = moment + offset * mass
            inertia = turn @ inertia @ turn.T - skew(offset) @ skew(moved) - skew(moment) @ skew(offset)
            inertia = np.where(np.tri(3, dtype=bool), inertia, inertia.T)  # so that half of it is never computed
            carried[parent] = [a + b for a, b in zip(carried[parent], (mass, moved, inertia), strict=True)]
    return np.asarray(matrix + np.diag(armature))


def _along(link: Link, force: np.ndarray, torque: np.ndarray) -> np.ndarray:
    return np.asarray(link.axes @ (force if link.kind == "slide" else torque))
