"""A whole call of `learn`: plan, choose the route, train, and gather the evidence for the diagnosis."""

import math
import time
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from fbsde_gym.checks import InputError
from fbsde_gym.estimation.estimator import Estimator
from fbsde_gym.planning.breakdown import check_risk_aversion
from fbsde_gym.planning.plans import Plan, Planner
from fbsde_gym.problems.control_size import halving_a_violation
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver.closed_loop import ClosedLoop
from fbsde_gym.solver.descent import Candidate
from fbsde_gym.solver.diagnosis import Evidence
from fbsde_gym.solver.engines import OpenEngine, fidelity
from fbsde_gym.solver.engines.compiled.model import trace_model
from fbsde_gym.solver.fbsde import RolloutParameters, Totals
from fbsde_gym.solver.initialisation import Initialisation
from fbsde_gym.solver.initialisers import ilqr
from fbsde_gym.solver.objectives import is_broken
from fbsde_gym.solver.policy.heads import choose_head
from fbsde_gym.solver.policy.scales import initial_policy
from fbsde_gym.solver.recipe import RECIPE
from fbsde_gym.solver.replanning import saving_by_replanning, saving_by_unused_plans
from fbsde_gym.solver.sampling import largest_batch, stream
from fbsde_gym.solver.second_search import second_search
from fbsde_gym.solver.settings import Settings
from fbsde_gym.solver.state import TrainState
from fbsde_gym.solver.train import Report, Trainer, remaining
from fbsde_gym.solver.validate import ValidationPaths, fresh_totals, score
from fbsde_gym.tracing.graph import UntraceableError

_UNTUNED = "It was not fine-tuned behind its estimator"


def solve(
    problem: Problem,
    settings: Settings,
    seed: int,
    state: TrainState,
    open_engine: OpenEngine,
    iterations: int | None,
    report: Report | None,
) -> Evidence:
    """Carry `state` on until it converges, or for exactly `iterations`.

    The policy trains on the fully observed problem, and last behind its estimator, if it needs one.
    """
    task, problem, in_the_loop = problem, problem.fully_observed, state.progress.schedule == "closed_loop"
    began, phase = time.perf_counter(), state.progress.phase
    choosing = phase == "unchosen" or (phase == "provisional" and iterations is None)
    planner = _plan(problem, settings, seed, state, needed=choosing or state.plan is None)
    typical = state.policy  # the engine's precision is chosen on its paths
    if isinstance(state.plan, Plan) and not state.history:
        if (head := choose_head(problem, state.plan.x)) != state.head:
            shape = settings.architecture(problem, head)
            state.head, state.policy = head, initial_policy(problem, head, shape, np.random.default_rng(seed))
        typical = ilqr.as_policy(problem, head, state.policy.architecture, state.plan)

    with ExitStack() as engines:
        engine = engines.enter_context(open_engine(settings.fbsde(problem, state.head), typical))
        sizes = state.progress.control_size or problem.control_size, state.progress.constraint_size or 1.0
        parameters = RolloutParameters(control_size=np.array(sizes[0]), constraint_size=np.array(sizes[1]))
        costs = _least_size(problem, state), state.progress.zero_control_cost
        paths = ValidationPaths(
            engine, settings, parameters, seed, RECIPE.fewest_paths, *costs, largest_batch(engine.architecture)
        )
        trainer = Trainer(state, paths, began, report)
        trainer.simulated_steps += planner.model.simulated_steps if planner else 0
        if choosing:
            Initialisation(trainer, open_engine, planner if state.plan else None, iterations).run()
        elif in_the_loop:
            trainer.best = score(state.policy, paths)
        else:
            trainer.consider(state.policy)
        if not in_the_loop:
            _train_on(trainer, iterations)
            if state.progress.second_search == "due" and iterations is None and settings.suit_the_search(problem):
                second_search(trainer, open_engine, engines)
        evidence = _check_the_strategy(trainer, planner)
        if task.needs_estimator and (iterations is None or in_the_loop) and settings.objective == "robust":
            trainer = _close_the_loop(task, trainer, open_engine, engines, iterations, report)
        return _conclude(trainer, evidence, open_engine)


def _train_on(trainer: Trainer, iterations: int | None) -> None:
    progress = trainer.state.progress
    trainer.train(remaining(progress.schedule, progress.stages_done, iterations), to_the_end=iterations is not None)


