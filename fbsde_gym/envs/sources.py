"""Find the `Problem` behind whatever a caller names."""

import os
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import gymnasium as gym
from gymnasium.envs.registration import load_env_creator
from gymnasium.vector import VectorActionWrapper, VectorObservationWrapper

from fbsde_gym.checks import InputError, check_choice, warn
from fbsde_gym.envs.wrappers import changing_layers, core_of, layers
from fbsde_gym.foreign import importer
from fbsde_gym.problems.problem import Problem
from fbsde_gym.scripts import run_file
from fbsde_gym.systems.catalog import build_system, changed, load_toml, vary

_OTHER_UNITS = gym.ObservationWrapper, gym.ActionWrapper, VectorObservationWrapper, VectorActionWrapper


class SB3Environment(Protocol):
    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]: ...


# An ID, a TOML file, "file.py:name", a built-in system's settings, a problem, or any environment of one.
Task: TypeAlias = str | os.PathLike[str] | dict[str, Any] | Problem | gym.Env | gym.vector.VectorEnv | SB3Environment


class Registered(str):
    """Stands for a user's problem in a spec. In JSON it is a name, and in a pickle it carries the problem along."""

    PREFIX = "problem of "
    problem: Problem

    def __deepcopy__(self, memo: Any) -> "Registered":
        return self


def as_problem(source: Any, **changes: Any) -> Problem:
    """The model of a Problem, an environment, an ID, a TOML file or "file.py:name", with `gym.make`'s keywords."""
    source = open_source(source, **changes)
    if isinstance(source, Problem):
        return source
    problem = problem_of(source)
    if problem.simulator is not None:
        refuse_unfollowed_wrappers(source)
        return vary(problem, **changes)
    refuse_other_units(source)
    if names := changing_layers(source):
        fix = "Write the change into a Problem, or pass env.unwrapped.problem to say that you mean the plain model."
        warn(f"{' and '.join(names)} may change the task, but only the model beneath is used here. {fix}")
    return vary(problem, **changes)


def as_exact_problem(source: Any, refusal: str) -> Problem:
    """As `as_problem`, but a wrapper that may change the task is an error. `refusal` has a place for their names."""
    if isinstance(source := open_source(source), Problem):
        return source
    if (problem := problem_of(source)).simulator is not None:
        refuse_unfollowed_wrappers(source)
    elif names := changing_layers(source):
        raise InputError(f"{refusal.format(' and '.join(names))}. Write the change into a Problem.")
    else:
        refuse_other_units(source)
    return problem


def refuse_unfollowed_wrappers(source: Any) -> None:
    """About one of Gymnasium's own tasks."""
    if not isinstance(source, Problem):
        importer("gymnasium").refuse_changing_wrappers(first_copy(source))


def refuse_other_units(source: Any) -> None:
    for layer in layers(source):
        if isinstance(layer, _OTHER_UNITS):
            raise InputError(
                f"{type(layer).__name__} changes the observations or actions, but the model works on the raw "
                "ones. Pass env.unwrapped, and apply the change inside your agent's predict."
            )


def problem_of(env: Any) -> Problem:
    """The model beneath an environment's wrappers."""
    core = core_of(env)
    if hasattr(core, "get_attr") and not isinstance(getattr(core, "problem", None), Problem):
        try:
            problem = core.get_attr("problem")[0]
        except AttributeError:
            problem = None
    else:
        problem = getattr(core, "problem", None)
    if isinstance(problem, Problem):
        return problem
    if isinstance(env := first_copy(env), gym.Env):
        return importer("gymnasium").problem_of(env)
    raise InputError(f"Expected a Problem, an environment or its ID, not {type(core).__name__}.")


def first_copy(env: Any) -> Any:
    """Of a vector of someone else's environments. Anything else stays as it is."""
    if not (isinstance(env, gym.vector.VectorEnv) or hasattr(env, "get_attr")):
        return env
    copies = getattr(core_of(env), "envs", None)
    changing = [name for name in changing_layers(env) if copies and name not in changing_layers(copies[0])]
    if not copies or changing:
        name = changing[0] if changing else type(core_of(env)).__name__
        raise InputError(f"Our model cannot follow {name}. Pass one plain environment, as gym.make gives it.")
    return copies[0]


def open_source(source: Any, **changes: Any) -> Any:
    """A Problem where that says it all, and otherwise the environment."""
    if isinstance(source, Registered):
        source = source.problem
    if isinstance(source, Problem):
        return vary(source, **changes)
    if isinstance(source, dict):
        return build_system(**changed(source, changes))
    if not isinstance(source, str | os.PathLike):
        return source
    name = os.fspath(source)
    if name.lower().endswith(".toml"):
        return vary(load_toml(name), **changes)
    file, _, variable = name.rpartition(":")
    if name.endswith(".py") or file.endswith(".py"):
        found = _load_python(Path(name), "problem") if name.endswith(".py") else _load_python(Path(file), variable)
        return vary(found, **changes)
    return _look_up(name.removeprefix("fbsde_gym:"), changes)


def _look_up(name: str, changes: dict[str, Any]) -> Any:
    spec = gym.registry.get(name.removeprefix(Registered.PREFIX))
    if spec is None:
        ours = [key for key, spec in gym.registry.items() if "problem" in spec.kwargs]
        check_choice("environment ID", name, [*ours, *importer("gymnasium").TASKS])
    assert spec is not None
    if str(spec.entry_point).startswith("gymnasium."):
        return as_problem(importer("gymnasium").made(name, **changes))
    if name.startswith(Registered.PREFIX):
        return open_source(spec.kwargs["problem"], **changes)
    maker = load_env_creator(spec.entry_point) if isinstance(spec.entry_point, str) else spec.entry_point
    plain = getattr(maker, "__module__", "") == "fbsde_gym.envs.single"
    if not plain or spec.additional_wrappers or spec.max_episode_steps:
        return gym.make(name)
    keywords = {key: value for key, value in spec.kwargs.items() if key != "render_mode"} | changes
    return open_source(keywords.pop("problem"), **keywords)


def _load_python(path: Path, variable: str) -> Problem:
    problems = {name: value for name, value in run_file(path).items() if isinstance(value, Problem)}
    if not problems:
        raise InputError(f"{path} defines no Problem. Add `{variable} = Problem(...)` at its top level.")
    check_choice(f"problem in {path}", variable, problems)
    problem = problems[variable]
    return problem.replace(name=path.stem) if problem.name == "problem" else problem
