"""Evaluated episodes and their statistics."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fbsde_gym.checks import as_number
from fbsde_gym.envs import episode
from fbsde_gym.problems import hidden
from fbsde_gym.problems.problem import Problem


def entropic_risk(costs: np.ndarray, theta: float) -> float:
    """(1/θ) ln E exp(θ J), which is the mean at θ = 0."""
    if theta == 0:
        return float(costs.mean())
    top = costs.max() if theta > 0 else costs.min()
    return float(top + np.log1p(np.mean(np.expm1(theta * (costs - top)))) / theta)


def tail_mean(costs: np.ndarray, share: float) -> float:
    return float(np.sort(costs)[-max(1, round(share * len(costs))) :].mean())


def half_width(standard_error: float, count: int) -> float:
    """Of the 95% interval of a mean of that many values, by Student's t."""
    from scipy.special import stdtrit

    return float(stdtrit(count - 1, 0.975) * standard_error)


def figure(value: float, like: float | None = None) -> str:
    """Three decimals, unless the units call for an exponent."""
    size = abs(value if like is None else like)
    return f"{value:.3f}" if size == 0 or 0.05 <= size < 1e7 else f"{value:.{4 if like is None else 2}g}"


@dataclass(frozen=True, repr=False)
class Evaluation:
    """Episodes of one agent. An episode that ended early repeats its last state, with zero controls."""

    problem: Problem
    costs: np.ndarray  # (episodes,)
    states: np.ndarray  # (episodes, N + 1, n)
    controls: np.ndarray  # (episodes, N, m), as applied
    successes: np.ndarray | None  # (episodes,), or None if the problem does not define success
    seeds: list[int] = field(default_factory=list)  # env.reset(seed=seeds[i]) repeats episode i
    jumped: np.ndarray | None = None  # (episodes, N): whether a jump struck in that step
    lengths: np.ndarray | None = None  # (episodes,): the steps taken
    scaled_constants: np.ndarray | None = None  # (episodes, k): those of `vary`, as `Problem.augmented` has them
    remainders: np.ndarray | None = None  # (episodes,): the discounted cost after the cut-off, if it went on as before
    signals: np.ndarray | None = None  # (episodes, N + 1, any): the disturbances and the parameters, scaled likewise

    @property
    def left_out(self) -> float:
        """About how much the cut-off of an infinite horizon leaves out of `mean_cost`. It may be infinite."""
        return 0.0 if self.remainders is None else float(self.remainders.mean())

    @property
    def constants(self) -> dict[str, np.ndarray]:
        """Each episode's values of the constants in `vary`."""
        return {} if self.scaled_constants is None else hidden.values_of(self.problem.vary, self.scaled_constants)

    @property
    def parameters(self) -> dict[str, np.ndarray]:
        """The values of the problem's `parameters`, each (episodes, N + 1) or (episodes, N + 1, k)."""
        return self.problem.parameter_box.values_of(self.problem.layout.part(self.augmented_states, "parameters"))

    @property
    def disturbances(self) -> np.ndarray:
        """(episodes, N + 1, n): the term in each state's drift."""
        return episode.disturbance_values(self.problem, self.problem.layout.part(self.augmented_states, "disturbances"))

    @cached_property
    def augmented_states(self) -> np.ndarray:
        """As `Problem.augmented` has them."""
        problem = self.problem
        if not problem.is_augmented:
            return self.states
        whole = np.pad(self.states, [(0, 0), (0, 0), (0, problem.layout.size - problem.state_dim)])
        whole[..., problem.layout["constants"]] = 0 if self.scaled_constants is None else self.scaled_constants[:, None]
        whole[..., episode.signals(problem)] = 0 if self.signals is None else self.signals
        return whole

    @property
    def mean_cost(self) -> float:
        return float(self.costs.mean())

    @property
    def standard_error(self) -> float:
        """Of the mean cost, over episodes."""
        return float(self.costs.std(ddof=1) / len(self.costs) ** 0.5) if len(self.costs) > 1 else float("nan")

    @property
    def success_rate(self) -> float:
        return float("nan") if self.successes is None else float(self.successes.mean())

    @property
    def tail_cost(self) -> float:
        """The mean cost of the worst 5% of episodes."""
        return tail_mean(self.costs, 0.05)

    @property
    def divergence_rate(self) -> float:
        """The share of episodes that reached the problem's `state_limit`."""
        return float((np.abs(self.states[:, -1]) >= self.problem.state_limit).any(axis=1).mean())

    @cached_property
    def ended(self) -> np.ndarray:
        """(episodes,): flags of those that the problem's `terminate` ended."""
        if self.problem.terminate is None:
            return np.zeros(len(self.costs), dtype=bool)
        last = np.full(len(self.costs), -1) if self.lengths is None else self.lengths
        with np.errstate(all="ignore"):
            exited = self.problem.augmented.terminate(self.augmented_states[np.arange(len(last)), last]) >= 0
        return np.asarray(exited & (np.abs(self.states[:, -1]) < self.problem.state_limit).all(axis=1))

    @property
    def last_steps(self) -> np.ndarray:
        """(episodes,): the step of each exit, or else N. A diverged episode pays for the whole time."""
        steps = self.controls.shape[1]
        return np.where(self.ended, steps if self.lengths is None else self.lengths, steps)

    @property
    def ended_share(self) -> float:
        """Of the episodes, which the problem's `terminate` ended."""
        return float(self.ended.mean())

    @property
    def mean_length(self) -> float:
        """In steps."""
        return float(self.problem.steps if self.lengths is None else self.lengths.mean())

    @cached_property
    def violations(self) -> np.ndarray:
        """(episodes, N + 1): where the problem's `constraint` is broken."""
        problem, steps = self.problem, np.arange(self.states.shape[1])
        if problem.constraint is None:
            return np.zeros(self.states.shape[:2], dtype=bool)
        problem, states = problem.augmented, self.augmented_states
        broken = np.column_stack([problem.is_violated(states[:, k], k) for k in steps.tolist()])
        for k in steps[:-1].tolist() if problem.mixed_entries is not None else ():
            acted = True if self.lengths is None else k < self.lengths
            broken[:, k] |= acted & problem.control_violates(states[:, k], self.controls[:, k], k)
        return broken if self.lengths is None else broken & (steps <= self.lengths[:, None])

    @property
    def violation_shares(self) -> np.ndarray:
        """(episodes,): what each adds to `violation_rate`."""
        if not self.problem.is_discounted:
            return np.asarray(1.0 * self.violations.any(axis=1))
        return np.asarray(np.average(self.violations[:, :-1], axis=1, weights=self.problem.weights))

    @property
    def violation_rate(self) -> float:
        """The share of episodes that break the constraint. Under a discount, the discounted share of steps."""
        return float(self.violation_shares.mean())

    def entropic_risk(self, theta: float) -> float:
        """(1/θ) ln E exp(θJ) over these episodes. For a large θ a sample falls short of the true figure.

        Args:
            theta: θ, in units of 1/cost. At 0 it gives the mean.

        Returns:
            That risk, in units of cost.

        Raises:
            ValueError: if θ is no finite number.
        """
        return entropic_risk(self.costs, as_number("θ", theta))

    def __repr__(self) -> str:
        width = half_width(self.standard_error, len(self.costs))
        interval = f" ± {figure(width, self.mean_cost)} (95%)" * (len(self.costs) > 1)
        parts = [f"cost {figure(self.mean_cost)}{interval} over {len(self.costs):,} episodes"]
        parts += [f"{self.success_rate:.1%} successes"] * (self.successes is not None)
        if self.problem.terminate is not None:
            parts += [f"{self.ended_share:.1%} ended", f"mean length {self.mean_length:.1f} steps"]
        of = " of steps" * self.problem.is_discounted
        parts += [f"{self.violation_rate:.2%}{of} broke the constraint"] * (self.problem.constraint is not None)
        parts += [f"{round(self.divergence_rate * len(self.costs)):,} diverged"] * (self.divergence_rate > 0)
        if self.problem.simulator is not None:
            return ", ".join(
                [f"return {figure(-self.mean_cost)}{interval} over {len(self.costs):,} episodes", *parts[1:]]
            )
        if self.problem.is_discounted:
            rest = f"about {self.left_out:.2g}".replace("about inf", "an infinite cost, as it outgrows the discount")
            return f"discounted {', '.join(parts)}; the cut-off leaves out {rest}"
        return ", ".join(parts)
