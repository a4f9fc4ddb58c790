"""A whole controller as one C99 file. `controller.c.jinja` holds its text."""

from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from fbsde_gym.agents.controller import Controller
from fbsde_gym.agents.export import c_syntax
from fbsde_gym.agents.export.formulas import check_rounding, traced_law
from fbsde_gym.checks import InputError
from fbsde_gym.estimation.estimator import Estimator
from fbsde_gym.files import PathLike, write_atomically
from fbsde_gym.problems import observation
from fbsde_gym.problems.problem import Problem
from fbsde_gym.problems.sensors import Entries
from fbsde_gym.solver.policy.networks import Policy
from fbsde_gym.tracing.graph import UntraceableError
from fbsde_gym.tracing.native.elementary import TANH_ABOVE, TANH_BELOW


def export_c(controller: Controller, path: PathLike, estimator: Estimator) -> None:
    problem, shape, prefix = estimator.problem, controller.policy.architecture, c_syntax.identifier(Path(path).stem)
    try:
        programs = {"law": (traced_law(controller), {"x": controller.problem.state_dim, "z": shape.outputs})}
        if problem.needs_estimator:
            memory = {"memory": estimator.size}
            programs["estimate"] = estimator.estimate.program, memory | {"readings": problem.observed_dim}
            programs["record"] = estimator.record.program, memory | {"u": problem.control_dim}
    except UntraceableError as reason:
        raise InputError(
            f"This controller cannot be written as C, as {reason}. Write the model with fbsde_gym.namespace(x), or run "
            "predict in Python."
        ) from None
    operations = {op for program, _ in programs.values() for op, _ in program.instructions}
    tables, own_size = _tables(controller.policy), sum(part.shape[1] for part in controller.blank_memory(1))
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("fbsde_gym.agents.export", "."),
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        undefined=jinja2.StrictUndefined,
    )
    templates.filters |= {"number": c_syntax.number, "comment": c_syntax.comment}
    source = templates.get_template("controller.c.jinja").render(
        p=prefix,
        P=prefix.upper(),
        problem=problem,
        policy_problem=controller.problem,
        shape=shape,
        counts_cost=controller.counts_cost,
        readings=_reading_names(problem),
        margin=observation.steps_begun(problem, 0.0),
        own_size=own_size,
        estimator_size=estimator.size * problem.needs_estimator,
        tanh=(TANH_ABOVE, TANH_BELOW),
        helpers={name: parts for name, parts in c_syntax.HELPERS.items() if name in operations},
        tables=[c_syntax.table(f"{prefix}_{name}", values) for name, (values, _) in tables.items()],
        rows={name: f"{prefix}_{name}{index}" for name, (_, index) in tables.items()},
        functions={
            name: c_syntax.function(prefix, name, *parts, (controller.problem if name == "law" else problem).steps)
            for name, parts in programs.items()
        },
    )
    write_atomically(path, source)
    check_rounding(controller, estimator)


def _reading_names(problem: Problem) -> list[Any]:
    if problem.observe is None:
        return list(problem.state_names)
    if isinstance(problem.observe.source, Entries):
        return [problem.state_names[i] for i in problem.observe.source.indices]
    return [f"entry {i} of observe" for i in range(problem.observed_dim)]


def _tables(policy: Policy) -> dict[str, tuple[np.ndarray, str]]:
    """Each table, and the index that picks its part for step k. One that is the same at every step has one part."""
    shape, center = policy.architecture, policy.center.astype(np.float32)
    by_step = {"center": center, "gain": 1 / policy.spread}
    # float32 holds a centre of 4e7 only to ±2. So its rounded part is taken off first, which is exact.
    if np.abs(rest := (policy.center - center) / policy.spread).max() > 1e-6:
        by_step["rest"] = rest
    by_step |= {} if policy.base is None else {"base": policy.base}
    by_step |= {"clock": shape.clock} if shape.clock.size else {}
    tables = {name: (rows, "[k]") if np.ptp(rows, axis=0).any() else (rows[0], "") for name, rows in by_step.items()}
    copy = "[k]" if shape.stride == 1 else f"[k / {shape.stride}]"
    for number, layers in enumerate(shape.layers(policy.weights)):
        tables[f"layer{number}"] = (layers, copy) if shape.copies > 1 else (layers[0], "")
    if shape.trainable_start:
        tables["first"] = policy.weights[shape.network_size : -1], ""
    return tables | {"scale": (policy.z_scale, "")}
