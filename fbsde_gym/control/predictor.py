"""Stable-Baselines3's `predict` for a controller and a policy.

The state is a tuple of arrays with a row for each episode: the policy's own, and then the controller's `groups`.
"""

from collections.abc import Callable
from functools import cached_property
from operator import gt
from typing import Any

import numpy as np

from fbsde_gym.checks import InputError, as_floats, check_memory, warn, with_nan_for_missing
from fbsde_gym.control.controller import IDLE, Controller
from fbsde_gym.control.kalman import PERSISTENT
from fbsde_gym.control.memory import StateWatch, beginning, recalled
from fbsde_gym.control.networks import Memory, Network, Policy
from fbsde_gym.control.trained_range import outside_the_range
from fbsde_gym.problems.choices import as_indices
from fbsde_gym.problems.observation import read_one, read_rows, readings
from fbsde_gym.problems.problem import Problem
from fbsde_gym.tracing.arrays import Array, at_times, is_tensor, namespace
from fbsde_gym.tracing.straightline import StraightLine

# From inputs (batch, any), their steps, a memory or None, and flags of new episodes, to outputs and the next memory.
Act = Callable[[np.ndarray, np.ndarray, Any, np.ndarray], tuple[np.ndarray, Any]]
_RARE = 0.05


class NetworkPolicy:
    """A network as an `Act`, on NumPy arrays or torch tensors. Its memory holds an LSTM's h and c for each layer."""

    def __init__(self, policy: Policy) -> None:
        self.policy, self.network = policy, Network(policy, policy.weights.astype(np.float64))

    def __call__(self, inputs: Array, steps: np.ndarray, state: Any, starting: np.ndarray) -> tuple[Array, Memory]:
        network = Network(self.policy, inputs.new_tensor(self.policy.weights)) if is_tensor(inputs) else self.network
        if not (blank := self.network.blank_memory(len(steps))):
            return at_times(lambda rows, step: network(rows, step)[0], steps, inputs), ()
        memory = tuple(map(namespace(inputs).asarray, recalled(blank, state, starting)))
        return network(inputs, _one_if_alike(steps), memory)


