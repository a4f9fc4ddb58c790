"""ONNX export of the whole map from observation to action.

Inputs: observation (batch, p + 1), or (batch, p) without a clock, and for an agent with memory state (batch, size),
the parts of `predict`'s state side by side. Outputs: action (batch, m), and with memory next_state. All are float32.
"""

import logging
import operator
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from fbsde_gym.agents.controller import Controller
from fbsde_gym.agents.export import formulas
from fbsde_gym.checks import InputError, require_extra
from fbsde_gym.estimation.estimator import Estimator
from fbsde_gym.files import PathLike, write_atomically
from fbsde_gym.problems import observation as layout
from fbsde_gym.problems.angles import features
from fbsde_gym.solver.policy.networks import Network
from fbsde_gym.tracing.graph import NUMPY_OPERATIONS, UntraceableError


def _product(matrix: torch.Tensor, vector: list[torch.Tensor]) -> Any:
    return (torch.stack(torch.broadcast_tensors(*vector), dim=1) @ matrix.T).unbind(1)


_ON_TENSORS: dict[str, Callable[..., Any]] = {name: getattr(torch, name, None) for name in NUMPY_OPERATIONS}  # type: ignore[misc]
_ON_TENSORS |= {
    "const": lambda value: value if torch.is_tensor(value) else torch.full((), value),
    "product": _product,
    "less": lambda a, b: (a < b).float(),
    "less_equal": lambda a, b: (a <= b).float(),
    "equal": lambda a, b: (a == b).float(),
    **dict.fromkeys(("select", "where"), lambda holds, a, b: torch.where(holds != 0, a, b)),
    "detach": operator.pos,
    "floor_divide": lambda a, b: torch.floor(a / b),
}


class _Module(torch.nn.Module):
    """The law goes through its traced formulas, so that the time is the same number as in the environment."""

    def __init__(self, controller: Controller) -> None:
        super().__init__()
        problem = self.problem = controller.problem
        # float32 holds a centre of 4e7 only to ±2. So its rounded part is taken off first, which is exact.
        policy, rounded = controller.policy, controller.policy.center.astype(np.float32)
        self.controller, self.rounded_center = controller, torch.tensor(rounded)
        self.network = Network(replace(policy, center=policy.center - rounded), torch.tensor(policy.weights))
        self.memory_sizes = [part.shape[1] for part in controller.blank_memory(1)]
        try:
            self.program: Any = formulas.traced_law(controller)
            self.timetable = torch.tensor(self.program.timetable(problem.steps), dtype=torch.float32)
            # The exporter wants its tensors made beforehand.
            tensors: Any = {
                name: [torch.tensor(a, dtype=torch.float32) for a in getattr(self.program, name)]
                for name in ("constants", "matrices")
            }
            self.program = replace(self.program, **tensors)
        except UntraceableError:
            self.program = None

    def forward(self, observation: torch.Tensor, state: torch.Tensor | None = None) -> tuple[torch.Tensor, ...]:
        problem, x, counts = self.problem, layout.readings(self.problem, observation), self.controller.counts_cost
        memory: Any = ()
        if problem.is_endless:
            step = torch.zeros_like(x[:, 0]).long()
        else:
            step = layout.steps_begun(problem, layout.clock(observation)).clamp(0, problem.steps - 1).long()
        if state is not None:  # as in `predict`, a clock at step 0 wipes it
            kept = state if problem.is_endless else torch.where(step[:, None] > 0, state, 0.0)
            memory = kept.split(self.memory_sizes, dim=1)
        seen = features(x, problem.angles)
        inputs = (torch.cat([seen, memory[-1]], dim=1) if counts else seen) - self.rounded_center[step]
        outputs, inner = self.network(inputs, step, tuple(memory))
        if self.program is None:
            results = torch.cat(formulas.law(self.controller, x, outputs, step.to(x.dtype) * problem.dt), dim=1)
        else:
            timed = self.timetable[step].unbind(1) if self.program.timed else ()
            columns = self.program.run([*x.unbind(1), *outputs.unbind(1)], timed, _ON_TENSORS)
            results = torch.stack([column + torch.zeros_like(x[:, 0]) for column in columns], dim=1)
        memory = (*inner, memory[-1] + results[:, -1:]) if counts else inner
        action = results[:, : problem.control_dim]
        return (action, torch.cat(memory, dim=1)) if memory else (action,)


def export_onnx(controller: Controller, path: PathLike, estimator: Estimator | None = None) -> None:
    require_extra("onnx", "onnx", "onnxscript")
    module, estimator = _Module(controller).eval(), estimator or Estimator(controller.problem)
    example = [torch.tensor(layout.build(controller.problem, np.tile(controller.problem.x0, (3, 1)), 0))]
    example += [torch.zeros(3, sum(module.memory_sizes))] * bool(module.memory_sizes)
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    try:
        logger.setLevel(logging.ERROR)
        with warnings.catch_warnings(action="ignore"):
            program = torch.onnx.export(
                module,
                tuple(example),
                input_names=["observation", "state"][: len(example)],
                output_names=["action", "next_state"][: len(example)],
                dynamic_shapes=[{0: "batch"}] * len(example),
                dynamo=True,
                verbose=False,
            )
    except ImportError as error:
        raise InputError(f"This torch needs a newer onnxscript ({error}). Run pip install -U onnxscript.") from error
    except Exception as error:
        raise InputError(
            f"G or Sigma cannot be exported ({str(error.__cause__ or error).splitlines()[0]}). Write them with "
            "fbsde_gym.namespace(x), and with xp.where in place of an `if` on the state."
        ) from error
    finally:
        logger.setLevel(level)
    assert program is not None
    model = program.model_proto
    for node in model.graph.node:  # the exporter's notes hold stack traces with this machine's paths
        del node.metadata_props[:]
    if estimator.problem.needs_estimator:
        from fbsde_gym.agents.export.onnx_estimator import behind_estimator

        try:
            model = behind_estimator(model, estimator, sum(module.memory_sizes))
        except UntraceableError as reason:
            raise InputError(f"The estimator cannot be exported: {reason}. Run predict in Python instead.") from None
    write_atomically(path, model.SerializeToString())
    formulas.check_rounding(controller, estimator)
