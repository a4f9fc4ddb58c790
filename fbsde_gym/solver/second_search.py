"""An independent search, to check a policy that may be a local optimum. The better of the two stays."""

import math
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fbsde_gym.control.networks import Policy
from fbsde_gym.evaluation.results import figure
from fbsde_gym.solver.descent import Candidate
from fbsde_gym.solver.engines import OpenEngine
from fbsde_gym.solver.initialisers.actor_critic import actor_critic
from fbsde_gym.solver.recipe import RECIPE, SEARCH
from fbsde_gym.solver.sampling import stream
from fbsde_gym.solver.scales import initial_policy
from fbsde_gym.solver.train import Trainer, remaining
from fbsde_gym.solver.validate import Score, ValidationPaths


def options_for(trainer: Trainer, open_engine: OpenEngine, paths: ValidationPaths | None = None) -> dict:
    """What the actor-critic initialiser takes beyond (problem, engine, rng)."""
    plan, problem = trainer.state.plan, trainer.engine.fbsde.problem
    longer = problem.is_endless and (problem.several_starts or not trainer.work)
    return {
        "open_engine": open_engine,
        "control_size": np.asarray(trainer.paths.parameters.control_size),
        "plan": None if plan is None else plan.x[:-1],
        "effort": SEARCH.endless_effort if longer else 1.0,
        "on_iteration": partial(trainer.count, label="actor-critic search"),
        "watch": partial(trainer.watch, label="actor-critic search", paths=paths),
        "timer": trainer.timer,
    }


def second_search(trainer: Trainer, open_engine: OpenEngine, engines: ExitStack) -> None:
    """The first policy trains on only while it may win. If it loses, the trainer moves to an engine in `engines`."""
    state, fbsde, rng = trainer.state, trainer.engine.fbsde, stream(trainer.paths.seed, "second search")
    trainer.validate_on(trainer.paths.enough_for(trainer.best))
    shape = trainer.settings.architecture(fbsde.problem, state.head, for_search=True)
    blank = initial_policy(fbsde.problem, state.head, shape, rng)
    engine, home = engines.enter_context(open_engine(fbsde, blank)), trainer.paths
    found: list[tuple[Score, Policy]] = []
    try:
        with trainer.timer.share(SEARCH.time_share):
            hopeless = _search(trainer, replace(home, engine=engine), open_engine, rng, found)
        rival = min(score.merit for score, _ in found)
        with trainer.timer.share(1.0 if trainer.best.merit < rival else 0.3):
            trainer.train(remaining(state.progress.schedule, state.progress.stages_done), rival=rival)
    finally:  # Ctrl-C too keeps the best
        home, first = trainer.paths, trainer.best
        trainer.paths = replace(home, engine=engine)
        second = trainer.consider(min(found, key=lambda pair: pair[0].merit)[1]) if found else first
    if trainer.best is not first:
        trainer.begin(Candidate(state.policy), "after_search")
        trainer.last_gain, outcome = 0.0, f"lowered the cost from {figure(first.cost)} to {figure(second.cost)}"
    else:
        trainer.paths, outcome = home, f"found nothing better: {figure(second.cost)} against {figure(first.cost)}"
    route = f"{state.progress.route} A second, actor-critic search {outcome}."
    checked: Any = "due" if SEARCH.name in trainer.timer.left_out else "none" if hopeless else "done"
    minima = state.progress.rival_minima if trainer.best is first else []
    state.progress = replace(state.progress, route=route, second_search=checked, rival_minima=minima)
    if trainer.best is not first:
        trainer.work = 0.0  # the first policy has used up the budget
        trainer.train(RECIPE.schedules["after_search"])


def _search(
    trainer: Trainer, paths: ValidationPaths, open_engine: OpenEngine, rng: np.random.Generator, found: list
) -> bool:
    """Add its scored candidates to `found`, and tell whether it was given up as hopeless."""
    problem, first, options = paths.engine.fbsde.problem, trainer.best, options_for(trainer, open_engine, paths)
    if problem.state_dim <= SEARCH.few_states and first.residual < RECIPE.large_residual and trainer.timer.left > 10:
        *_, policy = actor_critic(problem, paths.engine, rng, **options, small=True)
        found.append((trainer.record(policy, paths), policy))
        if abs(found[0][0].merit - first.merit) < SEARCH.agreement * first.size:
            return False
    with closing(actor_critic(problem, paths.engine, rng, **options)) as candidates:
        for policy in candidates:
            found.append((trainer.record(policy, paths), policy))
            if (
                not min((score.merit for score, _ in found), default=math.inf)
                < first.merit + SEARCH.hopeless * first.size
            ):
                return True
    return False
