"""Every threshold and schedule of training, each with its reason. `perf/ablation.py` measures what they buy."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import ClassVar, NamedTuple


class Stage(NamedTuple):
    """One warm restart of Adam, under a learning rate that falls along a cosine."""

    iterations: int
    batch: int
    rate: float  # as a share of the learning rate
    terminal_weight: float = 1.0
    noise: float = 1.0  # multiplies Δw
    gradient_clip: float = 30.0  # times the typical norm. A tight clip would hide the rare paths that fail.
    variance: float = 1.0  # multiplies λ, which steadies the search but biases its end
    risk_share: float = 1.0  # of θ, or of CVaR against the mean
    adjoint_clip: float = 1e3  # in costs for each spread of the state: see `FBSDE.clipped_adjoint`
    warms_up: bool = False  # see `Recipe.warm_up`
    preconditioned: bool = False  # by SOAP, which needs one network for all steps
    budget: float = math.inf  # beyond this work, its batch and then its iterations are cut
    may_end: bool = False  # training stops here if the stage gained nothing


class Round(NamedTuple):
    """One warm restart of the actor-critic search."""

    share: float  # of its iterations
    batch: int
    exploration: float  # at its start. It falls to 0.
    rate: float  # as a share of the learning rates
    least_gain: float  # times `tolerance`: what it must gain for the next, dearer round to run


def _closing(*stages: tuple[int, int, float]) -> tuple[Stage, ...]:
    return tuple(Stage(*stage, variance=0.1, may_end=True) for stage in stages)


def _algorithm_1(*stages: tuple[int, int, float], may_end: bool) -> tuple[Stage, ...]:
    return tuple(Stage(*s, gradient_clip=4.0, adjoint_clip=math.inf, warms_up=True, may_end=may_end) for s in stages)


# Under the full terminal cost a cold start first learns to arrive at the last moment, and sliding that motion earlier
# takes thousands of iterations. So it begins with a small share of it, under extra noise that smooths local minima.
_CONTINUATION = (
    Stage(200, 64, 1.0, terminal_weight=0.003, noise=1.5, risk_share=0, warms_up=True),
    Stage(250, 64, 1.0, terminal_weight=0.05, noise=1.5, risk_share=0, warms_up=True),
    Stage(300, 128, 0.5, noise=1.2, risk_share=0, warms_up=True),
)
_FULL = (
    Stage(800, 256, 0.5, noise=1.1, risk_share=0.3, warms_up=True),
    Stage(1200, 512, 0.35, variance=0.3, warms_up=True),
    *_closing((1200, 1024, 0.2), (1200, 1024, 0.1), (1200, 2048, 0.05)),
)
_FINE_TUNING = _closing((200, 128, 0.5), (500, 128, 0.8), (800, 256, 0.5), (1500, 512, 0.25), (1500, 1024, 0.1))
_ON_WHOLE_EPISODES = tuple(
    stage._replace(adjoint_clip=3.0, warms_up=True, preconditioned=True, budget=budget)
    for stage, budget in zip(_closing((200, 128, 0.1), (1000, 128, 0.3), (1000, 256, 0.15)), (4, 8, 12), strict=True)
)
_SCHEDULES = {
    # From a plan that already explains the paths.
    "fine_tuning": _FINE_TUNING,
    # From a plan that is optimal in theory, which a few iterations confirm.
    "confirmation": (_FINE_TUNING[0]._replace(iterations=20), *_FINE_TUNING[1:]),
    # From the first policy for an infinite horizon, which the search is likely to beat unless it is nearly right.
    "before_search": _closing((150, 64, 0.3), (200, 64, 0.2)),
    # Gently, as a gradient can wear down the switching borders that cloning set.
    "after_cloning": _closing((300, 256, 0.02), (800, 256, 0.08), (600, 256, 0.03)),
    # From the actor-critic search. Its borders are sharper still, so the paths along them get next to no say.
    "after_search": tuple(
        stage._replace(adjoint_clip=1.0, gradient_clip=3.0)
        for stage in _closing((150, 128, 0.018), (200, 256, 0.018), (200, 256, 0.009))
    ),
    # From the curriculum, which needs no more unless `learn` is called again.
    "after_curriculum": _closing((100, 64, 0.01)),
    # From a policy for the same task with a discount and no exit, or from a linear one.
    "after_relaxation": _ON_WHOLE_EPISODES,
    "after_random_search": _ON_WHOLE_EPISODES,
    # From the search's penalty on violations to the constraint's own rate.
    "meeting_the_constraint": (Stage(500, 256, 0.1, variance=0.1),),
    # From a policy that is still far from the optimum.
    "full": _FULL,
    # From the best policy for the true state, now behind its estimator.
    "closed_loop": _closing((200, 256, 0.1), (400, 256, 0.1), (600, 512, 0.05), (1000, 1024, 0.03)),
    "cold": (*_CONTINUATION, *_FULL),
    "paper": (
        *_algorithm_1((150, 64, 1.0), (250, 64, 1.0), (200, 64, 0.5), (800, 128, 0.5), may_end=False),
        *_algorithm_1((1200, 128, 0.35), (1200, 256, 0.25), (1500, 512, 0.15), may_end=True),
    ),
}


@dataclass(frozen=True)
class Recipe:
    """Costs are in shares of the cost's size, unless a line says otherwise."""

    # Schedules
    schedules: Mapping[str, tuple[Stage, ...]] = field(default_factory=lambda: MappingProxyType(_SCHEDULES))
    continuation: tuple[Stage, ...] = _CONTINUATION  # what the candidates of a multi-start run before they are compared
    cloning: tuple[Stage, ...] = (Stage(300, 64, 1.0, variance=0), Stage(3000, 128, 0.7, variance=0))

    # The choice of route
    large_residual: float = 0.1  # above this relative BSDE residual, a policy no longer explains its paths
    unsettled_residual: float = 0.3  # up to here it may be a rare fall or an unfinished z, which one more stage mends
    small_residual: float = 0.01  # below it, the policy meets the HJB equation along them
    near: float = 0.1  # policies this close may change places in training
    convex_gain: float = 0.005  # a convex problem whose plan gains less in fine-tuning has no other minimum
    beyond_the_plan: float = 0.1  # where noise or the starts add more to its cost, another strategy may pay
    plan_saves: float = 0.03  # a plan that beats a policy without a clock by more than this takes another way
    other_way: float = 1.0  # and by more than this, LQR does not get there from x0 at all
    stranded: float = 0.25  # of the starts. Fewer may have set-points that are out of reach.
    noise_saving: float = 1e-3  # noise only ever adds to a convex value, so a larger saving is a sign of other minima

    relaxed_steps: int = 100  # that a relaxation looks ahead, at most

    # Initialisers
    release_bounds: bool = True  # also try feedback that never pulls a control off its bound, as that can overreact
    noise_share: float = 0.5  # where noise makes up more of the cost, it reaches beyond the plan's own curvature…
    inflations: tuple[float, ...] = (3.0, 1.73, 0.58, 1.32, 0.76)  # …so R is inflated by these steps, while that pays
    random_starts: int = 4  # of a multi-start: idle, two opposite pushes and a quicker one
    grid_points: tuple[int, int] = (401, 91)  # for one and two states: enough to place a border
    grid_sections: int = 6  # of its search for each control. A clone is less precise than that anyway.
    fewest_grid_points: int = 41  # a coarser grid misplaces it
    grid_work: int = 10**6  # points times steps, for one control of an affine problem: a few seconds
    cloning_steps: int = 400_000  # of the teacher's episodes, at each noise scale
    cloning_noise: tuple[float, ...] = (1.0, 2.0)  # the wider paths show how to recover
    informed_stages: int = 3  # of fine-tuning on the true state, where the loop with an estimator trains on
    sharp_policy_rate: float = 0.1  # on the learning rate behind an estimator, after cloning or the search

    # Scales
    zoom: float = 3.0  # of the inputs, across many starts, where the best control can jump
    scale_tracking: float = 0.2  # how far a cold start's input scales move towards its paths, every tenth iteration…
    scale_tracking_until: float = 0.6  # …for this share of its first stage
    local_scales: bool = True  # centre each step's network on that step's states
    outlier_reach: float = 100.0  # paths this many ranges away would set every scale, and are left out
    least_control_share: float = 0.2  # a control that the plan leaves idle may still be of use under noise

    # Descent
    # Iterations over which a high learning rate rises, for an LSTM or an MLP. Adam's first steps move every weight at
    # full size, which throws off a network that all time steps share. Under the paper's objective it never recovers.
    warm_up: int = 20
    tuned_width: int = 32  # Adam moves every weight alike, so wider layers get a lower learning rate
    rise: float = 0.5  # a smoothed loss this far above the stage's first takes the weights back…
    back_off: float = 0.3  # …and multiplies the learning rate by this
    least_rate_factor: float = 1e-3  # a loss that still rises at this share of the rate rises by chance
    jump_boost: float = 2.0  # importance sampling of jumps, as the cost lies in the rare falls
    # Beyond this many steps, neighbours share an "fc" network. The second is for a model that depends on the time.
    most_networks: tuple[int, int] = (256, 1024)
    batch_bytes: int = 2**25  # of a batch's tape, so that it stays near the cache
    largest_batch: int = 2048

    # Objectives
    runaway: float = 1e3  # beyond this a path counts by its logarithm, so that it does not drown the others
    adversary_variance: float = 25.0  # times λ: under risk aversion, Var[Y] is what trains the adversary
    trusted_spread: float = 1.0  # of θY. With more, a sample misses the paths that make up E exp(θY).
    least_mean_share: float = 0.03  # under CVaR, so that the paths outside the tail still learn
    violation_aim: float = 0.6  # times violation_rate, so that fresh episodes keep under it too
    violation_accepted: float = 0.75  # times violation_rate, on the validation paths
    violations_in_a_batch: float = 2.5  # under little noise they alone call for a large batch, and more gain nothing
    first_multiplier: float = 0.3  # the constraint's Lagrange multiplier, for each scale of violation
    multiplier_rate: float = 0.004  # slow, so that the policy keeps up
    multiplier_range: tuple[float, float] = (1e-4, 1e2)

    # Validation
    fewest_paths: int = 1024
    most_path_steps: int = 10**7  # about a second
    paths_for_residual: float = 1e6  # times the residual squared: a standard error of 0.1%, the default tolerance
    paths_for_violations: float = 400.0  # over violation_rate: that rate to 5%
    paths_for_starts: float = 4096.0
    paths_for_tail: float = 3e3  # over cvar
    value_error: float = 5e-4  # of the final estimate
    value_steps: int = 5000  # at most, of its paths under an infinite horizon…
    longer_paths: float = 1.25  # …which are worth another kernel from this many times training's
    largest_weight: float = 1e6  # far beyond it, a good float32 score can be an accident of overflow

    # Work is counted, not timed, so that a seed gives the same run anywhere. A unit is about a compiled core-second.
    budget: float = 25.0
    planning: float = 1e10  # operations, which take a few seconds
    stage_share: float = 0.4  # of the budget, beyond which a stage's batch is halved
    dearest_loop: float = 2.0  # times the budget. If a first stage behind the estimator takes more, none runs.
    overrun: float = 1.2  # times the budget, beyond which no further stage begins
    multistart_share: float = 0.15  # of the budget, after which no further candidate begins
    cloning_share: float = 0.25  # of the budget, for each stage of cloning
    cheap_work: float = 1.5  # a dearer stage runs only if the last one gained that many times more than `tolerance`…
    dear_tolerance: float = 5.0  # …up to this
    catching_up: float = 0.7  # times its last stage's gain: a policy that is further behind a rival trains no more

    # Under a time limit, in seconds
    cloning_seconds: float = 6.0  # that a grid or a plan takes to clone
    search_seconds: tuple[float, float] = (0.7, 4.0)  # to beat a policy that saves under half of the cost, and another
    validation_seconds: float = 20.0  # a shorter limit has fewer validation paths, in proportion
    diagnosis_seconds: tuple[float, float] = (0.2, 1e-3)  # and for each step of an episode…
    diagnosis_share: float = 0.3  # …up to this share of the limit
    callback_every: int = 25  # iterations

    # The trained range and the steady-state target
    range_paths: int = 512
    range_steps: int = 256  # of each, at most
    range_margin: float = 0.25  # of a state's range, on each side, as a sample misses the rare paths
    disturbance_range: float = 2.0  # times its size, at least, as an estimate overshoots
    parameter_margin: float = 0.1  # of half a parameter's range
    dearer_target: float = 0.005  # a correction towards the target is dropped if it costs this much…
    riskier_target: float = 0.002  # …or breaks the constraint at this share of the steps more

    # The diagnosis warns beyond these
    diagnosis_episodes: int = 192
    diagnosis_steps: int = 500  # an endless episode that is longer is cut off…
    left_out: float = 0.007  # …where this share of the weight is left
    value_episodes: tuple[int, int] = (256, 8192)  # where only the environment can give the value…
    value_covariances: int = 300_000  # …as many as have this many entries in their filters
    still_gaining: float = 0.01  # in the last stage
    many_skipped: float = 0.05  # of the iterations
    long_on_the_box: float = 0.01  # of the steps
    outside_the_data: float = 0.03  # of the steps
    few_paths: float = 0.05  # the effective share that an entropic risk rests on…
    fewest_effective_paths: int = 20  # …and the number below which no figure is given at all
    dearer_than_baseline: float = 0.002  # beyond three standard errors
    value_mismatch: float = 0.02  # beyond four standard errors
    replanning_saves: float = 0.012  # iLQR finds only a part of the gap, the part near the policy's own paths…
    replanned_starts: int = 256  # …and needs this many starts to meet the few that lie on a border
    unused_plans: float = 0.03  # the rest of a gap is mostly the network's own error
    tied_plan_guesses: int = 96  # enough to tell the share that the policy takes to a tenth
    finer_steps: float = 0.1  # beyond three standard errors…
    quadrature: float = 0.3  # …or this, where the paths are the same and only the running cost's sum differs
    finer_plan: float = 0.05  # what a plan that is made on the finer steps saves there
    discontinuity: float = 0.02  # of a step's change or its cost. A smaller jump is left alone.
    large_drop: float = 25.0  # times that, for a drop that policy iteration has not reached
    flat: float = 1e-3  # of what small controls cost: if they change the states' cost by less, it is flat
    unended: float = 0.02  # of the episodes, where only an exit ends one
    negligible: float = 1e-6  # of what a typical control costs: no difference in cost below this matters
    estimate_matters: float = 0.03  # what a better estimate would save
    lost_track: float = 5.0  # the filter's rms error over an episode, in its own standard deviations
    large_error: float = 10.0  # times a state's spread. If the readings leave…
    unseen_share: float = 0.1  # …this share of such an error's variance, they cannot see that state
    long_run: tuple[int, int] = (10, 4)  # times the steps that an infinite horizon trains on, and beside step responses
    long_episodes: int = 64
    drift: float = 0.05  # of the discounted mean rate of cost, beyond three times a high rate at the end of training
    offset: float = 0.02  # after a step, of half the output's range
    trade_off: float = 0.002  # likewise, for an offset that the cost itself prefers. It is noted, and is no warning.
    too_many_violations: float = 1.1  # times violation_rate


