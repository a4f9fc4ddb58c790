"""The range of each of the policy's inputs that training covered."""

from typing import NamedTuple

import numpy as np

from fbsde_gym.problems.problem import Problem
from fbsde_gym.tracing.arrays import Array, namespace


class TrainedRange(NamedTuple):
    """Each has an entry for every feature of the state, and is infinite where there is no limit.

    Beyond `low` and `high` the controller says that it is outside. The policy is shown nothing beyond `floor` and
    `ceiling`, so a goal that is too far away looks like the farthest one that it knows, as under a reference governor.
    """

    low: np.ndarray
    high: np.ndarray
    floor: np.ndarray
    ceiling: np.ndarray

    def clipped(self, features: Array) -> Array:
        if not np.isfinite([self.floor, self.ceiling]).any():
            return features
        xp, limits = namespace(features), enumerate(zip(self.floor.tolist(), self.ceiling.tolist(), strict=True))
        columns = [xp.clip(features[..., i], *ends) if ends[1] < np.inf else features[..., i] for i, ends in limits]
        return xp.stack(columns, axis=-1)

    def excess(self, features: Array) -> Array:
        """(..., features): the distance from the middle, in half-widths. Above 1 it is outside."""
        limited = np.isfinite(self.high)
        low, high = (np.where(limited, side, 0.0) for side in (self.low, self.high))
        return abs(features - (low + high) / 2) * (2 * limited / np.maximum(high - low, 1e-30))

    @property
    def interior(self) -> tuple[list[float], list[float]]:
        """Within these, the range changes nothing."""
        return np.maximum(self.low, self.floor).tolist(), np.minimum(self.high, self.ceiling).tolist()


def outside_the_range(task: Problem, trained: TrainedRange, state: np.ndarray, feature: int) -> str:
    """The warning, for a state of the fully observed problem, in the user's own units."""
    problem, at, box = task.fully_observed, task.layout, task.parameter_box
    i, (shift, unit), fix = problem.geometry.owners[feature], np.zeros((2, problem.state_dim)), "the starts"
    unit[:], shift[at["parameters"]], unit[at["parameters"]] = 1, box.middle, box.unit
    unit[at["disturbances"]] = task.disturbances[task.disturbances > 0]
    for name, argument in {"constants": "vary", "disturbances": "disturbances", "parameters": "parameters"}.items():
        fix = f"its range in {argument}" if at[name].start <= i < at[name].stop else fix
    value, low, high = shift[i] + unit[i] * np.array([state[i], trained.low[feature], trained.high[feature]])
    is_turned = i in problem.geometry.owners[problem.state_dim :]
    return (
        f"The controller is outside the range that it trained on: {problem.state_names[i]} is {value:.4g}"
        + f", beyond {low:.4g} to {high:.4g}" * (not is_turned)
        + f". It may do poorly there. Widen {fix}, and train again. This is said only once."
    )
