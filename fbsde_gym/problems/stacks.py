"""The order of a problem's transformations of its step, from the inside out."""

import numpy as np

from fbsde_gym.problems.definition import Definition
from fbsde_gym.problems.transforms import Mixing
from fbsde_gym.steps.constraint import Constrained
from fbsde_gym.steps.delay import Delayed
from fbsde_gym.steps.horizon import FiniteHorizon, InfiniteHorizon
from fbsde_gym.steps.integrated import Bridged, Integrated
from fbsde_gym.steps.jumps import Kicked
from fbsde_gym.steps.layout import Layout
from fbsde_gym.steps.limits import Clipped, Limited
from fbsde_gym.steps.quaternions import Normalised
from fbsde_gym.steps.rate_limit import RateLimited
from fbsde_gym.steps.sensors import Drawn, Sensed
from fbsde_gym.steps.step import Step
from fbsde_gym.steps.termination import Terminating


def dynamics(own: Definition, augmented: Definition | None = None) -> Step:
    """From the control that arrives. With the `augmented` problem's functions, its further states are blocks."""
    whole, state = (augmented, own.layout) if augmented and own.is_augmented else (own, Layout(x=own.state_dim))
    start = own.draw_starts if own.several_starts else own.x0
    step: Step = Integrated(whole.model, own.scheme, state, whole.state_limit, start, own.steps)
    for transform in own.transforms:
        step = Mixing(transform(step))
    step = Kicked(step, own.jumps, own.dt, sparse=not augmented) if own.jumps else step
    step = Limited(Normalised(step, own.quaternions) if own.quaternions else step, own.state_limit)
    if own.constraint is not None:
        step = Constrained(step, whole.constraint, whole.mixed_entries, own.idle_control)
    if own.is_endless:
        return InfiniteHorizon(step, whole.model, own.dt, own.step_discount, own.steps)
    return FiniteHorizon(step, whole.model, whole.g, own.dt, own.steps)


def with_exit(step: Step, whole: Definition) -> Step:
    """The `dynamics` know no `terminate`, so that a plan or a filter may pass through the border."""
    return step if whole.terminate is None else Terminating(step, whole.terminate, whole.g)


def plant(own: Definition, augmented: Definition, bounds: np.ndarray) -> Step:
    """From the controller's action to its next readings."""
    step = with_exit(dynamics(own, augmented), augmented)
    step = Drawn(step, own.half_widths) if own.is_augmented else step
    step = Sensed(step, augmented.readings, own.sensor_noise) if own.has_sensors else step
    step = RateLimited(step, own.du_max, own.du_weight, own.idle_control) if own.is_incremental else step
    step = Delayed(step, own.delay, own.idle_control) if own.delay else step
    step = Clipped(step, bounds) if np.isfinite(bounds).any() else step
    return Bridged(step, own.scheme) if own.substeps > 1 else step
