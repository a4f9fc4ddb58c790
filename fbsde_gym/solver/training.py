"""The training loop: cycles of Adam, until one no longer pays."""

from __future__ import annotations

import math
import time
from collections.abc import Callable

import numpy as np

from fbsde_gym.checks import InputError
from fbsde_gym.evaluation.curves import CurvePoint
from fbsde_gym.solver import fidelity
from fbsde_gym.solver.cycles import Candidate, Descent
from fbsde_gym.solver.diagnosis import Evidence
from fbsde_gym.solver.fbsde import FBSDE, Engine
from fbsde_gym.solver.networks import Policy
from fbsde_gym.solver.objectives import Chance
from fbsde_gym.solver.run import Run
from fbsde_gym.solver.sampling import Sampler
from fbsde_gym.solver.schedule import Cycle, remaining
from fbsde_gym.solver.settings import Settings
from fbsde_gym.solver.validation import Validator, stream

Checkpoint = CurvePoint  # its name in the first release
Report = Callable[[float, float, str], None]

# Work is counted, not timed, so that a seed gives the same run on a busy machine. A unit is about a core-second.
_VALIDATE_EVERY = {"compiled": 3.0, "torch": 0.03}  # bounds the work that Ctrl-C can lose
_BUDGET = {"compiled": 25.0, "torch": 0.3}
_HOPELESS = 1.0  # a cycle that ends this many times the best cost behind it is undone
_FEWEST_PATHS = 20  # that the entropic risk may rest on, in effect
_TRAINING = 1  # random stream


class Trainer:
    def __init__(
        self,
        fbsde: FBSDE,
        settings: Settings,
        seed: int,
        engine: Engine,
        run: Run,
        evidence: Evidence,
        report: Report | None,
    ) -> None:
        self.problem = fbsde.problem
        self.settings = settings
        self.run = run
        self.evidence = evidence
        self.report = report
        self.progress, self.rng = run.progress, stream(seed, _TRAINING, run.progress.iterations)
        self.descent = Descent(fbsde, settings, engine, self.rng, self.after_iteration)
        self.descent.knobs = self.descent.knobs._replace(
            **{key: np.array(size) for key, size in self.progress.sizes.items()}
        )
        self.descent.simulated_steps = evidence.planning_steps
        earlier = run.history[-1].seconds if run.history else 0.0
        self.validate = Validator(self.descent, run, seed, evidence.began - earlier)
        self.budget, self.work, self._validated_at = _BUDGET[engine.name], 0.0, 0.0
        self.label, self.converged, self._gained = "", False, True

    def candidate(self, policy: Policy, settled: bool = True) -> Candidate:
        chance = None if self.problem.constraint is None else Chance(self.settings.violation_rate)
        return Candidate(policy, chance, settled=settled)

    def resumed(self) -> Candidate:
        self.validate(self.run.policy)
        candidate = self.candidate(self.run.policy, self.progress.cycles_done > 0 or self.run.policy.guide is not None)
        candidate.caution = self.progress.caution
        if candidate.chance and self.progress.price:
            candidate.chance.price = self.progress.price
        return candidate

    def train(self, candidate: Candidate, iterations: int | None) -> None:
        """Run until converged, or for exactly `iterations`."""
        may_end = self.converged
        for cycle in remaining(self.progress.route, self.progress.cycles_done, iterations):
            while iterations is None and cycle.batch > 128 and self.share_of_budget(candidate, cycle) > 0.4:
                cycle = cycle._replace(batch=cycle.batch // 2)
            too_dear = may_end and self.work / self.budget + self.share_of_budget(candidate, cycle) > 1.2
            if iterations is None and (self.converged or too_dear):
                break
            self.run_cycle(candidate, cycle)
            may_end = cycle.may_end
        self._conclude()

    def run_cycle(self, candidate: Candidate, cycle: Cycle) -> None:
        validate, progress, self.label = self.validate, self.progress, f"cycle {self.progress.cycles_done + 1}"
        if progress.cycles_done or progress.route != "polish":  # a plan's first cycle may yet smooth the paths
            validate.sharpen()
        before = validate.best
        self.descent.run(candidate, cycle)
        score, best = validate(candidate.policy), validate.best
        unit = before.merit if progress.route == "paper" else best.size
        gain = (before.merit - best.merit) / unit
        loss = (score.merit - best.merit) / unit
        tolerance = self.settings.tolerance
        # A cycle under extra noise, or while a constraint's price settles, is not meant to score best.
        if not loss <= (math.inf if candidate.chance else tolerance if cycle.may_end else _HOPELESS):
            candidate.policy, candidate.caution = self.run.policy, candidate.caution / 2
        progress.cycles_done, progress.caution = progress.cycles_done + 1, candidate.caution
        progress.price = candidate.chance.price if candidate.chance else None
        stalled = gain < tolerance and (loss < tolerance or not self._gained)
        self._gained = gain >= tolerance or not cycle.may_end
        self.evidence.last_gain, self.converged = gain, cycle.may_end and stalled

    def share_of_budget(self, candidate: Candidate, cycle: Cycle) -> float:
        return cycle.iterations * self.work_of(candidate, cycle) / self.budget

    def work_of(self, candidate: Candidate, cycle: Cycle) -> float:
        """Of one iteration."""
        shape, model = candidate.policy.architecture, self.descent.engine.model_size
        return 1e-10 * self.descent.batch(candidate, cycle) * shape.steps * (shape.layer_offsets[-1] + model)

    def after_iteration(self, candidate: Candidate, done: int, cycle: Cycle, validating: bool = True) -> None:
        self.progress.iterations += 1
        self.work += self.work_of(candidate, cycle)
        if self.report:
            self.report(done, cycle.iterations, f"{self.label}, cost {self.validate.best.cost:.5g}")
        if validating and self.work > self._validated_at + _VALIDATE_EVERY[self.descent.engine.name]:
            self._validated_at = self.work
            self.validate(candidate.policy)

    def _conclude(self) -> None:
        descent, run, theta, evidence = self.descent, self.run, self.settings.risk_aversion, self.evidence
        value, totals, weights = self.validate.fresh_estimate()
        evidence.skipped, evidence.violation_rate = descent.skipped, float(np.average(totals.peak > 0, weights=weights))
        evidence.mean_cost = math.nan if theta else float(np.average(totals.Y, weights=weights))
        paths = Sampler(descent.fbsde, self.rng).draw(fidelity.PATHS)
        evidence.mismatch = fidelity.mismatch(descent.fbsde, descent.engine, run.policy, paths.starts, paths.noise)
        counting = 1 / np.square(descent.criterion(totals, weights)[1]).sum() if theta else len(totals.J)
        evidence.effective_share = counting / len(totals.J)
        if theta > 0 and not counting > _FEWEST_PATHS:
            run.value = math.nan
            raise InputError(
                f"risk_aversion={theta:g} seems to be past breakdown: even under the adversary's push, a few paths "
                "make up all of E exp(θJ), so no figure can be trusted. Use a smaller θ, or cvar."
            )
        if self.settings.objective == "robust":
            run.value = value
        if run.history:
            run.history[-1] = run.history[-1]._replace(seconds=time.perf_counter() - self.validate.began)
