"""One cycle of training: Adam restarts, and its learning rate falls along a cosine."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fbsde_gym.solver import scales
from fbsde_gym.solver.adam import Adam
from fbsde_gym.solver.fbsde import FBSDE, Engine, Knobs
from fbsde_gym.solver.networks import Policy
from fbsde_gym.solver.objectives import Chance, Criterion, Paper, Robust, cost_size, loss_and_gradient
from fbsde_gym.solver.sampling import Paths, Sampler, largest_batch
from fbsde_gym.solver.schedule import Cycle
from fbsde_gym.solver.settings import Settings

_TUNED_WIDTH = 32
_WARM_UP = 20
_RISE, _BACK_OFF = 0.5, 0.3  # a loss this far above the cycle's first takes the weights back, and cuts the rate
_LEAST_CAUTION = 1e-3  # a loss that still rises at this share of the rate rises by chance
_ADVERSARYS_VARIANCE = 25.0  # times λ: under risk aversion, Var[Y] is what trains the adversary
JUMP_BOOST = 2.0


@dataclass
class Candidate:
    """A policy in training, with what it has learnt of how to be trained."""

    policy: Policy
    chance: Chance | None
    caution: float = 1.0  # multiplies the learning rate
    settled: bool = True  # whether its input scales fit its paths yet


class _Watch:
    """Tells when the smoothed loss has risen well above the cycle's first."""

    def __init__(self, first: float, spread: float) -> None:
        self._first, self._recent = first, first
        self._ceiling = first + _RISE * max(1.0, abs(first), spread)

    def has_risen(self, loss: float) -> bool:
        one_batch = min(loss, 2 * self._ceiling - self._first + 1)  # a single wild one is no trend
        self._recent += 0.05 * (one_batch - self._recent)
        if risen := self._recent > self._ceiling:
            self._recent = self._first
        return risen


class Descent:
    """Runs cycles, and calls `after(candidate, done, cycle)` after each iteration."""

    def __init__(
        self,
        fbsde: FBSDE,
        settings: Settings,
        engine: Engine,
        rng: np.random.Generator,
        after: Callable[[Candidate, int, Cycle], None],
    ) -> None:
        self.fbsde, self.settings, self.engine, self.rng, self.after = fbsde, settings, engine, rng, after
        self.knobs = Knobs(control_size=fbsde.problem.u_scale)
        self.criterion = Criterion(settings.risk_aversion, settings.cvar)
        self.simulated_steps = self.skipped = 0

    def run(self, candidate: Candidate, cycle: Cycle, sampler: Sampler | None = None) -> None:
        problem, engine, batch = self.fbsde.problem, self.engine, self.batch(candidate, cycle)
        sampler, following = sampler or Sampler(self.fbsde, self.rng), not candidate.settled
        start, knobs, objective, watch = self._begin(candidate, cycle, sampler.draw(max(batch, 128)))
        policy, optimiser, began = start.copy(), Adam(engine, start.weights.size, cycle.clip), 0
        # Adam moves every weight alike, so a wider layer's output moves further.
        peak = self.settings.learning_rate * cycle.rate * min(1, _TUNED_WIDTH / max(policy.architecture.hidden))
        for done in range(cycle.iterations):
            loss, gradient = loss_and_gradient(engine, objective, policy, sampler.draw(batch, JUMP_BOOST), knobs)
            phase, warmth = done / cycle.iterations, min(1, (done - began + 1) / _WARM_UP)
            rate = candidate.caution * peak * warmth * (1 + math.cos(math.pi * phase)) / 2
            if not (math.isfinite(loss) and optimiser.step(policy.weights, gradient, rate)):
                self.skipped += 1
            elif watch and candidate.caution > _LEAST_CAUTION and watch.has_risen(loss):
                policy, optimiser, began = start.copy(), Adam(engine, start.weights.size, cycle.clip), done
                candidate.caution *= _BACK_OFF
            if following and done % 10 == 0 and phase < 0.6:
                policy = scales.follow(problem, policy, self.inputs(policy), 0.2)
            candidate.policy = policy
            self.simulated_steps += batch * problem.steps
            self.after(candidate, done + 1, cycle)

    def _begin(
        self, candidate: Candidate, cycle: Cycle, trial: Paths
    ) -> tuple[Policy, Knobs, Robust | Paper, _Watch | None]:
        """Fit the scales of the inputs and of the cost to a trial batch."""
        problem, policy = self.fbsde.problem, candidate.policy.copy()
        knobs = self.knobs._replace(
            terminal_weight=cycle.terminal_weight, noise_scale=1.0 if self.fbsde.theta else cycle.noise
        )
        totals = self.engine.forward(policy, trial.starts, trial.noise, knobs)
        inputs, size = self.inputs(policy), cost_size(totals.J)
        policy = (
            scales.focus(problem, policy, inputs) if candidate.settled else scales.follow(problem, policy, inputs, 1.0)
        )
        spread, candidate.settled = scales.whole_episode(problem, policy, inputs)[1][: problem.state_dim], True
        objective, watch = self.objective(candidate, size, cycle), None
        # A tail's estimate is too noisy to show a trend, and a constraint's price raises the loss on purpose.
        if isinstance(objective, Robust) and cycle.watched and not (candidate.chance or self.settings.cvar):
            watch = _Watch(objective(policy, totals).value, totals.J.std() / size)
        return policy, knobs._replace(cost_size=size, flatness=spread / size / cycle.steepest), objective, watch

    def batch(self, candidate: Candidate, cycle: Cycle) -> int:
        if self.settings.batch_size != "auto":
            return int(self.settings.batch_size)
        return min(cycle.batch, largest_batch(candidate.policy.architecture))

    def inputs(self, policy: Policy) -> np.ndarray:
        return self.engine.paths()[0][:-1, : policy.architecture.inputs, :256]

    def objective(self, candidate: Candidate, size: float, cycle: Cycle) -> Robust | Paper:
        problem, settings = self.fbsde.problem, self.settings
        if settings.objective == "paper":
            return Paper(settings.weight_decay)
        paired = problem.several_starts or problem.jumps is not None
        weight = settings.variance_weight * (_ADVERSARYS_VARIANCE if self.fbsde.theta else cycle.variance)
        return Robust(weight, size, paired, self.criterion, cycle.tail_share, candidate.chance)
