"""Episodes in someone else's environment. Their cost is minus the plain sum of its rewards."""

from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from fbsde_gym.checks import InputError, as_floats
from fbsde_gym.envs.sources import first_copy
from fbsde_gym.envs.wrappers import layers
from fbsde_gym.evaluation.results import Evaluation
from fbsde_gym.problems.choices import as_indices
from fbsde_gym.problems.problem import Problem

_PLAIN = gym.wrappers.TimeLimit, gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker
_COPIES = 64  # that run side by side, so that an agent acts on a batch


def simulators(env: Any, problem: Problem, episodes: int) -> list[gym.Env]:
    """Fresh copies, or else the caller's own environment, where a wrapper may change or record its episodes."""
    assert problem.simulator is not None
    if env is not problem:
        *wrappers, core = layers(env := first_copy(env))
        if core.render_mode == "human" or any(type(wrapper) not in _PLAIN for wrapper in wrappers):
            return [env]
    return [problem.simulator.make() for _ in range(min(episodes, _COPIES))]


def run_in_simulators(
    act: Callable[..., tuple[Any, Any]], envs: Sequence[gym.Env], problem: Problem, seeds: list[int], records: Any
) -> Evaluation:
    """In rounds of one episode for each of `envs`. `act(observations, memory, starting)` is the agent."""
    assert problem.simulator is not None
    (costs, states, controls, _, jumped, lengths), state_of = records, problem.simulator.state_of
    for first in range(0, len(seeds), len(envs)):
        running = dict(zip(range(first, len(seeds)), envs, strict=False))
        observations, memory = np.array([env.reset(seed=seeds[row])[0] for row, env in running.items()]), None
        states[[*running], 0] = [*map(state_of, running.values())]
        for k in range(problem.steps):
            actions, memory = act(observations, memory, np.full(len(observations), k == 0))
            actions = _checked(problem, actions, len(observations))
            for row, env in [*running.items()]:
                observations[row - first], reward, terminated, truncated, _ = env.step(action := actions[row - first])
                costs[row], states[row, k + 1], lengths[row] = costs[row] - float(reward), state_of(env), k + 1
                controls[row, k] = action if problem.choices is None else problem.choices[action]
                if terminated or truncated:
                    states[row, k + 2 :] = states[row, k + 1]
                    del running[row]
            if not running:
                break
    constants, signals = np.zeros((len(seeds), 0)), np.zeros((len(seeds), problem.steps + 1, 0))
    return Evaluation(problem, costs, states, controls, None, seeds, jumped, lengths, constants, None, signals)


def _checked(problem: Problem, actions: Any, count: int) -> np.ndarray:
    if problem.choices is not None:
        return as_indices(problem.choices, actions, (count,))
    if (actions := as_floats("actions", actions)).size != count * problem.control_dim:
        raise InputError(f"actions must have shape ({count}, {problem.control_dim}), but have shape {actions.shape}.")
    return actions.reshape(count, -1).astype(np.float32)
