"""Build a `Problem` from a built-in system's TOML file, and vary a problem by keyword."""

from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, field, fields, replace
from functools import partial
from inspect import Parameter
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from fbsde_gym import checks
from fbsde_gym.checks import InputError, Sign, as_flag, as_number, as_vector, check_choice, check_keywords, plain
from fbsde_gym.files import PathLike, data_path, read_toml
from fbsde_gym.problems.functions import ModelFunction
from fbsde_gym.problems.hidden import Bound, as_ranges, scaled_noise, with_parameters
from fbsde_gym.problems.limits import STATE_LIMIT
from fbsde_gym.problems.parameters import ParameterBox
from fbsde_gym.problems.problem import Problem
from fbsde_gym.problems.signatures import parameters_of
from fbsde_gym.steps.jumps import as_jumps
from fbsde_gym.systems.cartpole import CartPole
from fbsde_gym.systems.pendulum import Pendulum
from fbsde_gym.systems.quadcopter import Quadcopter
from fbsde_gym.tracing.arrays import Array, namespace

SYSTEMS: dict[str, Any] = {"pendulum": Pendulum, "cartpole": CartPole, "quadcopter": Quadcopter}
_TITLES = {"pendulum": "Pendulum", "cartpole": "CartPole", "quadcopter": "Quadcopter"}
_OPTIONAL = {"constrained": False, "noise_scale": 1.0, "start_spread": 0.0, "substeps": 1}
_OWN_CODE = "constraint", "terminate", "start", "u_bounds", "state_limit", "angles", "quaternions"  # in no settings
# Settings hold these only where they are not at these values, as released settings have none of them.
_UNSET: dict[str, Any] = {
    "observe": None,
    "sensor_noise": 0.0,
    "delay": 0,
    "vary": None,
    "discount": None,
    "cutoff": None,
}
_UNSET |= dict.fromkeys(("parameters", "disturbances", "u0", "du_max", "du_weight", "choices"))
# Further variations with IDs of their own, and their files.
_NAMED = {"FBSDECartPoleRig-v0": "cartpole_rig", "FBSDEPendulumEndless-v0": "pendulum_endless"}
_BY_NAME = ("vary", "parameters")
_MAY_BE_ZERO = ("damping", "gravity", "drag_ratio")


@dataclass(frozen=True)
class _DistanceCost:
    weights: np.ndarray
    target: np.ndarray

    def __call__(self, x: Array) -> Array:
        return self.towards(x, namespace(x).asarray(self.target))

    def towards(self, x: Array, target: Array) -> Array:
        return namespace(x).sum((x - target) ** 2 * namespace(x).asarray(self.weights / 2), axis=-1)


class _Settings(dict[str, Any]):
    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise checks.FrozenError("A problem's settings cannot change. Make another, as in problem.replace(mass=1.5).")

    __setitem__ = __delitem__ = __ior__ = update = pop = setdefault = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return _Settings, (dict(self),)


@dataclass(frozen=True)
class Origin:
    """A built-in system's settings, and the arguments of `Problem` that were replaced since."""

    settings: dict[str, Any]
    replaced: dict[str, Any] = field(default_factory=dict)

    def replace(self, problem: Problem, changes: dict[str, Any]) -> Problem:
        arguments = problem._arguments
        check_keywords(changes, [*arguments, *self.settings])
        own = _own_code(self.replaced | changes)
        constants = {key: a for key, a in changes.items() if key not in arguments or (key in _UNSET and key not in own)}
        if "horizon" in changes and (problem.is_endless or plain(changes["horizon"]) == np.inf):
            constants["horizon"] = changes["horizon"]  # it decides whether the system has a terminal cost
        replaced = {key: value for key, value in (self.replaced | changes).items() if key not in constants}
        return self.build(constants, replaced if constants else {"name": problem.name} | replaced)

    def build(self, constants: dict[str, Any], replaced: dict[str, Any]) -> Problem:
        base = build_system(**changed(self.settings, constants))
        if not replaced:
            return base
        problem = base.rebuilt(**replaced)
        if (problem.state_dim, problem.control_dim) == (base.state_dim, base.control_dim):
            kept = {key: value for key, value in replaced.items() if key != "name"}
            vars(problem).update(origin=Origin(base.origin.settings, kept))
        return problem


