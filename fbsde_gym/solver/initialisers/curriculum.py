"""Grows the region from which LQR about the goal succeeds, for an infinite horizon and many states.

A critic of that many states is too coarse to steer by, and from most starts a whole path under LQR diverges. So the
paths here are short, their starts move out from the goal, and each counts by its own cost.
"""

from dataclasses import replace

import numpy as np

from fbsde_gym.control.networks import Policy
from fbsde_gym.problems.angles import wrapped
from fbsde_gym.solver import scales
from fbsde_gym.solver.changes import redrawn
from fbsde_gym.solver.descent import Candidate
from fbsde_gym.solver.engines import GROUP, Engine
from fbsde_gym.solver.fbsde import RolloutParameters, Totals
from fbsde_gym.solver.initialisers.actor_critic.soap import Soap
from fbsde_gym.solver.objectives import ShareOfSteps
from fbsde_gym.solver.recipe import CURRICULUM, SEARCH
from fbsde_gym.solver.sampling import Sampler

_TRIAL = 256  # paths, which set the scales


class Curriculum:
    """A `Method` on an engine of `Windowed`. `law` is LQR about the `goal`, under a network of zero weights."""

    is_restart = False  # whether the starts have already moved out

    def __init__(
        self,
        engine: Engine,
        law: Policy,
        goal: np.ndarray,
        parameters: RolloutParameters,
        rng: np.random.Generator,
        violation_rate: float,
    ) -> None:
        self._engine, self._problem, self._goal, self._rng = engine, engine.fbsde.problem, goal, rng
        self._whole_steps, law = law.architecture.steps, law.lasting(self._problem.steps)
        self._sampler, self._optimiser = Sampler(engine.fbsde, rng), Soap(engine, law.architecture)
        starts, noise, _ = self._sampler.draw(_TRIAL)
        J = np.nan_to_num(engine.forward(law, starts, noise, parameters).J, nan=np.inf)
        self._floor = min(J.min(), 0.0)
        self._size = float(np.quantile(J - self._floor, CURRICULUM.typical, method="lower")) or 1.0
        self._policy = self._scaled(law, J - self._floor <= CURRICULUM.success * self._size, parameters.control_size)
        steepest = self._policy.spread[0, : len(goal)] / self._size / CURRICULUM.adjoint_clip
        self._parameters = parameters._replace(cost_size=self._size, adjoint_scale=steepest)
        self._share, self._ends = ShareOfSteps(violation_rate, SEARCH.penalty), np.zeros((0, len(goal)))
        self.simulated_steps = CURRICULUM.batch * self._problem.steps

    @property
    def candidate(self) -> Candidate:
        multiplier = self._share.multiplier if self._problem.constraint else None
        return Candidate(self._policy.lasting(self._whole_steps), multiplier=multiplier)

    def iterate(self, done: int, phase: float) -> bool:
        engine, problem, batch = self._engine, self._problem, CURRICULUM.batch
        grown = 1.0 if self.is_restart else phase
        starts, noise, _ = self._sampler.draw(batch)
        penalty = self._share.multiplier * self._size * (1 - problem.step_discount)
        parameters = self._parameters._replace(penalty=penalty)
        totals = engine.forward(self._policy, self._starts(starts.T, grown).T, noise, parameters)
        sizes = self._size + np.maximum(totals.J - self._floor, 0)
        middle = engine.carry(trained := int(CURRICULUM.trained * problem.steps))
        self._ends = engine.fbsde.rows(middle, "x")[sizes < CURRICULUM.lost * self._size]
        if problem.constraint and grown > CURRICULUM.widening:
            self._share.ascend(float(np.nan_to_num(totals.peak, nan=1.0).mean()), CURRICULUM.multiplier_rate)

        dJ = np.nan_to_num(np.minimum(1, CURRICULUM.lost * self._size / sizes) / sizes) / batch
        errors = np.nan_to_num((totals.Y - totals.Y.reshape(-1, 2)[:, ::-1].ravel()) / sizes).clip(-2, 2)
        cotangents = Totals(dJ, -SEARCH.residual_weight * errors * dJ, 0 * dJ)
        gradient = engine.backward(cotangents).copy()
        # The last actions only judge the first. If they trained too, the policy would learn to let go near the end.
        engine.forward(self._policy, middle, noise[trained:], parameters, True, np.full(batch // GROUP, trained))
        gradient -= engine.backward(cotangents)
        rate = CURRICULUM.rate * min(1, (done + 1) / SEARCH.warm_up) * (1.005 - phase)
        return self._optimiser.step(self._policy.weights, gradient, rate)

    def _starts(self, x: np.ndarray, phase: float) -> np.ndarray:
        """Some carry on from the middle of an earlier path, most of them after a change."""
        problem, rng, geometry = self._problem, self._rng, self._problem.geometry
        reach = np.interp(phase, (0, CURRICULUM.widening), (CURRICULUM.first_reach, 1))
        x = self._goal + reach * wrapped(geometry.aligned(x, self._goal) - self._goal, geometry.periods)
        if len(self._ends):
            later = self._ends[rng.integers(len(self._ends), size=int(CURRICULUM.carried_on * len(x) / 2))]
            x[: 2 * len(later)] = redrawn(problem, later, rng, CURRICULUM.changed).repeat(2, axis=0)
        return np.asarray(geometry.aligned(x))

    def _scaled(self, law: Policy, succeeded: np.ndarray, control_size: np.ndarray) -> Policy:
        """The same law, with the scales of the starts and of the paths that succeed, under a fresh network."""
        problem, head, shape = self._problem, self._engine.fbsde.head, law.architecture
        carries, outputs = self._engine.paths()
        inputs = scales.inputs_along(self._engine, carries) - law.center[..., None]
        squares = (inputs[0] ** 2).mean(axis=-1), (inputs[: problem.steps // 2, :, succeeded] ** 2).mean(axis=(0, 2))
        spread = CURRICULUM.spread * np.sqrt(np.mean(squares, axis=0))
        spread = np.tile(np.where(spread > 1e-6 * law.spread[0], spread, law.spread[0]), (problem.steps, 1))
        assert law.base is not None
        base = law.base * np.pad(spread / law.spread, [(0, 0), (0, 1)], constant_values=1)[..., None]
        z = float(np.sqrt(np.mean(outputs[:, : problem.noise_dim, succeeded] ** 2))) or 1.0
        sizes = scales.output_scales(problem, head, CURRICULUM.output * control_size, problem.probe_states, z)
        policy = scales.with_output_scale(replace(law, spread=spread, base=base), sizes)
        weights = shape.initial_weights(self._rng, CURRICULUM.biases)
        shape.layers(weights)[-1][:] = 0
        return replace(policy, weights=weights)
