"""Finds the importer for an object of another library. Importers stand above the core, so they load late."""

from importlib import import_module
from typing import Any

IMPORTERS: dict[str, str] = {}  # from a library's package to our module for it. `importers` fills it in.


def importer(package: str) -> Any:
    return import_module(IMPORTERS[package])


def importer_of(value: Any) -> Any:
    """None, unless its class or a base of that comes from such a library."""
    packages = (kind.__module__.partition(".")[0] for kind in type(value).__mro__)
    return next((importer(package) for package in packages if package in IMPORTERS), None)
