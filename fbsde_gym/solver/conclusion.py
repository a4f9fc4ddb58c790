"""The phases that only measure a policy: its value, its trained range and the evidence for its diagnosis."""

import math
from dataclasses import replace

import numpy as np

from fbsde_gym.checks import InputError
from fbsde_gym.control.heads import SCORING
from fbsde_gym.evaluation.episodes import run_episodes
from fbsde_gym.planning.plans import Planner
from fbsde_gym.solver import deployment
from fbsde_gym.solver.diagnosis import diagnosed, diagnosis_seeds
from fbsde_gym.solver.diagnosis.replanning import saving_by_replanning, saving_by_unused_plans
from fbsde_gym.solver.engines import OpenEngine, fidelity
from fbsde_gym.solver.fbsde import Totals
from fbsde_gym.solver.objectives import violation_shares
from fbsde_gym.solver.recipe import RECIPE
from fbsde_gym.solver.run import Run
from fbsde_gym.solver.sampling import stream
from fbsde_gym.solver.train import Trainer
from fbsde_gym.solver.validate import fresh_totals


def check_the_strategy(run: Run) -> None:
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


def conclude(run: Run) -> None:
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


def prepare_for_the_plant(run: Run) -> None:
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


def measure_in_the_environment(run: Run) -> None:
    """The value of a policy that no engine has run behind its estimator."""
    task = diagnosed(run.task)
    fewest, most = RECIPE.value_episodes
    count = int(np.clip(RECIPE.value_covariances / task.augmented.state_dim**2, fewest, most))
    seeds = diagnosis_seeds(task, count, draw=2, room=5)
    J = run_episodes(run.state.predictor(run.task), task, seeds).costs
    run.state.value, run.evidence.mean_cost = run.settings.criterion(Totals(J, 0 * J, 0 * J))[0], J.mean()
