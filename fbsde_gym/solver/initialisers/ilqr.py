"""iLQR plans as policies: a plan's law becomes the affine base policy, and the network learns what noise adds."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fbsde_gym.control.networks import Architecture, Policy
from fbsde_gym.planning.plans import Plan, Planner
from fbsde_gym.planning.reach import reach_of_states
from fbsde_gym.planning.riccati import BreakdownError
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver import scales
from fbsde_gym.solver.engines import Engine
from fbsde_gym.solver.fbsde import RolloutParameters
from fbsde_gym.solver.objectives import cost_size
from fbsde_gym.solver.recipe import CURRICULUM, RECIPE
from fbsde_gym.solver.sampling import Paths, Sampler, roll_out

_NUDGE = 1e-4  # of each state's range, for finite differences
_AT_REST = 1e-7  # of a typical control's reach. The control's rounding would swamp a difference across less.


def suits_the_curriculum(problem: Problem) -> bool:
    """It starts from the plain LQR law."""
    return problem.is_endless and problem.several_starts and problem.state_dim >= CURRICULUM.fewest_states


def ilqr(problem: Problem, engine: Engine, rng: np.random.Generator, *, planner: Planner | None = None) -> list[Policy]:
    """The best plan's law, and the same under weaker feedback where noise makes up most of the cost."""
    planner, theta = planner or Planner(problem, int(rng.integers(2**32))), engine.fbsde.theta
    sampler = Sampler(engine.fbsde, rng)

    def policies_of(plan: Plan) -> list[Policy]:
        laws = [as_policy(problem, engine.fbsde.head, engine.architecture, law) for law in _laws_of(problem, plan)]
        return [_ready_to_train(engine, law, sampler.draw(128), rng) for law in laws]

    policies = policies_of(best_plan(planner, theta))
    if RECIPE.inflations and not (planner.is_convex or theta or suits_the_curriculum(problem)):
        seed = int(rng.integers(2**32))

        def costs_of(policy: Policy) -> np.ndarray:
            same = Sampler(engine.fbsde, np.random.default_rng(seed))
            return roll_out(engine, policy, same, RECIPE.fewest_paths, RolloutParameters())[0].J

        J = costs_of(policies[0])
        if not J.mean() - planner.found.cost[0] < RECIPE.noise_share * cost_size(J - planner.model.cost_offset):
            policies += _best_inflated(lambda by: policies_of(planner.plan(inflation=by))[0], costs_of, J.mean())
    return policies


def _best_inflated(
    policy_at: Callable[[float], Policy], costs_of: Callable[[Policy], np.ndarray], lowest: float
) -> list[Policy]:
    """By a pattern search on the factor on R. It is empty if weaker feedback does not pay."""
    best, inflation = [], 1.0
    for factor in RECIPE.inflations:
        while inflation * factor > 1:
            policy = policy_at(inflation * factor)
            if not (cost := costs_of(policy).mean()) < np.nan_to_num(lowest, nan=np.inf):
                break
            best, inflation, lowest = [policy], inflation * factor, cost
        if not best:
            break
    return best


def best_plan(planner: Planner, theta: float) -> Plan:
    try:
        return planner.plan(theta=theta)
    except BreakdownError:  # only near the plan: `check_risk_aversion` found the criterion finite
        return planner.plan()


def _laws_of(problem: Problem, plan: Plan) -> list[Plan]:
    pressed = plan.raw != plan.raw.clip(*problem.model.bounds)
    if problem.u_bounds is None or not pressed.any() or not RECIPE.release_bounds:
        return [plan]
    return [plan, replace(plan, raw_gain=plan.raw_gain * ~pressed[..., None])]


