"""What training minimises, with its derivatives in each path's totals.

J, Y, peak and weights: (batch,). Paths 2i and 2i + 1 are an antithetic pair.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fbsde_gym.control.networks import Policy
from fbsde_gym.planning.reach import reach_of_the_cost
from fbsde_gym.problems.constraints import MARGIN
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver.engines import Engine
from fbsde_gym.solver.fbsde import RolloutParameters, Totals
from fbsde_gym.solver.recipe import RECIPE, SEARCH
from fbsde_gym.solver.sampling import Paths

_ROUNDING = 5e-7  # of a constraint's scale


class Loss(NamedTuple):
    value: float
    cotangents: Totals
    d_weights: np.ndarray | None = None  # the part that does not pass through the rollout


def cost_size(J: np.ndarray) -> float:
    """The unit in which costs are compared. The spread stands in where the mean is near zero."""
    J = J[np.isfinite(J)]
    if not J.size or not J.any():
        return 1.0
    J = J[np.abs(J) <= RECIPE.runaway * (np.median(np.abs(J)) or np.inf)]
    return max(float(np.abs(J).mean()), 1e-30)


def negligible_cost(problem: Problem) -> float:
    """Where the least cost is 0, rounding is all that tells one policy from another."""
    return RECIPE.negligible * problem.time_ahead * reach_of_the_cost(problem)


def _shares(weights: np.ndarray | None, count: int) -> np.ndarray:
    return np.full(count, 1 / count) if weights is None else weights / weights.sum()


def worst(values: np.ndarray, shares: np.ndarray, tail: float) -> np.ndarray:
    """Shares that add up to 1 over the largest `tail` of the values."""
    order, result = np.argsort(-values), np.empty_like(shares)
    result[order] = np.diff(np.minimum(np.cumsum(shares[order]), tail), prepend=0) / tail
    return result


@dataclass(frozen=True)
class Criterion:
    """The figure of merit: the mean cost, the entropic risk (1/θ) ln E exp(θJ), or the mean of the worst `tail`."""

    theta: float = 0.0
    tail: float | None = None

    def __call__(self, totals: Totals, weights: np.ndarray | None = None) -> tuple[float, np.ndarray]:
        """Its estimate, and that estimate's derivative in each path's cost."""
        shares, Y = _shares(weights, len(totals.J)), totals.Y
        if self.tail:
            shares = worst(totals.J, shares, self.tail)
            return float(shares @ totals.J), shares
        if not self.theta:
            return float(shares @ Y), shares
        top = Y.max() if self.theta > 0 else Y.min()
        excess = np.expm1(self.theta * (Y - top))
        return float(top + np.log1p(shares @ excess) / self.theta), shares * (1 + excess) / (1 + shares @ excess)

    def bias_bound(self, variance: float) -> tuple[float, float]:
        """A charge on Var[Y], and its slope. Where θY varies much, a sample misses the paths that make up E exp(θY).

        The estimate is then too low by up to θ Var[Y] / 2, and training could lower it without end by a wild push.
        """
        excess = variance - (RECIPE.trusted_spread / self.theta) ** 2 if self.theta > 0 else 0.0
        return (self.theta * excess, self.theta) if excess > 0 else (0.0, 0.0)


def is_broken(peak: np.ndarray) -> np.ndarray:
    """With a margin for float32. A path that is just on the boundary is so by construction, as at a start there."""
    return np.asarray(~(peak <= -MARGIN / 4) & ~(np.abs(peak) <= _ROUNDING))


def violation_shares(problem: Problem, peak: np.ndarray) -> np.ndarray:
    """What each path adds to the violation rate."""
    return np.nan_to_num(peak, nan=1.0) if problem.is_discounted else is_broken(peak)


def infeasibility(problem: Problem, peak: np.ndarray, weights: np.ndarray | None, rate: float) -> float:
    """In cost sizes: a policy that keeps to the violation rate beats any like it that does not."""
    shares = _shares(weights, len(peak))
    excess = float(shares @ violation_shares(problem, peak)) / (RECIPE.violation_accepted * rate) - 1
    return 0.0 if excess <= 0 else min(excess, 10.0) + 1e2 * float(shares @ np.nan_to_num(peak, nan=1).clip(0, 1e3))


@dataclass
class Chance:
    """P(broken) ≤ rate, by dual ascent: a Lagrange multiplier on the highest peaks rises while too many paths break."""

    rate: float
    multiplier: float = RECIPE.first_multiplier

    def cotangent(self, peak: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """It also takes one step of the ascent."""
        aim, broken, (least, most) = RECIPE.violation_aim * self.rate, shares @ is_broken(peak), RECIPE.multiplier_range
        change = min((broken - aim) / max(aim, 1 / len(peak)), 3.0)
        self.multiplier = min(max(self.multiplier * math.exp(RECIPE.multiplier_rate * change), least), most)
        return self.multiplier * worst(np.nan_to_num(peak), shares, min(1.0, max(broken, 3 * aim, 8 / len(peak))))


class ShareOfSteps(Chance):
    """For an infinite horizon. The multiplier never falls below an exact penalty's, so violations stay small."""

    def cotangent(self, peak: np.ndarray, shares: np.ndarray) -> np.ndarray:
        self.ascend(float(shares @ np.nan_to_num(peak, nan=1.0)), RECIPE.multiplier_rate)
        return self.multiplier * shares

    def ascend(self, broken: float, step: float) -> None:
        change = min(broken / (RECIPE.violation_aim * self.rate) - 1, 3.0)
        self.multiplier = float(np.clip(self.multiplier * math.exp(step * change), SEARCH.penalty, SEARCH.most_penalty))


