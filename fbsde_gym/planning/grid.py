"""Dynamic programming on a grid of one or two states: the true optimum, to the grid's accuracy.

V[k](x) = min over u of E[the step's cost + V[k+1](the step's next state + kick)]
with cubic splines between grid points, and Gauss–Hermite quadrature for the expectation. An infinite horizon
has one V, found by modified policy iteration. A grid reaches a little beyond an angle's turn, so that its ends join.

bounds: (n, 2)    reach: (2, m), the controls to search    controls: (N, m, points…)
"""

from collections.abc import Callable
from functools import partial
from itertools import product
from math import ceil, exp, factorial, log
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from fbsde_gym.evaluation.episodes import Evaluation, run_feedback
from fbsde_gym.problems.angles import wrapped
from fbsde_gym.problems.problem import Problem

Field = Callable[[np.ndarray], np.ndarray]
Rule = list[tuple[float, np.ndarray]]  # weights and offsets
_GOLDEN = (5**0.5 - 1) / 2
_SECTIONS = 16  # of the golden-section search: a control to 1e-4 of its range
_RARE = 1e-6  # more kicks in a step than have this chance are left out
OFF_THE_GRID = 0.01  # the share of its own episodes, or of their cost, that may lie outside a grid
_BORDER = 0.85  # of a control's range, across one cell. Less can be mere steep feedback.
_CONVERGED, _EVALUATIONS = 1e-3, 20  # of policy iteration, and the sweeps that evaluate each policy
_SWEEPS = 4  # of value iteration, for each improvement
_HALF_RANGE = 1.1 * np.pi  # of an angle
_ATTEMPTS = {1: 8, 2: 3}  # by the number of states


def obstacle(problem: Problem) -> str:
    """Why a grid does not apply, or an empty string."""
    if problem.needs_estimator:
        fix = "Leave them out."
        return (
            f"Grid dynamic programming is not optimal under observe, sensor_noise, delay, vary or disturbances. {fix}"
        )
    if problem.parameters or problem.is_incremental:
        return "A grid takes parameters and the last control only as states. Pass problem.fully_observed."
    if problem.is_endless and not problem.is_discounted and problem.terminate is None:
        return "Grid dynamic programming needs an infinite horizon to have a discount or a terminate. Give it one."
    if problem.state_dim > 2:
        return f"Grid dynamic programming needs two states or one, and {problem.name} has {problem.state_dim}."
    return "Grid dynamic programming takes no constraint. Add a penalty to q instead." if problem.constraint else ""


