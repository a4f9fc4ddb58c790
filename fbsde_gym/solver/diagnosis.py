"""What a finished run shows of its own quality. It is evidence, not a certificate."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import numpy as np

from fbsde_gym.evaluation.episodes import SELECTION_STREAM, episode_seeds, run_episodes
from fbsde_gym.evaluation.results import figure
from fbsde_gym.planning.plans import Plan
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver.settings import Settings

_EPISODES, _MOST_NUMBERS = 192, 10**6  # fewer episodes where each is large
_STILL_GAINING, _MANY_SKIPPED, _LONG_ON_THE_BOX, _UNCOVERED, _FEW_PATHS = 0.01, 0.05, 0.01, 0.03, 0.05


@dataclass
class Evidence:
    """What training noticed on its way."""

    began: float = field(default_factory=time.perf_counter)
    plan: Plan | None = None
    is_convex: bool = False
    planning_steps: int = 0
    valleys: list[float] = field(default_factory=list)  # the costs at which guesses ended, if the best stood alone
    last_gain: float = 0.0
    skipped: int = 0
    violation_rate: float = 0.0
    mean_cost: float = math.nan  # as the engine has it
    mismatch: str = ""
    effective_share: float = 1.0  # of the paths, that the entropic risk rests on


@dataclass(frozen=True)
class Diagnosis:
    """Printable. `costs` holds mean costs in the environment, all on the same noise."""

    warnings: list[str]
    costs: dict[str, float] = field(default_factory=dict)
    value: float = math.nan
    episodes: int = 0

    @property
    def ok(self) -> bool:
        return not self.warnings

    def __str__(self) -> str:
        costs = ", ".join(f"{name} {figure(cost)}" for name, cost in self.costs.items())
        lines = [f"Mean cost over the same {self.episodes} episodes: {costs}. Value {figure(self.value)}."] * bool(
            costs
        )
        return "\n".join(
            [*lines, *(f"Warning: {warning}" for warning in self.warnings or [])] + ["No sign of trouble."] * self.ok
        )

    __repr__ = __str__


def diagnose(
    problem: Problem, settings: Settings, predict: Callable[..., Any], value: float, evidence: Evidence, iterations: int
) -> Diagnosis:
    """Runs the policy, zero control and the plan side by side in the environment."""
    count, plan = max(32, min(_EPISODES, _MOST_NUMBERS // (problem.steps * problem.state_dim))), evidence.plan
    names = ["policy", "zero control", *["plan"] * (plan is not None)]

    def side_by_side(observations: np.ndarray, state: Any, **_: Any) -> tuple[np.ndarray, Any]:
        (step, memory), actions = state or (0, None), np.zeros((len(observations), problem.control_dim))
        actions[:count], memory = predict(observations[:count], memory)
        if plan is not None:
            actions[-count:] = plan.control(problem, observations[-count:, :-1], step)
        return np.nan_to_num(actions), (step + 1, memory)

    result = run_episodes(
        SimpleNamespace(predict=side_by_side), problem, episode_seeds(0, SELECTION_STREAM, count) * len(names)
    )
    costs = dict(zip(names, result.costs.reshape(len(names), count), strict=True))
    warnings = [
        *_of_the_paths(problem, result.states[:count], result.controls[:count]),
        *_of_the_costs(problem, settings, costs, value, evidence),
        *_of_the_run(problem, settings, evidence, iterations),
    ]
    return Diagnosis(warnings, {name: float(each.mean()) for name, each in costs.items()}, value, count)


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
        > _UNCOVERED
    ):
        warnings.append(
            f"The policy leaves the region that the data cover in {outside:.0%} of its steps, and there the "
            "fitted model is a guess. Collect transitions under this policy, add them, and fit again."
        )
    pinned = (
        (np.abs(controls) >= problem.action_limit * (1 - 1e-6)).any(axis=-1).mean() if problem.has_hidden_box else 0
    )
    if pinned > _LONG_ON_THE_BOX:
        warnings.append(
            f"The control spends {pinned:.0%} of the time on the action box of ±5 u_scale, a bound that you did not "
            "set. Raise u_scale (u_max, for a built-in system), or leave it out."
        )
    return warnings


def _of_the_costs(
    problem: Problem, settings: Settings, costs: dict[str, np.ndarray], value: float, evidence: Evidence
) -> list[str]:
    ours, warnings = costs["policy"], []
    if not np.isfinite(ours).all() or not math.isfinite(value):
        return ["Some episodes cost NaN or infinity. Make the model finite wherever the noise can take the state."]
    size, root = np.abs(ours).mean(), len(ours) ** 0.5
    for name in ("zero control", "plan") if not (settings.risk_aversion or settings.cvar or problem.constraint) else ():
        if name in costs and (excess := ours - costs[name]).mean() > 3 * excess.std() / root + 0.002 * size:
            warnings.append(
                f"The policy costs {figure(ours.mean())}, more than {'the iLQR plan' if name == 'plan' else name} at "
                f"{figure(costs[name].mean())}. Call learn() again, or try a smaller learning_rate."
            )
    claimed = value if not (settings.cvar or settings.risk_aversion) else evidence.mean_cost
    # A small sample tends to miss the rare, dear episodes, so it gets more room below than above.
    room = 4 * ours.std() / root + size * (0.02 if ours.mean() > claimed else 0.02 + min(0.5, ours.std() / size))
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


def _of_the_run(problem: Problem, settings: Settings, evidence: Evidence, iterations: int) -> list[str]:
    warnings = []
    if evidence.mismatch:
        warnings.append(
            f"The traced model differs from your functions in {evidence.mismatch} at the states that this policy "
            'reaches. Keep them pure, or train with engine="torch".'
        )
    if evidence.skipped > _MANY_SKIPPED * iterations:
        warnings.append(
            f"Training skipped {evidence.skipped:,} of {iterations:,} iterations, as the loss or its gradient was not "
            "finite. Look in the model for a root, a logarithm or a division out of its range."
        )
    if evidence.last_gain > _STILL_GAINING:
        warnings.append(
            f"Training has not converged: its last cycle gained {evidence.last_gain:.1%}. Call learn() again."
        )
    if evidence.effective_share < _FEW_PATHS:
        warnings.append(
            f"The value rests on {evidence.effective_share:.1%} of the sampled paths, so rarer ones may rule the true "
            "figure. Use a risk_aversion nearer to 0, or cvar."
        )
    if evidence.valleys:
        warnings.append(
            f"Guesses ended in different valleys, at costs of {', '.join(map(figure, evidence.valleys[:5]))}, and only "
            "one found the best. A better valley may exist: try other seeds."
        )
    if problem.constraint is not None and evidence.violation_rate > 1.1 * settings.violation_rate:
        warnings.append(
            f"The constraint looks infeasible: {evidence.violation_rate:.1%} of episodes break it, against a "
            f"violation_rate of {settings.violation_rate:.1%}. Loosen it, allow more control, or raise violation_rate."
        )
    return warnings
