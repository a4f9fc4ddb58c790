"""Trace a problem's step and its end, and derive their adjoints."""

from typing import NamedTuple

from fbsde_gym.control.networks import Architecture
from fbsde_gym.problems.outlining import has_a_long_step
from fbsde_gym.solver.fbsde import FBSDE
from fbsde_gym.tracing.derivatives import pull_back
from fbsde_gym.tracing.graph import UntraceableError
from fbsde_gym.tracing.program import Program, flatten
from fbsde_gym.tracing.subroutines import outlining
from fbsde_gym.tracing.timeline import EveryStep
from fbsde_gym.tracing.traced import flat, symbols

_MOST_MATRIX_ENTRIES = 200_000


class TracedModel(NamedTuple):
    """Each program's first inputs are the rollout parameters, then the outputs' scales. d… is a derivative."""

    inputs: Program  # carry → the network's inputs
    inputs_adjoint: Program  # carry, d(inputs) → d(carry)
    step: Program  # carry, outputs, noise → next carry
    step_adjoint: Program  # the same, then d(next carry) → d(carry), d(outputs)
    finish: Program  # carry → totals
    finish_adjoint: Program  # carry, d(totals) → d(carry)

    @property
    def size(self) -> int:
        return self.step_adjoint.work


def trace_model(fbsde: FBSDE, shape: Architecture) -> TracedModel:
    problem, output_count = fbsde.problem, shape.outputs
    varying = sum(f.shape[0] * f.shape[1] for f in problem.model.functions if len(f.shape) == 2 and f.constant is None)
    if varying > _MOST_MATRIX_ENTRIES:
        raise UntraceableError(f"it is very large (G and Sigma have over {_MOST_MATRIX_ENTRIES:,} entries that vary)")
    numbers, scales = symbols(fbsde.parameters.size), symbols(output_count)
    carry, outputs, noise = symbols(1, fbsde.carry.size), symbols(1, output_count), symbols(1, fbsde.noise.size)
    parameters, d_carry, d_totals = fbsde.unpacked(numbers), symbols(1, fbsde.carry.size), flat(symbols(3))
    with outlining(has_a_long_step(problem)):
        following = flat(fbsde.step(carry, outputs * scales, noise, parameters, EveryStep(problem.times)))
    totals, at_end, inputs = flat(fbsde.finish(carry, parameters)), flat(numbers, scales, carry), flat(outputs, noise)
    seen, d_seen = flat(fbsde.inputs(carry)), flat(symbols(shape.inputs))
    d_step = pull_back(following, flat(fbsde.clipped_adjoint(d_carry, parameters)), flat(carry, outputs))
    return TracedModel(
        *(flatten(at_end, seen), flatten(at_end + d_seen, pull_back(seen, d_seen, flat(carry)))),
        *(flatten(at_end + inputs, following), flatten(at_end + inputs + flat(d_carry), d_step)),
        *(flatten(at_end, totals), flatten(at_end + d_totals, pull_back(totals, d_totals, flat(carry)))),
    )
