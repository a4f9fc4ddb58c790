"""Scales for a network's inputs and outputs, derived from the problem and from the paths that it visits.

inputs: (N, inputs, batch)
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fbsde_gym.control import heads
from fbsde_gym.control.networks import Architecture, Policy
from fbsde_gym.problems import constraints
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver.engines import Engine
from fbsde_gym.solver.fbsde import RolloutParameters
from fbsde_gym.solver.recipe import RECIPE
from fbsde_gym.solver.sampling import Paths

_IDLE_LEAD = 0.05  # of its score, well beyond an untrained network's outputs


class Sizes(NamedTuple):
    """What a policy's paths show of the problem's units."""

    control: np.ndarray  # (m,)
    outputs: np.ndarray  # the scales under which an output of 1 gives about that control
    constraint: np.ndarray  # (c,)


def _zoom(problem: Problem) -> float:
    return RECIPE.zoom if problem.several_starts else 1.0


def fresh_weights(problem: Problem, shape: Architecture, rng: np.random.Generator) -> np.ndarray:
    """Sharp units get random biases, or they would all switch at the same place."""
    return shape.initial_weights(rng, bias_size=float(_zoom(problem) > 1))


def output_scales(
    problem: Problem, head: str, control_size: np.ndarray, states: np.ndarray, z_size: float = 1.0
) -> np.ndarray:
    """Under which an output of 1 means a control of about `control_size`, at those states."""
    if head != "z":
        direct = control_size * np.diag(problem.R) if head == "gradient" else control_size
        parts = {"z": z_size, "direct": 1.0 if head == "choice" else direct, "scores": 1.0}
        return np.asarray(heads.layout(problem, head).join(parts, like=control_size))
    with np.errstate(all="ignore"):
        Gamma = np.concatenate([problem.Gamma(states, t) for t in problem.probe_times])
    gain = np.sqrt(np.nanmedian((Gamma @ np.linalg.inv(problem.R) / control_size) ** 2, axis=0).sum(axis=-1))
    # A noise channel that no control acts through still has its z, which lowers the variance of Y.
    acting = gain > 1e-6 * gain.max()
    return np.asarray(1 / np.where(acting, gain, gain[acting].min() if acting.any() else 1.0))


def initial_policy(problem: Problem, head: str, shape: Architecture, rng: np.random.Generator) -> Policy:
    """Almost zero control. An output of 1 means a control of about `control_size`."""
    center = np.tile(np.append(problem.geometry.features(problem.x0), 0.0)[: shape.inputs], (problem.steps, 1))
    spread = np.maximum(np.abs(center), 1.0)
    z_scale = output_scales(problem, head, problem.control_size, problem.probe_states)
    return at_rest(problem, head, Policy(shape, fresh_weights(problem, shape, rng), center, spread, z_scale))


def at_rest(problem: Problem, head: str, policy: Policy) -> Policy:
    """An untrained policy, made to give about `u0`."""
    at, biases = heads.layout(problem, head), policy.architecture.layers(policy.weights)[-1][:, -1]
    if problem.u0 is not None and head in ("control", "switch"):
        biases[:, at["direct"]] += problem.u0 / policy.z_scale[at["direct"]]
    if head == "choice":
        biases[:, at["scores"].start + int(problem.action_for(problem.idle_control).item())] -= _IDLE_LEAD
    if head == "switch":  # each control's second score is that of its idle level
        biases[:, at["scores"].start + 1 : at["scores"].stop : at.shapes["scores"][1]] -= _IDLE_LEAD
    return policy


def with_output_scale(policy: Policy, z_scale: np.ndarray) -> Policy:
    """The same controller. Under larger scales, its outputs move further at each step of Adam."""
    policy, ratio = policy.copy(), policy.z_scale / z_scale
    policy.architecture.layers(policy.weights)[-1][:] *= ratio
    return replace(policy, z_scale=z_scale, base=None if policy.base is None else policy.base * ratio)


def control_sizes(problem: Problem, controls: np.ndarray) -> np.ndarray | None:
    """Twice the rms over time of the typical path's controls (steps, paths, m). None if all are idle."""
    rms = np.median(np.sqrt(np.mean((controls - problem.idle_control) ** 2, axis=0)), axis=0)
    share = np.nan_to_num(2 * rms / problem.control_size, posinf=0)
    return problem.control_size * share.clip(RECIPE.least_control_share * share.max()) if share.any() else None


