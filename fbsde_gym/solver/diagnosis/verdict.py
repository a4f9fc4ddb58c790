"""The diagnosis: the policy beside its baselines, and the warnings of every check."""

import math
import time
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import numpy as np

from fbsde_gym.control.heads import SCORING
from fbsde_gym.control.offset_free import TargetScales
from fbsde_gym.control.predictor import Predictor
from fbsde_gym.evaluation.episodes import SELECTION_STREAM, episode_seeds, run_episodes
from fbsde_gym.evaluation.results import figure
from fbsde_gym.planning.plans import Feedback
from fbsde_gym.problems.constraints import DURING_THE_DELAY, values_along
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver.diagnosis.ends import check_for_idling, check_the_ends
from fbsde_gym.solver.diagnosis.estimator import EstimatorCheck, check_estimator
from fbsde_gym.solver.diagnosis.finer_steps import FinerSteps, compare_with_finer_steps, following, plan_on_finer_steps
from fbsde_gym.solver.diagnosis.long_run import check_the_long_run
from fbsde_gym.solver.diagnosis.step_responses import StepResponse, summary, try_steps
from fbsde_gym.solver.discontinuities import UNVISITED, find_jump
from fbsde_gym.solver.objectives import negligible_cost
from fbsde_gym.solver.recipe import RECIPE
from fbsde_gym.solver.settings import Settings
from fbsde_gym.solver.state import TrainState
from fbsde_gym.solver.timer import Timer

_ROUNDING = 1e-4  # of a sum of costs in float32
_MOST_NUMBERS = 10**6  # in a batch of episodes' states, so that large ones are fewer


@dataclass
class Evidence:
    """What one call of `learn` noticed on its way."""

    last_gain: float = 0.0
    may_be_local: bool = False
    replanning_saves: float = 0.0  # a share of the cost, when iLQR plans for each start alone
    unused_plans_save: float = 0.0  # a share of the cost, if all the plans that tie for the best stayed open
    skipped: int = 0
    violation_rate: float = 0.0  # as the engine has it, on many paths
    mean_cost: float = math.nan  # likewise
    mismatch: str = ""
    untuned: str = ""  # why these figures are not for the policy behind its estimator
    to_the_end: bool = True  # not in a run of set length
    target_scales: TargetScales | None = None  # where there are set-points or disturbances to step
    uncorrected: str = ""  # why the policy is not made exact at its steady-state target
    effective_share: float = 1.0  # of the paths, that the entropic risk rests on


@dataclass(frozen=True)
class Diagnosis:
    """Printable. `costs` holds mean costs in the environment, all on the same noise.

    `route` says what training did, and why. `violation_rate` is as `evaluate` counts it.
    `only_local` is set where the problem may have other local minima, and no second search got near enough to tell.
    `finer_steps_cost` is the policy's mean cost on finer steps, and None for a model that is a step itself.
    `informed_cost` is its mean cost if it were told the state and the hidden constants, and None where it is told.
    `left_out` names what a time limit, or a callback that stopped training, left undone.
    `step_responses` holds what an endless loop does when each parameter and each disturbance steps up, and down.
    """

    warnings: list[str]
    costs: dict[str, float] = field(default_factory=dict)
    value: float = math.nan
    episodes: int = 0
    route: str = ""
    violation_rate: float = 0.0
    only_local: bool = False
    finer_steps_cost: float | None = None
    informed_cost: float | None = None
    left_out: list[str] = field(default_factory=list)
    step_responses: list[StepResponse] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        return not self.warnings

    def __str__(self) -> str:
        others = {"on finer steps": self.finer_steps_cost, "if told the state": self.informed_cost}
        notes = ", ".join(f"{figure(cost)} {name}" for name, cost in others.items() if cost is not None)
        finer = f" ({notes})" * bool(notes)
        costs = ", ".join(f"{name} {figure(cost)}{finer * (name == 'policy')}" for name, cost in self.costs.items())
        lines = [self.route] if self.route else []
        if costs:
            broken = f" {self.violation_rate:.2%} break the constraint." if self.violation_rate else ""
            lines += [f"Mean cost over the same {self.episodes} episodes: {costs}. Value {figure(self.value)}.{broken}"]
        lines += summary(self.step_responses)
        lines += [f"Left out, as training was cut short: {'; '.join(self.left_out)}."] * bool(self.left_out)
        scope = " near its own paths. No second search confirms that its strategy is the best" * self.only_local
        return "\n".join(lines + ([f"Warning: {each}" for each in self.warnings] or [f"No sign of trouble{scope}."]))

    __repr__ = __str__


