"""FBSDE as a model-based learner: it knows the costs, and sees the dynamics only through `reset` and `step`."""

import time
import warnings
from typing import Any, Self

import numpy as np

from fbsde_gym.agents.fbsde import FBSDEAgent
from fbsde_gym.checks import FBSDEWarning, InputError, as_count, as_seed
from fbsde_gym.envs.sources import as_problem
from fbsde_gym.envs.vector import SDEVectorEnv
from fbsde_gym.evaluation.curves import CurvePoint
from fbsde_gym.evaluation.episodes import TRAINING_STREAM, episode_seeds, evaluate
from fbsde_gym.problems import observation
from fbsde_gym.problems.fitting.stored import known_parts
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver.scales import control_sizes

_SHARES = (0.1, 0.1, 0.15, 0.25, 0.4)  # of the steps, by round
_DITHER = 0.25  # of the controls' own size
_SMOOTHING = 0.8  # of random actions from step to step, so that they move the state
_QUICK_ITERATIONS = 600  # before the last round
_FAR_OFF = 3.0  # times the running cost at the start, or that of the cheapest steps
_LEAST_KEPT = 0.15  # of a round's steps


def obstacle(problem: Problem) -> str:
    """Why this agent does not apply, or an empty string."""
    if problem.simulator is not None or problem.reconstruct is not None:
        return "This agent fits the state itself, so it takes no reconstruct, and none of Gymnasium's own tasks."
    if problem.needs_estimator:
        return "A fit needs whole states, so this agent takes no observe, sensor_noise, delay, vary or disturbances."
    switches = problem.terminate is not None or problem.choices is not None
    if problem.parameters or problem.is_incremental or problem.quaternions or switches:
        return (
            "This agent explores by itself, and takes no parameters, du_max, du_weight, quaternions, terminate or "
            "choices. Fit your own logs with Problem.from_data."
        )
    return ""


class LearntAgent:
    """Alternates between collecting episodes from the task's own start, fitting a model, and training on it."""

    def __init__(self, env: Any, *, seed: int = 0, total_steps: int | None = None) -> None:
        self.problem, self.seed = as_problem(env), as_seed(seed)
        if reason := obstacle(self.problem):
            raise InputError(reason)
        usual = 30_000 if self.problem.state_dim <= 2 else 200_000
        self.total_steps = as_count("total_steps", usual if total_steps is None else total_steps, 10**9)
        self.history: list[CurvePoint] = []
        self.agent: Any = None  # the FBSDEAgent of the last fitted model

    def learn(self) -> Self:
        problem, rng, began = self.problem, np.random.default_rng(self.seed), time.perf_counter()
        data: list[tuple[np.ndarray, ...]] = []
        spent, size = 0, problem.control_size
        for number, share in enumerate(_SHARES, start=1):
            episodes = max(1, int(share * self.total_steps / problem.steps))
            x, u, x_next, costs = self._collect(episodes, size, rng)
            spent += episodes * problem.steps
            self.history.append(CurvePoint(time.perf_counter() - began, spent, float(np.median(costs.sum(axis=0)))))
            kept = _before_straying(costs) & np.isfinite(x_next).all(axis=-1)
            data.append((x[kept], u[kept], x_next[kept]))
            last = number == len(_SHARES)
            with warnings.catch_warnings(action=None if last else "ignore", category=FBSDEWarning):
                warnings.filterwarnings("ignore", "The model is unstable")  # here feedback does hold the plant
                joined = map(np.concatenate, zip(*data, strict=True))
                model = Problem.from_data(*joined, seed=self.seed, outliers="keep", **known_parts(problem))
                self.agent = FBSDEAgent(model, seed=self.seed).learn(None if last else _QUICK_ITERATIONS)
            if self.agent.interrupted:
                raise KeyboardInterrupt
            used = control_sizes(model, evaluate(self.agent, model, 32).controls.swapaxes(0, 1))
            size = size if used is None else used
        return self

    def predict(self, *arguments: Any, **options: Any) -> tuple[np.ndarray, Any]:
        return self.agent.predict(*arguments, **options)

    def _collect(self, episodes: int, size: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """x, u, next x and the cost, each by step and episode. Each episode has its own amount of dither."""
        problem, env = self.problem, SDEVectorEnv(self.problem, episodes)
        observations, _ = env.reset(seed=episode_seeds(int(rng.integers(2**32)), TRAINING_STREAM, episodes))
        share = 2 * _DITHER * rng.random((episodes, 1)) if self.agent else 10 ** rng.uniform(-1.5, 0, (episodes, 1))
        dither, over, steps = np.zeros((episodes, problem.control_dim)), np.zeros(episodes, dtype=bool), []
        for _ in range(problem.steps):
            dither = _SMOOTHING * dither + (1 - _SMOOTHING**2) ** 0.5 * rng.normal(size=dither.shape)
            with warnings.catch_warnings(action="ignore", category=FBSDEWarning):  # to explore is to leave the range
                u = self.predict(observations)[0] if self.agent else problem.idle_control
            u = problem.clip_control(u + size * share * dither)
            x, (observations, rewards, _, _, info) = observation.readings(problem, observations), env.step(u)
            over |= info["diverged"]
            steps.append((x, u, np.where(over[:, None], np.nan, observation.readings(problem, observations)), -rewards))
        return tuple(np.array(part, dtype=float) for part in zip(*steps, strict=True))


def _before_straying(costs: np.ndarray) -> np.ndarray:
    """The steps before an episode strays far off. Fitting a tumble would cost precision where it matters."""
    worst_so_far = np.maximum.accumulate(np.vstack([costs[:1], costs[:-1]]), axis=0)
    return np.asarray(worst_so_far <= _FAR_OFF * max(np.median(costs[0]), np.quantile(worst_so_far, _LEAST_KEPT)))
