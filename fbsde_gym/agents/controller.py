"""A trained policy as a function: from states, steps and memory to the network's outputs and the control."""

from functools import partial
from typing import Any

import numpy as np

from fbsde_gym.checks import InputError
from fbsde_gym.estimation.memory import beginning, check_at_the_start
from fbsde_gym.problems.angles import features
from fbsde_gym.problems.observation import read_one
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver.policy import heads
from fbsde_gym.solver.policy.networks import Memory, Network, Policy
from fbsde_gym.tracing.arrays import Array, at_times, is_tensor, namespace
from fbsde_gym.tracing.straightline import StraightLine


class Controller:
    """Its memory holds an LSTM's h and c for each layer, and last, under CVaR, the cost so far (batch, 1)."""

    def __init__(self, problem: Problem, head: str, policy: Policy) -> None:
        self.problem, self.head, self.policy = problem, head, policy
        self.counts_cost = policy.architecture.inputs > problem.state_dim + len(problem.angles)
        self.network = Network(policy, policy.weights.astype(np.float64))
        self.has_memory = bool(self.blank_memory(1))
        sizes = [problem.state_dim, policy.architecture.outputs]
        self.law = partial(heads.control, problem, head)
        trusted = problem.settings is not None or problem.is_endless  # or every call would be checked, as a step 0
        self._traced_law = StraightLine(self.law, sizes, problem.times, pure=trusted)

    def blank_memory(self, batch: int) -> Memory:
        return (*self.network.blank_memory(batch), *[np.zeros((batch, 1))] * self.counts_cost)

    def outputs(self, x: Array, steps: np.ndarray, state: Memory | None, starting: Any = None) -> tuple[Array, Memory]:
        """For NumPy arrays or torch tensors x (batch, n), with the network's own next memory."""
        xp, memory = namespace(x), self._recall(state, steps, starting)
        network = Network(self.policy, x.new_tensor(self.policy.weights)) if is_tensor(x) else self.network
        x = features(x, self.problem.angles)
        if not self.has_memory:
            return at_times(lambda rows, step: network(rows, step)[0], steps, x), ()
        memory = tuple(map(xp.asarray, memory))
        inputs, inner = (xp.concatenate([x, memory[-1]], axis=-1), memory[:-1]) if self.counts_cost else (x, memory)
        outputs, inner = network(inputs, int(steps[0]) if (steps == steps[0]).all() else steps, inner)
        return outputs, (*inner, *memory[len(inner) :])

    def act(self, x: np.ndarray, steps: np.ndarray, state: Memory | None, starting: Any) -> tuple[np.ndarray, Memory]:
        return self.act_on(x, steps, *self.outputs(x, steps, state, starting))

    def act_on(self, x: np.ndarray, steps: np.ndarray, outputs: Array, memory: Memory) -> tuple[np.ndarray, Memory]:
        """The control and the whole next memory, from what `outputs` returned."""
        problem = self.problem
        u = self._traced_law.on_columns([*x.T, *outputs.T], int(steps[0]) if (steps == steps[0]).all() else steps).T
        if self.counts_cost:
            spent = at_times(problem.step_cost, steps * problem.dt, x, problem.clip_control(u))
            memory = (*memory[:-1], memory[-1] + spent[:, None])
        return u, memory

    def act_on_one(self, observation: Any) -> np.ndarray | None:
        """The common case, one well-formed observation and no memory, without the batch's bookkeeping."""
        if self.has_memory or (seen := read_one(self.problem, observation)) is None:
            return None
        x, step = seen
        outputs, _ = self.network(features(np.array(x), self.problem.angles), step)
        return np.array(self._traced_law.on_floats([*x, *outputs.tolist()], step), dtype=np.float32)

    def _recall(self, state: Memory | None, steps: np.ndarray, starting: Any) -> Memory:
        """The memory, wiped in the rows that start an episode."""
        if not (blank := self.blank_memory(len(steps))):
            return ()
        if state is None:
            check_at_the_start(steps, f"This {'CVaR' if self.counts_cost else 'LSTM'} agent")
            return blank
        if [np.shape(part) for part in state] != [part.shape for part in blank]:
            raise InputError(f"state must be what predict returned: arrays of shapes {[part.shape for part in blank]}.")
        wiped = beginning(steps, starting)
        return tuple(map(partial(np.where, wiped[:, None]), blank, state))
