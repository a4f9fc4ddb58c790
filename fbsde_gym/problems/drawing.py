"""A problem's own picture."""

from typing import Any

from fbsde_gym.checks import InputError


def as_drawing(given: Any, drift: Any) -> Any:
    """By default, a drift that is a robot's brings that robot's picture."""
    if given is None:
        owner = getattr(drift, "__self__", None)
        return owner.draw if owner is not None and getattr(type(owner), "draws_its_drift", False) else None
    if not callable(given):
        raise InputError(f"draw must be a function draw(surface, x, u, t), not {given!r:.60}.")
    return given
