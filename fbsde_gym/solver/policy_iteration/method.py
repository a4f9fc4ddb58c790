"""An iteration: roll out windows, compare controls at each of their states, fit the critic, and improve the policy."""

from dataclasses import replace

import numpy as np

from fbsde_gym.control import heads
from fbsde_gym.control.networks import Policy
from fbsde_gym.solver.changes import redrawn
from fbsde_gym.solver.descent import Candidate
from fbsde_gym.solver.engines import GROUP, Engine, Pointwise
from fbsde_gym.solver.fbsde import RolloutParameters
from fbsde_gym.solver.initialisers.actor_critic.soap import Soap
from fbsde_gym.solver.initialisers.actor_critic.windows import Windowed
from fbsde_gym.solver.objectives import violation_shares
from fbsde_gym.solver.policy_iteration.guessing import MovingRegion
from fbsde_gym.solver.policy_iteration.improvement import AmongChoices, ByCoordinate, Improvement
from fbsde_gym.solver.policy_iteration.lookahead import Lookahead, state_layout
from fbsde_gym.solver.policy_iteration.visits import Episodes, Visits
from fbsde_gym.solver.recipe import POLICY_ITERATION as SETTING
from fbsde_gym.solver.recipe import RECIPE, Round
from fbsde_gym.solver.sampling import Sampler
from fbsde_gym.steps.layout import Layout
from fbsde_gym.tracing.arrays import Array, constant, namespace


