"""The quadcopter in perspective, over a ground grid that catches its shadow."""

from typing import Any

import numpy as np

from fbsde_gym.envs.drawing.canvas import BLUE, FAINT, GREEN, GREY, INK, ORANGE, PAPER, PURPLE, RED, Canvas, blend
from fbsde_gym.envs.drawing.moment import Moment
from fbsde_gym.problems.problem import Problem

_GROUND = -0.3  # Z of the grid, a little under the start. The model has no ground.
_ARMS = np.array([[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]])  # rotors 1 to 4, in the body's frame
_AROUND = np.linspace(0, 2 * np.pi, 29)
_RING = np.column_stack([np.cos(_AROUND), np.sin(_AROUND), 0 * _AROUND])
_SHADOW = blend(PAPER, INK, 0.2)


class _Camera:
    """Frames the start and the target, and backs away if the craft strays."""

    def __init__(self, target: np.ndarray, position: np.ndarray, wandering: float) -> None:
        focus = target / 2 + [0, 0, _GROUND * 0.6]
        radius = max(0.6 * np.linalg.norm(target) + 0.15 + wandering, np.linalg.norm(position - focus) + 0.1, 0.8)
        self._forward = np.array([-0.30, 0.87, -0.39])
        self._right = np.cross(self._forward, [0, 0, 1])
        self._right /= np.linalg.norm(self._right)
        self._down = np.cross(self._forward, self._right)
        self._eye = focus - 3.6 * radius * self._forward

    def depth(self, points: Any) -> np.ndarray:
        return np.asarray(np.maximum((points - self._eye) @ self._forward, 0.1))

    def __call__(self, points: Any) -> np.ndarray:
        across = (points - self._eye) @ np.column_stack([self._right, self._down])
        return np.asarray(across * 700 / self.depth(points)[..., None] + [Canvas.width / 2, 222])


def _range_of_goals(problem: Problem) -> float:
    """How far a target that is a parameter may lie from its middle."""
    box = problem.parameter_box
    return float(np.linalg.norm((box.unit * box.free)[box.layout["target"]][:3])) if "target" in box.layout else 0.0


def _rotation(roll: float, pitch: float, yaw: float) -> np.ndarray:
    matrix = np.eye(3)
    for angle, plane in ((yaw, [0, 1]), (pitch, [2, 0]), (roll, [1, 2])):
        turn = np.eye(3)
        turn[np.ix_(plane, plane)] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
        matrix = matrix @ turn
    return matrix


def _on_ground(points: np.ndarray) -> np.ndarray:
    return np.asarray(points * [1, 1, 0] + [0, 0, _GROUND])


def _draw_obstacles(canvas: Canvas, see: _Camera, problem: Problem, moment: Moment, low: float, high: float) -> None:
    """Outline the forbidden places at several heights."""
    marks = np.linspace(low, high, 160)
    for height in np.linspace(_GROUND, 1.3, 17):
        places = np.stack(np.meshgrid(marks, marks, [height]), axis=-1)[:, :, 0]
        inside = moment.forbidden(problem, places)
        surrounded = inside[:-2, 1:-1] & inside[2:, 1:-1] & inside[1:-1, :-2] & inside[1:-1, 2:]
        for point in see(places[1:-1, 1:-1][inside[1:-1, 1:-1] & ~surrounded]):
            canvas.circle(point, 1.6, blend(PAPER, RED, 0.45))


def draw(canvas: Canvas, problem: Problem, moment: Moment) -> None:
    states, u = moment.states, moment.u
    position, target, arm = states[-1, :3], moment.target(problem)[:3], problem.origin.settings["arm_length"]
    assert problem.target is not None
    see, turn = _Camera(problem.target[:3], position, _range_of_goals(problem)), _rotation(*states[-1, 3:6])
    hubs, disc = position + arm * _ARMS @ turn.T, 0.42 * arm * _RING @ turn.T

    low, high = np.floor(min(0, *problem.target[:2])) - 1, np.ceil(max(0, *problem.target[:2])) + 1
    for mark in np.linspace(low, high, 13):
        for ends in ([[mark, low, _GROUND], [mark, high, _GROUND]], [[low, mark, _GROUND], [high, mark, _GROUND]]):
            canvas.line(see(np.array(ends)), FAINT, 1.3)
    for hub in hubs:
        canvas.polygon(see(_on_ground(hub + disc)), _SHADOW)
        canvas.line(see(_on_ground(np.array([position, hub]))), _SHADOW, 4)
    canvas.dashes(see(_on_ground(position)), see(position), blend(PAPER, INK, 0.35), 1)

    if problem.constraint is not None:
        _draw_obstacles(canvas, see, problem, moment, low, high)
    canvas.line(see(_on_ground(target) + 0.1 * _RING), GREEN, 1.5)
    canvas.dashes(see(_on_ground(target)), see(target), GREEN, 1.5)
    canvas.circle(see(target), 14, GREEN, outline=2)
    canvas.text("target", see(target) + np.array([0, -42]), 13, GREEN, "center")
    canvas.trail(see(states[:, :3]), BLUE)

    for j in np.argsort(-see.depth(hubs)):  # the far rotors first
        color = RED if j == 0 else BLUE  # rotor 1 marks the nose
        canvas.line(see(np.array([position, hubs[j]])), INK, 4.5)
        canvas.polygon(see(hubs[j] + disc), blend(PAPER, color, 0.3))
        canvas.line(see(hubs[j] + disc), color, 1.8)
        blade = disc[len(states) * (5 if j % 2 else -5) % 28]
        canvas.line(see(np.array([hubs[j] - blade, hubs[j] + blade])), INK, 2)
        thrust = turn[:, 2] * 0.5 * np.clip(u[j] / problem.u_scale[j], -1, 1)
        canvas.arrow(see(np.array([hubs[j], hubs[j] + thrust])), ORANGE, 3)
    canvas.circle(see(position), 7, INK)
    if moment.kick is not None:
        canvas.arrow(see(position - np.outer([1.0, 0.3], moment.kick[6:9])), PURPLE, 6)
    canvas.text(f"{np.linalg.norm(position - target):.2f} m to go", (20, 64), 13, GREY)
