"""The training loop: cycles of Adam under a cosine learning rate, until a cycle no longer changes the cost."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from fbsde_gym.checks import InputError
from fbsde_gym.evaluation.curves import CurvePoint
from fbsde_gym.problems.problem import Problem
from fbsde_gym.progress import notify
from fbsde_gym.solver import scales
from fbsde_gym.solver.adam import Adam
from fbsde_gym.solver.fbsde import Engine
from fbsde_gym.solver.networks import Policy
from fbsde_gym.solver.objectives import Paper, Robust, cost_size, loss_and_gradient
from fbsde_gym.solver.sampling import draw_paths, estimate_value, largest_batch, rollouts
from fbsde_gym.solver.schedule import OPENING, Cycle, plan
from fbsde_gym.solver.settings import Settings

_AUTO_GUESSES = 4
_TUNED_WIDTH = 32
_HOPELESS = 1.0  # a guess this many times the best cost behind it is dropped
_VALIDATE_EVERY = {"compiled": 400, "torch": 50}  # bounds the work that Ctrl-C can lose
_VALIDATION_PATHS = 4096
_LARGEST_WEIGHT = 1e6  # far beyond it, a good float32 score can be an accident of overflow
_TRAINING, _VALIDATION, _VALUE = 1, 2, 3  # random streams


Checkpoint = CurvePoint  # its name in the first release


@dataclass
class Run:
    """All that training has achieved. It is whole at every moment, so it can be saved and resumed."""

    policy: Policy  # the best so far
    value: float = float("nan")
    cycles_done: int = 0
    iterations: int = 0
    history: list[CurvePoint] = field(default_factory=list)


class Trainer:
    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        seed: int,
        engine: Engine,
        run: Run,
        report: Callable[[float, float, str], None] | None,
    ) -> None:
        self.problem, self.settings, self.seed = problem, settings, seed
        self.engine, self.run, self.report = engine, run, report
        self.robust = settings.objective == "robust"
        self.several_starts = bool(problem.start_spread.any())
        self.rng = self.stream(_TRAINING, run.iterations)
        seconds, self.simulated_steps, _ = run.history[-1] if run.history else (0.0, 0, 0.0)
        self.began = time.perf_counter() - seconds
        self.skipped, self.first_iteration = 0, run.iterations
        self.best_score, self.best_cost, self.cost_size = np.inf, np.nan, 1.0

    def train(self, iterations: int | None) -> None:
        """Run until converged, or for exactly `iterations`."""
        run = self.run
        self.validate(run.policy)
        if not np.isfinite(self.best_score):
            raise InputError(
                "The cost is NaN or infinite before training. "
                "Make f, G, Sigma, q and g finite wherever the noise can take the state."
            )
        if iterations is None and run.cycles_done == 0 and self.robust:
            self.search()
        blurred = None
        for cycle in plan(run.cycles_done, iterations, self.several_starts):
            before = self.best_score
            policy = self.run_cycle(blurred or run.policy, cycle, run.cycles_done, f"cycle {run.cycles_done + 1}")
            score = self.validate(policy)
            # A cycle under extra noise is not meant to score best, so the next carries on from it all the same.
            blurred = policy if cycle.noise > 1 and score < self.best_score + _HOPELESS * self.cost_size else None
            run.cycles_done += 1
            change = max(abs(score - before), before - self.best_score) / (self.cost_size if self.robust else before)
            if iterations is None and change < self.settings.tolerance and cycle.may_end:
                break
        if self.skipped > (tried := run.iterations - self.first_iteration) / 4:
            notify(
                f"skipped {self.skipped:,} of {tried:,} iterations, as the loss or its gradient was not finite. "
                "Look in the model for a root, a logarithm or a division at zero."
            )
        if self.robust:  # on fresh noise: the best of many validations is a lucky one
            run.value = estimate_value(self.problem, self.engine, run.policy, self.stream(_VALUE))

    def search(self) -> None:
        """Run the opening cycles from several first guesses. Validation keeps the best."""
        guesses, first = self.settings.guesses, self.run.policy
        if guesses == "auto":
            # With several starts, leading after the opening says little about the end.
            guesses = _AUTO_GUESSES if self.engine.name == "compiled" and not self.several_starts else 1
        opening, leaders = plan(0, None, self.several_starts)[:OPENING], [math.inf] * OPENING
        for guess in range(guesses):
            policy = scales.with_first_guess(self.problem, first, self.rng, guess) if guess else first
            for number, cycle in enumerate(opening):
                policy = self.run_cycle(policy, cycle, number, f"guess {guess + 1} of {guesses}")
                self.validate(policy)
                J, _ = self.engine.forward(policy, *self.draw(cycle.batch), cycle.terminal_weight)
                leaders[number] = min(leaders[number], J.mean())
                if guess and not J.mean() < leaders[number] + _HOPELESS * abs(leaders[number]):
                    break
        self.run.cycles_done = OPENING

    def run_cycle(self, policy: Policy, cycle: Cycle, number: int, label: str) -> Policy:
        """A copy of `policy`, trained for one cycle."""
        problem, settings, engine = self.problem, self.settings, self.engine
        largest, terminal_weight = largest_batch(policy.architecture), cycle.terminal_weight if self.robust else 1.0
        batch = min(cycle.batch, largest) if settings.batch_size == "auto" else settings.batch_size
        J, _ = engine.forward(policy, *self.draw(largest), terminal_weight)
        if number == 0:
            policy = scales.follow(problem, policy.copy(), engine.states(), 1.0)
        else:
            policy = scales.focus(problem, policy, engine.states())
        objective = self.objective(cost_size(J[np.isfinite(J)]))
        optimiser = Adam(policy.weights.size, cycle.clip)
        # Adam moves every weight alike, so a wider layer's output moves further.
        peak = cycle.rate * min(1, _TUNED_WIDTH / max(policy.architecture.hidden))
        for done in range(cycle.iterations):
            starts, noise = self.draw(batch, cycle.noise)
            loss, gradient = loss_and_gradient(engine, objective, policy, starts, noise, terminal_weight)
            phase = done / cycle.iterations
            rate = peak * min(1, (done + 1) / 20) * (1 + math.cos(math.pi * phase)) / 2
            if not (math.isfinite(loss) and optimiser.step(policy.weights, gradient, settings.learning_rate * rate)):
                self.skipped += 1
            if number == 0 and done % 10 == 0 and phase < 0.6:
                policy = scales.follow(problem, policy, engine.states(), 0.2)
            self.run.iterations += 1
            if self.report:
                self.report(done + 1, cycle.iterations, f"{label}, cost {self.best_cost:.3f}")
            if (done + 1) % _VALIDATE_EVERY[engine.name] == 0 and phase < 0.9:
                self.validate(policy)
        return policy

    def objective(self, size: float) -> Robust | Paper:
        if not self.robust:
            return Paper(self.settings.weight_decay)
        return Robust(self.settings.variance_weight / size, self.several_starts)

    def validate(self, policy: Policy) -> float:
        """Score `policy` on fixed noise, and keep it if it is the best. A NaN is never the best."""
        paths = _VALIDATION_PATHS * (4 if self.several_starts else 1)
        J, Y = np.hstack(list(rollouts(self.problem, self.engine, policy, self.stream(_VALIDATION), paths)))
        cost = float(Y.mean())
        score = cost if self.robust else self.objective(1.0)(policy, J, Y).value
        self.simulated_steps += J.size * self.problem.steps
        if not np.abs(policy.weights).max() < _LARGEST_WEIGHT:
            score = math.nan
        if math.isfinite(score):
            if score < self.best_score:
                self.best_score, self.best_cost, self.cost_size = score, cost, cost_size(J)
                self.run.policy, self.run.value = policy.copy(), cost if self.robust else float(policy.weights[-1])
            self.run.history.append(CurvePoint(time.perf_counter() - self.began, self.simulated_steps, cost))
        return score

    def draw(self, batch: int, scale: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        self.simulated_steps += batch * self.problem.steps
        starts, noise = draw_paths(self.problem, self.rng, batch)
        return starts, noise if scale == 1 else scale * noise

    def stream(self, *key: int) -> np.random.Generator:
        return np.random.Generator(np.random.SFC64(np.random.SeedSequence(self.seed, spawn_key=key)))