def changed(settings: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """A constant that is set, where the settings' `vary` draws it, stays hidden and is always that value."""
    ranges = settings.get("vary") if "vary" not in changes else None
    fixed = {name: [as_number(name, changes[name])] * 2 for name in changes if name in (ranges or ())}
    return settings | changes | ({"vary": {**(ranges or {}), **fixed}} if fixed else {})


def task_id(system: str, constrained: bool) -> str:
    return f"FBSDE{_TITLES[system]}{'Constrained' if constrained else ''}-v0"


def gusty_id(system: str) -> str:
    return f"FBSDE{_TITLES[system]}Gusts-v0"


def gusty_settings() -> dict[str, dict[str, Any]]:
    """By system."""
    return {system: read_toml(data_path("envs", f"{system}_gusts.toml")) for system in ("pendulum", "quadcopter")}


def named_variations() -> dict[str, dict[str, Any]]:
    """The settings of the variations that have IDs of their own."""
    gusty = {gusty_id(system): settings for system, settings in gusty_settings().items()}
    return gusty | {env_id: read_toml(data_path("envs", f"{file}.toml")) for env_id, file in _NAMED.items()}


def _own_code(changes: dict[str, Any]) -> tuple[str, ...]:
    """The keywords that no settings can hold. The noise of a user's own sensors has their shape, and goes with them."""
    return _OWN_CODE + ("observe", "sensor_noise") * callable(changes.get("observe"))


def build_system(system: str, **changes: Any) -> Problem:
    """A built-in system, with `changes` to the values in its TOML file."""
    system = system.strip().lower() if isinstance(system, str) else system
    check_choice("system", system, SYSTEMS)
    defaults: dict[str, Any] = read_toml(data_path("envs", f"{system}.toml")) | _OPTIONAL
    check_keywords(changes, [*defaults, "jumps", *_UNSET, *_OWN_CODE])
    if own := {key: changes.pop(key) for key in _own_code(changes) if changes.get(key) is not None}:
        problem = build_system(system, **changes)
        return problem.replace(name=f"{problem.name} with {', '.join(own)}", **own)
    jumps = as_jumps(changes.pop("jumps", None), len(defaults["target"]))
    optional = {key: plain(changes.pop(key, usual)) for key, usual in _UNSET.items()}
    optional["vary"] = plain(as_ranges(optional["vary"])) or None
    optional["parameters"] = plain(ParameterBox(optional["parameters"], optional["vary"] or ()).ranges) or None
    given = defaults | {key: value for key, value in changes.items() if key not in _OWN_CODE}
    given |= {key: value for key, value in optional.items() if value not in (None, _UNSET[key])}
    as_flag("constrained", given["constrained"])

    def checked(key: str, sign: Sign) -> Any:
        if isinstance(defaults[key], list):
            return as_vector(key, given[key], len(defaults[key]), sign)
        return as_number(key, given[key], sign)

    names = [constant.name for constant in fields(SYSTEMS[system])]
    signs: dict[str, Sign] = {name: "non-negative" if name in _MAY_BE_ZERO else "positive" for name in names}
    constants = {name: checked(name, sign) for name, sign in signs.items()}
    told, scalars = dict(optional["parameters"] or {}), [name for name in names if np.ndim(constants[name]) == 0]
    for name in told:
        check_choice("parameter", name, ["target", *scalars])
    model, target = SYSTEMS[system](**constants), checked("target", "any")
    if goals := told.pop("target", None):
        target = np.mean([as_vector("Each end of the range of target", end, len(target)) for end in goals], axis=0)
    for name, (low, high) in (drawn := (optional["vary"] or {}) | told).items():
        check_choice("constant to vary", name, scalars)
        source = "parameters" if name in told else "vary"
        as_number(f"The range of {source}'s {name!r}", low, signs[name])
        if constants[name] != defaults[name] and not low == high == constants[name]:
            checks.warn(f"{name}={constants[name]:g} has no effect, as {source} draws it. Give one of the two.")
    f, G = (_varying(model, name, drawn) if drawn else getattr(model, name) for name in "fG")
    q, g = (_DistanceCost(checked(name, "non-negative"), target) for name in ("Q", "Q_T"))
    sigma = checked("sigma", "non-negative") * checked("noise_scale", "non-negative")
    limit = as_vector("u_max", given["u_max"], len(model.control_names), "positive", repeat=True)
    settings = _Settings(plain(given | ({"jumps": asdict(jumps)} if jumps else {})))
    title, usual = task_id(system, given["constrained"]), defaults | {"constrained": settings["constrained"]}
    for env_id, named in named_variations().items() if settings["constrained"] else ():
        if all(settings.get(key) == value for key, value in named.items()):
            title, usual = env_id, usual | named
    varied = [f"{key}={_short(value, key in _BY_NAME)}" for key, value in settings.items() if value != usual.get(key)]
    endless = settings["horizon"] == np.inf
    if endless and settings["Q_T"] != defaults["Q_T"] and checked("Q_T", "non-negative").any():
        raise InputError("An infinite horizon has no end, and so no terminal cost. Leave Q_T out.")
    problem = Problem(
        f=f,
        G=G,
        Sigma=np.vstack([np.zeros((len(sigma), len(sigma))), np.diag(sigma)]),
        q=q.towards if goals else q,
        g=0 if endless else g.towards if goals else g,
        x0=np.zeros(len(target)),
        **{key: given[key] for key in ("R", "horizon", "dt", "integrator", "substeps", "start_spread")},
        u_max=limit if given["constrained"] else None,
        u_scale=limit,
        success=(lambda x, target: model.is_close(x - target)) if goals else lambda x: model.is_close(x - target),
        target=target,
        state_limit=STATE_LIMIT,
        jumps=jumps,
        **optional,
        name=title + (f" ({', '.join(varied)})" if varied else ""),
        state_names=model.state_names,
        control_names=model.control_names,
    )
    vars(problem).update(settings=settings, origin=Origin(settings))
    return problem


def _varying(model: Any, name: str, constants: Iterable[str]) -> Callable[..., Array]:
    """The model's f or G, with these constants as parameters."""

    def function(x: Array, t: Any, **values: Array) -> Array:
        part = getattr(replace(model, **values), name)
        return part(x, t) if callable(part) else part

    keywords = [Parameter(constant, Parameter.KEYWORD_ONLY) for constant in constants]
    return with_parameters(function, [*parameters_of(function)[:2], *keywords])


def stored_system(settings: dict[str, Any]) -> Problem:
    """From a stored file's copy of `Problem.settings`, which holds numbers and can name no code."""
    check_keywords(settings, [key for key in settings if key not in _OWN_CODE])
    return build_system(**settings)


def _short(value: Any, with_keys: bool = False) -> str:
    if isinstance(value, dict):
        return _short([f"{key} {_short(each)}" if with_keys else each for key, each in value.items()])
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
    if problem.origin is not None:  # here u_max is the system's own, and x0 or f are unknown
        own = _own_code(problem.origin.replaced | changes)
        constants = {key: value for key, value in changes.items() if key not in own}
        kept = {key: value for key, value in problem.origin.replaced.items() if key not in constants}
        if not kept:
            return build_system(**changed(problem.origin.settings, changes))
        return problem.origin.build(constants, kept | {key: changes[key] for key in own if key in changes})
    check_keywords(changes, variable_keywords(problem))
    listed = ", ".join(key if callable(value) else f"{key}={value}" for key, value in changes.items())
    if "noise_scale" in changes:
        scale = as_number("noise_scale", changes.pop("noise_scale"), "non-negative")
        noise = problem.model.functions[2 if problem.is_affine else 1]
        if isinstance(noise.source, Bound):
            changes[noise.name] = scaled_noise(problem._arguments[noise.name], scale)
        else:
            changes[noise.name] = partial(_scaled, noise, scale) if noise.constant is None else scale * noise.constant
    return problem.replace(name=f"{problem.name} ({listed})", **changes)


def variable_keywords(problem: Problem) -> list[str]:
    own = ["noise_scale", "horizon", "dt", "integrator", "substeps", *["u_max"] * problem.is_affine, "start_spread"]
    return [*dict.fromkeys([*(problem.origin.settings if problem.origin else own), "jumps", *_UNSET, *_OWN_CODE])]


def _scaled(noise: ModelFunction, scale: float, x: Array, *rest: Any) -> Array:
    return scale * noise.compact(x, *reversed(rest))  # (t) or (u, t)
