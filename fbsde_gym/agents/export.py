"""ONNX export of the whole map from observation to action.

Inputs: observation (batch, n + 1), and for an LSTM state (batch, 2 Σ widths), holding h and c of each layer.
Outputs: action (batch, m), and for an LSTM next_state. All are float32.
"""

import logging
import warnings
from collections.abc import Callable

import numpy as np
import torch

from fbsde_gym.checks import InputError, require_extra
from fbsde_gym.files import PathLike, write_atomically
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver.compiled.model import MOST_INSTRUCTIONS
from fbsde_gym.solver.networks import Network, Policy
from fbsde_gym.tracing.graph import UntraceableError
from fbsde_gym.tracing.straightline import to_python, trace


def _control_law(problem: Problem) -> Callable[..., torch.Tensor]:
    """A Γ that varies goes through its traced formulas: the exporter takes no NumPy constants or solvers."""
    if problem.G.constant is not None and problem.Sigma.constant is not None:
        return problem.optimal_control
    try:
        sizes = [problem.state_dim, problem.noise_dim]
        program = trace(lambda *arguments: [problem.optimal_control(*arguments)], sizes, MOST_INSTRUCTIONS)
    except UntraceableError:
        return problem.optimal_control
    special = {"less": lambda a, b: (a < b).float(), "select": lambda holds, a, b: torch.where(holds > 0, a, b)}
    run = to_python(program, vars(torch) | special)

    def law(x: torch.Tensor, z: torch.Tensor, t: torch.Tensor) -> torch.Tensor:
        return torch.stack([u + torch.zeros_like(t) for u in run([*x.unbind(1), *z.unbind(1), t])], dim=1)

    return law


class _Controller(torch.nn.Module):
    def __init__(self, problem: Problem, policy: Policy) -> None:
        super().__init__()
        self.problem, self.shape = problem, policy.architecture
        self.network = Network(policy, torch.tensor(policy.weights))
        self.law = _control_law(problem)
        self.memory_sizes = [part.shape[1] for part in self.network.blank_memory(1)]

    def forward(self, observation: torch.Tensor, state: torch.Tensor | None = None) -> tuple[torch.Tensor, ...]:
        problem, x = self.problem, observation[:, :-1]
        step = torch.round(observation[:, -1] * problem.steps).clamp(0, problem.steps - 1).long()
        # As in `predict`, a row at step 0 starts from a blank memory.
        memory = () if state is None else torch.where(step[:, None] > 0, state, 0.0).split(self.memory_sizes, dim=1)
        z, memory = self.network(x, step, tuple(memory))
        action = self.law(x, z, step.to(x.dtype) * problem.dt)
        return (action, torch.cat(memory, dim=1)) if memory else (action,)


def export_onnx(problem: Problem, policy: Policy, path: PathLike) -> None:
    require_extra("onnx", "onnx", "onnxscript")
    controller = _Controller(problem, policy).eval()
    example = [torch.tensor(np.tile(np.append(problem.x0, 0), (3, 1)), dtype=torch.float32)]
    example += [torch.zeros(3, sum(controller.memory_sizes))] * bool(controller.memory_sizes)
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    try:
        controller(*example)  # settles how each of the model's functions is called, before the exporter looks
        logger.setLevel(logging.ERROR)
        with warnings.catch_warnings(action="ignore"):
            program = torch.onnx.export(
                controller,
                tuple(example),
                input_names=["observation", "state"][: len(example)],
                output_names=["action", "next_state"][: len(example)],
                dynamic_shapes=[{0: "batch"}] * len(example),
                dynamo=True,
                verbose=False,
            )
    except Exception as error:
        raise InputError(
            f"G or Sigma cannot be exported ({str(error.__cause__ or error).splitlines()[0]}). Write them with "
            "fbsde_gym.namespace(x), for a t that may be an array, and with xp.where in place of `if`."
        ) from error
    finally:
        logger.setLevel(level)
    assert program is not None
    model = program.model_proto
    for node in model.graph.node:  # the exporter's notes hold stack traces with this machine's paths
        del node.metadata_props[:]
    write_atomically(path, model.SerializeToString())
