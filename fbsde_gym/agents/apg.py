"""The analytic policy gradient: the benchmark's rival that also uses the model, written on `rollout`."""

import copy
import math
import time
from typing import Any, Self

import numpy as np
import torch
from torch import nn

from fbsde_gym.agents.recipes import read_recipe
from fbsde_gym.agents.sb3_aids import Aids
from fbsde_gym.checks import as_seed
from fbsde_gym.control import memory
from fbsde_gym.differentiable.rollout import Rollout, rollout
from fbsde_gym.envs.sources import Task, as_problem
from fbsde_gym.evaluation.curves import CurvePoint
from fbsde_gym.evaluation.episodes import SELECTION_STREAM, TRAINING_STREAM, episode_seeds
from fbsde_gym.hints import Flags, Numbers, Setting, State
from fbsde_gym.problems import observation
from fbsde_gym.problems.observation import read_rows
from fbsde_gym.problems.problem import Problem

_SELECTIONS, _SELECTION_EPISODES = 20, 256
_SHORTEST_EPISODE = 50  # steps, in training for an infinite horizon
_NORMALISING_RATE = 0.05
_AIDS = "unit", "stack", "first_terminal_weight"


class _Policy(nn.Module):
    """An MLP on normalised inputs. Its memory is the latest readings and actions, the newest first."""

    mean: torch.Tensor
    deviation: torch.Tensor

    def __init__(self, problem: Problem, aids: Aids, widths: list[int]) -> None:
        super().__init__()
        self._problem, p, m = problem, problem.observed_dim, problem.control_dim
        self._earlier = max(aids.stack - 1, 0)
        self.memory_sizes = [self._earlier * p, (self._earlier + problem.delay) * (aids.stack > 0) * m]
        periods = np.append(problem.reading_periods, np.zeros(observation.layout(problem).size - p))
        self._straight, self._turning = (torch.tensor(np.flatnonzero(each)) for each in (periods == 0, periods))
        self._frequencies = torch.tensor(math.tau / periods[periods > 0], dtype=torch.float32)
        self._offset, self._size = (torch.tensor(each, dtype=torch.float32) for each in aids.action_map(problem))
        self._bounded = torch.tensor(np.isfinite(problem.model.bounds).all(axis=0))
        inputs = len(periods) + len(self._turning) + (not problem.is_endless) + sum(self.memory_sizes)
        layers = [(nn.Linear(a, b), nn.ELU()) for a, b in zip([inputs, *widths], widths, strict=False)]
        self.network = nn.Sequential(*(each for pair in layers for each in pair), last := nn.Linear(widths[-1], m))
        with torch.no_grad():  # it starts near zero control
            for weights in last.parameters():
                weights.mul_(0.1)
        self.register_buffer("mean", torch.zeros(inputs))
        self.register_buffer("deviation", torch.ones(inputs))

    def first_memory(self, seen: torch.Tensor) -> torch.Tensor:
        readings = observation.readings(self._problem, seen).repeat(1, self._earlier)
        return torch.hstack([readings, seen.new_zeros(len(seen), self.memory_sizes[1])])

    def forward(self, seen: torch.Tensor, past: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """The controls, the next memory, and the inputs before their normalisation."""
        problem, parts = self._problem, [seen]
        if len(self._turning):
            turned = seen[:, self._turning] * self._frequencies
            parts = [seen[:, self._straight], turned.sin(), turned.cos()]
        if not problem.is_endless:  # gains change fastest just before the end
            parts.append(4 / (problem.steps * (1 - seen[:, -1:].detach()) + 4))
        if past.numel():
            earlier, actions = past.split(self.memory_sizes, dim=1)
            readings = torch.hstack([observation.readings(problem, seen), earlier])[:, : earlier.shape[1]]
            parts += [(readings - earlier) / problem.dt, actions]
        inputs = torch.hstack(parts)
        action = self.network((inputs - self.mean) / self.deviation)
        action = torch.where(self._bounded, action.tanh(), action)
        if past.numel():
            past = torch.hstack([readings, torch.hstack([action, actions])[:, : actions.shape[1]]])
        return torch.addcmul(self._offset, self._size, action), past, inputs

    @torch.no_grad()
    def adapt(self, inputs: torch.Tensor) -> None:
        """Move the normalisation towards these inputs. The median keeps a diverged episode from setting it."""
        centre = inputs.median(dim=0).values
        spread = (inputs - centre).abs().quantile(0.9, dim=0)
        self.mean.lerp_(centre, _NORMALISING_RATE)
        self.deviation.lerp_(torch.where(spread > 0, spread, self.deviation), _NORMALISING_RATE)


class APGAgent:
    """Adam on the mean cost, differentiated through whole episodes. `recipe` overrides `agents/apg.toml`."""

    def __init__(self, env: Task, *, seed: int = 0, **recipe: Setting) -> None:
        self.problem, self.seed = as_problem(env), as_seed(seed)
        self.recipe = read_recipe("apg", self.problem, recipe)
        self.history: list[CurvePoint] = []
        self._aids = Aids(**{name: self.recipe[name] for name in _AIDS})
        self._aids.check(self.problem)
        self._aids.ramp = self.recipe["ramp_share"] * self.recipe["iterations"]
        self._aids.effort_ramp = self.recipe["effort_share"] * self.recipe["iterations"]
        with torch.random.fork_rng():
            torch.manual_seed(self.seed)
            self._policy = _Policy(self.problem, self._aids, self.recipe["net_arch"])

    def learn(self) -> Self:
        """Train, and keep the policy that did best on noise reserved for that choice."""
        problem, policy, recipe, began = self.problem, self._policy, self.recipe, time.perf_counter()
        task, iterations, steps, best = problem, recipe["iterations"], 0, policy.state_dict()
        if problem.is_discounted:  # longer episodes would spend nearly all of their steps at the goal
            length = min(problem.steps, max(_SHORTEST_EPISODE, round(problem.time_ahead / problem.dt)))
            task = problem.replace(cutoff=length * problem.dt)
        optimiser = torch.optim.Adam(policy.parameters(), recipe["learning_rate"], recipe["betas"], fused=True)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, iterations)
        (selection,) = episode_seeds(self.seed, SELECTION_STREAM, 1)
        for done, seed in enumerate(episode_seeds(self.seed, TRAINING_STREAM, iterations)):
            paths, inputs = self._episodes(task, recipe["episodes"], seed)
            optimiser.zero_grad()
            self._loss(paths, done).backward()
            if nn.utils.clip_grad_norm_(policy.parameters(), 1.0).isfinite():
                optimiser.step()
            schedule.step()
            if done < recipe["normalising_share"] * iterations:
                policy.adapt(inputs)
            steps += recipe["episodes"] * task.steps
            if (done + 1) % math.ceil(iterations / _SELECTIONS) == 0 or done + 1 == iterations:
                with torch.no_grad():
                    cost = self._episodes(problem, _SELECTION_EPISODES, selection)[0].costs.mean().item()
                steps += _SELECTION_EPISODES * problem.steps
                if cost < min((point.cost for point in self.history), default=math.inf):
                    best = copy.deepcopy(policy.state_dict())
                self.history.append(CurvePoint(time.perf_counter() - began, steps, cost))
        policy.load_state_dict(best)
        return self

    def _episodes(self, task: Problem, count: int, seed: int) -> tuple[Rollout, torch.Tensor]:
        """Also a sample of the network's inputs."""
        past: Any = None
        sample: list[torch.Tensor] = []

        def act(seen: torch.Tensor) -> torch.Tensor:
            nonlocal past
            u, past, inputs = self._policy(seen, self._policy.first_memory(seen) if past is None else past)
            sample.append(inputs.detach()[:8])
            return u

        return rollout(task, act, count, seed % 2**32), torch.vstack(sample)

    def _loss(self, paths: Rollout, iteration: int) -> torch.Tensor:
        problem = paths.problem
        costs = paths.costs - (1 - self._aids.terminal_weight_at(iteration)) * paths.terminal_costs
        if (effort := self._aids.effort_weight_at(iteration)) < 1 and problem.is_affine:
            weights = costs.new_tensor(problem.dt * problem.weights)
            costs = costs - (1 - effort) * problem.control_cost(paths.controls) @ weights
        return costs.mean()

    @torch.no_grad()
    def predict(
        self,
        observation: Numbers,
        state: State | None = None,
        episode_start: Flags | None = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, State | None]:
        """SB3's protocol. Under stacked observations, pass back the state that it returns."""
        rows, single = read_rows(self.problem, observation)
        seen = torch.tensor(rows, dtype=torch.float32)
        past = self._policy.first_memory(seen)
        if past.numel():
            starting = memory.beginning(np.zeros(len(rows), bool), state, episode_start, "")
            (kept,) = memory.recalled((past.numpy(),), state, starting)
            past = torch.where(torch.tensor(starting)[:, None], past, past.new_tensor(kept))
        u, past, _ = self._policy(seen, past)
        return u.numpy()[0] if single else u.numpy(), (past.numpy(),) if past.numel() else None
