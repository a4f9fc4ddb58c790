"""Where the kernels keep things, counted in rows of LANES numbers.

The tape holds what the adjoint needs: for each tile of paths, N + 2 records. The first is the blank memory before
step 0, and the last holds the final carry. A rollout that is not recorded reuses RING records.
The scratch is one chunk's working space.
"""

import numpy as np

from fbsde_gym.control.networks import Architecture, Policy
from fbsde_gym.solver.engines.compiled.model import TracedModel
from fbsde_gym.steps.layout import Layout
from fbsde_gym.tracing.native.matrices import padded

RING = 4


def tape_record(shape: Architecture, carried: int) -> Layout:
    """Each layer's input ends in a row of ones, which multiplies its bias."""
    sizes = [("carry", carried)]
    for number, size in enumerate(shape.input_sizes):
        if shape.recurrent and number:
            sizes += [(f"gates{number}", 4 * size), (f"tanh_c{number}", size), (f"c{number}", size)]
        sizes += [(f"signal{number}", size), (f"one{number}", 1)]
    return Layout(**dict(sizes), output=shape.outputs)


def scratch(shape: Architecture, carried: int) -> Layout:
    widest = max(columns for _, columns in shape.layer_shapes)
    sizes = [("d_carry", carried), ("d_input", shape.inputs), ("transposed", padded(widest))]
    sizes += [(f"delta{number}", columns) for number, (_, columns) in enumerate(shape.layer_shapes)]
    for number, size in enumerate(shape.hidden if shape.recurrent else (), start=1):
        sizes += [(f"d_signal{number}", size), (f"d_c{number}", size)]
    return Layout(**dict(sizes))


def schedule_columns(shape: Architecture, model: TracedModel) -> Layout:
    n, timed = shape.inputs, [(name, len(getattr(model, name).timed)) for name in ("step", "step_adjoint")]
    return Layout(**dict(timed), center=n, gain=n, clock=shape.clock.shape[1])


def schedule(policy: Policy, model: TracedModel) -> np.ndarray:
    """The numbers that every path shares at a step: one row for each step, in `schedule_columns`."""
    shape = policy.architecture
    timed = [program.timetable(shape.steps) for program in (model.step, model.step_adjoint)]
    return np.column_stack([*timed, policy.center, 1 / policy.spread, shape.clock])
