"""The incremental form under `du_max` or `du_weight`: the last control is a state, and its move is the control.

The limit on a move is then a plain bound, as solvers need it. Under `choices` the control stays itself.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fbsde_gym.problems.definition import Definition
from fbsde_gym.problems.derived import like, padded
from fbsde_gym.problems.functions import ModelFunction
from fbsde_gym.problems.limits import FAR
from fbsde_gym.problems.transforms import on_a_block
from fbsde_gym.steps.layout import Layout, Parts
from fbsde_gym.steps.limits import clipped
from fbsde_gym.steps.rate_limit import cost_of_moves
from fbsde_gym.steps.step import Step, Transition
from fbsde_gym.tracing.arrays import Array, detached, namespace, spread

_TYPICAL_MOVE = 0.2  # of a typical control, where no limit says
_LEAST_PULL = 0.01  # of a step's cost, for a typical move beyond a bound


def in_moves(problem: Definition, bounds: np.ndarray, control_size: np.ndarray) -> dict[str, Any]:
    """All the arguments of that general problem. `problem` has no delay and no sensors."""
    n, m, model, dt, weight = problem.state_dim, problem.control_dim, problem.model, problem.dt, problem.du_weight
    layout, most = Layout(x=n, last=m), problem.du_max
    origin = partial(_origin, layout, problem.choices is None)

    def of_the_move(function: Callable[[Array, Array, Any], Array]) -> Callable[[Array, Array, Any], Array]:
        return lambda s, move, t: function(layout.part(s, "x"), origin(s) + move, t)

    def with_rows(function: Callable[..., Array], *shape: int) -> Callable[[Array, Array, Any], Array]:
        def rows(s: Array, move: Array, t: Any) -> Array:
            xp, batch = namespace(s), s.shape[:-1]
            own = spread(xp.asarray(of_the_move(function)(s, move, t)), (*batch, n, *shape))
            return xp.concatenate([own, xp.zeros((*batch, m, *shape))], axis=len(batch))

        return rows

    def step(s: Array, move: Array, t: Any) -> Array:
        following = of_the_move(_called(model.functions[0]))(s, move, t)
        return layout.join({"x": following, "last": layout.part(s, "last")}, like=s)

    running, noise = model.cost, model.functions[2 if problem.is_affine else 1]
    dynamics: dict[str, Any]
    if problem.is_discrete:
        running, rate, dynamics = _called(model.functions[2]), weight, {"step": step}
    else:
        rate, dynamics = weight / dt, {"drift": with_rows(model.drift)}
    arguments = dynamics | {
        "diffusion": with_rows(_called(noise), problem.noise_dim),
        "cost": lambda s, move, t: (
            of_the_move(running)(s, move, t) + cost_of_moves(move + (origin(s) - layout.part(s, "last")), rate)
        ),
    }
    if noise.constant is not None:
        arguments["diffusion"] = np.pad(noise.constant, [(0, m), (0, 0)])
    for function in (each for each in (problem.g, problem.constraint, problem.success, problem.terminate) if each):
        body = of_the_move(_called(function)) if function.takes_control else partial(_of_the_state, function, layout)
        arguments[function.name] = like(function, body) if function.constant is None else function.constant

    size = np.minimum(most, np.where(most < np.inf, 1.0, _TYPICAL_MOVE) * control_size)
    pull = np.maximum(weight, _LEAST_PULL * _cost_of_a_step(problem, control_size) / size**2)
    own = [partial(on_a_block, transform, layout) for transform in problem.transforms]
    outer = partial(_Moving, layout=layout, origin=origin, bounds=bounds, weight=weight, pull=pull)
    dropped = "f", "G", "Sigma", "q", "R", "u_max", "u0", "du_max", "du_weight"
    kept = {name: value for name, value in problem.arguments.items() if name not in dropped}
    limits = {"u_bounds": (-most, most) if np.isfinite(most).any() else None, "u_scale": size}
    limits = limits if problem.choices is None else {"u0": problem.u0}
    names = [f"the last {name}" for name in problem.control_names]
    more = padded(problem, problem.idle_control, np.zeros(m), np.maximum(FAR, 1e3 * control_size), names)
    transforms = [partial(_Held, layout=layout, origin=origin), *own, outer]
    return kept | arguments | limits | more | {"control_dim": m, "transforms": transforms}


def _origin(layout: Layout, moves: bool, s: Array) -> Array:
    """What the new problem's control is added to."""
    return layout.part(s, "last") if moves else namespace(s).zeros((*s.shape[:-1], *layout.shapes["last"]))


def _called(function: ModelFunction) -> Callable[[Array, Array, Any], Array]:
    return lambda x, u, t: function.compact(x, t, u)


def _of_the_state(function: ModelFunction, layout: Layout, s: Array, move: Array, t: Any) -> Array:
    return function.compact(layout.part(s, "x"), t)


def _cost_of_a_step(problem: Definition, control_size: np.ndarray) -> float:
    """About how much it differs between starts, and between controls."""
    rng = np.random.default_rng(0)
    x, u = (
        problem.draw_starts(rng, 32),
        problem.idle_control + control_size * rng.uniform(-1, 1, (32, len(control_size))),
    )
    with np.errstate(all="ignore"):
        costs = (
            problem.model.cost(x, np.clip(u, *problem.model.bounds), 0.0) * problem.dt + problem.g(x) / problem.steps
        )
        return float(np.nan_to_num(np.nanstd(costs) or np.abs(costs).mean(), posinf=0))


class _Moving(Step):
    """Takes a move, and hands on the control. A move beyond a bound is drawn back by a cost of value zero."""

    def __init__(
        self, inner: Step, layout: Layout, origin: Any, bounds: np.ndarray, weight: np.ndarray, pull: np.ndarray
    ) -> None:
        super().__init__(inner)
        self._layout, self._origin, self._bounds, self._weight, self._pull = layout, origin, bounds, weight, pull

    def advance(self, s: Parts, u: Array, w: Parts, t: Any) -> Transition:
        last, origin = self._layout.part(s["x"], "last"), self._origin(s["x"])
        control = clipped(asked := origin + u, self._bounds)
        moved, pull = self.inner.advance(s, control, w, t), cost_of_moves(asked - control, self._pull)
        cost = moved.cost + cost_of_moves(control - last, self._weight) + (pull - detached(pull))
        x = self._layout.join(self._layout.split(moved.state["x"]) | {"last": control})
        return Transition(moved.state | {"x": x}, cost, moved.control - origin)


class _Held(Step):
    """Takes the control, as a user's own transformations have left it, to a model of moves."""

    def __init__(self, inner: Step, layout: Layout, origin: Any) -> None:
        super().__init__(inner)
        self._layout, self._origin = layout, origin

    def advance(self, s: Parts, u: Array, w: Parts, t: Any) -> Transition:
        x = self._layout.join(self._layout.split(s["x"]) | {"last": u})
        return self.inner.advance(s | {"x": x}, u - self._origin(x), w, t)._replace(control=u)
