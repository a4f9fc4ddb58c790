"""The choice of route: which initialiser starts training, which stages follow, and why. It is a pure function."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from fbsde_gym.solver.recipe import RECIPE, Stage
from fbsde_gym.solver.validate import Score


class Facts(NamedTuple):
    """What is known before training."""

    paper_objective: bool = False
    init: str = "auto"  # or the name of the initialiser that the user chose
    guesses: int | None = None  # None, unless the user set them
    may_search: bool = True  # not in a run of set length
    cvar: bool = False
    constraint: bool = False
    risk_sensitive: bool = False
    several_starts: bool = False
    grid: bool = False  # whether grid DP is affordable
    windows: bool = False  # whether the actor-critic search applies
    rival_gap: float = math.inf  # what the next best plan along another path costs more
    planned: bool = True  # whether iLQR ran
    noise_free_cost: float = 0.0  # of the plan
    convex: bool = False  # linear dynamics and quadratic costs along the plan
    unconstrained_lq: bool = False  # and constant noise and no limits too
    endless: bool = False
    many_states: bool = False  # too many for a critic to be precise
    blind: bool = False  # whether policy iteration is to follow, as a gradient misses something
    saturates: bool = False  # whether changes of a set-point or a disturbance meet limits on the control


class Scores(NamedTuple):
    zero_control: Score
    plan: Score | None = None  # the plan's own law, under noise
    trials: Mapping[str, Score] = {}  # by initialiser, after its trial stages
    grid_value: float = math.nan  # grid DP's own figure for its cost
    trial_stages: int = 1  # how many the latest trial has run
    plan_saves: float = 0.0  # without noise, over the best policy so far, as a share of the cost
    stranded: float = 0.0  # the share of the starts from which the curriculum's policy stays far from the goal


class Route(NamedTuple):
    """With `trial`, only that many stages run, and then the route is chosen again with their score."""

    initialiser: str
    schedule: str
    reason: str
    trial: int | None = None
    second_search: bool = False  # whether the actor-critic search checks the result
    checked: bool = False  # whether grid DP has done so

    @property
    def stages(self) -> tuple[Stage, ...]:
        return RECIPE.schedules[self.schedule][: self.trial]


_CHOSEN_SCHEDULES = {"random": "cold", "dp_cloning": "after_cloning", "actor_critic": "after_search"}
_SET_LENGTH = "No search ran, as the number of iterations was set."


def choose_route(facts: Facts, scores: Scores) -> Route:
    if facts.paper_objective:
        return Route("random", "paper", "Ran the paper's Algorithm 1 from random weights.")
    if facts.init not in ("auto", "ilqr"):
        reason = f"Trained from the initialiser that you chose, {facts.init}. No other was tried."
        return Route(facts.init, _CHOSEN_SCHEDULES.get(facts.init, "full"), reason)
    if facts.blind:
        if scores.plan is None or scores.plan.merit >= scores.zero_control.merit:
            return Route("random", "cold", "", second_search=facts.windows)
        return Route("ilqr", "fine_tuning", "Fine-tuned the iLQR plan.", second_search=facts.windows)
    plan, searching = scores.plan, facts.may_search and facts.init == "auto"
    nonlinear = facts.saturates or not facts.convex
    if facts.endless and searching and facts.windows and facts.guesses is None and nonlinear:
        return _without_end(facts, scores)
    if plan is None or (facts.init == "auto" and not _is_near(plan, scores.zero_control)):
        cause = "iLQR gave no plan that beats zero control" if facts.planned else "warm_start is off"
        if searching:
            return _search(facts, scores, cause, plan is not None)
        return Route("random", "cold", f"Trained from random weights, since {cause}. {_SET_LENGTH}")

    unsearched = "No search ran, as you chose this initialiser." if facts.init == "ilqr" else _SET_LENGTH
    if facts.cvar or facts.constraint:
        if searching and (doubt := _doubt(facts, scores.zero_control, plan, plan)):
            return _search(facts, scores, doubt)
        reason = "Trained in full from the iLQR plan, since iLQR ignores CVaR and chance constraints."
        return Route("ilqr", "full", reason if searching else f"{reason} {unsearched}")
    if not searching:
        if plan.residual > RECIPE.large_residual:
            return Route("ilqr", "full", f"Trained in full from the iLQR plan, since {_residual(plan)}. {unsearched}")
        return Route("ilqr", "fine_tuning", f"Fine-tuned the iLQR plan, since {_residual(plan)}. {unsearched}")

    exact = facts.unconstrained_lq and plan.residual < RECIPE.small_residual
    schedule = "confirmation" if exact else "fine_tuning"
    if (tuned := scores.trials.get("ilqr")) is None:
        return Route("ilqr", schedule, "Began to fine-tune the iLQR plan.", trial=1)
    if scores.trial_stages == 1 and RECIPE.large_residual < tuned.residual < RECIPE.unsettled_residual:
        return Route("ilqr", schedule, "Began to fine-tune the iLQR plan.", trial=2)
    if doubt := _doubt(facts, scores.zero_control, plan, tuned):
        return _search(facts, scores, doubt)
    if doubt := _other_strategies(facts, tuned):
        if facts.grid:
            return _search(facts, scores, doubt)
        return Route("ilqr", schedule, f"Fine-tuned the iLQR plan, though {doubt}.", second_search=facts.windows)
    if exact:
        return Route("ilqr", schedule, "Confirmed the iLQR plan, which is optimal for a linear-quadratic problem.")
    return Route("ilqr", schedule, f"Fine-tuned the iLQR plan with no further search: {_residual(tuned)}.")


def _without_end(facts: Facts, scores: Scores) -> Route:
    """One law must serve both on the way to the goal and there, so no plan can vouch for it."""
    holds = scores.plan is not None and scores.plan.merit < scores.zero_control.merit - RECIPE.near * scores.plan.size
    if (
        facts.many_states
        and scores.plan is not None
        and ("curriculum" in scores.trials or scores.plan_saves < RECIPE.other_way)
    ):
        reason = "Trained from LQR about the goal, on starts ever further from it."
        if "curriculum" not in scores.trials:
            return Route("curriculum", "after_curriculum", reason, trial=0)
        doubt = scores.stranded > RECIPE.stranded or scores.plan_saves > RECIPE.plan_saves
        return Route("curriculum", "after_curriculum", reason, second_search=doubt)
    if holds and "ilqr" not in scores.trials:
        return Route("ilqr", "before_search", "Began to fine-tune LQR about the goal.", trial=1)
    if scores.plan_saves > RECIPE.plan_saves:
        reason = "Cloned the iLQR plan and fine-tuned it, since it takes a better way to the goal than LQR does."
        return Route("plan_cloning", "before_search", reason, second_search=True)
    if holds:
        return Route("ilqr", "before_search", "Fine-tuned LQR about the goal.", second_search=True)
    return Route("random", "before_search", "No LQR law came near the goal.", second_search=True)


def _doubt(facts: Facts, zero_control: Score, plan: Score, tuned: Score) -> str:
    """Why a better policy may lie in another local minimum than the plan's, or an empty string."""
    if facts.guesses is not None:
        return f"you asked for {facts.guesses} guesses" if facts.guesses > 1 else ""
    if facts.risk_sensitive or (facts.convex and plan.cost - tuned.cost < RECIPE.convex_gain * tuned.size):
        return ""
    if facts.cvar:
        return "iLQR ignores CVaR"
    if tuned.residual > RECIPE.large_residual:
        return f"near the iLQR plan {_residual(tuned)}"
    comparable = not (facts.several_starts or facts.constraint)
    if comparable and tuned.cost < facts.noise_free_cost - RECIPE.noise_saving * tuned.size:
        return "noise lowers the cost, so the value is not convex"
    if facts.grid and _is_near(zero_control, plan) and tuned.residual > RECIPE.small_residual:
        return "the iLQR plan hardly beats zero control"
    return ""


