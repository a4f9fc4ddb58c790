"""A whole call of `learn`, as one list of phases. Each is due or not by the saved state, so a run can stop anywhere."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from fbsde_gym.checks import InputError
from fbsde_gym.control.heads import SCORING, choose_head
from fbsde_gym.evaluation.episodes import run_episodes
from fbsde_gym.planning.breakdown import check_risk_aversion
from fbsde_gym.planning.limits import obstacle_to_a_plan
from fbsde_gym.planning.plans import Plan, Planner
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver import deployment
from fbsde_gym.solver.blind_spots import by_declaration
from fbsde_gym.solver.descent import Candidate
from fbsde_gym.solver.diagnosis import Evidence, diagnosed, diagnosis_seeds
from fbsde_gym.solver.diagnosis.replanning import saving_by_replanning, saving_by_unused_plans
from fbsde_gym.solver.engines import OpenEngine, fidelity
from fbsde_gym.solver.engines.compiled.model import trace_model
from fbsde_gym.solver.fbsde import FBSDE, RolloutParameters, Totals
from fbsde_gym.solver.initialisation import Initialisation, blind_spot_of
from fbsde_gym.solver.initialisers import ilqr
from fbsde_gym.solver.objectives import violation_shares
from fbsde_gym.solver.policy_iteration.rounds import iterate_policies
from fbsde_gym.solver.random_search import search_for_a_cycle
from fbsde_gym.solver.recipe import POLICY_ITERATION, RECIPE, SEARCH
from fbsde_gym.solver.relaxation import ever_exits, relaxed
from fbsde_gym.solver.sampling import largest_batch, stream
from fbsde_gym.solver.scales import initial_policy
from fbsde_gym.solver.search import second_search
from fbsde_gym.solver.settings import Settings
from fbsde_gym.solver.state import TrainState
from fbsde_gym.solver.timer import Timer
from fbsde_gym.solver.train import Callback, Report, Trainer, remaining
from fbsde_gym.solver.validate import ValidationPaths, fresh_totals, score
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


def solve(run: Run) -> Evidence:
    """Carry the run's state on until it converges, or for exactly its iterations."""
    run.state.trained = run.state.target_scales = None
    _go_through(PHASES, run)
    return run.evidence


def _go_through(phases: Sequence["Phase"], run: Run) -> None:
    with run.engines:
        for phase, is_due, share in phases:
            if is_due(run):
                with run.timer.share(share(run)):
                    phase(run)


def _plan(run: Run) -> None:
    """Set the state's plan where it is needed. Under risk aversion, the planner also tests for breakdown."""
    state, theta = run.state, run.settings.risk_aversion
    warm = run.settings.warm_start and run.settings.objective == "robust" and not obstacle_to_a_plan(run.task)
    if (warm and (run.chooses or (state.plan is None and not run.compares))) or theta > 0:
        going_on = partial(run.timer.allows, 0, "planning in full")
        run.planner = Planner(run.task.fully_observed, run.seed, going_on=going_on, operations=RECIPE.planning)
    if run.planner and theta > 0:
        check_risk_aversion(run.planner, theta)
    if not warm:
        state.plan = None
    elif run.planner and RECIPE.near * run.planner.problem.least_effort <= abs(run.planner.found.cost[0]) < math.inf:
        state.plan = ilqr.best_plan(run.planner, theta)  # a cheaper one ignores a constraint that only noise breaks


def _open_the_engine(run: Run) -> None:
    problem, settings, state = run.task.fully_observed, run.settings, run.state
    typical = state.policy  # the engine's precision is chosen on its paths
    if isinstance(state.plan, Plan) and not state.history:
        if (head := choose_head(problem, state.plan.x)) != state.head:
            shape = settings.architecture(problem, head)
            state.head, state.policy = head, initial_policy(problem, head, shape, np.random.default_rng(run.seed))
        typical = ilqr.as_policy(problem, head, state.policy.architecture, state.plan)
    engine = run.engines.enter_context(run.open_engine(settings.fbsde(problem, state.head), typical))
    sizes = state.progress.control_size or problem.control_size, state.progress.constraint_size or 1.0
    parameters = RolloutParameters(control_size=np.array(sizes[0]), constraint_size=np.array(sizes[1]))
    effort = min(1.0, run.timer.limit / RECIPE.validation_seconds)
    planned = abs(state.plan.cost) if state.plan else 0.0
    rest = planned, state.progress.zero_control_cost, largest_batch(engine.architecture), effort
    paths = ValidationPaths(engine, settings, parameters, run.seed, RECIPE.fewest_paths, *rest)
    run.trainer = Trainer(state, paths, run.timer.began, run.report, run.timer, run.callback)
    run.trainer.simulated_steps += run.planner.model.simulated_steps if run.planner else 0


