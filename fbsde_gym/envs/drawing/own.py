"""The scene of a problem that has a `draw`."""

from inspect import signature

import numpy as np

from fbsde_gym.checks import InputError, with_users_line
from fbsde_gym.envs.drawing.canvas import HEIGHT, WIDTH, Canvas
from fbsde_gym.envs.drawing.moment import Moment
from fbsde_gym.problems.problem import Problem

_AREA = 0, 46, WIDTH, HEIGHT - 108  # between the title and the gauges


def draw(canvas: Canvas, problem: Problem, moment: Moment) -> None:
    """As any function of a problem, it is given the parameters that it names."""
    given = problem.parameter_box.layout.split(moment.parameters[-1])
    named = {name: value[()] for name, value in given.items() if name in signature(problem.draw).parameters}
    try:
        problem.draw(canvas.part(*_AREA), np.array(moment.states[-1]), np.array(moment.u), moment.t, **named)
    except InputError:
        raise
    except Exception as error:
        called = f"draw is called as draw({', '.join(['surface, x, u, t', *named])})"
        raise InputError(f"{called}, and raised {type(error).__name__}: {with_users_line(error)}") from error