@dataclass(frozen=True)
class SearchRecipe:
    """The actor-critic search. States are in units of the explored region's spread."""

    name: ClassVar[str] = "the whole search for other strategies"
    width: int = 64  # of its layers. Wider or deeper ones learn no more in the same time.
    iterations: int = 5000  # in which the rounds' shares are counted
    rounds: tuple[Round, ...] = (
        Round(0.3, 128, 1.0, 1.0, 0),
        Round(0.3, 256, 0.4, 0.6, 12),
        Round(0.6, 512, 0.5, 1.0, 25),
        Round(0.9, 512, 0.3, 0.6, 0),
    )
    agreement: float = 0.003  # a round that ends this near a sound first policy confirms it
    catching_up: float = 3.0  # as `Recipe.catching_up`, behind a first policy that does not explain its paths
    room_for_more: float = 2.5  # times a round's seconds. With less time left, it is the last.
    budget: float = 16.0  # for that many at the largest batch, in the units of `Recipe.budget`
    time_share: float = 0.9  # of what is left of a time limit
    new_bases_every: int = 100  # iterations of SOAP
    # Steps, at least and at most. Longer windows lose sight of the borders, and shorter ones rest on the critic.
    window: tuple[int, int] = (6, 10)
    most_windows: int = 30  # in a finite horizon, as the critic's errors add up from one to the next
    long_window: float = 0.2  # of a horizon of over…
    long_horizon: int = 100  # …this many steps, in every other iteration…
    long_windows_from: float = 0.3  # …after this share of a round, once the borders stand
    hopeless: float = 0.2  # a result that costs this much more than the first policy is no check on it
    actor_rate: float = 0.007
    critic_rate: float = 0.01
    warm_up: int = 30  # iterations in which the critic learns alone
    discount: float = 8.0  # over the whole horizon at first, where all cost is running cost. It falls to 0.
    enough_discount: float = 3.0  # over a training path. A problem that has this much of its own gets none added.
    residual_weight: float = 0.1  # of the BSDE's residual, which trains z
    adjoint_clip: float = 1e3  # loose, since steep paths are what sharpens a border
    saturation_margin: float = 1.0  # of a control's size, beyond its limit…
    saturation_weight: float = 0.05  # …where this share of the cost pulls it back
    penalty: float = 30.0  # for a violation of one scale at every step…
    constraint_margin: float = 0.02  # …which begins this far inside the constraint
    most_penalty: float = 300.0  # under an infinite horizon it rises up to this, while too many steps break it…
    multiplier_rate: float = 0.05  # …by this at each refresh…
    ascent_from: float = 0.5  # …once exploration has fallen to this
    changed_share: float = 0.25  # of the windows, which begin just after a change of a parameter or a disturbance

    # Exploration
    extra_noise: float = 1.2  # at first and with several starts, so that the value is smooth across their borders
    explored_starts: int = 256
    exploring_seconds: float = 10.0  # with less time left there are fewer, down to a quarter
    tries: int = 8  # open-loop controls from each
    wave_sizes: tuple[float, float] = (0.5, 8.0)  # times a typical control: enough to cross a barrier
    outlier_reach: float = 3.0  # ranges of the explored states, beyond which an idle path sets no scale
    widening: float = 1.4  # of the explored states' spread
    # The next two are for one start and for several. The actor's own paths from one start show one strategy alone.
    wide_share: tuple[tuple[float, float], ...] = ((0.9, 0.6), (0.6, 0.15))  # of the starts, first and last
    endless_wide_share: float = 0.4  # at least, as the actor's own paths then mostly stand at the goal
    near_jitter: tuple[float, float] = (0.6, 0.2)  # at most, about the actor's own states, so that borders can move
    wide_jitter: float = 0.6  # at most. A normal cloud would reach states from which the steps diverge.
    # The share of windows that begin where the costs to go differ most. A terminal cost needs the last steps instead.
    priority: float = 0.7  # where all cost is running cost
    zoom: tuple[float, float] = (3.0, 10.0)  # of the inputs, at least and at most…
    zoom_for_all: float = 20.0  # …and shared out among the states, as the same units resolve fewer in finer detail
    scale_range: float = 2.2  # first-layer units begin up to this many times sharper or blunter
    refresh_every: int = 50  # iterations between whole episodes

    # The critic
    floor_quantile: float = 0.05  # of the costs to go
    unit_share: float = 0.3  # of their mean above the floor: the value is linear below it, and logarithmic above
    scale_tracking: float = 0.2  # how far the floor and the unit move at each refresh
    huber: float = 10.0  # errors are clipped at this many times a value's scale
    target_rate: float = 0.15  # how far the target network moves at each iteration


