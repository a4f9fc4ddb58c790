"""All that training has achieved. It is whole at every moment, so it can be saved and resumed."""

import math
import operator
from dataclasses import dataclass, field
from typing import Any, Literal

from fbsde_gym.control.controller import Controller
from fbsde_gym.control.kalman import WANDER
from fbsde_gym.control.networks import Policy
from fbsde_gym.control.offset_free import TargetScales
from fbsde_gym.control.predictor import NetworkPolicy, Predictor
from fbsde_gym.control.trained_range import TrainedRange
from fbsde_gym.evaluation.curves import CurvePoint
from fbsde_gym.planning.plans import Feedback
from fbsde_gym.problems.angles import Angles, periodic_states
from fbsde_gym.problems.problem import Problem


@dataclass
class Progress:
    """Where training stands, in plain numbers.

    The route is "unchosen" at first, and "provisional" where it was taken without any search that the problem may
    need, as by `learn(iterations)`. Only a "final" one is carried on by `learn()`, which otherwise chooses again.
    """

    phase: Literal["unchosen", "provisional", "final"] = "unchosen"
    route: str = ""  # in a sentence
    schedule: str = "cold"
    stages_done: int = 0
    iterations: int = 0
    rate_factor: float = 1.0  # multiplies the learning rate
    multiplier: float | None = None  # the constraint's Lagrange multiplier
    control_size: list[float] | None = None
    constraint_size: list[float] | None = None
    second_search: Literal["none", "due", "done"] = "none"  # cloning a sound grid DP counts as done
    compared: bool = False  # whether policy iteration has run
    comparison_failed: bool = False  # whether it ended far behind the policy that descent gave
    smooth: bool = False  # whether a relaxation or a cycle has given a policy that descent can improve
    convex: bool = False  # then there is one minimum
    zero_control_cost: float | None = None
    cost_offset: float = 0.0  # the part of the cost that no control changes
    rival_minima: list[float] = field(default_factory=list)  # the costs of a search whose best was found only once


@dataclass
class TrainState:
    policy: Policy  # the best so far
    head: str
    value: float = math.nan
    current: Policy | None = None  # what the next stage starts from, where that is not the best
    plan: Feedback | None = None
    progress: Progress = field(default_factory=Progress)
    history: list[CurvePoint] = field(default_factory=list)
    wander: float = WANDER  # of the filter that the policy trains behind
    angles: Angles = ()  # that the task does not declare
    trained: TrainedRange | None = None  # these two are set once training is over
    target_scales: TargetScales | None = None

    def controller(self, task: Problem) -> Controller:
        """The last one again, if nothing has changed. A large filter takes seconds to trace and compile."""
        last, law = vars(self).get("_last"), (self.head, self.wander, self.trained, self.target_scales)
        if last and task in (last[0], last[2].task) and all(map(operator.is_, law, last[1])):
            return last[2]
        shape, turning = self.policy.architecture, with_angles(task, self.angles)
        counts_cost = shape.inputs > turning.fully_observed.geometry.size
        controller = Controller(turning, self.head, counts_cost, shape.recurrent, *law[1:])
        vars(self)["_last"] = task, law, controller
        return controller

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": None}

    def predictor(self, task: Problem, watches: bool = False) -> Predictor:
        return Predictor(self.controller(task), NetworkPolicy(self.policy), watches)


def undeclared_angles(task: Problem) -> Angles:
    """From several starts, a policy that does not know an angle must learn each of its turns anew."""
    if not task.several_starts or task.needs_estimator or task.transforms or task.parameters:
        return ()
    found = periodic_states(task.definition.functions, task.state_dim, task.definition.probe_times)
    return tuple(i for i in found if i not in task.angles)


def with_angles(task: Problem, angles: Angles) -> Problem:
    """The same task, which the policy sees through those states' sines and cosines too."""
    return task.rebuilt(angles=[*task.angles, *angles]) if set(angles) - set(task.angles) else task
