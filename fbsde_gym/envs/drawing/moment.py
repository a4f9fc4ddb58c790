"""What a scene is given to draw."""

from typing import NamedTuple

import numpy as np

from fbsde_gym.problems.problem import Problem


class Moment(NamedTuple):
    states: np.ndarray  # (k + 1, n), up to now
    u: np.ndarray
    t: float
    kick: np.ndarray | None  # (n,), of a gust that has just struck
    parameters: np.ndarray = np.zeros((1, 0))  # (k + 1, any), in their own units

    def target(self, problem: Problem) -> np.ndarray:
        """Of a built-in system, which may be a parameter."""
        assert problem.target is not None
        moving = problem.parameter_box.layout.split(self.parameters[-1]).get("target", problem.target)
        return np.asarray(moving if moving.shape == problem.target.shape else problem.target)

    def forbidden(self, problem: Problem, places: np.ndarray) -> np.ndarray:
        """Whether the constraint would break if the first states were `places` (..., p) and the rest were zero."""
        states = np.zeros((*places.shape[:-1], problem.state_dim))
        states[..., : places.shape[-1]] = places
        if problem.constraint is None:
            return np.zeros(places.shape[:-1], dtype=bool)
        return np.asarray(problem.violation(states, self.t) > 0)
