"""What a typical control changes. That is the scale of a state or a cost which stays at 0, as in a hover."""

import numpy as np

from fbsde_gym.problems.problem import Problem

ROUNDING = 1e-12  # of terms that cancel, as thrust and gravity do
_STEPS = 5


def reach_of_states(problem: Problem) -> np.ndarray:
    """(n,): how far a typical control soon moves each state from x0."""
    axes = np.vstack([np.eye(problem.control_dim), -np.eye(problem.control_dim)])
    u, x = problem.clip_control(problem.idle_control + problem.control_size * axes), np.tile(problem.x0, (len(axes), 1))
    with np.errstate(all="ignore"):
        for t in problem.times[:_STEPS].tolist():
            x = problem.dynamics(x, u, t)[0]
        return np.asarray(np.nan_to_num(np.ptp(x, axis=0), posinf=0))


def reach_of_the_cost(problem: Problem) -> float:
    """How far a typical control changes the running cost at x0, for each second."""
    u = problem.clip_control(problem.idle_control + np.outer([0, 1, -1], problem.control_size))
    return float(np.nan_to_num(np.ptp(problem.cost(problem.x0, u)), posinf=0))
