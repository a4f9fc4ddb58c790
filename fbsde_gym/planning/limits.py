"""What a plan cannot do."""

import numpy as np

from fbsde_gym.problems.problem import Problem


def obstacle_to_a_plan(problem: Problem) -> str:
    """Why iLQR does not apply, or an empty string."""
    fix = "Use FBSDEAgent, DPAgent or PPO."
    if problem.choices is not None:
        return f"iLQR and MPC move the control by its gradient, so they take no choices. {fix}"
    if problem.is_endless and not problem.is_discounted:
        return f"iLQR and MPC plan for a set time, so they take no infinite horizon without a discount. {fix}"
    return ""


def of_the_exit(problem: Problem, x: np.ndarray) -> list[str]:
    """A warning, if the planned states x (steps, n) end the episode."""
    if problem.terminate is None or not (ended := problem.terminate(x[1:]) >= 0).any():
        return []
    return [
        f"The plan meets terminate at t = {(ended.argmax() + 1) * problem.dt:g}, but iLQR plans as if the episode went "
        "on, so it may be far from optimal. Use FBSDEAgent."
    ]
