"""How a first run opens: from a plan, from a grid's lessons, or from a race of cold guesses."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from fbsde_gym.checks import InputError, plain
from fbsde_gym.evaluation.episodes import run_feedback
from fbsde_gym.planning.plans import Planner
from fbsde_gym.solver import imitation, scales, warm_start
from fbsde_gym.solver.cycles import Candidate, Descent
from fbsde_gym.solver.fbsde import FBSDE, Engine, Knobs
from fbsde_gym.solver.networks import Architecture, Policy
from fbsde_gym.solver.sampling import Sampler
from fbsde_gym.solver.schedule import LESSONS, OPENING, ROUTES
from fbsde_gym.solver.training import Trainer
from fbsde_gym.solver.validation import Score

OpenEngine = Callable[[FBSDE, Policy], AbstractContextManager[Engine]]

_GUESSES = {"compiled": 4, "torch": 1}
_ROUGH = 0.1  # above this roughness, a plan no longer explains the paths
_NEAR = 0.1  # of a cost
_OVERWHELMED = 0.5  # the share of the cost that is the noise's
_CHECKING = 20  # iterations
_OPENING_SHARE = 0.15  # of the budget, after which no further guess begins


class Opening:
    def __init__(self, trainer: Trainer, open_engine: OpenEngine, planner: Planner | None) -> None:
        self.trainer, self._open_engine, self._planner = trainer, open_engine, planner
        self.problem, self.settings, self.descent = trainer.problem, trainer.settings, trainer.descent
        self.validate, self.evidence, self.rng = trainer.validate, trainer.evidence, trainer.rng

    def choose(self, guided: list[Policy], searching: bool) -> Candidate:
        """Set the route, and give the candidate to take along it. Only with `searching` may this train."""
        trainer, (warm, cold) = self.trainer, self._first_policies(guided)
        planned, idle = self.validate.best, self.validate(cold)
        if not math.isfinite(self.validate.best.merit):
            raise InputError(
                "The cost is NaN or infinite before training. Make the model's functions finite wherever the noise "
                "can take the state, or set a state_limit."
            )
        if warm is None or not planned.merit <= idle.merit + _NEAR * planned.size:
            paper = self.settings.objective == "paper"
            self._take("paper" if paper else "search", 0)
            return self._search(cold, warm) if searching and not paper else trainer.candidate(cold, settled=False)
        # The plan knows neither tails nor chances. And a run of set length cannot wait to see if polishing will do.
        if self.settings.cvar or self.problem.constraint is not None or (not searching and planned.roughness > _ROUGH):
            self._take("search", len(OPENING))
            candidate = trainer.candidate(_bolder(warm, cold))
        else:
            self._take("polish", 0)
            candidate = trainer.candidate(warm)
            if searching:
                first = ROUTES["polish"][0]
                trainer.run_cycle(
                    candidate, first._replace(iterations=_CHECKING) if self._plan_is_exact(planned) else first
                )
        return self._search(cold, candidate.policy) if searching and self._is_in_doubt(planned, idle) else candidate

    def _plan_is_exact(self, planned: Score) -> bool:
        """Linear dynamics, quadratic costs, constant noise and no limits. A few iterations then confirm it."""
        problem = self.problem
        plain_noise = problem.is_affine and problem.Sigma.constant is not None
        unlimited = bool(np.isinf(problem.model.bounds).all())
        return self.evidence.is_convex and plain_noise and unlimited and planned.roughness < _ROUGH / 10

    def _take(self, route: str, cycles_done: int) -> None:
        self.trainer.progress.route, self.trainer.progress.cycles_done = route, cycles_done
        self.trainer.converged = False

    def _first_policies(self, guided: list[Policy]) -> tuple[Policy | None, Policy]:
        """The plan that does best under noise, if there is one, and a policy that does nothing, in the plan's units."""
        fbsde, engine, warm, cold = self.descent.fbsde, self.descent.engine, None, self.trainer.run.policy
        for policy in chain(guided, self._softer(cold.architecture) if guided else ()):
            policy, sizes = warm_start.ready_to_train(
                fbsde, engine, policy, Sampler(fbsde, self.rng).draw(128), self.rng
            )
            if self.validate(policy) is self.validate.best or warm is None:
                self._set_sizes(sizes)
                warm, cold = policy, replace(policy, guide=None, z_scale=sizes.outputs)
        cold = scales.with_first_guess(self.problem, cold, self.rng, 0) if guided else cold
        if not guided and self.problem.constraint is not None:
            engine.forward(cold, *Sampler(fbsde, self.rng).draw(128)[:2], self.descent.knobs)
            self._set_sizes(warm_start.measure_sizes(fbsde, *engine.paths())._replace(control=self.problem.u_scale))
        return warm, cold

    def _softer(self, shape: Architecture) -> Iterator[Policy]:
        """The plan under ever weaker feedback, while that pays. Noise can reach far beyond the plan's own curvature."""
        planner, validate, head = self._planner, self.validate, self.trainer.run.head
        assert planner is not None
        if validate.best.cost - planner.found.cost[0] < _OVERWHELMED * validate.best.size or planner.is_convex:
            return
        price = 1.0  # of a control, against its true one
        for factor in (3.0, 3**0.5, 3**-0.5, 3**0.25, 3**-0.25) if not self.settings.risk_aversion else ():
            while price * factor > 1:
                before = validate.best
                yield warm_start.guided_policy(self.problem, head, shape, planner.plan(inflation=price * factor))
                if validate.best is before:
                    break
                price *= factor
            if price == 1:
                return

    def _set_sizes(self, sizes: warm_start.Sizes) -> None:
        self.descent.knobs = Knobs(control_size=sizes.control, constraint_size=sizes.constraint)
        self.trainer.progress.sizes = plain({"control_size": sizes.control, "constraint_size": sizes.constraint})

    def _is_in_doubt(self, planned: Score, idle: Score) -> bool:
        """Whether a better policy may lie in another valley than the plan's."""
        settings, best, plan = self.settings, self.validate.best, self.evidence.plan
        if settings.guesses != "auto" or self.descent.engine.name != "compiled" or settings.risk_aversion:
            return settings.guesses not in ("auto", 1)
        if plan is None or (self.evidence.is_convex and self.evidence.last_gain < _NEAR / 20):
            return False
        # Under a convex value, noise only ever adds to the cost. And a plan that hardly beats idling may be idling.
        comparable = not (self.problem.several_starts or self.problem.constraint)
        noise_helps = comparable and best.cost < plan.cost - 1e-3 * best.size
        may_be_idling = idle.merit < planned.merit + _NEAR * planned.size and best.roughness > _ROUGH / 10
        cheap_to_check = imitation.grid_points(self.problem) > 0
        return bool(settings.cvar or best.roughness > _ROUGH or noise_helps or (may_be_idling and cheap_to_check))

    def _search(self, cold: Policy, warm: Policy | None) -> Candidate:
        """Learn from a grid where there are few states. Otherwise race guesses through the opening."""
        trainer, settings = self.trainer, self.settings
        self.validate.sharpen()
        plain_mean = not (settings.cvar or settings.risk_aversion) and self.descent.engine.name == "compiled"
        if warm is not None and plain_mean and settings.guesses == "auto" and imitation.grid_points(self.problem):
            taught = self._imitate(cold)
            if self.validate(taught).merit < self.validate.best.merit + _NEAR * self.validate.best.size:
                self.evidence.valleys = []
                self._take("taught", 0)
                return trainer.candidate(taught)
        return self._race(cold, warm)

    def _race(self, cold: Policy, warm: Policy | None) -> Candidate:
        trainer, chosen = self.trainer, self.settings.guesses != "auto"
        count = self.settings.guesses if chosen else _GUESSES[self.descent.engine.name]
        guesses = [scales.with_first_guess(self.problem, cold, self.rng, number) for number in range(count)]
        rivals = [trainer.candidate(guess, settled=False) for guess in guesses]
        rivals[1:1] = [] if warm is None else [trainer.candidate(_bolder(warm, cold))]
        finals = []
        for number, rival in enumerate(rivals):
            if not chosen and number > (warm is not None) and trainer.work > _OPENING_SHARE * trainer.budget:
                break
            trainer.label = f"guess {number + 1} of {len(rivals)}"
            for cycle in OPENING if rival.policy.guide is None else OPENING[-1:]:
                self.descent.run(rival, cycle)
            finals.append(float(np.nan_to_num(self.validate(rival.policy).merit, nan=np.inf)))
        lowest, *others = sorted(finals)
        if len(others) > 1 and others[0] > lowest + 2 * _NEAR * abs(lowest) and self.problem.constraint is None:
            self.evidence.valleys = [lowest, *others]
        self._take("search", len(OPENING))
        return rivals[finals.index(lowest)]

    def _imitate(self, cold: Policy) -> Policy:
        problem, trainer, plan = self.problem, self.trainer, self.evidence.plan
        assert plan is not None
        trainer.label = "learning from a grid"
        lessons = imitation.Lessons(problem, run_feedback(partial(plan.control, problem), problem, 512), self.rng)
        pupil, task = trainer.candidate(cold, settled=False), imitation.Imitation(problem, trainer.run.head)
        with self._open_engine(task, cold) as engine:
            descent = Descent(task, self.settings, engine, self.rng, partial(trainer.after_iteration, validating=False))
            descent.knobs = self.descent.knobs
            for cycle in LESSONS:
                affordable = min(1.0, 0.25 / trainer.share_of_budget(pupil, cycle))
                descent.run(pupil, cycle._replace(iterations=math.ceil(affordable * cycle.iterations)), lessons)
        self.descent.simulated_steps += lessons.simulated_steps
        return pupil.policy


def _bolder(warm: Policy, cold: Policy) -> Policy:
    """The same controller, with outputs that move further at each step of Adam."""
    policy, ratio = warm.copy(), np.sqrt(warm.z_scale / cold.z_scale)
    policy.architecture.layers(policy.weights)[-1][:] *= ratio
    return replace(policy, z_scale=warm.z_scale / ratio, guide=None if warm.guide is None else warm.guide * ratio)
