"""Policy iteration as rounds of the training loop, beside any policy that descent has given."""

import math
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from fbsde_gym.control.networks import Architecture, Policy, folded
from fbsde_gym.evaluation.results import figure
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver import scales
from fbsde_gym.solver.descent import Candidate
from fbsde_gym.solver.engines import OpenEngine
from fbsde_gym.solver.initialisers.actor_critic.signals import time_signals
from fbsde_gym.solver.initialisers.actor_critic.windows import Windowed
from fbsde_gym.solver.policy_iteration.guessing import guess_weights
from fbsde_gym.solver.policy_iteration.method import PolicyIteration
from fbsde_gym.solver.policy_iteration.tightening import Tightening, tightened
from fbsde_gym.solver.recipe import POLICY_ITERATION, RECIPE, SEARCH
from fbsde_gym.solver.sampling import Sampler, stream
from fbsde_gym.solver.train import CONVERGENCE, Trainer, remaining
from fbsde_gym.solver.validate import Score, ValidationPaths, score


class Rounds:
    """`best` is the best policy of any round, and `gains` the share of the cost that each later one saved."""

    def __init__(
        self, trainer: Trainer, open_engine: OpenEngine, head: str, shape: Architecture, tightening: Tightening | None
    ) -> None:
        self._trainer, self._open_engine, self._head, self._shape = trainer, open_engine, head, shape
        self._tightening, self.margin = tightening, 0.0
        self._best_actor: Policy | None = None
        self.score, self.gains = Score(math.inf, math.nan, 1.0, math.inf), list[float]()

    @property
    def best(self) -> Policy | None:
        return self._best_actor and folded(self._best_actor, self._shape)

    @property
    def next_gain(self) -> float:
        """What another round would save, if the gains go on falling as they have."""
        before, last = [0.0, 0.0, *self.gains][-2:]
        return last * min(POLICY_ITERATION.unsettled_share, last / before if before else math.inf)

    def run(self, iterations: int | None) -> None:
        trainer, state, problem = self._trainer, self._trainer.state, self._trainer.engine.fbsde.problem
        rng = stream(trainer.paths.seed, POLICY_ITERATION.name, state.progress.iterations)
        controller = trainer.settings.fbsde(problem, self._head).controller
        fbsde = Windowed(problem, self._head, through=controller, tail=trainer.settings.cvar)
        signals = time_signals(problem) if self._shape.kind == "fc" else None
        shape, size = replace(self._shape, kind="mlp", stride=1, signals=signals), trainer.best.size
        penalty = SEARCH.penalty * size / problem.weights_with_tail.sum()
        parameters = trainer.paths.parameters._replace(
            control_size=problem.control_size, penalty=penalty, cost_size=size
        )
        blank = scales.initial_policy(problem, self._head, shape, rng)
        with self._open_engine(fbsde, blank) as engine:
            actor, region = guess_weights(engine, blank, Sampler(fbsde, rng), parameters, rng)
            if state.progress.compared and state.policy.architecture == shape and state.head == self._head:
                actor = state.policy.copy()
            method = PolicyIteration(engine, actor, region, parameters, rng, trainer.settings.violation_rate)
            self._rounds(method, replace(trainer.paths, engine=engine), iterations)

    def _rounds(self, method: PolicyIteration, paths: ValidationPaths, iterations: int | None) -> None:
        trainer, rounds, name = self._trainer, POLICY_ITERATION.rounds, POLICY_ITERATION.name
        longest = min(
            POLICY_ITERATION.iterations, POLICY_ITERATION.budget / sum(method.work(r) * r.share for r in rounds)
        )
        counts = [math.ceil(each.share * longest) for each in rounds]
        if iterations is not None:  # as many rounds as fit, and the last takes the rest
            counts = counts[: max(1, int(np.searchsorted(np.cumsum(counts), iterations)))]
            counts[-1] += iterations - sum(counts)
        for method.round, count in zip(rounds, counts, strict=False):
            needed = trainer.seconds_for_work(count * method.work(method.round))
            last = not trainer.timer.allows(SEARCH.room_for_more * needed, CONVERGENCE)  # then it takes all the time
            count *= math.ceil(SEARCH.room_for_more) if last and iterations is None else 1
            try:
                trainer.run(method, count, method.work(method.round), name, CONVERGENCE, paths)
                paths = self._tighten(method, paths)
            finally:  # Ctrl-C too keeps the best
                before, found = self.score, trainer.record(method.candidate.policy, paths)
                if found.beats(before):
                    self._best_actor, self.score = method.candidate.policy.copy(), found
            saving = (trainer.state.progress.zero_control_cost or 0.0) - self.score.cost
            size = max(self.score.size, min(abs(self.score.cost), saving))
            self.gains += [(before.merit - self.score.merit) / size] * math.isfinite(before.merit)
            if last or (iterations is None and self._has_ended(method, before, found)):
                break

    def _tighten(self, method: PolicyIteration, paths: ValidationPaths) -> ValidationPaths:
        """Training and every score go on under the margin that this round's policy needs."""
        if self._tightening is None or not self._trainer.timer.allows(0, CONVERGENCE):
            return paths
        actor = method.candidate.policy
        self.margin = self._tightening.for_policy(folded(actor.copy(), self._shape), actor, paths)
        paths, method.parameters = tightened(paths, self.margin), method.parameters._replace(tightening=self.margin)
        if self._best_actor is not None:
            self.score = score(self._best_actor, paths)
        return paths

    def _has_ended(self, method: PolicyIteration, before: Score, found: Score) -> bool:
        """Once a round has changed nothing, or gains too little to catch up with a policy that explains its paths."""
        rival, size = self._trainer.best, min(self.score.size, self._trainer.best.size)
        lead = (rival.merit - self.score.merit) / size
        if lead < -POLICY_ITERATION.hopeless and rival.residual < RECIPE.large_residual and len(self.gains) > 1:
            return -lead > SEARCH.catching_up * (before.merit - self.score.merit) / size
        idle = self._trainer.state.progress.zero_control_cost or 0.0
        if method.round.exploration > POLICY_ITERATION.still_exploring and abs(found.cost - idle) < RECIPE.near * size:
            return False  # it may yet find a goal
        least = method.round.least_gain * self._trainer.settings.tolerance
        return abs(before.merit - found.merit) / size < least


