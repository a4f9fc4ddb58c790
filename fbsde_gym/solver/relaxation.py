"""An endless task with no discount, or with an exit that is a failure, as a task that a plan and a critic can take."""

import numpy as np

from fbsde_gym.control.networks import Policy
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver.engines import Engine
from fbsde_gym.solver.fbsde import RolloutParameters
from fbsde_gym.solver.recipe import RECIPE
from fbsde_gym.solver.sampling import Sampler

_PATHS = 256


def relaxed(problem: Problem) -> Problem | None:
    """With a discount and no exit. None where an exit may be what the policy should seek."""
    if not problem.is_endless or problem.is_discounted or problem.choices is not None:
        return None
    if problem.terminate is not None and not _staying_pays(problem):
        return None
    steps = min(problem.steps / 2, RECIPE.relaxed_steps)
    return problem.without_exit.rebuilt(discount=min(1 / steps, 0.1) / problem.dt, cutoff=None)


def _staying_pays(problem: Problem) -> bool:
    """Whether to stay at x0 beats every exit, under a cost that tells the states about it apart."""
    here, *near = problem.cost(np.vstack([problem.x0, problem.probe_states]), problem.idle_control)
    return problem.g.constant is not None and here * problem.duration < problem.g.constant.item() and np.ptp(near) > 0


def ever_exits(engine: Engine, policy: Policy, sampler: Sampler) -> bool:
    if engine.fbsde.problem.terminate is None:
        return False
    engine.forward(policy, *sampler.draw(_PATHS)[:2], RolloutParameters())
    return bool(engine.fbsde.rows(engine.carry(policy.architecture.steps), "ended").any())
