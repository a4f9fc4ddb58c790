"""One frame: the system's scene, with the title, the time and the control gauges around it."""

from typing import Any

import numpy as np

from fbsde_gym.envs import episode
from fbsde_gym.envs.drawing import cartpole, own, pendulum, quadcopter, traces
from fbsde_gym.envs.drawing.canvas import BLUE, FAINT, GREY, HEIGHT, INK, ORANGE, PAPER, PURPLE, RED, WIDTH, Canvas
from fbsde_gym.envs.drawing.moment import Moment
from fbsde_gym.problems.problem import Problem

_SCENES = {"pendulum": pendulum.draw, "cartpole": cartpole.draw, "quadcopter": quadcopter.draw}
_MARGIN, _GAP, _MOST_GAUGES = 20, 24, 4
_GUST_STEPS = 6  # how long a gust stays in the picture
_LOAD_SECONDS = 0.25  # a disturbance is drawn as the kick that it gives in this time


def draw_frame(
    problem: Problem,
    states: np.ndarray,
    controls: np.ndarray,
    jumped: Any = None,
    title: str | None = None,
    signals: Any = None,
) -> np.ndarray:
    """The picture after the k `controls` have led through the k + 1 `states`. `jumped` marks the steps with a gust.

    `signals` are those of a `Trajectory`. By default they stand at their middles.
    """
    if isinstance(jumped, str):  # the title stood in this place in the first release
        jumped, title = None, jumped
    canvas, u = Canvas(), controls[-1] if len(controls) else np.zeros(problem.control_dim)
    whole = np.pad(states, [(0, 0), (0, problem.layout.size - problem.state_dim)])
    whole[:, episode.signals(problem)] = 0 if signals is None else signals
    kick, plant = _recent_kick(problem, states, controls, jumped), problem.augmented
    load = episode.disturbance_values(problem, problem.layout.part(whole[-1], "disturbances"))
    cause, kick = ("disturbance", _LOAD_SECONDS * load) if kick is None and load.any() else ("gust", kick)
    parameters = problem.parameter_box.unscaled(problem.layout.part(whole, "parameters"))
    moment = Moment(states, u, problem.state_times.item(len(controls)), kick, parameters)
    scene = own.draw if problem.draw else _SCENES.get(problem.origin.settings["system"] if problem.origin else "")
    (scene or traces.draw)(canvas, problem, moment)
    if moment.kick is not None:  # traces have the range of their axis in that corner
        inset, size = (0, 16) if scene else (150, 12)
        canvas.text(cause, (WIDTH - _MARGIN - inset, 64), size, PURPLE, "midright")
    by_the_control = len(controls) and plant.control_violates(whole[-2], u, len(controls) - 1)
    if by_the_control or (problem.constraint is not None and plant.is_violated(whole[-1], len(controls))):
        canvas.text("constraint broken", (WIDTH / 2, 64), 16, RED, "center")

    title = title or problem.name
    canvas.box(0, 0, WIDTH, 46, PAPER)
    canvas.text(title if len(title) <= 48 else f"{title[:47]}…", (_MARGIN, 22), 16)
    of = f" / {problem.horizon:g}" * (not problem.is_endless)
    clock = f"t = {moment.t:{'.2f' if 0.1 <= problem.duration < 100 else '.5g'}}{of} s"
    canvas.text(clock, (WIDTH - _MARGIN, 22), 16, anchor="midright")
    canvas.box(_MARGIN, 39, WIDTH - 2 * _MARGIN, 3, FAINT)
    canvas.box(_MARGIN, 39, (WIDTH - 2 * _MARGIN) * len(controls) / problem.steps, 3, BLUE)
    _draw_gauges(canvas, problem, u)
    return canvas.pixels()


def _recent_kick(problem: Problem, states: np.ndarray, controls: np.ndarray, jumped: Any) -> np.ndarray | None:
    """How far the latest gust moved the state from where the drift would have taken it."""
    struck = np.flatnonzero([] if jumped is None else jumped)
    if not len(struck) or (k := int(struck[-1])) < len(controls) - _GUST_STEPS:
        return None
    return states[k + 1] - problem.step(states[k], controls[k], np.zeros(problem.noise_dim), k * problem.dt)[0]


def _draw_gauges(canvas: Canvas, problem: Problem, u: np.ndarray) -> None:
    count, top = min(len(u), _MOST_GAUGES), HEIGHT - 36
    width = min(300, (WIDTH - 2 * _MARGIN + _GAP) / count - _GAP)
    canvas.box(0, top - 26, WIDTH, 62, PAPER)
    for j, (low, high) in enumerate(problem.action_box.T[:count]):
        left = WIDTH / 2 + (j - (count - 1) / 2) * (width + _GAP) - width / 2
        right, bounds = left + width, problem.control_bounds[:, j]
        zero, now = np.interp([0, u[j]], [low, high], [left, right])
        pinned = np.abs(bounds - u[j]).min() < 0.01 * (high - low)
        canvas.text(problem.control_names[j][: int(width / 9)], (left, top - 12), 12, GREY)
        canvas.text(f"{u[j]:+z{'.2f' if 0.5 <= high - low < 1e3 else '.3g'}}", (right, top - 12), 12, INK, "midright")
        canvas.box(left, top, width, 10, FAINT)
        canvas.box(min(zero, now), top, abs(now - zero), 10, RED if pinned else ORANGE)
        for x in (left, zero, right):
            canvas.line([(x, top - 2), (x, top + 12)], INK, 1.5)
        canvas.text(f"{low:.4g}".replace("-", "−", 1), (left, top + 23), 11, GREY)
        bound = f"{'limit' if np.isfinite(problem.model.bounds[1, j]) else 'box'} {high:+.4g}"
        if left + 40 < zero < right - 6.5 * len(bound):
            canvas.text("0", (zero, top + 23), 11, GREY, "center")
        canvas.text(bound, (right, top + 23), 11, GREY, "midright")
