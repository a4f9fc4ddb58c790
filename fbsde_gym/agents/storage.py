"""Checkpoint files: safetensors with a JSON header, and no code. This is the part that all kinds of agent share."""

import hashlib
import json
from typing import Any, Literal, NamedTuple

import numpy as np
import safetensors.numpy

from fbsde_gym.checks import MAX_CHECKPOINT_BYTES, InputError, plain, warn
from fbsde_gym.envs.sources import as_problem
from fbsde_gym.files import PathLike, read_bytes, write_atomically
from fbsde_gym.foreign import importer
from fbsde_gym.problems.fingerprint import differences
from fbsde_gym.problems.fitting.stored import StoredFit, with_dynamics
from fbsde_gym.problems.problem import Problem
from fbsde_gym.systems.catalog import stored_system
from fbsde_gym.untrusted import Record, reading, require, require_array

FORMAT_VERSION = 5
_KEY, _TASK = "fbsde_gym", "task/"
_LOADERS = {"fbsde": "FBSDEAgent", "sb3": "SB3Agent"}


class _Gymnasium(Record):
    id: str
    steps: int
    constants: dict[str, bool | int | float | str | list[float]]
    actions: list[list[float]] | None


class _About(Record):
    format_version: Literal[1, 2, 3, 4, 5]
    kind: Literal["fbsde", "sb3"]
    task: str
    system: dict[str, Any] | None
    fitted: StoredFit | None = None
    vary: list[str] | None = None  # the hidden constants, in the order in which the agent takes them
    parameters: list[str] | None = None  # likewise
    gymnasium: _Gymnasium | None = None


class Contents(NamedTuple):
    """The header and the arrays are the agent's own part, which it has still to check."""

    problem: Problem
    version: int
    header: dict[str, Any]
    arrays: dict[str, np.ndarray]


def _digest(header: str, arrays: dict[str, np.ndarray]) -> str:
    """It leaves out dtypes and shapes, which each reader checks against what they must be."""
    digest = hashlib.sha256(header.encode())
    for name in sorted(arrays):
        digest.update(name.encode() + arrays[name].tobytes())
    return digest.hexdigest()


def save(path: PathLike, kind: str, problem: Problem, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    arrays = arrays | {_TASK + name: value for name, value in problem.fingerprint().items()}
    arrays = {name: np.array(value, order="C") for name, value in arrays.items()}
    about = {"format_version": FORMAT_VERSION, "kind": kind, "task": str(problem.name), "system": problem.settings}
    about |= {"fitted": StoredFit.describe(problem)} if problem.fit else {}
    about |= {"vary": [*problem.vary]} if problem.vary else {}
    about |= {"parameters": [*problem.parameters]} if problem.parameters else {}
    about |= {"gymnasium": plain(problem.simulator.settings)} if problem.simulator else {}
    text = json.dumps(about | header)
    write_atomically(path, safetensors.numpy.save(arrays, {_KEY: text, "sha256": _digest(text, arrays)}))


def read(path: PathLike) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays of a checkpoint whose checksum holds. Only its version and kind have been checked."""
    data = read_bytes(path, MAX_CHECKPOINT_BYTES)
    with reading(path):
        arrays = safetensors.numpy.load(data)
        metadata = json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")]).get("__metadata__") or {}
        require(_KEY in metadata, "it is not an fbsde-gym checkpoint")
        header = json.loads(metadata[_KEY])
        require(type(version := header["format_version"]) is int, "its format version is no whole number")
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}, newer than {FORMAT_VERSION}. Upgrade fbsde-gym.")
    with reading(path):
        require(metadata.get("sha256") == _digest(metadata[_KEY], arrays), "its checksum does not match")
        require(header.get("kind") in _LOADERS, "it holds no kind of agent that is known")
    return header, arrays


def load(path: PathLike, kind: str, env: Any) -> Contents:
    """If `env` is given it must be the same task."""
    header, arrays = read(path)
    if header["kind"] != kind:
        raise InputError(f"{path} holds another kind of agent. Open it with {_LOADERS[header['kind']]}.load.")
    saved = {name.removeprefix(_TASK): arrays.pop(name) for name in list(arrays) if name.startswith(_TASK)}
    with reading(path):
        about = _About.checked({name: header.pop(name) for name in _About.model_fields if name in header})
        for name, numbers in saved.items():
            require_array(_TASK + name, numbers, (None,), np.float64, finite=False)
    problem = _problem(path, about, saved, None if env is None else _in_stored_order(as_problem(env), about, saved))
    differing = _differences(saved, problem) or ["parameters"] * ([*problem.parameters] != (about.parameters or []))
    if differing:
        if env is None and about.gymnasium:
            raise InputError(f"{path} was trained on a changed {about.task}. Pass that in again: load(path, env).")
        if env is None:
            raise InputError(f"{path} is damaged: its task does not match its own {differing[0]}. Copy it again.")
        raise InputError(
            f"{path} is from another task: it was trained on {about.task}, and {problem.name} differs in "
            f"{'dimensions' if 'dimensions' in differing else ', '.join(differing)}. Load it with its own task."
        )
    return Contents(problem, about.format_version, header, arrays)


def _in_stored_order(problem: Problem, about: _About, saved: dict[str, np.ndarray]) -> Problem:
    """Of the hidden constants. Format 3 has no names, but its fingerprint begins with their ranges."""
    ranges = [*zip(*[iter(saved.get("vary", np.zeros(0)).tolist())] * 2, strict=False)]
    order, own = (about.vary, str) if about.vary else (ranges, problem.vary.get)
    names = sorted(problem.vary, key=lambda name: [*order, own(name)].index(own(name)))
    if names == [*problem.vary] or not _differences(saved, problem):
        return problem
    return problem.replace(vary={name: problem.vary[name] for name in names})


def _differences(saved: dict[str, np.ndarray], problem: Problem) -> list[str]:
    return differences(saved, problem.fingerprint(), problem.definition)


def _problem(path: PathLike, about: _About, saved: dict[str, np.ndarray], given: Problem | None) -> Problem:
    if given is None:
        with reading(path):
            if about.fitted and about.fitted.functions:
                return about.fitted.problem()
            if about.gymnasium:
                return importer("gymnasium").stored(dict(about.gymnasium))
            if about.system is not None:
                return stored_system(about.system)
        raise InputError(
            f"{path} was trained on your own problem {about.task!r}, and a checkpoint holds no code. "
            "Pass the problem in again: load(path, problem), or name it on the command line."
        )
    if about.fitted is None or (given.fit and not {"drift", "diffusion"} & {*_differences(saved, given)}):
        return given
    with reading(path):
        dynamics = about.fitted.dynamics()
    if given.fit:
        warn(
            f"{path} was trained on another fit than the model that you passed, and keeps its own as agent.problem. "
            "Train a new agent for the new model, or score this one on it with evaluate(agent, model)."
        )
    with reading(path, "Load it with its own task."):
        return with_dynamics(given, dynamics)
