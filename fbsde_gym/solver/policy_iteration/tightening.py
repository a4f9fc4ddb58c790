"""Constraint tightening, as in output-feedback MPC: a policy that is told the state leaves room for an estimator."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fbsde_gym.control.controller import Controller
from fbsde_gym.control.networks import Policy
from fbsde_gym.control.predictor import NetworkPolicy, Predictor
from fbsde_gym.evaluation.episodes import run_episodes
from fbsde_gym.solver.diagnosis import diagnosis_seeds
from fbsde_gym.solver.objectives import violation_shares
from fbsde_gym.solver.validate import ValidationPaths

_VIOLATIONS = 80  # expected at the allowed rate, which measures it to about a tenth
_RANGE, _HALVINGS = (1e-5, 1.0), 9  # in the constraint's own scale


@dataclass(frozen=True)
class Tightening:
    controller: Controller  # with the estimator

    def for_policy(self, deployed: Policy, trained: Policy, paths: ValidationPaths) -> float:
        """The margin that the policy, told the state, breaks as often as it breaks the constraint behind its estimator.

        `trained` is `deployed` in the form that the engine of `paths` takes.
        """
        task, rate = self.controller.task, paths.settings.violation_rate
        count = 0 if task.is_discounted else math.ceil(_VIOLATIONS / rate)  # then every step counts
        seeds = diagnosis_seeds(task, count, draw=3, room=5)
        behind = run_episodes(Predictor(self.controller, NetworkPolicy(deployed)), task, seeds).violation_rate
        if not behind:
            return float(paths.parameters.tightening)
        paths, (low, high) = replace(paths, count=min(paths.count, max(count, 256))), _RANGE
        for _ in range(_HALVINGS):
            middle = math.sqrt(low * high)
            totals, weights = tightened(paths, middle).roll_out(trained)
            told = np.average(violation_shares(task, totals.peak), weights=weights)
            low, high = (middle, high) if told < behind else (low, middle)
        return low


def tightened(paths: ValidationPaths, margin: float) -> ValidationPaths:
    return replace(paths, parameters=paths.parameters._replace(tightening=margin))
