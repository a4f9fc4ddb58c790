"""What a finished run shows of its own quality. It is evidence, not a certificate."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from fbsde_gym.estimation.estimator import Act, Estimator
from fbsde_gym.evaluation.episodes import SELECTION_STREAM, episode_seeds, run_episodes
from fbsde_gym.evaluation.results import figure
from fbsde_gym.problems import observation
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver.estimator_check import check_estimator
from fbsde_gym.solver.fbsde import Totals
from fbsde_gym.solver.long_run import check_the_long_run
from fbsde_gym.solver.recipe import RECIPE
from fbsde_gym.solver.settings import Settings
from fbsde_gym.solver.state import TrainState
from fbsde_gym.solver.step_check import compare_with_finer_steps

_MOST_NUMBERS = 10**6  # in a batch of episodes' states, so that large ones are fewer


@dataclass(frozen=True)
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
    of_the_loop: bool = False  # whether these figures are for the policy behind its estimator
    effective_share: float = 1.0  # of the paths, that the entropic risk rests on


@dataclass(frozen=True)
class Diagnosis:
    """Printable. `costs` holds mean costs in the environment, all on the same noise.

    `route` says what training did, and why. `violation_rate` is the share of episodes that break the constraint.
    `only_local` is set where the problem may have other local minima, and no second search got near enough to tell.
    `finer_steps_cost` is the policy's mean cost on finer steps, and None for a model that is a step itself.
    `informed_cost` is its mean cost if it were told the state and the hidden constants, and None where it is told.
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
            lines.append(
                f"Mean cost over the same {self.episodes} episodes: {costs}. Value {figure(self.value)}.{broken}"
            )
        scope = " near its own paths. No second search confirms that its strategy is the best" * self.only_local
        return "\n".join(lines + ([f"Warning: {each}" for each in self.warnings] or [f"No sign of trouble{scope}."]))

    __repr__ = __str__


def diagnosis_seeds(problem: Problem) -> list[int]:
    affordable = _MOST_NUMBERS // (problem.steps * problem.state_dim)
    return episode_seeds(0, SELECTION_STREAM, max(32, min(RECIPE.diagnosis_episodes, affordable)))


def diagnose(
    problem: Problem,
    settings: Settings,
    predict: Callable[..., Any],
    act: Act,
    state: TrainState,
    evidence: Evidence,
    iterations: int,
) -> Diagnosis:
    """Runs the policy, zero control and the plan side by side in the environment.

    `act` is the policy without its estimator. Where the engine did not score the two together, this sets the value.
    """
    if problem.is_endless:  # the user's own cut-off may be too early to show the value
        problem = problem.rebuilt(cutoff=None)
    seeds, plan, offset = diagnosis_seeds(problem), state.plan, state.progress.cost_offset
    count, affordable = len(seeds), _MOST_NUMBERS // (problem.steps * problem.state_dim)
    names, estimator = ["policy", "zero control", *["plan"] * (plan is not None)], Estimator(problem)
    if problem.needs_estimator and not evidence.of_the_loop:
        many = episode_seeds(2, SELECTION_STREAM, min(RECIPE.value_episodes, max(count, 5 * affordable)))
        J = run_episodes(SimpleNamespace(predict=predict), problem, many).costs
        state.value, evidence = settings.criterion(Totals(J, 0 * J, 0 * J))[0], replace(evidence, mean_cost=J.mean())
    value = state.value

    def follow_plan(step: int, x: np.ndarray, *_: Any) -> tuple[np.ndarray, None]:
        assert plan is not None
        return plan.control(problem, x, step), None

    def side_by_side(observations: np.ndarray, state: Any, **_: Any) -> tuple[np.ndarray, Any]:
        (step, memory, belief), actions = state or (0, None, None), np.zeros((len(observations), problem.control_dim))
        actions[:count], memory = predict(observations[:count], memory)
        if plan is not None and problem.needs_estimator:
            actions[-count:], belief = estimator.predict(partial(follow_plan, step), observations[-count:], belief)
        elif plan is not None:
            actions[-count:] = plan.control(problem, observation.readings(problem, observations[-count:]), step)
        return np.nan_to_num(actions), (step + 1, memory, belief)

    result = run_episodes(SimpleNamespace(predict=side_by_side), problem, seeds * len(names))
    costs = dict(zip(names, result.costs.reshape(len(names), count), strict=True))
    rate = _violation_rate(problem, settings, predict, evidence, max(count, 5 * affordable))
    finer = compare_with_finer_steps(problem, predict, seeds, offset, costs["policy"])
    accepted = problem.integrator_was_chosen and problem.integrator == "euler"
    sensors = check_estimator(problem, act, seeds, offset)
    warnings = [
        *[finer.warning] * bool(finer.warning and not accepted),
        *sensors.warnings,
        *check_the_long_run(problem, predict, abs(value - offset)),
        *_of_the_paths(problem, result.states[:count], result.controls[:count]),
        *_of_the_costs(problem, settings, costs, value, offset, evidence),
        *_of_the_run(settings, evidence, state.progress.rival_minima, rate, iterations),
    ]
    means = {name: float(each.mean()) for name, each in costs.items()}
    route, local = state.progress.route, evidence.may_be_local
    return Diagnosis(warnings, means, value, count, route, rate, local, finer.cost, sensors.informed_cost)


