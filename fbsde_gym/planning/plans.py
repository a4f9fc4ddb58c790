"""Plans for a problem: its best noise-free trajectories, each with the linear feedback and the value's slope about it.

x: (N + 1, n)    raw, u: (N, m)    costate: (N, n)    A `gain` is the derivative in x of the array before it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fbsde_gym.checks import InputError
from fbsde_gym.planning import lagrangian
from fbsde_gym.planning.ilqr import Trajectories, always, damping_matrices, improve, newton_gains, rescored, simulate
from fbsde_gym.planning.limits import obstacle_to_a_plan, of_the_exit
from fbsde_gym.planning.model import STEP_SIZES, CompiledModel, Model, open_model
from fbsde_gym.planning.reach import ROUNDING, reach_of_states
from fbsde_gym.planning.riccati import Quadratic, approximate, has_a_minimum, stationary, sweep
from fbsde_gym.problems import constraints
from fbsde_gym.problems.cost_scale import above_the_floor, cost_offset
from fbsde_gym.problems.problem import Problem
from fbsde_gym.progress import announcing, notify
from fbsde_gym.threads import one_blas_thread
from fbsde_gym.tracing.arrays import at_times

_NOISE_ROUNDS = 8
_MULTIPLIER_ROUNDS, _ROUND_ITERATIONS = 24, 60
_SOFT_WEIGHT = 10.0  # times the first penalty weight, for the feedback gains
_MOST_BYTES = 2**28  # of the quadratic models of all guesses
_SAME_MINIMUM, _RIVAL = 0.002, 0.5  # of the best cost
_MORE_ROUNDS, _USUAL_ITERATIONS = 5, 40
_OTHER_WAY = 0.1  # of the distance that two trajectories travel
_SETTLED = 0.01
_ROUNDING = 1e-24  # of a cost, which is a square
_SHORTEST_PERIOD = 16  # steps
_MOSTLY_CONSTANT = 10.0  # times what control changes


@dataclass(frozen=True)
class Feedback:
    """A trajectory, held by time-varying linear feedback. Under an infinite horizon it ends in LQR about its goal."""

    x: np.ndarray
    u: np.ndarray
    u_gain: np.ndarray
    cost: float  # J without noise

    def control(self, problem: Problem, x: np.ndarray, step: int) -> np.ndarray:
        k = min(step, len(self.u) - 1)
        deviation = problem.fully_observed.geometry.difference(x, self.x[k])
        return np.asarray(problem.fully_observed.clip_control(self.u[k] + deviation @ self.u_gain[k].T))


@dataclass(frozen=True)
class Plan(Feedback):
    raw: np.ndarray  # the control before its limits: beyond a hard bound that the plan presses on
    raw_gain: np.ndarray
    costate: np.ndarray  # (N, n): ∇V at the mean of the next state, so that z = Σᵀ costate
    costate_gain: np.ndarray
    theta: float  # the risk aversion that its gains are for


class Planner:
    """iLQR from several first guesses. `found` holds one trajectory for each local minimum, the cheapest first.

    A large model gets as many guesses as its `operations` allow, and stops improving them at twice that.
    """

    model: Model

    def __init__(
        self,
        problem: Problem,
        seed: int,
        guesses: int = 8,
        iterations: int = 300,
        tolerance: float = 1e-6,
        going_on: Callable[[], bool] = always,
        operations: float = np.inf,
    ) -> None:
        if reason := obstacle_to_a_plan(problem):
            raise InputError(reason)
        self._task, problem = problem, problem.without_exit
        self.problem, going_on = problem, announcing("planning", going_on)
        self._budget = iterations, tolerance, lambda: self.model.operations < 2 * operations and going_on()
        self.constraint_scales = self.first_weights = np.ones(0)
        with np.errstate(all="ignore"), one_blas_thread():
            self.model = open_model(problem)
            for_a_guess = _USUAL_ITERATIONS * problem.steps * (self.model.n + self.model.m) * self.model.step_size
            guesses = int(np.clip(operations / (for_a_guess or 1), 1, guesses))
            self.found = self._search(seed, guesses)
            if isinstance(self.model, CompiledModel) and not self._is_faithful():
                notify("planning by finite differences, which is slow, as the traced model differs from your functions")
                self.model = Model(problem)
                self.found = self._search(seed, guesses)
        self._was_cut_short = self.model.operations >= 2 * operations  # then a rival may just not have converged
        self._budget = iterations, tolerance, always  # agents pickle their planner

    def plan(self, rank: int = 0, theta: float = 0.0, inflation: float = 1.0) -> Plan:
        """Its gains are those for controls that cost `inflation` times as much.

        Raises `BreakdownError` if the risk aversion θ is too large for the quadratic model.
        """
        path = self.found.take([rank])._replace(damping=np.full(1, inflation - 1))
        if not self.problem.is_endless:
            return self._plan(path, self.noise_along(rank) if theta else None, theta)
        way, goal, middle = vars(self._plan(path)), vars(self._plan(_at_the_goal(path))), self.problem.steps // 2
        for name in way.keys() - {"cost", "theta"}:
            way[name][middle:] = goal[name][0]
        return Plan(**way)

    def _plan(self, path: Trajectories, noise: np.ndarray | None = None, theta: float = 0.0) -> Plan:
        model, n, damping = self.model, self.model.n, damping_matrices(self.model, path)
        u, quadratic = model.control(path.raw[0]), self._about(path)
        steady = self.problem.is_endless and len(u) == 1
        gains, raws, costates = np.empty((3, len(u)), dtype=object)
        with np.errstate(all="ignore"):
            stages = [stationary(quadratic, damping)[0]] if steady else sweep(quadratic, damping, theta, noise)
            for k, (gain,), (Q,), (following,) in stages:
                closed = np.vstack([np.eye(n + 1), gain])
                gains[k], costates[k] = gain, following[:n] @ quadratic.F[k, 0] @ closed
                # Where a bound holds the control, this is how far beyond it the control would go.
                stiffness = np.diag((quadratic.C[k, 0] if self.problem.is_affine else Q)[n + 1 :, n + 1 :])
                pressed = quadratic.sides[k, 0] * Q[n + 1 :, n] < 0
                raws[k] = gain - np.where(pressed[:, None], Q[n + 1 :] @ closed / stiffness[:, None], 0.0)
        gain, raw, costate = (np.nan_to_num(np.stack([*part]), posinf=0, neginf=0) for part in (gains, raws, costates))
        raw = raw / quadratic.slopes[:, 0, :, None]
        if not (theta or steady):  # a converged plan has no shift left, and an unconverged one's is not to be trusted
            gain[..., n], raw[..., n] = 0, raw[..., n] * (quadratic.sides[:, 0] * raw[..., n] > 0)
        feedback = path.x[0], u + gain[..., n], gain[..., :n], float(path.cost[0])
        return Plan(*feedback, path.raw[0] + raw[..., n], raw[..., :n], costate[..., n], costate[..., :n], theta)

    def steps_to_settle(self) -> int:
        """Under an infinite horizon: until the best plan is near its goal, and then until Riccati's V has settled."""
        model, path = self.model, self.found.take([0])
        goal, running = _at_the_goal(path), self._running_costs(path)[: self.problem.steps // 2 + 1, 0]
        with np.errstate(all="ignore"):
            excess = np.cumsum(np.abs(running - running[-1]))
            feedback = stationary(self._about(goal), damping_matrices(model, path), _SETTLED**2)[1]
        return int(np.searchsorted(excess, (1 - _SETTLED) * excess[-1])) + feedback

    def lone_best(self) -> list[float]:
        """The costs of the local minima, if others come near the best and only one guess found it."""
        lone = self.rivals and self.times_found == 1 and len(self.found.cost) > 1 and not self._was_cut_short
        return self.found.cost.tolist() if lone else []

    def tied_ends(self, rng: np.random.Generator, guesses: int) -> np.ndarray:
        """The final states (count, n) of those among so many new guesses that end up as cheap as the best plan."""
        model, best = self.model, self.found.take([0])
        with np.errstate(all="ignore"):
            waves = self._waves(rng, self._affordable(guesses), best, 3 * self._typical_control(best))
            paths = improve(model, waves, _ROUND_ITERATIONS, self._budget[1], competing=False)[0]
        return paths.x[np.abs(paths.cost - best.cost) <= _SAME_MINIMUM * model.size(best.cost), -1]

    def warnings(self) -> list[str]:
        """What is wrong with the best plan."""
        best, scales = self.found.take([0]), self.constraint_scales
        if not np.isfinite(self.found.cost[0]):
            fix = "Try a smaller dt, or wider control limits."
            return [f"iLQR found no trajectory that stays within state_limit. {fix}"]
        if (exits := of_the_exit(self._task, best.x[0])) or self.problem.constraint is None:
            return exits
        if lagrangian.violations(self.model, best, scales) > 0:
            worst = lagrangian.values_of(self.model, best)[0].max(axis=1)
            return [
                f"iLQR found no plan that meets the constraint. The best breaks it by {worst.max():.3g} at t = "
                f"{self.problem.state_times[worst.argmax()]:g}. Loosen it, or allow more control or time."
            ]
        return [
            "The plan meets the constraint at each step, but passes through the forbidden region between two of them. "
            "Use a smaller dt, or limit the speed."
        ] * bool(lagrangian.tunnels(self.problem, best.x, scales)[0])

    def quadratic(self, rank: int = 0) -> Quadratic:
        """About that trajectory, under small penalty weights: large ones would make the gains needlessly stiff."""
        return self._about(self.found.take([rank]))

    def _about(self, path: Trajectories) -> Quadratic:
        penalties = lagrangian.softened(self.model, path.penalties, _SOFT_WEIGHT * self.first_weights)
        with np.errstate(all="ignore"):
            return approximate(self.model, path.x, path.raw, penalties)

    def noise_along(self, rank: int = 0) -> np.ndarray:
        """Σ √Δt, shape (N, n, v)."""
        problem, x, u = self.problem, self.found.x[rank], self.model.control(self.found.raw[rank])
        noise = [problem.model.diffusion(x[k], u[k], t) for k, t in enumerate(problem.times.tolist())]
        return np.asarray(np.array(noise) * problem.dt**0.5)

    def _search(self, seed: int, guesses: int) -> Trajectories:
        model, problem = self.model, self.problem
        held, self.is_convex = self._holding_the_start()
        count, rng = 0 if self.is_convex else self._affordable(guesses), np.random.default_rng(seed)
        first: Any = (
            held,
            self._waves(rng, count, held, problem.control_size),
            *self._holding_with_an_offset(held, count),
        )
        if problem.is_endless and self._costs_nothing(held, first[1]):
            first, count = (held,), 0
        paths = improve(model, _joined(*first), *self._budget)[0]
        if offset := self._cost_offset(paths.take([paths.cost.argmin()])):  # it has loosened the tolerances
            model.cost_offset = offset
            paths = improve(model, paths, *self._budget)[0]
        for _ in range(_MORE_ROUNDS * bool(count)):  # where guesses disagree, there are likely better minima
            times_found, rivals = self._agreement(paths)
            if times_found >= min(count, 3 + 3 * rivals) or not self._budget[2]():
                break
            waves = self._waves(rng, count, held, 3 * self._typical_control(paths))
            paths = _joined(paths, improve(model, waves, *self._budget)[0])
        self.rival_gap = _rival_gap(paths, model.control(paths.raw) / problem.control_size)
        (self.times_found, self.rivals), paths = self._agreement(paths), self._minima(paths)
        for _ in range(_NOISE_ROUNDS * model.control_makes_noise):
            paths = improve(model, rescored(model, self._with_cost_of_noise(paths.take([0]))), *self._budget)[0]
        if model.constraints:
            paths = self._within_constraints(paths, rng, count)
        elif model.control_makes_noise:
            paths = self._without_penalties(paths)
        return paths._replace(damping=np.zeros_like(paths.cost))

    def _costs_nothing(self, held: Trajectories, others: Trajectories) -> bool:
        """Whether x0 is the goal, at a cost of 0, and no state that the other guesses reach costs less."""
        x = others.x[np.isfinite(others.cost)].reshape(-1, self.model.n)
        if not len(x) or not abs(held.cost[0]) < _ROUNDING * others.cost[np.isfinite(others.cost)].max():
            return False
        rates = self.problem.cost(x, self.model.control(held.raw[0, 0]))
        return bool(rates.min() >= 0 and np.ptp(held.x, axis=1).max() <= _ROUNDING**0.5 * np.ptp(x))

    def _affordable(self, guesses: int) -> int:
        return min(guesses, max(1, _MOST_BYTES // (40 * self.problem.steps * (self.model.n + self.model.m) ** 2)))

    def _holding_the_start(self) -> tuple[Trajectories, bool]:
        """A first guess under the Riccati feedback of the linearisation at x0, which an unstable plant needs.

        Also whether the model is the same along it, which makes the problem convex. If it stays at x0, the model must
        be the same at scattered states and controls.
        """
        model, problem = self.model, self.problem
        still = self._standing_still(problem.idle_control[None])
        before = approximate(model, still.x, still.raw, still.penalties)
        held = simulate(model, still, newton_gains(model, still, before), sizes=STEP_SIZES)
        tried = held if np.ptp(held.x, axis=1).any() else self._scattered(held)
        after, n = approximate(model, tried.x, tried.raw, tried.penalties), model.n
        pairs = [(np.delete(a, n, -1), np.delete(b, n, -1)) for a, b in zip(before[:3], after[:3], strict=True)]
        same = all(np.allclose(a[..., :n, :], b[..., :n, :], 1e-6, 1e-9 * np.abs(a).max()) for a, b in pairs)
        is_convex = same and not model.constraints and np.isfinite(held.cost[0])
        if is_convex and not model.control_makes_noise:
            model.clips_curvature = False
            whole = approximate(model, tried.x, tried.raw, tried.penalties)
            if np.array_equal(whole.C, after.C) and np.array_equal(whole.V, after.V):
                model.clips_curvature = True  # which changes nothing here, and is safe elsewhere
            elif not has_a_minimum(whole):
                is_convex, model.clips_curvature = False, True
        return held._replace(damping=np.full(1, 0.0 if is_convex else 1.0)), bool(is_convex)

    def _scattered(self, like: Trajectories) -> Trajectories:
        """States and controls from a thousandth to a thousand times as far out as the probes."""
        problem, rng = self.problem, np.random.default_rng(0)
        reach = np.geomspace(1e-3, 1e3, problem.steps + 1)[:, None]
        spread = np.abs(np.vstack([problem.probe_states, problem.draw_starts(rng, 16)]) - problem.x0).max(axis=0)
        x = problem.x0 + reach * spread * rng.uniform(-1, 1, like.x.shape)
        raw = problem.idle_control + np.minimum(reach[1:], 1) * problem.control_size * rng.uniform(
            -1, 1, like.raw.shape
        )
        return like._replace(x=x, raw=problem.clip_control(raw))

    def _holding_with_an_offset(self, held: Trajectories, count: int) -> list[Trajectories]:
        """The best of the same guess about other constant controls, if it beats `held`.

        A plant may have to be held up by a control that has no effect at idle, as a magnet's current has none.
        """
        model, problem = self.model, self.problem
        if not count:
            return []
        shares = np.random.default_rng(0).permuted(np.linspace([-1] * model.m, 1, max(count, 2)), axis=0)
        still = self._standing_still(problem.clip_control(problem.idle_control + shares * problem.control_size))
        others = simulate(model, still, newton_gains(model, still), sizes=STEP_SIZES)
        best = others.take([others.cost.argmin()])
        return [best._replace(damping=np.ones(1))] if best.cost[0] < held.cost[0] else []

    def _standing_still(self, controls: np.ndarray) -> Trajectories:
        """At x0, under each of those constant controls (count, m). They need not obey the dynamics."""
        model, steps, count = self.model, self.problem.steps, len(controls)
        x, raw = np.tile(self.problem.x0, (count, steps + 1, 1)), controls[:, None].repeat(steps, axis=1)
        penalties = np.zeros((count, steps + 1, model.penalty_count))
        still = Trajectories(x, raw, penalties, np.full(count, np.inf), np.zeros(count))
        return self._with_cost_of_noise(still, damping=1.0) if model.control_makes_noise else still

    def _running_costs(self, path: Trajectories) -> np.ndarray:
        """(N, 1), before any discount."""
        gains = np.zeros((*path.raw.shape, self.model.n + 1))
        return self.model.roll_out(path.x[:, 0], np.zeros(1), path.x, path.raw, gains, path.penalties)[0, :, -1]

    def _cost_offset(self, path: Trajectories) -> float:
        cost, weights = float(path.cost[0]), self.problem.weights_with_tail
        at_stake = above_the_floor(self._running_costs(path) * weights[:, None], path.cost, weights)
        return cost_offset(cost, at_stake) if abs(cost) > _MOSTLY_CONSTANT * at_stake > 1e-9 * abs(cost) else 0.0

    def _waves(self, rng: np.random.Generator, count: int, like: Trajectories, reach: np.ndarray) -> Trajectories:
        """Idle control, and random waves about it."""
        problem, guesses = self.problem, like.take(np.zeros(count, dtype=int))
        if not count:
            return guesses
        raw = problem.idle_control - reach * random_waves(problem, rng, count)
        return simulate(self.model, guesses._replace(raw=raw, damping=np.full(count, 5.0)))

    def _typical_control(self, paths: Trajectories) -> np.ndarray:
        used = self.model.control(paths.raw[paths.cost.argmin()]) - self.problem.idle_control
        return np.asarray(np.sqrt(np.mean(used**2, axis=0)))

    def _agreement(self, paths: Trajectories) -> tuple[int, int]:
        """How many guesses found the best local minimum, and how many others come near it."""
        best, others = paths.cost.min(), self._minima(paths).cost[1:]
        size = self.model.size(best)
        same, near = paths.cost <= best + _SAME_MINIMUM * size, others < best + _RIVAL * size
        return int(same.sum()), int(near.sum())

    def _minima(self, paths: Trajectories) -> Trajectories:
        order = np.argsort(paths.cost)
        costs = paths.cost[order]
        return paths.take(order[np.append(True, (np.diff(costs) > _SAME_MINIMUM * self.model.size(costs[1:])))])

    def _without_penalties(self, paths: Trajectories) -> Trajectories:
        """With J itself as the cost."""
        free = paths._replace(penalties=np.zeros_like(paths.penalties))
        return paths._replace(cost=simulate(self.model, free, newton_gains(self.model, paths)).cost)

    def _with_cost_of_noise(self, path: Trajectories, damping: float = 0.0) -> Trajectories:
        """Noise costs ½ tr(ΣᵀVₓₓΣ), as in iLQG, where V is the value under feedback.

        Without that term a control that only adds risk looks free, so the first V needs `damping`.
        """
        model, n, penalties = self.model, self.model.n, path.penalties.copy()
        damped = damping_matrices(model, path._replace(damping=np.full(len(path.cost), damping)))
        for stage in sweep(approximate(model, path.x, path.raw, path.penalties), damped):
            penalties[:, stage.step, 2 * model.constraints :] = stage.following[:, :n, :n].reshape(-1, n * n)
        return path._replace(penalties=penalties)

    def _within_constraints(self, paths: Trajectories, rng: np.random.Generator, count: int) -> Trajectories:
        """From the unconstrained minima under a weak penalty, and from perturbations of the best under a strong one.

        The perturbations break the symmetry of an obstacle that lies dead ahead.
        """
        problem, model = self.problem, self.model
        x, u = paths.x[0, :, None], model.control(paths.raw[0, :, None])
        scales = self.constraint_scales = constraints.scales(problem, x, u)
        if not np.isfinite(paths.cost[0]):
            return paths
        self.first_weights = (model.size(paths.cost[0]) or 1) / problem.steps / scales**2
        gains = newton_gains(model, paths.take([0]))
        weights, shifts = model.constraint_terms(paths.penalties)
        weights[:], shifts[:] = self.first_weights, constraints.MARGIN * scales
        if lagrangian.violations(model, paths.take([0]), scales) > 0:
            others = paths.take(np.zeros(count, dtype=int))
            model.constraint_terms(others.penalties)[0][:] *= problem.steps
            share = self._typical_control(paths) / problem.control_size
            others.raw[:] += (share.max() or 1) * problem.control_size * random_waves(problem, rng, count)
            paths = _joined(paths, simulate(model, others, gains.repeat(count, axis=0)))
        iterations, tolerance, _ = self._budget
        budget = _MULTIPLIER_ROUNDS, min(iterations, _ROUND_ITERATIONS), tolerance
        paths = self._without_penalties(lagrangian.enforce(model, paths, scales, *budget)[0])
        paths = paths.take(np.isfinite(paths.cost) | ~np.isfinite(paths.cost).any())
        violation = lagrangian.violations(model, paths, scales)
        if (violation > 0).all():
            return paths.take([violation.argmin()])
        paths = paths.take(violation <= 0)
        tunnelling = lagrangian.tunnels(problem, paths.x, scales)
        return self._minima(paths.take(~tunnelling | tunnelling.all()))

    def _is_faithful(self) -> bool:
        """Whether the traced model took the steps that the problem's own functions take."""
        model, path = self.model, self.found.take(0)
        steps, u = np.unique(np.linspace(0, len(path.raw) - 1, 12).astype(int)), model.control(path.raw)
        timed = any(function.uses_time for function in self.problem.definition.functions)  # or one call will do
        points = path.x[steps], u[steps], path.penalties[steps]
        expected = at_times(lambda *point: model.advance(*point)[0], timed * steps * self.problem.dt, *points)
        rounding = 1e-9 * np.abs(path.x).max(axis=0) + 1e-12 * np.ptp(path.x) + ROUNDING * reach_of_states(self.problem)
        slack = 1e-4 * np.abs(np.diff(path.x, axis=0)).max(axis=0) + rounding
        return not np.isfinite(path.cost) or bool((np.abs(expected - path.x[steps + 1]) <= slack).all())


def _at_the_goal(path: Trajectories) -> Trajectories:
    """One step that stands at the middle of a long plan, which by the turnpike property is nearest its steady state."""
    k = path.raw.shape[1] // 2
    return path._replace(x=path.x[:, [k, k]], raw=path.raw[:, [k]], penalties=path.penalties[:, [k, k]])


def _rival_gap(paths: Trajectories, controls: np.ndarray) -> float:
    """The extra cost of the cheapest trajectory that goes another way. For a mirror image it is 0."""
    order = np.argsort(paths.cost)
    paths, controls = paths.take(order), controls[order]
    reach = np.ptp(paths.x[0], axis=0) + np.abs(paths.x - paths.x[0, 0]).max(axis=1)
    apart = (np.abs(paths.x - paths.x[0]).mean(axis=1) > _OTHER_WAY * reach).any(axis=1) & np.isfinite(paths.cost)
    apart &= np.abs(controls - controls[0]).mean(axis=1).max(axis=1) > _OTHER_WAY**2  # or neither moves at all
    return float((paths.cost - paths.cost[0])[apart].min(initial=np.inf))


def random_waves(problem: Problem, rng: np.random.Generator, count: int) -> np.ndarray:
    """(count, N, m): slow waves of random size, period and phase. The first is flat."""
    size, turns, phase = rng.random((3, count, 1, problem.control_dim))
    size[0] = 0
    if problem.is_endless:  # the number of steps then says nothing of the plant's own time scale
        turns = (problem.steps / _SHORTEST_PERIOD) ** turns / 2
    return np.asarray(size * np.sin(2 * np.pi * (2 * turns * np.linspace(1, 0, problem.steps)[:, None] + phase)))


def _joined(*batches: Trajectories) -> Trajectories:
    return Trajectories(*map(np.concatenate, zip(*batches, strict=True)))
