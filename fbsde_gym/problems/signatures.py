"""What the parameters of a user's function say of the arguments that it expects."""

import inspect
import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from inspect import Parameter
from typing import Any

from fbsde_gym.checks import InputError

_ROLES = dict.fromkeys(("x", "X", "xs", "y", "state", "states", "obs", "observation"), "x")
_ROLES |= dict.fromkeys(("u", "U", "us", "control", "controls", "ctrl", "action", "actions"), "u")
_ROLES |= {"t": "t", "time": "t", "dt": "dt"}
# From Python 3.14, an annotation may name what only a type checker imports.
_LAZILY = {"annotation_format": import_module("annotationlib").Format.STRING} if sys.version_info >= (3, 14) else {}
_MEANINGS = {"x": "the state", "u": "the control", "t": "the time"}


def role_of(name: str) -> str | None:
    """Whether a parameter of that name is x, u, t or dt."""
    return _ROLES.get(name.strip("_"))


def is_module(source: Any) -> bool:
    return "torch" in sys.modules and isinstance(source, sys.modules["torch"].nn.Module)


def parameters_of(source: Any) -> list[Parameter]:
    try:
        return list(inspect.signature(source.forward if is_module(source) else source, **_LAZILY).parameters.values())
    except (TypeError, ValueError):
        return []


def _positional(source: Any) -> list[Parameter]:
    return [parameter for parameter in parameters_of(source) if parameter.kind <= Parameter.POSITIONAL_OR_KEYWORD]


def _has_own_value(parameter: Parameter) -> bool:
    """As in w=W, which binds a constant and expects no argument."""
    default = parameter.default
    return not (default is Parameter.empty or default is None or (isinstance(default, int | float) and default == 0))


def takes_time(source: Any) -> bool:
    """Whether a function of x has a second argument for the time."""
    if isinstance(timed := getattr(source, "timed", None), bool):  # one of our own wrappers
        return timed
    if len(parameters := _positional(source)) < 2:
        return False
    second = parameters[1]
    return second.default is Parameter.empty or (_ROLES.get(second.name) == "t" and not _has_own_value(second))


def takes_control(source: Any) -> bool:
    """Whether a constraint is of (x, u, t), and not of (x, t) with a constant bound to a third parameter."""
    parameters = _positional(source)
    names_it = len(parameters) > 1 and _ROLES.get(parameters[1].name) == "u"
    return len(parameters) > 2 and (parameters[2].default is Parameter.empty or names_it)


def check_order(name: str, source: Any, roles: Sequence[str], is_used: Callable[[int], bool]) -> None:
    """Refuse a function that would be handed one thing where its parameter names another, and that uses it."""
    parameters = _positional(source)[: len(roles)]
    named = [role_of(parameter.name) for parameter in parameters]
    if named[:1] == ["u"] and "x" not in named:  # a field's state is often called u
        named[0] = None
    for place, (parameter, claimed, role) in enumerate(zip(parameters, named, roles, strict=False)):
        repeats = claimed == "x" and named[0] == "x" and place > 0  # as in (x, y, t), where y is the control
        constant = claimed is None and place > 0 and _has_own_value(parameter)
        if ((claimed not in (None, role) and not repeats) or constant) and is_used(place):
            fix = "Reorder its parameters, or rename them if they are in order."
            if constant:
                fix = f"Put {parameter.name} after them."
            elif (name, claimed) == ("constraint", "u"):
                fix = "Write constraint(x, u, t). A plain limit on the control is u_bounds."
            elif claimed == "u" and "u" not in roles:
                fix = "For a model of (x, u, t), use Problem.general."
            raise InputError(
                f"{name} is called as {name}({', '.join(roles)}), so its parameter {parameter.name!r} would be given "
                f"{_MEANINGS[role]}. {fix}"
            )
