"""A whole controller as one C99 file. `controller.c.jinja` holds its text."""

import ctypes
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from fbsde_gym.agents.export import c_syntax, parts
from fbsde_gym.agents.export.verification import Exported, check, in_float32
from fbsde_gym.checks import InputError
from fbsde_gym.control.predictor import Predictor
from fbsde_gym.files import PathLike, write_atomically
from fbsde_gym.problems.problem import Problem
from fbsde_gym.problems.sensors import Entries
from fbsde_gym.tracing.native.elementary import TANH_ABOVE, TANH_BELOW

_ARGUMENTS = {"timing": ["observation"], "before": ["memory", "observation", "applied"], "aiming": ["estimate", "z"]}
_ARGUMENTS["after"] = ["context", "z", "aim"]


def export_c(predictor: Predictor, path: PathLike) -> None:
    if parts.policy_of(predictor).architecture.own:
        raise InputError('A network of your own cannot be written as C. Use export_onnx, or network="mlp".')
    source = _source(predictor, prefix := c_syntax.identifier(Path(path).stem))
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        check(predictor, _compiled(predictor, source, prefix, Path(folder)))
    write_atomically(path, source)


def _compiled(predictor: Predictor, source: str, prefix: str, folder: Path) -> Exported:
    if not (compiler := shutil.which("cc") or shutil.which("gcc") or shutil.which("clang")):
        return in_float32(predictor, "there is no C compiler here")
    (folder / "check.c").write_text(source, "utf-8")
    command = [compiler, "-shared", "-fPIC", "check.c", "-o", "check.so", "-lm"]
    try:
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        function = ctypes.CDLL(str(folder / "check.so"))[f"{prefix}_act"]
    except (OSError, subprocess.CalledProcessError) as error:
        return in_float32(predictor, f"{compiler} could not build it ({getattr(error, 'stderr', error)!s:.200})")
    function.argtypes = [np.ctypeslib.ndpointer(np.float32, flags="C")] * 3

    def act(observations: np.ndarray, state: np.ndarray) -> Any:
        actions = np.empty((len(state), predictor.controller.task.action_dim), np.float32)
        for row in zip(observations, actions, state := state.copy(), strict=True):
            function(*row)
        return actions, state

    return act


def _source(predictor: Predictor, prefix: str) -> str:
    controller, policy, problem = predictor.controller, parts.policy_of(predictor), predictor.controller.task
    programs, tables = {name: parts.program(controller, name, "C") for name in controller.stages}, parts.tables(policy)
    sizes = {name: dict(zip(_ARGUMENTS[name], each.sizes, strict=True)) for name, each in controller.stages.items()}
    operations = {op for program in programs.values() for op, _ in program.instructions}
    loader = jinja2.PackageLoader("fbsde_gym.agents.export", ".")
    templates = jinja2.Environment(loader=loader, undefined=jinja2.StrictUndefined, keep_trailing_newline=True)
    templates.trim_blocks = templates.lstrip_blocks = True
    templates.filters |= {"number": c_syntax.number, "comment": c_syntax.comment}
    return templates.get_template("controller.c.jinja").render(
        p=prefix,
        P=prefix.upper(),
        problem=problem,
        controller=controller,
        shape=policy.architecture,
        state=parts.state_layout(controller, policy),
        readings=_reading_names(problem) + problem.parameter_box.labels,
        tanh=(TANH_ABOVE, TANH_BELOW),
        helpers={name: text for name, text in c_syntax.HELPERS.items() if name in operations},
        tables=[c_syntax.table(f"{prefix}_{name}", values) for name, (values, _) in tables.items()],
        choices=None if problem.choices is None else problem.choices.tolist(),
        rows={name: f"{prefix}_{name}" + {0: "", 1: "[k]"}.get(by, f"[k / {by}]") for name, (_, by) in tables.items()},
        functions={name: c_syntax.function(prefix, name, programs[name], sizes[name], problem.steps) for name in sizes},
    )


def _reading_names(problem: Problem) -> list[Any]:
    if problem.observe is None:
        return list(problem.state_names)
    if isinstance(problem.observe.source, Entries):
        return [problem.state_names[i] for i in problem.observe.source.indices]
    return [f"entry {i} of observe" for i in range(problem.observed_dim)]
