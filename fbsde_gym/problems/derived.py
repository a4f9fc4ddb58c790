"""The arguments of the plain problems that stand behind one with further states or a delay."""

from collections.abc import Callable, Sequence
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
from fbsde_gym.tracing.arrays import Array, constant, namespace
from fbsde_gym.tracing.timeline import steps_later

_BY_STATE = ("f", "G", "Sigma", "drift", "step", "diffusion")  # these give a row for each state
_DISTURBED = ("f", "drift", "step")
_FAR_OUT = 1e3  # the state limit of what is scaled
_LATER_DISTURBANCE = 1.25  # times its size, as an estimate overshoots a step


def with_further_states(problem: Definition) -> dict[str, Any]:
    """The hidden constants, the disturbances and the parameters follow the states. They never move by themselves."""
    n, widths = problem.state_dim, problem.half_widths
    k, disturbed = problem.layout.size - n, np.flatnonzero(problem.disturbances)
    changes: dict[str, Any] = {"observe": Entries(tuple(range(n)))} if problem.needs_filter else {}
    changes["reconstruct"] = None
    for function in problem.functions:
        if function.constant is None or function.name == "step" or (function.name in _DISTURBED and disturbed.size):
            inner = function.with_more_states(k) if isinstance(function.source, Bound) else function
            changes[function.name] = like(function, partial(_on_more_states, inner, problem))
        else:
            rows = [(0, k * (function.name in _BY_STATE and axis == 0)) for axis in range(function.constant.ndim)]
            changes[function.name] = np.pad(function.constant, rows) if rows else function.constant
    loads = (f"the disturbance of {problem.state_names[i]}" for i in disturbed)
    names, spread = [*problem.vary, *loads, *problem.parameter_box.labels], np.concatenate([*widths.values()])
    changing = {"x": 0.0, "constants": 0.0, "disturbances": _LATER_DISTURBANCE * problem.is_endless}
    return (
        changes
        | padded(problem, np.zeros(k), spread, np.full(k, _FAR_OUT), names)
        | dict.fromkeys(("vary", "parameters"))
        | {"exogenous": problem.layout.join(widths | changing, like=np.zeros(1))}
        | {"transforms": [partial(on_a_block, transform, problem.layout) for transform in problem.transforms]}
    )


def padded(
    problem: Definition, x0: np.ndarray, spread: np.ndarray, limit: np.ndarray, names: Sequence[str]
) -> dict[str, Any]:
    """The arguments that have an entry for each state, with these further ones."""
    k, jumps = len(x0), problem.jumps

    def start(rng: np.random.Generator, count: int) -> np.ndarray:
        return np.hstack([problem.draw_starts(rng, count), x0 + spread * rng.uniform(-1, 1, (count, k))])

    return {
        **({"start": start} if problem.start else {"start_spread": np.append(problem.start_spread, spread)}),
        "jumps": jumps and Jumps(jumps.rate, *np.pad(jumps.moments, [(0, 0), (0, k)])),
        "x0": np.append(problem.x0, x0),
        "target": None if problem.target is None else np.append(problem.target, x0),
        "state_limit": np.append(problem.state_limit, limit),
        "state_names": (*problem.state_names, *names),
        "disturbances": None,
        "exogenous": np.pad(problem.exogenous, (0, k)),
        **{name: getattr(problem, name) for name in ("angles", "quaternions")},  # an index may count from the end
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
    changes: dict[str, Any] = {function.name: like(function, partial(shifted, function)) for function in timed}
    if problem.several_starts:
        changes |= {"start_spread": 0.0, "start": lambda rng, count: carried_on(problem.draw_starts(rng, count))}
    horizon = problem.horizon if problem.is_endless else (problem.steps - problem.delay) * problem.dt
    return changes | {"delay": 0, "horizon": horizon, "x0": carried_on(problem.x0[None])[0]}


def like(function: ModelFunction, body: Callable[[Array, Array, Any], Array]) -> Callable[..., Array]:
    """`body(x, u, t)`, with the parameters of `function`."""
    if function.takes_control:
        return lambda x, u, t: body(x, u, t)
    if function.timed or function.name == "f":
        return lambda x, t: body(x, None, t)
    return lambda x: body(x, None, 0.0)


def _on_more_states(function: ModelFunction, problem: Definition, x: Array, u: Array, t: Any) -> Array:
    xp, parts, sizes = namespace(x), problem.layout.split(x), problem.disturbances
    own, further = parts["x"], x[..., problem.state_dim :]
    value = function.compact(x if isinstance(function.source, Bound) else own, t, u)
    if function.name in _DISTURBED and sizes.any():
        value = parts["disturbances"] @ constant(np.diag(sizes)[sizes > 0], x) + value
    if function.name == "step":
        return xp.concatenate([value + xp.zeros(own.shape), further], axis=-1)
    if function.name not in _BY_STATE:
        return value
    axis = value.ndim - len(function.shape)
    return xp.concatenate([value, xp.zeros((*value.shape[:axis], further.shape[-1], *function.shape[1:]))], axis=axis)