def diagnosed(problem: Problem) -> Problem:
    """The user's own cut-off may be too early to show the value, and the usual one needlessly late."""
    if not problem.discount:
        return problem
    usual = problem.rebuilt(cutoff=None)
    steps = max(RECIPE.diagnosis_steps, math.ceil(-math.log(RECIPE.left_out) / (problem.discount * problem.dt)))
    return usual.rebuilt(cutoff=steps * problem.dt) if steps < usual.steps else usual


def diagnosis_seeds(problem: Problem, most: int = 0, draw: int = 0, room: int = 1) -> list[int]:
    affordable = room * (_MOST_NUMBERS // (problem.steps * problem.state_dim))
    return episode_seeds(draw, SELECTION_STREAM, min(most or RECIPE.diagnosis_episodes, max(32, affordable)))


def diagnosis_share(problem: Problem, seconds: float) -> float:
    """Of a time limit."""
    fixed, for_a_step = RECIPE.diagnosis_seconds
    return min(
        RECIPE.diagnosis_share, (fixed + for_a_step * problem.steps) * (1 + 3 * problem.needs_estimator) / seconds
    )


def diagnose(
    agent: Predictor,
    settings: Settings,
    state: TrainState,
    evidence: Evidence,
    iterations: int,
    timer: Timer | None = None,
) -> Diagnosis:
    """Runs the policy, zero control and the plan side by side in the environment."""
    problem, plan, offset = diagnosed(agent.controller.task), state.plan, state.progress.cost_offset
    seeds, names = diagnosis_seeds(problem), ["policy", "zero control", *["plan"] * (plan is not None)]
    count, follower = len(seeds), plan and following(plan, problem, agent.controller)
    zero = problem.action_for(np.zeros(problem.control_dim) if problem.u0 is None else problem.u0)

    def side_by_side(observations: np.ndarray, state: Any, **_: Any) -> tuple[np.ndarray, Any]:
        (memory, belief), actions = state or (None, None), np.tile(zero, (len(observations), 1))
        ours, memory = agent.predict(observations[:count], memory)
        actions[:count] = ours.reshape(count, -1)
        if follower:
            actions[-count:], belief = follower.predict(observations[-count:], belief)
        return np.nan_to_num(actions), (memory, belief)

    timer, began = timer or Timer(), time.perf_counter()
    result = run_episodes(SimpleNamespace(predict=side_by_side), problem, seeds * len(names))
    one_run = (time.perf_counter() - began) / 2

    def fits(runs: float, what: str, applies: object = True) -> bool:
        return bool(applies) and timer.allows(runs * one_run, what)

    costs = dict(zip(names, result.costs.reshape(len(names), count), strict=True))
    paths, ours, least = (result.states[:count], result.controls[:count]), costs["policy"], negligible_cost(problem)
    size = max(np.abs(ours - offset).mean(), least)
    idles = not ours.mean() < costs["zero control"].mean() - RECIPE.dearer_than_baseline * size
    rate, broken = _of_the_constraint(problem, settings, agent, evidence, plan, result.violation_shares[:count])
    finer, sensors, long_run = FinerSteps(), EstimatorCheck(), []
    responses, unsettled = list[StepResponse](), list[str]()
    if evidence.target_scales and state.head not in SCORING and fits(1, "the step responses"):
        responses, unsettled = try_steps(agent, problem, evidence.target_scales.unknowns)
    if fits(1, "a check on finer steps", not problem.is_discrete):
        finer = compare_with_finer_steps(problem, agent, seeds, offset, ours)
    if fits(2, "a check of the estimator", problem.needs_filter):
        sensors = check_estimator(agent, problem, seeds, offset, result.augmented_states[:count, 0])
    if fits(3, "a check of the long run", problem.is_discounted and problem.terminate is None):
        long_run = check_the_long_run(problem, agent.predict, max(abs(state.value - offset), least))
    accepted = problem.integrator_was_chosen and problem.integrator == "euler"
    all_paths = result.states.reshape(len(names), *paths[0].shape)
    coarse = (
        "" if accepted else finer.warning or plan_on_finer_steps(problem, agent, finer, all_paths, costs, size, timer)
    )
    warnings = [
        *[coarse] * bool(coarse),
        *sensors.warnings,
        *long_run,
        *unsettled,
        *_of_the_paths(problem, *paths),
        *check_the_ends(problem, result, count),
        *_of_blind_spots(problem, settings, state, result.augmented_states[:count], paths[1], size, idles),
        *_of_the_costs(problem, settings, costs, state.value, size, evidence),
        *_of_the_run(evidence, state.progress.rival_minima, iterations, size, least, ours.mean()),
        *broken,
    ]
    means = {name: float(each.mean()) for name, each in costs.items()}
    turning = "".join(f" Took {problem.state_names[i]} for an angle, as it has period 2π." for i in state.angles)
    route, local = state.progress.route + evidence.untuned + evidence.uncorrected + turning, evidence.may_be_local
    others = finer.cost, sensors.informed_cost
    return Diagnosis(warnings, means, state.value, count, route, rate, local, *others, timer.left_out, responses)


def _of_blind_spots(
    problem: Problem, settings: Settings, state: TrainState, x: np.ndarray, u: np.ndarray, size: float, idles: bool
) -> list[str]:
    """What policy iteration has not had its turn at, or has not found."""
    if (failed := state.progress.comparison_failed) or not state.progress.compared:
        exits = problem.terminate is not None and (problem.augmented.terminate(x[:, -1]) >= 0).any()
        if cause := "Episodes end on terminate" * bool(exits) or find_jump(problem.augmented, x, u, size, idles):
            fix = settings.obstacle_to_policy_iteration or "Call learn() with no limit, which compares controls."
            fix = "Policy iteration can, but it ended far above this cost. Try other seeds." if failed else fix
            return [f"{cause}. A gradient cannot see a jump, so a better policy may exist. {fix}"]
    elif UNVISITED in (drop := find_jump(problem.augmented, x, u, RECIPE.large_drop * size, idles)):
        fix = "If they can be reached, add a cost that leads there, start some episodes near them, or try other seeds."
        return [f"{drop}. That would save over half of the cost, but exploring found no way there that pays. {fix}"]
    return check_for_idling(problem) if idles and problem.terminate is None else []


def _of_the_constraint(
    problem: Problem,
    settings: Settings,
    agent: Predictor,
    evidence: Evidence,
    plan: Feedback | None,
    shares: np.ndarray,
) -> tuple[float, list[str]]:
    """The rate as `evaluate` counts it. The engine's figure is the more precise, and stands where the two agree."""
    if problem.constraint is None:
        return 0.0, []
    allowed, engines = settings.violation_rate, evidence.violation_rate
    if problem.is_discounted:  # each episode has many steps, so the diagnosis's own are enough
        agree = abs(shares.mean() - engines) <= 3 * shares.std() / len(shares) ** 0.5 + allowed
        if (rate := engines if agree else float(shares.mean())) <= RECIPE.too_many_violations * allowed:
            return rate, []
        counts = f"{rate:.1%} of the discounted steps break it, against a violation_rate of {allowed:.1%}."
        fix = "Narrow the starts, the parameters or the disturbances, allow more control, or raise violation_rate."
        return rate, [f"The constraint is not kept: {counts} {fix}"]
    result = run_episodes(agent, problem, diagnosis_seeds(problem, math.ceil(30 / allowed), draw=1, room=5))
    agree = abs(result.violation_rate - engines) <= 3 * (engines * (1 - engines) / len(result.costs)) ** 0.5
    if (rate := engines if agree else result.violation_rate) <= RECIPE.too_many_violations * allowed:
        return rate, []
    counts = f"{rate:.1%} of episodes break it, against a violation_rate of {allowed:.1%}."
    if problem.delay and (early := result.violations[:, : problem.delay].any(axis=1).mean()) > allowed:
        return rate, [f"The constraint is not kept: {counts} {early:.1%} do so {DURING_THE_DELAY}"]
    planned = plan and (values_along(problem.fully_observed, plan.x[:, None], plan.u[:, None]) <= 0).all()
    if planned and not evidence.to_the_end:
        return rate, [f"Training has not met the constraint yet: {counts} Call learn() again."]
    return rate, [f"The constraint looks infeasible: {counts} Loosen it, allow more control, or raise violation_rate."]


def _of_the_paths(problem: Problem, states: np.ndarray, controls: np.ndarray) -> list[str]:
    warnings = []
    if diverged := (np.abs(states[:, -1]) >= problem.state_limit).any(axis=1).mean():
        warnings.append(
            f"{diverged:.1%} of episodes diverged: they reached state_limit. If such states are normal in your "
            "units, raise state_limit. If not, try a smaller dt, or check that the control can hold the plant."
        )
    outside = problem.model.functions[0].source.uncovered(states[:32, :-1], controls[:32]).mean() if problem.fit else 0
    if outside > RECIPE.outside_the_data:
        warnings.append(
            f"The policy leaves the region that the data cover in {outside:.0%} of its steps, and there the "
            "fitted model is a guess. Collect transitions under this policy, add them, and fit again."
        )
    pinned = problem.has_hidden_box and (np.abs(controls) >= problem.action_limit * (1 - 1e-6)).any(axis=-1).mean()
    if pinned > RECIPE.long_on_the_box:
        warnings.append(
            f"The control spends {pinned:.0%} of the time on the action box of ±5 u_scale, a bound that you did not "
            "set. Raise u_scale (u_max, for a built-in system), or leave it out."
        )
    return warnings


def _of_the_costs(
    problem: Problem, settings: Settings, costs: dict[str, np.ndarray], value: float, size: float, evidence: Evidence
) -> list[str]:
    ours, warnings = costs["policy"], []
    if not np.isfinite(ours).all() or not math.isfinite(value):
        return ["Some episodes cost NaN or infinity. Make the model finite wherever the noise can take the state."]
    root = len(ours) ** 0.5
    for name in ("zero control", "plan") if not (settings.risk_aversion or settings.cvar or problem.constraint) else ():
        excess = ours - costs.get(name, ours)
        if excess.mean() > 3 * excess.std() / root + RECIPE.dearer_than_baseline * size:
            warnings.append(
                f"The policy costs {figure(ours.mean())}, more than {'the iLQR plan' if name == 'plan' else name} at "
                f"{figure(costs[name].mean())}. Call learn() again, or try a smaller learning_rate."
            )
    claimed = value if not (settings.cvar or settings.risk_aversion) else evidence.mean_cost
    # A small sample tends to miss the rare, dear episodes, so it gets more room below than above.
    room = 4 * ours.std() / root + RECIPE.value_mismatch * size + (ours.mean() <= claimed) * min(0.5 * size, ours.std())
    if abs(claimed - ours.mean()) > room + _ROUNDING * abs(claimed):
        cause = "rare episodes or rounding may rule the cost"
        if settings.objective == "paper":
            cause = "y₀ lags behind the cost under the paper's objective"
        fix = "Train on, and trust evaluate() over many episodes."
        warnings.append(f"The value {figure(claimed)} is not the measured cost, {figure(ours.mean())}: {cause}. {fix}")
    return warnings


def _percent(part: float, whole: float) -> str:
    """To two digits, as a constant in the cost can make a real gap a tiny share."""
    return f"{np.format_float_positional(100 * part / (abs(whole) or part), 2, fractional=False, trim='-')}%"


def _of_the_run(
    evidence: Evidence, minima: list[float], iterations: int, size: float, least: float, cost: float
) -> list[str]:
    warnings = []
    if evidence.mismatch:
        warnings.append(
            f"The traced model differs from your functions in {evidence.mismatch} at the states that this policy "
            'reaches. Keep them pure, or train with engine="torch".'
        )
    if evidence.skipped > RECIPE.many_skipped * iterations:
        warnings.append(
            f"Training skipped {evidence.skipped:,} of {iterations:,} iterations, as the loss or its gradient was not "
            "finite. Look in the model for a root, a logarithm or a division out of its range."
        )
    if evidence.last_gain > RECIPE.still_gaining and size > least:
        share = 1 - 1 / (1 + evidence.last_gain)  # of the cost before that stage
        warnings.append(f"Training has not converged: its last stage gained {share:.1%}. Call learn() again.")
    if evidence.effective_share < RECIPE.few_paths:
        warnings.append(
            f"The value rests on {evidence.effective_share:.1%} of the sampled paths, so rarer ones may rule the true "
            "figure. Use a risk_aversion nearer to 0, or cvar."
        )
    if evidence.replanning_saves > RECIPE.replanning_saves:
        saving = evidence.replanning_saves * size
        warnings.append(
            f"The policy costs at least {_percent(saving, cost - saving)} more than iLQR does when it plans for each "
            "start alone. Narrow the starts, try other seeds or wider layers, or compare with MPCAgent."
        )
    if evidence.unused_plans_save > RECIPE.unused_plans:
        warnings.append(
            "Many plans tie for the best, and the policy takes only some of them. Under this noise, choosing late "
            f"among them all would save about {_percent(min(evidence.unused_plans_save, 1) * size, cost)}. "
            "Try other seeds, or fewer choices."
        )
    if minima and minima[1] - minima[0] > least:
        warnings.append(
            f"Guesses ended in different local minima, at costs of {', '.join(map(figure, minima[:5]))}, and only "
            "one found the best. A better one may exist: try other seeds."
        )
    return warnings
