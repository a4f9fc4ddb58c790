"""The search's iterations: draw starts, roll out windows, fit the critic, and improve the actor."""

import math
from collections import defaultdict
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fbsde_gym.control import heads
from fbsde_gym.control.networks import Policy, folded
from fbsde_gym.problems.horizon import tail
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver import scales
from fbsde_gym.solver.engines import GROUP, Engine, OpenEngine, selection
from fbsde_gym.solver.fbsde import FBSDE, RolloutParameters, Totals
from fbsde_gym.solver.initialisers.actor_critic.critic import Critic
from fbsde_gym.solver.initialisers.actor_critic.exploration import Region, explore
from fbsde_gym.solver.initialisers.actor_critic.soap import Soap
from fbsde_gym.solver.recipe import SEARCH
from fbsde_gym.solver.sampling import Sampler
from fbsde_gym.solver.timer import Timer
from fbsde_gym.tracing.arrays import Array, detached, namespace

_EPISODES, _KEPT = 128, 4  # whole episodes at each refresh, and the refreshes whose states are kept
_DRAWN_AHEAD = 25  # iterations whose starts are drawn at once
_RANKED_STEPS = 64
OnIteration = Callable[[int, int, int], None]  # the iterations done and in all, and this one's simulated steps


@dataclass(frozen=True)
class Unsaturated(FBSDE):
    """With a cost of value zero whose gradient draws the raw control back to its limits. Far beyond, none could."""

    def step(self, carry: Array, outputs: Array, noise: Array, parameters: RolloutParameters, t: Any) -> Array:
        xp, problem = namespace(carry), self.problem
        following, (low, high) = super().step(carry, outputs, noise, parameters, t), problem.model.bounds
        if np.isinf([low, high]).all():
            return following
        raw = heads.raw_control(problem, self.head, detached(self.carry.part(carry, "x")), outputs, t)
        beyond = xp.abs(raw - detached(xp.clip(raw, low, high))) / parameters.control_size
        excess = xp.maximum(beyond - SEARCH.saturation_margin, 0.0)
        pull = xp.sum(excess * excess, axis=-1) * parameters.cost_size * (SEARCH.saturation_weight / problem.steps)
        parts = self.carry.split(following)
        return self.carry.join(parts | {"J": parts["J"] + (pull - detached(pull))})


def actor_critic(
    problem: Problem,
    engine: Engine,
    rng: np.random.Generator,
    *,
    open_engine: OpenEngine | None = None,
    control_size: np.ndarray | None = None,
    plan: np.ndarray | None = None,
    on_iteration: OnIteration | None = None,
    effort: float = 1.0,
    timer: Timer | None = None,
    watch: Callable[[Callable[[], Policy]], None] | None = None,
    small: bool = False,
) -> Generator[Policy, None, None]:
    """The actor, at several points of its training. The search is also `small` where time is short.

    It is one network of (x, t). For an "fc" engine, its clock is folded into each step's biases.
    """
    head, wide, timer = engine.fbsde.head, replace(engine.architecture, kind="mlp", stride=1), timer or Timer()
    work = 1e-10 * SEARCH.batch * _window(problem) * (wide.layer_offsets[-1] + engine.model_size)  # of an iteration
    iterations = math.ceil((SEARCH.small**2 if small else effort) * min(SEARCH.iterations, SEARCH.budget / work))
    size = SEARCH.small if small or not timer.allows(SEARCH.small**2 * iterations * work, SEARCH.name) else 1.0
    control_size = problem.control_size if control_size is None else np.minimum(control_size, problem.control_size)
    region = explore(problem, control_size, plan, rng, int(size**2 * SEARCH.explored_starts))
    center, spread = (np.tile(row, (problem.steps, 1)) for row in (region.input_center, region.input_spread))
    z_scale = scales.output_scales(problem, head, control_size, problem.probe_states)
    shape = replace(wide, hidden=tuple(math.ceil(size * units) for units in wide.hidden))
    actor = Policy(shape, region.initial_weights(shape, rng), center, spread, z_scale)
    spare_units, due = region.initial_weights(wide, rng), [*SEARCH.candidates]

    def candidate() -> Policy:
        weights = wide.widened(actor.weights, shape, spare_units)
        return folded(replace(actor, architecture=wide, weights=weights), engine.architecture)

    with (open_engine or partial(selection.open_engine, engine.name))(Unsaturated(problem, head), actor) as shared:
        search = _Search(shared, actor, region, control_size, rng)
        for done, phase in timer.paced(iterations, SEARCH.name):
            if due and phase >= due[0] and shape == wide:
                due.pop(0)
                yield candidate()
            simulated = search.iterate(done, phase, int(size * SEARCH.batch))
            if on_iteration:
                on_iteration(done + 1, iterations, simulated)
            if watch:
                watch(candidate)
    yield candidate()


