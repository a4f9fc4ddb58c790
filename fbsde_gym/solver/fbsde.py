"""A plant's step and a controller's in a loop, with the backward SDE beside them, as both engines take it.

    x[k+1] = x[k] + b Δt + Σ Δw + kick        u = the head's control. The problem's `dynamics` takes this step.
    y[k+1] = y[k] − c Δt + zᵀΔw               so g(x[N]) − y[N] = Y − y₀, with Y = J − M and M = Σₖ zᵀΔw

Under a risk aversion θ an adversary adds θ z Δt to Δw, and M gains its cost ½ θ |z|² Δt. That is the likelihood
ratio of the shift, so E exp(θY) on the shifted paths is exactly E exp(θJ) on the true ones.

Acting late is the same as seeing late. So under a delay the plant runs that many steps ahead, where each z meets its
own Δw, and it is the readings that wait in a queue.

starts: (n, batch), or whole carries    noise: (N, channels, batch), each channel drawn from N(0, h) but the kicks
"""

from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from fbsde_gym.control import heads
from fbsde_gym.control.controller import Controller
from fbsde_gym.problems import horizon, observation, stacks
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver import changes
from fbsde_gym.solver.recipe import SEARCH
from fbsde_gym.steps.delay import shifted
from fbsde_gym.steps.horizon import Counted
from fbsde_gym.steps.layout import Layout, Parts
from fbsde_gym.steps.limits import Absorbing
from fbsde_gym.steps.step import Step
from fbsde_gym.steps.termination import Stopped
from fbsde_gym.tracing.arrays import Array, choose, constant, detached, namespace
from fbsde_gym.tracing.timeline import steps_later

_TALLIES = "J", "M", "peak", "ended", "since_exit", "elapsed"  # these only add up, and move nothing
NO_PEAK = -1e30


class RolloutParameters(NamedTuple):
    """What training can change without a new trace."""

    terminal_weight: Any = 1.0  # under an infinite horizon, that of the time after the last step
    noise_scale: Any = 1.0  # multiplies Δw
    risk_share: Any = 1.0  # multiplies θ
    cost_size: Any = 1.0
    control_size: Any = 1.0  # (m,)
    constraint_size: Any = 1.0  # (c,): the peak is in these units
    adjoint_scale: Any = 0.0  # (n,): see `FBSDE.clipped_adjoint`
    penalty: Any = 0.0  # for a step and a unit of violation. These three are for `Windowed`.
    tail_share: Any = 0.0  # from the mean cost to CVaR…
    threshold: Any = 0.0  # …with this value at risk
    tightening: Any = 0.0  # adds to the constraint, in its own scale


class Totals(NamedTuple):
    """Of each path, or a loss's derivatives in them. Each (batch,)."""

    J: np.ndarray
    M: np.ndarray
    peak: np.ndarray

    @property
    def Y(self) -> np.ndarray:
        return np.asarray(self.J - self.M)


