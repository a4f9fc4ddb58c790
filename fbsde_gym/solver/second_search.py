"""An independent search, to check a policy that may be a local optimum. The better of the two stays."""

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
from fbsde_gym.solver.train import Trainer


def options_for(trainer: Trainer, open_engine: OpenEngine) -> dict:
    """What the actor-critic initialiser takes beyond (problem, engine, rng)."""
    plan, problem = trainer.state.plan, trainer.engine.fbsde.problem
    longer = problem.is_endless and (problem.several_starts or not trainer.work)
    return {
        "open_engine": open_engine,
        "control_size": np.asarray(trainer.paths.parameters.control_size),
        "plan": None if plan is None else plan.x[:-1],
        "effort": SEARCH.endless_effort if longer else 1.0,
        "on_iteration": partial(trainer.count, label="actor-critic search"),
    }


def second_search(trainer: Trainer, open_engine: OpenEngine, engines: ExitStack) -> None:
    """Its network is wider, so if it wins the trainer moves to an engine that stays open in `engines`."""
    state, fbsde, rng = trainer.state, trainer.engine.fbsde, stream(trainer.paths.seed, "second search")
    trainer.validate_on(trainer.paths.enough_for(trainer.best))
    shape = trainer.settings.architecture(fbsde.problem, state.head, for_search=True)
    blank: Policy = initial_policy(fbsde.problem, state.head, shape, rng)
    engine, home, first = engines.enter_context(open_engine(fbsde, blank)), trainer.paths, trainer.best
    trainer.paths, scores = replace(home, engine=engine), []
    with closing(actor_critic(fbsde.problem, engine, rng, **options_for(trainer, open_engine))) as candidates:
        for policy in candidates:
            scores.append(trainer.consider(policy))
            if hopeless := not min(score.merit for score in scores) < first.merit + SEARCH.hopeless * first.size:
                break
    second = min(scores, key=lambda score: score.merit)
    if trainer.best is not first:
        trainer.begin(Candidate(state.policy), "after_search")
        trainer.last_gain, outcome = 0.0, f"lowered the cost from {figure(first.cost)} to {figure(second.cost)}"
    else:
        trainer.paths, outcome = home, f"found nothing better: {figure(second.cost)} against {figure(first.cost)}"
    route = f"{state.progress.route} A second, actor-critic search {outcome}."
    checked: Any = "none" if hopeless else "done"
    minima = state.progress.rival_minima if trainer.best is first else []
    state.progress = replace(state.progress, route=route, second_search=checked, rival_minima=minima)
    if trainer.best is not first:
        trainer.work = 0.0  # the first policy has used up the budget
        trainer.train(RECIPE.schedules["after_search"])
