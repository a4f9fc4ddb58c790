"""The search's iterations: draw starts, roll out windows, fit the critic, and improve the actor."""

import math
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
from fbsde_gym.tracing.arrays import Array, detached, namespace

_EPISODES, _KEPT = 128, 4  # whole episodes at each refresh, and the refreshes whose states are kept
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
) -> Generator[Policy, None, None]:
    """The actor, at several points of its training.

    It is one network of (x, t). For an "fc" engine, its clock is folded into each step's biases.
    """
    head, shape = engine.fbsde.head, replace(engine.architecture, kind="mlp", stride=1)
    control_size = problem.control_size if control_size is None else np.minimum(control_size, problem.control_size)
    region = explore(problem, control_size, plan, rng)
    center, spread = (np.tile(row, (problem.steps, 1)) for row in (region.input_center, region.input_spread))
    z_scale = scales.output_scales(problem, head, control_size, problem.probe_states)
    actor = Policy(shape, region.initial_weights(shape, rng), center, spread, z_scale)
    with (open_engine or partial(selection.open_engine, engine.name))(Unsaturated(problem, head), actor) as shared:
        search = _Search(shared, actor, region, control_size, rng)
        steps = SEARCH.batch * (search.window + search.long_window / 2) / (2 if search.long_window else 1)
        affordable = SEARCH.budget / (1e-10 * steps * (shape.layer_offsets[-1] + shared.model_size))
        iterations = math.ceil(effort * min(SEARCH.iterations, affordable))
        for done in range(iterations):
            simulated = search.iterate(done, done / iterations)
            if on_iteration:
                on_iteration(done + 1, iterations, simulated)
            if done + 1 in (math.ceil(share * iterations) for share in SEARCH.candidates):
                yield folded(search.actor.copy(), engine.architecture)


