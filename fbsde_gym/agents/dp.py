"""Dynamic programming on a grid: the true optimum of a two-state problem, to the grid's accuracy.

V[k](x) = min over u of (q + ℓ) Δt + E V[k+1](x + (f + G u) Δt + Σ Δw)
with cubic splines between grid points and Gauss–Hermite quadrature for the expectation.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from scipy import ndimage

from fbsde_gym.agents.base import FeedbackAgent
from fbsde_gym.agents.ilqr import ILQRAgent
from fbsde_gym.checks import MAX_GRID_POINTS, InputError, as_count, as_floats, check_memory
from fbsde_gym.evaluation.curves import CurvePoint
from fbsde_gym.evaluation.episodes import SELECTION_STREAM, Evaluation, episode_seeds, run_episodes
from fbsde_gym.problems.functions import as_batch
from fbsde_gym.progress import notify
from fbsde_gym.tracing.arrays import matvec

Field = Callable[[np.ndarray], np.ndarray]
_GOLDEN = (5**0.5 - 1) / 2


class DPAgent(FeedbackAgent):
    """The optimal controller of a problem with two states.

    Args:
        points: grid points along each state.
        bounds: [[low, high], [low, high]]. By default, twice the range that iLQR's episodes visit.
    """

    def __init__(self, env: Any, *, points: int = 121, bounds: Any = None) -> None:
        super().__init__(env)
        problem = self.problem
        if problem.state_dim != 2:
            raise InputError(f"Grid dynamic programming needs two states, and {problem.name} has {problem.state_dim}.")
        self.points = as_count("points", points, int(MAX_GRID_POINTS**0.5), least=8)
        size = 4 * self.points**2 * problem.steps * problem.control_dim
        check_memory("The grid", size, "Use fewer points.")
        self.bounds: Any = None
        if bounds is not None:
            self.bounds = as_floats("bounds", bounds)
            if self.bounds.shape != (2, 2) or (np.diff(self.bounds) <= 0).any():
                raise InputError(f"bounds must be [[low, high], [low, high]], not {bounds!r}.")
        self._controls: list[np.ndarray] = []  # one (m, points, points) table for each step

    def learn(self) -> DPAgent:
        problem, began = self.problem, time.perf_counter()
        self.bounds = self._visited_bounds() if self.bounds is None else self.bounds
        axes = [np.linspace(low, high, self.points) for low, high in self.bounds]
        grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
        value, running = problem.g(grid), problem.q(grid)
        u, tables = np.zeros((len(grid), problem.control_dim)), []
        for k in reversed(range(problem.steps)):
            cost_of = self._cost_to_go(grid, value, k * problem.dt)
            for _ in range(1 if problem.control_dim == 1 else 3):
                for j, limit in enumerate(problem.action_limit):
                    _minimise_column(cost_of, u, j, limit)
            value = running * problem.dt + cost_of(u)
            tables.append(u.T.reshape(-1, self.points, self.points).astype(np.float32))
        self._controls, self._start_value = tables[::-1], self._spline(value)
        self.history = [CurvePoint(time.perf_counter() - began, len(grid) * problem.steps, self.value)]
        check = self._episodes(self)
        if abs(check.mean_cost - self.value) > 4 * check.standard_error + 0.02 * abs(check.mean_cost):
            notify(f"the DP value is {self.value:.4g} but its policy costs {check.mean_cost:.4g}: raise points")
        return self

    @property
    def value(self) -> float:
        """V(x0, 0), averaged over any start_spread."""
        offsets = np.array(list(product((np.arange(200) + 0.5) / 100 - 1, repeat=2)))
        return float(self.value_at(self.problem.x0 + self.problem.start_spread * offsets).mean())

    def value_at(self, x: Any) -> np.ndarray:
        """V(x, 0) for states (..., 2)."""
        self._require_solution()
        x = as_batch("x", x, 2)
        return self._start_value(x.reshape(-1, 2)).reshape(x.shape[:-1])

    def feedback(self, x: np.ndarray, step: int) -> np.ndarray:
        self._require_solution()
        where = self._coordinates(x)
        controls = [ndimage.map_coordinates(table, where, order=1, mode="nearest") for table in self._controls[step]]
        return np.stack(controls, axis=-1)

    def _require_solution(self) -> None:
        if not self._controls:
            raise InputError("This agent has no solution yet. Call learn() first.")

    def _episodes(self, agent: FeedbackAgent) -> Evaluation:
        return run_episodes(agent, self.problem, episode_seeds(0, SELECTION_STREAM, 512))

    def _visited_bounds(self) -> np.ndarray:
        states = self._episodes(ILQRAgent(self.problem).learn()).states
        low, high = np.quantile(states.reshape(-1, 2), [0.002, 0.998], axis=0)
        margin = np.where(high > low, high - low, 1.0) / 2
        return np.column_stack([low - margin, high + margin])

    def _coordinates(self, x: np.ndarray) -> np.ndarray:
        low, high = self.bounds.T
        return np.asarray(((x - low) * ((self.points - 1) / (high - low))).T.clip(0, self.points - 1))

    def _spline(self, values: np.ndarray) -> Field:
        """Through the logarithm of the values, which turns a cliff into a step that rings far less."""
        floor = values.min() - max(np.quantile(values, 0.05) - values.min(), 1e-9)
        table = np.log(values - floor).reshape(self.points, self.points)
        return partial(self._interpolate, ndimage.spline_filter(table, mode="mirror"), floor)

    def _interpolate(self, coefficients: np.ndarray, floor: float, x: np.ndarray) -> np.ndarray:
        where = self._coordinates(x)
        smooth = ndimage.map_coordinates(coefficients, where, mode="mirror", prefilter=False)
        return np.asarray(np.exp(smooth) + floor)

    def _cost_to_go(self, grid: np.ndarray, next_value: np.ndarray, t: float) -> Field:
        """ℓ Δt + E V[k+1] at each grid point, as a function of the controls there."""
        problem, following = self.problem, self._spline(next_value)
        drifted, G, Sigma = (
            grid + problem.f(grid, t) * problem.dt,
            problem.G.compact(grid, t),
            problem.Sigma.compact(grid, t),
        )
        # In two dimensions any number of noise channels acts along at most two axes.
        axes, sizes, _ = np.linalg.svd(Sigma, full_matrices=False)
        root = (axes * sizes[..., None, :])[..., : max(1, int(np.max(np.linalg.matrix_rank(Sigma))))]
        nodes, weights = np.polynomial.hermite_e.hermegauss(7 if Sigma.ndim == 2 else 3)
        rule = [
            (
                weights[list(index)].prod() / weights.sum() ** len(index),
                root @ nodes[list(index)] * problem.dt**0.5,
            )
            for index in product(range(len(nodes)), repeat=root.shape[-1])
        ]

        def expectation(mean: np.ndarray) -> np.ndarray:
            return np.asarray(sum(weight * following(mean + kick) for weight, kick in rule))

        # Noise that is the same everywhere can be averaged once, rather than for every trial control.
        expected = self._spline(expectation(grid)) if Sigma.ndim == 2 else expectation
        return lambda u: problem.control_cost(u) * problem.dt + expected(drifted + matvec(G, u) * problem.dt)


def _minimise_column(cost_of: Field, u: np.ndarray, j: int, limit: float) -> None:
    """Set u[:, j] to its best value: a coarse scan finds the valley, and golden sections its floor."""

    def cost(column: Any) -> np.ndarray:
        u[:, j] = column
        return cost_of(u)

    scan = np.linspace(-limit, limit, 7)
    best = np.argmin([cost(value) for value in scan], axis=0)
    near, far = scan[np.maximum(best - 1, 0)], scan[np.minimum(best + 1, len(scan) - 1)]
    inner = far + _GOLDEN * (near - far)
    lowest = cost(inner)
    for _ in range(16):  # `inner` is the best point yet, at the golden section nearer to `near`
        trial = near + _GOLDEN * (far - near)
        trial_cost = cost(trial)
        better = trial_cost < lowest
        near, far = np.where(better, inner, trial), np.where(better, far, near)
        inner, lowest = np.where(better, trial, inner), np.minimum(trial_cost, lowest)
    u[:, j] = inner
