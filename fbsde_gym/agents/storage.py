"""Checkpoint files: safetensors with a JSON header, and no code."""

import hashlib
import json
from typing import Any

import numpy as np
import safetensors.numpy
from safetensors import SafetensorError

from fbsde_gym.checks import MAX_CHECKPOINT_BYTES, InputError
from fbsde_gym.envs.sources import as_problem
from fbsde_gym.files import PathLike, read_bytes, write_atomically
from fbsde_gym.problems import fitted
from fbsde_gym.problems.fingerprint import differences
from fbsde_gym.problems.problem import Problem

FORMAT_VERSION = 2
_KEY, _TASK = "fbsde_gym", "task/"
_LOADERS = {"fbsde": "FBSDEAgent", "sb3": "SB3Agent"}


def _digest(header: str, arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(header.encode())
    for name in sorted(arrays):
        digest.update(name.encode() + arrays[name].tobytes())
    return digest.hexdigest()


def save(path: PathLike, kind: str, problem: Problem, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    arrays = arrays | {_TASK + name: value for name, value in problem.fingerprint().items()}
    arrays = {name: np.array(value, order="C") for name, value in arrays.items()}
    about = {"format_version": FORMAT_VERSION, "kind": kind, "task": problem.name, "system": problem.settings}
    about |= {"fitted": fitted.to_json(problem)} if problem.fit else {}
    text = json.dumps(about | header)
    write_atomically(path, safetensors.numpy.save(arrays, {_KEY: text, "sha256": _digest(text, arrays)}))


def read(path: PathLike) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays of an intact checkpoint."""
    data = read_bytes(path, MAX_CHECKPOINT_BYTES)
    damaged = InputError(f"{path} is truncated, damaged or not an fbsde-gym checkpoint. Copy or train it again.")
    try:
        arrays = safetensors.numpy.load(data)
        metadata = json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")])["__metadata__"]
        header = json.loads(metadata[_KEY])
        version = int(header["format_version"])
    except (SafetensorError, KeyError, TypeError, ValueError):
        raise damaged from None
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}, newer than {FORMAT_VERSION}. Upgrade fbsde-gym.")
    if metadata.get("sha256") != _digest(metadata[_KEY], arrays):
        raise damaged
    return header, arrays


def load(path: PathLike, kind: str, env: Any) -> tuple[Problem, dict[str, Any], dict[str, np.ndarray]]:
    """The checkpoint's problem, header and arrays. If `env` is given it must be the same task."""
    header, arrays = read(path)
    if header["kind"] != kind:
        raise InputError(f"{path} holds another kind of agent. Open it with {_LOADERS[header['kind']]}.load.")
    if (stored := header.get("fitted")) and (env is not None or stored["functions"]):
        env = fitted.from_json(stored, None if env is None else as_problem(env))
    if env is None and header["system"] is None:
        raise InputError(
            f"{path} was trained on your own problem {header['task']!r}, and a checkpoint holds no code. "
            "Pass the problem in again: load(path, problem), or name it on the command line."
        )
    if env is None and not isinstance(header["system"], dict):
        raise InputError(f"{path} is damaged: its system is not a table of a built-in system's settings.")
    problem = as_problem(header["system"] if env is None else env)
    saved = {name.removeprefix(_TASK): arrays.pop(name) for name in list(arrays) if name.startswith(_TASK)}
    if differing := differences(saved, problem.fingerprint()):
        raise InputError(
            f"{path} is from another task: it was trained on {header['task']}, and {problem.name} differs in "
            f"{'dimensions' if 'dimensions' in differing else ', '.join(differing)}. Load it with its own task."
        )
    return problem, header, arrays
