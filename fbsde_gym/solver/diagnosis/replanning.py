"""Checks on a policy by more plans: one for each of its starts, and those from one start that tie for the best."""

import math

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from fbsde_gym.control import heads
from fbsde_gym.control.networks import Policy
from fbsde_gym.planning.ilqr import Trajectories, improve
from fbsde_gym.planning.model import open_model
from fbsde_gym.planning.plans import Planner
from fbsde_gym.solver.engines import Engine
from fbsde_gym.solver.fbsde import RolloutParameters
from fbsde_gym.solver.recipe import RECIPE
from fbsde_gym.solver.sampling import Sampler

_MOST_NUMBERS = 4 * 10**6  # in the quadratic models
FEWEST_STARTS = 16
_ITERATIONS, _TOLERANCE = 12, 1e-4


def saving_by_replanning(engine: Engine, policy: Policy, sampler: Sampler, size: float, most: int = 0) -> float:
    """As a share of `size`, or 0 where this cannot tell.

    iLQR plans without noise, against which a good policy hedges. So the cost of noise is taken off the saving.
    """
    problem, n = engine.fbsde.problem, engine.fbsde.problem.state_dim
    count = min(most or RECIPE.replanned_starts, _MOST_NUMBERS // (problem.steps * (n + problem.control_dim) ** 2))
    if count < FEWEST_STARTS or problem.jumps or not problem.several_starts:
        return 0.0
    starts, noise, _ = sampler.draw(2 * count)
    noisy = engine.forward(policy, starts, noise, RolloutParameters(), record=False).Y.mean()
    calm = engine.forward(policy, starts[:, ::2], 0 * noise[..., ::2], RolloutParameters()).J
    hedging = abs(noisy - calm.mean()) / size
    if not hedging < RECIPE.near or (model := open_model(problem)).control_makes_noise:
        return 0.0

    carries, outputs = engine.paths()
    x = engine.fbsde.rows(carries, "x")
    steps = zip(x, outputs.mT, problem.times.tolist(), strict=False)
    raw = np.stack([heads.raw_control(problem, engine.fbsde.head, *step) for step in steps], axis=1)
    raw = raw if problem.u_max is not None else problem.clip_control(raw)
    paths = Trajectories(x.swapaxes(0, 1), raw, np.zeros((count, problem.steps + 1, 0)), calm, np.full(count, 1e-2))
    plans = improve(model, paths, _ITERATIONS, _TOLERANCE, competing=False)[0]
    return max(0.0, float((calm - plans.cost).mean() / size - hedging))


def saving_by_unused_plans(
    engine: Engine, policy: Policy, planner: Planner, rng: np.random.Generator, size: float
) -> float:
    """As a share of `size`: what it would save to keep open the best plans that the policy never takes.

    Under the paper's law, k equal choices lower the value by λ ln k, where 1/λ is the size of Γ R⁻¹ Γᵀ (Kappen, 2005).
    """
    problem = engine.fbsde.problem
    if engine.fbsde.head != "z" or problem.several_starts or problem.is_endless:
        return 0.0
    if not planner.rival_gap < RECIPE.unused_plans * size:
        return 0.0
    Gamma = problem.Gamma(problem.x0)
    temperature = 1 / np.linalg.norm(Gamma @ np.linalg.solve(problem.R, Gamma.T), 2) / size
    if temperature * math.log(RECIPE.tied_plan_guesses) < RECIPE.unused_plans:
        return 0.0
    engine.forward(policy, *Sampler(engine.fbsde, rng).draw(4 * RECIPE.fewest_paths)[:2], RolloutParameters())
    ends, held_out = np.split(engine.fbsde.rows(engine.carry(problem.steps), "x"), [3 * RECIPE.fewest_paths])
    planned = planner.tied_ends(rng, RECIPE.tied_plan_guesses)
    unit = np.vstack([ends, planned]).std(axis=0) + 1e-300
    apart = cdist(planned / unit, planned / unit)
    if not (distinct := apart > 1).any():
        return 0.0
    # Among very many plans, a sample also misses some that the policy does take. Its own further paths show how many.
    nearest = KDTree(ends / unit).query
    taken, seen = (np.mean(nearest(each / unit)[0] < apart[distinct].min() / 2) for each in (planned, held_out))
    return float(temperature * math.log(seen / taken)) if seen > taken > 0 else 0.0
