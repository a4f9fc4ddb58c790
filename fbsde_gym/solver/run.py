"""All that training has achieved. It is whole at every moment, so it can be saved and resumed."""

from dataclasses import dataclass, field

from fbsde_gym.evaluation.curves import CurvePoint
from fbsde_gym.solver.networks import Policy


@dataclass
class Progress:
    """Where the schedule stands, in plain numbers."""

    route: str = ""  # none until the first `learn` has chosen
    cycles_done: int = 0
    iterations: int = 0
    caution: float = 1.0
    price: float | None = None  # of the constraint
    sizes: dict[str, list[float]] = field(default_factory=dict)  # the knobs that hold the problem's units


@dataclass
class Run:
    policy: Policy  # the best so far
    head: str
    value: float = float("nan")
    progress: Progress = field(default_factory=Progress)
    history: list[CurvePoint] = field(default_factory=list)
