"""Stable-Baselines3's `predict` for a controller and a policy.

The state is a tuple of arrays with a row for each episode: the policy's own, and then the controller's `groups`.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from fbsde_gym.checks import check_memory, warn
from fbsde_gym.control.controller import Controller
from fbsde_gym.control.kalman import PERSISTENT
from fbsde_gym.control.memory import StateWatch, beginning, recalled
from fbsde_gym.control.networks import Memory, Network, Policy
from fbsde_gym.problems.observation import read_one, read_rows, readings
from fbsde_gym.tracing.arrays import Array, at_times, is_tensor, namespace
from fbsde_gym.tracing.straightline import StraightLine

# From inputs (batch, any), their steps, a memory or None, and flags of new episodes, to outputs and the next memory.
Act = Callable[[np.ndarray, np.ndarray, Any, np.ndarray], tuple[np.ndarray, Any]]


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
    def __init__(self, controller: Controller, policy: Act) -> None:
        self.controller, self.policy, self._watch = controller, policy, StateWatch()

    def __reduce__(self) -> tuple[Any, ...]:
        return Predictor, (self.controller, self.policy)

    def predict(self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: Any = True) -> Any:
        if (action := self._for_one(observation)) is not None:
            return action, None
        controller, task = self.controller, self.controller.task
        observations, single = read_rows(task, observation, controller.estimator is not None)
        step, policy_step, first = controller.timing(observations)
        steps, sound = np.array([step, policy_step], dtype=int), False
        inner, memory, starting = self.recall(state, first, episode_start)
        if not memory.size:  # the law alone then makes up `before` and `after`, unless it is not finite
            x = readings(task, observations)
            actions, kept = self.policy(controller.features({"estimate": x}), steps[1], inner, starting)
            if controller.head:
                actions = self._law.on_columns([*x.T, *actions.T], _one_if_alike(steps[0])).T
            sound = not controller.head or abs(actions.sum()) < np.inf
        if not sound:
            actions, kept = self.step(observations, steps, inner, memory, starting)
        if task.is_endless:
            self._watch.note(state, episode_start, kept)
        return (actions[0] if single else actions).astype(np.float32, order="C"), kept or None

    def recall(self, state: Any, first: np.ndarray, episode_start: Any = None) -> tuple[Any, np.ndarray, np.ndarray]:
        """The policy's part of the state, the controller's memory, and the rows that start an episode."""
        controller, groups, count = self.controller, self.controller.groups, len(first)
        if not controller.remembers and isinstance(self.policy, NetworkPolicy):
            return None, np.zeros((count, 0)), first
        kind = "agent has an estimator, and" if controller.estimator else "CVaR agent" if groups.size else "LSTM agent"
        needed = controller.remembers and not controller.task.is_endless
        starting = beginning(first, state, episode_start, f"This {kind}" * needed)
        if not groups.size:
            return state, np.zeros((count, 0)), starting
        check_memory("The estimator's arrays", 48 * count * groups.size, "Use fewer episodes at a time.")
        blank = tuple(groups.split(np.zeros((count, groups.size))).values())
        inner, own = (state[: -len(blank)], state[-len(blank) :]) if isinstance(state, tuple | list) else ((), state)
        return tuple(inner) or None, np.concatenate(recalled(blank, own, starting), axis=1), starting

    def step(self, observations: Any, steps: np.ndarray, inner: Any, memory: np.ndarray, starting: np.ndarray) -> Any:
        """The controls, and the next state. The rows of `steps` are the task's and the policy's."""
        controller, task = self.controller, self.controller.task
        context = controller.stages["before"](steps[0], memory, observations)
        outputs, inner = self.policy(controller.context.part(context, "inputs"), steps[1], inner, starting)
        u, memory, sound = controller.result.split(controller.stages["after"](steps[0], context, outputs)).values()
        if not sound.all():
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
        if controller.remembers or not isinstance(policy, NetworkPolicy):
            return None
        if (seen := read_one(controller.task, given)) is None:
            return None
        x, step = seen
        outputs, _ = policy.network(controller.features({"estimate": np.array(x)}), step)
        u = self._law.on_floats([*x, *outputs.tolist()], step)
        return np.array(u, dtype=np.float32) if abs(sum(u)) < np.inf else None

    @cached_property
    def _law(self) -> StraightLine:
        controller, task = self.controller, self.controller.task
        trusted = task.settings is not None or task.is_endless  # or every call would be checked, as a step 0
        return StraightLine(controller.law, [task.state_dim, controller.outputs.size], task.times, pure=trusted)


def _one_if_alike(steps: np.ndarray) -> Any:
    return int(steps[0]) if (steps == steps[0]).all() else steps