def measure(engine: Engine, policy: Policy, paths: Paths) -> Sizes:
    problem, head = engine.fbsde.problem, engine.fbsde.head
    engine.forward(policy, paths.starts, paths.noise, RolloutParameters())
    (carries, outputs), steps = engine.paths(), np.unique(np.linspace(0, problem.steps - 1, 16).astype(int)).tolist()
    states = engine.fbsde.rows(carries, "x")
    u = np.array([heads.control(problem, head, states[k], outputs[k].T, k * problem.dt) for k in steps])
    control = control_sizes(problem, u)
    if control is None:
        control = problem.control_size
    elif problem.is_affine and problem.constraint is None:  # no optimal control costs more than doing nothing
        control = np.minimum(control, problem.control_size)
    z = float(np.median(np.sqrt(np.mean(outputs[:, heads.layout(problem, head)["z"]] ** 2, axis=(0, 1)))))
    constraint = np.ones(1)
    if problem.constraint is not None:
        every = enumerate(problem.times.tolist())
        applied = np.array([heads.control(problem, head, states[k], outputs[k].T, t) for k, t in every])
        constraint = constraints.scales(problem, states, applied)
    z = z if 0 < z < np.inf else 1.0
    return Sizes(control, output_scales(problem, head, control, states[steps, 0], z), constraint)


def inputs_along(engine: Engine, carries: np.ndarray) -> np.ndarray:
    """The network's inputs at each step, from the carries of `engine.paths()`."""
    return np.asarray(engine.fbsde.inputs(carries[:-1].mT).mT)


def _usual(inputs: np.ndarray) -> np.ndarray:
    """Without the paths that ran away, which would set every scale."""
    middle = np.median(inputs[-1], axis=-1, keepdims=True)
    distance = np.abs(inputs[-1] - middle)
    reach = np.median(np.ptp(inputs, axis=0), axis=-1, keepdims=True) + np.median(distance, axis=-1, keepdims=True)
    usual = (((distance <= RECIPE.outlier_reach * reach) | (reach == 0)) & np.isfinite(inputs[-1])).all(axis=0)
    return inputs if usual.all() or not usual.any() else inputs[..., usual]


def _spread(problem: Problem, inputs: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """The standard deviations. An angle's sine and cosine share theirs, as one of them may hardly move."""
    spread, n = inputs.std(axis=axis), problem.state_dim
    for cosine, sine in enumerate(problem.angles, start=n):
        spread[..., sine] = spread[..., cosine] = np.hypot(spread[..., sine], spread[..., cosine])
    return np.asarray(spread)


def whole_episode(problem: Problem, policy: Policy, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the spread of each input. One that stands still keeps its spread."""
    inputs = _usual(inputs)
    center, spread = inputs.mean(axis=(0, 2)), _spread(problem, inputs, (0, 2)) / _zoom(problem)
    moving = np.isfinite(spread) & (spread > 1e-12 * np.abs(center))
    return np.nan_to_num(center), np.where(moving, spread, policy.spread.mean(axis=0))


def tracked(problem: Problem, policy: Policy, inputs: np.ndarray, rate: float) -> Policy:
    """Move the input scales towards those of the whole episode, while the paths are still finding their way."""
    center, spread = whole_episode(problem, policy, inputs)
    center, spread = (old + rate * (new - old) for old, new in ((policy.center, center), (policy.spread, spread)))
    return replace(policy, center=center, spread=spread)


def per_step(problem: Problem, policy: Policy, inputs: np.ndarray, *, untrained: bool = False) -> Policy:
    """The same controller, with each step's network centred on the states of that step.

    Its weights then act on deviations and its biases on the mean path, and the two stop fighting.
    """
    shape, policy, inputs = policy.architecture, policy.copy(), _usual(inputs)
    if ((shape.kind != "fc" or not RECIPE.local_scales) and not untrained) or not np.isfinite(inputs).all():
        return policy
    middle, whole = whole_episode(problem, policy, inputs)
    center, local = inputs.mean(axis=2), _spread(problem, inputs, 2)
    # Halfway to the local spread, so that the mean path can still move without saturating the network.
    spread = np.sqrt(whole * np.maximum(local, np.maximum(local.mean(axis=0) / 2, whole / 1000)))
    if shape.kind != "fc" or not RECIPE.local_scales:
        center, spread = np.tile(middle, (shape.steps, 1)), np.tile(whole, (shape.steps, 1))
    elif shape.stride > 1:  # steps that share a network share its scales
        first = np.arange(0, shape.steps, shape.stride)
        means = (np.add.reduceat(a, first) / np.diff(first, append=shape.steps)[:, None] for a in (center, spread))
        center, spread = (mean.repeat(shape.stride, axis=0)[: shape.steps] for mean in means)
    shift, stretch, base = (center - policy.center) / policy.spread, spread / policy.spread, policy.base
    if not untrained:
        _rescale(shape.layers(policy.weights)[0], shift[:: shape.stride], stretch[:: shape.stride])
    if base is not None:
        _rescale(base := base.copy(), shift, stretch)
    return replace(policy, center=center, spread=spread, base=base)


def _rescale(layers: np.ndarray, shift: np.ndarray, stretch: np.ndarray) -> None:
    layers[:, -1] += np.einsum("ki,kio->ko", shift, layers[:, :-1])
    layers[:, :-1] *= stretch[..., None]
