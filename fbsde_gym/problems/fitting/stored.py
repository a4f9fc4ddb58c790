"""A fitted problem as plain data for a checkpoint: the model's numbers, and its other functions as traced formulas."""

from dataclasses import asdict
from itertools import pairwise
from typing import Any, Literal

import numpy as np
from pydantic import NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from fbsde_gym.checks import plain
from fbsde_gym.problems.fitting.free_run import FreeRun
from fbsde_gym.problems.fitting.model import Fit, FittedModel
from fbsde_gym.problems.functions import ModelFunction
from fbsde_gym.problems.horizon import as_timing
from fbsde_gym.problems.problem import Problem
from fbsde_gym.tracing.graph import UntraceableError
from fbsde_gym.tracing.stored import Formula
from fbsde_gym.tracing.timeline import EveryStep
from fbsde_gym.untrusted import Record, require, require_array

_NUMBERS = ("x0", "horizon", "dt", "u_bounds", "u_scale", "start_spread", "state_limit", "target")
_OPTIONAL: tuple[str, ...] = ("sensor_noise", "delay", "discount", "cutoff", "angles")  # which format 2 does not hold
_OPTIONAL += ("u0", "du_max", "du_weight", "disturbances", "quaternions", "choices")  # nor format 3
_LABELS = ("name", "state_names", "control_names")
_Matrix = list[list[float]]
_Function = Formula | float | list[float] | _Matrix  # a formula or a constant


class _Runs(Record):
    logged: _Matrix
    predicted: _Matrix
    lengths: list[PositiveInt]
    spread: list[float]
    dt: PositiveFloat
    names: list[str]

    def free_run(self) -> FreeRun:
        shape = sum(self.lengths), len(self.names)
        arrays = _arrays(self, {"logged": shape, "predicted": shape, "spread": shape[1:]})
        return FreeRun(**arrays, lengths=tuple(self.lengths), dt=self.dt, names=tuple(self.names))


class _Report(Record):
    transitions: NonNegativeInt
    held_out: NonNegativeInt
    error: list[float]
    change: list[float]
    noise: list[float]
    landmarks: _Matrix
    radius: NonNegativeFloat
    free_run: _Runs | None = None
    readings: PositiveInt | None = None


class _Numbers(Record):
    center: list[float]
    spread: list[float]
    linear: _Matrix
    layers: list[_Matrix]
    root: _Matrix
    level: list[_Matrix]
    fit: _Report
    angles: list[NonNegativeInt] = []  # noqa: RUF012

    def model(self) -> FittedModel:
        d, n = len(self.center), len(self.root)
        require(0 < n < d - len(self.angles), "its model has no states or no controls")
        require(self.angles == [i for i in range(n) if i in self.angles], "its model's angles are no states")
        shapes = {"center": (d,), "spread": (d,), "linear": (d + 1, n), "root": (n, None)}
        parts = _arrays(self, shapes)
        parts |= {name: [*map(np.array, getattr(self, name))] for name in ("layers", "level")}
        require((parts["spread"] > 0).all(), "its model's scales are not positive")
        for name in ("layers", "level"):
            widths = [d, *(layer.shape[-1] for layer in parts[name][:-1]), n]
            for layer, (inputs, outputs) in zip(parts[name], pairwise(widths), strict=False):
                require_array(f"one of its model's {name}", layer, (inputs + 1, outputs), np.float64)
        report = _arrays(self.fit, {"error": (n,), "change": (n,), "noise": (n,), "landmarks": (None, d)})
        report["free_run"] = self.fit.free_run and self.fit.free_run.free_run()
        return FittedModel(**parts, fit=Fit(**dict(self.fit) | report), angles=tuple(self.angles))


def _arrays(record: Record, shapes: dict[str, Any]) -> dict[str, Any]:
    arrays = {name: np.array(getattr(record, name), dtype=float) for name in shapes}
    for name, shape in shapes.items():
        require_array(f"its model's {name}", arrays[name], shape, np.float64)
    return arrays