def as_policy(problem: Problem, head: str, shape: Architecture, plan: Plan) -> Policy:
    """The plan's law, to first order, under a network of zero weights. Without a clock, it is its last step's."""
    n, geometry, span = problem.state_dim, problem.geometry, _ranges(problem, plan)
    extra, sizes = shape.inputs - geometry.size, geometry.sizes_by_feature(span)
    steps = [problem.steps - 1] if shape.stationary else list(range(problem.steps))
    offsets = np.vstack([np.diag(_NUDGE * span), np.zeros(n)])
    with np.errstate(all="ignore"):
        outputs = np.nan_to_num([_outputs(problem, head, plan, k, offsets) for k in steps], posinf=0, neginf=0)
    outputs, x = (table.repeat(problem.steps // len(steps), axis=0) for table in (outputs, plan.x[steps]))
    slopes = geometry.slopes_by_feature(x, (outputs[:, :-1] - outputs[:, -1:]) / (_NUDGE * span[:, None]))
    slopes = np.pad(slopes * sizes[:, None], [(0, 0), (0, extra), (0, 0)])
    center = np.pad(geometry.features(x), [(0, 0), (0, extra)])
    spread = np.tile(np.append(sizes, [1.0] * extra), (problem.steps, 1))
    base = np.concatenate([slopes, outputs[:, -1:]], axis=1)
    size = np.abs(base).max(axis=(0, 1))
    size = np.where(size > 0, size, 1.0)
    return Policy(shape, np.zeros(shape.size, np.float32), center, spread, size, base / size)


def _ranges(problem: Problem, plan: Plan) -> np.ndarray:
    """Of each state. One that is tiny both beside the others and in its effect on the cost is rounding."""
    span, size = np.ptp(plan.x, axis=0), np.abs(plan.x).max(axis=0)
    if (reach := reach_of_states(problem)).any() and (span <= _AT_REST * reach)[reach > 0].all():
        rounding = _AT_REST * np.where(reach > 0, reach, reach.max())
        span, size = span * (span > rounding), size * (size > rounding)
    rests, starts = span.max() <= 1e-12 * size.max(), problem.draw_starts(np.random.default_rng(0), 16)
    span = np.maximum(np.where(span > 1e-3 * size, span, size), np.ptp(starts, axis=0))
    with np.errstate(all="ignore"):
        felt = np.sqrt(abs(plan.cost) / np.abs(np.diagonal(plan.costate_gain, axis1=1, axis2=2)).max(axis=0))
    least = 1e-6 * span.max() if rests else np.fmin(1e-9 * span.max(), 1e-6 * felt)  # at rest the cost is rounding too
    return np.where(span > 0, np.maximum(span, least), 1.0)


def _outputs(problem: Problem, head: str, plan: Plan, k: int, offsets: np.ndarray) -> np.ndarray:
    """What gives the plan's control and z at these offsets from its state."""
    x, t, raw = plan.x[k] + offsets, k * problem.dt, plan.raw[k] + offsets @ plan.raw_gain[k].T
    costate = plan.costate[k] + offsets @ plan.costate_gain[k].T
    z = _times(costate, problem.model.diffusion(x, np.tile(plan.u[k], (len(x), 1)), t))
    if head != "z":
        return np.hstack([z, raw if head == "control" else -raw @ problem.R])
    # iLQR leaves out how G varies, so z gets the least change that gives the plan's own Gᵀ∇V.
    Gamma = problem.model.gamma(x, t) * (np.ptp(problem.model.bounds, axis=0) > 0)  # a locked control asks nothing of z
    if Gamma.ndim > 2 and np.ptp(Gamma, axis=0).any() and not plan.theta:  # an adversary needs all of z
        z = z[-1:].repeat(len(z), axis=0)  # or the change of Γ times the change of z would add to the control
    gram = np.nan_to_num(Gamma.mT @ Gamma)
    ridge = np.eye(problem.control_dim) * (1e-10 * gram + 1e-300)
    return np.asarray(z + _times(-raw @ problem.R - _times(z, Gamma), np.linalg.solve(gram + ridge, Gamma.mT)))


def _times(rows: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return np.asarray(rows @ matrices if matrices.ndim == 2 else (rows[:, None] @ matrices)[:, 0])


def _ready_to_train(engine: Engine, policy: Policy, paths: Paths, rng: np.random.Generator) -> Policy:
    """The same law, with a fresh network whose scales are those of the law's own noisy paths."""
    problem, shape, cold = engine.fbsde.problem, policy.architecture, scales.measure(engine, policy, paths).outputs
    carries, outputs = engine.paths()
    middle = np.median(outputs, axis=2)
    feedback = _rms(1.5 * np.median(np.abs(outputs - middle[..., None]), axis=2))
    most = cold if engine.fbsde.head == "z" else np.inf
    z_scale = np.clip(np.nan_to_num(feedback + 0.1 * _rms(middle)), 0.02 * cold, most)
    policy = scales.per_step(problem, policy, scales.inputs_along(engine, carries), untrained=True)
    policy = scales.with_output_scale(policy, z_scale)
    weights = scales.fresh_weights(problem, shape, rng)
    shape.layers(weights)[-1][:] = 0
    return replace(policy, weights=weights)


def _rms(values: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt(np.mean(values**2, axis=0)))