class Predictor:
    """One that `watches` warns, once, when it leaves its trained range."""

    def __init__(self, controller: Controller, policy: Act, watches: bool = False) -> None:
        self.controller, self.policy, self.watches, self._watch = controller, policy, watches, StateWatch()
        task, trained = controller.task, controller.trained
        self._is_plain = not (controller.memory.size or task.parameters or controller.offset_free)
        self._is_plain &= task.choices is None and task.reconstruct is None
        self._interior = trained.interior if trained else ([], [])

    def __reduce__(self) -> tuple[Any, ...]:
        return Predictor, (self.controller, self.policy, self.watches)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: Any = True,
        applied: Any = None,
    ) -> Any:
        if applied is None and (action := self._for_one(observation)) is not None:
            return action, None
        controller, task = self.controller, self.controller.task
        observations, single = read_rows(task, observation, controller.estimator is not None)
        applied = None if applied is None else _as_applied(task, applied, len(observations))
        step, policy_step, first = controller.timing(observations)
        steps, sound = np.array([step, policy_step], dtype=int), False
        inner, memory, starting = self.recall(state, first, episode_start)
        if self._is_plain:  # the law alone then makes up `before` and `after`, unless it is not finite
            x = readings(task, observations)
            actions, kept = self.policy(self._features(x) if controller.head else x, steps[1], inner, starting)
            if controller.head:
                actions = self._law.on_columns([*x.T, *actions.T], _one_if_alike(steps[0])).T
            sound = not controller.head or abs(actions.sum()) < np.inf
        if not sound:
            actions, kept = self.step(observations, steps, inner, memory, starting, applied)
        if task.is_endless:
            self._watch.note(state, episode_start, kept)
        actions = actions.astype(np.float32, order="C") if task.choices is None else actions[:, 0].astype(np.int64)
        return actions[0] if single else actions, kept or None

    def recall(self, state: Any, first: np.ndarray, episode_start: Any = None) -> tuple[Any, np.ndarray, np.ndarray]:
        """The policy's part of the state, the controller's memory, and the rows that start an episode."""
        controller, groups, count = self.controller, self.controller.groups, len(first)
        if not controller.remembers and isinstance(self.policy, NetworkPolicy):
            return None, np.zeros((count, 0)), first
        kinds: dict[str, Any] = {
            "agent has an estimator, and": controller.estimator,
            "CVaR agent": controller.counts_cost,
        }
        kinds["agent remembers its last action, and"] = controller.task.is_incremental
        kind = next((name for name, applies in kinds.items() if applies), "LSTM agent")
        needed = controller.remembers and not controller.task.is_endless
        starting = beginning(first, state, episode_start, f"This {kind}" * needed)
        if not groups.size:
            return state, np.zeros((count, 0)), starting
        check_memory("The estimator's arrays", 48 * count * groups.size, "Use fewer episodes at a time.")
        blank = tuple(groups.split(np.zeros((count, groups.size))).values())
        inner, own = (state[: -len(blank)], state[-len(blank) :]) if isinstance(state, tuple | list) else ((), state)
        return tuple(inner) or None, np.concatenate(recalled(blank, own, starting), axis=1), starting

    def step(
        self, observations: Any, steps: np.ndarray, inner: Any, memory: np.ndarray, starting: Any, applied: Any = None
    ) -> Any:
        """The controls, and the next state. The rows of `steps` are the task's and the policy's."""
        controller, task, stages = self.controller, self.controller.task, self.controller.stages
        applied = np.full((len(memory), task.action_dim), np.nan) if applied is None else applied
        context = stages["before"](steps[0], memory, observations, applied[:, : controller.applied_size])
        estimate, aim = controller.context.part(context, "estimate"), memory[:, :0]
        inputs = controller.context.part(context, "inputs") if controller.head else estimate
        outputs, inner = self.policy(inputs, steps[1], inner, starting)
        if controller.offset_free:
            aim = stages["aiming"](steps[0], estimate, outputs)
            outputs = self.policy(controller.aim.part(aim, "inputs"), steps[1], inner, starting)[0]
        u, memory, status = controller.result.split(stages["after"](steps[0], context, outputs, aim)).values()
        if self.watches and status.any():
            self._note_the_range(estimate)
        if (status == IDLE).any():
            warn("The control law is not finite at this observation, so the action is the idle control.")
        unread = task.needs_filter and task.observed_dim < task.state_dim and starting.any()
        if unread and (controller.memory.part(memory[starting], "outliers") >= PERSISTENT).any():
            warn(
                "The first readings are far from those of any start that the problem allows. The estimator starts "
                "afresh from them, but the first actions take what it cannot read from x0. Widen start_spread."
            )
        return u, (*(inner or ()), *controller.groups.split(memory).values())

    def _for_one(self, given: Any) -> np.ndarray | None:
        """The common case, a network without memory and one well-formed observation, without a batch's bookkeeping."""
        controller, policy = self.controller, self.policy
        if controller.remembers or not self._is_plain or not isinstance(policy, NetworkPolicy):
            return None
        if (seen := read_one(controller.task, given)) is None:
            return None
        x, step = seen
        features = controller.problem.geometry.features(np.array(x))
        values, (low, high) = features.tolist(), self._interior
        if any(map(gt, low, values)) or any(map(gt, values, high)):
            return None
        outputs, _ = policy.network(features, step)
        u = self._law.on_floats([*x, *outputs.tolist()], step)
        return np.array(u, dtype=np.float32) if abs(sum(u)) < np.inf else None

    def _features(self, x: np.ndarray) -> np.ndarray:
        controller, (low, high) = self.controller, self._interior
        features = controller.problem.geometry.features(x)
        if controller.trained and ((features < low) | (features > high)).any():
            self._note_the_range(x)
            return np.asarray(controller.trained.clipped(features))
        return np.asarray(features)

    def _note_the_range(self, estimate: np.ndarray) -> None:
        """A few rows of a large batch may well be rare episodes of the task itself."""
        controller = self.controller
        if not (self.watches and controller.trained):
            return
        excess = np.nan_to_num(controller.excess(estimate))
        if (excess > 1).any(axis=1).mean() > _RARE:
            self.watches, (row, feature) = False, np.unravel_index(excess.argmax(), excess.shape)
            warn(outside_the_range(controller.task, controller.trained, estimate[row], int(feature)))

    @cached_property
    def _law(self) -> StraightLine:
        controller, task = self.controller, self.controller.task
        trusted = task.settings is not None or task.is_endless  # or every call would be checked, as a step 0
        return StraightLine(controller.law, [task.state_dim, controller.outputs.size], task.times, pure=trusted)


def _as_applied(task: Problem, given: Any, count: int) -> np.ndarray:
    applied, m = as_floats("applied", with_nan_for_missing(given), finite=None), task.action_dim
    if task.choices is not None:
        as_indices(task.choices, known := applied[~np.isnan(applied)], known.shape, "applied")
    if applied.shape not in ((m,), (count, m)) and not (m == 1 and applied.shape in ((), (count,))):
        raise InputError(f"applied must have the action's shape, ({m},) or ({count}, {m}), not {applied.shape}.")
    return np.broadcast_to(applied.reshape(-1, m), (count, m))


def _one_if_alike(steps: np.ndarray) -> Any:
    return int(steps[0]) if (steps == steps[0]).all() else steps
