"""The training loop: choose a start, then run cycles until one no longer pays."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial

import numpy as np

from fbsde_gym.checks import InputError, plain
from fbsde_gym.evaluation.curves import CurvePoint
from fbsde_gym.evaluation.episodes import run_feedback
from fbsde_gym.planning.breakdown import check_risk_aversion, past_breakdown
from fbsde_gym.planning.plans import Plan, Planner
from fbsde_gym.planning.riccati import BreakdownError
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver import fidelity, imitation, scales, warm_start
from fbsde_gym.solver.cycles import Candidate, Descent
from fbsde_gym.solver.diagnosis import Evidence
from fbsde_gym.solver.fbsde import FBSDE, Engine, Knobs
from fbsde_gym.solver.heads import choose_head
from fbsde_gym.solver.networks import Policy
from fbsde_gym.solver.objectives import Chance
from fbsde_gym.solver.run import Run
from fbsde_gym.solver.sampling import Sampler
from fbsde_gym.solver.schedule import LESSONS, OPENING, ROUTES, Cycle, remaining
from fbsde_gym.solver.settings import Settings
from fbsde_gym.solver.validation import Score, Validator, stream

Checkpoint = CurvePoint  # its name in the first release
OpenEngine = Callable[[FBSDE, Policy], AbstractContextManager[Engine]]

_GUESSES, _VALLEYS = 4, 3
_HOPELESS = 1.0  # a guess this many times the best cost behind it is dropped
_ROUGH = 0.1  # above this roughness, the plan no longer explains the paths
_VALIDATE_EVERY = {"compiled": 3.0, "torch": 0.03}  # of 10¹⁰ operations: bounds the work that Ctrl-C can lose
_BUDGET = {"compiled": 50.0, "torch": 0.5}  # likewise. Training ends at the first chance after it.
_TRAINING = 1  # random stream


class Trainer:
    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        seed: int,
        run: Run,
        report: Callable[[float, float, str], None] | None,
    ) -> None:
        self.problem, self.settings, self.seed, self.run, self.report = problem, settings, seed, run, report
        self.progress, self.evidence, self.label = run.progress, Evidence(), ""
        self.rng = stream(seed, _TRAINING, run.progress.iterations)
        self.began = time.perf_counter() - (run.history[-1].seconds if run.history else 0.0)
        self.work = self.validated_at = 0.0

    def train(self, open_engine: OpenEngine, iterations: int | None) -> None:
        """Run until converged, or for exactly `iterations`."""
        run, fresh = self.run, not self.progress.route
        plans = self.make_plans() if fresh else []
        head = choose_head(self.problem, plans[0].x) if plans else run.head
        shape = self.settings.architecture(self.problem, head)
        guided = [warm_start.guided_policy(self.problem, head, shape, plan) for plan in plans]
        fbsde = self.settings.fbsde(self.problem, head)
        if head != run.head:
            run.policy, run.head = scales.initial_policy(self.problem, head, shape, self.rng), head
        with open_engine(fbsde, guided[0] if guided else run.policy) as engine:
            self.open_engine, self.descent = (
                open_engine,
                Descent(fbsde, self.settings, engine, self.rng, self.after_iteration),
            )
            self.descent.simulated_steps = self.evidence.planning_steps
            self.descent.knobs = self.descent.knobs._replace(
                **{key: np.array(size) for key, size in self.progress.sizes.items()}
            )
            self.validate = Validator(self.descent, run, self.seed, self.began)
            candidate = self.start(guided, iterations) if fresh else self.resume()
            self.follow_route(candidate, iterations)
            self.conclude()

    def make_plans(self) -> list[Plan]:
        """One for each of the best few valleys, or none for a cold start."""
        settings, theta, evidence = self.settings, self.settings.risk_aversion, self.evidence
        warm = settings.warm_start and settings.objective == "robust"
        if not (warm or theta > 0):
            return []
        planner = Planner(self.problem, self.seed)
        check_risk_aversion(planner, theta)
        costs, plans = planner.found.cost, []
        for valley in range(min(_VALLEYS, planner.rivals + 1, len(costs)) * bool(warm and np.isfinite(costs[0]))):
            try:
                plans.append(planner.plan(valley, theta))
            except BreakdownError:  # only near the plan: the check above found the criterion finite
                plans.append(planner.plan(valley))
        evidence.planning_steps, evidence.plan = planner.model.simulated_steps, plans[0] if plans else None
        if plans and planner.rivals and planner.times_found == 1:
            evidence.valleys = costs[: planner.rivals + 1].tolist()
        self.is_convex = planner.is_convex
        return plans

    def start(self, guided: list[Policy], iterations: int | None) -> Candidate:
        """Choose the route, and the candidate to take along it."""
        problem, settings, descent, progress = self.problem, self.settings, self.descent, self.progress
        cold, warm = self.run.policy, None
        for policy in guided:
            policy, sizes = warm_start.ready_to_train(
                descent.fbsde, descent.engine, policy, Sampler(descent.fbsde, self.rng).draw(128), self.rng
            )
            if warm is None:
                self.set_sizes(sizes)
                cold = replace(
                    policy, guide=None, z_scale=scales.output_scales(problem, self.run.head, sizes.control, sizes.z)
                )
                cold = scales.with_first_guess(problem, cold, self.rng, 0)
            if self.validate(policy) is self.validate.best or warm is None:
                warm = policy
        planned, idle = self.validate.best, self.validate(cold)
        if not guided and problem.constraint is not None:
            descent.engine.forward(cold, *Sampler(descent.fbsde, self.rng).draw(128)[:2], descent.knobs)
            self.set_sizes(
                warm_start.measure_sizes(descent.fbsde, *descent.engine.paths())._replace(control=problem.u_scale)
            )
        if not math.isfinite(self.validate.best.merit):
            raise InputError(
                "The cost is NaN or infinite before training. Make the model's functions finite wherever the noise "
                "can take the state, or set a state_limit."
            )
        if settings.objective == "paper" or warm is None or not planned.merit <= idle.merit + _ROUGH * planned.size:
            progress.route, candidate = (
                "paper" if settings.objective == "paper" else "search",
                self.candidate(cold, settled=False),
            )
            if iterations or settings.objective == "paper":
                return candidate
            return self.search(cold, None if warm is None else self.candidate(warm))
        progress.route, candidate = "polish", self.candidate(warm)
        if settings.cvar or problem.constraint is not None:
            progress.route, progress.cycles_done = "search", len(OPENING)
            candidate = self.candidate(_rescaled(warm, np.sqrt(warm.z_scale * cold.z_scale)))
        if iterations:
            return candidate
        if progress.route == "polish":
            self.converged = self.run_cycle(candidate, ROUTES["polish"][0])
        return self.search(cold, candidate) if self.is_in_doubt(planned, idle) else candidate

    def is_in_doubt(self, planned: Score, idle: Score) -> bool:
        """Whether a better policy may lie in another valley than the plan's."""
        best, plan = self.validate.best, self.evidence.plan
        if self.settings.guesses != "auto" or self.descent.engine.name != "compiled" or self.settings.risk_aversion:
            return self.settings.guesses not in ("auto", 1)
        if self.settings.cvar or best.roughness > _ROUGH:
            return True
        # Under a convex value, noise only ever adds to the cost. And a plan that hardly beats idling may be idling.
        assert plan is not None
        noise_helps = best.cost < plan.cost - 1e-3 * best.size and not (
            self.problem.several_starts or self.problem.constraint
        )
        return not self.is_convex and (noise_helps or idle.merit < planned.merit + 0.25 * planned.size)

    def search(self, cold: Policy, warm: Candidate | None) -> Candidate:
        """Learn from a grid where there are few states. Otherwise race cold guesses through the opening."""
        problem, settings, progress = self.problem, self.settings, self.progress
        self.converged = False
        self.validate.sharpen()
        plain_mean = not (settings.cvar or settings.risk_aversion)
        if (
            self.evidence.plan is not None
            and plain_mean
            and settings.guesses == "auto"
            and imitation.grid_points(problem)
        ):
            self.evidence.valleys = []
            if (
                self.validate(taught := self.imitate(cold)).merit
                < self.validate.best.merit + _ROUGH * self.validate.best.size
            ):
                progress.route, progress.cycles_done = "taught", 0
                return self.candidate(taught)
        guesses = _GUESSES if self.descent.engine.name == "compiled" else 1
        guesses, finals = guesses if settings.guesses == "auto" else settings.guesses, []
        rivals = [
            self.candidate(scales.with_first_guess(problem, cold, self.rng, i), settled=False) for i in range(guesses)
        ]
        if warm is not None:
            rivals.insert(1, self.candidate(_rescaled(warm.policy, np.sqrt(warm.policy.z_scale * cold.z_scale))))
        for number, rival in enumerate(rivals):
            if number > 1 and settings.guesses == "auto" and self.work > _BUDGET[self.descent.engine.name] / 12:
                break
            self.label = f"guess {number + 1} of {len(rivals)}"
            for cycle in OPENING if rival.policy.guide is None else OPENING[-1:] * 2:
                self.descent.run(rival, cycle)
            finals.append((np.nan_to_num(self.validate(rival.policy).merit, nan=np.inf), number))
        (lowest, winner), *others = sorted(finals)
        if len(others) > 1 and others[0][0] > lowest + _ROUGH * abs(lowest) and problem.constraint is None:
            self.evidence.valleys = [float(merit) for merit, _ in sorted(finals)]
        progress.route, progress.cycles_done = "search", len(OPENING)
        return rivals[winner]

    def imitate(self, cold: Policy) -> Policy:
        problem, self.label = self.problem, "learning from a grid"
        assert self.evidence.plan is not None
        lessons = imitation.Lessons(
            problem, run_feedback(partial(self.evidence.plan.control, problem), problem, 512), self.rng
        )
        pupil, task = self.candidate(cold, settled=False), imitation.Imitation(problem, self.run.head)
        with self.open_engine(task, cold) as engine:
            descent = Descent(task, self.settings, engine, self.rng, partial(self.after_iteration, validating=False))
            descent.knobs = self.descent.knobs
            for cycle in LESSONS:
                descent.run(pupil, cycle, lessons)
        self.descent.simulated_steps += lessons.simulated_steps
        return pupil.policy

    def resume(self) -> Candidate:
        self.validate(self.run.policy)
        candidate = self.candidate(
            self.run.policy, settled=self.progress.cycles_done > 0 or self.run.policy.guide is not None
        )
        candidate.caution = self.progress.caution
        if candidate.chance and self.progress.price:
            candidate.chance.price = self.progress.price
        return candidate

    converged = is_convex = False

    def follow_route(self, candidate: Candidate, iterations: int | None) -> None:
        for cycle in remaining(self.progress.route, self.progress.cycles_done, iterations):
            if iterations is None and self.converged:
                return
            self.converged = self.run_cycle(candidate, cycle) or (
                cycle.may_end and self.work > _BUDGET[self.descent.engine.name]
            )

    def run_cycle(self, candidate: Candidate, cycle: Cycle) -> bool:
        """Whether training may stop here."""
        validate, progress, self.label = self.validate, self.progress, f"cycle {self.progress.cycles_done + 1}"
        if progress.cycles_done or progress.route != "polish":
            validate.sharpen()
        before = validate.best
        self.descent.run(candidate, cycle)
        score = validate(candidate.policy)
        unit = before.merit if progress.route == "paper" else validate.best.size
        self.evidence.last_gain, loss = (
            (before.merit - validate.best.merit) / unit,
            (score.merit - validate.best.merit) / unit,
        )
        enough = self.settings.tolerance * min(
            1.0, 0.3 + validate.best.roughness / _ROUGH * (progress.route != "polish")
        )
        # A cycle under extra noise, or before a constraint's price has settled, is not meant to score best.
        if not loss <= (
            enough if cycle.may_end and not candidate.chance else _HOPELESS if not candidate.chance else math.inf
        ):
            candidate.policy, candidate.caution = self.run.policy, candidate.caution / 2
        progress.cycles_done, progress.caution = progress.cycles_done + 1, candidate.caution
        progress.price = candidate.chance.price if candidate.chance else None
        return cycle.may_end and self.evidence.last_gain < enough and loss < enough

    def after_iteration(self, candidate: Candidate, done: int, cycle: Cycle, validating: bool = True) -> None:
        shape = candidate.policy.architecture
        self.progress.iterations += 1
        self.work += (
            1e-10 * self.descent.batch(candidate, cycle) * shape.steps * (shape.layer_offsets[-1] + 40 * shape.inputs)
        )
        if self.report:
            self.report(done, cycle.iterations, f"{self.label}, cost {self.validate.best.cost:.5g}")
        if (
            validating
            and self.work > self.validated_at + _VALIDATE_EVERY[self.descent.engine.name]
            and done < cycle.iterations
        ):
            self.validated_at = self.work
            self.validate(candidate.policy)

    def conclude(self) -> None:
        descent, run, theta, evidence = self.descent, self.run, self.settings.risk_aversion, self.evidence
        value, totals, weights = self.validate.fresh_estimate()
        evidence.skipped = descent.skipped
        evidence.violation_rate = float(np.average(totals.peak > 0, weights=weights))
        evidence.mean_cost = math.nan if theta else float(np.average(totals.Y, weights=weights))
        paths = Sampler(descent.fbsde, self.rng).draw(fidelity.PATHS)
        evidence.mismatch = fidelity.mismatch(descent.fbsde, descent.engine, run.policy, paths.starts, paths.noise)
        if theta > 0 and not np.square(descent.criterion(totals, weights)[1]).sum() < 0.05:
            run.value = math.nan
            raise past_breakdown(
                theta, "Even under the adversary's push, a handful of paths make up the whole estimate"
            )
        if self.settings.objective == "robust":
            run.value = value

    def candidate(self, policy: Policy, settled: bool = True) -> Candidate:
        chance = None if self.problem.constraint is None else Chance(self.settings.violation_rate)
        return Candidate(policy, chance, settled=settled)

    def set_sizes(self, sizes: warm_start.Sizes) -> None:
        self.descent.knobs = Knobs(control_size=sizes.control, constraint_size=sizes.constraint)
        self.progress.sizes = plain({"control_size": sizes.control, "constraint_size": sizes.constraint})


def _rescaled(policy: Policy, z_scale: np.ndarray) -> Policy:
    """The same controller, with outputs that move further at each step of Adam."""
    policy, ratio = policy.copy(), policy.z_scale / z_scale
    policy.architecture.layers(policy.weights)[-1][:] *= ratio
    return replace(policy, z_scale=z_scale, guide=None if policy.guide is None else policy.guide * ratio)