def _initialise(run: Run) -> None:
    if run.chooses:
        start = Initialisation(run.trainer, run.open_engine, run.planner if run.state.plan else None, run.iterations)
        start.run()
        run.blind_spot, run.has_chosen = start.blind_spot, True
    elif run.in_the_loop:  # the history and the value are those behind the estimator
        run.trainer.best = score(run.state.policy, run.trainer.paths)
    else:
        run.trainer.consider(run.state.policy)


def _search_for_a_cycle(run: Run) -> None:
    if run.task.terminate is None and not run.task.constraint and search_for_a_cycle(run.trainer):
        _go_on_from(run, "after_random_search", "Found a cycle that beats every steady state, by random search.")


def _solve_a_relaxation(run: Run) -> None:
    """A plan and a critic need a discount. Whole episodes of the task itself then take its bias out."""
    trainer, state, problem = run.trainer, run.state, run.task.fully_observed
    if (task := relaxed(problem)) is None or not run.timer.allows(RECIPE.search_seconds[0], "a relaxation"):
        return
    # An exit would end the paths from most of the states that a search explores.
    settings = run.settings if problem.terminate is None else replace(run.settings, init="ilqr", warm_start=True)
    shape = settings.architecture(task.fully_observed, state.head)
    own = TrainState(initial_policy(task.fully_observed, state.head, shape, stream(run.seed, "relaxation")), state.head)
    own.progress.iterations = state.progress.iterations
    inner = Run(task, settings, run.seed, own, run.open_engine, None, run.report, run.timer, run.callback)
    try:
        _go_through(_OF_A_RELAXATION, inner)
    finally:  # Ctrl-C too keeps the best
        before, state.progress.iterations = trainer.best, own.progress.iterations
        if own.history:
            trainer.simulated_steps += inner.trainer.simulated_steps
            policy, fbsde = own.policy.lasting(problem.steps), settings.fbsde(problem, own.head)
            trainer.consider_on(run.engines.enter_context(run.open_engine(fbsde, policy)), policy)
    if trainer.best is before or inner.blind_spot or ever_exits(trainer.engine, state.policy, trainer.sampler("exits")):
        return
    way = own.progress.route if problem.terminate is None else "Took LQR about the goal, as an exit is a failure."
    _go_on_from(run, "after_relaxation", f"Began with a discount of {task.discount:.3g}. {way}")
    state.progress.second_search = "done" if own.progress.second_search == "done" else "none"


def _go_on_from(run: Run, schedule: str, route: str) -> None:
    run.trainer.begin(Candidate(run.state.policy), schedule)
    route, run.blind_spot = f"{route} Then descended on whole episodes.", ""
    run.state.progress = replace(run.state.progress, route=route, smooth=True, second_search="none", rival_minima=[])


def _descend(run: Run) -> None:
    progress, iterations = run.state.progress, run.iterations
    run.trainer.train(remaining(progress.schedule, progress.stages_done, iterations), to_the_end=iterations is not None)


def _iterate_policies(run: Run) -> None:
    """A first policy that rests on a plan gets one stage before, or it would be no rival."""
    progress, timer = run.state.progress, run.timer
    if not (run.compares or timer.allows(RECIPE.search_seconds[0], POLICY_ITERATION.name)):
        return
    if progress.schedule == "fine_tuning" and not run.compares:
        with timer.share(0.15):
            run.trainer.train(RECIPE.schedules["fine_tuning"][progress.stages_done : 1])
    cause = run.blind_spot or by_declaration(run.task) or "a gradient misses a part of the cost"
    iterate_policies(run.task, run.trainer, run.open_engine, run.engines, cause, run.iterations)


def _look_again(run: Run) -> None:
    """The trained policy may reach a jump that the first one did not."""
    if cause := blind_spot_of(run.trainer, run.state.policy):
        run.blind_spot = cause
        _iterate_policies(run)


def _search_is_due(run: Run) -> bool:
    due = run.state.progress.second_search == "due" and run.iterations is None and not run.in_the_loop
    best, idle = run.trainer.best, run.state.progress.zero_control_cost or 0.0
    needed = RECIPE.search_seconds[bool(idle - best.cost > best.size)]
    return due and run.settings.suit_the_search(run.task) and run.timer.allows(needed, SEARCH.name)


