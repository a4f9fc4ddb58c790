"""What a pathwise gradient cannot see of a problem, near the paths of a policy. Policy iteration can."""

import numpy as np

from fbsde_gym.control import heads
from fbsde_gym.control.networks import Policy
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver.discontinuities import find_jump, may_jump
from fbsde_gym.solver.engines import Engine
from fbsde_gym.solver.fbsde import RolloutParameters
from fbsde_gym.solver.recipe import RECIPE
from fbsde_gym.solver.sampling import Sampler

FLAT = "the cost is flat about doing nothing"
_PATHS, _TIMES = 128, 8
_NEAR, _NEARER = 1e-3, 1e-5  # of a control's size
_NUDGES, _PUSHES = np.array([0.1]), np.linspace(0.1, 1, 32)  # likewise


def by_declaration(problem: Problem) -> str:
    if problem.choices is not None:
        return "the controls are choices"
    if problem.terminate is not None:
        return "episodes end on a condition"
    return "no discount sets how far to plan" * (problem.is_endless and not problem.is_discounted)


def blind_spot(engine: Engine, policy: Policy, sampler: Sampler, size: float, idles: bool) -> str:
    """A clause, or an empty string. A policy `idles` if it does no better than zero control."""
    problem = engine.fbsde.problem
    if (declared := by_declaration(problem)) or not (idles or may_jump(problem)):
        return declared
    engine.forward(policy, *sampler.draw(_PATHS)[:2], RolloutParameters())
    carries, outputs = engine.paths()
    x, times = engine.fbsde.rows(carries, "x"), problem.times.tolist()
    u = np.stack([heads.control(problem, engine.fbsde.head, *at) for at in zip(x, outputs.mT, times, strict=False)], 1)
    x = x.swapaxes(0, 1)
    if jump := find_jump(problem, x, problem.clip_control(u), size, idles):
        return jump[0].lower() + jump[1:]
    if _has_a_kink(problem, x, size):
        return "the cost has a kink at zero control"
    # A constraint has a gradient of its own, so only a cost that changes further off is a reason to explore.
    return FLAT * (idles and is_flat(problem) and not (problem.constraint and is_flat(problem, _PUSHES)))


def _has_a_kink(problem: Problem, x: np.ndarray, size: float) -> bool:
    """As |u| has. Its second difference then shrinks only in proportion to the step."""
    idle, (low, high), axes = problem.idle_control, problem.model.bounds, np.diag(problem.control_size)
    axes = axes[(low < idle) & (idle < high)]
    for k in np.unique(np.linspace(0, problem.steps - 1, _TIMES).astype(int)).tolist() if len(axes) else ():
        moves = np.multiply.outer(np.outer([_NEAR, _NEARER], [1, -1, 0]), axes)
        costs = problem.cost(x[:8, k, None, None, None], idle + moves, k * problem.dt) * problem.time_ahead / size
        near, nearer = ((costs[:, :, 0] + costs[:, :, 1] - 2 * costs[:, :, 2]) / np.c_[[_NEAR, _NEARER]]).swapaxes(0, 1)
        if ((nearer > RECIPE.discontinuity) & (nearer > near / 2)).any():
            return True
    return False


def is_flat(problem: Problem, sizes: np.ndarray = _NUDGES) -> bool:
    """Whether such controls lead to states that cost just what those of doing nothing do, beside their own cost."""
    rng, step, m = np.random.default_rng(0), problem.dynamics, problem.control_dim
    nudges = problem.control_size * np.kron(np.c_[np.r_[sizes, -sizes]], np.eye(m))
    nudges = np.vstack([np.zeros(m), nudges])
    u = problem.clip_control(problem.idle_control + nudges).repeat(_TIMES, axis=0)
    x, idle = np.tile(problem.draw_starts(rng, _TIMES), (len(nudges), 1)), np.tile(u[0], (len(u), 1))
    of_states, of_controls = np.zeros((2, len(u)))
    for t, weight in zip(problem.times.tolist(), problem.weights, strict=True):
        resting = problem.cost(x, idle, t)
        of_states += weight * problem.dt * resting
        of_controls += weight * problem.dt * np.abs(problem.cost(x, u, t) - resting)
        noise = {name: np.tile(part, (len(nudges), 1)) for name, part in step.sample(rng, _TIMES).items()}
        x = step(x, u, t, **noise)[0]
    of_states = (of_states + problem.g(x)).reshape(len(nudges), -1)
    return bool(np.abs(of_states - of_states[0]).max() <= RECIPE.flat * of_controls.max())
