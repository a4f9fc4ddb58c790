"""The steady state of least cost near a state, by one step of Newton's method.

Near that target the step is exact, and at the target it is zero. It solves

    minimise gᵀΔ + ½ Δᵀ(H + E)Δ    subject to    b + JΔ = 0

in Δ = (Δx, Δu), with b the drift, J its Jacobian, g and H the cost's derivatives, and E a small damping. The hidden
constants, the disturbances and the parameters stay as they are. Everything is in units of `scales` (n + m,).
"""

from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import product
from typing import Any

import numpy as np

from fbsde_gym.problems.problem import Problem
from fbsde_gym.steps.layout import Layout, Parts
from fbsde_gym.steps.quaternions import normalised
from fbsde_gym.tracing.arrays import Array
from fbsde_gym.tracing.derivatives import pull_back
from fbsde_gym.tracing.graph import ONE, ZERO, Node, TooLargeError, apply, uses
from fbsde_gym.tracing.program import ON_NUMPY, Program, flatten
from fbsde_gym.tracing.timeline import EveryStep
from fbsde_gym.tracing.traced import Traced, flat, nodes, sparse, symbols

MOST_UNKNOWNS = 30  # the step's length grows as their cube
# Of the largest curvature. Where many steady states cost the same, the one with the nearest control is taken.
_STATE_DAMPING, _CONTROL_DAMPING, _HELD = 1e-5, 1e-3, 1e3
_ON_A_BOUND = 1e-3  # of a control's scale
_HELD_LENGTH, _CURVED = 4.0, 1.0
_REDUNDANT = 1e-12  # of a row's squared length
Vector = list[Node]


class SteadyState:
    """Of an augmented problem, whose first states are those that move."""

    def __init__(self, problem: Problem, scales: np.ndarray) -> None:
        self.problem, self.scales, m = problem, scales, problem.control_dim
        self.n = len(scales) - m
        self.results = Layout(x=self.n, u=m, free=(m, m), slopes=self.n, curvatures=self.n)

    def __call__(self, s: Array, u: Array) -> Parts:
        """The steps "x" and "u" in the model's units, and the cost's "slopes" and "curvatures" in each state.

        "free" projects a change of the control on the directions in which the steady state's cost is flat.
        """
        if isinstance(s, Traced):
            return self.results.split(nodes(self.program.replay(flat(s, u)))[None])
        columns = self.program.run([*s.T, *u.T], [table[0] for table in self.program.timed], ON_NUMPY)
        return self.results.split(np.column_stack([np.broadcast_to(column, len(s)) for column in columns]))

    @cached_property
    def program(self) -> Program:
        """Raises `UntraceableError`."""
        problem, n, scales = self.problem, self.n, self.scales.tolist()
        if len(scales) > MOST_UNKNOWNS:
            raise TooLargeError(f"it has over {MOST_UNKNOWNS} states and controls")
        s, u = symbols(1, problem.state_dim), symbols(1, problem.control_dim)
        unknowns, (rates, cost) = flat(s[:, :n], u), self._rates(s, u)

        def slopes(value: Node) -> Vector:
            found = flat(sparse(pull_back([value], [ONE], unknowns)))
            return [slope * scale for slope, scale in zip(found, scales, strict=True)]

        hessian = [*map(slopes, gradient := slopes(cost))]
        diagonal = [row[i] for i, row in enumerate(hessian)]
        unit = 1.0 / reduce(lambda a, b: apply("maximum", a, b), diagonal, Node("const", value=1e-30))
        hessian = [[entry * unit for entry in row] for row in hessian]
        # Off its minimum, a cost that is not quadratic may have negative curvature, of about the size of its slope.
        # So its states get Levenberg and Marquardt's damping, which falls with that slope (Fan and Yuan, 2005).
        curved = [i for i in range(n) if uses([diagonal[i]], unknowns)]
        slope = [gradient[i] for i in curved]
        for i in curved:
            hessian[i][i] += _CURVED * unit * apply("sqrt", _dot(slope, slope))
        for first in problem.quaternions:  # its length is held, or the cost would be a saddle in that direction
            radial = [
                q * (scale / max(scales[first : first + 4]))
                for q, scale in zip(unknowns[first : first + 4], scales[first:], strict=False)
            ]
            for i, j in product(range(4), repeat=2):
                hessian[first + i][first + j] += _HELD_LENGTH * radial[i] * radial[j]
        damping = [*[Node("const", value=_STATE_DAMPING)] * n, *self._control_damping(flat(u))]
        newton = _Projection(hessian, damping, [*map(slopes, rates)], rates)
        step = [entry * scale for entry, scale in zip(newton([-(g * unit) for g in gradient]), scales, strict=True)]
        axes = ([damping[j] if i == j else ZERO for i in range(len(scales))] for j in range(n, len(scales)))
        free = nodes([newton(axis, restoring=False)[n:] for axis in axes]).T
        free = free * np.divide.outer(scales[n:], scales[n:])
        in_units = nodes(gradient[:n]) / self.scales[:n], nodes(diagonal[:n]) / self.scales[:n] ** 2
        return flatten(flat(s, u), flat(step, free, *in_units))

    def _rates(self, s: Array, u: Array) -> tuple[Vector, Node]:
        """What is zero at rest, and the running cost. A quaternion gives its three body rates."""
        problem, clock, s = self.problem, EveryStep(self.problem.times), normalised(s, self.problem.quaternions)
        if problem.transforms:
            following, cost = problem.dynamics(s, u, clock)
            drift = problem.geometry.difference(following, s)
        else:
            drift, cost = problem.model.drift(s, u, clock) + 0 * s, problem.model.cost(s, u, clock)
            drift = drift + problem.jumps.mean_kick(1.0) if problem.jumps else drift
            if problem.is_discrete and problem.angles:
                drift = problem.geometry.difference(s + drift * problem.dt, s)
        rates = flat(drift)[: self.n]
        for first in reversed(problem.quaternions):
            (w, x, y, z), (a, b, c, d) = flat(s)[first : first + 4], rates[first : first + 4]
            rates[first : first + 4] = [
                w * b - x * a - y * d + z * c,
                w * c + x * d - y * a - z * b,
                w * d - x * c + y * b - z * a,
            ]
        return rates, flat(cost)[0]

    def _control_damping(self, u: Vector) -> Vector:
        """A control that is on a bound stays there."""
        limits, found = self.problem.control_bounds + np.outer([1, -1], _ON_A_BOUND * self.scales[self.n :]), []
        for value, (low, high) in zip(u, limits.T.tolist(), strict=True):
            inside = apply("less", low, value) * apply("less", value, high)
            found.append(apply("select", inside, _CONTROL_DAMPING, _HELD))
        return found