def _other_strategies(facts: Facts, tuned: Score) -> str:
    """Why another strategy may be better, though the policy meets the HJB equation along its own paths."""
    if facts.convex or facts.risk_sensitive or facts.guesses is not None:
        return ""
    beyond_the_plan = tuned.cost - facts.noise_free_cost
    if abs(beyond_the_plan) < RECIPE.beyond_the_plan * tuned.size:
        return ""
    if facts.several_starts:
        return "the starts lie far from the plan"
    if facts.rival_gap < beyond_the_plan:
        return "another plan costs nearly the same, so it may pay to choose late"
    return ""


def _search(facts: Facts, scores: Scores, cause: str, has_plan: bool = True) -> Route:
    if has_plan and facts.grid and facts.guesses is None and not (facts.cvar or facts.risk_sensitive):
        reason = f"Cloned a coarse grid DP solution and fine-tuned it, since {cause}."
        if (cloned := scores.trials.get("dp_cloning")) is None:
            return Route("dp_cloning", "after_cloning", reason, trial=0)
        if all(_is_near(cloned, other) for other in (scores.zero_control, scores.plan, *scores.trials.values())):
            if abs(cloned.cost - scores.grid_value) <= RECIPE.near * cloned.size:
                return Route("dp_cloning", "after_cloning", reason, checked=True)
            reason += " The grid's own value is not that policy's cost, so it is no check on it."
            return Route("dp_cloning", "after_cloning", reason, second_search=facts.windows)
        cause += ", and a policy cloned from grid DP did worse"
    windows = facts.windows and facts.planned and facts.guesses is None
    if windows and has_plan and (tuned := scores.trials.get("ilqr")) and tuned.residual < RECIPE.unsettled_residual:
        return Route("ilqr", "fine_tuning", f"Fine-tuned the iLQR plan, though {cause}.", second_search=True)
    if windows and facts.several_starts and not (facts.cvar or facts.constraint):  # no one guess suits them all
        return Route("random", "cold", f"Trained from random weights, since {cause}.", second_search=True)
    reason = f"Trained the best policy of a multi-start in full, since {cause}."
    return Route("multistart", "full", reason, second_search=windows)


def _is_near(score: Score, other: Score | None) -> bool:
    """Whether it is better, or not much worse."""
    unit = 0.0 if other is None else min(score.size, other.size)
    return other is None or score.merit <= other.merit + RECIPE.near * unit


def _residual(score: Score) -> str:
    return f"the BSDE residual is {min(score.residual, 99):.1%} of the cost"
