"""What both printers take: the controller's programs, the network's tables, and the layout of the state."""

import numpy as np

from fbsde_gym.checks import InputError
from fbsde_gym.control.controller import Controller
from fbsde_gym.control.networks import Policy
from fbsde_gym.control.predictor import NetworkPolicy, Predictor
from fbsde_gym.steps.layout import Layout
from fbsde_gym.tracing.graph import TooLargeError, UntraceableError
from fbsde_gym.tracing.program import Program


def policy_of(predictor: Predictor) -> Policy:
    assert isinstance(predictor.policy, NetworkPolicy)
    return predictor.policy.policy


def program(controller: Controller, stage: str, form: str) -> Program:
    try:
        return controller.stages[stage].program
    except UntraceableError as reason:
        fix = "Write the model with fbsde_gym.namespace(x)"
        if isinstance(reason, TooLargeError):
            fix = "Its size grows with the states, the substeps and the delay. Use fewer"
        raise InputError(f"This controller cannot be written as {form}, as {reason}. {fix}, or run predict.") from None


def state_layout(controller: Controller, policy: Policy) -> Layout:
    widths = policy.architecture.hidden if policy.architecture.recurrent else ()
    lstm = Layout(**{f"{name}{number}": width for number, width in enumerate(widths) for name in "hc"})
    return lstm + Layout(memory=controller.memory.size) if controller.memory.size else lstm


def tables(policy: Policy) -> dict[str, tuple[np.ndarray, int]]:
    """Each table, and the steps in a row that share an entry of it. With 0, it is the one entry of every step."""
    shape, center = policy.architecture, policy.center.astype(np.float32)
    by_step = {"center": center, "gain": 1 / policy.spread}
    # float32 holds a centre of 4e7 only to ±2. So its rounded part is taken off first, which is exact.
    if np.abs(rest := (policy.center - center) / policy.spread).max() > 1e-6:
        by_step["rest"] = rest
    by_step |= {} if policy.base is None else {"base": policy.base}
    by_step |= {"clock": shape.clock} if shape.clock.size else {}
    found = {name: (rows, 1) if np.ptp(rows, axis=0).any() else (rows[0], 0) for name, rows in by_step.items()}
    for number, layers in enumerate(shape.layers(policy.weights)):
        found[f"layer{number}"] = (layers, shape.stride) if shape.copies > 1 else (layers[0], 0)
    if shape.trainable_start:
        found["first"] = policy.weights[shape.network_size : -1], 0
    return found | {"scale": (policy.z_scale, 0)}
