"""Learning curves."""

from typing import NamedTuple


class CurvePoint(NamedTuple):
    seconds: float
    simulated_steps: int
    cost: float