def _window(problem: Problem) -> int:
    return min(SEARCH.endless_window if problem.is_endless else SEARCH.window, problem.steps)


class _Search:
    def __init__(
        self, engine: Engine, actor: Policy, region: Region, control_size: np.ndarray, rng: np.random.Generator
    ) -> None:
        problem, self._carry = engine.fbsde.problem, engine.fbsde.carry
        self._engine, self.actor, self._region, self._rng = engine, actor, region, rng
        self._critic, self._optimiser = Critic(region, engine, rng), Soap(engine, actor.architecture)
        self._rows, self._steps, self.window = engine.fbsde.rows, problem.steps, _window(problem)
        long_window = min(int(SEARCH.long_window * problem.steps), 6 * self.window)
        self.long_window = long_window if long_window > 2 * self.window else 0
        self._short, self._long, self._episodes = (Sampler(engine.fbsde, rng) for _ in range(3))
        self._problem, self._parameters = problem, RolloutParameters(control_size=control_size)
        self._as_discounted: Any = slice(None)  # steps, each about as often as it counts
        if problem.is_endless:
            shares = problem.weights.cumsum() / problem.weights.sum()
            self._as_discounted = np.searchsorted(shares, np.linspace(0, 0.99, _RANKED_STEPS))
        self._at_stake = np.ones(problem.steps)  # the spread of the actor's own costs to go, over its mean
        self._visited = np.zeros((problem.state_dim, problem.steps, _KEPT, _EPISODES // 2))
        self._starts: defaultdict[tuple[int, int], list[Any]] = defaultdict(list)

    def iterate(self, done: int, phase: float, batch: int) -> int:
        """Gives the number of simulated steps."""
        engine, critic, at, problem = self._engine, self._critic, self._carry, self._problem
        number, since = divmod(done, SEARCH.refresh_every)
        if not since:
            self._refresh(number)
        window, sampler = self.window, self._short
        if self.long_window and done % 2 and phase > SEARCH.long_windows_from:
            window, batch, sampler = self.long_window, batch // 2, self._long
        drawn = self._starts[window, batch]
        drawn += [] if drawn else self._draw_starts(phase, window, batch)
        first_steps, steps, x, later = drawn.pop()
        totals = engine.forward(self.actor, x, sampler.noise(window, batch)[0], self._in_windows, True, first_steps)

        # Without a discount, staying a little longer at a goal gains nothing until the actor can stay for good.
        lacking = max(0.0, 1 - problem.discount * problem.duration / SEARCH.enough_discount)
        fading = SEARCH.discount * lacking * self._region.running_share * (1 - phase)
        discount, factor, ends = math.exp(-fading * window / self._steps), problem.step_discount, steps + window
        ahead = factor**window * (problem.is_endless or ends < self._steps)  # what the end counts for
        heights, slopes = critic.values(engine.carry(window)[at["x"]], ends)
        targets = totals.Y + ahead * (critic.floor[ends] + discount * critic.unit * heights)

        # The critic also learns from one step within the windows, or it would never see the last ones.
        within = engine.carry(later)[:, ::2]
        rest = (targets[::2] - (within[at["J"]] - within[at["M"]])[0]) / factor**later
        rate = min(1, (done + 1) / SEARCH.warm_up) * (0.02 + 0.49 * (1 + math.cos(math.pi * phase)))
        states, times = np.concatenate([x, within[at["x"]]], axis=1), np.concatenate([steps, steps[::2] + later])
        errors, sizes = critic.fit(states, times, np.concatenate([targets, rest]), SEARCH.critic_rate * rate)[:, :batch]

        # Each start counts by its own value's scale, and a window that ran away counts for little.
        shares = np.minimum(1, 3 * SEARCH.huber / np.abs(errors)) / (sizes * batch)
        dJ = shares / np.float64(critic.unit)
        dM = 2 * SEARCH.residual_weight * np.minimum(np.maximum(errors, -2), 2) * dJ
        d_end = np.zeros((at.size, batch))
        d_end[at["x"]] = slopes * (discount * ahead * shares)
        gradient = engine.backward(Totals(dJ, dM, 0 * dJ), d_end)
        self._optimiser.step(self.actor.weights, gradient, SEARCH.actor_rate * rate * (done > SEARCH.warm_up))
        return batch * window + (not since) * _EPISODES * self._steps

    def _refresh(self, number: int) -> None:
        """Whole episodes: half from the problem's starts, for the actor's own states, and half from the region."""
        half, (starts, noise, _) = _EPISODES // 2, self._episodes.draw(_EPISODES)
        starts = np.hstack([starts[:, :half], self._region.draw(self._rng, half).T])
        J, carries = self._engine.forward(self.actor, starts, noise, self._parameters).J, self._engine.paths()[0]
        place = [number % _KEPT] if number else slice(None)
        self._visited[:, :, place] = self._rows(carries, "x")[:-1, :half].transpose(2, 0, 1)[:, :, None]
        costs_to_go, rate = J - self._rows(carries, "J"), SEARCH.scale_tracking if number else 1.0
        if self._problem.is_endless:  # each as seen from its own step, up to where the tail begins
            last = tail(self._problem.step_discount, self._steps)[0]
            steps = np.minimum(np.arange(self._steps + 1), last)
            costs_to_go = costs_to_go[steps] / np.maximum(self._problem.weights[steps, None], 1e-6)
        self._critic.rescale(costs_to_go[self._as_discounted], rate)
        own = np.sort(np.nan_to_num(costs_to_go[:-1, :half], nan=1e30, posinf=1e30), axis=1)
        if (spread := own[:, -1 - half // 10] - own[:, half // 10]).any():
            self._at_stake += rate * (spread / spread.mean() - self._at_stake)
        size = self._critic.unit / SEARCH.unit_share
        adjoint_scale = self._region.spread / size / SEARCH.adjoint_clip
        self._parameters = self._parameters._replace(cost_size=size, adjoint_scale=adjoint_scale)
        # Under an infinite horizon, the critic alone stands for the time after a window.
        self._in_windows = self._parameters._replace(terminal_weight=float(not self._problem.is_endless))

    def _draw_starts(self, phase: float, window: int, batch: int) -> list[Any]:
        """For some iterations: each group's first step, each window's, the states (n, batch), and a step within.

        Ever more are near the actor's own paths.
        """
        rng, region, last, spill = self._rng, self._region, self._steps - window, window // 2
        several, groups, size = self._problem.several_starts, batch // GROUP, (_DRAWN_AHEAD, batch)
        choices = np.arange(-spill, last + spill + 1).clip(0, last)
        priority = 1 + SEARCH.priority * region.running_share * (self._at_stake[choices] - 1)
        chances = np.cumsum(priority * self._problem.weights[choices])
        strata = (np.arange(groups) + rng.random((_DRAWN_AHEAD, groups))) / groups
        first_steps = choices[np.searchsorted(chances, chances[-1] * strata)]
        steps, visited = first_steps.repeat(GROUP, axis=1), self._visited.reshape(len(self._visited), -1)
        share = max(
            np.interp(phase, (0, 1), SEARCH.wide_share[several]), SEARCH.endless_wide_share * self._problem.is_endless
        )
        (wide, jitter), kept = rng.random((2, *size), np.float32), _KEPT * _EPISODES // 2
        x, wide = visited.take(steps * kept + rng.integers(kept, size=size), axis=1), wide < share
        x[:, wide] = region.states.take(rng.integers(len(region.states), size=wide.sum()), axis=0).T
        jitter *= np.where(wide, SEARCH.wide_jitter, SEARCH.near_jitter[several] * jitter)
        x += region.jitter(rng, jitter.ravel()).T.reshape(x.shape)
        return [
            *zip(first_steps, steps, x.swapaxes(0, 1), rng.integers(window, size=_DRAWN_AHEAD).tolist(), strict=True)
        ]
