"""The pendulum, and the pole that the cart-pole shares with it."""

from typing import Any

import numpy as np

from fbsde_gym.envs.drawing.canvas import BLUE, GREEN, GREY, INK, ORANGE, PAPER, PURPLE, WIDTH, Canvas
from fbsde_gym.envs.drawing.moment import Moment
from fbsde_gym.problems.problem import Problem


def tip(pivot: Any, angle: Any, length: float) -> np.ndarray:
    """An angle of 0 hangs down, and positive angles go anticlockwise."""
    return np.asarray(pivot + length * np.stack([np.sin(angle), np.cos(angle)], axis=-1))


def draw_target(canvas: Canvas, pivot: np.ndarray, angle: float, length: float, bob: float) -> None:
    goal = tip(pivot, angle, length)
    canvas.dashes(pivot, tip(pivot, angle, length - bob - 6), GREEN)
    canvas.circle(goal, bob + 6, GREEN, outline=2)
    canvas.text("target", goal - np.array([bob + 13, 0]), 13, GREEN, "midright")


def draw_pole(canvas: Canvas, pivot: np.ndarray, angle: float, length: float, bob: float) -> None:
    end = tip(pivot, angle, length)
    canvas.line([pivot, end], INK, bob / 2.5)
    canvas.circle(end, bob, BLUE)
    canvas.circle(pivot, bob / 2, INK)
    canvas.circle(pivot, bob / 5, PAPER)


def draw(canvas: Canvas, problem: Problem, moment: Moment) -> None:
    states, u = moment.states, moment.u
    pivot, length, bob = np.array([WIDTH / 2, 235]), 150, 20
    canvas.trail(tip(pivot, states[:, 0], length), BLUE, 4)
    draw_target(canvas, pivot, moment.target(problem)[0], length, bob)
    sweep = np.clip(u[0] / problem.u_scale[0], -2, 2) * 2.4
    canvas.arrow(tip(pivot, states[-1, 0] + np.linspace(0, sweep, 30), 40), ORANGE)
    if moment.kick is not None:
        push = np.linspace(0, np.clip(0.45 * moment.kick[1], -1.2, 1.2), 20)
        canvas.arrow(tip(pivot, states[-1, 0] + push, length), PURPLE, 6)
    draw_pole(canvas, pivot, states[-1, 0], length, bob)
    canvas.text(f"θ = {states[-1, 0]:.2f} rad", (20, 64), 13, GREY)
