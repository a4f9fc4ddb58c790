"""A problem's functions that are objects of another library, such as CasADi's, as plain functions of arrays."""

from typing import Any, NamedTuple

from fbsde_gym.foreign import importer_of

# What each function is called with, and the axes of one result.
_FORMS = {"f": ("xt", 1), "G": ("xt", 2), "Sigma": ("xt", 2), "q": ("xt", 0), "observe": ("xt", 1)}
_FORMS |= {"drift": ("xut", 1), "step": ("xut", 1), "diffusion": ("xut", 2), "cost": ("xut", 0)}
_FORMS |= {"constraint": ("xut", 1), **dict.fromkeys(("g", "terminate", "success"), ("x", 0)), "reconstruct": ("x", 1)}


class Role(NamedTuple):
    """What an importer's `as_function` is told."""

    name: str
    arguments: str  # a letter for each
    axes: int
    constants: tuple[str, ...]  # the names in `vary` and `parameters`
    dt: float


def with_plain_functions(given: dict[str, Any], constants: tuple[str, ...], dt: float) -> dict[str, Any]:
    found = {name: module for name in _FORMS if hasattr(module := importer_of(given.get(name)), "as_function")}
    return given | {
        name: module.as_function(given[name], Role(name, *_FORMS[name], constants, dt))
        for name, module in found.items()
    }
