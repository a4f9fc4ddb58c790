"""What the phases of one call of `learn` share."""

from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cached_property

from fbsde_gym.control.heads import SCORING
from fbsde_gym.planning.limits import obstacle_to_a_plan
from fbsde_gym.planning.plans import Planner
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver.diagnosis import Evidence
from fbsde_gym.solver.engines import OpenEngine
from fbsde_gym.solver.engines.compiled.model import trace_model
from fbsde_gym.solver.fbsde import FBSDE
from fbsde_gym.solver.recipe import RECIPE
from fbsde_gym.solver.settings import Settings
from fbsde_gym.solver.state import TrainState
from fbsde_gym.solver.timer import Timer
from fbsde_gym.solver.train import Callback, Report, Trainer, remaining
from fbsde_gym.tracing.graph import UntraceableError


@dataclass
class Run:
    """The policy trains on the fully observed problem, and last behind its estimator, if it needs one."""

    task: Problem
    settings: Settings
    seed: int
    state: TrainState
    open_engine: OpenEngine
    iterations: int | None  # or as many as it takes
    report: Report | None
    timer: Timer = field(default_factory=Timer)
    callback: Callback | None = None
    engines: ExitStack = field(default_factory=ExitStack)
    evidence: Evidence = field(default_factory=Evidence)
    planner: Planner | None = None
    blind_spot: str = ""  # why policy iteration is due
    has_chosen: bool = False  # whether this call has chosen the route
    trainer: Trainer = field(init=False)

    @property
    def chooses(self) -> bool:
        phase = self.state.progress.phase
        return phase == "unchosen" or (phase == "provisional" and self.iterations is None and not self.compares)

    @property
    def compares(self) -> bool:
        """Whether only policy iteration can improve the policy."""
        return self.state.head in SCORING or (bool(obstacle_to_a_plan(self.task)) and not self.state.progress.smooth)

    @property
    def may_try_others(self) -> bool:
        """Routes for an infinite horizon, straight after the first policy."""
        free = self.iterations is None and not self.settings.obstacle_to_policy_iteration
        suits = self.task.is_endless and self.task.choices is None
        return free and suits and self.has_chosen and not self.state.progress.smooth

    @property
    def in_the_loop(self) -> bool:
        return self.state.progress.schedule == "closed_loop"

    @cached_property
    def loop(self) -> FBSDE:
        """The rollout behind the estimator."""
        return replace(self.trainer.engine.fbsde, through=self.state.controller(self.task))

    @cached_property
    def obstacle_to_the_loop(self) -> str:
        stage, n, p = RECIPE.schedules["closed_loop"][0], self.task.layout.size, self.task.observed_dim
        operations = self.task.needs_filter * (4 * n**3 + 6 * p * n**2)
        if 1e-10 * stage.iterations * 128 * self.loop.problem.steps * operations > RECIPE.dearest_loop * RECIPE.budget:
            return "its filter is too large for that to pay"
        try:
            _ = self.loop.controller.stages["before"].program, trace_model(self.loop, self.state.policy.architecture)
        except UntraceableError as reason:
            return str(reason)
        return ""

    def descend(self) -> None:
        progress, count = self.state.progress, self.iterations
        self.trainer.train(remaining(progress.schedule, progress.stages_done, count), to_the_end=count is not None)
