"""Trace a problem's step and terminal cost, and derive their adjoints."""

from dataclasses import dataclass

from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver.fbsde import fbsde_step
from fbsde_gym.tracing.graph import Program, UntraceableError, flatten, pull_back
from fbsde_gym.tracing.traced import flat, symbols

MOST_INSTRUCTIONS = 20_000
_MOST_MATRIX_ENTRIES = 200_000


@dataclass(frozen=True)
class TracedModel:
    """`output` is the network's, so z = output · z_scale. d… is the loss's derivative with respect to …."""

    step: Program  # x, output, dw, t, z_scale → next x, cost, zᵀdw
    step_adjoint: Program  # the same, then d(next x), d(cost), d(zᵀdw) → dx, d(output)
    terminal: Program  # x → g
    terminal_adjoint: Program  # x, dg → dx

    @property
    def programs(self) -> list[Program]:
        return [self.step, self.step_adjoint, self.terminal, self.terminal_adjoint]


def trace_model(problem: Problem) -> TracedModel:
    n, v = problem.state_dim, problem.noise_dim
    if n * (v + problem.control_dim) > _MOST_MATRIX_ENTRIES:
        raise UntraceableError(f"it is very large (G and Sigma have over {_MOST_MATRIX_ENTRIES:,} entries)")
    x, output, dw, t, z_scale = symbols(1, n), symbols(1, v), symbols(1, v), symbols(), symbols(v)
    inputs, results = flat(x, output, dw, t, z_scale), flat(*fbsde_step(problem, x, output * z_scale, dw, t))
    g, d_results, d_g = flat(problem.g(x)), flat(symbols(n + 2)), flat(symbols())
    return TracedModel(
        flatten(inputs, results, MOST_INSTRUCTIONS),
        flatten(inputs + d_results, pull_back(results, d_results, flat(x, output)), MOST_INSTRUCTIONS),
        flatten(flat(x), g, MOST_INSTRUCTIONS),
        flatten(flat(x) + d_g, pull_back(g, d_g, flat(x)), MOST_INSTRUCTIONS),
    )