@dataclass(frozen=True)
class CurriculumRecipe:
    """Short paths from LQR. Costs are in units of a typical path's under LQR."""

    fewest_states: int = 8  # with fewer, the search does better, and also finds other strategies
    iterations: int = 1000
    further: float = 2.0  # times as many follow…
    room: float = 0.008  # …if iLQR, planning for a few starts, saves this share of the cost
    budget: float = 20.0  # at most, in the units of `Recipe.budget`
    batch: int = 64
    path: float = 0.75  # times 1 / discount. Its last quarter stands for all later time.
    trained: float = 0.6  # the share of a path whose actions train
    rate: float = 0.01
    first_reach: float = 0.5  # of the starts' distance from the goal…
    widening: float = 0.3  # …which is whole after this share of the iterations
    carried_on: float = 0.35  # the share of paths that begin where an earlier one's trained part ended…
    changed: float = 0.75  # …and the share of those whose parameters and disturbances change there
    typical: float = 0.3  # the quantile of the costs under LQR, which may fail from most starts
    success: float = 3.0
    lost: float = 10.0  # a dearer path counts for less and less
    spread: float = 1.5  # of the inputs, times their rms
    output: float = 0.3  # of a typical control, for an output of 1
    biases: float = 0.5
    adjoint_clip: float = 3.0
    multiplier_rate: float = 0.004