class _Projection:
    """Cholesky's factor whitens the cost, and Gram–Schmidt solves the constraints. That keeps float32's digits."""

    def __init__(self, hessian: list[Vector], damping: Vector, jacobian: list[Vector], rates: Vector) -> None:
        self._lower: list[Vector] = []
        self._inverses: Vector = []  # of its diagonal
        for i, row in enumerate(hessian):
            below = self._whitened(row[:i])
            pivot = apply("maximum", row[i] - _dot(below, below), 0.0) + damping[i]
            self._lower.append(below)
            self._inverses.append(1.0 / apply("sqrt", pivot))
        self._rows: list[tuple[Vector, Node]] = []  # orthonormal, each with its residual
        for row, rate in zip(map(self._whitened, jacobian), rates, strict=True):
            length = _dot(row, row)
            for other, its_rate in self._rows:
                share = _dot(row, other)
                row, rate = _less(row, share, other), rate - share * its_rate
            left = _dot(row, row)
            inverse = apply("select", apply("less", _REDUNDANT * length, left), 1.0 / apply("sqrt", left), 0.0)
            self._rows.append(([entry * inverse for entry in row], rate * inverse))

    def __call__(self, force: Vector, restoring: bool = True) -> Vector:
        """The step under that negative gradient. Unless it is `restoring`, the drift counts as zero."""
        step = self._whitened(force)
        for row, rate in self._rows:
            step = _less(step, _dot(step, row) + (rate if restoring else ZERO), row)
        for i in reversed(range(len(step))):
            step[i] = step[i] * self._inverses[i]
            step[:i] = _less(step[:i], step[i], self._lower[i])
        return step

    def _whitened(self, vector: Vector) -> Vector:
        found: Vector = []
        for entry, row, inverse in zip(vector, self._lower, self._inverses, strict=False):
            found.append((entry - _dot(row, found)) * inverse)
        return found


def _dot(a: Sequence[Any], b: Sequence[Any]) -> Node:
    return sum((x * y for x, y in zip(a, b, strict=True)), ZERO)


def _less(a: Vector, share: Node, b: Vector) -> Vector:
    return [x - share * y for x, y in zip(a, b, strict=True)]
