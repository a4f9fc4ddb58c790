"""The rollout that the search trains on. A window sees a few steps only, so each criterion becomes a sum over steps."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fbsde_gym.control import heads
from fbsde_gym.solver.fbsde import FBSDE, RolloutParameters
from fbsde_gym.solver.recipe import RECIPE, SEARCH
from fbsde_gym.steps.layout import Parts
from fbsde_gym.tracing.arrays import Array, detached, namespace


@dataclass(frozen=True)
class Windowed(FBSDE):
    """Under the default parameters, its totals are those of the plain rollout."""

    tail: float | None = None  # of CVaR

    def step(self, carry: Array, outputs: Array, noise: Array, parameters: RolloutParameters, t: Any) -> Array:
        before, after = self.carry.split(carry), self.carry.split(super().step(carry, outputs, noise, parameters, t))
        if self.tail:  # z then sets the control alone, and is no control variate
            after["J"] = after["J"] + self._shortfall(before, after["J"] - before["J"], parameters)
            after["M"] = after["M"] * (1 - parameters.tail_share)
        if self.problem.constraint:
            excess = self._excess(before, self.controller.law(before["x"], outputs, t), parameters, t)
            after["J"] = after["J"] + self._weight(before, parameters) * self._penalty(excess, parameters)
        if np.isfinite(self.problem.model.bounds).any() and self.head not in heads.SCORING:
            after["J"] = after["J"] + self._pull(before["x"], outputs, parameters, t)
        return self.carry.join(after)

    def finish(self, carry: Array, parameters: RolloutParameters) -> Array:
        parts, (J, M, peak) = self.carry.split(carry), _columns(super().finish(carry, parameters))
        if self.tail:
            J = J + self._shortfall(parts, J - parts["J"], parameters)
        if self.problem.constraint and not self.problem.is_discounted:
            last = self._excess(parts, None, parameters, self.problem.duration)
            J = J + parameters.terminal_weight * self._penalty(last, parameters)
        return namespace(carry).stack([J, M, peak], axis=-1)

    def _shortfall(self, parts: Parts, cost: Array, parameters: RolloutParameters) -> Array:
        """What turns a step's cost into its share of (J − threshold)⁺ / tail, as in Rockafellar and Uryasev's CVaR."""
        xp, over = namespace(cost), parts["spent"][..., 0] - parameters.threshold
        ramp = [xp.maximum(each, 0.0) for each in (over, over + cost)]
        return (1 - RECIPE.least_mean_share) * parameters.tail_share * ((ramp[1] - ramp[0]) / self.tail - cost)

    def _penalty(self, peak: Array, parameters: RolloutParameters) -> Array:
        return parameters.penalty * namespace(peak).maximum(peak + SEARCH.constraint_margin, 0.0)

    def _pull(self, x: Array, outputs: Array, parameters: RolloutParameters, t: Any) -> Array:
        """A cost of value zero whose gradient draws the raw control back to its limits. Far beyond them, none could."""
        xp, raw = namespace(x), heads.raw_control(self.problem, self.head, detached(x), outputs, t)
        beyond = xp.abs(raw - detached(xp.clip(raw, *self.problem.model.bounds))) / parameters.control_size
        excess = xp.maximum(beyond - SEARCH.saturation_margin, 0.0)
        pull = xp.sum(excess * excess, axis=-1) * parameters.cost_size * (SEARCH.saturation_weight / self.problem.steps)
        return pull - detached(pull)


def _columns(totals: Array) -> list[Array]:
    return [totals[..., i] for i in range(totals.shape[-1])]
