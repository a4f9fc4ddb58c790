"""The parts of a controller that are traced formulas, and what float32 does to them."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fbsde_gym.agents.controller import Controller
from fbsde_gym.checks import warn
from fbsde_gym.estimation.estimator import Estimator
from fbsde_gym.evaluation.episodes import SELECTION_STREAM, episode_seeds, run_episodes, with_finite_actions
from fbsde_gym.problems import observation
from fbsde_gym.solver.policy.networks import Memory
from fbsde_gym.tracing.arrays import Array, at_times
from fbsde_gym.tracing.graph import UntraceableError
from fbsde_gym.tracing.program import ON_NUMPY, Program
from fbsde_gym.tracing.straightline import trace

_EPISODES, _MOST_STEPS = 4, 300
_TOLERANCE = 0.005  # of the controls that are used


def law(controller: Controller, x: Array, outputs: Array, t: Any) -> list[Array]:
    """The control, and under CVaR the step's cost."""
    u, problem = controller.law(x, outputs, t), controller.problem
    return [u, problem.step_cost(x, problem.clip_control(u), t)[..., None]] if controller.counts_cost else [u]


def traced_law(controller: Controller) -> Program:
    """From the state and the network's outputs. Raises `UntraceableError`."""
    sizes = [controller.problem.state_dim, controller.policy.architecture.outputs]
    return trace(partial(law, controller), sizes, controller.problem.times)


def check_rounding(controller: Controller, estimator: Estimator) -> None:
    """Warn if the law and the estimator act otherwise in float32, on the observations of a few episodes."""
    problem, single, gaps = estimator.problem, _InFloat32(controller, estimator), list[np.ndarray]()

    def predict(observations: np.ndarray, state: Any, episode_start: np.ndarray, **_: Any) -> tuple[np.ndarray, Any]:
        actions, state = estimator.predict(controller.act, observations, state, episode_start)
        if len(gaps) < _MOST_STEPS:
            gaps.append(np.abs(single.act(observations, len(gaps)) - actions))
        return actions, state

    with np.errstate(all="ignore"):
        result = run_episodes(with_finite_actions(predict), problem, episode_seeds(0, SELECTION_STREAM, _EPISODES))
    assert result.lengths is not None
    running = np.arange(len(gaps))[:, None] < result.lengths
    size = np.maximum(np.abs(result.controls).max(axis=(0, 1)), 0.01 * problem.control_size)
    if not (gap := float((np.array(gaps)[running] / size).max())) < _TOLERANCE:
        warn(
            f"In float32 the exported controller differs from predict by up to {gap:.1%} of its range. Make large "
            "states deviations from a reference, so that the model's functions lose no digits."
        )


class _InFloat32:
    """The network itself stays in float64, since an export takes a large centre off its inputs exactly."""

    def __init__(self, controller: Controller, estimator: Estimator) -> None:
        self._controller, self._estimator = controller, estimator
        self._inner: Memory | None = None
        self._memory = np.zeros((_EPISODES, estimator.size), np.float32)
        try:
            self._law: Program | None = traced_law(controller)
        except UntraceableError:
            self._law = None

    def act(self, observations: np.ndarray, k: int) -> np.ndarray:
        controller, estimator, problem = self._controller, self._estimator, self._estimator.problem
        x, step = observation.readings(problem, observations), min(k, controller.problem.steps - 1)
        if problem.needs_estimator:
            self._memory, x = np.split(_run(estimator.estimate.program, k, self._memory, x), [estimator.size], axis=1)
        steps = np.full(len(x), step)
        exact, memory = controller.outputs(x.astype(float), steps, self._inner)
        outputs, self._inner = exact.astype(np.float32), controller.act_on(x.astype(float), steps, exact, memory)[1]
        if self._law is None:
            u = at_times(controller.law, controller.problem.times[steps], x, outputs)
        else:
            u = _run(self._law, step, x, outputs)[:, : problem.control_dim]
        if problem.needs_estimator:
            self._memory = _run(estimator.record.program, k, self._memory, u)
        return np.asarray(u)


def _run(program: Program, step: int, *arrays: np.ndarray) -> np.ndarray:
    rounded = {op: partial(_rounded, function) for op, function in ON_NUMPY.items()}
    program = replace(program, matrices=tuple(matrix.astype(np.float32) for matrix in program.matrices))
    columns = program.run(list(np.hstack(arrays).T), [np.float32(table[step]) for table in program.timed], rounded)
    return np.column_stack([np.broadcast_to(column, _EPISODES) for column in columns])


def _rounded(function: Any, *operands: Any) -> np.ndarray:
    return np.asarray(function(*operands), np.float32)
