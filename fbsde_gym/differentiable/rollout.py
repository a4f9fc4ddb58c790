"""Episodes of any torch policy, with gradients."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property, lru_cache
from typing import Any

import gymnasium as gym
import numpy as np
import torch

from fbsde_gym.checks import InputError, check_memory
from fbsde_gym.differentiable.transition import Transition
from fbsde_gym.envs import episode
from fbsde_gym.envs.registration import ALL_TASKS
from fbsde_gym.envs.sources import Task, as_exact_problem, as_problem
from fbsde_gym.evaluation.episodes import TEST_STREAM, episode_seeds
from fbsde_gym.hints import Numbers
from fbsde_gym.problems.choices import as_indices
from fbsde_gym.problems.problem import Problem


class Rollout:
    """Float64 tensors with a row for each episode. One that ended early repeats its last state, with zero controls."""

    def __init__(self, transition: Transition, carries: list[torch.Tensor], noise: np.ndarray) -> None:
        self.problem, self._transition, self._carries, self._noise = transition.problem, transition, carries, noise

    @cached_property
    def costs(self) -> torch.Tensor:
        """(episodes,): J, as `evaluate` gives it."""
        weights = self._carries[0].new_tensor(self.problem.weights.copy())
        return (
            torch.as_tensor(self._transition.carry.part(self._carries[-1], "J"))
            + weights[self.lengths - 1] * self.terminal_costs
        )

    @property
    def running_costs(self) -> torch.Tensor:
        """(episodes, N): of each step, before any discount. The step that exits also pays g."""
        return self._parts["cost"][:, 1:]

    @cached_property
    def terminal_costs(self) -> torch.Tensor:
        """(episodes,): g at the horizon, and what an episode owes if it has diverged."""
        return self._transition.due_at_the_end(self._carries[-1])

    @property
    def states(self) -> torch.Tensor:
        """(episodes, N + 1, n): the true ones."""
        return torch.as_tensor(self.problem.plant.state.part(self._parts["state"], "x"))

    @property
    def controls(self) -> torch.Tensor:
        """(episodes, N, m): as the plant got them."""
        return self._parts["control"][:, 1:]

    @cached_property
    def lengths(self) -> torch.Tensor:
        """(episodes,): the steps that each took."""
        return torch.as_tensor(self._transition.carry.part(self._carries[-1], "taken")).detach().long()

    @cached_property
    def dw(self) -> torch.Tensor:
        """(episodes, N, v): the increments of the Brownian motion, for a loss on the backward SDE."""
        parts = self.problem.scheme.split(self.problem.plant.noise.part(self._noise, "dw"))
        return self._carries[0].new_tensor(np.sum(parts, axis=0))

    @cached_property
    def _parts(self) -> dict[str, torch.Tensor]:
        with torch.enable_grad():  # they may first be read under no_grad
            return self._transition.carry.split(torch.stack([each.T for each in self._carries]).permute(2, 0, 1))


def rollout(
    env: Task,
    policy: Callable[[torch.Tensor], torch.Tensor],
    episodes: int = 128,
    seed: int = 0,
    *,
    start: Numbers | None = None,
    parameters: Mapping[str, Numbers] | None = None,
    device: str | torch.device | None = None,
) -> Rollout:
    """Run the environment under a torch policy, with gradients to the policy, the start and the parameters.

    These are the episodes of `evaluate` with the same seed, with its clipping, delay, sensors, jumps and ends. On the
    CPU the steps are compiled, and have first derivatives only.

    Args:
        env: the task: an ID, an environment, a `Problem`, a TOML file or "file.py:name".
        policy: from a batch of the environment's observations to its actions, (episodes, m). It is called once for
            each step, in order, so it may keep a memory. Observations have the type of its parameters, or torch's
            default.
        episodes: how many run side by side. By default 128.
        seed: fixes the starts and the noise. Change it at each iteration of training. By default 0.
        start: the first states, shape (n,) or (episodes, n). By default the problem's own.
        parameters: values for some of the problem's `parameters`, by name: one for all episodes, or a row for each. By
            default they are drawn.
        device: where to run. By default that of the policy's parameters, or else of `start`.

    Returns:
        The `costs`, `states` and `controls`.

    Raises:
        ValueError: if an action has another shape or is not finite, or if a wrapper changes the task.

    Examples:
        >>> gain = torch.tensor(2.0, requires_grad=True)
        >>> paths = rollout("FBSDEPendulum-v0", lambda y: gain * y[:, :1])
        >>> paths.costs.mean().backward()
        >>> paths.states.shape
        torch.Size([128, 76, 2])
    """
    if not callable(policy):
        raise InputError("policy must be a function or a torch module, from observations to actions.")
    transition, seeds = _transition_of(env), episode_seeds(seed, TEST_STREAM, episodes)
    problem, weight = (
        transition.problem,
        next(policy.parameters(), None) if isinstance(policy, torch.nn.Module) else None,
    )
    check_memory("The rollout", 32 * len(seeds) * problem.steps * transition.carry.size, "Use fewer episodes.")
    dtype = torch.get_default_dtype() if weight is None else weight.dtype
    device = device or getattr(start if weight is None else weight, "device", "cpu")
    drawn, noise, errors = episode.draw_episodes(problem, [*map(np.random.default_rng, seeds)])
    s = _first_states(problem, drawn, seeds, start, parameters or {}, device)
    carries = [transition.carry.join(dict.fromkeys(transition.carry.shapes, 0.0) | {"state": s}, like=s)]
    seen = transition.observed(carries[0], s.new_tensor(errors[:, 0]), 0.0).to(dtype)
    by_step = np.ascontiguousarray(noise.transpose(1, 2, 0)).mT  # as the kernels read it
    for k in range(problem.steps):
        u = _controls(problem, policy(seen), len(seeds), k)
        carry, seen = transition(k, carries[-1], u, dtype, by_step[k], errors[:, k + 1])
        carries.append(carry)
    return Rollout(transition, carries, noise)


def _transition_of(env: Task) -> Transition:
    """Its kernels are kept with the problem."""
    is_built_in = isinstance(env, str) and env in ALL_TASKS
    problem = _built_in(str(env)) if is_built_in else as_exact_problem(env, "rollout has no gradient through {}")
    if "_transition" not in vars(problem):
        vars(problem)["_transition"] = Transition(problem)
    transition: Transition = vars(problem)["_transition"]
    return transition


@lru_cache(len(ALL_TASKS))
def _built_in(env_id: str) -> Problem:
    return as_problem(env_id)


def _first_states(
    problem: Problem, drawn: np.ndarray, seeds: list[int], start: Any, parameters: Mapping[str, Any], device: Any
) -> torch.Tensor:
    """The plant's. The environment's own checks run on their values."""
    state, box, count = problem.plant.state, problem.parameter_box, len(seeds)

    def tensor(value: Any) -> torch.Tensor:
        return torch.as_tensor(value, dtype=torch.float64, device=device)

    def plain(value: Any) -> Any:
        return value.numpy(force=True) if isinstance(value, torch.Tensor) else value

    if problem.simulator is not None:
        env: gym.Env = problem.simulator.make()
        drawn[:, state["x"]] = [env.reset(seed=each) and problem.simulator.state_of(env) for each in seeds]
    if parameters:
        drawn = episode.with_signals(problem, drawn, {"parameters": {key: plain(a) for key, a in parameters.items()}})
    if start is not None:
        drawn[:, state["x"]] = episode.as_states(problem, plain(start), (count, problem.state_dim))
        episode.check_starts(problem, drawn)
    s = tensor(drawn).clone()
    if isinstance(start, torch.Tensor):
        s[:, state["x"]] = tensor(start)
    for name, value in parameters.items():
        if isinstance(value, torch.Tensor):
            place, first = box.layout[name], problem.layout["parameters"].start
            rows = tensor(value).reshape(-1, place.stop - place.start)
            s[:, first + place.start : first + place.stop] = (rows - tensor(box.middle[place])) / tensor(
                box.unit[place]
            )
    return s


def _controls(problem: Problem, actions: Any, count: int, step: int) -> torch.Tensor:
    if not isinstance(actions, torch.Tensor):
        raise InputError(f"policy must return a tensor of actions, not {type(actions).__name__}.")
    if (table := problem.choices) is not None:
        return torch.tensor(table[as_indices(table, actions.numpy(force=True), (count,))], device=actions.device)
    if actions.shape != (shape := (count, problem.control_dim)) and not (shape[1] == 1 and actions.shape == (count,)):
        raise InputError(f"policy must return actions of shape {shape}, but returns {tuple(actions.shape)}.")
    if not math.isfinite(actions.numpy(force=True).sum()):
        raise InputError(
            f"policy returned NaN or infinity at step {step}. Lower its learning rate, or clip its gradient."
        )
    return actions if actions.ndim == 2 else actions[:, None]
