"""Digests of code, so that no result outlives an edit to the agent or the problem behind it."""

import ast
import dis
import hashlib
import inspect
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, partial
from importlib.util import find_spec, resolve_name
from pathlib import Path
from types import CodeType
from typing import Any

import numpy as np

from fbsde_gym.checks import is_library

_PACKAGE = Path(__file__).parents[1]
# What simulates and scores every job. The tracer is left out: at run time, its results are checked against the model.
_TASKS: tuple[str, ...] = ("systems/*.py", "steps/*.py", "problems/*.py", "envs/episode.py", "envs/vector.py")
_TASKS += ("benchmark/jobs.py", "evaluation/episodes.py", "evaluation/results.py", "evaluation/returns.py")
_TASKS += ("importers/**/*.py",)
_WRAPPED = "__func__", "__self__", "__wrapped__", "fget"


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@cache
def of_package(*patterns: str) -> str:
    """Of the simulator and these files of ours. Comments, docstrings and layout do not count."""
    found = {pattern: [*_PACKAGE.glob(pattern)] for pattern in (*_TASKS, *patterns)}
    if missing := [pattern for pattern, paths in found.items() if not paths]:
        raise FileNotFoundError(f"fbsde-gym has no {missing[0]}, so it cannot tell old results apart. Reinstall it.")
    paths = sorted({path for paths in found.values() for path in paths})
    trees = [ast.parse(path.read_bytes()) for path in paths]
    for node in (node for tree in trees for node in ast.walk(tree)):
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
            node.value.value = None
    return _digest("".join(map(ast.unparse, trees)))


def of_users_code(value: Any) -> str:
    """Of functions, classes and objects, with all that they refer to, and every file of the user's that they import.

    Installed libraries, and files that the code only reads as data, do not count.
    """
    return _digest(_Walk().text(value))


class _Walk:
    def __init__(self) -> None:
        self._seen: dict[int, Any] = {}  # holding each value keeps its id from being reused
        self._modules: set[str] = set()

    def text(self, value: Any) -> str:
        if isinstance(value, str | bytes | int | float | complex | np.generic | Path | range | slice | None):
            return repr(value)
        if id(value) in self._seen:
            return "…"
        self._seen[id(value)] = value
        return f"{type(value).__name__}({','.join(self._parts(value))})"

    def _parts(self, value: Any) -> Iterator[str]:
        if inspect.ismodule(value):
            yield self._module(value.__name__)
        elif isinstance(value, set | frozenset):
            yield from sorted(map(self.text, value))
        elif isinstance(value, dict | list | tuple):
            yield from map(self.text, value.items() if isinstance(value, dict) else value)
        elif isinstance(value, np.ndarray) or hasattr(value, "detach") and not inspect.isclass(value):  # noqa: RUF021
            array = value if isinstance(value, np.ndarray) else value.detach().cpu().double().numpy()
            digest = hashlib.sha256(array.tobytes()).hexdigest() + str(array.shape)
            yield self.text(array.tolist()) if array.dtype == object else digest
        elif inspect.isfunction(value) or inspect.isclass(value):
            yield value.__qualname__ + self._module(value.__module__)
            yield from self._definition(value)
        else:
            wrapped = ("func", "args", "keywords") if isinstance(value, partial) else _WRAPPED
            for name in (*wrapped, "__name__", *getattr(value, "__slots__", ())):
                yield self.text(getattr(value, name, None))
            contents = getattr(value, "_arguments", None) or getattr(value, "__dict__", None)
            yield self.text(type(value)) + self.text(contents)

    def _definition(self, value: Any) -> Iterator[str]:
        if inspect.isclass(value):
            file = getattr(sys.modules.get(value.__module__), "__file__", None) or ""
            if not is_library(file) and value.__module__ not in sys.builtin_module_names:
                members = {name: member for name, member in vars(value).items() if callable(member) or name[:2] != "__"}
                members.pop("_abc_impl", None)
                yield self.text([value.__bases__, members])
            return
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # one not yet filled
                yield self.text(cell.cell_contents)
        if not is_library(value.__code__.co_filename):
            yield self.text([value.__defaults__, value.__kwdefaults__])
            yield from self._code(value.__code__, value.__globals__)

    def _code(self, code: CodeType, variables: dict[str, Any]) -> Iterator[str]:
        yield code.co_code.hex() + repr(code.co_names)
        for constant in code.co_consts:
            yield from self._code(constant, variables) if isinstance(constant, CodeType) else [self.text(constant)]
        imported = ""
        for instruction in dis.get_instructions(code):
            name = instruction.argval
            if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME") and name in variables:
                yield self.text(variables[name])
            elif instruction.opname in ("IMPORT_NAME", "IMPORT_FROM"):
                imported = name if instruction.opname == "IMPORT_NAME" else imported
                yield self._module(name if instruction.opname == "IMPORT_NAME" else f"{imported}.{name}")

    def _module(self, name: str | None) -> str:
        if not name or name in self._modules or name == "__main__":
            return ""
        self._modules.add(name)
        top = name.partition(".")[0]
        if top != name and is_library(_file_of(top) or ""):
            return self._module(top)
        if not (file := _file_of(name)) or is_library(file):
            return ""
        source, package = Path(file).read_bytes(), name if file.endswith("__init__.py") else name.rpartition(".")[0]
        names = [name.rpartition(".")[0]]
        for node in ast.walk(ast.parse(source)) if file.endswith(".py") else ():
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                relative = "." * node.level + (node.module or "")
                base = resolve_name(relative, package) if package or not node.level else ""
                names += [base, *(f"{base}.{alias.name}" for alias in node.names)]
        return hashlib.sha256(source).hexdigest() + "".join(map(self._module, names))


def _file_of(name: str) -> str | None:
    with suppress(ImportError, ValueError, AttributeError):
        spec = find_spec(name)
        return spec.origin if spec and spec.has_location else None
    return None
