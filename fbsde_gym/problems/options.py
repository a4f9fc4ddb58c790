"""The keywords that several of `Problem`'s constructors share, for editors and type checkers."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypeAlias, TypedDict

import numpy as np

from fbsde_gym.hints import Function, Numbers, Setting, Term
from fbsde_gym.steps.jumps import Jumps
from fbsde_gym.steps.step import Transform

Rule: TypeAlias = Literal["euler", "rk4"]
Bounds: TypeAlias = Sequence[Numbers | None] | np.ndarray
Start: TypeAlias = Callable[[np.random.Generator, int], Numbers]
Kicks: TypeAlias = Jumps | Mapping[str, Numbers]
Change: TypeAlias = Setting | Function | Jumps | Bounds | Sequence[str | Transform] | Mapping[str, Any]


class Options(TypedDict, total=False):
    discount: float | None
    cutoff: float | None
    terminate: Function | None
    angles: Sequence[int] | None
    quaternions: Sequence[int] | None
    integrator: Rule | None
    substeps: int
    u_bounds: Bounds | None
    choices: Numbers | None
    u_scale: Numbers | None
    u0: Numbers | None
    du_max: Numbers | None
    du_weight: Numbers | None
    start_spread: Numbers
    start: Start | None
    state_limit: Numbers | None
    jumps: Kicks | None
    constraint: Function | None
    observe: Function | Sequence[int] | None
    reconstruct: Function | None
    sensor_noise: Numbers
    delay: int
    vary: Mapping[str, tuple[float, float]] | None
    parameters: Mapping[str, Sequence[Numbers]] | None
    disturbances: Numbers | None
    transforms: Sequence[Transform]
    draw: Callable[..., object] | None
    success: Function | None
    target: Numbers | None
    name: str
    state_names: Sequence[str] | None
    control_names: Sequence[str] | None


class FitOptions(Options, total=False):
    cost: Term
    g: Term
    x0: Numbers
    horizon: float
    dt: float
    control_dim: int
    order: int | None
    seed: int
    outliers: Literal["drop", "keep"]
