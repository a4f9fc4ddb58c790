"""The learnt value V(s, k) = floor[k] + unit · sinh(network(s, k)), and Q = a step's cost + γ V after that step.

s: (size, batch), the blocks of a carry that the policy reads    steps: (batch,)
"""

from dataclasses import replace
from typing import Any

import numpy as np

from fbsde_gym.solver.engines import Engine, Pointwise
from fbsde_gym.solver.fbsde import RolloutParameters
from fbsde_gym.solver.initialisers.actor_critic.critic import FARTHEST, error_of, sinh_and_cosh
from fbsde_gym.solver.initialisers.actor_critic.soap import Soap
from fbsde_gym.solver.initialisers.actor_critic.windows import Windowed
from fbsde_gym.solver.policy_iteration.guessing import MovingRegion
from fbsde_gym.solver.recipe import POLICY_ITERATION
from fbsde_gym.steps.layout import Layout
from fbsde_gym.tracing.arrays import Array, choose, constant, namespace

_MOST_DEGREE = 3  # of the floor, as a polynomial in the step


def state_layout(fbsde: Windowed) -> Layout:
    return Layout(x=fbsde.problem.state_dim) + fbsde.controller.memory


_CHANGING = "penalty", "threshold", "tightening"  # the other parameters are constants of the trace


