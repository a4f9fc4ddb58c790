"""One cycle of training: Adam restarts, and its learning rate falls along a cosine."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fbsde_gym.solver import scales
from fbsde_gym.solver.adam import Adam
from fbsde_gym.solver.fbsde import FBSDE, Engine, Knobs
from fbsde_gym.solver.networks import Policy
from fbsde_gym.solver.objectives import Chance, Criterion, Paper, Robust, cost_size, loss_and_gradient
from fbsde_gym.solver.sampling import Sampler, largest_batch
from fbsde_gym.solver.schedule import Cycle
from fbsde_gym.solver.settings import Settings

_TUNED_WIDTH = 32
_WARM_UP = 20
_RISE, _BACK_OFF = 0.5, 0.3  # a loss this far above the cycle's first takes the weights back, and cuts the rate
_ADVERSARYS_VARIANCE = 25.0  # times λ: under risk aversion, Var[Y] is what trains the adversary
JUMP_BOOST = 2.0


@dataclass
class Candidate:
    """A policy in training, with what it has learnt of how to be trained."""

    policy: Policy
    chance: Chance | None
    caution: float = 1.0  # multiplies the learning rate
    settled: bool = True  # whether its input scales fit its paths yet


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
        problem, settings, engine = self.fbsde.problem, self.settings, self.engine
        sampler, robust, batch = (
            sampler or Sampler(self.fbsde, self.rng),
            settings.objective == "robust",
            self.batch(candidate, cycle),
        )
        knobs = self.knobs._replace(
            terminal_weight=cycle.terminal_weight if robust else 1.0,
            noise_scale=1.0 if self.fbsde.theta else cycle.noise,
        )
        trial = sampler.draw(max(batch, 128))
        totals = engine.forward(candidate.policy, trial.starts, trial.noise, knobs)
        following, candidate.settled = not candidate.settled, True
        policy = candidate.policy.copy()
        inputs = self.inputs(policy)
        policy = scales.follow(problem, policy, inputs, 1.0) if following else scales.focus(problem, policy, inputs)
        size, spread = cost_size(totals.J), scales.whole_episode(problem, policy, inputs)[1]
        knobs = knobs._replace(cost_size=size, flatness=spread[: problem.state_dim] / size / cycle.steepest)
        objective = self.objective(candidate, knobs.cost_size, cycle)
        first = recent = (
            replace(objective, chance=None)(policy, totals).value if isinstance(objective, Robust) else math.inf
        )
        ceiling = (
            first + _RISE * max(1.0, abs(first), totals.J.std() / knobs.cost_size)
            if cycle.watched and not candidate.chance
            else math.inf
        )
        optimiser, began, start = Adam(engine, policy.weights.size, cycle.clip), 0, policy.copy()
        # Adam moves every weight alike, so a wider layer's output moves further.
        peak = settings.learning_rate * cycle.rate * min(1, _TUNED_WIDTH / max(policy.architecture.hidden))
        for done in range(cycle.iterations):
            loss, gradient = loss_and_gradient(engine, objective, policy, sampler.draw(batch, JUMP_BOOST), knobs)
            phase = done / cycle.iterations
            rate = (
                candidate.caution * peak * min(1, (done - began + 1) / _WARM_UP) * (1 + math.cos(math.pi * phase)) / 2
            )
            if not (math.isfinite(loss) and optimiser.step(policy.weights, gradient, rate)):
                self.skipped += 1
            elif (
                ceiling < math.inf
                and (recent := recent + 0.05 * (min(loss, 2 * ceiling - first + 1) - recent)) > ceiling
            ):
                policy, optimiser, began, recent = (
                    start.copy(),
                    Adam(engine, policy.weights.size, cycle.clip),
                    done,
                    first,
                )
                candidate.caution *= _BACK_OFF
            if following and done % 10 == 0 and phase < 0.6:
                policy = scales.follow(problem, policy, self.inputs(policy), 0.2)
            candidate.policy = policy
            self.simulated_steps += batch * problem.steps
            self.after(candidate, done + 1, cycle)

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
        return Robust(
            settings.variance_weight * (_ADVERSARYS_VARIANCE if self.fbsde.theta else cycle.variance),
            size,
            paired,
            self.criterion,
            cycle.tail_share,
            candidate.chance,
        )