@dataclass(frozen=True)
class PolicyIterationRecipe:
    """Pairs hold a figure at the end of a round, and under full exploration."""

    name: ClassVar[str] = "policy iteration"
    iterations: int = 600  # in which the rounds' shares are counted
    budget: float = 60.0  # for all rounds, in the units of `Recipe.budget`
    rounds: tuple[Round, ...] = (
        Round(0.4, 64, 1.0, 1.0, 0),
        Round(0.8, 128, 0.6, 1.0, 0.3),
        Round(1.5, 128, 0.3, 0.7, 0.3),
        Round(2.5, 256, 0.2, 0.5, 30),
        Round(2.5, 256, 0.1, 0.4, 30),
        Round(2.5, 256, 0.1, 0.3, 0),
    )
    still_exploring: float = 0.25  # up to such a round, a policy near zero control has not settled
    hopeless: float = 0.02  # this far behind a first policy that explains its paths, it must gain fast or end
    no_check: float = 0.05  # a result that costs this much more than the first policy is no check on it
    unsettled_share: float = 0.3  # of the last round's gain, at most, that another one is expected to give
    window: int = 8  # steps
    trace: float = 0.9  # the λ of its returns
    actor_rate: float = 0.007
    critic_rate: float = 0.007
    target_rate: float = 0.2  # how far the target network moves at each iteration
    warm_up: int = 40  # iterations in which the critic learns alone
    refitting: int = 100  # steps in which the critic learns its own values in a new scale, before each round…
    refitted_batches: int = 8  # …on this many batches
    floor_quantile: float = 0.1  # of the costs to go
    # A discount, over the length of an episode, keeps the value of a policy that never ends finite.
    fading: float = 1.0  # times the square of exploration
    least_fading: float = 0.03  # at all times, over the steps up to the cut-off
    residual_weight: float = 0.3  # of the BSDE's residual, which trains z
    clip: float = 30.0  # of a state's slopes, times their rms
    multiplier_rate: float = 0.1  # of the constraint's penalty, at each refresh…
    most_penalty: float = 100.0  # …up to this many times the cost

    # The controls that are compared
    widths: tuple[float, float] = (0.1, 0.3)  # of the central difference, in a control's size
    last_width: float = 0.4  # at least, at the last step, in the control that moves the state as far as noise does
    most_candidates: int = 8  # among choices

    # Exploration
    generations: tuple[int, int] = (4, 20)  # of random policies, and while none beats doing nothing…
    guesses: int = 24  # …with this many in each
    elite: tuple[int, int] = (6, 2)  # that mark out the region: by their cost, and by their cheapest step
    best_exits: float = 0.05  # the share of random exits, by their g, to which half of its states lead
    off_trend: float = 0.3  # a state is measured from its trend in time, if that leaves less of its variance
    wide_share: tuple[float, float] = (0.03, 0.5)  # of the windows, which begin anywhere in it
    jitter: tuple[float, float] = (0.15, 0.6)  # at most, in units of its spread
    refresh_every: int = 25  # iterations between whole episodes
    episodes: int = 64
    more_episodes: int = 8  # times as many, to measure a rate of violation or a quantile
    kept_refreshes: int = 4  # whose states windows begin from


@dataclass(frozen=True)
class RandomSearchRecipe:
    name: ClassVar[str] = "the whole random search"
    margin: float = 0.25  # of the running cost's spread, by which motion must beat the best steady state…
    often: float = 0.1  # …in this share of random steps, for the search to run
    generations: int = 60
    budget: float = 20.0  # at most, in the units of `Recipe.budget`
    population: int = 64
    episodes: int = 2  # on which each is scored
    spread: float = 2.0  # of the first policies' controls, in a control's size
    elite: float = 0.25  # of the population
    rate: float = 0.3  # at which the covariance follows theirs


RECIPE, SEARCH, CURRICULUM, POLICY_ITERATION = Recipe(), SearchRecipe(), CurriculumRecipe(), PolicyIterationRecipe()
RANDOM_SEARCH = RandomSearchRecipe()