class Lookahead:
    """Values come from a target network, which trails the one that is fitted."""

    def __init__(
        self, engine: Engine, region: MovingRegion, parameters: RolloutParameters, rng: np.random.Generator
    ) -> None:
        fbsde, actor, problem = engine.fbsde, engine.architecture, engine.fbsde.problem
        assert isinstance(fbsde, Windowed)
        self._region, self._parameters, self._problem = region.about, parameters, problem
        self._fbsde = replace(fbsde, head="control", through=replace(fbsde.controller, head="control"))
        self._state, self._time = state_layout(fbsde), Layout(trend=problem.state_dim, clock=actor.clock.shape[1])
        self._times = np.vstack([region.trend, np.vstack([actor.clock, actor.clock[-1]]).T])
        self._point = self._state + Layout(time=self._time.size, target=())
        more = Layout(left=(), **dict.fromkeys(_CHANGING, ()), u=problem.control_dim, noise=fbsde.noise.size)
        self._trial = self._state + Layout(time=self._time.size) + more
        ahead = problem.weights[::-1].cumsum()[::-1] / problem.weights
        self._left = np.full(problem.steps, ahead[0]) if problem.is_endless else ahead - 1
        self.floor, self.unit = np.zeros(actor.steps + 1), 1.0

        self._weights = region.about.initial_weights(replace(actor, outputs=1), rng)
        shape = replace(actor, inputs=actor.input_sizes[0], outputs=1, stationary=True)  # the clock is in its points
        self._target, self._optimiser = self._weights.copy(), Soap(engine, shape)
        self._values = engine.pointwise(Pointwise(shape, self._point.size, self._inputs, _height, None))
        self._errors = engine.pointwise(Pointwise(shape, self._point.size, self._inputs, self._error, True))
        self._trials = engine.pointwise(Pointwise(shape, self._trial.size, self._step, _height, None, problem.times))

    def rescale(self, steps: np.ndarray, costs_to_go: np.ndarray) -> None:
        """To a sample of costs to go."""
        low, high = np.quantile(costs_to_go, [0.02, 0.9])
        costs, times = costs_to_go.clip(low, high), np.arange(len(self.floor)) / len(self.floor)
        degree = min(_MOST_DEGREE, len(np.unique(steps)) - 1) * (not self._problem.is_endless)
        trend = np.polyval(np.polyfit(times[steps], costs, degree), times.clip(max=times[steps.max()]))
        self.floor = trend + np.quantile(costs - trend[steps], POLICY_ITERATION.floor_quantile)
        spread = np.abs(costs - self.floor[steps]).mean()
        self.unit = float(max(spread, 0.01 * (high - low)) or abs(high) or self.unit)

    def refit(self, batches: list[tuple[np.ndarray, np.ndarray]]) -> None:
        """Rescale to its own values at those states and steps, and learn them again in the new scale."""
        known = [(s, steps, self.values(s, steps)[0]) for s, steps in batches]
        self.rescale(*(np.concatenate([each[i] for each in known]) for i in (1, 2)))
        for done in range(count := POLICY_ITERATION.refitting):
            self.fit(*known[done % len(known)], POLICY_ITERATION.critic_rate * (1 - done / count))

    def values(self, s: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """V, and the scale of its errors."""
        heights, scales = self._values(self._target, self._points(s, steps, 0.0))[0]
        return self.floor[steps] + self.unit * heights, self.unit * scales

    def compare(
        self, s: np.ndarray, steps: np.ndarray, u: np.ndarray, noise: np.ndarray, discount: float, **given: Any
    ) -> np.ndarray:
        """Q (controls, draws, batch), for u (m, controls, batch) and noise (channels, draws, batch)."""
        at, shape = self._trial, (u.shape[1], noise.shape[1], len(steps))
        points = np.empty((at.size, *shape), s.dtype)
        points[: len(s)], points[at["u"]], points[at["noise"]] = s[:, None, None], u[:, :, None], noise[:, None]
        points[at["time"]], points[at["left"]] = self._times[:, None, None, steps + 1], self._left[steps]
        for name in _CHANGING:
            points[at[name]] = given[name]
        results = self._trials(self._target, points.reshape(at.size, -1), np.broadcast_to(steps, shape))[0]
        heights, _, known, open_ended = results.reshape(-1, *shape)
        return np.asarray(known + open_ended * discount * (self.floor[steps + 1] + self.unit * heights))

    def fit(self, s: np.ndarray, steps: np.ndarray, targets: np.ndarray, rate: float) -> None:
        """One step of regression. A target that is NaN is left out."""
        gradient = self._errors(self._weights, self._points(s, steps, (targets - self.floor[steps]) / self.unit))[1]
        self._optimiser.step(self._weights, gradient, rate)
        self._target += np.float32(POLICY_ITERATION.target_rate) * (self._weights - self._target)

    def _points(self, s: np.ndarray, steps: np.ndarray, targets: np.ndarray | float) -> np.ndarray:
        points = np.empty((self._point.size, len(steps)), s.dtype)
        points[: len(s)], points[self._point["time"]], points[self._point["target"]] = s, self._times[:, steps], targets
        return points

    def _carry(self, parts: dict[str, Array], like: Array) -> Array:
        carry = self._fbsde.carry
        return carry.join(carry.split(self._fbsde.blank) | parts, like=like)

    def _scaled(self, carry: Array, time: Array) -> Array:
        xp, region, (trend, clock) = namespace(carry), self._region, self._time.split(time).values()
        parts = self._fbsde.carry.split(carry)
        seen = self._fbsde.inputs(self._carry(parts | {"x": parts["x"] - trend}, carry)) - constant(
            region.input_center, carry
        )
        return xp.concatenate(
            [xp.clip(seen * constant(1 / region.input_spread, carry), -FARTHEST, FARTHEST), clock], -1
        )

    def _inputs(self, point: Array) -> Array:
        parts = self._point.split(point)
        return self._scaled(self._carry(parts, point), parts["time"])

    def _error(self, point: Array, output: Array) -> tuple[Array, ...]:
        target = self._point.part(point, "target")
        slope, *results = error_of(output[..., 0], target)
        return choose(target == target, slope, 0.0), *results

    def _step(self, point: Array, t: Any) -> Array:
        """The network's inputs after the step, the part of Q that is known, and whether V is to be added to that."""
        xp, fbsde, parts = namespace(point), self._fbsde, self._trial.split(point)
        parameters = fbsde.unpacked(constant(fbsde.packed(self._parameters), point) + xp.zeros(fbsde.parameters.size))
        parameters = parameters._replace(**{name: parts[name] for name in _CHANGING})
        outputs = fbsde.controller.outputs.join({"z": 0.0, "direct": parts["u"]}, like=point)
        carry = fbsde.step(self._carry(parts, point), outputs, parts["noise"], parameters, t)
        after = fbsde.carry.split(carry)
        over, lasting = (after["ended"] > 0) | (parts["left"] < 0.5), after["J"] * parts["left"]
        whole = fbsde.finish(carry, parameters)[..., 0] + choose(fbsde.plant.diverged(after), lasting, 0.0)
        results = xp.stack([choose(over, whole, after["J"]), choose(over, 0.0, 1.0)], axis=-1)
        return xp.concatenate([self._scaled(carry, parts["time"]), results], axis=-1)


def _height(point: Array, output: Array) -> tuple[Array, ...]:
    height, scale = sinh_and_cosh(output[..., 0])
    return scale, height, scale
