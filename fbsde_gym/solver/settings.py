"""What a training run can be told. The defaults are in `agents/fbsde.toml`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypedDict

import numpy as np

from fbsde_gym.checks import MAX_BATCH, InputError, as_count, as_flag, as_number, as_share, check_choice, check_memory
from fbsde_gym.control.controller import Controller
from fbsde_gym.control.heads import SCORING, output_count
from fbsde_gym.control.networks import NETWORKS, Architecture
from fbsde_gym.planning.grid import obstacle
from fbsde_gym.planning.limits import obstacle_to_a_plan
from fbsde_gym.problems.constraints import AS_A_DIFFERENCE, DURING_THE_DELAY
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver.fbsde import FBSDE
from fbsde_gym.solver.initialisers import Initialiser, name_of
from fbsde_gym.solver.objectives import Criterion
from fbsde_gym.solver.recipe import RECIPE, SEARCH

OBJECTIVES = ("robust", "paper")
_WIDEST_LAYER = 4096


class SettingsKeywords(TypedDict, total=False):
    """`Settings` as keywords, for editors and type checkers."""

    network: Literal["fc", "lstm", "mlp"] | Callable[[int, int], Any]
    objective: Literal["robust", "paper"]
    hidden: int | Sequence[int] | Literal["auto"]
    batch_size: int | Literal["auto"]
    guesses: int | Literal["auto"]
    learning_rate: float
    variance_weight: float
    weight_decay: float
    tolerance: float
    warm_start: bool
    init: str | Initialiser
    risk_aversion: float
    cvar: float | None
    violation_rate: float


@dataclass
class Settings:
    network: Any
    """"fc" (one small network per step), "lstm" or "mlp" (one network of x and t). Under an infinite horizon no
    network sees the time, so "fc" and "mlp" are the same. Or a function `network(inputs, outputs)` that builds a
    torch module of your own, which is used as "mlp" is."""
    objective: str
    """"robust" is E[J] + λ Var[Y]. "paper" is Algorithm 1's E[(Y − y₀)²] with weight decay."""
    hidden: Any
    """The widths of the hidden layers. "auto" is two layers of 16 (32 for "mlp"), wider for a large state or
    where the actor-critic search wins."""
    batch_size: Any
    """Paths in an iteration. "auto" starts small and grows as training converges."""
    guesses: Any
    """How many random policies a multi-start tries. "auto" is up to 4, where the plan leaves doubt."""
    learning_rate: float
    """Adam's rate at the start of a stage. Layers wider than 32 units get proportionally less."""
    variance_weight: float
    """λ times the size of the cost, which makes it free of units."""
    weight_decay: float
    """The weight of the squared parameters in the paper's loss."""
    tolerance: float
    """Training stops when a whole stage changes the cost by less than this fraction. A long stage, or a further round
    of the search, runs only if the last one gained several times as much."""
    warm_start: bool = True
    """Whether to plan first, and start from the plan. The paper's objective never does."""
    init: str | Callable[..., Any] = "auto"
    """The initialiser: "auto", "random", "ilqr", "plan_cloning", "dp_cloning", "multistart", "actor_critic", or a
    function (problem, engine, rng)."""
    risk_aversion: float = 0.0
    """θ in (1/θ) ln E exp(θJ), in units of 1/cost. Below zero it seeks risk."""
    cvar: float | None = None
    """Minimise the mean of this worst share of the costs."""
    violation_rate: float = 0.01
    """The share of episodes that may break the problem's `constraint`. Under an infinite horizon, the discounted share
    of steps."""

    def __post_init__(self) -> None:
        if not callable(self.network):
            check_choice("network", self.network, NETWORKS)
        elif hasattr(self.network, "parameters") and not isinstance(self.network, type):
            raise InputError("network must build the module, as in network=lambda inputs, outputs: module(…).")
        elif not isinstance(self.hidden, str):
            raise InputError("hidden sets the widths of a built-in network. With a network of your own, leave it out.")
        check_choice("objective", self.objective, OBJECTIVES)
        name_of(self.init)
        if not isinstance(self.hidden, str) or self.hidden != "auto":
            widths = [self.hidden] * 2 if np.ndim(self.hidden) == 0 else list(self.hidden)
            as_count("The number of hidden layers", len(widths), 16)
            self.hidden = [as_count("A hidden layer's width", width, _WIDEST_LAYER) for width in widths]
        if self.batch_size != "auto":
            self.batch_size = as_count("batch_size", self.batch_size, MAX_BATCH, least=2)
            if self.batch_size % 2:
                raise InputError(f"batch_size must be even, since paths are drawn in pairs, not {self.batch_size}.")
        if self.guesses != "auto":
            self.guesses = as_count("guesses", self.guesses, 1000)
        self.learning_rate = as_number("learning_rate", self.learning_rate, "positive")
        for name in ("variance_weight", "weight_decay", "tolerance"):
            setattr(self, name, as_number(name, getattr(self, name), "non-negative"))
        self.warm_start = as_flag("warm_start", self.warm_start)
        self.risk_aversion = as_number("risk_aversion", self.risk_aversion)
        self.cvar = None if self.cvar is None else as_share("cvar", self.cvar)
        self.violation_rate = as_share("violation_rate", self.violation_rate)

    def check(self, task: Problem) -> None:
        """Refuse what cannot be combined."""
        problem, theta, paper = task.fully_observed, self.risk_aversion, self.objective == "paper"
        init = name_of(self.init)
        unending = {
            "cvar is best met by a policy that knows the discounted cost so far, and so has a clock": self.cvar,
            "risk_aversion fades with the discount, so that its best policy has a clock": theta,
            "The paper's objective is defined on whole episodes": paper,
        }
        if problem.is_endless and (causes := [cause for cause, given in unending.items() if given]):
            raise InputError(
                f"{causes[0]}, and it does not combine with horizon=math.inf. Use a finite horizon, or minimise the "
                "mean cost, with a constraint on what must not happen."
            )
        reasons = {
            'The paper\'s objective starts from random weights. For another init, use "robust".': paper
            and init not in ("auto", "random"),
            'init="ilqr" starts from a plan, which warm_start=False forbids. Give one of them.': init == "ilqr"
            and not self.warm_start,
            f'init="dp_cloning" does not apply. {obstacle(problem)}': init == "dp_cloning" and obstacle(problem),
            'init="actor_critic" trains an "fc" or "mlp" network, and takes no risk_aversion.': init == "actor_critic"
            and not self.suit_the_search(problem),
            "Only policy iteration solves choices, or an infinite horizon with no discount. "
            + self.obstacle_to_policy_iteration: (obstacle_to_a_plan(problem) and self.obstacle_to_policy_iteration),
            'The paper\'s objective has one y₀, so one start. With several use "robust".': paper
            and problem.several_starts,
            "The paper's objective needs the paper's control law. A general problem, or one with du_max or "
            'du_weight, takes "robust".': paper and not problem.is_affine,
            'The paper\'s objective has no place for jumps, a constraint, risk_aversion or cvar. Use "robust".': paper
            and (problem.jumps or problem.constraint or theta or self.cvar),
            "risk_aversion and cvar are two different criteria. Give one of them.": theta and self.cvar,
            "risk_aversion above 0 does not combine with jumps: a Poisson number of kicks has so heavy a tail that "
            "E exp(θJ) is infinite under a quadratic cost, for every θ. Use cvar.": theta > 0 and problem.jumps,
            "risk_aversion does not combine with a constraint: it trains on paths that an adversary pushes, which "
            "break the constraint at another rate than the true ones. Use cvar.": theta and problem.constraint,
        }
        for reason, applies in reasons.items():
            if applies:
                raise InputError(reason)
        if paper:
            problem.Gamma(problem.x0)  # says why, where there is none
        if problem.constraint is not None and not problem.several_starts and problem.is_violated(problem.x0, 0):
            if not task.is_violated(task.x0, 0):
                raise InputError(f"The constraint is infeasible: the state breaks it {DURING_THE_DELAY}")
            fix = f"A comparison will not do. {AS_A_DIFFERENCE}"
            raise InputError(f"The constraint is infeasible: x0 already breaks it. {fix}")

    def suit_the_search(self, problem: Problem) -> bool:
        """A window lacks an LSTM's memory, and entropic risk is no sum over steps. It is too slow in torch."""
        return not (self.risk_aversion or self.network == "lstm" or callable(self.network))

    @property
    def obstacle_to_policy_iteration(self) -> str:
        """Why these settings rule it out, or an empty string."""
        causes = {
            "risk_aversion, which is no sum over steps. Use cvar": self.risk_aversion,
            'an LSTM, whose memory is no part of the state. Use network="fc" or "mlp"': self.network == "lstm",
            'a network of your own. Use network="fc" or "mlp"': callable(self.network),
            'the paper\'s objective. Use "robust"': self.objective == "paper",
            'an initialiser of your choice. Use init="auto"': self.init != "auto",
        }
        return next(
            (f"Policy iteration does not combine with {cause}." for cause, given in causes.items() if given), ""
        )

    @property
    def criterion(self) -> Criterion:
        return Criterion(self.risk_aversion, self.cvar)

    def fbsde(self, problem: Problem, head: str) -> FBSDE:
        controller = Controller(problem, head, counts_cost=bool(self.cvar))
        return FBSDE(problem, head, self.risk_aversion, self.objective == "paper", controller)

    def architecture(self, problem: Problem, head: str = "z", for_search: bool = False) -> Architecture:
        # A layer narrower than the state cannot feed every component back.
        timeless = head in SCORING and not any(function.uses_time for function in problem.model.functions)
        kind = "mlp" if (problem.is_endless or timeless) and self.network == "fc" else self.network
        kind = "own" if callable(kind) else kind
        width = max(32 if kind == "mlp" else 16, 16 * -(-problem.state_dim * 5 // 64))
        if for_search or head in SCORING or name_of(self.init) == "actor_critic":
            width = max(width, SEARCH.width)
        hidden, paper = (width, width) if self.hidden == "auto" else tuple(self.hidden), self.objective == "paper"
        sizes = problem.geometry.size + bool(self.cvar), output_count(problem, head), problem.steps
        stride = 1 if paper or kind != "fc" else -(-problem.steps // _most_networks(problem))
        shape = Architecture(kind, hidden, *sizes, trainable_start=paper, stride=stride, stationary=problem.is_endless)
        if kind == "own":
            from fbsde_gym.control.own_network import OwnNetwork

            own = OwnNetwork(self.network, shape.input_sizes[0], shape.outputs)
            if own.has_frozen and paper and self.weight_decay:
                raise InputError(
                    "weight_decay would also shrink the network's buffers and frozen weights. Set it to 0."
                )
            shape = replace(shape, hidden=(own.width,), own=own)
        batch = 128 if self.batch_size == "auto" else self.batch_size
        fix = "Use a smaller batch_size, narrower layers or fewer steps."
        check_memory("Training", 40 * shape.size + batch * shape.bytes_per_path, fix)
        return shape


def _most_networks(problem: Problem) -> int:
    """Steps that share a network blur whatever in the model changes between them, such as a daily price."""
    if problem.steps <= RECIPE.most_networks[0]:
        return RECIPE.most_networks[0]
    x = problem.probe_states
    u = np.tile(problem.clip_control(problem.idle_control + 0.1 * problem.control_size), (len(x), 1))
    with np.errstate(all="ignore"):
        values = (np.append(problem.drift(x, u, t), problem.cost(x, u, t)) for t in problem.times.tolist())
        first = next(values)
        return RECIPE.most_networks[any(not np.array_equal(each, first, equal_nan=True) for each in values)]
