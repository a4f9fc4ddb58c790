"""A check on a policy for many starts: how much iLQR saves on its paths, when it plans for each start alone."""

import numpy as np

from fbsde_gym.planning.ilqr import Trajectories, improve
from fbsde_gym.planning.model import open_model
from fbsde_gym.solver.engines import Engine
from fbsde_gym.solver.fbsde import RolloutParameters
from fbsde_gym.solver.policy import heads
from fbsde_gym.solver.policy.networks import Policy
from fbsde_gym.solver.recipe import RECIPE
from fbsde_gym.solver.sampling import Sampler

_MOST_NUMBERS = 4 * 10**6  # in the quadratic models
_ITERATIONS, _TOLERANCE = 12, 0.0


def saving_by_replanning(engine: Engine, policy: Policy, sampler: Sampler, size: float) -> float:
    """As a share of `size`, or 0 where this cannot tell.

    iLQR plans without noise, against which a good policy hedges. So the cost of noise is taken off the saving.
    """
    problem, n = engine.fbsde.problem, engine.fbsde.problem.state_dim
    count = min(RECIPE.replanned_starts, _MOST_NUMBERS // (problem.steps * (n + problem.control_dim) ** 2))
    if count < 16 or problem.jumps or not problem.several_starts:
        return 0.0
    starts, noise, _ = sampler.draw(2 * count)
    noisy = engine.forward(policy, starts, noise, RolloutParameters(), record=False).Y.mean()
    calm = engine.forward(policy, starts[:, ::2], 0 * noise[..., ::2], RolloutParameters()).J
    hedging = abs(noisy - calm.mean()) / size
    if not hedging < RECIPE.near or (model := open_model(problem)).control_makes_noise:
        return 0.0

    carries, outputs = (part.swapaxes(1, 2) for part in engine.paths())
    x = carries[..., :n]
    steps = zip(x, outputs, problem.times.tolist(), strict=False)
    raw = np.stack([heads.raw_control(problem, engine.fbsde.head, *step) for step in steps], axis=1)
    raw = raw if problem.u_max is not None else problem.clip_control(raw)
    paths = Trajectories(x.swapaxes(0, 1), raw, np.zeros((count, problem.steps + 1, 0)), calm, np.full(count, 1e-2))
    plans = improve(model, paths, _ITERATIONS, _TOLERANCE, competing=False)[0]
    return max(0.0, float((calm - plans.cost).mean() / size - hedging))
