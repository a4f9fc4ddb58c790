"""The kinematic tree. Each link is what one joint carries, and has its frame at that joint."""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from fbsde_gym.importers.robots.algebra import cos, rotation, sin, skew, snapped

WORLD = -1
FREE, BALL, SLIDE, HINGE = range(4)  # MuJoCo's types of joint
_NEGLIGIBLE = 1e-14  # of the largest entry


class Frame(NamedTuple):
    """A pose within a link."""

    link: int
    turn: np.ndarray
    offset: np.ndarray

    def moved(self, position: np.ndarray, quaternion: Any = (1.0, 0.0, 0.0, 0.0)) -> "Frame":
        return Frame(
            self.link, snapped(self.turn @ rotation(np.array(quaternion))), _cleaned(self.offset + self.turn @ position)
        )


@dataclass
class Link:
    """Its moments are about its own origin."""

    base: Frame  # where the joint is, before it moves
    kind: Literal["slide", "hinge", "ball"]
    axes: np.ndarray  # (degrees of freedom, 3)
    coordinate: int  # its first index in qpos
    dof: int  # and in qvel
    reference: float = 0.0
    mass: float = 0.0
    moment: np.ndarray = field(default_factory=lambda: np.zeros(3))
    inertia: np.ndarray = field(default_factory=lambda: np.zeros((3, 3)))

    @property
    def dofs(self) -> slice:
        return slice(self.dof, self.dof + len(self.axes))

    def pose(self, qpos: np.ndarray) -> Frame:
        """In its parent."""
        (parent, turn, offset), axis, q = self.base, self.axes[0], qpos[self.coordinate] - self.reference
        if self.kind == "slide":
            return Frame(parent, turn, offset + (turn @ axis) * q)
        if self.kind == "ball":
            return Frame(parent, turn @ rotation(qpos[self.coordinate : self.coordinate + 4]), offset)
        along = turn @ np.outer(axis, axis)
        return Frame(parent, along + (turn - along) * cos(q) + (turn @ skew(axis)) * sin(q), offset)


class Tree:
    """`bodies`, `centres` and `sites` hold the frame of each body, of its principal axes, and of each site."""

    def __init__(self, model: Any) -> None:
        self.links, self.bodies = list[Link](), [Frame(WORLD, np.eye(3), np.zeros(3))]
        for body in range(1, model.nbody):
            frame = self.bodies[model.body_parentid[body]].moved(model.body_pos[body], model.body_quat[body])
            for joint in np.flatnonzero(model.jnt_bodyid == body).tolist():
                frame = self._add_joint(model, joint, frame)
            self.bodies.append(frame)
        self.centres = [*map(Frame.moved, self.bodies, model.body_ipos, model.body_iquat)]
        self.sites = [*map(Frame.moved, [self.bodies[i] for i in model.site_bodyid], model.site_pos, model.site_quat)]
        for (number, axes, centre), mass, principal in zip(
            self.centres, model.body_mass, model.body_inertia, strict=True
        ):
            if number != WORLD:
                link = self.links[number]
                link.mass += float(mass)
                link.moment = _cleaned(link.moment + mass * centre)
                link.inertia = _cleaned(link.inertia + axes * principal @ axes.T - mass * skew(centre) @ skew(centre))

    def _add_joint(self, model: Any, joint: int, frame: Frame) -> Frame:
        """The body's frame beyond that joint. A free one is three slides along the world's axes, and a ball."""
        kind, first, dof = (int(each[joint]) for each in (model.jnt_type, model.jnt_qposadr, model.jnt_dofadr))
        if kind == FREE:
            frame = self.bodies[0]
            for i, axis in enumerate(np.eye(3)):
                frame = self._add(Link(frame, "slide", axis[None], first + i, dof + i))
            return self._add(Link(frame, "ball", np.eye(3), first + 3, dof + 3))
        base, axis = frame.moved(anchor := model.jnt_pos[joint]), snapped(model.jnt_axis[joint][None])
        if kind == BALL:
            return self._add(Link(base, "ball", np.eye(3), first, dof)).moved(-anchor)
        link = Link(base, "slide" if kind == SLIDE else "hinge", axis, first, dof, float(model.qpos0[first]))
        return self._add(link).moved(-anchor)

    def _add(self, link: Link) -> Frame:
        self.links.append(link)
        return Frame(len(self.links) - 1, np.eye(3), np.zeros(3))

    def poses(self, qpos: np.ndarray) -> list[Frame]:
        return [link.pose(qpos) for link in self.links]


def in_the_world(poses: list[Frame], frame: Frame) -> Frame:
    link, turn, offset = frame
    while link != WORLD:
        link, turn, offset = poses[link].link, poses[link].turn @ turn, poses[link].offset + poses[link].turn @ offset
    return Frame(link, turn, offset)


def _cleaned(a: np.ndarray) -> np.ndarray:
    return np.where(np.abs(a) < _NEGLIGIBLE * np.abs(a).max(), 0.0, a)
