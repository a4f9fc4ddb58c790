"""Build a `Problem` from a built-in system's TOML file, and vary a problem by keyword."""

from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fbsde_gym.checks import InputError, Sign, as_number, as_vector, check_choice, check_keywords
from fbsde_gym.files import PathLike, data_path, read_toml
from fbsde_gym.problems.functions import ModelFunction
from fbsde_gym.problems.problem import Problem
from fbsde_gym.systems.cartpole import CartPole
from fbsde_gym.systems.pendulum import Pendulum
from fbsde_gym.systems.quadcopter import Quadcopter
from fbsde_gym.tracing.arrays import Array, namespace

SYSTEMS: dict[str, Any] = {"pendulum": Pendulum, "cartpole": CartPole, "quadcopter": Quadcopter}
_TITLES = {"pendulum": "Pendulum", "cartpole": "CartPole", "quadcopter": "Quadcopter"}
_OPTIONAL = {"constrained": False, "noise_scale": 1.0, "start_spread": 0.0}
_MAY_BE_ZERO = ("damping", "gravity", "drag_ratio")


@dataclass(frozen=True)
class _DistanceCost:
    weights: np.ndarray
    target: np.ndarray

    def __call__(self, x: Array) -> Array:
        xp = namespace(x)
        return xp.sum((x - xp.asarray(self.target)) ** 2 * xp.asarray(self.weights / 2), axis=-1)


def task_id(system: str, constrained: bool) -> str:
    return f"FBSDE{_TITLES[system]}{'Constrained' if constrained else ''}-v0"


def build_system(system: str, **changes: Any) -> Problem:
    """A built-in system, with `changes` to the values in its TOML file."""
    check_choice("system", system, SYSTEMS)
    defaults: dict[str, Any] = read_toml(data_path("envs", f"{system}.toml")) | _OPTIONAL
    check_keywords(changes, defaults)
    given = defaults | changes
    if not isinstance(given["constrained"], bool):
        raise InputError(f"constrained must be true or false, not {given['constrained']!r}.")

    def checked(key: str, sign: Sign) -> Any:
        if isinstance(defaults[key], list):
            return as_vector(key, given[key], len(defaults[key]), sign)
        return as_number(key, given[key], sign)

    constants = {
        field.name: checked(field.name, "non-negative" if field.name in _MAY_BE_ZERO else "positive")
        for field in fields(SYSTEMS[system])
    }
    model, target = SYSTEMS[system](**constants), checked("target", "any")
    sigma = checked("sigma", "non-negative") * checked("noise_scale", "non-negative")
    limit = as_vector("u_max", given["u_max"], len(model.control_names), "positive", repeat=True)
    settings = {key: _plain(value) for key, value in given.items()}
    varied = [
        f"{key}={_short(settings[key])}" for key in given if key != "constrained" and settings[key] != defaults[key]
    ]
    problem = Problem(
        f=model.f,
        G=model.G,
        Sigma=np.vstack([np.zeros((len(sigma), len(sigma))), np.diag(sigma)]),
        q=_DistanceCost(checked("Q", "non-negative"), target),
        g=_DistanceCost(checked("Q_T", "non-negative"), target),
        R=given["R"],
        x0=np.zeros(len(target)),
        horizon=given["horizon"],
        dt=given["dt"],
        u_max=limit if given["constrained"] else None,
        u_scale=limit,
        start_spread=given["start_spread"],
        success=lambda x: model.is_close(x - target),
        target=target,
        name=task_id(system, given["constrained"]) + (f" ({', '.join(varied)})" if varied else ""),
        state_names=model.state_names,
        control_names=model.control_names,
    )
    problem.settings = settings
    return problem


def _plain(value: Any) -> Any:
    """`value` in the types that JSON holds."""
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _short(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_short, value))}]"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def load_toml(path: PathLike) -> Problem:
    settings = read_toml(path)
    try:
        if "system" not in settings:
            raise InputError(f'The key "system" is missing. Add system = "…" with one of: {", ".join(SYSTEMS)}.')
        problem = build_system(**settings)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    problem.name = Path(path).stem
    return problem


def vary(problem: Problem, **changes: Any) -> Problem:
    """`problem` with the keywords that `gym.make` takes."""
    if not changes:
        return problem
    if problem.settings is not None:
        return build_system(**problem.settings | changes)
    check_keywords(changes, ["noise_scale", "horizon", "dt", "u_max", "start_spread"])
    name = f"{problem.name} ({', '.join(f'{key}={value}' for key, value in changes.items())})"
    if "noise_scale" in changes:
        scale, Sigma = as_number("noise_scale", changes.pop("noise_scale"), "non-negative"), problem.Sigma
        changes["Sigma"] = partial(_scaled, Sigma, scale) if Sigma.constant is None else scale * Sigma.constant
    return problem.replace(name=name, **changes)


def _scaled(Sigma: ModelFunction, scale: float, x: Array, t: Any) -> Array:
    return scale * Sigma.compact(x, t)