class Grid:
    def __init__(
        self, problem: Problem, bounds: np.ndarray, points: int, reach: np.ndarray, sections: int = _SECTIONS
    ) -> None:
        self._sections = sections
        self.problem, self.bounds, self.shape = problem, bounds, (points,) * problem.state_dim
        axes = [np.linspace(low, high, points) for low, high in bounds]
        self.states = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, problem.state_dim)
        self._reach, u = reach, np.tile(problem.idle_control, (len(self.states), 1))
        endless = self._policy_iteration if problem.is_discounted else self._value_iteration
        value, tables = (endless if problem.is_endless else self._backward_induction)(u)
        self.controls = [table.T.reshape(-1, *self.shape) for table in tables]
        self.start_value = self._spline(value)
        self._borders = [_BORDER * np.ptp(table.reshape(len(table), -1), axis=1)[:, None] for table in self.controls]
        self._corners = np.array(list(product((0, 1), repeat=problem.state_dim)))[..., None]

    def _backward_induction(self, u: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        value, tables = self.problem.g(self.states), []
        for t in self.problem.times[::-1].tolist():
            value = self._improve(value, u, t)
            tables.append(u.astype(np.float32))
        return value, tables[::-1]

    def _value_iteration(self, u: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Without a discount, up to the cut-off. The value keeps growing at a point that cannot reach the exit."""
        value, starts = np.zeros(len(u)), self.problem.draw_starts(np.random.default_rng(0), 256)
        for _ in range(ceil(self.problem.steps / _SWEEPS)):
            before, value = self._spline(value)(starts), self._improve(value, u, 0.0)
            for _ in range(_SWEEPS - 1):
                value = self._cost_to_go(value, u, 0.0)(u)
            now = self._spline(value)(starts)
            if 0 < np.abs(now - before).max() < _CONVERGED / _SWEEPS * np.abs(now).max():
                break
        return value, [u.astype(np.float32)]

    def _policy_iteration(self, u: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """It ends when MacQueen's bounds on the value are close, and shifts the value by the median of their terms."""
        value, factor = np.zeros(len(u)), self.problem.step_discount
        ahead = factor / (1 - factor)
        for number in range(ceil(-log(_CONVERGED) * max(ahead, _EVALUATIONS) / _EVALUATIONS) + _EVALUATIONS):
            change = (improved := self._improve(value, u, 0.0)) - value
            change, value = change[np.isfinite(change)], improved
            low, high = np.quantile(change, [0.01, 0.99])
            if (high - low) * ahead <= _CONVERGED * (np.nanquantile(value, 0.25) - np.nanmin(value)):
                break
            for _ in range(min(number, _EVALUATIONS)):  # the first policies are not worth evaluating
                value = self._cost_to_go(value, u, 0.0)(u)
        return value + ahead * np.median(change), [u.astype(np.float32)]

    def _improve(self, next_value: np.ndarray, u: np.ndarray, t: float) -> np.ndarray:
        """Set `u` to the best controls, and give their value."""
        cost_of = self._cost_to_go(next_value, u, t)
        if (table := self.problem.choices) is not None:
            costs = np.nan_to_num([cost_of(np.tile(choice, (len(u), 1))) for choice in table], nan=np.inf)
            u[:] = table[costs.argmin(axis=0)]
            return np.asarray(costs.min(axis=0))
        for _ in range(1 if self.problem.control_dim == 1 else 3):
            for j, (low, high) in enumerate(self._reach.T):
                value = _minimise_column(cost_of, u, j, low, high, self.problem.idle_control[j], self._sections)
        return value

    def control(self, x: np.ndarray, step: int) -> np.ndarray:
        """A blend of the cell's corners. On a border between two strategies that would be neither, so it picks one."""
        step = 0 if self.problem.is_endless else step
        where, table = np.nan_to_num(self._coordinates(x)), self.controls[step]
        first, offsets = np.minimum(where.astype(int), self.shape[0] - 2), self._corners
        corners = np.array([table[:, *(first + offset)] for offset in offsets])  # (corner, m, batch)
        weights = (1 - np.abs(where - first - offsets)).prod(axis=1)[:, None]
        nearest = np.take_along_axis(corners, weights.argmax(axis=0)[None], axis=0)[0]
        border = (np.ptp(corners, axis=0) > self._borders[step]).any(axis=0)
        return np.where(border | (self.problem.choices is not None), nearest, (weights * corners).sum(axis=0)).T

    def share_outside(self, episodes: Evaluation) -> float:
        """Beyond the grid the value is held level, which makes even a rare fall look cheap. So costs count too."""
        states, costs = self._wrapped(episodes.states), abs(episodes.costs)
        left = (states != states.clip(*self.bounds.T)).any(axis=(1, 2))
        return float(max(left.mean(), costs[left].sum() / (costs.sum() or 1)))

    def _wrapped(self, x: np.ndarray) -> np.ndarray:
        middle = self.bounds.mean(axis=1) * (self.problem.periods > 0)
        return np.asarray(middle + wrapped(x - middle, self.problem.periods)) if self.problem.angles else x

    def _coordinates(self, x: np.ndarray) -> np.ndarray:
        (low, high), last = self.bounds.T, self.shape[0] - 1
        return np.asarray(((self._wrapped(x) - low) * (last / (high - low))).T.clip(0, last))

    def _spline(self, values: np.ndarray) -> Field:
        """Through the logarithm of the values, which turns a cliff into a step that rings far less."""
        values = np.where(np.isfinite(values), values, values[np.isfinite(values)].max())
        floor = values.min() - (max(np.quantile(values, 0.05) - values.min(), 1e-6 * np.ptp(values)) or 1.0)
        table = np.log(values - floor).reshape(self.shape)
        return partial(self._interpolate, ndimage.spline_filter(table, mode="mirror"), floor)

    def _interpolate(self, coefficients: np.ndarray, floor: float, x: np.ndarray) -> np.ndarray:
        smooth = ndimage.map_coordinates(coefficients, self._coordinates(x), mode="mirror", prefilter=False)
        return np.asarray(np.exp(smooth) + floor)

    def _cost_to_go(self, next_value: np.ndarray, typical: np.ndarray, t: float) -> Field:
        """The step's cost + E V[k+1] at each grid point, as a function of the controls there."""
        problem, x, following = self.problem, self.states, self._spline(next_value)
        if problem.terminate is not None:
            following = partial(_or_the_exit, problem, following)
        if problem.jumps:
            following = self._spline(_average(following, x, self._kicks()))
        # In one Euler step, f, G, Σ and q do not change with the control.
        model = problem.model.at(x, t) if problem.is_affine and problem.scheme.is_one_euler_step else problem.model
        step = problem.dynamics.with_model(model.cost, model)
        Sigma, other = (problem.model.diffusion(x, u, t) for u in (typical, typical + problem.control_size / 7))
        fixed = np.array_equal(Sigma, other, equal_nan=True) and not problem.transforms
        noise = _effects_of_noise(problem, x, typical, t) if fixed else None
        if same_noise := noise is not None and Sigma.ndim == 2 and problem.terminate is None:  # averaged just once
            root = noise.root if noise.root.ndim == 2 else np.nanmedian(noise.root, axis=0)
            following = self._spline(_average(following, x, _gaussian(root)))

        def cost_to_go(u: np.ndarray) -> np.ndarray:
            mean, cost = step(x, u, t, kicks=None)
            shift, extra, root = noise or _effects_of_noise(problem, x, u, t)
            ahead = following(mean + shift) if same_noise else _average(following, mean + shift, _gaussian(root))
            return np.asarray(cost + extra + problem.step_discount * ahead)

        return cost_to_go

    def _kicks(self) -> Rule:
        jumps, rule = self.problem.jumps, []
        assert jumps is not None
        expected = jumps.rate * self.problem.dt
        for count in range(int(expected + 10 * expected**0.5) + 6):
            if (chance := exp(-expected) * expected**count / factorial(count)) > _RARE:
                spread = _gaussian(count**0.5 * np.diag(jumps.moments[1]))
                rule += [(chance * weight, count * np.array(jumps.mean) + offset) for weight, offset in spread]
        return [(weight / sum(weight for weight, _ in rule), offset) for weight, offset in rule]


class _Noise(NamedTuple):
    shift: Any  # of the next state's mean
    extra_cost: Any
    root: np.ndarray  # (n, channels) or (points, n, channels): the next state varies as root · ε


def _or_the_exit(problem: Problem, value: Field, x: np.ndarray) -> np.ndarray:
    """g is paid with the step that exits, so it is not discounted once more."""
    return np.where(problem.terminate(x) >= 0, problem.g(x) / problem.step_discount, value(x))


def _effects_of_noise(problem: Problem, x: np.ndarray, u: np.ndarray, t: float) -> _Noise:
    """On one step, to second order, by central differences of a standard deviation along each increment."""
    scheme, step = problem.scheme, partial(problem.step, x, u, t=t)
    if scheme.is_one_euler_step and not problem.transforms:
        return _Noise(0.0, 0.0, problem.model.diffusion(x, u, t) * problem.dt**0.5)
    calm, nudges = np.column_stack(step(None)), scheme.h**0.5 * np.eye(problem.increment_dim)
    up, down = (np.stack([np.column_stack(step(dw)) for dw in side], axis=-1) for side in (nudges, -nudges))
    bend = np.nan_to_num((up + down) / 2 - calm[..., None]).sum(axis=-1)
    return _Noise(bend[:, :-1], bend[:, -1], np.nan_to_num(up - down)[:, :-1] / 2)


def _gaussian(root: np.ndarray) -> Rule:
    """For the noise root · ε. On a grid, any number of channels acts along at most two axes."""
    if root.shape[-1] > 1:
        units = np.abs(root).max(axis=-1, keepdims=True) + 1e-300
        axes, sizes, _ = np.linalg.svd(root / units, full_matrices=False)
        root = (units * axes * sizes[..., None, :])[..., : max(1, int(np.max(np.linalg.matrix_rank(root / units))))]
    nodes, weights = np.polynomial.hermite_e.hermegauss(1 if not root.any() else 7 if root.ndim == 2 else 3)
    corners = map(list, product(range(len(nodes)), repeat=root.shape[-1]))
    return [((weights[index] / weights.sum()).prod(), root @ nodes[index]) for index in corners]


def _average(field: Field, x: np.ndarray, rule: Rule) -> np.ndarray:
    return np.asarray(sum(weight * field(x + offset) for weight, offset in rule))


def _minimise_column(
    cost_of: Field, u: np.ndarray, j: int, low: float, high: float, idle: float, sections: int
) -> np.ndarray:
    """Set u[:, j] to its best value, and give its cost. A scan brackets it, and golden-section search finds it."""

    def cost(column: Any) -> np.ndarray:
        u[:, j] = column
        return cost_of(u)

    scan = np.linspace(low, high, 7)
    best = np.argmin(scanned := [cost(value) for value in scan], axis=0)
    near, far = scan[np.maximum(best - 1, 0)], scan[np.minimum(best + 1, len(scan) - 1)]
    inner = far + _GOLDEN * (near - far)
    lowest = cost(inner)
    for _ in range(sections):  # `inner` is the best point yet, at the golden section nearer to `near`
        trial = near + _GOLDEN * (far - near)
        trial_cost = cost(trial)
        better = trial_cost < lowest
        near, far = np.where(better, inner, trial), np.where(better, far, near)
        inner, lowest = np.where(better, trial, inner), np.minimum(trial_cost, lowest)
    known = dict(zip(scan.tolist(), scanned, strict=True))
    for value in (low, high, idle):  # where a cost may jump
        value_cost = known[value] if value in known else cost(value)
        better = (value_cost < lowest) | np.isnan(lowest)
        inner, lowest = np.where(better, value, inner), np.where(better, value_cost, lowest)
    u[:, j] = inner
    return lowest


def solve(
    problem: Problem, points: int, first: Evaluation, bounds: np.ndarray | None = None, sections: int = _SECTIONS
) -> tuple[Grid, list[Evaluation]]:
    """On a grid about the `first` episodes, widened while its own leave it. Also gives those of each attempt."""
    seen = [first]
    for _ in range(_ATTEMPTS[problem.state_dim]):
        states, controls = (np.concatenate([getattr(each, name) for each in seen]) for name in ("states", "controls"))
        reach = _reach_around(problem, controls)
        box = _bounds_around(problem, states, retry=len(seen) > 1) if bounds is None else bounds
        with np.errstate(all="ignore"):
            grid = Grid(problem, box, points, reach, sections)
        seen.append(own := run_feedback(grid.control, problem, len(first.costs)))
        outside = grid.share_outside(own) if bounds is None else 0
        pinned = (np.abs(own.controls - reach[:, None, None]) < 0.005 * np.ptp(reach, axis=0)).any(axis=2).mean(axis=1)
        if max(outside, (pinned * (reach != problem.control_bounds)).max() * (problem.choices is None)) < OFF_THE_GRID:
            break
    return grid, seen[1:]


def _bounds_around(problem: Problem, states: np.ndarray, retry: bool) -> np.ndarray:
    """Twice the range that `states` (episodes, N + 1, n) cover, but not across a zero at which the model has a pole."""
    states = states[tame] if (tame := (np.abs(states) < problem.state_limit).all(axis=(1, 2))).any() else states[:, :1]
    low, high = np.quantile(states.reshape(-1, problem.state_dim), [0.002, 0.998], axis=0)
    low = np.minimum(low, np.quantile(states.min(axis=1), 0.1, 0))
    high = np.maximum(high, np.quantile(states.max(axis=1), 0.9, 0))
    margin = np.where(high > low, high - low, np.where(high != 0, np.abs(high), 1.0)) / 2
    below, above = low - margin, high + margin
    if retry:  # stretch to the rare episodes as well, but not so far that the grid grows coarse
        below = np.clip(states.min(axis=(0, 1)) - margin / 4, below - margin, below)
        above = np.clip(states.max(axis=(0, 1)) + margin / 4, above, above + margin)
    turning, middle = (problem.periods > 0) & (above - below > 2 * _HALF_RANGE), np.median(states[:, -1], axis=0)
    below, above = np.where(turning, middle - _HALF_RANGE, below), np.where(turning, middle + _HALF_RANGE, above)
    axes = problem.x0 * (1 - np.eye(problem.state_dim))
    with np.errstate(all="ignore"):
        pole = ~np.isfinite(problem.g(axes) + problem.cost(axes, problem.idle_control))
    return np.column_stack([np.where(pole & (low > 0), np.maximum(below, low / 3), below), above])


def _reach_around(problem: Problem, controls: np.ndarray) -> np.ndarray:
    """Four times the most that `controls` (..., m) use, or a bound that is not far beyond that."""
    used = np.quantile(np.abs(controls - problem.idle_control).reshape(-1, problem.control_dim), 0.999, axis=0)
    reach = problem.idle_control + 4 * np.array([[-1], [1]]) * np.where(used > 0, used, problem.control_size)
    near = np.abs(problem.control_bounds - problem.idle_control) <= 5 * np.abs(reach - problem.idle_control)
    return np.where(near, problem.control_bounds, reach)
