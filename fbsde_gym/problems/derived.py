"""The arguments of the plain problems that stand behind one with hidden constants or a delay."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fbsde_gym.problems.definition import Definition
from fbsde_gym.problems.functions import ModelFunction
from fbsde_gym.problems.hidden import Bound
from fbsde_gym.problems.sensors import Entries
from fbsde_gym.problems.stacks import dynamics
from fbsde_gym.problems.transforms import on_a_block
from fbsde_gym.steps.jumps import Jumps
from fbsde_gym.steps.layout import Layout
from fbsde_gym.tracing.arrays import Array, namespace
from fbsde_gym.tracing.timeline import steps_later

_BY_STATE = ("f", "G", "Sigma", "drift", "step", "diffusion")  # these give a row for each state
_FAR_OUT = 1e3  # the state limit of a scaled constant


def with_constants_as_states(problem: Definition) -> dict[str, Any]:
    """The hidden constants follow the states. They never move, and the sensors do not read them."""
    n, k = problem.state_dim, len(problem.vary)
    changes: dict[str, Any] = {"observe": Entries(tuple(range(n)))}
    for function in problem.functions:
        if function.constant is not None and function.name != "step":
            rows = [(0, k * (function.name in _BY_STATE and axis == 0)) for axis in range(function.constant.ndim)]
            changes[function.name] = np.pad(function.constant, rows) if rows else function.constant
        else:
            inner = function.with_more_states(k) if isinstance(function.source, Bound) else function
            changes[function.name] = _like(function, partial(_on_more_states, inner, problem.layout))
    if problem.start is None:
        changes["start_spread"] = np.append(problem.start_spread, np.ones(k))
    else:
        changes["start"] = lambda rng, size: np.hstack([problem.draw_starts(rng, size), rng.uniform(-1, 1, (size, k))])
    if jumps := problem.jumps:
        changes["jumps"] = Jumps(jumps.rate, *np.pad(jumps.moments, [(0, 0), (0, k)]))
    return changes | {
        "vary": None,
        "x0": np.pad(problem.x0, (0, k)),
        "target": None if problem.target is None else np.pad(problem.target, (0, k)),
        "state_limit": np.append(problem.state_limit, np.full(k, _FAR_OUT)),
        "state_names": (*problem.state_names, *problem.vary),
        "transforms": [partial(on_a_block, transform, problem.layout) for transform in problem.transforms],
    }


def after_the_delay(problem: Definition) -> dict[str, Any]:
    """The episode from the first step that an action reaches, with no delay.

    Its starts are where the model, without noise, expects the state to be by then.
    """
    step = dynamics(problem).with_model(lambda *_: 0.0)

    def carried_on(x: np.ndarray) -> np.ndarray:
        for t in problem.times[: problem.delay].tolist():
            x = step(x, np.tile(problem.idle_control, (len(x), 1)), t)[0]
        return x

    def shifted(function: ModelFunction, x: Array, u: Array, t: Any) -> Array:
        return function.compact(x, steps_later(t, problem.delay, problem.dt), u)

    timed = [function for function in problem.functions if function.timed and function.constant is None]
    changes: dict[str, Any] = {function.name: _like(function, partial(shifted, function)) for function in timed}
    if problem.several_starts:
        changes |= {"start_spread": 0.0, "start": lambda rng, count: carried_on(problem.draw_starts(rng, count))}
    horizon = problem.horizon if problem.is_endless else (problem.steps - problem.delay) * problem.dt
    return changes | {"delay": 0, "horizon": horizon, "x0": carried_on(problem.x0[None])[0]}


def _like(function: ModelFunction, body: Callable[[Array, Array, Any], Array]) -> Callable[..., Array]:
    """`body(x, u, t)`, with the parameters of `function`."""
    if function.takes_control:
        return lambda x, u, t: body(x, u, t)
    if function.timed or function.name == "f":
        return lambda x, t: body(x, None, t)
    return lambda x: body(x, None, 0.0)


def _on_more_states(function: ModelFunction, layout: Layout, x: Array, u: Array, t: Any) -> Array:
    xp, (own, constants) = namespace(x), layout.split(x).values()
    value = function.compact(x if isinstance(function.source, Bound) else own, t, u)
    if function.name == "step":
        return xp.concatenate([value + xp.zeros(own.shape), constants], axis=-1)
    if function.name not in _BY_STATE:
        return value
    axis = value.ndim - len(function.shape)
    return xp.concatenate([value, xp.zeros((*value.shape[:axis], constants.shape[-1], *function.shape[1:]))], axis=axis)
