"""Find the `Problem` behind whatever a caller names."""

import os
from pathlib import Path
from typing import Any

import gymnasium as gym

from fbsde_gym.checks import InputError, check_choice
from fbsde_gym.problems.problem import Problem
from fbsde_gym.scripts import run_file
from fbsde_gym.systems.catalog import build_system, load_toml, vary

_CHANGING_WRAPPERS = (
    gym.ObservationWrapper,
    gym.ActionWrapper,
    gym.vector.VectorObservationWrapper,
    gym.vector.VectorActionWrapper,
)


def as_problem(source: Any, **changes: Any) -> Problem:
    """From a Problem, an environment, an ID, a TOML file or "file.py:name", with `gym.make`'s keywords."""
    if isinstance(source, Problem):
        return vary(source, **changes)
    if isinstance(source, dict):
        return build_system(**source | changes)
    if isinstance(source, str | os.PathLike):
        return as_problem(_look_up(os.fspath(source)), **changes)
    while isinstance(source, gym.Wrapper | gym.vector.VectorWrapper):
        if isinstance(source, _CHANGING_WRAPPERS):
            raise InputError(
                f"{type(source).__name__} changes the observations or actions, but agents here work on the raw "
                "ones. Pass env.unwrapped, and apply the change inside your agent's predict."
            )
        source = source.env
    if isinstance(problem := getattr(source, "problem", None), Problem):
        return vary(problem, **changes)
    raise InputError(f"Expected a Problem, an fbsde-gym environment or its ID, not {type(source).__name__}.")


def _look_up(name: str) -> Any:
    if name.lower().endswith(".toml"):
        return load_toml(name)
    file, _, variable = name.rpartition(":")
    if name.endswith(".py") or file.endswith(".py"):
        return _load_python(Path(name), "problem") if name.endswith(".py") else _load_python(Path(file), variable)
    ours = {key: spec for key, spec in gym.registry.items() if spec.entry_point == "fbsde_gym:SDEEnv"}
    name = name.removeprefix("fbsde_gym:")
    check_choice("environment ID", name, ours)
    return ours[name].kwargs["problem"]


def _load_python(path: Path, variable: str) -> Problem:
    problems = {name: value for name, value in run_file(path).items() if isinstance(value, Problem)}
    if not problems:
        raise InputError(f"{path} defines no Problem. Add `{variable} = Problem(...)` at its top level.")
    check_choice(f"problem in {path}", variable, problems)
    problem = problems[variable]
    return problem.replace(name=path.stem) if problem.name == "problem" else problem