class StoredFit(Record):
    model: _Numbers
    # None, unless all have formulas
    functions: dict[Literal["cost", "g", "constraint", "success", "observe", "terminate"], _Function] | None
    arguments: dict[str, Any]
    diffusion: _Function | None = None  # where it is no longer the model's own, as under noise_scale
    integrator: Literal["euler", "rk4"] = "euler"
    substeps: int = 1

    @staticmethod
    def describe(problem: Problem) -> dict[str, Any]:
        (drift, diffusion, cost), model = problem.model.functions, problem.model.functions[0].source
        own = diffusion.source == model.diffusion if model.level else np.array_equal(diffusion.constant, model.root)
        parts = [cost, problem.g, problem.constraint, problem.success, problem.observe, problem.terminate]
        parts += [] if own is True else [diffusion]
        formulas = {function.name: _described(function, problem) for function in parts if function is not None}
        needs_code = problem.start or problem.vary or problem.parameters or problem.transforms
        whole = not (needs_code or any(formula is None for formula in formulas.values()))
        arguments = {name: problem._arguments[name] for name in (*_NUMBERS, *_LABELS, *_OPTIONAL)}
        arguments |= {"jumps": problem.jumps and asdict(problem.jumps)}
        stored = {"model": asdict(drift.source), "diffusion": formulas.pop("diffusion", None)}
        stored |= {"integrator": problem.integrator, "substeps": problem.substeps}
        return plain(stored | {"functions": formulas if whole else None, "arguments": arguments})

    def dynamics(self) -> dict[str, Any]:
        """`Problem.general`'s drift, diffusion, control_dim and integrator."""
        own = self.model.model().arguments | {"integrator": self.integrator, "substeps": self.substeps}
        return own if self.diffusion is None else own | {"diffusion": self._function("diffusion", self.diffusion)}

    def problem(self) -> Problem:
        known = set(self.arguments) - set(_OPTIONAL) == {*_NUMBERS, *_LABELS, "jumps"}
        require(known, "its task's arguments are not the known ones")
        require(isinstance(self.arguments["name"], str), "its task's name is no text")
        functions = {name: self._function(name, stored) for name, stored in (self.functions or {}).items()}
        return Problem.general(**self.dynamics(), **functions, **self.arguments)

    def _function(self, name: str, stored: _Function) -> Any:
        if not isinstance(stored, Formula):
            return stored
        require(stored.dt == self.arguments["dt"], "a formula is for another dt")
        n, m = len(self.model.root), self.model.model().control_dim
        steps = as_timing(self.arguments | {"terminate": (self.functions or {}).get("terminate")}).steps
        return stored.function(
            n + m * (name in ("cost", "diffusion")), steps, name not in ("g", "success", "terminate")
        )


def _described(function: ModelFunction, problem: Problem) -> Any:
    if function.constant is not None:
        return function.constant
    if function is problem.constraint and problem.mixed_entries is not None:
        return None
    times = problem.state_times if (on_steps := function in (problem.constraint, problem.observe)) else problem.times
    try:
        program = function.program(EveryStep(times))
    except UntraceableError:
        return None
    # A formula holds one row of numbers for each step, and none for the times between them.
    if program.timed and not on_steps and not problem.scheme.is_one_euler_step:
        return None
    return Formula.describe(program, function.shape, problem.dt)


def known_parts(problem: Problem) -> dict[str, Any]:
    """All of a problem but its dynamics, as `Problem.from_data` takes it."""
    functions = "g", "start", "constraint", "success", "observe", "transforms"
    kept = {
        name: problem._arguments[name] for name in (*_NUMBERS, *_LABELS, *_OPTIONAL, *functions, "vary", "parameters")
    }
    if not problem.is_affine:
        return kept | {"cost": problem.model.cost if problem.is_discrete else problem._arguments["cost"]}
    return kept | {"cost": problem.model.cost, "u_bounds": problem.control_bounds, "u_scale": problem.u_scale}


def with_dynamics(problem: Problem, dynamics: dict[str, Any]) -> Problem:
    return Problem.general(**dynamics, **known_parts(problem), jumps=problem.jumps if problem.fit else None)
