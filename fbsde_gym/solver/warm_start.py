"""Turn a plan into a policy: its linear law becomes the guide, and the network learns what noise and limits add."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fbsde_gym.planning.plans import Plan
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver import heads, scales
from fbsde_gym.solver.fbsde import FBSDE, Engine, Knobs
from fbsde_gym.solver.networks import Architecture, Policy
from fbsde_gym.solver.sampling import Paths

_NUDGE = 1e-4  # of each state's range


class Sizes(NamedTuple):
    """What the paths about a plan show of the problem's units."""

    control: np.ndarray  # (m,)
    outputs: np.ndarray  # the scales under which an output of 1 gives about that control
    constraint: np.ndarray  # (c,)


def laws_of(problem: Problem, plan: Plan) -> list[Plan]:
    """Where the plan presses on a hard bound, feedback that pulls it off may help or overreact. So both are tried."""
    pressed = plan.raw != plan.raw.clip(*problem.model.bounds)
    if problem.u_bounds is None or not pressed.any():
        return [plan]
    return [plan, replace(plan, raw_gain=plan.raw_gain * ~pressed[..., None])]


def guided_policy(problem: Problem, head: str, shape: Architecture, plan: Plan) -> Policy:
    """The plan's law, to first order, under a network of zero weights."""
    n, extra = problem.state_dim, shape.inputs - problem.state_dim
    span = _ranges(plan)
    offsets = np.vstack([np.diag(_NUDGE * span), np.zeros(n)])
    with np.errstate(all="ignore"):
        outputs = np.nan_to_num(
            [_outputs(problem, head, plan, k, offsets) for k in range(problem.steps)], posinf=0, neginf=0
        )
    slopes = np.pad((outputs[:, :-1] - outputs[:, -1:]) / _NUDGE, [(0, 0), (0, extra), (0, 0)])
    center = np.pad(plan.x[:-1], [(0, 0), (0, extra)])
    spread = np.tile(np.append(span, [1.0] * extra), (problem.steps, 1))
    guide = np.concatenate([slopes, outputs[:, -1:]], axis=1)
    size = np.abs(guide).max(axis=(0, 1))
    size = np.where(size > 0, size, 1.0)
    return Policy(shape, np.zeros(shape.size, np.float32), center, spread, size, guide / size)


def _ranges(plan: Plan) -> np.ndarray:
    """Of each state. One that is tiny both beside the others and in its effect on the cost is rounding."""
    span, size = np.ptp(plan.x, axis=0), np.abs(plan.x).max(axis=0)
    span = np.where(span > 1e-3 * size, span, size)
    with np.errstate(all="ignore"):
        felt = np.sqrt(abs(plan.cost) / np.abs(np.diagonal(plan.costate_gain, axis1=1, axis2=2)).max(axis=0))
    return np.where(span > 0, np.maximum(span, np.fmin(1e-9 * span.max(), 1e-6 * felt)), 1.0)


def _outputs(problem: Problem, head: str, plan: Plan, k: int, offsets: np.ndarray) -> np.ndarray:
    """What gives the plan's control and z at these offsets from its state."""
    x, t, raw = plan.x[k] + offsets, k * problem.dt, plan.raw[k] + offsets @ plan.raw_gain[k].T
    costate = plan.costate[k] + offsets @ plan.costate_gain[k].T
    z = _times(costate, problem.model.diffusion(x, np.tile(plan.u[k], (len(x), 1)), t))
    if head != "z":
        return np.hstack([z, raw if head == "control" else -raw @ problem.R])
    # iLQR leaves out how G varies, so z gets the least change that gives the plan's own price.
    Gamma = problem.model.gamma(x, t)
    if Gamma.ndim > 2 and np.ptp(Gamma, axis=0).any() and not plan.theta:  # an adversary needs all of z
        z = z[-1:].repeat(len(z), axis=0)  # or the change of Γ times the change of z would add to the control
    gram = np.nan_to_num(Gamma.mT @ Gamma)
    ridge = np.eye(problem.control_dim) * (1e-10 * gram + 1e-300)
    return np.asarray(z + _times(-raw @ problem.R - _times(z, Gamma), np.linalg.solve(gram + ridge, Gamma.mT)))


def _times(rows: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return np.asarray(rows @ matrices if matrices.ndim == 2 else (rows[:, None] @ matrices)[:, 0])


def ready_to_train(
    fbsde: FBSDE, engine: Engine, policy: Policy, paths: Paths, rng: np.random.Generator
) -> tuple[Policy, Sizes]:
    """The same law, with a fresh network whose scales are those of the law's own noisy paths."""
    problem, shape = fbsde.problem, policy.architecture
    engine.forward(policy, paths.starts, paths.noise, Knobs())
    carries, outputs = engine.paths()
    policy = scales.focus(problem, policy, carries[:-1, : shape.inputs], untrained=True)
    sizes = measure_sizes(fbsde, carries, outputs)
    middle = np.median(outputs, axis=2)
    feedback = _rms(1.5 * np.median(np.abs(outputs - middle[..., None]), axis=2))
    cold = sizes.outputs
    z_scale = np.clip(np.nan_to_num(feedback + 0.1 * _rms(middle)), 0.02 * cold, np.inf if fbsde.head != "z" else cold)
    assert policy.guide is not None
    weights, guide = scales.fresh_weights(problem, shape, rng), policy.guide * (policy.z_scale / z_scale)
    shape.layers(weights)[-1][:] = 0
    return replace(policy, weights=weights, z_scale=z_scale, guide=guide), sizes


def measure_sizes(fbsde: FBSDE, carries: np.ndarray, outputs: np.ndarray) -> Sizes:
    problem, n = fbsde.problem, fbsde.problem.state_dim
    steps = np.unique(np.linspace(0, problem.steps - 1, 16).astype(int)).tolist()
    u = np.array([heads.control(problem, fbsde.head, carries[k, :n].T, outputs[k].T, k * problem.dt) for k in steps])
    control = 2 * np.median(np.sqrt(np.mean((u - problem.idle_control) ** 2, axis=0)), axis=0)
    # A control that the plan leaves idle may still be of use under noise.
    share = np.nan_to_num(control / problem.u_scale, posinf=0)
    control = problem.u_scale * (
        share.clip(0.2 * share.max(), 1.0 if problem.is_affine else np.inf) if share.any() else 1.0
    )
    constraint = np.ones(1)
    if problem.constraint is not None:
        values = np.array([problem.constraint(carries[k, :n].T, k * problem.dt) for k in [*steps, problem.steps]])
        values = values.reshape(len(values), len(u[0]), -1)
        constraint = np.nan_to_num(values.std(axis=(0, 1)) + 1e-3 * np.abs(values).mean(axis=(0, 1)), posinf=0)
    z = float(np.median(np.sqrt(np.mean(outputs[:, : problem.noise_dim] ** 2, axis=(0, 1)))))
    visited = carries[steps, :n, 0]
    return Sizes(
        control,
        scales.output_scales(problem, fbsde.head, control, visited, z if 0 < z < np.inf else 1.0),
        np.where(constraint > 0, constraint, 1.0),
    )


def _rms(values: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt(np.mean(values**2, axis=0)))
