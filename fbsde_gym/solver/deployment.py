"""What a trained controller takes to the plant besides its network: its trained range, and its steady-state target."""

from dataclasses import replace

import numpy as np

from fbsde_gym.control.controller import Controller
from fbsde_gym.control.heads import SCORING
from fbsde_gym.control.networks import Policy
from fbsde_gym.control.offset_free import TargetScales
from fbsde_gym.control.predictor import NetworkPolicy, Predictor
from fbsde_gym.control.trained_range import TrainedRange
from fbsde_gym.evaluation.episodes import run_episodes
from fbsde_gym.planning.reach import reach_of_states
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver.diagnosis import diagnosis_seeds
from fbsde_gym.solver.engines import Engine
from fbsde_gym.solver.fbsde import RolloutParameters
from fbsde_gym.solver.initialisers.actor_critic.exploration import trained_spreads
from fbsde_gym.solver.recipe import RECIPE
from fbsde_gym.solver.sampling import Sampler, largest_batch
from fbsde_gym.tracing.graph import UntraceableError

_PROBES = 8
_LEAST_COST, _IMMATERIAL = 0.25, 1e-6  # of what the dearest state's size costs


def visited(engine: Engine, policy: Policy, sampler: Sampler) -> np.ndarray:
    """States (steps, paths, n) of the policy's own paths, but for those that diverge."""
    problem, count = engine.fbsde.problem, min(RECIPE.range_paths, largest_batch(policy.architecture))
    engine.forward(policy, *sampler.draw(count)[:2], RolloutParameters())
    x = engine.fbsde.rows(engine.paths()[0], "x")
    extremes = np.append(x.min(axis=1).argmin(axis=0), x.max(axis=1).argmax(axis=0))  # a brief peak counts too
    x = x[np.union1d(np.arange(0, len(x), 1 + problem.steps // RECIPE.range_steps), extremes)]
    tame = (np.abs(x) < problem.state_limit).all(axis=(0, 2))
    return x[:, tame] if tame.any() else x[:1]


def spans(problem: Problem, x: np.ndarray) -> np.ndarray:
    """(n,): how far each state ranges among x, or else how far a typical control soon moves it."""
    return np.asarray(np.maximum(np.ptp(problem.geometry.aligned(x), axis=(0, 1)), reach_of_states(problem)))


def trained_range(task: Problem, policy: Policy, x: np.ndarray, searched: bool) -> TrainedRange:
    """From the states x that the policy visits. One that was `searched` for has also trained about them."""
    problem, geometry = task.fully_observed, task.fully_observed.geometry
    features, n = geometry.features(x), problem.state_dim
    least, most = features.min(axis=(0, 1)), features.max(axis=(0, 1))
    margin = (
        RECIPE.range_margin * geometry.sizes_by_feature(spans(problem, x)) + 1e-6 * np.maximum(-least, most) + 1e-30
    )
    low, high = least - margin, most + margin
    if searched and problem.is_endless:
        middle, reach = policy.center[0, : geometry.size], trained_spreads(policy, n)[: geometry.size]
        low, high = np.minimum(low, middle - reach), np.maximum(high, middle + reach)
    given, loads, widest = task.layout["parameters"], task.layout["disturbances"], RECIPE.disturbance_range
    low[loads], high[loads] = np.minimum(low[loads], -widest), np.maximum(high[loads], widest)
    low[given], high[given] = np.outer([-1, 1], task.parameter_box.free + RECIPE.parameter_margin)

    # A position may be shown nearer than it is. A speed or a tilt may not, as the policy must still counter it.
    floor, ceiling = np.full((2, geometry.size), [[-np.inf], [np.inf]])
    declared = np.ptp(features[0], axis=0) > (most - least) / 2  # by the starts, so that nothing beyond them is known
    for i in np.flatnonzero(_positions(problem, x, margin[:n])[: task.state_dim]):
        floor[i], ceiling[i] = (least[i], most[i]) if declared[i] and not task.parameters else (low[i], high[i])
    floor[given], ceiling[given] = low[given], high[given]
    return TrainedRange(low, high, floor, ceiling)


def _positions(problem: Problem, x: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """(n,): flags of the states that the control moves and that move nothing themselves."""
    rng, n = np.random.default_rng(0), problem.state_dim
    points = x.reshape(-1, n)[rng.integers(x[..., 0].size, size=_PROBES)]
    u = problem.clip_control(
        problem.idle_control + problem.control_size * rng.uniform(-1, 1, (_PROBES, problem.control_dim))
    )
    moved = (points + np.vstack([np.zeros(n), np.diag(shifts)])[:, None]).reshape(-1, n)
    change = (problem.dynamics(moved, np.tile(u, (n + 1, 1)), 0.0)[0] - moved).reshape(n + 1, _PROBES, n)
    allowed = 1e-6 * np.abs(change[0]).max(axis=0) + 1e-12 * np.abs(moved).max(axis=0)
    is_line = ~np.isin(np.arange(n), problem.geometry.owners[n:])
    return np.asarray((np.abs(change[1:] - change[0]) <= allowed).all(axis=(1, 2)) & change[0].any(axis=0) & is_line)


def target_scales(task: Problem, x: np.ndarray, control_size: np.ndarray) -> TargetScales:
    half, at = spans(task.fully_observed, x) / 2, task.policy_layout
    half = task.fully_observed.geometry.sizes_by_feature(np.where(half > 0, half, 1.0))
    half[: task.state_dim] = _felt(task, x, half[: task.state_dim])
    controls = np.maximum(control_size, RECIPE.least_control_share * task.fully_observed.control_size)
    if not task.is_incremental:
        return TargetScales(np.append(half[: task.state_dim], controls), controls)
    return TargetScales(np.append(half[: task.state_dim], half[at["last"]]), task.fully_observed.control_size)


def _felt(task: Problem, x: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """At least a size at which each state costs something. One that hardly moves must not count as far away."""
    problem, nudges = task.fully_observed, np.eye(len(sizes), x.shape[-1]) * sizes[:, None]
    middle = np.median(problem.geometry.aligned(x[-1]), axis=0)
    up, down, here = (problem.cost(middle + each, problem.idle_control) for each in (nudges, -nudges, 0 * nudges))
    costs = np.nan_to_num(np.abs(up + down - 2 * here), posinf=0)
    matters = costs > _IMMATERIAL * costs.max()
    return np.asarray(sizes * np.maximum(1, _LEAST_COST * costs.max() / np.where(matters, costs, np.inf)) ** 0.5)


def obstacle_to_a_target(controller: Controller, policy: Policy, size: float) -> str:
    """Why that offset-free controller is not to be used, or an empty string. `size` is that of the cost."""
    if controller.recurrent:
        return "an LSTM has no steady state of its own"
    if controller.head in SCORING:
        return "a control that switches has no steady value"
    try:
        _ = controller.stages["aiming"].program
    except UntraceableError as reason:
        return str(reason)
    task, steps = controller.task, controller.problem.steps
    told = task.augmented.rebuilt(observe=None, sensor_noise=0.0, delay=0, cutoff=steps * task.dt)
    seeds, aiming = diagnosis_seeds(told), controller.for_task(told)
    plain, aimed = (
        run_episodes(Predictor(each, NetworkPolicy(policy)), told, seeds)
        for each in (replace(aiming, target_scales=None), aiming)
    )
    if not np.median(aimed.costs - plain.costs) < RECIPE.dearer_target * size:
        return "the steady state of least cost is not where the policy does best"
    dearer = aimed.violation_shares - plain.violation_shares
    return "the policy keeps further from the constraint" * bool(dearer.mean() > RECIPE.riskier_target)