def _violation_rate(
    problem: Problem, settings: Settings, predict: Callable[..., Any], evidence: Evidence, most_episodes: int
) -> float:
    """As `evaluate` counts it. The engine's figure is the more precise, and stands where the two agree."""
    if problem.constraint is None:
        return 0.0
    count, engines = min(most_episodes, math.ceil(30 / settings.violation_rate)), evidence.violation_rate
    seeds = episode_seeds(1, SELECTION_STREAM, count)
    measured = run_episodes(SimpleNamespace(predict=predict), problem, seeds).violation_rate
    return engines if abs(measured - engines) <= 3 * (engines * (1 - engines) / count) ** 0.5 else measured


def _of_the_paths(problem: Problem, states: np.ndarray, controls: np.ndarray) -> list[str]:
    warnings = []
    if diverged := (np.abs(states[:, -1]) >= problem.state_limit).any(axis=1).mean():
        warnings.append(
            f"{diverged:.1%} of episodes diverged: they reached state_limit. If such states are normal in your "
            "units, raise state_limit. If not, try a smaller dt, or check that the control can hold the plant."
        )
    if (
        problem.fit
        and (outside := problem.model.functions[0].source.uncovered(states[:32, :-1], controls[:32]).mean())
        > RECIPE.outside_the_data
    ):
        warnings.append(
            f"The policy leaves the region that the data cover in {outside:.0%} of its steps, and there the "
            "fitted model is a guess. Collect transitions under this policy, add them, and fit again."
        )
    pinned = (
        (np.abs(controls) >= problem.action_limit * (1 - 1e-6)).any(axis=-1).mean() if problem.has_hidden_box else 0
    )
    if pinned > RECIPE.long_on_the_box:
        warnings.append(
            f"The control spends {pinned:.0%} of the time on the action box of ±5 u_scale, a bound that you did not "
            "set. Raise u_scale (u_max, for a built-in system), or leave it out."
        )
    return warnings


def _of_the_costs(
    problem: Problem, settings: Settings, costs: dict[str, np.ndarray], value: float, offset: float, evidence: Evidence
) -> list[str]:
    ours, warnings = costs["policy"], []
    if not np.isfinite(ours).all() or not math.isfinite(value):
        return ["Some episodes cost NaN or infinity. Make the model finite wherever the noise can take the state."]
    size, root = np.abs(ours - offset).mean(), len(ours) ** 0.5
    for name in ("zero control", "plan") if not (settings.risk_aversion or settings.cvar or problem.constraint) else ():
        if (
            name in costs
            and (excess := ours - costs[name]).mean() > 3 * excess.std() / root + RECIPE.dearer_than_baseline * size
        ):
            warnings.append(
                f"The policy costs {figure(ours.mean())}, more than {'the iLQR plan' if name == 'plan' else name} at "
                f"{figure(costs[name].mean())}. Call learn() again, or try a smaller learning_rate."
            )
    claimed = value if not (settings.cvar or settings.risk_aversion) else evidence.mean_cost
    # A small sample tends to miss the rare, dear episodes, so it gets more room below than above.
    room = 4 * ours.std() / root + RECIPE.value_mismatch * size + (ours.mean() <= claimed) * min(0.5 * size, ours.std())
    if abs(claimed - ours.mean()) > room:
        cause = (
            "y₀ lags behind the cost under the paper's objective"
            if settings.objective == "paper"
            else "rare episodes or rounding may rule the cost"
        )
        warnings.append(
            f"The value {figure(claimed)} is not the measured cost, {figure(ours.mean())}: {cause}. Train on, and "
            "trust evaluate() over many episodes."
        )
    return warnings


def _of_the_run(settings: Settings, evidence: Evidence, minima: list[float], rate: float, iterations: int) -> list[str]:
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
    if evidence.last_gain > RECIPE.still_gaining:
        warnings.append(
            f"Training has not converged: its last stage gained {evidence.last_gain:.1%}. Call learn() again."
        )
    if evidence.effective_share < RECIPE.few_paths:
        warnings.append(
            f"The value rests on {evidence.effective_share:.1%} of the sampled paths, so rarer ones may rule the true "
            "figure. Use a risk_aversion nearer to 0, or cvar."
        )
    if evidence.replanning_saves > RECIPE.replanning_saves:
        warnings.append(
            f"The policy costs at least {evidence.replanning_saves:.1%} more than iLQR does when it plans for each "
            "start alone. Narrow the starts, try other seeds or wider layers, or compare with MPCAgent."
        )
    if evidence.unused_plans_save > RECIPE.unused_plans:
        warnings.append(
            "Many plans tie for the best, and the policy takes only some of them. Under this noise, choosing late "
            f"among them all would save about {evidence.unused_plans_save:.0%}. Try other seeds, or fewer choices."
        )
    if minima:
        warnings.append(
            f"Guesses ended in different local minima, at costs of {', '.join(map(figure, minima[:5]))}, and only "
            "one found the best. A better one may exist: try other seeds."
        )
    if rate > RECIPE.too_many_violations * settings.violation_rate:
        warnings.append(
            f"The constraint looks infeasible: {rate:.1%} of episodes break it, against a "
            f"violation_rate of {settings.violation_rate:.1%}. Loosen it, allow more control, or raise violation_rate."
        )
    return warnings
