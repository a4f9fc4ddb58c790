"""The noise-free model that iLQR plans on: rollouts under a linear law, and derivatives along them.

S trajectories of K steps, which may begin mid-episode. L step sizes. d = n + m.
x: (S, K + 1, n)    raw: (S, K, m)    penalties: (S, K + 1, e)    gains: (S, K, m, n + 1), the feedforward term last

The unknown is the raw control, before its limits: under u_max the control is u_max tanh(raw / u_max).
`penalties` hold the parameters of two extra costs: the weights and shifts of the augmented Lagrangian, and then Vₓₓ,
which sets the cost of the noise that the control itself causes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fbsde_gym.problems.outlining import has_a_long_step
from fbsde_gym.problems.problem import Problem
from fbsde_gym.progress import notify
from fbsde_gym.steps.limits import within
from fbsde_gym.tracing.arrays import Array, constant, matvec, namespace
from fbsde_gym.tracing.derivatives import pull_back
from fbsde_gym.tracing.graph import ONE, ZERO, UntraceableError
from fbsde_gym.tracing.program import flatten
from fbsde_gym.tracing.subroutines import outlining
from fbsde_gym.tracing.timeline import EveryStep
from fbsde_gym.tracing.traced import flat, symbols

STEP_SIZES = 0.4 ** np.arange(8)  # of the line search
_NUDGE = 1e-3  # of each variable's range, for central differences; large enough for a float32 model
_MOST_GAINS = 1000  # beyond this, NumPy's products roll out as quickly as compiled code


class Expansion(NamedTuple):
    """About some points (...), in the variables (x, u)."""

    next_state: np.ndarray  # (..., n)
    jacobian: np.ndarray  # (..., n, d)
    gradient: np.ndarray  # (..., d)
    hessian: np.ndarray  # (..., d, d)


class Model:
    """Runs the problem's functions as written, and differentiates by finite differences."""

    def __init__(self, problem: Problem, nudge: float = _NUDGE) -> None:
        self._nudge = nudge
        self.problem, self.n, self.m = problem, problem.state_dim, problem.control_dim
        self.constraints = int(np.prod(problem.constraint.shape)) if problem.constraint else 0
        self.control_makes_noise = not problem.is_affine and _noise_depends_on_control(problem)
        self.penalty_count = 2 * self.constraints + self.n**2 * self.control_makes_noise
        self.simulated_steps = 0
        self.step_size = 0  # the operations of one row of a step's derivatives, where they are known
        self.cost_offset = 0.0  # the part of the cost that no control changes, where that is most of it
        self.clips_curvature = True  # as Gauss–Newton does. A convex linear-quadratic problem needs all of it.

    @property
    def operations(self) -> float:
        """About how many it has run."""
        return self.simulated_steps * self.step_size

    def size(self, cost: Any) -> Any:
        """The unit of tolerances."""
        return np.abs(cost - self.cost_offset)

    def weights(self, steps: int) -> np.ndarray:
        """Of the costs of a plan of that many steps."""
        return self.problem.weights_with_tail[:steps]

    def control(self, raw: Array) -> Array:
        if (limit := self.problem.u_max) is None:
            return self.problem.clip_control(raw)
        return namespace(raw).tanh(raw * constant(1 / limit, raw)) * constant(limit, raw)

    def advance(self, x: Array, u: Array, penalties: Array, t: Any) -> tuple[Array, Array]:
        """The mean next state, and the step's cost without the ℓ(u) of an affine problem."""
        x_next, cost = self.problem.dynamics.with_model(partial(self._running_cost, penalties, u))(x, u, t)
        return x_next, cost + self._constraint_cost(x, u, penalties, t)

    def finish(self, x: Array, u: Array, penalties: Array, t: Any) -> tuple[Array, Array]:
        """As `advance`, for the terminal cost."""
        return x, self.problem.g(x) + self._constraint_cost(x, None, penalties, self.problem.duration)

    def constraint_terms(self, penalties: Array) -> tuple[Array, Array]:
        """Views of the weights and the shifts."""
        return penalties[..., : self.constraints], penalties[..., self.constraints : 2 * self.constraints]

    def _running_cost(self, penalties: Array, asked: Array, x: Array, u: Array, t: Any) -> Array:
        model = self.problem.model
        cost = model.resting_cost(x, u, t) + 0 * x[..., 0]
        if u is not asked and self.problem.is_affine:  # a transform has changed the control
            cost = cost + model.control_cost(u) - model.control_cost(asked)
        if not self.control_makes_noise:
            return cost
        Sigma, curvature = model.diffusion(x, u, t), penalties[..., 2 * self.constraints :]
        return cost + 0.5 * ((curvature.reshape(*penalties.shape[:-1], self.n, self.n) @ Sigma) * Sigma).sum((-2, -1))

    def _constraint_cost(self, x: Array, u: Array, penalties: Array, t: Any) -> Array:
        if self.problem.constraint is None:
            return 0.0
        weights, shifts = self.constraint_terms(penalties)
        return (weights * namespace(x).maximum(0.0, self.problem.constraint_values(x, t, u) + shifts) ** 2).sum(-1)

    def follow(self, x: Array, size: Array, plan: Array, raw: Array, gains: Array, penalties: Array, t: Any) -> Array:
        """One step under the law: the next state, the raw control and the cost, side by side."""
        xp, problem = namespace(x), self.problem
        raw = raw + matvec(gains, xp.concatenate([problem.geometry.difference(x, plan), size], axis=-1))
        u = self.control(raw)
        x_next, cost = self.advance(x, u, penalties, t)
        cost = cost + problem.model.control_cost(u) * problem.dt if problem.is_affine else cost
        return xp.concatenate([x_next, u if problem.u_max is None else raw, cost[..., None]], axis=-1)

    def roll_out(self, start: np.ndarray, sizes: np.ndarray, *law: np.ndarray) -> np.ndarray:
        """`follow` at every step, for the law (x, raw, gains, penalties): shape (S, K, n + m + 1, L)."""
        x, results = start[:, None].repeat(len(sizes), axis=1), []
        size = np.broadcast_to(sizes[:, None], (*x.shape[:2], 1))
        for k, t in enumerate(self.problem.times[-law[1].shape[1] :].tolist()):
            plan, raw, gains, penalties = (part[:, k, None] for part in law)
            results.append(self.follow(x, size, plan, raw, gains, penalties.repeat(len(sizes), axis=1), t))
            x = within(results[-1][..., : self.n], self.problem.state_limit)
        return np.transpose(results, (1, 0, 3, 2))

    def expand(self, x: np.ndarray, u: np.ndarray, penalties: np.ndarray) -> tuple[Expansion, Expansion]:
        """About each step, and about the last state."""
        points = np.concatenate([x, np.concatenate([u, u[:, -1:]], axis=1)], axis=-1)
        size, span = np.abs(points).max(axis=1), np.ptp(points, axis=1)
        nudges = self._nudge * np.where(span > 1e-2 * size, span, np.where(size > 0, size, 1.0))
        times = self.problem.times[-u.shape[1] :].tolist()
        steps = [self._differences(self.advance, points[:, k], nudges, penalties[:, k], t) for k, t in enumerate(times)]
        last = self._differences(self.finish, points[:, -1], nudges, penalties[:, -1], 0.0)
        return Expansion(*(np.stack(parts, axis=1) for parts in zip(*steps, strict=True))), last

    def _differences(
        self, function: Callable[..., Any], points: np.ndarray, nudges: np.ndarray, penalties: np.ndarray, t: float
    ) -> Expansion:
        def at(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            moved = points[:, None] + offsets * nudges[:, None]
            return function(moved[..., : self.n], moved[..., self.n :], penalties[:, None].repeat(len(offsets), 1), t)

        d = points.shape[-1]
        states, costs = at(np.vstack([np.eye(d), -np.eye(d), np.zeros(d)]))
        up, down, middle = costs[:, :d], costs[:, d:-1], costs[:, -1:]
        bends = up + down - 2 * middle
        # The second difference along eᵢ + eⱼ is Hᵢᵢ + 2 Hᵢⱼ + Hⱼⱼ.
        pairs = [at(np.vstack([axis + np.eye(d), -axis - np.eye(d)]))[1] for axis in np.eye(d)]
        across = np.stack(pairs, axis=1).reshape(len(points), d, 2, d).sum(axis=2) - 2 * middle[..., None]
        hessian = (across - bends[:, None] - bends[..., None]) / (2 * nudges[:, None] * nudges[..., None])
        jacobian = (states[:, :d] - states[:, d:-1]).mT / (2 * nudges[:, None])
        return Expansion(states[:, -1], jacobian, (up - down) / (2 * nudges), hessian)


class CompiledModel(Model):
    """The same, in machine code with exact derivatives. Raises `UntraceableError` where it does not apply."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        with outlining(has_a_long_step(problem)):
            self._compile(problem)

    def _compile(self, problem: Problem) -> None:
        from fbsde_gym.tracing.native.scan import Scan

        n, m, clock = self.n, self.m, EveryStep(problem.times)
        x, u, penalties, direction = symbols(1, n), symbols(1, m), symbols(1, self.penalty_count), flat(symbols(n + m))
        variables, self._expansions = flat(x, u), []
        for function in (self.advance, self.finish):
            *x_next, cost = flat(*function(x, u, penalties, clock))
            gradient = pull_back([cost], [ONE], variables)
            # Each lane takes one direction, and so finds one row of each matrix.
            rows = [*pull_back(x_next, direction[:n], variables), *pull_back(gradient, direction, variables)]
            rows += [sum((a * b for a, b in zip(direction, part, strict=False)), ZERO) for part in (gradient, x_next)]
            program = flatten([*direction, *variables, *flat(penalties)], rows)
            self.step_size = self.step_size or program.work
            self._expansions.append(Scan(program, n + m, n + m + self.penalty_count, 0, problem.steps))
        self._rollout = None
        if m * n <= _MOST_GAINS:
            arguments = x, symbols(1, 1), symbols(1, n), u, symbols(1, m, n + 1), penalties
            program = flatten(flat(*arguments), flat(self.follow(*arguments, clock)))
            self._rollout = Scan(program, n + 1, len(flat(*arguments[2:])), n, problem.steps)

    def roll_out(self, start: np.ndarray, sizes: np.ndarray, *law: np.ndarray) -> np.ndarray:
        if self._rollout is None:
            return super().roll_out(start, sizes, *law)
        count, steps = law[1].shape[:2]
        carry = np.empty((count, self.n + 1, len(sizes)))
        carry[:, :-1], carry[:, -1] = start[..., None], sizes
        shared = np.concatenate([part[:, :steps].reshape(count, steps, -1) for part in law], axis=-1)
        return self._rollout(carry, shared, self.problem.steps - steps)

    def expand(self, x: np.ndarray, u: np.ndarray, penalties: np.ndarray) -> tuple[Expansion, Expansion]:
        n, d, (running, terminal) = self.n, self.n + self.m, self._expansions
        directions = np.broadcast_to(np.eye(d), (len(x), d, d))
        shared = np.concatenate([x[:, :-1], u, penalties[:, :-1]], axis=-1)
        steps = running(directions, shared, self.problem.steps - u.shape[1])
        last = terminal(directions, np.concatenate([x[:, -1:], u[:, -1:], penalties[:, -1:]], axis=-1))[:, 0]
        parts = [Expansion(a[..., -1, :n], a[..., :d, :n].mT, a[..., -2, :], a[..., d:-2, :]) for a in (steps, last)]
        return parts[0], parts[1]


def open_model(problem: Problem) -> Model:
    try:
        return CompiledModel(problem)
    except UntraceableError as reason:
        notify(f"planning by finite differences, which is slow, as the model cannot be compiled: {reason}")
        return Model(problem)


def _noise_depends_on_control(problem: Problem) -> bool:
    x, u = problem.probe_states, problem.model.probe_controls
    with np.errstate(all="ignore"):
        pairs = [(problem.diffusion(x, u, t), problem.diffusion(x, u[::-1], t)) for t in problem.probe_times]
    return not all(np.array_equal(*pair, equal_nan=True) for pair in pairs)