def _close_the_loop(
    task: Problem,
    informed: Trainer,
    open_engine: OpenEngine,
    engines: ExitStack,
    iterations: int | None,
    report: Report | None,
) -> Trainer:
    """Fine-tune behind the estimator. The trainer stays as it is where the whole loop cannot be compiled."""
    state, fbsde, estimator = informed.state, informed.engine.fbsde, Estimator(task)
    loop = ClosedLoop(fbsde.problem, fbsde.head, fbsde.theta, estimator=estimator)
    try:
        if informed.engine.name != "compiled":
            raise UntraceableError("it runs on the torch engine")
        _ = estimator.record.program, trace_model(loop, state.policy.architecture)
    except UntraceableError as reason:
        if iterations is not None:
            raise InputError(f"This agent trains behind its estimator, and cannot here, as {reason}.") from None
        if _UNTUNED not in state.progress.route:
            state.progress.route += f" {_UNTUNED}, as {reason}."
        return informed
    paths = replace(informed.paths, engine=engines.enter_context(open_engine(loop, state.policy)))
    trainer, progress, earlier = Trainer(state, paths, time.perf_counter(), report), state.progress, len(state.history)
    trainer.consider(state.policy)
    if progress.schedule != "closed_loop":
        if len(state.history) > earlier:
            del state.history[:earlier]  # those costs were for a policy that is told the state
        sharp = progress.schedule in ("after_search", "after_cloning")
        candidate = Candidate(state.policy, True, RECIPE.sharp_policy_rate if sharp else 1.0, progress.multiplier)
        trainer.begin(candidate, "closed_loop")
        state.progress.route += " Then fine-tuned it behind its estimator."
    _train_on(trainer, iterations)
    return trainer


def _plan(problem: Problem, settings: Settings, seed: int, state: TrainState, needed: bool) -> Planner | None:
    """Set the state's plan where it is needed. Under risk aversion, the planner also tests for breakdown."""
    warm = settings.warm_start and settings.objective == "robust"
    planner = Planner(problem, seed) if (warm and needed) or settings.risk_aversion > 0 else None
    if planner and settings.risk_aversion > 0:
        check_risk_aversion(planner, settings.risk_aversion)
    if not warm:
        state.plan = None
    elif planner and math.isfinite(planner.found.cost[0]):
        state.plan = ilqr.best_plan(planner, settings.risk_aversion)
    return planner


def _least_size(problem: Problem, state: TrainState) -> float:
    """About what it costs to keep to the constraint."""
    if problem.constraint is None:
        return 0.0
    return abs(state.plan.cost) if state.plan else halving_a_violation(problem.definition)[1]


def _check_the_strategy(trainer: Trainer, planner: Planner | None) -> Evidence:
    state, settings, engine = trainer.state, trainer.settings, trainer.engine
    problem, risky = engine.fbsde.problem, settings.risk_aversion or settings.cvar
    replans = state.plan is not None and not (state.progress.convex or risky or problem.constraint)
    replanning, unused = (engine, state.policy, trainer.sampler("replanning"), trainer.best.size), 0.0
    if replans and state.progress.phase == "final":
        planner, rng = planner or Planner(problem, trainer.paths.seed), stream(trainer.paths.seed, "tied plans")
        unused = saving_by_unused_plans(engine, state.policy, planner, rng, trainer.best.size)
    return Evidence(
        unused_plans_save=unused,
        replanning_saves=saving_by_replanning(*replanning) if replans else 0.0,
        may_be_local=state.progress.second_search != "done" and not state.progress.convex,
    )


def _final_totals(trainer: Trainer, open_engine: OpenEngine) -> tuple[Totals, np.ndarray | None]:
    """Under an infinite horizon, on longer paths than training's, so that less rests on the stand-in for their tail."""
    policy, fbsde, problem = trainer.state.policy, trainer.engine.fbsde, trainer.engine.fbsde.problem
    if not problem.is_endless:
        return fresh_totals(policy, trainer.best, trainer.paths)
    steps = min(problem.rebuilt(cutoff=None).steps, RECIPE.value_steps)
    longer, policy = replace(fbsde, problem=problem.rebuilt(cutoff=steps * problem.dt)), policy.lasting(steps)
    with open_engine(longer, policy) as engine:
        return fresh_totals(policy, trainer.best, replace(trainer.paths, engine=engine, batch=None))


def _conclude(trainer: Trainer, evidence: Evidence, open_engine: OpenEngine) -> Evidence:
    state, settings, engine, theta = trainer.state, trainer.settings, trainer.engine, trainer.settings.risk_aversion
    totals, weights = _final_totals(trainer, open_engine)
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
    evidence = replace(
        evidence,
        of_the_loop=isinstance(engine.fbsde, ClosedLoop),
        last_gain=trainer.last_gain,
        skipped=trainer.skipped,
        violation_rate=float(np.average(is_broken(totals.peak), weights=weights)),
        mean_cost=math.nan if theta else float(np.average(totals.Y, weights=weights)),
        mismatch=fidelity.mismatch(engine, state.policy, paths.starts, paths.noise),
        effective_share=effective / len(shares),
    )
    if state.history:
        state.history[-1] = state.history[-1]._replace(seconds=trainer.seconds)
    return evidence
