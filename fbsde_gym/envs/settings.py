"""A task's settings as attributes of its environment: `env.unwrapped.mass = 3` applies from the next step."""

from typing import Any

import numpy as np

from fbsde_gym.checks import FrozenError
from fbsde_gym.envs import episode
from fbsde_gym.envs.sources import as_problem
from fbsde_gym.problems.problem import Problem
from fbsde_gym.steps.step import Step
from fbsde_gym.systems.catalog import variable_keywords, vary


class HoldsProblem:
    _problem: Problem
    _traces_done = True  # which is quicker for one state, and slower for a batch

    def _begin_with(self, problem: Problem) -> None:
        self._made_with, self._changes = problem, dict[str, Any]()
        self._adopt(problem)

    def _adopt(self, problem: Problem) -> None:
        self._problem = problem
        self._stepper, self._results = episode.stepper(problem, self._traces_done)
        self._reader = episode.reader(problem)

    @property
    def problem(self) -> Problem:
        return self._problem

    @property
    def _plant(self) -> Step:
        return self._problem.plant

    def __getattr__(self, name: str) -> Any:
        if "_problem" in vars(self):
            settings = (self._problem.origin.settings if self._problem.origin else {}) | self._changes
            if name in settings:
                return settings[name]
            if name in self._keywords():
                return 1.0 if name == "noise_scale" else getattr(self._problem, name)
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "problem":
            self._begin_with(self._fitting(name, as_problem(value)) if "_problem" in vars(self) else value)
        elif name[0] == "_" or "_problem" not in vars(self):
            super().__setattr__(name, value)
        elif name in self._keywords():
            changes = self._changes | {name: value}
            self._adopt(self._fitting(name, vary(self._made_with, **changes)))
            self._changes = changes
        elif name in self._problem._arguments and type(self).__module__.startswith("fbsde_gym."):
            raise FrozenError(f"{name} belongs to the problem. Set env.unwrapped.problem = problem.replace({name}=…).")
        else:
            super().__setattr__(name, value)

    def _keywords(self) -> list[str]:
        return variable_keywords(self._problem)

    def _fitting(self, name: str, problem: Problem) -> Problem:
        """Wrappers and agents have read the spaces, and the episode's noise is already drawn."""

        def frame(p: Problem) -> tuple[Any, ...]:
            box = p.control_dim, p.control_bounds.tolist(), p.state_limit.tolist(), np.asarray(p.choices).shape
            rig = (
                p.observed_dim,
                p.has_sensors,
                p.delay,
                list(p.vary),
                p.plant.state.shapes,
                p.parameters,
                p.disturbances.tolist(),
            )
            return p.steps, p.dt, p.is_endless, p.increment_dim, box, rig, episode.info_keys(p)

        if frame(problem) != frame(self._problem):
            way = "SDEEnv(problem)" if name == "problem" else f"gym.make(…, {name}=…)"
            fix = f"Make another with {way}."
            raise FrozenError(f"This {name} would change the spaces, the clock, the delay or info's keys. {fix}")
        return problem
