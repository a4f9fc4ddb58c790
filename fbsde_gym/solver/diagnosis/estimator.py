"""What the sensors cost a policy, and whether its estimator can be trusted."""

from typing import Any, NamedTuple

import numpy as np

from fbsde_gym.control.kalman import KalmanFilter
from fbsde_gym.control.predictor import Predictor
from fbsde_gym.envs.vector import SDEVectorEnv
from fbsde_gym.evaluation.episodes import run_episodes
from fbsde_gym.evaluation.results import figure
from fbsde_gym.problems import observation
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver.recipe import RECIPE
from fbsde_gym.tracing.arrays import Array, namespace

_PATHS = 4  # along which the sensors' information is summed


class EstimatorCheck(NamedTuple):
    informed_cost: float | None = None  # if the policy were told the state and the constants
    warnings: list[str] = []  # noqa: RUF012


class _Run(NamedTuple):
    """By step and episode."""

    costs: np.ndarray
    parameters: np.ndarray  # scaled, and the same at every step
    states: np.ndarray  # with the scaled constants
    means: np.ndarray  # the filter's forecasts of them
    covariances: np.ndarray  # of the first few episodes
    variances: np.ndarray
    controls: np.ndarray


def check_estimator(
    agent: Predictor, problem: Problem, seeds: list[int], offset: float, starts: Any = None
) -> EstimatorCheck:
    """`offset` is the part of the cost that no control changes. `starts` are of the augmented problem."""
    if not problem.needs_filter:
        return EstimatorCheck()
    plant, warnings = problem.augmented, []
    assert agent.controller.estimator is not None
    kalman = agent.controller.estimator.filter
    informed = _costs(plant.rebuilt(observe=None, sensor_noise=0.0), agent, seeds, starts)
    run, size = _follow(agent, problem, seeds, starts), np.abs(informed - offset).mean()
    spread = np.nan_to_num(np.maximum(run.states.std(axis=(0, 1)), run.states[0].std(axis=0)))
    unseen = _unseen(kalman, plant, run, spread) if _is_dearer(run.costs, informed, size) else np.zeros(0, dtype=int)
    if unseen.size and _is_dearer(
        run.costs,
        better := _costs(_also_reading(plant, np.r_[unseen, kalman.n : plant.state_dim]), agent, seeds, starts),
        size,
    ):
        warnings.append(
            f"The sensors cannot see {', '.join(plant.state_names[i] for i in unseen)}, and that matters: the policy "
            f"costs {figure(run.costs.mean())}, and would cost {figure(better.mean())} if it were told. Add a sensor "
            "to observe, or lower sensor_noise."
        )
    reckoned = run.variances + (1e-3 * spread) ** 2 + 1e-300
    errors = np.mean(kalman.geometry.difference(run.states, run.means) ** 2 / reckoned, axis=0)
    lost = ~(errors <= RECIPE.lost_track**2)
    if _is_dearer(np.where(lost.any(axis=1), run.costs, informed), informed, size, significant=False):
        warnings.append(
            f"The Kalman filter loses track of {plant.state_names[lost.sum(axis=0).argmax()]} in "
            f"{lost.any(axis=1).mean():.0%} of episodes: its errors are far larger than it reckons. The policy costs "
            f"{figure(run.costs.mean())}, against {figure(informed.mean())} if it were told the state. Narrow the "
            "starts or the ranges in vary, or add a sensor."
        )
    return EstimatorCheck(float(informed.mean()), warnings)


def _is_dearer(costs: np.ndarray, others: np.ndarray, size: float, significant: bool = True) -> bool:
    """A few episodes that fail count for a fixed amount each, or their own variance would excuse them."""
    excess = np.nan_to_num(costs - others, nan=np.inf).clip(-10 * size, 10 * size)
    chance = 2 * significant * excess.std() / len(excess) ** 0.5
    return bool(excess.mean() > max(RECIPE.estimate_matters * size, chance))


def _costs(plant: Problem, agent: Predictor, seeds: list[int], starts: Any) -> np.ndarray:
    return run_episodes(Predictor(agent.controller.for_task(plant), agent.policy), plant, seeds, starts).costs