class PolicyIteration:
    """A `Method` on an engine of `Windowed`. Each round is a warm restart of the learning rates and of exploration."""

    round: Round

    def __init__(
        self,
        engine: Engine,
        actor: Policy,
        region: MovingRegion,
        parameters: RolloutParameters,
        rng: np.random.Generator,
        violation_rate: float,
    ) -> None:
        fbsde, problem, shape = engine.fbsde, engine.fbsde.problem, actor.architecture
        assert isinstance(fbsde, Windowed)
        self._engine, self._fbsde, self._actor, self._region, self._rng = engine, fbsde, actor, region, rng
        self.parameters = parameters._replace(tail_share=float(bool(fbsde.tail)))
        self._critic, self._visits = Lookahead(engine, region, self.parameters, rng), Visits(problem.weights)
        self._improvement: Improvement = (
            AmongChoices(problem, rng)
            if fbsde.head == "choice"
            else ByCoordinate(problem, parameters.control_size, rng)
        )
        self._state, self._z = state_layout(fbsde), heads.layout(problem, fbsde.head)["z"]
        self._rows = np.r_[tuple(fbsde.carry[name] for name in self._state.shapes)]
        self._point = self._state + Layout(center=shape.inputs, clock=shape.clock.shape[1], slopes=shape.outputs)
        plain = replace(shape, inputs=shape.input_sizes[0], stationary=True)
        self._gradient = engine.pointwise(Pointwise(plain, self._point.size, self._inputs, self._slopes, True))
        self._optimiser, self._violation_rate = Soap(engine, shape), violation_rate
        self._episodes, self._windows, self._draws = (Sampler(fbsde, rng) for _ in range(3))
        noisy = (
            problem.jumps
            or problem.diffusion(
                region.draw(rng, np.zeros(64, int)).T, problem.clip_control(problem.control_size)
            ).any()
        )
        self.window, self.draws = min(SETTING.window, problem.steps), 2 if noisy else 1
        self.simulated_steps, self._done, self._length = 0, 0, float(problem.steps)

    @property
    def candidate(self) -> Candidate:
        return Candidate(replace(self._actor))

    def work(self, of: Round) -> float:
        """Of an iteration, in the units of `Recipe.budget`. A fit counts as one pass, and an evaluation as a third."""
        engine, count = self._engine, self._improvement.count * self.draws
        network, model = engine.architecture.layer_offsets[-1], engine.model_size
        return 1e-10 * of.batch * self.window * (2 * network + (count + 2) * (network + model) / 3)

    def iterate(self, done: int, phase: float) -> bool:
        critic, window, batch = self._critic, self.window, self.round.batch
        exploring, self.simulated_steps = self.round.exploration * (1 - phase), 0
        if not done % SETTING.refresh_every:
            self._refresh()
        if not done and self._done:
            critic.refit([self._roll_out(batch, exploring)[:2] for _ in range(SETTING.refitted_batches)])
        if not done:
            self._rescale_z()
        s, steps, outputs, running = self._roll_out(batch, exploring)
        values, scales = critic.values(s, steps)
        last = steps == self._fbsde.problem.steps - 1
        tried = self._improvement.candidates(outputs, np.interp(exploring, (0, 1), SETTING.widths), last)
        noise = self._draws.noise(1, 2 * len(steps))[0][0].reshape(-1, len(steps), 2).mT[:, : self.draws]
        discount = self._discount(exploring)
        samples = critic.compare(s, steps, tried.controls, noise, discount, **self.parameters._asdict())
        Q = samples.mean(axis=1)
        sound = running & np.isfinite(Q).all(axis=0)

        # The λ-return as a sum of expected Bellman errors. It leaves out the martingale, as the BSDE's Y does.
        own = samples[tried.own, :, np.arange(len(steps))].T
        errors = np.where(sound, own.mean(axis=0) - values, 0.0).reshape(window, batch)
        for k in reversed(range(window - 1)):
            errors[k] += SETTING.trace * discount * errors[k + 1]
        rate = min(1, (done + 1) / SETTING.warm_up) * (1.005 - phase) * self.round.rate
        critic.fit(s, steps, np.where(sound, values + errors.ravel(), np.nan), SETTING.critic_rate * rate)

        slopes = np.where(sound, self._improvement.slopes(outputs, tried, Q) / scales, 0.0)
        size = np.sqrt(np.mean(slopes**2, axis=1).sum())
        if self.draws > 1:
            slopes[self._z] = self._residual(outputs, noise[:, 0], np.where(sound, (own[0] - own[1]) / 2, np.nan), size)
        slopes = slopes.clip(-SETTING.clip * size, SETTING.clip * size)
        points = np.vstack([s, self._actor.center[steps].T, self._actor.architecture.clock[steps].T, slopes])
        gradient = self._gradient(self._actor.weights, points)[1]
        rate *= SETTING.actor_rate * (self._done > SETTING.warm_up)
        self._optimiser.step(self._actor.weights, gradient, rate)
        self._done += 1
        self.simulated_steps += samples.size + len(steps)
        return True

    def _discount(self, exploring: float) -> float:
        """For a step. It favours haste, so all but a trace of it goes with exploration."""
        problem = self._fbsde.problem
        fading = SETTING.fading * exploring**2 / self._length * (problem.terminate is not None)
        least = SETTING.least_fading / problem.steps * problem.is_endless
        return min(problem.step_discount, float(np.exp(-max(fading, least))))

    def _roll_out(self, batch: int, exploring: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The states of that many windows, their steps, the policy's outputs there, and which have not ended."""
        fbsde, problem, rng, region, window = self._fbsde, self._fbsde.problem, self._rng, self._region, self.window
        first_steps = np.zeros(batch // GROUP, int)
        if not problem.is_endless:
            drawn = self._visits.steps(rng, len(first_steps)) - rng.integers(window, size=len(first_steps))
            first_steps = drawn.clip(0, problem.steps - window)
        steps = first_steps.repeat(GROUP)
        s = self._visits.at(rng, self._visits.steps(rng, batch) if problem.is_endless else steps)
        x, (wide, jitter) = s[self._state["x"]], rng.random((2, batch))
        wide = wide < np.interp(exploring, (0, 1), SETTING.wide_share)
        x[:, wide] = region.draw(rng, steps[wide])
        x += region.about.jitter(rng, jitter**2 * np.interp(exploring, (0, 1), SETTING.jitter)).T
        x[:] = redrawn(problem, x.T, rng, 0).T
        carries = np.tile(fbsde.blank[:, None], (1, batch))
        carries[self._rows] = s
        self._engine.forward(
            self._actor, carries, self._windows.noise(window, batch)[0], self.parameters, True, first_steps
        )
        carries, outputs = (each[:window].swapaxes(0, 1).reshape(each.shape[1], -1) for each in self._engine.paths())
        running = (carries[fbsde.carry["ended"].start] == 0) & np.isfinite(outputs).all(axis=0)
        steps = (steps + np.c_[:window] * (not problem.is_endless)).ravel()
        return np.where(running, carries[self._rows], s[:, :1]), steps, np.nan_to_num(outputs), running

    def _rescale_z(self) -> None:
        """The variance of a path's cost is ∫z² dt. On too small a scale, z would saturate the units that it shares."""
        actor, scale = self._actor, self._actor.z_scale.copy()
        scale[self._z] = self._critic.unit / np.sqrt(self._length * self._fbsde.problem.dt)
        actor.architecture.layers(actor.weights)[-1][0] *= actor.z_scale / scale
        self._actor = replace(actor, z_scale=scale)

    def _residual(self, outputs: np.ndarray, noise: np.ndarray, change: np.ndarray, size: float) -> np.ndarray:
        """The slopes of the BSDE's residual, which trains z, at a set share of the `size` of the others."""
        dw = np.sum(self._fbsde.problem.scheme.split(noise[self._fbsde.noise["dw"]].T), axis=0).T
        slopes = np.nan_to_num((outputs[self._z] * dw).sum(axis=0) - change) * dw
        return np.asarray(slopes * (SETTING.residual_weight * size / (np.sqrt(np.mean(slopes**2, axis=1).sum()) or 1)))

    def _refresh(self) -> None:
        """Whole episodes, for the policy's own states, and for the multiplier of a constraint and CVaR's threshold."""
        problem, parameters = self._fbsde.problem, self.parameters
        count = SETTING.episodes * (SETTING.more_episodes if problem.constraint or self._fbsde.tail else 1)
        starts, noise, _ = self._episodes.draw(count)
        own = Episodes.of(self._engine, self._actor, starts, noise, parameters._replace(tail_share=0.0))
        self._visits.note(Episodes(*(each[..., : SETTING.episodes] for each in own)))
        self._length = min(float(own.running.sum(axis=0).mean()), problem.time_ahead / problem.dt)
        self.simulated_steps += count * problem.steps
        if problem.constraint:
            excess = violation_shares(problem, own.peak).mean() / (RECIPE.violation_aim * self._violation_rate) - 1
            penalty = parameters.penalty * np.exp(SETTING.multiplier_rate * min(excess, 2.0))
            self.parameters = parameters._replace(penalty=min(penalty, SETTING.most_penalty * parameters.cost_size))
        if self._fbsde.tail:
            plain = Episodes.of(
                self._engine, self._actor, starts, noise, parameters._replace(tail_share=0.0, penalty=0.0)
            )
            change = np.quantile(plain.costs.sum(axis=0), 1 - self._fbsde.tail) - parameters.threshold
            self.parameters = self.parameters._replace(
                threshold=parameters.threshold + change * (0.3 if self._done else 1)
            )
        if not self._done:
            starts = starts + self._region.about.jitter(self._rng, SETTING.jitter[0] * self._rng.random(count)).T
            paths = Episodes.of(self._engine, self._actor, starts, noise, self.parameters)
            counted = paths.running & (problem.weights[:, None] > 0.1)
            costs_to_go = paths.costs[::-1].cumsum(axis=0)[:0:-1] / np.maximum(problem.weights[:, None], 0.1)
            self._critic.rescale(np.nonzero(counted)[0], costs_to_go[counted])

    def _inputs(self, point: Array) -> Array:
        parts, actor = self._point.split(point), self._actor
        seen = self._fbsde.controller.features(parts | {"estimate": parts["x"]}) - parts["center"]
        return namespace(point).concatenate([seen * constant(1 / actor.spread[0], point), parts["clock"]], axis=-1)

    def _slopes(self, point: Array, output: Array) -> tuple[Array, ...]:
        return self._point.part(point, "slopes"), output[..., 0]
