"""A robot's shapes as triangles. A body that has none is shown as rods from its joint to those of its children."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import mujoco
import numpy as np
from scipy.spatial import ConvexHull, QhullError

_KIND = mujoco.mjtGeom
_MOST_FACES = 3000  # of a mesh. A finer one is shown as its convex hull.
_SHOWN_GROUPS = 3  # as in MuJoCo's viewer
_ROD, _HUB = 0.03, 0.045  # radii, as shares of the skeleton's length
_ROD_COLOR, _HUB_COLOR = np.array([0.62, 0.67, 0.75]), np.array([0.15, 0.39, 0.78])


class Shape(NamedTuple):
    body: int
    triangles: np.ndarray  # (faces, 3, 3), in the body's frame and anticlockwise from outside
    color: np.ndarray


def _sphere(rings: int = 10, sides: int = 20) -> np.ndarray:
    latitude, longitude = np.meshgrid(np.linspace(-1, 1, rings) * np.pi / 2, np.arange(sides) * 2 * np.pi / sides)
    points = np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)
    return np.stack(points, axis=-1).reshape(-1, 3)


_SPHERE = _sphere()


def shapes_of(model: Any) -> list[Shape]:
    shown = [i for i in range(model.ngeom) if model.geom_group[i] < _SHOWN_GROUPS and _color(model, i)[3] > 0]
    shapes = [shape for i in shown or range(model.ngeom) if (shape := _of_a_geom(model, i))]
    return [*shapes, *_skeleton(model, {model.body_weldid[shape.body] for shape in shapes})]


def ball(center: np.ndarray, radius: float) -> np.ndarray:
    return _hull(center + radius * _SPHERE)


def _color(model: Any, geom: int) -> np.ndarray:
    material = model.geom_matid[geom]
    return np.asarray(model.geom_rgba[geom] if material < 0 else model.mat_rgba[material])


def _of_a_geom(model: Any, geom: int) -> Shape | None:
    kind, size, up = _KIND(model.geom_type[geom]), model.geom_size[geom], np.array([0, 0, 1.0])
    if kind == _KIND.mjGEOM_MESH:
        triangles = _mesh(model, model.geom_dataid[geom])
    elif kind == _KIND.mjGEOM_BOX:
        triangles = _hull(size * (2 * np.array([*np.ndindex(2, 2, 2)]) - 1))
    elif kind in (_KIND.mjGEOM_SPHERE, _KIND.mjGEOM_ELLIPSOID):
        triangles = _hull(_SPHERE * (size if kind == _KIND.mjGEOM_ELLIPSOID else size[0]))
    elif kind in (_KIND.mjGEOM_CAPSULE, _KIND.mjGEOM_CYLINDER):
        end = size[0] * _SPHERE * (1 - up * (kind == _KIND.mjGEOM_CYLINDER))
        triangles = _hull(np.vstack([end + size[1] * up, end - size[1] * up]))
    else:  # the ground
        return None
    mujoco.mju_quat2Mat(rotation := np.empty(9), model.geom_quat[geom])
    placed = triangles @ rotation.reshape(3, 3).T + model.geom_pos[geom]
    return Shape(int(model.geom_bodyid[geom]), placed, _color(model, geom)[:3])


def _mesh(model: Any, mesh: int) -> np.ndarray:
    points = model.mesh_vert[model.mesh_vertadr[mesh] :][: model.mesh_vertnum[mesh]].astype(float)
    if (count := model.mesh_facenum[mesh]) <= _MOST_FACES:
        return np.asarray(points[model.mesh_face[model.mesh_faceadr[mesh] :][:count]])
    return _hull(points[np.unique((points @ _sphere(16, 32).T).argmax(axis=0))])


def _hull(points: np.ndarray) -> np.ndarray:
    try:
        hull = ConvexHull(points)
    except QhullError:  # it is flat
        return np.zeros((0, 3, 3))
    triangles = points[hull.simplices]
    inwards = (normals(triangles) * hull.equations[:, :3]).sum(axis=1) < 0
    triangles[inwards] = triangles[inwards, ::-1]
    return np.asarray(triangles)


def normals(triangles: np.ndarray) -> np.ndarray:
    across = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    return np.asarray(across / (np.linalg.norm(across, axis=1, keepdims=True) + 1e-300))


def _skeleton(model: Any, has_a_shape: set[int]) -> Iterator[Shape]:
    bare = [body for body in range(1, model.nbody) if model.body_weldid[body] not in has_a_shape]
    moves = model.body_weldid[model.body_parentid] > 0
    length = float(np.linalg.norm(model.body_pos[moves], axis=1).sum() or np.abs(model.body_ipos).max() or 1)
    length = min(length, model.stat.extent)
    for body in bare:
        joints = np.flatnonzero(model.jnt_bodyid == body)
        ends = [*model.body_pos[model.body_parentid == body]] or [2 * model.body_ipos[body]] * bool(joints.size)
        for end in (end for end in ends if end.any()):
            yield Shape(body, _hull(np.vstack([_ROD * length * _SPHERE + at for at in (0, end)])), _ROD_COLOR)
        for joint in joints[:1]:
            yield Shape(body, ball(model.jnt_pos[joint], _HUB * length), _HUB_COLOR)