def _also_reading(plant: Problem, states: np.ndarray) -> Problem:
    def observe(x: Array, t: Any) -> Array:
        return namespace(x).concatenate([plant.readings(x, t), x[..., states.tolist()]], axis=-1)

    return plant.rebuilt(observe=observe, sensor_noise=np.pad(plant.sensor_noise, (0, len(states))))


def _follow(agent: Predictor, task: Problem, seeds: list[int], starts: Any) -> _Run:
    """On the augmented problem, whose episodes are those of its variants here. One that has ended counts as exact."""
    controller, plant, count, rows = agent.controller, task.augmented, len(seeds), []
    assert controller.estimator is not None
    env, running, costs = SDEVectorEnv(plant, count), np.ones(count, dtype=bool), np.zeros(count)
    seen, state, kalman = (
        env.reset(seed=seeds, options=None if starts is None else {"state": starts})[0],
        None,
        controller.estimator.filter,
    )
    (x, scaled), (mean, covariance) = np.hsplit(env.state, [kalman.n]), (np.tile(a, (count, 1)) for a in kalman.prior)
    given, unread = task.parameter_box.unscaled(scaled), np.full((count, task.observed_dim), np.nan)
    as_asked = np.full((count, task.action_dim), np.nan)
    for k, weight in enumerate(plant.weights):
        u, state = agent.predict(np.insert(seen, [task.observed_dim] * task.parameter_dim, given, axis=1), state)
        seen, rewards, ended, _, _ = env.step(u)
        variances = covariance[:, kalman.diagonal]
        rows.append((x, np.where(running[:, None], mean, x), covariance[:_PATHS], variances, env.applied))
        costs, running = costs - running * rewards * weight, running & ~ended
        belief = controller.memory.split(memory := agent.recall(state, np.zeros(count, dtype=bool))[1])
        if not task.delay:  # the forecast is what it believes without the next readings
            steps, blind = (
                np.full(count, min(k + 1, task.steps - 1)),
                observation.build(task, np.hstack([unread, given]), k),
            )
            belief = controller.context.split(controller.stages["before"](steps, memory, blind, as_asked))
        x, mean, covariance = (
            np.where(running[:, None], env.state[:, : kalman.n], x),
            belief["mean"],
            belief["covariance"],
        )
    return _Run(costs, scaled, *map(np.array, zip(*rows, strict=True)))


def _unseen(kalman: KalmanFilter, plant: Problem, run: _Run, spread: np.ndarray) -> np.ndarray:
    """The states in which even a large error at the start would go unnoticed, by the readings' Fisher information."""
    errors = np.tile(np.diag(np.where(spread > 0, RECIPE.large_error * spread, 1.0)), (_PATHS, 1, 1))
    roots: Any = np.tile(np.eye(kalman.n), (_PATHS, 1, 1))  # of the information, which QR keeps accurate
    steps = zip(plant.times.tolist(), run.means[:, :_PATHS], run.covariances, run.controls[:, :_PATHS], strict=True)
    given = run.parameters[:_PATHS]
    for t, mean, covariance, u in steps:
        expected, P = plant.readings(np.hstack([mean, given]), t), kalman.unpacked(covariance)
        H = kalman.sensed(mean, covariance, expected, t, given)[1]
        # Differences resolve no more than this, however exact the sensors are.
        resolution = (1e-5 * (np.abs(H) @ np.abs(errors)).max(axis=-1)) ** 2 + (1e-7 * expected) ** 2 + 1e-300
        S = H @ P @ H.mT + (kalman.sensors.variances + resolution)[..., None] * np.eye(plant.observed_dim)
        try:
            whitened = np.linalg.solve(np.linalg.cholesky(S), H @ errors)
        except np.linalg.LinAlgError:  # the filter has overflowed
            break
        A = kalman.transition(mean, covariance, u, t, given)[1]
        errors = A @ (errors - P @ H.mT @ np.linalg.solve(S, H @ errors))
        if not np.isfinite(errors).all():
            break
        roots = np.linalg.qr(np.concatenate([roots, whitened], axis=1), mode="r")
    left = (np.linalg.inv(roots) ** 2).sum(axis=-1).min(axis=0)  # the share of each error's variance
    return np.flatnonzero((left > RECIPE.unseen_share) & (spread > 0))