class _Search:
    def __init__(
        self, engine: Engine, actor: Policy, region: Region, control_size: np.ndarray, rng: np.random.Generator
    ) -> None:
        problem, shape = engine.fbsde.problem, actor.architecture
        self._engine, self.actor, self._region, self._rng = engine, actor, region, rng
        self._rows, self._steps, self.window = engine.fbsde.rows, problem.steps, min(SEARCH.window, problem.steps)
        self._critic, self._optimiser = Critic(region, shape, rng), Soap(shape)
        long_window = min(int(SEARCH.long_window * problem.steps), 6 * self.window)
        self.long_window = long_window if long_window > 2 * self.window else 0
        self._short, self._long, self._episodes = (Sampler(engine.fbsde, rng) for _ in range(3))
        self._problem, self._parameters = problem, RolloutParameters(control_size=control_size)
        self._as_discounted: Any = slice(None)  # steps, each about as often as it counts
        if problem.is_endless:
            shares = problem.weights.cumsum() / problem.weights.sum()
            self._as_discounted = np.searchsorted(shares, np.linspace(0, 0.99, problem.steps))
        self._at_stake = np.ones(problem.steps)  # the spread of the actor's own costs to go, over its mean
        self._visited = np.zeros((problem.steps, _KEPT, _EPISODES // 2, problem.state_dim))

    def iterate(self, done: int, phase: float) -> int:
        """Gives the number of simulated steps."""
        engine, critic, rows = self._engine, self._critic, self._rows
        if refreshing := not done % SEARCH.refresh_every:
            self._refresh(done // SEARCH.refresh_every)
        window, batch, sampler = self.window, SEARCH.batch, self._short
        if self.long_window and done % 2 and phase > SEARCH.long_windows_from:
            window, batch, sampler = self.long_window, batch // 2, self._long
        first_steps, x = self._starts(phase, window, batch)
        noise, steps = sampler.noise(window, batch)[0], first_steps.repeat(GROUP)
        totals = engine.forward(self.actor, x.T, noise, self._in_windows, first_steps=first_steps)

        # Without a discount, staying a little longer at a goal gains nothing until the actor can stay for good.
        lacking = max(0.0, 1 - self._problem.discount * self._problem.duration / SEARCH.enough_discount)
        fading = SEARCH.discount * lacking * self._region.running_share * (1 - phase)
        discount, factor = math.exp(-fading * window / self._steps), self._problem.step_discount
        ahead = factor**window * (self._problem.is_endless | (steps + window < self._steps))  # what the end counts for
        heights, slopes = critic.values(rows(engine.carry(window), "x"), steps + window)
        targets = totals.Y + ahead * (critic.floor[steps + window] + discount * heights)

        # The critic also learns from one step within the windows, or it would never see the last ones.
        later = int(self._rng.integers(window))
        within = engine.carry(later)[:, ::2]
        rate = min(1, (done + 1) / SEARCH.warm_up) * (0.02 + 0.49 * (1 + math.cos(math.pi * phase)))
        states, times = np.vstack([x, rows(within, "x")]), np.append(steps, steps[::2] + later)
        targets = np.append(targets, (targets[::2] - rows(within, "J") + rows(within, "M")) / factor**later)
        errors, sizes = critic.fit(states, times, targets, SEARCH.critic_rate * rate)

        # Each start counts by its own value's scale, and a window that ran away counts for little.
        errors, sizes = errors[:batch], sizes[:batch]
        shares = np.minimum(1, 3 * SEARCH.huber / np.abs(errors)) / sizes / batch
        dM = 2 * SEARCH.residual_weight * errors.clip(-2, 2) * shares
        d_end = np.nan_to_num(slopes.T * (discount * shares * ahead))
        gradient = engine.backward(Totals(shares, dM, 0 * shares), d_end)
        self._optimiser.step(self.actor.weights, gradient, SEARCH.actor_rate * rate * (done > SEARCH.warm_up))
        return batch * window + refreshing * _EPISODES * self._steps

    def _refresh(self, number: int) -> None:
        """Whole episodes: half from the problem's starts, for the actor's own states, and half from the region."""
        half, (starts, noise, _) = _EPISODES // 2, self._episodes.draw(_EPISODES)
        starts = np.hstack([starts[:, :half], self._region.draw(self._rng, half).T])
        J, carries = self._engine.forward(self.actor, starts, noise, self._parameters).J, self._engine.paths()[0]
        place = [number % _KEPT] if number else slice(None)
        self._visited[:, place] = self._rows(carries, "x")[:-1, None, :half]
        costs_to_go, rate = J - self._rows(carries, "J"), SEARCH.scale_tracking if number else 1.0
        if self._problem.is_endless:  # each as seen from its own step, up to where the tail begins
            last = tail(self._problem.step_discount, self._steps)[0]
            steps = np.minimum(np.arange(self._steps + 1), last)
            costs_to_go = costs_to_go[steps] / np.maximum(self._problem.weights[steps, None], 1e-6)
        self._critic.rescale(costs_to_go[self._as_discounted], rate)
        own = np.nan_to_num(costs_to_go[:-1, :half], nan=1e30, posinf=1e30)
        spread = np.subtract(*np.quantile(own, [0.9, 0.1], axis=1))
        if spread.any():
            self._at_stake += rate * (spread / spread.mean() - self._at_stake)
        size = self._critic.unit / SEARCH.unit_share
        adjoint_scale = self._region.spread / size / SEARCH.adjoint_clip
        self._parameters = self._parameters._replace(cost_size=size, adjoint_scale=adjoint_scale)
        # Under an infinite horizon, the critic alone stands for the time after a window.
        self._in_windows = self._parameters._replace(terminal_weight=float(not self._problem.is_endless))

    def _starts(self, phase: float, window: int, batch: int) -> tuple[np.ndarray, np.ndarray]:
        """Each group's first step, and the states (batch, n). Ever more are near the actor's own paths."""
        rng, last, spill = self._rng, self._steps - window, window // 2
        several = self._engine.fbsde.problem.several_starts
        choices = np.arange(-spill, last + spill + 1).clip(0, last)
        priority = 1 + SEARCH.priority * self._region.running_share * (self._at_stake[choices] - 1)
        chances = np.cumsum(priority * self._problem.weights[choices])
        count = batch // GROUP
        first_steps = choices[np.searchsorted(chances, chances[-1] * (np.arange(count) + rng.random(count)) / count)]
        own = self._visited[first_steps.repeat(GROUP), *rng.integers(self._visited.shape[1:3], size=(batch, 2)).T]
        own += self._region.jitter(rng, SEARCH.near_jitter[several] * rng.random(batch) ** 2)
        share = np.interp(phase, (0, 1), SEARCH.wide_share[several])
        wide = rng.random(batch) < max(share, SEARCH.endless_wide_share * self._problem.is_endless)
        return first_steps, np.where(wide[:, None], self._region.draw(rng, batch), own)
