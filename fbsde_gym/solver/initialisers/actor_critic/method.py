"""An iteration of the search: roll out windows, fit the critic to their costs, and improve the actor."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fbsde_gym.control.networks import Architecture, Policy
from fbsde_gym.problems.horizon import tail
from fbsde_gym.solver import scales
from fbsde_gym.solver.changes import redrawn
from fbsde_gym.solver.descent import Candidate
from fbsde_gym.solver.engines import Engine
from fbsde_gym.solver.fbsde import FBSDE, RolloutParameters, Totals
from fbsde_gym.solver.initialisers.actor_critic.critic import Critic
from fbsde_gym.solver.initialisers.actor_critic.exploration import Region
from fbsde_gym.solver.initialisers.actor_critic.soap import Soap
from fbsde_gym.solver.initialisers.actor_critic.starts import OWN_EPISODES, Starts
from fbsde_gym.solver.initialisers.actor_critic.windows import Windowed
from fbsde_gym.solver.objectives import ShareOfSteps
from fbsde_gym.solver.recipe import SEARCH, Round
from fbsde_gym.solver.sampling import Sampler

_RANKED_STEPS = 64


def new_actor(fbsde: FBSDE, shape: Architecture, region: Region, control_size: np.ndarray, rng: Any) -> Policy:
    problem = fbsde.problem
    center, spread = (np.tile(row, (problem.steps, 1)) for row in (region.input_center, region.input_spread))
    z_scale = scales.output_scales(problem, fbsde.head, control_size, problem.probe_states)
    return scales.at_rest(
        problem, fbsde.head, Policy(shape, region.initial_weights(shape, rng), center, spread, z_scale)
    )


class ActorCritic:
    """A `Method` on an engine of `Windowed`. Each round is a warm restart of the learning rates and of exploration."""

    def __init__(
        self,
        engine: Engine,
        actor: Policy,
        region: Region,
        parameters: RolloutParameters,
        rng: np.random.Generator,
        violation_rate: float = 0.01,
    ) -> None:
        fbsde, problem = engine.fbsde, engine.fbsde.problem
        assert isinstance(fbsde, Windowed)
        self._engine, self._fbsde, self._actor, self._region, self._rng = engine, fbsde, actor, region, rng
        self._critic, self._optimiser = Critic(region, engine, rng), Soap(engine, actor.architecture)
        self._starts, self._episodes = Starts(fbsde, region, rng), Sampler(fbsde, rng)
        steps = 0 if problem.is_endless else problem.steps  # the discount damps the critic's errors
        self.window = min(int(np.clip(steps // SEARCH.most_windows, *SEARCH.window)), problem.steps)
        self._long_window = min(int(SEARCH.long_window * steps), 6 * self.window) * (steps > SEARCH.long_horizon)
        self._samplers = {window: Sampler(fbsde, rng) for window in (self.window, self._long_window)}
        self.parameters = parameters._replace(tail_share=float(bool(fbsde.tail)))
        self.share = ShareOfSteps(violation_rate, SEARCH.penalty) if problem.is_endless and problem.constraint else None
        self.round, self._done, self.simulated_steps = SEARCH.rounds[0], 0, 0
        self._as_discounted: Any = slice(None)  # steps, each about as often as it counts
        if problem.is_endless:
            shares = problem.weights.cumsum() / problem.weights.sum()
            self._as_discounted = np.searchsorted(shares, np.linspace(0, 0.99, _RANKED_STEPS))

    round: Round

    @property
    def candidate(self) -> Candidate:
        return Candidate(replace(self._actor))

    def iterate(self, done: int, phase: float) -> bool:
        engine, critic, at, problem = self._engine, self._critic, self._fbsde.carry, self._fbsde.problem
        exploring, window, batch = self.round.exploration * (1 - phase), self.window, self.round.batch
        self.simulated_steps = 0
        if not self._done % SEARCH.refresh_every:
            self._refresh(exploring)
        if self._long_window and done % 2 and phase > SEARCH.long_windows_from:
            window, batch = self._long_window, batch // 2
        first_steps, steps, starts, later = self._starts.draw(window, batch, exploring)
        noise = self._samplers[window].noise(window, batch)[0]
        Y = engine.forward(self._actor, starts, noise, self._in_windows, True, first_steps).Y

        # Without a discount, staying a little longer at a goal gains nothing until the actor can stay for good.
        lacking = max(0.0, 1 - problem.discount * problem.duration / SEARCH.enough_discount)
        fading = SEARCH.discount * lacking * self._region.running_share * exploring
        discount, factor, ends = math.exp(-fading * window / problem.steps), problem.step_discount, steps + window
        ahead = factor**window * (problem.is_endless or ends < problem.steps)  # what the end counts for
        heights, slopes = critic.values(engine.carry(window), ends)
        targets = Y + ahead * (critic.floor[ends] + discount * critic.unit * heights)

        # The critic also learns from one step within the windows, or it would never see the last ones.
        within = engine.carry(later)[:, ::2]
        rest = (targets[::2] - (within[at["J"]] - within[at["M"]])[0]) / factor**later
        rate = min(1, (done + 1) / SEARCH.warm_up) * (1.005 - phase) * self.round.rate
        points = np.concatenate([starts, within], axis=1), np.concatenate([steps, steps[::2] + later])
        errors, sizes = critic.fit(*points, np.concatenate([targets, rest]), SEARCH.critic_rate * rate)[:, :batch]

        # Each start counts by its own value's scale, and a window that ran away counts for little.
        shares = np.minimum(1, 3 * SEARCH.huber / np.abs(errors)) / (sizes * batch)
        dJ = shares / np.float64(critic.unit)
        dM = 2 * SEARCH.residual_weight * np.minimum(np.maximum(errors, -2), 2) * dJ
        gradient = engine.backward(Totals(dJ, dM, 0 * dJ), slopes * (discount * ahead * shares))
        self._optimiser.step(self._actor.weights, gradient, SEARCH.actor_rate * rate * (self._done > SEARCH.warm_up))
        self._done, self.simulated_steps = self._done + 1, self.simulated_steps + batch * window
        return True

    def _refresh(self, exploring: float) -> None:
        """Whole episodes: half from the problem's starts, for the actor's own states, and half from the region."""
        fbsde, problem, own = self._fbsde, self._fbsde.problem, slice(OWN_EPISODES)
        noise_scale = 1 + SEARCH.extra_noise * problem.several_starts * max(0.0, 2 * exploring - 1)
        parameters, rate = self.parameters._replace(noise_scale=noise_scale), SEARCH.scale_tracking if self._done else 1
        starts, noise, _ = self._episodes.draw(2 * OWN_EPISODES)
        starts = np.hstack(
            [starts[:, own], redrawn(problem, self._region.draw(self._rng, OWN_EPISODES), self._rng, 0).T]
        )
        (J, _, peak), carries = self._engine.forward(self._actor, starts, noise, parameters), self._engine.paths()[0]
        if self.share and exploring < SEARCH.ascent_from:
            before = self.share.multiplier
            self.share.ascend(float(np.nan_to_num(peak[own], nan=1.0).mean()), SEARCH.multiplier_rate)
            parameters = parameters._replace(penalty=parameters.penalty * self.share.multiplier / before)
        costs_to_go = J - fbsde.rows(carries, "J")
        if problem.is_endless:  # each as seen from its own step, up to where the tail begins
            steps = np.minimum(np.arange(problem.steps + 1), tail(problem.step_discount, problem.steps)[0])
            costs_to_go = costs_to_go[steps] / np.maximum(problem.weights[steps, None], 1e-6)
        self._critic.rescale(costs_to_go[self._as_discounted], rate)
        self._starts.note(carries[:-1, :, own], costs_to_go[:-1, own], rate)
        size, threshold = self._critic.unit / SEARCH.unit_share, parameters.threshold
        if fbsde.tail:  # the value at risk
            last = fbsde.carry.split(carries[-1, :, own].T)
            totals = np.nan_to_num(last["spent"][:, 0] + problem.g(last["x"]), nan=1e30, posinf=1e30)
            threshold += rate * (np.quantile(totals, 1 - fbsde.tail, method="lower") - threshold)
        adjoint_scale = self._region.spread / size / SEARCH.adjoint_clip
        self.parameters = parameters._replace(cost_size=size, adjoint_scale=adjoint_scale, threshold=threshold)
        # Under an infinite horizon, the critic alone stands for the time after a window.
        self._in_windows = self.parameters._replace(terminal_weight=float(not problem.is_endless))
        self.simulated_steps += noise.shape[-1] * problem.steps
