"""A whole call of `learn`, as one list of phases. Each is due or not by the saved state, so a run can stop anywhere."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fbsde_gym.control.heads import choose_head
from fbsde_gym.planning.breakdown import check_risk_aversion
from fbsde_gym.planning.limits import obstacle_to_a_plan
from fbsde_gym.planning.plans import Plan, Planner
from fbsde_gym.solver.blind_spots import by_declaration
from fbsde_gym.solver.closed_loop import close_the_loop, loop_trains
from fbsde_gym.solver.conclusion import check_the_strategy, conclude, measure_in_the_environment, prepare_for_the_plant
from fbsde_gym.solver.descent import Candidate
from fbsde_gym.solver.diagnosis import Evidence
from fbsde_gym.solver.fbsde import RolloutParameters
from fbsde_gym.solver.initialisation import Initialisation, blind_spot_of
from fbsde_gym.solver.initialisers import ilqr
from fbsde_gym.solver.policy_iteration.rounds import iterate_policies
from fbsde_gym.solver.random_search import search_for_a_cycle
from fbsde_gym.solver.recipe import POLICY_ITERATION, RECIPE, SEARCH
from fbsde_gym.solver.relaxation import ever_exits, relaxed
from fbsde_gym.solver.run import Run
from fbsde_gym.solver.sampling import largest_batch, stream
from fbsde_gym.solver.scales import initial_policy
from fbsde_gym.solver.search import second_search
from fbsde_gym.solver.state import TrainState
from fbsde_gym.solver.train import Trainer
from fbsde_gym.solver.validate import ValidationPaths, score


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
    elif progress.schedule == "fine_tuning" and run.iterations is None and loop_trains(run):
        run.trainer.train(RECIPE.schedules["fine_tuning"][progress.stages_done : RECIPE.informed_stages])
    else:
        run.descend()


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
    Phase(check_the_strategy, share=_before_the_loop),
    Phase(close_the_loop, lambda run: run.task.needs_estimator),
    Phase(conclude),
    Phase(prepare_for_the_plant),
    Phase(measure_in_the_environment, lambda run: run.evidence.untuned),
)
_OF_A_RELAXATION = (
    *PHASES[:3],
    Phase(_descend_and_search, lambda run: _search_is_due(run) and not run.blind_spot),
)
