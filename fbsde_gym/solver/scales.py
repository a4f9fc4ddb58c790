"""Scales for a network's inputs and outputs, derived from the problem and from the paths that it visits.

inputs: (N, inputs, batch)
"""

from dataclasses import replace

import numpy as np

from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver.networks import Architecture, Policy


def _zoom(problem: Problem) -> float:
    """Across many starts the best control can jump, which takes sharper units."""
    return 3.0 if problem.several_starts else 1.0


def fresh_weights(problem: Problem, shape: Architecture, rng: np.random.Generator) -> np.ndarray:
    """Sharp units get random biases, or they would all switch at the same place."""
    return shape.initial_weights(rng, bias_size=float(_zoom(problem) > 1))


def output_scales(
    problem: Problem, head: str, control_size: np.ndarray, states: np.ndarray, z_size: float = 1.0
) -> np.ndarray:
    """Under which an output of 1 means a control of about `control_size`, at those states."""
    if head != "z":
        direct = control_size if head == "control" else control_size * np.diag(problem.R)
        return np.append(np.full(problem.noise_dim, z_size), direct)
    with np.errstate(all="ignore"):
        Gamma = np.concatenate([problem.Gamma(states, t) for t in problem.probe_times])
    gain = np.sqrt(np.nanmedian((Gamma @ np.linalg.inv(problem.R) / control_size) ** 2, axis=0).sum(axis=-1))
    # A noise channel that no control acts through still has its z, which lowers the variance of Y.
    acting = gain > 1e-6 * gain.max()
    return np.asarray(1 / np.where(acting, gain, gain[acting].min() if acting.any() else 1.0))


def initial_policy(problem: Problem, head: str, shape: Architecture, rng: np.random.Generator) -> Policy:
    """Almost zero control. An output of 1 means a control of about `u_scale`."""
    center = np.tile(np.append(problem.x0, 0.0)[: shape.inputs], (problem.steps, 1))
    spread = np.maximum(np.abs(center), 1.0)
    return Policy(
        shape,
        fresh_weights(problem, shape, rng),
        center,
        spread,
        output_scales(problem, head, problem.u_scale, problem.probe_states),
    )


def with_first_guess(problem: Problem, policy: Policy, rng: np.random.Generator, number: int) -> Policy:
    """Fresh weights that push one way and then another. Guesses 2i − 1 and 2i push in opposite directions."""
    shape = policy.architecture
    weights = fresh_weights(problem, shape, rng)
    last, sign = shape.layers(weights)[-1], (-1) ** number
    if number and shape.kind == "fc":
        half_turns = (number + 1) // 2 * 1.5 + rng.uniform(-0.5, 0.5, shape.outputs)
        last[:, -1] = sign * np.cos(np.pi * half_turns * np.linspace(0, 1, shape.copies)[:, None])
    elif number:
        last[:] = rng.normal(0, last.shape[1] ** -0.5, last.shape)
    return replace(policy, weights=weights)


def _usual(inputs: np.ndarray) -> np.ndarray:
    """Without the paths that ran away, which would set every scale."""
    middle = np.median(inputs[-1], axis=-1, keepdims=True)
    distance = np.abs(inputs[-1] - middle)
    reach = np.median(np.ptp(inputs, axis=0), axis=-1, keepdims=True) + np.median(distance, axis=-1, keepdims=True)
    usual = ((distance <= 100 * reach) | (reach == 0)).all(axis=0) & np.isfinite(inputs[-1]).all(axis=0)
    return inputs if usual.all() or not usual.any() else inputs[..., usual]


def whole_episode(problem: Problem, policy: Policy, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the spread of each input. One that stands still keeps its spread."""
    inputs = _usual(inputs)
    center, spread = inputs.mean(axis=(0, 2)), inputs.std(axis=(0, 2)) / _zoom(problem)
    moving = np.isfinite(spread) & (spread > 1e-12 * np.abs(center))
    return np.nan_to_num(center), np.where(moving, spread, policy.spread.mean(axis=0))


def follow(problem: Problem, policy: Policy, inputs: np.ndarray, rate: float) -> Policy:
    """Move the input scales towards those of the whole episode, while the paths are still finding their way."""
    center, spread = whole_episode(problem, policy, inputs)
    center, spread = (old + rate * (new - old) for old, new in ((policy.center, center), (policy.spread, spread)))
    return replace(policy, center=center, spread=spread)


def focus(problem: Problem, policy: Policy, inputs: np.ndarray, *, untrained: bool = False) -> Policy:
    """The same controller, with each step's network centred on the states of that step.

    Its weights then act on deviations and its biases on the mean path, and the two stop fighting.
    """
    shape, policy, inputs = policy.architecture, policy.copy(), _usual(inputs)
    if (shape.kind != "fc" and not untrained) or not np.isfinite(inputs).all():
        return policy
    (middle, whole), center, local = whole_episode(problem, policy, inputs), inputs.mean(axis=2), inputs.std(axis=2)
    # Halfway to the local spread, so that the mean path can still move without saturating the network.
    spread = np.sqrt(whole * np.maximum(local, np.maximum(local.mean(axis=0) / 2, whole / 1000)))
    if shape.kind != "fc":
        center, spread = np.tile(middle, (shape.steps, 1)), np.tile(whole, (shape.steps, 1))
    elif shape.stride > 1:  # steps that share a network share its scales
        first = np.arange(0, shape.steps, shape.stride)
        means = (np.add.reduceat(a, first) / np.diff(first, append=shape.steps)[:, None] for a in (center, spread))
        center, spread = (mean.repeat(shape.stride, axis=0)[: shape.steps] for mean in means)
    shift, stretch, guide = (center - policy.center) / policy.spread, spread / policy.spread, policy.guide
    if not untrained:
        _rescale(shape.layers(policy.weights)[0], shift[:: shape.stride], stretch[:: shape.stride])
    if guide is not None:
        _rescale(guide := guide.copy(), shift, stretch)
    return replace(policy, center=center, spread=spread, guide=guide)


def _rescale(layers: np.ndarray, shift: np.ndarray, stretch: np.ndarray) -> None:
    layers[:, -1] += np.einsum("ki,kio->ko", shift, layers[:, :-1])
    layers[:, :-1] *= stretch[..., None]
