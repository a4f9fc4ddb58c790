"""Score a policy on fixed noise. Nothing here changes its arguments."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fbsde_gym.control.networks import Architecture, Policy
from fbsde_gym.problems.cost_scale import cost_offset
from fbsde_gym.solver.engines import Engine, fidelity
from fbsde_gym.solver.fbsde import RolloutParameters, Totals
from fbsde_gym.solver.objectives import Paper, cost_size, infeasibility
from fbsde_gym.solver.recipe import RECIPE
from fbsde_gym.solver.sampling import Sampler, roll_out, stream
from fbsde_gym.solver.settings import Settings


class Score(NamedTuple):
    merit: float  # lower is better. It is infinite for a policy that cannot be trusted.
    cost: float  # the criterion
    size: float  # the unit in which costs are compared
    residual: float  # the BSDE's: the spread of Y over the size. It is near 0 for an optimal policy.
    offset: float = 0.0  # the part of the cost that the size leaves out, as no control changes it
    error: float = 0.0  # the standard error of the mean of Y

    def beats(self, other: "Score") -> bool:
        """By their upper confidence bounds: of two policies that cost the same, the one with the better z wins."""
        return self.merit + self.error < other.merit + other.error


@dataclass(frozen=True)
class ValidationPaths:
    """The same `count` paths at every use."""

    engine: Engine
    settings: Settings
    parameters: RolloutParameters
    seed: int
    count: int
    least_size: float = 0.0  # of the cost against which violations weigh, as doing nothing may be nearly free
    zero_control: float | None = None  # its mean cost
    batch: int | None = None  # if set, networks of any size meet the same noise
    effort: float = 1.0  # the share of `Recipe.most_path_steps` that it may take

    def roll_out(self, policy: Policy, purpose: str = "validation") -> tuple[Totals, np.ndarray | None]:
        sampler = Sampler(self.engine.fbsde, stream(self.seed, purpose), changing=purpose == "validation")
        return roll_out(self.engine, policy, sampler, self.count, self.parameters, RECIPE.jump_boost, self.batch)

    def enough_for(self, best: Score, shape: Architecture | None = None) -> "ValidationPaths":
        """With as many paths as it takes to tell the best policy from one nearly as good, of that shape."""
        wanted = RECIPE.paths_for_residual * best.residual**2 + RECIPE.paths_for_tail / (self.settings.cvar or math.inf)
        if self.engine.fbsde.problem.several_starts:  # a few of them may make all the difference
            wanted += RECIPE.paths_for_starts
        if self.engine.fbsde.problem.constraint is not None:
            wanted += (
                RECIPE.paths_for_violations
                / self.settings.violation_rate
                * (not self.engine.fbsde.problem.is_discounted)
            )
        count = RECIPE.fewest_paths * int(min(wanted, most := self.affordable(shape)) / RECIPE.fewest_paths)
        return replace(self, count=count) if count > 2 * self.count or (shape and self.count > most) else self

    def affordable(self, shape: Architecture | None = None) -> float:
        shape = shape or self.engine.architecture
        steps = shape.steps * max(1.0, shape.work / 1000, self.engine.model_size / 4000)
        return max(RECIPE.fewest_paths, self.effort * RECIPE.most_path_steps / steps)


def score(policy: Policy, paths: ValidationPaths) -> Score:
    problem, settings = paths.engine.fbsde.problem, paths.settings
    totals, weights = paths.roll_out(policy)
    offset = _offset(policy, totals.J, paths)
    Y, size, criterion = totals.Y, max(cost_size(totals.J - offset), problem.least_effort), settings.criterion
    merit = cost = criterion(totals, weights)[0]
    if settings.objective == "paper":
        merit = Paper(settings.weight_decay)(policy, totals).value if math.isfinite(cost) else math.nan
    elif problem.constraint is not None:
        merit += max(size, paths.least_size) * infeasibility(problem, totals.peak, weights, settings.violation_rate)
    # Between different starts Y differs for good reason, so only antithetic pairs are compared.
    spread = np.diff(Y.reshape(-1, 2)).std() / 2 if problem.several_starts else Y.std()
    merit += criterion.bias_bound(spread**2)[0]
    sound = math.isfinite(merit) and np.abs(policy.weights).max() < RECIPE.largest_weight
    residual = float(np.nan_to_num(spread / size, nan=np.inf))
    return Score(merit if sound else math.inf, cost, size, residual, offset, residual * size / paths.count**0.5)


def _offset(policy: Policy, J: np.ndarray, paths: ValidationPaths) -> float:
    """Control can change no more than the cost above its floor, and about as much as it saves."""
    if paths.zero_control is None or paths.engine.fbsde.problem.terminate is not None or not np.isfinite(J).all():
        return 0.0
    sample = Sampler(paths.engine.fbsde, stream(paths.seed, "floor")).draw(fidelity.PATHS)
    room = fidelity.above_the_floor_of(paths.engine, policy, sample.starts, sample.noise)[0]
    mean, spread = float(np.mean(J)), float(np.std(J))
    offset = cost_offset(mean, min(max(room, spread), np.fmax(abs(paths.zero_control - mean), spread / 4)))
    return offset if cost_size(J - offset) < cost_size(J) or J.min() < 0 else 0.0


def fresh_totals(policy: Policy, best: Score, paths: ValidationPaths) -> tuple[Totals, np.ndarray | None]:
    """On new noise, as the best of many validations is a lucky one."""
    problem, spread = paths.engine.fbsde.problem, best.residual * best.size / max(best.size, abs(best.cost))
    count = max((min(spread, 1e3) / RECIPE.value_error) ** 2, paths.count)
    if problem.several_starts or problem.jumps:
        count = max(count, paths.affordable() / 2)
    return replace(paths, count=int(min(count, 2 * paths.affordable()))).roll_out(policy, "value")
