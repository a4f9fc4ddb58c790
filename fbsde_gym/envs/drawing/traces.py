"""The scene for a system that has no drawing of its own: its first states and parameters against time."""

import numpy as np

from fbsde_gym.envs.drawing.canvas import BLUE, FAINT, GREEN, GREY, WIDTH, Canvas
from fbsde_gym.envs.drawing.moment import Moment
from fbsde_gym.problems.problem import Problem

_LEFT, _RIGHT, _TOP, _BOTTOM = 20, WIDTH - 20, 50, 410
_MOST_ROWS, _MOST_PARAMETERS = 6, 2


def draw(canvas: Canvas, problem: Problem, moment: Moment) -> None:
    box, given = problem.parameter_box, np.flatnonzero(problem.parameter_box.free)[:_MOST_PARAMETERS]
    own = min(problem.state_dim, _MOST_ROWS - len(given))
    states, count = np.hstack([moment.states[:, :own], moment.parameters[:, given]]), own + len(given)
    names = [*problem.state_names[:own], *(box.labels[i] for i in given)]
    goals = [*(problem.x0 if problem.target is None else problem.target)[:own], *box.middle[given]]
    height = (_BOTTOM - _TOP) / count
    x = _LEFT + (_RIGHT - _LEFT) * np.arange(len(states)) / problem.steps
    for i in range(count):
        top, bottom = _TOP + i * height + 24, _TOP + (i + 1) * height - 8
        goal, color = goals[i], BLUE if i < own else GREEN
        # A power of two, so that the axis seldom jumps as the episode goes on.
        reach = 2 ** np.ceil(np.log2(np.abs(states[:, i] - goal).max() or abs(goal) or 0.5))
        middle = (top + bottom) / 2
        y = middle - (states[:, i] - goal) / reach * (bottom - top) / 2
        canvas.text(f"{names[i]} = {states[-1, i]:.4g}", (_LEFT, top - 11), 12)
        canvas.text(f"axis {goal - reach:.4g} to {goal + reach:.4g}", (_RIGHT, top - 11), 11, GREY, "midright")
        canvas.line([(_LEFT, top), (_RIGHT, top), (_RIGHT, bottom), (_LEFT, bottom), (_LEFT, top)], FAINT)
        if problem.target is not None and i < own:
            canvas.dashes((_LEFT, middle), (_RIGHT, middle), GREEN, 1.5)
        canvas.line(np.column_stack([x, y])[:: -max(1, len(x) // 600)], color, 2)
        canvas.circle((x[-1], y[-1]), 4, color)