@dataclass(frozen=True)
class FBSDE:
    """`problem` is fully observed. A controller with an estimator reads it through its own task's sensors."""

    problem: Problem
    head: str = "z"
    theta: float = 0.0
    plain_clip: bool = False  # Algorithm 1 differentiates just what it computes
    through: Controller | None = None  # by default one that is told the state

    @cached_property
    def controller(self) -> Controller:
        return self.through or Controller(self.problem, self.head)

    @cached_property
    def plant(self) -> Step:
        problem = self.problem
        idling = None if problem.scheme.is_one_euler_step else lambda *at: problem.model.cost(*at) * problem.dt
        step: Step = Absorbing(stacks.with_exit(problem.dynamics, problem.definition), problem.idle_control, idling)
        step = step if problem.terminate is None else Stopped(step)
        return Counted(step) if problem.is_endless else step

    @cached_property
    def carry(self) -> Layout:
        """What a path carries. The peak is the constraint's worst so far: see `_peak`."""
        controller, task = self.controller, self.controller.task
        own = self.plant.state + Layout(J=(), M=(), peak=())
        if controller.estimator is None:
            return own + controller.memory
        kept = {name: shape for name, shape in controller.memory.shapes.items() if name != "begun"}
        return own + Layout(**kept, estimate=self.problem.state_dim, readings=(task.delay, task.observed_dim))

    @cached_property
    def noise(self) -> Layout:
        errors = int(np.count_nonzero(self.controller.task.sensor_noise))
        return self.plant.noise + Layout(errors=errors, changes=changes.layout(self.problem).size)

    @cached_property
    def parameters(self) -> Layout:
        problem, entries = self.problem, int(np.prod(self.problem.constraint.shape)) if self.problem.constraint else 1
        sizes = RolloutParameters(1, 1, 1, 1, problem.control_dim, entries, problem.state_dim, 1, 1, 1, 1)
        return Layout(**sizes._asdict())

    @cached_property
    def blank(self) -> np.ndarray:
        """The first carry of a controller that is told the state, but for that state."""
        peak = 0.0 if self.problem.is_discounted else NO_PEAK
        return self.carry.join(dict.fromkeys(self.carry.shapes, 0.0) | {"peak": peak}, like=np.zeros(1))

    def packed(self, parameters: RolloutParameters) -> np.ndarray:
        return self.parameters.join(parameters._asdict(), like=np.zeros(1))

    def unpacked(self, numbers: Array) -> RolloutParameters:
        return RolloutParameters(**self.parameters.split(numbers))

    def rows(self, carries: np.ndarray, name: str) -> np.ndarray:
        """One block of an engine's carries (..., size, batch), as (..., batch, *its shape)."""
        return np.asarray(self.carry.part(carries.mT, name))

    def inputs(self, carry: Array) -> Array:
        """The network's."""
        return self.controller.features(self._parts(carry))

    def step(self, carry: Array, outputs: Array, noise: Array, parameters: RolloutParameters, t: Any) -> Array:
        """The next carry."""
        xp, problem, controller = namespace(carry), self.problem, self.controller
        c, w, z = self._parts(carry), self.noise.split(noise), controller.outputs.part(outputs, "z")
        u, J = heads.unclipped_control(problem, self.head, c["estimate"], outputs, t), c["J"]
        weight = self._weight(c, parameters)
        if problem.u_bounds is not None and not self.plain_clip:
            stiffness = parameters.cost_size / (problem.time_ahead * parameters.control_size**2)
            u, pull = heads.projected(problem, u, parameters.control_size, stiffness)
            J = J + weight * (choose(c["ended"], 0.0, pull) * problem.dt)
        elif problem.u_max is None and np.isfinite(problem.control_bounds).any():
            u = problem.clip_control(u)
        w["dw"] = w["dw"] * parameters.noise_scale
        dw = reduce(add, problem.scheme.split(w["dw"]))
        if self.theta:
            push = self.theta * problem.dt * parameters.risk_share * z
            dw, w["dw"] = dw + 0.5 * push, w["dw"] + xp.concatenate([push / problem.substeps] * problem.substeps, -1)
        s, cost, applied = self.plant.advance(c, u, w, t)
        M = c["M"] + weight * choose(c["ended"], 0.0, xp.sum(z * dw, axis=-1))
        tallies = {"J": J + weight * cost, "M": M, "peak": self._peak(c, applied, parameters, t)}
        following = controller.record(c, u, t) | {name: s[name] for name in self.plant.state.shapes} | tallies
        then, task = steps_later(t, 1, problem.dt), controller.task
        if changes.layout(problem).size:
            following = changes.applied(problem, following, w["changes"], parameters.constraint_size, then)
        if controller.estimator is not None:
            whole = task.policy_layout.part(following["x"], "augmented")
            seen, queue = shifted(c["readings"], self._read(whole, w["errors"], then))
            given = task.layout.part(whole, "parameters")
            following = controller.observe(following | {"begun": True}, seen, given, then) | {"readings": queue}
        return self.carry.join(following)

    def finish(self, carry: Array, parameters: RolloutParameters) -> Array:
        """The totals J, M and peak, shape (..., 3)."""
        c = self.carry.split(carry)
        weight = parameters.terminal_weight + 0 * c["ended"]  # 0 before the horizon, where g need not be finite
        J = c["J"] + choose(weight > 0, weight * self.plant.final(c), 0.0)
        peak = c["peak"] if self.problem.is_discounted else self._peak(c, None, parameters, self.problem.duration)
        return namespace(carry).stack([J, c["M"], peak], axis=-1)

    def clipped_adjoint(self, d_carry: Array, parameters: RolloutParameters) -> Array:
        """Adjoint clipping: a path's derivative in x, shrunk to where |adjoint_scale · ∂J/∂x| is at most 1.

        A path that runs along the border between two strategies has a derivative that drowns those of all the others.
        """
        xp, d = namespace(d_carry), self.carry.split(d_carry)
        weight = xp.abs(d["J"]) + xp.abs(d["peak"]) / parameters.cost_size
        steepness = xp.sqrt(xp.sum((d["x"] * parameters.adjoint_scale / weight[..., None]) ** 2, axis=-1))
        shrunk = self.carry.split(d_carry * choose(steepness > 1, 1 / steepness, 1.0)[..., None])
        return self.carry.join(shrunk | {name: d[name] for name in _TALLIES if name in d})

    def draw_starts(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Whole carries (size, count) behind an estimator, after the steps that no action reaches."""
        task, plant = self.controller.task, self.controller.task.augmented
        x, J, readings = plant.draw_starts(rng, count), np.zeros(count), []
        idle = np.tile(task.idle_control, (count, 1))
        for k, t in enumerate(task.times[: task.delay + 1].tolist()):
            errors = task.sensor_noise * rng.standard_normal((count, task.observed_dim))
            readings.append(plant.readings(x, t)[:, : task.observed_dim] + errors)
            if k < task.delay:
                x, cost = plant.dynamics(x, idle, t, **plant.dynamics.sample(rng, count))
                x, J = plant.dynamics.bounded({"x": x})["x"], J + task.weights[k] * cost
        return self.carry_at(x, J, np.stack(readings, axis=1)).T

    def carry_at(self, x: np.ndarray, J: np.ndarray, readings: np.ndarray) -> np.ndarray:
        """From augmented states and the readings (count, delay + 1, p) so far. The controller has seen the first."""
        controller, task, count = self.controller, self.controller.task, len(x)
        given = task.parameter_box.unscaled(task.layout.part(x, "parameters"))
        seen = observation.layout(task).join({"readings": readings[:, 0], "parameters": given, "clock": 0.0}, like=x)
        blank = np.zeros((count, controller.memory.size)), seen, np.full((count, task.control_dim), np.nan)
        context = controller.stages["before"](np.zeros(count, int), *blank)
        x = task.policy_layout.join({"augmented": x, "last": self.problem.x0[task.policy_layout["last"]]}, like=x)
        own = {"x": x, "J": J, "readings": readings[:, 1:]}
        return self.carry.join(self.carry.split(self.blank) | controller.context.split(context) | own, like=x)

    def _parts(self, carry: Array) -> Parts:
        parts = self.carry.split(carry)
        return {"estimate": parts["x"]} | parts

    def _read(self, x: Array, errors: Array, t: Any) -> Array:
        """Rounding has no slope, so a reading passes on that of its mean, as the straight-through estimator does."""
        task, estimator = self.controller.task, self.controller.estimator
        readings = task.undelayed.readings(x, t)[..., : task.observed_dim]
        noise = np.diag(task.sensor_noise)[task.sensor_noise > 0]
        if task.needs_filter and estimator and estimator.filter.sensors.rounds:
            mean = estimator.filter.sensors.expected(x, steps_later(t, task.delay, task.dt))
            readings = mean + detached(readings - mean)
        return readings + errors @ constant(noise / task.scheme.h**0.5, x) if noise.size else readings

    def _weight(self, c: Parts, parameters: RolloutParameters) -> Array:
        """What this step's cost counts for: the problem's `weights_with_tail`, after the steps of any delay."""
        if not (problem := self.problem).is_discounted:
            return 1.0
        elapsed, (first, share) = detached(c["elapsed"]), horizon.tail(problem.step_discount, problem.steps)
        weight = namespace(elapsed).exp(-problem.discount * problem.dt * elapsed)
        weight = problem.step_discount**self.controller.task.delay * weight
        return choose(elapsed >= first, weight * (1 + share * parameters.terminal_weight), weight)

    def _excess(self, c: Parts, u: Array, parameters: RolloutParameters, t: Any) -> Array:
        """The constraint's worst entry, in its own scale."""
        values = self.plant.violation(c, u, t) / parameters.constraint_size
        return namespace(values).max(values, axis=-1) + parameters.tightening

    def _peak(self, c: Parts, u: Array, parameters: RolloutParameters, t: Any) -> Array:
        """Under a discount, the discounted share of steps that break the constraint, with a hinge's slope."""
        if self.problem.constraint is None:
            return c["peak"]
        xp, excess = namespace(c["peak"]), self._excess(c, u, parameters, t)
        if not self.problem.is_discounted:
            return xp.maximum(c["peak"], excess)
        hinge, share = xp.maximum(excess + SEARCH.constraint_margin, 0.0), 1 - self.problem.step_discount
        return c["peak"] + share * self._weight(c, parameters) * (
            choose(excess > 0, 1.0, 0.0) + (hinge - detached(hinge))
        )
