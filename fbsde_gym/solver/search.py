"""The actor-critic search as rounds of the training loop, and its use as a check on a first policy."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fbsde_gym.control.networks import Architecture, Policy, folded
from fbsde_gym.evaluation.results import figure
from fbsde_gym.solver.descent import Candidate
from fbsde_gym.solver.engines import Engine, OpenEngine, selection
from fbsde_gym.solver.fbsde import RolloutParameters
from fbsde_gym.solver.initialisers.actor_critic.exploration import explore
from fbsde_gym.solver.initialisers.actor_critic.method import ActorCritic, new_actor
from fbsde_gym.solver.initialisers.actor_critic.signals import time_signals
from fbsde_gym.solver.initialisers.actor_critic.windows import Windowed
from fbsde_gym.solver.recipe import RECIPE, SEARCH
from fbsde_gym.solver.sampling import stream
from fbsde_gym.solver.scales import initial_policy
from fbsde_gym.solver.settings import Settings
from fbsde_gym.solver.state import TrainState
from fbsde_gym.solver.train import Trainer, remaining
from fbsde_gym.solver.validate import Score, ValidationPaths, score

_LABEL = "actor-critic search"


class Search:
    """It gives a policy of that `shape`. For "fc", its one network's clock is folded into each step's biases.

    `engine_for` gives a plain engine for such a policy. Opening one may compile, so that is put off.
    """

    def __init__(
        self, trainer: Trainer, open_engine: OpenEngine, shape: Architecture, engine_for: Callable[[Policy], Engine]
    ) -> None:
        self._trainer, self._open_engine, self._shape, self._engine_for = trainer, open_engine, shape, engine_for
        self.best: Candidate | None = None
        self.cost = math.inf  # the best one's criterion, with what it is charged for breaking a constraint

    def run(self, rng: np.random.Generator, rival: Score | None = None) -> Policy:
        trainer, plain, plan = self._trainer, self._trainer.engine.fbsde, self._trainer.state.plan
        fbsde = Windowed(plain.problem, plain.head, through=plain.through, tail=trainer.settings.cvar)
        problem, size = plain.problem, trainer.best.size
        control_size = np.minimum(trainer.paths.parameters.control_size, problem.control_size)
        starts = int(np.clip(trainer.timer.left / SEARCH.exploring_seconds, 0.25, 1) * SEARCH.explored_starts)
        region = explore(problem, control_size, plan.x[:-1] if plan else None, rng, starts)
        region = region.with_cost(size) if fbsde.tail else region
        signals = time_signals(problem) if self._shape.kind == "fc" else None
        actor = new_actor(fbsde, replace(self._shape, kind="mlp", stride=1, signals=signals), region, control_size, rng)
        penalty = SEARCH.penalty * size / problem.weights_with_tail.sum()
        parameters = trainer.paths.parameters._replace(control_size=control_size, penalty=penalty)
        with self._open_engine(fbsde, actor) as engine:
            paths = replace(trainer.paths, engine=engine)
            method = ActorCritic(engine, actor, region, parameters, rng, trainer.settings.violation_rate)
            self._rounds(method, paths, rival)
        assert self.best is not None
        may_win = rival is None or self.cost < rival.merit + RECIPE.near * rival.size
        if problem.constraint and not problem.is_endless and may_win:
            engine, sampler = self._engine_for(self.best.policy), trainer.sampler(_LABEL)
            (stage,) = RECIPE.schedules["meeting_the_constraint"]
            self.best = trainer.descend(self.best, stage, _LABEL, sampler, engine)
            self.cost = trainer.record(self.best.policy, replace(trainer.paths, engine=engine)).merit
        return self.best.policy

    def _rounds(self, method: ActorCritic, paths: ValidationPaths, rival: Score | None) -> None:
        """Of growing length and batch, while they gain, and while the rival is in doubt and within reach."""
        trainer, timer, engine = self._trainer, self._trainer.timer, paths.engine
        work = 1e-10 * method.window * (engine.architecture.layer_offsets[-1] + engine.model_size)  # of a window
        longest = min(SEARCH.iterations, SEARCH.budget / (work * SEARCH.rounds[-1].batch))
        for number, method.round in enumerate(SEARCH.rounds):
            iterations, before = math.ceil(method.round.share * longest), self.cost
            needed = trainer.seconds_for_work(iterations * method.round.batch * work)
            if last := not timer.allows(SEARCH.room_for_more * needed, SEARCH.name):  # then it takes all the time
                iterations *= math.ceil(SEARCH.room_for_more)
            try:
                trainer.run(method, iterations, method.round.batch * work, _LABEL, SEARCH.name, paths)
            finally:  # Ctrl-C too keeps the best
                found = self._consider(method, paths)
            if last or self._has_ended(number, before, found, rival):
                break

    def _has_ended(self, number: int, before: float, found: Score, rival: Score | None) -> bool:
        """After that round, which began at the cost `before`."""
        size, other = (min(found.size, rival.size), rival.merit) if rival else (found.size, math.inf)
        behind, sound = (self.cost - other) / size, rival and rival.residual < RECIPE.large_residual
        if sound and abs(behind) < SEARCH.agreement:
            return True
        if behind >= SEARCH.agreement:
            return behind > (RECIPE.catching_up if sound else SEARCH.catching_up) * (before - self.cost) / size
        # Among many starts, the few on a border make all the difference, and short rounds seldom move it.
        tried = number >= 1 + self._trainer.engine.fbsde.problem.several_starts
        least_gain = SEARCH.rounds[number].least_gain * self._trainer.settings.tolerance
        return tried and (min(before, other) - self.cost) / size < least_gain

    def _consider(self, method: ActorCritic, paths: ValidationPaths) -> Score:
        actor = method.candidate.policy
        found = penalised = self._trainer.record(actor, paths)
        if (problem := paths.engine.fbsde.problem).constraint and not problem.is_endless:
            parameters = paths.parameters._replace(penalty=method.parameters.penalty)
            penalised = score(actor, replace(paths, parameters=parameters))
        cost = found.merit if problem.is_endless or not math.isfinite(found.merit) else penalised.cost
        if self.best is None or cost < self.cost:
            multiplier = method.share.multiplier if method.share else self._trainer.state.progress.multiplier
            self.best, self.cost = Candidate(folded(actor.copy(), self._shape), multiplier=multiplier), cost
        return found


def search_alone(engine: Engine, rng: np.random.Generator) -> Policy:
    """For the mean cost, in a training run of its own."""
    fbsde, shape = engine.fbsde, engine.architecture
    state = TrainState(initial_policy(fbsde.problem, fbsde.head, shape, rng), fbsde.head)
    settings = Settings(shape.kind, "robust", shape.hidden, "auto", "auto", 0.02, 0.0, 0.0, 1e-3)
    parameters = RolloutParameters(control_size=fbsde.problem.control_size)
    trainer = Trainer(state, ValidationPaths(engine, settings, parameters, 0, RECIPE.fewest_paths), 0.0)
    return Search(trainer, partial(selection.open_engine, engine.name), shape, lambda _: engine).run(rng)


def second_search(trainer: Trainer, open_engine: OpenEngine, engines: ExitStack) -> None:
    """The first policy trains on only while it may win. If it loses, the trainer moves to an engine in `engines`."""
    state, fbsde, opened = trainer.state, trainer.engine.fbsde, list[Engine]()

    def engine_for(policy: Policy) -> Engine:
        opened[:] = opened or [engines.enter_context(open_engine(fbsde, policy))]
        return opened[0]

    shape = trainer.settings.architecture(fbsde.problem, state.head, for_search=True)
    trainer.validate_on(trainer.paths.enough_for(trainer.best, shape))
    search, spent = Search(trainer, open_engine, shape, engine_for), trainer.work
    try:
        with trainer.timer.share(SEARCH.time_share):
            search.run(stream(trainer.paths.seed, "second search"), trainer.best)
        trainer.work = spent  # it has a budget of its own
        with trainer.timer.share(1.0 if trainer.best.merit < search.cost else 0.3):
            trainer.train(remaining(state.progress.schedule, state.progress.stages_done), rival=search.cost)
    finally:  # Ctrl-C too keeps the best
        first, second = trainer.best, search.cost
        if search.best and second < first.merit + SEARCH.agreement * first.size:
            second = trainer.consider_on(engine_for(search.best.policy), search.best.policy).cost
    if won := trainer.best is not first:
        assert search.best
        trainer.begin(search.best._replace(policy=state.policy), "after_search")
        trainer.last_gain, outcome = 0.0, f"lowered the cost from {figure(first.cost)} to {figure(second)}"
        if second >= first.cost:  # it won by a more accurate z, or by keeping the constraint
            outcome = f"gave a policy that validates better, at a cost of {figure(second)} against {figure(first.cost)}"
    else:
        outcome = f"found nothing better: {figure(second)} against {figure(first.cost)}"
    route = f"{state.progress.route} A second, actor-critic search {outcome}."
    near = second < first.cost + SEARCH.hopeless * first.size
    checked: Any = "due" if SEARCH.name in trainer.timer.left_out else "done" if near else "none"
    minima = [] if won else state.progress.rival_minima
    state.progress = replace(state.progress, route=route, second_search=checked, rival_minima=minima)
    # Whole paths teach nothing that windows did not, where z already explains them or a critic stands for their end.
    if won and not fbsde.problem.is_endless and trainer.best.residual > RECIPE.large_residual:
        trainer.work = 0.0  # the first policy has used up the budget
        trainer.train(RECIPE.schedules["after_search"])