def _descend_and_search(run: Run) -> None:
    """A search comes before most of the stages, which would be lost if it won."""
    progress = run.state.progress
    if _search_is_due(run):
        first = {"full": 1, "cold": len(RECIPE.continuation)}.get(progress.schedule, 0)  # or it would be no rival
        with run.timer.share(0.15):
            run.trainer.train(RECIPE.schedules[progress.schedule][progress.stages_done : first])
    if _search_is_due(run):
        second_search(run.trainer, run.open_engine, run.engines)
    elif progress.schedule == "fine_tuning" and run.iterations is None and _loop_trains(run):
        run.trainer.train(RECIPE.schedules["fine_tuning"][progress.stages_done : RECIPE.informed_stages])
    else:
        _descend(run)


def _loop_trains(run: Run) -> bool:
    return run.task.needs_estimator and not _why_not_in_the_loop(run)


def _close_the_loop(run: Run) -> None:
    """Go on behind the estimator, or else say why not."""
    state, progress, informed = run.state, run.state.progress, run.trainer
    if reason := _why_not_in_the_loop(run):
        if run.in_the_loop and run.iterations is not None:
            raise InputError(f"This agent trains behind its estimator, and cannot here, as {reason}.")
        run.evidence.untuned = f" It was not fine-tuned behind its estimator, as {reason}."
        return
    paths = replace(informed.paths, engine=run.engines.enter_context(run.open_engine(run.loop, state.policy)))
    run.trainer = Trainer(state, paths, time.perf_counter(), run.report, run.timer, run.callback)
    earlier = len(state.history)
    run.trainer.consider(state.policy)
    if not run.in_the_loop:
        if len(state.history) > earlier:
            del state.history[:earlier]  # those costs were for a policy that is told the state
        rate = RECIPE.sharp_policy_rate if progress.schedule.startswith("after_") else 1.0
        run.trainer.begin(Candidate(state.policy, True, rate, progress.multiplier), "closed_loop")
        # Whole paths hardly move a policy from the search or the curriculum, so they pay only if much is at stake.
        lost = (run.trainer.best.merit - informed.best.merit) / informed.best.size
        if run.task.is_endless and progress.schedule.startswith("after_") and lost < RECIPE.near:
            state.progress.route += f" Its estimator costs it only {max(lost, 0):.1%}, so it was not tuned behind that."
            return
        state.progress.route += " Then fine-tuned it behind its estimator."
    _descend(run)


def _why_not_in_the_loop(run: Run) -> str:
    if run.settings.objective == "paper":
        return "the paper's objective has none"
    if run.compares or run.state.progress.compared:
        return "a gradient misses a part of its cost"
    if run.iterations is not None and not run.in_the_loop:
        return "the number of iterations was set"
    if run.trainer.engine.name == "torch":
        return "it runs on the torch engine"
    return run.obstacle_to_the_loop


def _check_the_strategy(run: Run) -> None:
    state, settings, trainer, evidence = run.state, run.settings, run.trainer, run.evidence
    problem, risky = run.task.fully_observed, settings.risk_aversion or settings.cvar
    evidence.may_be_local = state.progress.second_search != "done" and not state.progress.convex
    if state.plan is None or state.progress.compared or state.progress.convex or risky or problem.constraint:
        return
    if not run.timer.allows(RECIPE.search_seconds[0], "a comparison with other plans"):
        return
    subject, size = (trainer.engine, state.policy), trainer.best.size
    if state.progress.phase == "final":
        planner = run.planner or Planner(problem, run.seed, operations=RECIPE.planning)
        evidence.unused_plans_save = saving_by_unused_plans(*subject, planner, stream(run.seed, "tied plans"), size)
    evidence.replanning_saves = saving_by_replanning(*subject, trainer.sampler("replanning", changing=False), size)


def _final_totals(trainer: Trainer, open_engine: OpenEngine) -> tuple[Totals, np.ndarray | None]:
    """Under an infinite horizon, on longer paths than training's, so that less rests on the stand-in for their tail."""
    policy, fbsde, problem = trainer.state.policy, trainer.engine.fbsde, trainer.engine.fbsde.problem
    steps = min(problem.rebuilt(cutoff=None).steps, RECIPE.value_steps) if problem.is_discounted else 0
    if steps < RECIPE.longer_paths * problem.steps or trainer.paths.effort < 1:
        return fresh_totals(policy, trainer.best, trainer.paths)
    longer, policy = replace(fbsde, problem=problem.rebuilt(cutoff=steps * problem.dt)), policy.lasting(steps)
    with open_engine(longer, policy) as engine:
        return fresh_totals(policy, trainer.best, replace(trainer.paths, engine=engine, batch=None))


