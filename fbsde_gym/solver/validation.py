"""Score policies on fixed noise, and keep the best in the run."""

import math
import time
from typing import NamedTuple

import numpy as np

from fbsde_gym.evaluation.curves import CurvePoint
from fbsde_gym.solver.cycles import JUMP_BOOST, Descent
from fbsde_gym.solver.fbsde import Totals
from fbsde_gym.solver.networks import Policy
from fbsde_gym.solver.objectives import Chance, Paper, cost_size
from fbsde_gym.solver.run import Run
from fbsde_gym.solver.sampling import Sampler, roll_out

_LARGEST_WEIGHT = 1e6  # far beyond it, a good float32 score can be an accident of overflow
_VALIDATION, _VALUE = 2, 3  # random streams
_FEWEST, _MOST_STEPS = 1024, 10**7


class Score(NamedTuple):
    merit: float  # lower is better, and NaN is never best
    cost: float  # the criterion
    size: float
    roughness: float  # how far Y is from a constant, as a share of the cost. It is near 0 for an optimal policy.


def stream(seed: int, *key: int) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))


class Validator:
    def __init__(self, descent: Descent, run: Run, seed: int, began: float) -> None:
        self.descent, self.run, self.seed, self.began = descent, run, seed, began
        self.best = Score(math.inf, math.nan, 1.0, math.inf)
        self._sampler, self._paths = Sampler(descent.fbsde, stream(seed, _VALIDATION)), _FEWEST
        self._steps_before = run.history[-1].simulated_steps if run.history else 0

    def __call__(self, policy: Policy) -> Score:
        """Score `policy`, and keep it if it is the best."""
        score, run = self._score(policy), self.run
        if score.merit < self.best.merit:
            paper = self.descent.settings.objective == "paper"
            self.best, run.policy, run.value = score, policy.copy(), float(policy.weights[-1]) if paper else score.cost
        if math.isfinite(score.merit):
            steps = self._steps_before + self.descent.simulated_steps
            run.history.append(CurvePoint(time.perf_counter() - self.began, steps, score.cost))
        return score

    def sharpen(self) -> None:
        """Take as many paths as it needs to tell the best policy from one nearly as good."""
        problem, settings = self.descent.fbsde.problem, self.descent.settings
        wanted = (
            2e5 * self.best.roughness**2
            + 400 / settings.violation_rate * bool(problem.constraint)
            + 3e3 / (settings.cvar or math.inf)
        )
        paths = min(wanted, self._most_paths(self.run.policy))
        if paths > 2 * self._paths:
            self._paths = _FEWEST * int(paths / _FEWEST)
            again = self._score(self.run.policy)
            self.best = again if math.isfinite(again.merit) else self.best._replace(merit=math.inf)

    def fresh_estimate(self) -> tuple[float, Totals, np.ndarray | None]:
        """The best policy's criterion on new noise, as the best of many validations is a lucky one. To 0.05%."""
        paths = np.clip(
            max((self.best.roughness / 5e-4) ** 2, self._paths), _FEWEST, 2 * self._most_paths(self.run.policy)
        )
        if self.descent.fbsde.problem.several_starts or self.descent.fbsde.problem.jumps:
            paths = max(paths, self._most_paths(self.run.policy) / 2)
        totals, weights = self._roll_out(
            self.run.policy, Sampler(self.descent.fbsde, stream(self.seed, _VALUE)), int(paths)
        )
        return self.descent.criterion(totals, weights)[0], totals, weights

    def _most_paths(self, policy: Policy) -> float:
        shape = policy.architecture
        effort = (
            shape.steps
            * max(1.0, shape.layer_offsets[-1] / 1000)
            * (1 if self.descent.engine.name == "compiled" else 30)
        )
        return max(_FEWEST, _MOST_STEPS / effort)

    def _roll_out(self, policy: Policy, sampler: Sampler, paths: int) -> tuple[Totals, np.ndarray | None]:
        descent = self.descent
        totals, weights = roll_out(descent.engine, policy, sampler, paths, descent.knobs, JUMP_BOOST)
        descent.simulated_steps += totals.J.size * descent.fbsde.problem.steps
        return totals, weights

    def _score(self, policy: Policy) -> Score:
        problem, settings = self.descent.fbsde.problem, self.descent.settings
        totals, weights = self._roll_out(policy, self._sampler.rewound(), self._paths)
        Y, size = totals.Y, cost_size(totals.J)
        merit = cost = self.descent.criterion(totals, weights)[0]
        if settings.objective == "paper":
            merit = Paper(settings.weight_decay)(policy, totals).value if math.isfinite(cost) else math.nan
        elif problem.constraint is not None:
            merit += size * Chance(settings.violation_rate).penalty(totals.peak, weights)
        # Between different starts Y differs for good reason, so only a pair's two paths are compared.
        spread = np.diff(Y.reshape(-1, 2)).std() / 2 if problem.several_starts else Y.std()
        merit += self.descent.criterion.doubt(spread**2)[0]
        sound = math.isfinite(merit) and np.abs(policy.weights).max() < _LARGEST_WEIGHT
        return Score(merit if sound else math.nan, cost, size, float(np.nan_to_num(spread / size, nan=np.inf)))
