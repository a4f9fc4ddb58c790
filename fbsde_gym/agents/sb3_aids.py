"""Training aids for model-free learners. They change what a learner sees and is paid, and never its score."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from fbsde_gym.checks import InputError, as_count, as_flag, as_number, as_vector
from fbsde_gym.envs.vector import SDEVectorEnv
from fbsde_gym.problems import angles, observation
from fbsde_gym.problems.problem import Problem

_TRIAL_STEPS, _TRIAL_EPISODES = 25, 32
_STACKED = 4  # readings, as is usual since Atari: enough for two derivatives


@dataclass
class Aids:
    """Each default leaves the task as it is. `make_sb3_env` describes them."""

    unit: Any = 1.0
    reach: float = np.inf
    soften: Any = np.inf
    give_up: float = np.inf
    ramp: float = 0
    first_terminal_weight: float = 0.003
    terminal_weight: float = 1.0
    effort_ramp: float = 0
    near_target: float = 0.0
    nearness: float = 1.0
    clock: bool = False
    zoom: float = 0.0
    forget: float = np.inf
    stack: Any = 0

    def check(self, problem: Problem) -> None:
        """Also turns "auto" into numbers."""
        if isinstance(self.unit, str) and self.unit == "auto":
            self.unit = _bearable_unit(problem)
        if isinstance(self.soften, str) and self.soften == "auto":
            self.soften = _early_cost(problem, 0.0) or np.inf
        if isinstance(self.stack, str) and self.stack == "auto":
            self.stack = _STACKED if problem.needs_filter else int(problem.delay > 0)
            self.stack = max(self.stack, 2 * problem.is_incremental)  # which shows the last action
        self.stack = as_count("stack", self.stack, 64, least=0)
        self.unit = as_vector("unit", self.unit, problem.control_dim, "positive", repeat=True).tolist()
        for name, default in ((field.name, field.default) for field in fields(self)[1:-1]):
            if default is False:
                setattr(self, name, as_flag(name, getattr(self, name)))
            elif not (default == np.inf and getattr(self, name) == np.inf):
                setattr(self, name, as_number(name, getattr(self, name), "positive" if default else "non-negative"))
        if problem.simulator is not None and (self.ramp or self.terminal_weight != 1 or self.give_up < np.inf):
            raise InputError("A Gymnasium task's rewards have no terminal cost apart. Leave out its aids, and give_up.")
        if (self.near_target or self.zoom) and problem.target is None:
            raise InputError("near_target and zoom need a problem with a target.")

    def action_map(self, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
        """The control is the first plus the second times the action."""
        (low, high), bounded = problem.action_box, np.isfinite(problem.model.bounds).all(axis=0)
        size = np.where(bounded & (high > low), (high - low) / 2, problem.u_scale)
        return np.where(bounded, (low + high) / 2, problem.idle_control), size * self.unit

    def features(self, problem: Problem, observations: np.ndarray) -> np.ndarray:
        readings, periods = observation.readings(problem, observations), problem.reading_periods
        if not (self.clock or self.zoom or periods.any()):
            return observations
        ending = np.ones_like(observations[..., :1])
        if not problem.is_endless:  # gains change fastest just before the end
            ending = 4 / (problem.steps * (1 - observation.clock(observations)[..., None]) + 4)
        close_up = []
        if self.zoom and problem.target is not None:
            distance = angles.wrapped(readings - problem.readings(problem.target), periods)
            close_up = [np.tanh(distance / self.zoom) * ending**0.5]
        if turning := tuple(np.flatnonzero(periods).tolist()):  # as sines and cosines, as in Gymnasium's own tasks
            units = np.ones(observations.shape[-1])
            units[list(turning)] = angles.TURN / periods[list(turning)]
            observations = angles.features(observations * units, turning)
        return np.concatenate([observations, *[ending] * self.clock, *close_up], axis=-1, dtype=np.float32)

    def terminal_weight_at(self, steps: int) -> float:
        if steps >= self.ramp:
            return self.terminal_weight
        share = self.first_terminal_weight / self.terminal_weight
        return float(self.terminal_weight * share ** (1 - steps / self.ramp))

    def effort_weight_at(self, steps: int) -> float:
        return float(0.1 ** (1 - steps / self.effort_ramp)) if steps < self.effort_ramp else 1.0

    def softened(self, rewards: np.ndarray) -> np.ndarray:
        if self.soften == np.inf:
            return rewards
        return np.asarray(np.sign(rewards) * self.soften * np.log1p(np.abs(rewards) / self.soften))


def _early_cost(problem: Problem, unit: float) -> float:
    """The typical running cost of the first steps under random actions of that size, by sampling alone."""
    env, rng = SDEVectorEnv(problem, _TRIAL_EPISODES), np.random.default_rng(0)
    offset, size = Aids().action_map(problem)
    env.reset(seed=0)
    actions = rng.normal(size=(min(_TRIAL_STEPS, problem.steps - 1), _TRIAL_EPISODES, problem.control_dim))
    rewards = (env.step(problem.action_for(offset + unit * size * action))[1] for action in actions)
    return float(np.median(np.abs(sum(rewards))))


def _bearable_unit(problem: Problem) -> float:
    """On an unstable plant, `u_scale` is so large that exploring at that size teaches nothing."""
    unit, still = 1.0, _early_cost(problem, 0.0)
    while still and np.isinf(problem.model.bounds).any() and unit > 1e-9 and _early_cost(problem, unit) > 10 * still:
        unit /= 2
    return unit