def _conclude(run: Run) -> None:
    state, settings, trainer, evidence = run.state, run.settings, run.trainer, run.evidence
    theta = settings.risk_aversion
    totals, weights = _final_totals(trainer, run.open_engine)
    value, shares = settings.criterion(totals, weights)
    effective = 1 / np.square(shares).sum() if theta else len(shares)
    if theta > 0 and not effective > RECIPE.fewest_effective_paths:
        state.value = math.nan
        raise InputError(
            f"risk_aversion={theta:g} seems to be past breakdown: even under the adversary's push, a few paths "
            "make up all of E exp(θJ), so no figure can be trusted. Use a smaller θ, or cvar."
        )
    if settings.objective == "robust":
        state.value = value
    state.progress.cost_offset = trainer.best.offset
    paths = trainer.sampler("fidelity").draw(fidelity.PATHS)
    evidence.last_gain, evidence.skipped, evidence.to_the_end = trainer.last_gain, trainer.skipped, not run.iterations
    evidence.violation_rate = float(np.average(violation_shares(run.task, totals.peak), weights=weights))
    evidence.mean_cost = math.nan if theta else float(np.average(totals.Y, weights=weights))
    evidence.mismatch = fidelity.mismatch(trainer.engine, state.policy, paths.starts, paths.noise)
    evidence.effective_share = effective / len(shares)
    if state.history:
        state.history[-1] = state.history[-1]._replace(seconds=trainer.seconds)


def _prepare_for_the_plant(run: Run) -> None:
    """The trained range, and the target of a loop that has a set-point or a disturbance."""
    task, state, trainer, progress = run.task, run.state, run.trainer, run.state.progress
    x = deployment.visited(trainer.engine, state.policy, trainer.sampler("range"))
    if state.head in SCORING or not (
        progress.convex and np.isinf(task.fully_observed.model.bounds).all()
    ):  # or its linear law holds everywhere
        state.trained = deployment.trained_range(
            task, state.policy, x, state.policy.base is None and progress.second_search == "done"
        )
    if not (task.is_discounted and task.terminate is None and task.fully_observed.exogenous.any()):
        return
    scales = run.evidence.target_scales = deployment.target_scales(task, x, trainer.paths.parameters.control_size)
    controller = replace(state.controller(task), target_scales=scales)
    if reason := deployment.obstacle_to_a_target(controller, state.policy, trainer.best.size):
        run.evidence.uncorrected = f" Its offset is not corrected, as {reason}."
    else:
        state.target_scales = scales


def _measure_in_the_environment(run: Run) -> None:
    """The value of a policy that no engine has run behind its estimator."""
    task = diagnosed(run.task)
    fewest, most = RECIPE.value_episodes
    count = int(np.clip(RECIPE.value_covariances / task.augmented.state_dim**2, fewest, most))
    seeds = diagnosis_seeds(task, count, draw=2, room=5)
    J = run_episodes(run.state.predictor(run.task), task, seeds).costs
    run.state.value, run.evidence.mean_cost = run.settings.criterion(Totals(J, 0 * J, 0 * J))[0], J.mean()


class Phase(NamedTuple):
    run: Callable[[Run], None]
    is_due: Callable[[Run], object] = lambda run: True
    share: Callable[[Run], float] = lambda run: 1.0  # of the time that is left


def _before_the_loop(run: Run) -> float:
    return 0.5 if run.task.needs_estimator else 1.0


PHASES = (
    Phase(_plan, share=lambda run: 0.15),
    Phase(_open_the_engine),
    Phase(_initialise, share=_before_the_loop),
    Phase(_search_for_a_cycle, lambda run: run.may_try_others, lambda run: 0.3),
    Phase(_solve_a_relaxation, lambda run: run.may_try_others, lambda run: 0.6 * _before_the_loop(run)),
    Phase(_iterate_policies, lambda run: run.blind_spot or run.compares),
    Phase(_descend_and_search, lambda run: not (run.in_the_loop or run.compares), _before_the_loop),
    Phase(
        _look_again,
        lambda run: not (run.in_the_loop or run.iterations or run.state.progress.compared or run.state.progress.smooth),
    ),
    Phase(_check_the_strategy, share=_before_the_loop),
    Phase(_close_the_loop, lambda run: run.task.needs_estimator),
    Phase(_conclude),
    Phase(_prepare_for_the_plant),
    Phase(_measure_in_the_environment, lambda run: run.evidence.untuned),
)
_OF_A_RELAXATION = (
    *PHASES[:3],
    Phase(_descend_and_search, lambda run: _search_is_due(run) and not run.blind_spot),
)
