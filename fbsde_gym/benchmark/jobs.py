"""One job: train one agent on one task with one seed, and measure it."""

import hashlib
import json
import math
import platform
import tempfile
import time
import warnings
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

import numpy as np
from llvmlite.binding import get_host_cpu_name

from fbsde_gym.agents.base import Agent
from fbsde_gym.benchmark import identity
from fbsde_gym.benchmark.entrants import LABELS, Entrant
from fbsde_gym.checks import FBSDEWarning, InputError, plain
from fbsde_gym.evaluation.episodes import Evaluation, evaluate, on_finer_steps
from fbsde_gym.problems import observation
from fbsde_gym.problems.fingerprint import STARTS
from fbsde_gym.problems.problem import Problem
from fbsde_gym.tracing.arrays import at_times

KEPT_EPISODES = 128  # whose trajectories are saved for the plots
KEPT: dict[str, Any] = {  # the fields of an `Evaluation` that are saved for those, and their types
    "states": np.float32,
    "controls": np.float32,
    "jumped": np.bool_,
    "lengths": np.int64,
    "scaled_constants": np.float32,
    "signals": np.float32,
}
_PACKAGES = ("fbsde-gym", "gymnasium", "llvmlite", "numpy", "scipy", "stable-baselines3", "torch")


@dataclass(frozen=True)
class Outcome:
    row: dict[str, Any]  # of results.csv
    versions: dict[str, str]
    curve: np.ndarray  # (points, 3): seconds, simulated steps, validation cost
    costs: np.ndarray
    states: np.ndarray
    controls: np.ndarray
    jumped: np.ndarray | None = None
    checkpoint: bytes = b""  # of a built-in learner
    package_code: str = ""  # the digest of the code that ran
    lengths: np.ndarray | None = None
    scaled_constants: np.ndarray | None = None
    signals: np.ndarray | None = None

    def sample(self, problem: Problem) -> Evaluation:
        kept = {name: getattr(self, name) for name in KEPT}
        return Evaluation(problem, self.costs[: len(self.states)], successes=None, **kept)


@dataclass(frozen=True)
class Job:
    problem: Problem
    agent: str
    entrant: Entrant
    seed: int
    episodes: int

    @cached_property
    def settings(self) -> dict[str, Any]:
        """All that decides the result."""
        parts = self.problem.fingerprint()
        parts.pop(STARTS, None)  # a sample, which another NumPy draws differently. task_code covers the function.
        numbers = [f"{value:.5g}" for values in parts.values() for value in values]
        return {
            "task": self.problem.name,
            "task_settings": _without_plain_steps(self.problem.settings or {}) or _digest(numbers),
            "agent": self.agent,
            "agent_settings": self.entrant.settings,
            "seed": self.seed,
            "episodes": self.episodes,
            "task_code": self._task_code,
            "package_code": identity.of_package(*self.entrant.code),
            "fbsde_gym": metadata.version("fbsde-gym"),
        }

    @property
    def _task_code(self) -> str | None:
        if (simulator := self.problem.simulator) is not None:
            return _digest([plain(simulator.settings), metadata.version("gymnasium")])
        return None if self.problem.settings else identity.of_users_code(self.problem)

    @property
    def key(self) -> str:
        return _digest(self.settings)

    def __str__(self) -> str:
        return f"{self.agent} on {self.problem.name}, seed {self.seed}"

    def mismatch(self, package_code: str) -> str:
        """Why a result of that code cannot be filed as this job's, or an empty string."""
        return (
            "Its worker has other fbsde-gym code than the process that started the benchmark. Install the same "
            "version everywhere, and run the same command again."
        ) * (package_code != self.settings["package_code"])

    def run(self) -> Outcome:
        if reason := self.mismatch(code := identity.of_package(*self.entrant.code)):
            raise InputError(reason)
        import_module(self.entrant.module)
        with warnings.catch_warnings(record=True, action="always", category=FBSDEWarning) as caught:
            began = time.perf_counter()
            agent = self.entrant.train(self.problem, self.seed)
            seconds = time.perf_counter() - began
            result = evaluate(agent, self.problem, min(self.episodes, self.entrant.most_episodes), self.seed)
        ours = dict.fromkeys(str(each.message) for each in caught if issubclass(each.category, FBSDEWarning))
        finer = on_finer_steps(agent, self.problem, result.seeds)
        history = getattr(agent, "history", [])  # a user's agent may mean something else by that name
        is_curve = isinstance(history, list) and np.shape(history[:1]) == (1, 3)
        curve = np.array(history if is_curve else [], float).reshape(-1, 3)
        row = {
            "task": self.problem.name,
            "agent": self.agent,
            "seed": self.seed,
            "episodes": len(result.costs),
            "mean_cost": result.mean_cost,
            "standard_error": result.standard_error,
            "success_rate": result.success_rate,
            "worst_5_percent": result.tail_cost,
            "training_seconds": seconds,
            "simulated_steps": int(curve[-1, 1]) if len(curve) else float("nan"),
            "latency_us": _latency(agent, result) * 1e6,
            "violation_rate": result.violation_rate,
            "divergence_rate": result.divergence_rate,
            "finer_steps_cost": math.nan if finer is None else finer.mean_cost,
            "warnings": " ".join(ours),
        }
        kept = {name: getattr(result, name)[:KEPT_EPISODES].astype(dtype) for name, dtype in KEPT.items()}
        checkpoint = _saved(agent) if self.agent in LABELS else b""
        return Outcome(row, versions(), curve, result.costs, checkpoint=checkpoint, package_code=code, **kept)


def versions() -> dict[str, str]:
    """With the processor, since a run may be resumed on another machine, or spread over a cluster."""
    machine = {"processor": get_host_cpu_name(), "python": platform.python_version()}
    return machine | {name: metadata.version(name) for name in _PACKAGES}


def _saved(agent: Any) -> bytes:
    if not hasattr(agent, "save"):
        return b""
    with tempfile.TemporaryDirectory() as folder:
        agent.save(path := Path(folder, "agent"))
        return path.read_bytes()


def _without_plain_steps(settings: dict[str, Any]) -> dict[str, Any]:
    """Folders of formats 1 and 2 name no integrator, and mean one Euler step."""
    return dict(item for item in settings.items() if item not in (("integrator", "euler"), ("substeps", 1)))


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:20]


def _latency(agent: Agent, result: Evaluation) -> float:
    """The median time of `predict` on one observation, along an episode."""
    problem, seconds, memory = result.problem, [], None
    readings = at_times(problem.readings, problem.times, result.states[0, :-1])
    parameters = problem.parameter_box.unscaled(problem.layout.part(result.augmented_states[0, :-1], "parameters"))
    given = np.hstack([np.nan_to_num(readings).clip(-1e30, 1e30), parameters])
    observations = observation.build(problem, given, np.arange(problem.steps))
    try:
        agent.predict(observations[0], state=None, episode_start=np.array([True]), deterministic=True)
    except (IndexError, ValueError):  # a user's agent that takes batches only
        observations = observations[:, None]
    for k, seen in enumerate(observations):
        starting, began = np.array([k == 0]), time.perf_counter()
        _, memory = agent.predict(seen, state=memory, episode_start=starting, deterministic=True)
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds))
