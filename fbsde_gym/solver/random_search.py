"""Random search over linear policies (Mania, Guy and Recht, 2018), for tasks whose best behaviour is a cycle.

A gait pays only over many periods, and a gradient or a critic sees too few. Here the cross-entropy method draws the
gains, and a population of them runs side by side in one kernel.
"""

import math
from dataclasses import replace

import numpy as np

from fbsde_gym.control import heads
from fbsde_gym.control.networks import Policy
from fbsde_gym.solver import cycles, scales
from fbsde_gym.solver.descent import Candidate
from fbsde_gym.solver.engines import GROUP, Engine
from fbsde_gym.solver.fbsde import RolloutParameters
from fbsde_gym.solver.recipe import RANDOM_SEARCH
from fbsde_gym.solver.sampling import Sampler, stream
from fbsde_gym.solver.train import Trainer
from fbsde_gym.tracing.graph import UntraceableError
from fbsde_gym.tracing.native.scan import Scan
from fbsde_gym.tracing.program import flatten
from fbsde_gym.tracing.subroutines import outlining
from fbsde_gym.tracing.timeline import EveryStep
from fbsde_gym.tracing.traced import flat, symbols


def search_for_a_cycle(trainer: Trainer) -> bool:
    """Whether one was found that beats every steady state, and the best policy so far. It is then the best."""
    engine, problem, rng = trainer.engine, trainer.engine.fbsde.problem, stream(trainer.paths.seed, "random search")
    x, u = cycles.random_motion(problem, rng)
    if (
        not len(x)
        or not np.mean(problem.cost(x, u) < (bar := cycles.cost_to_beat(problem, x, u))) > RANDOM_SEARCH.often
    ):
        return False
    try:
        method = RandomSearch(
            engine, scales.initial_policy(problem, engine.fbsde.head, engine.architecture, rng), x, rng
        )
    except UntraceableError:
        return False
    work = 1e-10 * method.simulated_steps * engine.model_size / 3  # there is no adjoint
    generations = math.ceil(min(RANDOM_SEARCH.generations, RANDOM_SEARCH.budget / work))
    trainer.run(method, generations, work, "random search", RANDOM_SEARCH.name, trainer.paths)
    policy, half, before = method.candidate.policy, problem.steps // 2, trainer.best
    engine.forward(policy, *Sampler(engine.fbsde, rng).draw(GROUP)[:2], RolloutParameters())
    late = np.diff(engine.fbsde.rows(engine.paths()[0], "J")[half:], axis=0) / problem.weights_with_tail[half:, None]
    if late.mean() / problem.dt < bar:
        trainer.consider(policy)
    return trainer.best is not before


class RandomSearch:
    """A `Method`. `blank` gives about zero control, and the states x (count, n) set the scales of its inputs."""

    def __init__(self, engine: Engine, blank: Policy, x: np.ndarray, rng: np.random.Generator) -> None:
        fbsde, problem, shape = engine.fbsde, engine.fbsde.problem, blank.architecture
        features = problem.geometry.features(x)
        spread = problem.geometry.sizes_by_feature(np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1.0))
        tables = (np.tile(row, (shape.steps, 1)) for row in (problem.geometry.features(problem.x0), spread))
        self._blank = replace(blank.copy(), center=next(tables), spread=next(tables))
        shape.layers(self._blank.weights)[-1][:, :-1] = 0
        at = heads.layout(problem, fbsde.head)
        self._acting = np.arange(at.size)[at["z" if fbsde.head == "z" else "direct"]]
        self._fbsde, self._rng, self._sampler = fbsde, rng, Sampler(fbsde, rng)
        size = (features.shape[1] + 1) * len(self._acting)
        self._mean, self._root = np.zeros(size), RANDOM_SEARCH.spread / features.shape[1] ** 0.5 * np.eye(size)
        self._scan = self._compiled()
        self.simulated_steps = RANDOM_SEARCH.population * RANDOM_SEARCH.episodes * problem.steps

    @property
    def candidate(self) -> Candidate:
        shape = self._blank.architecture
        base = np.zeros((shape.steps, shape.inputs + 1, shape.outputs))
        base[..., self._acting] = self._mean.reshape(shape.inputs + 1, -1)
        return Candidate(replace(self._blank.copy(), base=base))

    def iterate(self, done: int, phase: float) -> bool:
        steps = self._rng.standard_normal((RANDOM_SEARCH.population, len(self._mean))) @ self._root
        costs = self._costs(self._mean + steps)
        count = round(RANDOM_SEARCH.elite * len(costs))
        weights = np.log(count + 0.5) - np.log(np.arange(1, count + 1))
        elite, weights = steps[np.argsort(costs)[:count]], weights / weights.sum()
        # About the old mean, as in CMA-ES, so that the search widens along the way that it is going.
        covariance = self._root.T @ self._root
        covariance += RANDOM_SEARCH.rate * ((elite.T * weights) @ elite - covariance)
        self._mean, self._root = self._mean + weights @ elite, np.linalg.cholesky(covariance).T
        return bool(np.isfinite(costs).any())

    def _costs(self, gains: np.ndarray) -> np.ndarray:
        """Of each, on the same starts and noise."""
        fbsde, episodes = self._fbsde, RANDOM_SEARCH.episodes
        starts, noise, _ = self._sampler.draw(2 * episodes)
        carry = np.tile(np.append(fbsde.blank, self._mean)[:, None], (episodes, 1, len(gains)))
        carry[:, fbsde.carry["x"]], carry[:, fbsde.carry.size :] = starts.T[::2, :, None], gains.T
        ends = self._scan(carry, noise[..., ::2].transpose(2, 0, 1))[:, -1]
        return np.asarray(np.nan_to_num(fbsde.finish(ends.mT, RolloutParameters())[..., 0], nan=np.inf).mean(axis=0))

    def _compiled(self) -> Scan:
        fbsde, blank = self._fbsde, self._blank
        carry, noise, gains = (symbols(1, size) for size in (fbsde.carry.size, fbsde.noise.size, len(self._mean)))
        matrix = gains.reshape(-1, len(self._acting))
        acting = ((fbsde.inputs(carry) - blank.center[0]) / blank.spread[0]) @ matrix[:-1] + matrix[-1]
        biases = blank.architecture.layers(blank.weights)[-1][0, -1].astype(float)
        outputs = (acting @ np.eye(len(biases))[self._acting] + biases) * blank.z_scale
        with outlining():
            following = fbsde.step(carry, outputs, noise, RolloutParameters(), EveryStep(fbsde.problem.times))
        program = flatten(flat(carry, gains, noise), flat(following))
        return Scan(program, carry.size + gains.size, noise.size, carry.size, fbsde.problem.steps)
