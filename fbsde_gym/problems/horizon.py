"""The length of an episode, and the discount of an infinite horizon.

The cost of an infinite horizon is Σₖ γᵏ (the cost of step k), with γ = exp(−discount · dt). Episodes are cut off.
Where they end by themselves, or only the time up to a given cut-off counts, the discount may be 0.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from fbsde_gym.checks import MAX_STEPS, InputError, as_floats, as_number, warn
from fbsde_gym.problems.functions import ModelFunction

_CUT_OFF = 7.0  # times 1 / discount. The time after it has under a thousandth of the weight.
_SOLVED = 3.0  # likewise, for plans and training paths, where the cut-off is more than…
_CHEAP_STEPS = 300  # …this many steps away
_FEWEST_STEPS, _MOST_SOLVED_STEPS = 24, 1000
_UNDISCOUNTED_STEPS = 1e3  # before the cut-off, as in many of Gymnasium's tasks
_TAIL = 0.25  # the last share of the steps, whose mean cost stands for all later time


class Timing(NamedTuple):
    horizon: float
    dt: float
    discount: float  # 0 under a finite horizon
    steps: int


def as_timing(given: dict[str, Any]) -> Timing:
    """From a problem's arguments."""
    horizon, discount, cutoff = (given.get(key) for key in ("horizon", "discount", "cutoff"))
    dt, terminates = as_number("dt", given.get("dt"), "positive"), given.get("terminate") is not None
    if not np.array_equal(as_floats("horizon", horizon, finite=False).ravel(), [math.inf]):
        if cutoff is not None or (discount is not None and as_number("discount", discount)):
            raise InputError(
                f"{'discount' if cutoff is None else 'cutoff'} is for horizon=math.inf. Leave it out, or drop the "
                "finite horizon. To discount within one, multiply the costs by math.exp(-rate * t)."
            )
        horizon = as_number("horizon", horizon, "positive")
        return Timing(horizon, dt, 0.0, _count_steps("horizon", horizon, dt))
    ends = terminates or (cutoff is not None and discount is not None)
    if ends and (discount is None or not as_number("discount", discount, "non-negative")):
        discount, usual = 0.0, _UNDISCOUNTED_STEPS
    elif discount is None or not as_number("discount", discount) > 0:
        raise InputError(
            f"An infinite horizon needs a discount above 0, or its cost has no limit, but discount is {discount}. It "
            "is a rate for each unit of time, so discount=0.25 looks about 4 seconds ahead. Or end it with terminate, "
            "or give discount=0 and a cutoff."
        )
    elif (usual := _CUT_OFF / ((discount := as_number("discount", discount)) * dt)) > MAX_STEPS:
        raise InputError(
            f"Under discount={discount:g} an episode needs {usual:,.0f} steps of {dt:g} s, over the limit of "
            f"{MAX_STEPS:,}. Raise discount to {1.001 * _CUT_OFF / (MAX_STEPS * dt):.4g} or more, or raise dt."
        )
    if cutoff is None:
        return Timing(math.inf, dt, discount, max(_FEWEST_STEPS, math.ceil(usual - 1e-6)))
    if (steps := _count_steps("cutoff", as_number("cutoff", cutoff, "positive"), dt)) < 2:
        raise InputError(f"cutoff is in seconds, and must be at least two steps of {dt:g} s.")
    return Timing(math.inf, dt, discount, steps)


def check_rate(discount: float, dt: float, discrete: bool) -> None:
    """Reinforcement learning calls γ the discount. As a rate, such a number looks hardly any way ahead."""
    if discount < 1 and (discount >= (0.9 if discrete else 0.98) or min(discount, discount * dt) > 0.5):
        warn(
            f"discount={discount:g} is a rate, which looks {1 / (discount * dt):.3g} steps ahead. For a factor of "
            f"γ = {discount:g} a step, give discount={-math.log(discount) / dt:.4g}, which is −ln(γ) / dt."
        )


def _count_steps(name: str, seconds: float, dt: float) -> int:
    if seconds / dt > MAX_STEPS + 0.5:
        raise InputError(f"{name} / dt is {seconds / dt:,.0f} steps, over the limit of {MAX_STEPS:,}. Raise dt.")
    steps = max(1, round(seconds / dt))
    if abs(steps * dt - seconds) > 2e-7 * seconds:  # as close as a float32 can say it
        raise InputError(f"{name} {seconds:g} must be a multiple of dt {dt:g}. The nearest is {steps * dt:g}.")
    return steps


def solved_steps(discount: float, dt: float) -> int:
    """How many steps of an infinite horizon a plan or a training path covers."""
    shortest, longest = (round(span / (discount * dt)) for span in (_SOLVED, _CUT_OFF))
    return int(np.clip(np.clip(_CHEAP_STEPS, shortest, longest), _FEWEST_STEPS, _MOST_SOLVED_STEPS))


def tail(step_discount: float, steps: int) -> tuple[int, float]:
    """The first step of those that stand for all later time, and the share by which that raises their weights."""
    count = math.ceil(_TAIL * steps)
    return steps - count, step_discount**count / (1 - step_discount**count) if step_discount < 1 else 0.0


def weights(step_discount: float, steps: int, with_tail: bool = False) -> np.ndarray:
    """Of each step's cost. With the tail, they add up to those of the infinite horizon."""
    powers = step_discount ** np.arange(steps)
    if with_tail and step_discount < 1:
        first, share = tail(step_discount, steps)
        powers[first:] *= 1 + share
    return np.asarray(powers)


def remainders(step_discount: float, costs: np.ndarray) -> np.ndarray:
    """What a cut-off leaves out of each episode's costs (steps, episodes). It is infinite where they keep growing."""
    discounted = weights(step_discount, len(costs))[:, None] * costs
    first, share = tail(step_discount, len(costs))
    with np.errstate(all="ignore"):
        quarters = [np.median(part.mean(axis=0)) for part in np.array_split(discounted, min(4, len(costs)))[1:]]
    long_enough = step_discount ** len(costs) < math.exp(-_SOLVED) and len(quarters) == 3
    grows = long_enough and 0 < quarters[0] < quarters[1] < quarters[2]
    return np.full(costs.shape[1], np.inf) if grows else share * discounted[first:].sum(axis=0)


def check_no_terminal_cost(g: ModelFunction) -> None:
    if g.constant is None or g.constant.any():
        raise InputError("An infinite horizon has no end, and so no terminal cost g. Leave g out, or add terminate.")


def check_time_invariance(functions: Iterable[ModelFunction], times: Iterable[float]) -> None:
    """At `times`, and at ever later ones."""
    times = [*times, *np.geomspace(1, 1e9, 28).tolist()]
    for function in functions:
        if (t := function.first_change(times)) is not None:
            raise InputError(
                f"{function.name} depends on the time: it is not the same at t = 0 and at t = {t:g}. Under an infinite "
                "horizon the controller has no clock. Use a finite horizon, or make what changes a state."
            )
