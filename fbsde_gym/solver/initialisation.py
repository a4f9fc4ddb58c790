"""Follow `choose_route`: run the initialisers that it names, until it settles on a policy and a schedule."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fbsde_gym.checks import InputError
from fbsde_gym.control.networks import Policy
from fbsde_gym.planning.limits import obstacle_to_a_plan
from fbsde_gym.planning.plans import Plan, Planner
from fbsde_gym.solver import cloning, scales
from fbsde_gym.solver.auto import Facts, Route, Scores, choose_route
from fbsde_gym.solver.blind_spots import blind_spot
from fbsde_gym.solver.descent import Candidate
from fbsde_gym.solver.diagnosis.finer_steps import unstable_steps
from fbsde_gym.solver.diagnosis.replanning import FEWEST_STARTS, saving_by_replanning
from fbsde_gym.solver.engines import OpenEngine
from fbsde_gym.solver.fbsde import RolloutParameters
from fbsde_gym.solver.initialisers import INITIALISERS, checked, dp_cloning, ilqr, name_of
from fbsde_gym.solver.initialisers.actor_critic.windows import Windowed
from fbsde_gym.solver.initialisers.curriculum import Curriculum
from fbsde_gym.solver.recipe import CURRICULUM, RECIPE, SEARCH, Stage
from fbsde_gym.solver.sampling import stream
from fbsde_gym.solver.search import Search
from fbsde_gym.solver.train import CONVERGENCE, Trainer
from fbsde_gym.solver.validate import Score

_TRIAL_SHARE = 0.3  # of the time that is left
_LONG = ("actor_critic", "curriculum")  # these initialisers are most of training


def blind_spot_of(trainer: Trainer, policy: Policy) -> str:
    """Why policy iteration should have a turn, or an empty string."""
    if trainer.settings.obstacle_to_policy_iteration:
        return ""
    best, idle = trainer.best, trainer.state.progress.zero_control_cost or 0.0
    idles = not best.cost < idle - RECIPE.dearer_than_baseline * best.size - 3 * best.error
    return blind_spot(trainer.engine, policy, trainer.sampler("blind spots"), best.size, idles)


class Initialisation:
    """Until `run` ends, the state's phase stays as it was. So a run that is stopped here chooses again."""

    def __init__(
        self, trainer: Trainer, open_engine: OpenEngine, planner: Planner | None, iterations: int | None
    ) -> None:
        self._trainer, self._open_engine, self._planner = trainer, open_engine, planner
        self._engine, self._settings, self._problem = trainer.engine, trainer.settings, trainer.engine.fbsde.problem
        self._may_search = iterations is None
        self.blind_spot = ""  # why policy iteration is to follow
        self._minima: list[float] = []  # of the multi-start
        self._grid_value = math.nan
        self._planned: Policy | None = None  # the best policy so far that rests on a plan
        self._untuned: Policy | None = None  # the same before any training

    def run(self) -> None:
        trainer, state, facts = self._trainer, self._trainer.state, self._facts()
        scores, taken, before = self._first_scores(), "", state.progress.iterations
        if self._may_search or obstacle_to_a_plan(self._problem):
            self.blind_spot = blind_spot_of(trainer, self._planned or state.policy)
        facts = facts._replace(blind=bool(self.blind_spot))
        while True:
            if facts.grid and "dp_cloning" not in scores.trials and not self._may_clone:
                facts = facts._replace(grid=False)
            route = choose_route(facts, scores._replace(plan_saves=self._plan_saves()))
            if route.initialiser != taken:
                with trainer.timer.share(SEARCH.time_share if route.initialiser in _LONG else _TRIAL_SHARE):
                    trainer.begin(self._start(route), route.schedule)
            if route.trial is None:
                break
            with trainer.timer.share(_TRIAL_SHARE):
                trainer.train(route.stages[state.progress.stages_done :], to_the_end=True)
            taken, reached = route.initialiser, state.current or state.policy
            trials = {**scores.trials, taken: trainer.consider(reached)}
            scores = scores._replace(trials=trials, trial_stages=route.trial, grid_value=self._grid_value)
            scores = scores._replace(stranded=self._stranded(reached)) if taken == "curriculum" else scores
            self._planned = reached if taken == "ilqr" else self._planned
        # The planner's minima say nothing where feedback beats them all by far, or noise costs far more than any.
        if self._planner and (minima := self._planner.lone_best()):
            room = RECIPE.near * max(trainer.best.size, abs(minima[-1]))
            near = minima[0] - RECIPE.near * trainer.best.size <= trainer.best.cost < minima[-1] + room
            self._minima = self._minima or minima * near
        in_full = self._may_clone and not trainer.timer.left_out
        state.progress = replace(
            state.progress,
            phase="final" if (self._may_search and in_full) or facts.paper_objective else "provisional",
            route=route.reason,
            convex=facts.convex,
            smooth=False,
            second_search="done"
            if route.checked and not trainer.timer.left_out
            else "due"
            if route.second_search
            else "none",
            rival_minima=[] if route.checked else self._minima,
            iterations=state.progress.iterations if self._may_search else before,
        )

    @property
    def _may_clone(self) -> bool:
        return self._trainer.timer.left > RECIPE.cloning_seconds

    def _facts(self) -> Facts:
        problem, settings, planner = self._problem, self._settings, self._planner
        convex = planner is not None and planner.is_convex
        unplannable = obstacle_to_a_plan(problem)
        constant_noise = problem.is_affine and problem.Sigma.constant is not None
        return Facts(
            paper_objective=settings.objective == "paper",
            init=name_of(settings.init),
            guesses=None if settings.guesses == "auto" else settings.guesses,
            may_search=self._may_search,
            cvar=bool(settings.cvar),
            constraint=problem.constraint is not None,
            risk_sensitive=bool(settings.risk_aversion),
            several_starts=problem.several_starts,
            grid=not problem.is_endless and dp_cloning.grid_points(problem) > 0,
            planned=settings.warm_start,
            noise_free_cost=float(planner.found.cost[0]) if planner else math.nan,
            rival_gap=planner.rival_gap if planner else math.inf,
            windows=self._engine.name == "compiled" and settings.suit_the_search(problem) and not unplannable,
            convex=convex,
            endless=problem.is_endless,
            many_states=ilqr.suits_the_curriculum(problem),
            saturates=bool(problem.exogenous.any() and np.isfinite(problem.model.bounds).any()),
            unconstrained_lq=convex and constant_noise and bool(np.isinf(problem.model.bounds).all()),
        )

    def _first_scores(self) -> Scores:
        """Measure the problem's units, and score zero control, the plans and any policy of an earlier call."""
        trainer, problem, state, rng = self._trainer, self._problem, self._trainer.state, self._stream("first")
        earlier = [state.policy] if state.history else []
        plans = ilqr.ilqr(problem, self._engine, rng, planner=self._planner) if self._planner else []
        blank = scales.initial_policy(problem, state.head, self._engine.architecture, rng)
        sizes = scales.measure(self._engine, plans[0] if plans else blank, trainer.sampler("sizes").draw(128))
        if plans:
            blank = replace(blank, center=plans[0].center, spread=plans[0].spread)
            blank = (
                scales.with_output_scale(blank, sizes.outputs)
                if problem.u0 is not None
                else replace(blank, z_scale=sizes.outputs)
            )
        control = sizes.control if plans else problem.control_size
        state.progress.control_size, state.progress.constraint_size = control.tolist(), sizes.constraint.tolist()
        parameters = trainer.paths.parameters._replace(control_size=control, constraint_size=sizes.constraint)
        idle = float(np.nan_to_num(trainer.paths.roll_out(blank)[0].J.mean(), nan=np.inf))
        state.progress.zero_control_cost = idle
        trainer.paths, self._blank = replace(trainer.paths, parameters=parameters, zero_control=idle), blank

        for policy in earlier:
            trainer.consider(policy)
        self._planned, plan = self._best_of(plans) if plans else (None, None)
        self._untuned = self._planned
        zero_control = trainer.consider(blank)
        if not math.isfinite(trainer.best.merit):
            raise InputError(
                "The cost is NaN or infinite before training. Make the model's functions finite wherever the noise "
                f"can take the state, or set a state_limit. {unstable_steps(problem)}".strip()
            )
        return Scores(zero_control, plan)

    def _plan_saves(self) -> float:
        problem, state = self._problem, self._trainer.state
        if not problem.is_endless or state.plan is None or not self._may_clone:
            return 0.0
        calm = problem.x0[:, None].repeat(2, 1), np.zeros((problem.steps, self._engine.fbsde.noise.size, 2))
        laws = state.policy, self._untuned or state.policy
        J = np.fmin(*(self._engine.forward(law, *calm, RolloutParameters(), False).J[0] for law in laws))
        return float(np.nan_to_num((J - state.plan.cost) / self._trainer.best.size, nan=np.inf))

    def _stranded(self, policy: Policy) -> float:
        """Without noise: the share of paths whose rate of cost hardly falls towards that at the goal."""
        problem, plan = self._problem, self._trainer.state.plan
        assert plan is not None
        starts, noise, _ = self._trainer.sampler("stranded").draw(256)
        self._engine.forward(policy, starts, 0 * noise, RolloutParameters())
        J = self._engine.fbsde.rows(self._engine.paths()[0], "J")
        rates = np.diff(J, axis=0) / problem.weights_with_tail[:, None] - problem.step_cost(plan.x[-1], plan.u[-1], 0.0)
        usual = np.median(np.average(rates, axis=0, weights=problem.weights))
        return float(np.mean(~(rates[problem.steps // 2] < RECIPE.near * usual)))

    def _start(self, route: Route) -> Candidate:
        if route.initialiser == "ilqr":
            assert self._planned is not None
            return Candidate(self._planned)
        if route.initialiser == "random":
            return Candidate(self._blank, scaled=False)
        if route.initialiser == "curriculum":
            return self._curriculum()
        self._trainer.validate_on(self._trainer.paths.enough_for(self._trainer.best))
        guesses = None if self._settings.guesses == "auto" else self._settings.guesses
        options: dict[str, Any] = {name: {"planner": self._planner} for name in ("plan_cloning", "dp_cloning")}
        options["multistart"] = {"like": self._blank, "count": guesses}
        search = Search(self._trainer, self._open_engine, self._engine.architecture, lambda _: self._engine)
        options["actor_critic"] = {"search": search.run}
        name, own = route.initialiser, self._settings.init
        initialiser = partial(INITIALISERS[name], **options[name]) if name in options else own
        assert callable(initialiser)
        found = checked(initialiser(self._problem, self._engine, self._stream(route.initialiser)), self._engine)
        if isinstance(found[0], dp_cloning.GridLaw):
            self._grid_value = found[0].value
        if route.initialiser == "multistart" and self._planned is not None:
            found.insert(1, self._planned)
        if route.initialiser == "multistart" and self._may_search:
            return self._multistart(found, all_of_them=guesses is not None)
        policies = [each if isinstance(each, Policy) else self._clone(each, i) for i, each in enumerate(found)]
        return Candidate(policies[0] if route.trial is not None else self._best_of(policies)[0])

    def _curriculum(self) -> Candidate:
        trainer, whole, state = self._trainer, self._problem, self._trainer.state
        assert isinstance(state.plan, Plan)
        steps = int(np.clip(CURRICULUM.path / (whole.discount * whole.dt), min(whole.steps, 24), whole.steps))
        law = ilqr.as_policy(whole, state.head, self._engine.architecture, state.plan)
        fbsde = Windowed(whole.rebuilt(cutoff=steps * whole.dt), state.head)
        parameters = trainer.paths.parameters._replace(control_size=whole.control_size)
        with self._open_engine(fbsde, law.lasting(steps)) as engine:
            chance = self._stream("curriculum"), self._settings.violation_rate
            method = Curriculum(engine, law, state.plan.x[-1], parameters, *chance)
            work = trainer.work_of(Stage(1, CURRICULUM.batch, 0.0)) * (2 - CURRICULUM.trained) * steps / whole.steps
            iterations = math.ceil(min(CURRICULUM.iterations, CURRICULUM.budget / work))
            for method.is_restart, share in ((False, 1.0), (True, CURRICULUM.further)):
                if method.is_restart and not self._leaves_room(method.candidate.policy):
                    break
                try:
                    trainer.run(method, math.ceil(share * iterations), work, "curriculum", CONVERGENCE, trainer.paths)
                finally:  # Ctrl-C too keeps the best
                    trainer.consider(method.candidate.policy)
        return method.candidate

    def _leaves_room(self, policy: Policy) -> bool:
        trainer = self._trainer
        if self._problem.constraint is not None or trainer.timer.left < RECIPE.validation_seconds:
            return False
        sampler = trainer.sampler("room", changing=False)
        return saving_by_replanning(self._engine, policy, sampler, trainer.best.size, FEWEST_STARTS) > CURRICULUM.room

    def _multistart(self, policies: list[Any], all_of_them: bool) -> Candidate:
        """The best after the continuation schedule. A policy that rests on a plan needs only its last stage."""
        trainer, ends = self._trainer, list[tuple[float, Candidate]]()
        for number, policy in enumerate(policies):
            spent = trainer.work > RECIPE.multistart_share * RECIPE.budget
            spent = spent or not trainer.timer.allows(
                sum(map(trainer.seconds_for, RECIPE.continuation)), "more guesses"
            )
            if spent and not all_of_them and number > (self._planned is not None):
                break
            candidate = Candidate(policy, scaled=policy.base is not None)
            label = f"start {number + 1} of {len(policies)}"
            for place, stage in enumerate(RECIPE.continuation[-1:] if candidate.scaled else RECIPE.continuation):
                with trainer.timer.share(0.3 if number == 0 else 1.0):
                    candidate = trainer.descend(candidate, stage, label, trainer.sampler("multistart", number, place))
            ends.append((trainer.consider(candidate.policy).merit, candidate))
        best, merits = min(ends, key=lambda end: end[0])[1], sorted(merit for merit, _ in ends)
        lone = len(merits) > 2 and merits[1] > merits[0] + 2 * RECIPE.near * abs(merits[0] - trainer.best.offset)
        # That the plan's policy is ahead of cold starts that have only just begun says nothing of other minima.
        if lone and best.policy.base is None and self._problem.constraint is None:
            self._minima = merits
        return best

    def _clone(self, law: cloning.Law, number: int) -> Policy:
        trainer, candidate = self._trainer, Candidate(self._blank, scaled=False)
        demonstrations = cloning.Demonstrations(self._problem, law, self._stream("cloning", number))
        trainer.simulated_steps += demonstrations.simulated_steps
        imitation = cloning.Imitation(self._problem, trainer.state.head, through=self._engine.fbsde.controller)
        with self._open_engine(imitation, self._blank) as engine:
            for stage in map(trainer.with_batch, RECIPE.cloning):
                affordable = min(1.0, RECIPE.cloning_share * RECIPE.budget / trainer.work_of(stage))
                stage = stage._replace(iterations=math.ceil(affordable * stage.iterations))
                candidate = trainer.descend(candidate, stage, "behaviour cloning", demonstrations, engine)
        return candidate.policy

    def _best_of(self, policies: list[Policy]) -> tuple[Policy, Score]:
        return min(((policy, self._trainer.consider(policy)) for policy in policies), key=lambda pair: pair[1].merit)

    def _stream(self, *purpose: str | int) -> np.random.Generator:
        return stream(self._trainer.paths.seed, "initialisation", *purpose)
