"""One stage of gradient descent: a warm restart of Adam, under a learning rate that falls along a cosine."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fbsde_gym.control.networks import Policy
from fbsde_gym.solver import scales
from fbsde_gym.solver.adam import Adam
from fbsde_gym.solver.engines import Engine
from fbsde_gym.solver.fbsde import RolloutParameters
from fbsde_gym.solver.initialisers.actor_critic.soap import Soap
from fbsde_gym.solver.objectives import Chance, Paper, Robust, ShareOfSteps, cost_size, loss_and_gradient
from fbsde_gym.solver.recipe import RECIPE, Stage
from fbsde_gym.solver.sampling import PathSource
from fbsde_gym.solver.settings import Settings


class Candidate(NamedTuple):
    """A policy in training."""

    policy: Policy
    scaled: bool = True  # whether its input scales fit its paths yet
    rate_factor: float = 1.0  # multiplies the learning rate
    multiplier: float | None = None  # the constraint's Lagrange multiplier


class _DivergenceTest:
    """Tells when the smoothed loss has risen well above the stage's first."""

    def __init__(self, first: float, spread: float) -> None:
        self._first, self._recent = first, first
        self._ceiling = first + RECIPE.rise * max(1.0, abs(first), spread)

    def has_risen(self, loss: float) -> bool:
        one_batch = min(loss, 2 * self._ceiling - self._first + 1)  # a single wild one is no trend
        self._recent += 0.05 * (one_batch - self._recent)
        if risen := self._recent > self._ceiling:
            self._recent = self._first
        return risen


class Descent:
    """A `Method` on whole paths."""

    _policy: Policy
    _optimiser: Adam

    def __init__(
        self,
        candidate: Candidate,
        stage: Stage,
        engine: Engine,
        source: PathSource,
        settings: Settings,
        parameters: RolloutParameters,
        offset: float = 0.0,
    ) -> None:
        problem, share = engine.fbsde.problem, stage.risk_share
        noise = 1.0 if engine.fbsde.theta and share else stage.noise  # the push is exact for the true noise alone
        parameters = parameters._replace(terminal_weight=stage.terminal_weight, noise_scale=noise, risk_share=share)

        # A trial batch sets the scales of the inputs and of the cost.
        trial = source.draw(max(stage.batch, 128))
        totals = engine.forward(candidate.policy, trial.starts, trial.noise, parameters)
        if not (candidate.scaled and stage.terminal_weight == 1 and cost_size(totals.J - offset) < cost_size(totals.J)):
            offset = 0.0  # it was measured on another policy, or under another terminal weight
        inputs, size = _inputs(engine), max(cost_size(totals.J - offset), problem.least_effort)
        if candidate.scaled:
            start = scales.per_step(problem, candidate.policy, inputs)
        else:
            start = scales.tracked(problem, candidate.policy, inputs, 1.0)
        spread = scales.whole_episode(problem, start, inputs)[1][: problem.state_dim]
        self._parameters = parameters._replace(cost_size=size, adjoint_scale=spread / size / stage.adjoint_clip)

        multiplier = candidate.multiplier or RECIPE.first_multiplier
        kind = ShareOfSteps if problem.is_discounted else Chance
        self._chance = None if problem.constraint is None else kind(settings.violation_rate, multiplier)
        self._objective, self._divergence = _objective(engine, settings, stage, size, offset, self._chance), None
        # A tail's estimate is too noisy for a trend, a multiplier raises the loss on purpose, and cloning is stable.
        if isinstance(self._objective, Robust) and stage.variance and not (self._chance or settings.cvar):
            self._divergence = _DivergenceTest(self._objective(start, totals).value, totals.J.std() / size)

        self._peak = settings.learning_rate * stage.rate * min(1, RECIPE.tuned_width / max(engine.architecture.hidden))
        self._warm_up = RECIPE.warm_up if stage.warms_up and engine.architecture.kind != "fc" else 1
        self._stage, self._engine, self._source, self._start = stage, engine, source, start
        self._scaled, self._factor, self.simulated_steps = candidate.scaled, candidate.rate_factor, 0
        self._restart()

    @property
    def candidate(self) -> Candidate:
        return Candidate(self._policy, True, self._factor, self._chance.multiplier if self._chance else None)

    def iterate(self, done: int, phase: float) -> bool:
        engine, paths = self._engine, self._source.draw(self._stage.batch, RECIPE.jump_boost)
        loss, gradient = loss_and_gradient(engine, self._objective, self._policy, paths, self._parameters)
        rate = self._factor * self._peak * min(1, (done + 1) / self._warm_up) * (1 + math.cos(math.pi * phase)) / 2
        finite = math.isfinite(loss) and self._optimiser.step(self._policy.weights, gradient, rate)
        if finite and self._divergence and self._factor > RECIPE.least_rate_factor and self._divergence.has_risen(loss):
            self._restart()
            self._factor *= RECIPE.back_off
        if not self._scaled and done % 10 == 0 and phase < RECIPE.scale_tracking_until:
            self._policy = scales.tracked(engine.fbsde.problem, self._policy, _inputs(engine), RECIPE.scale_tracking)
        self.simulated_steps = self._stage.batch * len(paths.noise)
        return finite

    def _restart(self) -> None:
        self._policy = self._start.copy()
        if self._stage.preconditioned:
            self._optimiser = Soap(self._engine, self._policy.architecture)
        else:
            self._optimiser = Adam(self._engine, self._policy.weights.size, self._stage.gradient_clip)


def _inputs(engine: Engine) -> np.ndarray:
    return scales.inputs_along(engine, engine.paths()[0][..., :256])


def _objective(
    engine: Engine, settings: Settings, stage: Stage, size: float, offset: float, chance: Chance | None
) -> Robust | Paper:
    if settings.objective == "paper":
        return Paper(settings.weight_decay)
    problem = engine.fbsde.problem
    paired = problem.several_starts or problem.jumps is not None
    criterion = replace(settings.criterion, theta=settings.risk_aversion * stage.risk_share)
    weight = settings.variance_weight * (RECIPE.adversary_variance if criterion.theta else stage.variance)
    return Robust(weight, size, paired, criterion, stage.risk_share, chance, offset)
