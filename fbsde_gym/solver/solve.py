"""A whole call of `learn`: plan, open an engine, choose the opening, and train."""

import numpy as np

from fbsde_gym.planning.breakdown import check_risk_aversion
from fbsde_gym.planning.plans import Plan, Planner
from fbsde_gym.planning.riccati import BreakdownError
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver import scales, warm_start
from fbsde_gym.solver.diagnosis import Evidence
from fbsde_gym.solver.heads import choose_head
from fbsde_gym.solver.opening import OpenEngine, Opening
from fbsde_gym.solver.run import Run
from fbsde_gym.solver.settings import Settings
from fbsde_gym.solver.training import Report, Trainer

_VALLEYS = 3


def solve(
    problem: Problem,
    settings: Settings,
    seed: int,
    run: Run,
    open_engine: OpenEngine,
    iterations: int | None,
    report: Report | None,
) -> Evidence:
    """Carry `run` on until it converges, or for exactly `iterations`."""
    evidence, fresh = Evidence(), not run.progress.route
    warm = fresh and settings.warm_start and settings.objective == "robust"
    planner = Planner(problem, seed) if warm or settings.risk_aversion > 0 else None
    if planner and settings.risk_aversion > 0:
        check_risk_aversion(planner, settings.risk_aversion)
    plans = _best_plans(planner, settings.risk_aversion, evidence) if planner and warm else []
    if plans and (head := choose_head(problem, plans[0].x)) != run.head:
        shape, run.head = settings.architecture(problem, head), head
        run.policy = scales.initial_policy(problem, head, shape, np.random.default_rng(seed))
    laws = [law for plan in plans for law in warm_start.laws_of(problem, plan)]
    guided = [warm_start.guided_policy(problem, run.head, run.policy.architecture, law) for law in laws]
    fbsde = settings.fbsde(problem, run.head)
    with open_engine(fbsde, guided[0] if guided else run.policy) as engine:
        trainer = Trainer(fbsde, settings, seed, engine, run, evidence, report)
        trainer.train(
            Opening(trainer, open_engine, planner).choose(guided, not iterations) if fresh else trainer.resumed(),
            iterations,
        )
    return evidence


def _best_plans(planner: Planner, theta: float, evidence: Evidence) -> list[Plan]:
    """One for each of the best few valleys."""
    costs, plans = planner.found.cost[: planner.rivals + 1], []
    for valley in range(min(_VALLEYS, len(costs)) if np.isfinite(costs[0]) else 0):
        try:
            plans.append(planner.plan(valley, theta))
        except BreakdownError:  # only near the plan: the check above found the criterion finite
            plans.append(planner.plan(valley))
    evidence.planning_steps, evidence.is_convex = planner.model.simulated_steps, planner.is_convex
    if plans:
        evidence.plan = plans[0]
        evidence.valleys = costs.tolist() if planner.rivals and planner.times_found == 1 else []
    return plans