def iterate_policies(
    task: Problem, trainer: Trainer, open_engine: OpenEngine, engines: ExitStack, cause: str, iterations: int | None
) -> None:
    """If the first policy loses, the trainer moves to an engine in `engines`."""
    state, problem, settings = trainer.state, trainer.engine.fbsde.problem, trainer.settings
    head = "switch" if problem.choices is None else "choice"
    shape = settings.architecture(problem, head)
    trainer.validate_on(trainer.paths.enough_for(trainer.best, shape))
    deployed = replace(state.controller(task), head=head)
    tightening = Tightening(deployed) if task.constraint and task.needs_estimator else None
    rounds, spent = Rounds(trainer, open_engine, head, shape, tightening), trainer.work
    try:
        with trainer.timer.share(SEARCH.time_share):
            rounds.run(iterations)
        trainer.work = spent  # it has a budget of its own
        if rounds.margin:
            trainer.validate_on(tightened(trainer.paths, rounds.margin))
        if state.head != head and state.plan is not None:
            trainer.train(remaining(state.progress.schedule, state.progress.stages_done), rival=rounds.score.merit)
    finally:  # Ctrl-C too keeps the best
        first, best = trainer.best, rounds.best
        if best is not None and (rounds.score.beats(first) or not state.history):
            trainer.consider_on(engines.enter_context(open_engine(settings.fbsde(problem, head), best)), best)
    costs = f"{figure(rounds.score.cost)} against {figure(first.cost)}"
    outcome = f"found nothing better: {costs}"
    if trainer.best is not first:
        trainer.begin(Candidate(state.policy), "after_search")
        trainer.last_gain, outcome = rounds.next_gain, f"gave a cost of {costs}"
    earlier = state.progress.route.partition(" Policy iteration")[0]
    failed = not rounds.score.merit < first.merit + POLICY_ITERATION.no_check * first.size
    route = f"{earlier} Policy iteration, as {cause}, {outcome}.".strip()
    checked: dict = {} if failed else {"second_search": "done", "rival_minima": []}
    state.progress = replace(state.progress, route=route, compared=True, comparison_failed=failed, **checked)
