"""The states on which the search trains: those that some promising control reaches, and not only its own policy.

paths: (N, count, n)
"""

from typing import NamedTuple

import numpy as np

from fbsde_gym.control.networks import Architecture, Policy
from fbsde_gym.planning.plans import random_waves
from fbsde_gym.problems.angles import wrapped
from fbsde_gym.problems.geometry import Geometry
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver.recipe import SEARCH

_MOST_NUMBERS = 10**7  # in all the paths
_TRAINED = 1.5  # times the region's spread


class Region(NamedTuple):
    states: np.ndarray  # (count, n)
    center: np.ndarray
    spread: np.ndarray
    correlation_root: np.ndarray  # (n, n)
    running_share: float  # of the differences in cost between the paths
    geometry: Geometry
    input_center: np.ndarray  # of the policy's inputs
    cost_spread: np.ndarray = np.zeros(0)  # of the cost so far, if the policy reads it

    def with_cost(self, size: float) -> "Region":
        return self._replace(input_center=np.append(self.input_center, size), cost_spread=np.array([size]))

    @property
    def input_spread(self) -> np.ndarray:
        return np.append(self.geometry.sizes_by_feature(self.spread) / self.zoom, self.cost_spread / 2)

    @property
    def zoom(self) -> float:
        return _zoom(len(self.center))

    def jitter(self, rng: np.random.Generator, sizes: np.ndarray) -> np.ndarray:
        """(len(sizes), n): normal, with the region's covariance times each size squared."""
        normals = rng.standard_normal((len(self.center), len(sizes)), np.float32)
        return np.asarray((self.spread[:, None] * self.correlation_root) @ (sizes * normals)).T

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        picked = self.states[rng.integers(len(self.states), size=count)]
        return np.asarray(picked + self.jitter(rng, SEARCH.wide_jitter * rng.random(count)))

    def initial_weights(self, shape: Architecture, rng: np.random.Generator) -> np.ndarray:
        """For inputs in units of spread / zoom. The first layer's units see whitened states, at many scales."""
        weights, n = shape.initial_weights(rng, bias_size=self.zoom / 2), len(self.center)
        first, *inner, _ = (layer[0] for layer in shape.layers(weights))
        sharpness = SEARCH.scale_range ** rng.uniform(-1, 1, first.shape[1])
        first[:n] = np.linalg.solve(self.correlation_root.T, first[:n])
        first[: shape.inputs] *= sharpness
        first[-1] *= sharpness
        for layer in inner:
            layer[-1] /= self.zoom
        return weights


def _zoom(states: int) -> float:
    return float(np.clip(SEARCH.zoom_for_all / states, *SEARCH.zoom))


def trained_spreads(actor: Policy, states: int) -> np.ndarray:
    """How far from its centre each input of a stationary actor has ranged in the search."""
    return np.asarray(_TRAINED * _zoom(states) * actor.spread[0])


def explore(
    problem: Problem, control_size: np.ndarray, plan: np.ndarray | None, rng: np.random.Generator, most: int = 256
) -> Region:
    """From each of up to `most` starts, keep the random open-loop control that reaches the cheapest state."""
    tries = SEARCH.tries
    starts = int(np.clip(_MOST_NUMBERS // (tries * problem.steps * problem.state_dim), 16, most))
    sizes = np.exp(np.interp(rng.random((starts * tries, 1, 1)), (0, 1), np.log(SEARCH.wave_sizes)))
    sizes[::tries] = 0
    waves = problem.idle_control + sizes * control_size * random_waves(problem, rng, len(sizes))
    paths, running, terminal = _follow(problem, problem.draw_starts(rng, starts).repeat(tries, axis=0), waves, rng)

    # What a path would cost if it could stop at a step for free.
    weights = problem.weights_with_tail[:, None]
    ahead, paid = running * weights[::-1].cumsum(axis=0)[::-1], running * weights
    if_stopped = np.nan_to_num(paid.cumsum(axis=0) - paid + ahead + terminal, nan=np.inf)
    best = if_stopped.min(axis=0).reshape(starts, tries).argmin(axis=1) + tries * np.arange(starts)
    stops = if_stopped[:, best].argmin(axis=0)
    states = paths[np.minimum(np.arange(problem.steps)[:, None], stops), best].reshape(-1, problem.state_dim)

    # The idle paths and the plan help to set the scales, since the policy begins as one and may end as the other.
    others = [paths[:, :: 2 * tries], *([] if plan is None else [plan[:, None].repeat(starts // 4, axis=1)])]
    seen = np.vstack([states, *(each.reshape(-1, problem.state_dim) for each in others)])
    differences = [np.nan_to_num(np.ptp(np.nanquantile(part, [0.25, 0.75]))) for part in (running.sum(0), terminal[-1])]
    return region_of(problem, states, seen, float(differences[0] / (sum(differences) or 1.0)))


def region_of(problem: Problem, states: np.ndarray, seen: np.ndarray, share: float = 1.0) -> Region:
    """Of those states, on the scales of the ones that were `seen`."""
    seen, states = map(problem.geometry.aligned, (seen, states))
    if problem.angles:  # within a turn of their circular means
        around = np.arctan2(*(np.nanmean(each(states), axis=0) for each in (np.sin, np.cos))) * (problem.periods > 0)
        seen, states = (around + wrapped(each - around, problem.periods) for each in (seen, states))
    middle, reach = np.median(seen, axis=0), np.ptp(np.quantile(states, [0.01, 0.99], axis=0), axis=0)
    seen = seen[((np.abs(seen - middle) <= SEARCH.outlier_reach * reach) | (reach == 0)).all(axis=1)]
    center, spread = seen.mean(axis=0), seen.std(axis=0)
    moving = spread > 1e-9 * np.abs(center)
    spread = np.where(moving, spread, 1e-6 * np.where(center != 0, np.abs(center), 1.0))
    standard = (seen - center) / spread * (problem.periods == 0)
    correlation = 0.9 * standard.T @ standard / len(seen) + np.diag(np.where(problem.periods > 0, 1.0, 0.1))
    root, input_center = np.linalg.cholesky(correlation), problem.geometry.features(seen).mean(axis=0)
    return Region(states, center, SEARCH.widening * spread, root, share, problem.geometry, input_center)


def _follow(problem: Problem, x: np.ndarray, controls: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """The paths, and each state's running cost under idle control and its terminal cost, both (N, count)."""
    idle, step, steps = np.tile(problem.idle_control, (len(x), 1)), problem.dynamics, []
    for k, t in enumerate(problem.times.tolist()):
        steps.append((x, problem.cost(x, idle, t) * problem.dt, problem.g(x) + np.zeros(len(x))))
        x = step(x, problem.clip_control(controls[:, k]), t, **step.sample(rng, len(x)))[0]
        x = step.bounded({"x": x})["x"]
    return [np.array(part) for part in zip(*steps, strict=True)]