@dataclass(frozen=True)
class Robust:
    """The criterion + λ Var[Y], in units of `size`. With several starts or jumps, the variance is within pairs."""

    weight: float  # λ times the size
    size: float = 1.0
    paired: bool = False
    criterion: Criterion = field(default_factory=Criterion)
    risk_share: float = 1.0  # blends from the mean to CVaR
    chance: Chance | None = None
    offset: float = 0.0  # is taken off every cost

    def __call__(self, policy: Policy, totals: Totals, weights: np.ndarray | None = None) -> Loss:
        slopes: np.ndarray | float = 1.0
        totals = totals._replace(J=totals.J - self.offset)
        if not np.abs(totals.J).max() + np.abs(totals.M).max() < RECIPE.runaway * self.size:
            totals, slopes = self._compressed(totals)
        Y, shares = totals.Y / self.size, _shares(weights, len(totals.J))
        value, dJ = self.criterion(totals, weights) if self.criterion.theta else (shares @ totals.J, shares)
        dM = -dJ if self.criterion.theta else 0.0
        if self.criterion.tail:
            (tail, d_tail), share = self.criterion(totals, weights), min(self.risk_share, 1 - RECIPE.least_mean_share)
            value, dJ = value + share * (tail - value), dJ + share * (d_tail - dJ)
        deviations = (Y - Y.reshape(-1, 2)[:, ::-1].ravel()) / 2 if self.paired else Y - shares @ Y
        variance = float(shares @ deviations**2)
        charge, slope = self.criterion.bias_bound(variance * self.size**2)
        dY = 2 * (self.weight + slope * self.size) * shares * deviations
        d_peak = self.chance.cotangent(totals.peak, shares) if self.chance else np.zeros(len(Y))
        cotangents = Totals((dJ + dY) * (slopes / self.size), (dM - dY) * (slopes / self.size), d_peak)
        return Loss(float((value + charge) / self.size + self.weight * variance), cotangents)

    def _compressed(self, totals: Totals) -> tuple[Totals, np.ndarray]:
        """A path that blows up must neither end the run nor drown the others."""
        finite, cap = np.isfinite(totals.J + totals.M), RECIPE.runaway * self.size
        J = np.where(finite, totals.J, cap)
        beyond = np.maximum(np.abs(J) / cap, 1.0)
        M = np.where(finite & (beyond == 1), totals.M.clip(-cap, cap), 0.0)
        return Totals(J / beyond * (1 + np.log(beyond)), M, totals.peak), finite / beyond


@dataclass(frozen=True)
class Paper:
    """E[(g(x[N]) − y[N])²] + decay · |θ|², where g(x[N]) − y[N] = Y − y₀."""

    decay: float

    def __call__(self, policy: Policy, totals: Totals, weights: np.ndarray | None = None) -> Loss:
        miss, theta = totals.Y - policy.weights[-1], policy.weights[: policy.architecture.network_size]
        miss = np.where(np.isfinite(miss), miss, 0.0) if np.isfinite(miss).any() else miss
        d_weights = np.zeros_like(policy.weights)
        d_weights[: theta.size], d_weights[-1] = 2 * self.decay * theta, -2 * miss.mean()
        value, dY = np.mean(miss**2) + self.decay * np.sum(theta**2, dtype=np.float64), 2 * miss / miss.size
        return Loss(float(value), Totals(dY, -dY, np.zeros_like(dY)), d_weights)


def loss_and_gradient(
    engine: Engine, objective: Robust | Paper, policy: Policy, paths: Paths, parameters: RolloutParameters
) -> tuple[float, np.ndarray]:
    loss = objective(policy, engine.forward(policy, paths.starts, paths.noise, parameters), paths.weights)
    gradient = engine.backward(loss.cotangents)
    return loss.value, gradient if loss.d_weights is None else gradient + loss.d_weights
