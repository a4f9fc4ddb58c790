"""The cart-pole, under a camera that follows the cart along a marked rail."""

import numpy as np

from fbsde_gym.envs.drawing.canvas import BLUE, GREY, INK, ORANGE, PAPER, PURPLE, RED, WIDTH, Canvas, blend
from fbsde_gym.envs.drawing.moment import Moment
from fbsde_gym.envs.drawing.pendulum import draw_pole, draw_target, tip
from fbsde_gym.problems.problem import Problem

_POLE, _BOB, _RAIL = 135, 13, 240  # pixels
_FREE_PLAY = 150  # how far the cart may get from the middle of the picture


def draw(canvas: Canvas, problem: Problem, moment: Moment) -> None:
    states, u = moment.states, moment.u
    scale = _POLE / problem.origin.settings["length"]  # pixels in a metre
    position, angle = states[-1, :2]
    origin = WIDTH / 2 + _FREE_PLAY * np.tanh(position * scale / _FREE_PLAY / 1.5) - position * scale
    pivots = np.column_stack([origin + states[:, 0] * scale, np.full(len(states), _RAIL)])
    pivot, ground = pivots[-1], _RAIL + 30

    columns = np.arange(0, WIDTH, 2)
    for x in columns[moment.forbidden(problem, (columns[:, None] - origin) / scale)]:
        canvas.box(x, _RAIL - 30, 2, 60, blend(PAPER, RED, 0.25))
    canvas.line([(0, ground), (WIDTH, ground)], GREY, 2)
    spacing = 10 ** np.ceil(np.log10(100 / scale)) / 2
    for mark in np.arange(np.floor(-origin / scale / spacing), (WIDTH - origin) / scale / spacing + 1) * spacing:
        x = origin + mark * scale
        canvas.line([(x, ground), (x, ground + 7)], GREY, 1.5)
        canvas.text(f"{mark + 0.0:g} m", (x, ground + 18), 11, GREY, "center")

    canvas.trail(tip(pivots, states[:, 1], _POLE), BLUE)
    draw_target(canvas, pivot, moment.target(problem)[1], _POLE, _BOB)
    canvas.box(pivot[0] - 42, _RAIL - 16, 84, 34, blend(INK, PAPER, 0.45), rounding=6)
    for side in (-25, 25):
        canvas.circle((pivot[0] + side, ground - 10), 9, INK)
        canvas.circle((pivot[0] + side, ground - 10), 3, PAPER)
    push, edge = 55 * np.clip(u[0] / problem.u_scale[0], -2, 2), pivot[0] + 46 * np.sign(u[0])
    canvas.arrow([(edge, _RAIL), (edge + push, _RAIL)], ORANGE, 5)
    if moment.kick is not None:
        canvas.arrow([pivot - [0, 30], pivot + np.array([np.clip(60 * moment.kick[2], -120, 120), -30])], PURPLE, 6)
    draw_pole(canvas, pivot, angle, _POLE, _BOB)
    canvas.text(f"θ = {angle:.2f} rad", (20, 64), 13, GREY)
