"""The phase that trains a policy behind its estimator."""

import time
from dataclasses import replace

from fbsde_gym.checks import InputError
from fbsde_gym.solver.descent import Candidate
from fbsde_gym.solver.recipe import RECIPE
from fbsde_gym.solver.run import Run
from fbsde_gym.solver.train import Trainer


def loop_trains(run: Run) -> bool:
    return run.task.needs_estimator and not _why_not_in_the_loop(run)


def close_the_loop(run: Run) -> None:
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
    run.descend()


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
