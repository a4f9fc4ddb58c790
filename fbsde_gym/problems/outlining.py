"""Whether a problem's step is too long to write out in full, be it for LLVM or for NumPy."""

from typing import Any

from fbsde_gym.tracing.graph import UntraceableError
from fbsde_gym.tracing.timeline import EveryStep

_MOST_UNROLLED = 3000  # instructions. Their second derivatives take a few seconds to compile.


def has_a_long_step(problem: Any, most: float = _MOST_UNROLLED) -> bool:
    """Of a `Problem` or its `Definition`."""
    functions, clock = (each for each in problem.model.functions if each.constant is None), EveryStep(problem.times)
    try:
        size = sum(len(each.program(clock).instructions) for each in functions)
    except UntraceableError:
        return False
    return problem.scheme.evaluations * (size + 4 * problem.state_dim) > min(most, _MOST_UNROLLED)
