"""The training loop: stages of descent, each scored on the validation paths, until one no longer pays."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from fbsde_gym.control.networks import Policy
from fbsde_gym.evaluation.curves import CurvePoint
from fbsde_gym.solver.descent import Candidate, Descent
from fbsde_gym.solver.engines import Engine
from fbsde_gym.solver.recipe import RECIPE, Stage
from fbsde_gym.solver.sampling import PathSource, Sampler, largest_batch, stream
from fbsde_gym.solver.state import TrainState
from fbsde_gym.solver.timer import Timer
from fbsde_gym.solver.validate import Score, ValidationPaths, score

Checkpoint = CurvePoint  # its name in the first release
Report = Callable[[float, float, str], None]
CONVERGENCE = "training until it converges"
_CALMING = "fine_tuning", "confirmation", "closed_loop"  # after their first stage, far fewer validation paths will do
_SHARP = "after_cloning", "after_search", "after_curriculum", "after_relaxation", "after_random_search"


class Method(Protocol):
    """What the training loop iterates: descent on whole paths, or the actor-critic search on windows."""

    simulated_steps: int  # in its last iteration

    @property
    def candidate(self) -> Candidate:
        """Later iterations overwrite its weights."""

    def iterate(self, done: int, phase: float) -> bool:
        """`phase` is the share of the stage that is over. Gives whether the step was finite."""


class TrainingProgress(NamedTuple):
    """What a callback of `learn` is given."""

    iterations: int  # the agent's, in all
    seconds: float  # since this call began
    cost: float  # of the policy in training, on up to 1,024 fixed paths
    best_cost: float  # of the best policy that has been validated
    stage: str


Callback = Callable[[TrainingProgress], object]


def remaining(schedule: str, stages_done: int, iterations: int | None = None) -> list[Stage]:
    """The stages to come. Given `iterations`, they add up to exactly that and end on the true problem."""
    whole = RECIPE.schedules[schedule]
    stages, fitted = list(whole[min(stages_done, len(whole) - 1) :]), []
    if iterations is None:
        return stages
    while len(stages) > 1 and iterations >= 2 * stages[0].iterations:
        fitted.append(stages.pop(0))
        iterations -= fitted[-1].iterations
    return [*fitted, stages[0]._replace(iterations=iterations, terminal_weight=1.0, noise=1.0, risk_share=1.0)]


class Trainer:
    """One call of `learn`. Only this class writes the best policy, the history and the schedule's place to `state`."""

    def __init__(
        self,
        state: TrainState,
        paths: ValidationPaths,
        began: float,
        report: Report | None = None,
        timer: Timer | None = None,
        callback: Callback | None = None,
    ) -> None:
        self.state, self.paths, self._report, self._callback = state, paths, report, callback
        self.timer, self._work_a_second = timer or Timer(), 1.0
        self.settings = paths.settings
        earlier = state.history[-1] if state.history else CurvePoint(0.0, 0, math.nan)
        self._began, self.simulated_steps = began - earlier.seconds, earlier.simulated_steps
        self.best = Score(math.inf, math.nan, 1.0, math.inf)
        self.work = 0.0
        self.skipped, self.last_gain, self.converged = 0, 0.0, False
        self._still_gaining = True

    def consider(self, policy: Policy) -> Score:
        """Score `policy`, record the score, and keep the policy if it is the best."""
        state, found = self.state, self.record(policy)
        if found.merit < self.best.merit if self.settings.objective == "paper" else found.beats(self.best):
            value = float(policy.weights[-1]) if self.settings.objective == "paper" else found.cost
            current = state.current if policy.architecture == state.policy.architecture else None
            self.best, state.current, state.policy, state.value = found, current, policy.copy(), value
        return found

    def consider_on(self, engine: Engine, policy: Policy) -> Score:
        """For a policy of another shape or head. If it is the best, training moves to its engine."""
        home, before = self.paths, self.best
        self.paths = replace(home, engine=engine)
        found = self.consider(policy)
        if self.best is before:
            self.paths = home
        else:
            self.state.head = engine.fbsde.head
        return found

    def record(self, policy: Policy, paths: ValidationPaths | None = None) -> Score:
        if math.isfinite((found := self._score(policy, paths)).merit):
            self.state.history.append(CurvePoint(self.seconds, self.simulated_steps, found.cost))
        return found

    def validate_on(self, paths: ValidationPaths) -> None:
        if paths is not self.paths:
            self.paths, self.best = paths, self._score(self.state.policy, paths)

    @property
    def engine(self) -> Engine:
        return self.paths.engine

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    def begin(self, candidate: Candidate, schedule: str) -> None:
        """Put the schedule at its start."""
        # A first stage that loses gets a second try. Not so after cloning or the search, whose borders it wears down.
        self.converged = schedule == "after_curriculum"
        self._still_gaining = schedule not in _SHARP
        self._stand_at(candidate, schedule=schedule, stages_done=0)

    def train(self, stages: Sequence[Stage], to_the_end: bool = False, rival: float = math.inf) -> None:
        """Run `stages` from where the state stands. Unless `to_the_end`, stop once converged or far behind `rival`."""
        may_end = self.converged
        for stage in map(self.with_batch, stages):
            while not to_the_end and self.settings.batch_size == "auto" and stage.batch > 128:
                if self.work_of(stage) <= RECIPE.stage_share * RECIPE.budget:
                    break
                stage = stage._replace(batch=stage.batch // 2)
            stage = stage if to_the_end else self._within_its_budget(stage)
            too_dear = may_end and self.work + self.work_of(stage) > RECIPE.overrun * RECIPE.budget
            best = self.best
            reach = min(RECIPE.catching_up * self.last_gain * best.size, RECIPE.near * abs(best.cost - best.offset))
            beaten = best.merit - rival > reach
            if (not to_the_end and (self.converged or too_dear or beaten)) or not self.timer.allows(0, CONVERGENCE):
                break
            self._run_stage(stage if self.timer.left > 2 * self.seconds_for(stage) else self._as_the_last(stage))
            may_end = stage.may_end

    def descend(
        self, candidate: Candidate, stage: Stage, label: str, source: PathSource, engine: Engine | None = None
    ) -> Candidate:
        """One stage, on `engine` if its task is not the problem itself. Ctrl-C keeps the policy if it is the best."""
        stage = self.with_batch(stage)
        subject = engine or self.engine, source, self.settings, self.paths.parameters
        method = Descent(candidate, stage, *subject, 0.0 if engine else self.best.offset)
        paths = replace(self.paths, engine=engine) if engine and engine.fbsde is self.engine.fbsde else self.paths
        try:
            self.run(method, stage.iterations, self.work_of(stage) / stage.iterations, label, CONVERGENCE, paths)
        except BaseException:  # from a callback too
            if paths is self.paths:
                self.consider(method.candidate.policy)
            raise
        return method.candidate

    def run(self, method: Method, iterations: int, work: float, label: str, what: str, paths: ValidationPaths) -> None:
        """The loop itself. `work` is an iteration's, and `what` is noted as left out if the time ends."""
        began, before = time.perf_counter(), self.work
        for done, phase in self.timer.paced(iterations, what):
            self.skipped += not method.iterate(done, phase)
            self.count(done + 1, iterations, method.simulated_steps, label)
            self.work += work
            if self._callback and not self.state.progress.iterations % RECIPE.callback_every:
                self._call_back(self._callback, method.candidate.policy.copy(), label, paths)
        if self.work > before:
            self._work_a_second = (self.work - before) / (time.perf_counter() - began)

    def count(self, done: int, iterations: int, simulated_steps: int, label: str) -> None:
        """One more iteration."""
        self.state.progress.iterations += 1
        self.simulated_steps += simulated_steps
        if self._report:
            self._report(done, iterations, f"{label}, cost {self.best.cost:.5g}")

    def _call_back(self, callback: Callback, policy: Policy, label: str, paths: ValidationPaths) -> None:
        few = replace(paths, count=min(RECIPE.fewest_paths, 128 * math.ceil(800 / policy.architecture.steps)))
        cost, seconds = self.settings.criterion(*few.roll_out(policy))[0], time.perf_counter() - self.timer.began
        answer = callback(TrainingProgress(self.state.progress.iterations, seconds, cost, self.best.cost, label))
        self.timer.stopped = answer is False or answer is np.False_

    def sampler(self, *purpose: str | int, changing: bool = True) -> Sampler:
        return Sampler(self.engine.fbsde, stream(self.paths.seed, *purpose), changing)

    def with_batch(self, stage: Stage) -> Stage:
        chosen = self.settings.batch_size
        most = largest_batch(self.engine.architecture)
        if self.engine.fbsde.problem.constraint is not None and self.best.residual < RECIPE.large_residual:
            enough = RECIPE.violations_in_a_batch / self.settings.violation_rate
            most = min(most, 2 ** max(8, math.ceil(math.log2(enough))))
        return stage._replace(batch=min(stage.batch, most) if chosen == "auto" else chosen)

    def work_of(self, stage: Stage) -> float:
        """In the units of `Recipe.budget`."""
        shape = self.engine.architecture
        return 1e-10 * stage.iterations * stage.batch * shape.steps * (shape.work + self.engine.model_size)

    def seconds_for_work(self, work: float) -> float:
        return work / self._work_a_second

    def seconds_for(self, stage: Stage) -> float:
        return self.seconds_for_work(self.work_of(stage))

    def _within_its_budget(self, stage: Stage) -> Stage:
        while self.settings.batch_size == "auto" and stage.batch > 32 and self.work_of(stage) > 2 * stage.budget:
            stage = stage._replace(batch=stage.batch // 2)
        return stage._replace(iterations=math.ceil(stage.iterations * min(1, stage.budget / self.work_of(stage))))

    def _as_the_last(self, stage: Stage) -> Stage:
        """On the true problem, and with a batch that leaves time for most of its iterations."""
        while self.settings.batch_size == "auto" and stage.batch > 64 and self.seconds_for(stage) > self.timer.left:
            stage = stage._replace(batch=stage.batch // 2)
        return stage._replace(terminal_weight=1.0, noise=1.0, risk_share=1.0)

    def _run_stage(self, stage: Stage) -> None:
        state, progress, tolerance = self.state, self.state.progress, self.settings.tolerance
        place = progress.stages_done
        planned = self.with_batch(remaining(progress.schedule, place)[0])
        whole = stage.iterations in (planned.iterations, self._within_its_budget(planned).iterations)
        if place or progress.schedule not in _CALMING:
            self.validate_on(self.paths.enough_for(self.best))
        start, before = state.current or state.policy, self.best
        scaled = place > 0 or progress.schedule not in ("cold", "paper")
        candidate = Candidate(start, scaled, progress.rate_factor, progress.multiplier)
        sampler = self.sampler(progress.schedule, place, 0 if whole else progress.iterations + 1)
        candidate = self.descend(candidate, stage, f"stage {place + 1}", sampler)
        whole &= self.timer.left > 0

        ended, best = self.consider(candidate.policy), self.best
        unit = before.merit if self.settings.objective == "paper" else best.size
        gain, loss = (before.merit - best.merit) / unit, (ended.merit - best.merit) / unit
        # A stage under extra noise, or while a multiplier settles, is not meant to score best.
        allowed = tolerance if stage.may_end and not candidate.multiplier else math.inf
        if not loss <= allowed or math.isinf(loss):
            candidate = candidate._replace(policy=state.policy, rate_factor=candidate.rate_factor / 2)
        following = self.work_of(self._within_its_budget(self.with_batch(remaining(progress.schedule, place + 1)[0])))
        tolerance *= min(max(1.0, following / RECIPE.cheap_work), RECIPE.dear_tolerance)
        stalled = gain < tolerance and (loss < tolerance or not self._still_gaining)
        self._still_gaining = gain >= tolerance or not stage.may_end
        self.last_gain, self.converged = gain, stage.may_end and stalled and self.timer.left > 0
        # A stage that was cut short is still to be run, unless the whole route is provisional.
        self._stand_at(candidate, stages_done=place + (whole or progress.phase != "final"))

    def _stand_at(self, candidate: Candidate, **place: str | int) -> None:
        """In one assignment, so that Ctrl-C finds the state whole."""
        state, policy = self.state, candidate.policy
        is_best = policy.center is state.policy.center and (policy.weights == state.policy.weights).all()
        changes: dict = {"rate_factor": candidate.rate_factor, "multiplier": candidate.multiplier, **place}
        state.current, state.progress = None if is_best else policy, replace(state.progress, **changes)

    def _score(self, policy: Policy, paths: ValidationPaths | None = None) -> Score:
        paths = paths or self.paths
        self.simulated_steps += paths.count * policy.architecture.steps
        return score(policy, paths)
