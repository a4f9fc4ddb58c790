"""Draw a robot in an orthographic view, by the painter's algorithm. It needs no GPU and no display."""

from typing import Any

import mujoco
import numpy as np
import pygame

from fbsde_gym.envs.drawing.canvas import FAINT, GREEN, PAPER
from fbsde_gym.importers.robots.shapes import ball, normals, shapes_of
from fbsde_gym.importers.robots.tree import BALL, FREE, HINGE, SLIDE

_OBLIQUE = np.array([0.62, -0.68, 0.39])  # towards the viewer
_LIGHT = np.array([-0.35, 0.55, 0.76])  # in the picture's right, up and towards the viewer
_BRIGHTEST = 0.85  # so that white stands out from the paper
_POSES = 200  # that set the view
_GRID_LINES = 5  # on each side


class Scene:
    """The view holds every pose. It follows a robot that can travel without limit."""

    def __init__(self, model: Any) -> None:
        self._model, self._shapes = model, shapes_of(model)
        unlimited = (model.jnt_type == SLIDE) & ~model.jnt_limited.astype(bool)
        roaming = model.jnt_bodyid[(model.jnt_type == FREE) | unlimited]
        self._followed = int(roaming[0]) if len(roaming) else None
        towards = self._direction()
        right = np.cross([0, 0, 1] if abs(towards[2]) < 0.99 else [0, 1, 0], towards)
        right /= np.linalg.norm(right)
        self._axes = np.array([right, np.cross(towards, right), towards])
        moving = [shape for shape in self._shapes if model.body_weldid[shape.body]] or self._shapes
        rng, corners = np.random.default_rng(0), []
        for qpos in [model.qpos0, *(self._random_pose(rng) for _ in range(_POSES))]:
            data = self._placed(qpos)
            corners += [_in_the_world(data, each.body, each.triangles[::7, 0]) - self._origin(data) for each in moving]
        if self._followed is None:
            corners.append(self._placed(model.qpos0).xpos[1:])
        seen = np.vstack(corners) @ self._axes.T
        self._middle, self._size = (seen.min(axis=0) + seen.max(axis=0)) / 2, np.ptp(seen, axis=0)[:2] + 1e-9
        self._floor = min(0.0, self._placed(model.qpos0).xpos[:, 2].min())

    def draw(self, surface: Any, qpos: np.ndarray, points: np.ndarray) -> None:
        data, (width, height) = self._placed(np.nan_to_num(qpos)), surface.get_size()
        origin, scale = self._origin(data), 0.94 * min(width / self._size[0], height / self._size[1])

        def pixels(seen: np.ndarray) -> Any:
            at = (seen - self._middle)[..., :2] * [scale, -scale] + [width / 2, height / 2]
            return at.clip(-4 * width, 5 * width).tolist()

        surface.fill(PAPER)
        for start, end in pixels((self._grid(origin) - origin) @ self._axes.T):
            pygame.draw.line(surface, FAINT, start, end, max(1, width // 600))
        solids = [(_in_the_world(data, each.body, each.triangles), each.color) for each in self._shapes]
        solids += [(ball(point, 0.016 * self._size.max()), np.divide(GREEN, 255)) for point in points]
        solids = [((triangles - origin) @ self._axes.T, color) for triangles, color in solids if len(triangles)]
        for triangles, color in sorted(solids, key=lambda solid: solid[0][..., 2].min() + solid[0][..., 2].max()):
            facing = normals(triangles)
            visible = np.flatnonzero(facing[:, 2] > 0)
            visible = visible[np.argsort(triangles[visible, :, 2].sum(axis=1))]
            shades = 255 * color.clip(max=_BRIGHTEST) * (0.45 + 0.5 * (facing[visible] @ _LIGHT).clip(0))[:, None]
            for corners, shade in zip(pixels(triangles[visible]), shades.clip(0, 255).tolist(), strict=True):
                pygame.draw.polygon(surface, shade, corners)

    def _placed(self, qpos: np.ndarray) -> Any:
        data = mujoco.MjData(self._model)
        data.qpos[:] = qpos
        mujoco.mj_kinematics(self._model, data)
        return data

    def _origin(self, data: Any) -> np.ndarray:
        return np.zeros(3) if self._followed is None else np.array(data.xpos[self._followed])

    def _direction(self) -> np.ndarray:
        """A robot that turns in one plane is seen from nearly straight on."""
        model = self._model
        axes = self._placed(model.qpos0).xaxis[model.jnt_type == HINGE]
        if not len(axes) or np.isin(model.jnt_type, (BALL, FREE)).any() or np.abs(axes @ axes[0]).min() < 0.99:
            return _OBLIQUE / float(np.linalg.norm(_OBLIQUE))
        towards = axes[0] * np.sign(axes[0] @ _OBLIQUE or 1) + np.array([0, 0, 0.15])
        return np.asarray(towards / np.linalg.norm(towards))

    def _random_pose(self, rng: np.random.Generator) -> np.ndarray:
        model, qpos = self._model, self._model.qpos0.copy()
        for kind, first, limited, ends in zip(
            model.jnt_type, model.jnt_qposadr, model.jnt_limited, model.jnt_range, strict=True
        ):
            if kind in (BALL, FREE):
                qpos[first + 3 * (kind == FREE) :][:4] = rng.normal(size=4)
            elif limited or kind == HINGE:
                qpos[first] = rng.uniform(*(ends if limited else (-np.pi, np.pi)))
        return np.asarray(qpos)

    def _grid(self, origin: np.ndarray) -> np.ndarray:
        """(lines, 2, 3): on the floor, and fixed in the world, so that travel shows."""
        gap = 2.0 ** np.round(np.log2(self._size.max() / (2 * _GRID_LINES)))
        steps = gap * np.arange(-_GRID_LINES, _GRID_LINES + 1)
        lines = np.stack(np.broadcast_arrays(steps[:, None], steps[[0, -1]], 0.0), axis=-1)
        return np.vstack([lines, lines[..., [1, 0, 2]]]) + np.append(gap * np.round(origin[:2] / gap), self._floor)


def _in_the_world(data: Any, body: int, points: np.ndarray) -> np.ndarray:
    return np.asarray(points @ data.xmat[body].reshape(3, 3).T + data.xpos[body])
