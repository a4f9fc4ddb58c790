"""Run an export beside `predict`, before it is handed over."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from fbsde_gym.agents.export import parts
from fbsde_gym.checks import warn
from fbsde_gym.control.heads import SCORING
from fbsde_gym.control.predictor import Predictor
from fbsde_gym.evaluation.episodes import SELECTION_STREAM, episode_seeds, run_episodes
from fbsde_gym.problems.problem import Problem
from fbsde_gym.progress import notify
from fbsde_gym.tracing.native.batches import Batched
from fbsde_gym.tracing.program import ON_NUMPY

Exported = Callable[[np.ndarray, np.ndarray], Any]  # from observations and states to actions and states, in float32
_EPISODES, _MOST_STEPS = 4, 300
_RUN = 16  # steps on the export's own state. Without its plant, a sound controller may amplify rounding without end.
_TOLERANCE = 0.005  # of the controls that are used
_TIES = 0.02  # the share of steps at which rounding may tip the balance between two scores


def check(predictor: Predictor, exported: Exported) -> None:
    """Warn if it acts otherwise, on the observations of a few episodes. An estimator also meets missing readings."""
    controller, gaps = predictor.controller, list[np.ndarray]()
    own = np.zeros((_EPISODES, parts.state_layout(controller, parts.policy_of(predictor)).size), np.float32)

    def predict(observations: np.ndarray, state: Any, episode_start: np.ndarray, **_: Any) -> tuple[np.ndarray, Any]:
        nonlocal own
        if controller.estimator is not None and len(gaps) % _RUN == 5:
            observations[0, len(gaps) % controller.task.observed_dim] = np.nan
        actions, state = predictor.predict(observations, state, episode_start)
        if len(gaps) < _MOST_STEPS:
            theirs, own = exported(observations, own)
            gaps.append(np.abs(_controls(controller.task, theirs) - _controls(controller.task, actions)))
            own = np.hstack(state, dtype=np.float32) if state and len(gaps) % _RUN == 0 else own
        return actions, state

    seeds = episode_seeds(0, SELECTION_STREAM, _EPISODES)
    with np.errstate(all="ignore"):
        result: Any = run_episodes(SimpleNamespace(predict=predict), controller.task, seeds)
    running = np.arange(len(gaps))[:, None] < result.lengths
    size = np.maximum(np.abs(result.controls).max(axis=(0, 1)), 0.01 * controller.task.control_size)
    shares = (np.array(gaps)[running] / size).max(axis=-1)
    ties = math.ceil(_TIES * len(shares)) * (controller.head in SCORING)
    if not (gap := float(np.sort(shares)[max(len(shares) - 1 - ties, 0)])) < _TOLERANCE:
        fix = "Make large states deviations from a reference, and keep the model's numbers between 1e-18 and 1e18."
        warn(f"In float32 the exported controller differs from predict by up to {gap:.1%} of its range. {fix}")


def _controls(task: Problem, actions: np.ndarray) -> np.ndarray:
    return actions if task.choices is None else np.asarray(task.choices[actions.ravel().astype(int)])


def in_float32(predictor: Predictor, reason: str) -> Exported:
    """A stand-in for a file that cannot be run here. Its network stays in float64, as an export's loses few digits."""
    notify(f"the exported file was not run, as {reason}. Its formulas were checked in float32 instead")
    controller = copy.copy(predictor.controller)
    vars(controller)["stages"] = {name: partial(_run, stage) for name, stage in predictor.controller.stages.items()}
    layout = parts.state_layout(controller, parts.policy_of(predictor))

    def act(observations: np.ndarray, state: np.ndarray) -> Any:
        inner, steps = layout.split(state), np.array(controller.timing(observations)[:2], dtype=int)
        memory, starting = inner.pop("memory", state[:, :0]), np.zeros(len(state), dtype=bool)
        u, kept = Predictor(controller, predictor.policy).step(observations, steps, [*inner.values()], memory, starting)
        return u, np.hstack([state[:, :0], *kept])

    return act


def _run(stage: Batched, steps: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
    rounded = {op: lambda *a, f=f: np.asarray(f(*a), np.float32) for op, f in ON_NUMPY.items()}
    program = replace(stage.program, matrices=tuple(matrix.astype(np.float32) for matrix in stage.program.matrices))
    timed = [table[steps].astype(np.float32) for table in program.timed]
    columns = program.run(list(np.hstack(arrays, dtype=np.float32).T), timed, rounded)
    return np.column_stack([np.broadcast_to(column, len(steps)) for column in columns]).astype(float)
