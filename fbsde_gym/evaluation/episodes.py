"""Measure an agent's cost in the environment."""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any, Protocol

import numpy as np

from fbsde_gym.checks import MAX_BATCH, InputError, as_count, as_seed, check_memory, warn
from fbsde_gym.envs.episode import Trajectory
from fbsde_gym.envs.sources import Task, open_source, problem_of
from fbsde_gym.envs.vector import SDEVectorEnv
from fbsde_gym.envs.wrappers import is_bare, layers
from fbsde_gym.evaluation.drivers import driving
from fbsde_gym.evaluation.results import Evaluation as Evaluation
from fbsde_gym.evaluation.returns import run_in_simulators, simulators
from fbsde_gym.problems import horizon, observation
from fbsde_gym.problems.problem import Problem

# Separate streams of one seed, so that no evaluation meets noise that training or selection has seen.
TEST_STREAM, SELECTION_STREAM, TRAINING_STREAM = 101, 102, 103
_PROBED_STEPS = 200
_LONGEST = 100  # times the problem's steps, after which a wrapper is taken never to end an episode


class Agent(Protocol):
    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, Any]: ...


def evaluate(agent: Agent, env: Task, episodes: int = 128, seed: int = 0) -> Evaluation:
    """Score anything with SB3's `predict`. The same seed gives every agent the same noise.

    A cost is minus the sum of the rewards that `env` gives, through all its wrappers. A bare environment runs
    as one batch, which is far quicker and gives the same numbers. Under an infinite horizon the sum is discounted.
    One of Gymnasium's own tasks runs in Gymnasium, and its cost is minus its plain return.

    Args:
        agent: anything whose `predict(observation, state, episode_start, deterministic)` gives (actions, state).
        env: the task: an ID, an environment, a `Problem`, a TOML file or "file.py:name".
        episodes: how many to run. By default 128.
        seed: fixes their starts and their noise. By default 0.

    Returns:
        Their costs, paths and statistics.

    Raises:
        ValueError: if the agent has no `predict`, or its actions have another shape or are not finite.

    Examples:
        >>> from fbsde_gym import FBSDEAgent
        >>> task = "FBSDEQuadcopter-v0"
        >>> result = evaluate(FBSDEAgent.pretrained(task), task)
        >>> round(result.mean_cost, 1), result.states.shape
        (3.1, (128, 101, 12))
    """
    if not callable(getattr(agent, "predict", None)):
        raise InputError(f"The agent needs a predict method, and {type(agent).__name__} has none.")
    return score(agent, open_source(env), episode_seeds(seed, TEST_STREAM, episodes))


def score(agent: Agent, env: Any, seeds: list[int]) -> Evaluation:
    problem = env if isinstance(env, Problem) else problem_of(env)
    _check_fit(agent, env, problem)
    if problem.simulator is not None:
        envs = simulators(env, problem, len(seeds))
        return run_in_simulators(partial(_act, agent), envs, problem, seeds, _blank_records(problem, len(seeds)))
    if env is problem or is_bare(env):
        return run_episodes(agent, problem, seeds)
    return _run_through(agent, env, problem, seeds)


def episode_seeds(seed: int, stream: int, episodes: int) -> list[int]:
    sequence = np.random.SeedSequence(as_seed(seed), spawn_key=[stream])
    return list(sequence.generate_state(as_count("episodes", episodes, MAX_BATCH), np.uint64).tolist())


def run_episodes(agent: Agent, problem: Problem, seeds: list[int], starts: np.ndarray | None = None) -> Evaluation:
    count = len(seeds)
    costs, states, controls, successes, jumped, lengths = _blank_records(problem, count)
    env, memory, running = SDEVectorEnv(problem, count), None, np.ones(count, dtype=bool)
    observations = env.reset(seed=seeds, options=None if starts is None else {"state": starts})[0]
    states[:, 0], scaled, paid = env.state, env.scaled_constants, []
    signals = np.broadcast_to(env.signals[:, None], (count, problem.steps + 1, env.signals.shape[1]))
    for k, weight in enumerate(problem.weights):
        # A diverged copy restarts, so an agent with memory must be told.
        actions, memory = _act(agent, observations, memory, env.starting)
        observations, rewards, ended, _, info = env.step(actions)
        states[:, k + 1], controls[:, k] = env.state, env.applied
        if not running.all():
            states[~running, k + 1], controls[~running, k] = states[~running, k], 0.0
        costs -= weight * np.where(running, rewards, 0.0)
        if problem.is_endless:
            paid.append(np.where(running, -rewards, 0.0))
        jumped[:, k] = running & info.get("jumped", False)
        successes |= running & info.get("is_success", False)
        lengths += running
        if not (running := running & ~ended).any() and k + 1 < problem.steps:
            states[:, k + 2 :], paid = states[:, k + 1, None], []
            break
    outcomes = successes if problem.success else None
    remainders = np.where(running, horizon.remainders(problem.step_discount, np.array(paid)), 0.0) if paid else None
    return Evaluation(problem, costs, states, controls, outcomes, seeds, jumped, lengths, scaled, remainders, signals)


def on_finer_steps(agent: Agent, problem: Problem, seeds: list[int]) -> Evaluation | None:
    """The same episodes on a stand-in for the plant in continuous time. None for a model that is a step itself."""
    if problem.is_discrete or problem.fit is not None or problem.simulator is not None:
        return None
    try:
        finer, x = problem.on_finer_steps(), problem.x0[None]
        with np.errstate(all="ignore"):
            timed = problem.transforms or any(each.uses_time for each in problem.model.functions)
            for t in problem.times[:: -1 - problem.steps // (_PROBED_STEPS if timed else 1)].tolist():
                finer.step(x, problem.idle_control[None], np.zeros(problem.noise_dim), t)
    except Exception:  # it has no value between the steps, as a table may not
        return None
    return run_episodes(with_finite_actions(agent.predict), finer, seeds)


def with_finite_actions(predict: Callable[..., Any]) -> Agent:
    """For a check that must charge a policy for breaking down, where the environment would refuse its actions."""
    agent = SimpleNamespace(predict=predict)

    def finite(observations: np.ndarray, state: Any, episode_start: Any, **_: Any) -> tuple[np.ndarray, Any]:
        actions, state = _act(agent, observations, state, episode_start)
        return np.nan_to_num(actions), state

    return SimpleNamespace(predict=finite)


def run_feedback(
    law: Callable[[np.ndarray, int], np.ndarray], problem: Problem, episodes: int, seed: int = 0
) -> Evaluation:
    """Episodes of `law(x, step)`, on noise that `evaluate` never uses."""

    def predict(observations: np.ndarray, state: int | None, **_: Any) -> tuple[np.ndarray, int]:
        u = law(observation.readings(problem, observations).astype(float), state or 0)
        return problem.action_for(u), (state or 0) + 1

    return run_episodes(SimpleNamespace(predict=predict), problem, episode_seeds(seed, SELECTION_STREAM, episodes))


def _run_through(agent: Agent, env: Any, problem: Problem, seeds: list[int]) -> Evaluation:
    """In rounds of one episode for each copy."""
    costs, states, controls, successes, jumped, lengths = _blank_records(problem, len(seeds))
    scaled, remainders = np.zeros((len(seeds), len(problem.vary))), np.zeros(len(seeds))
    signals = np.zeros((*states.shape[:2], problem.layout.size - problem.state_dim - len(problem.vary)))
    with driving(env) as driver:
        for first in range(0, len(seeds), driver.copies):
            rows = np.arange(first, first + driver.copies)
            observations, memory = driver.reset([seeds[row % len(seeds)] for row in rows]), None
            running, ended, paid = rows < len(seeds), np.ones(driver.copies, dtype=bool), []
            for _ in range(_LONGEST * problem.steps):
                actions, memory = _act(agent, observations, memory, ended)
                observations, rewards, ended, succeeded = driver.step(actions)
                costs[rows[running]] -= rewards[running]
                if problem.is_endless:
                    paid.append(-np.array(rewards, dtype=float))
                for copy in np.flatnonzero(running & ended).tolist():
                    row, path = first + copy, driver.trajectory(copy)
                    k = lengths[row] = len(path.controls)
                    states[row, : k + 1], controls[row, :k], jumped[row, :k] = path
                    states[row, k + 1 :], successes[row] = path.states[-1], succeeded[copy]
                    scaled[row, : len(path.scaled_constants)] = path.scaled_constants
                    if path.signals.size:
                        signals[row, : k + 1], signals[row, k + 1 :] = path.signals, path.signals[-1]
                    if problem.is_endless:
                        costs[row], remainders[row] = _discounted(problem, np.array(paid)[:, copy], path)
                if not (running := running & ~ended).any():
                    break
            else:
                raise InputError(f"An episode has not ended after {_LONGEST} horizons. Check the wrappers' flags.")
    outcomes = successes if problem.success else None
    left_out = remainders if problem.is_endless else None
    return Evaluation(problem, costs, states, controls, outcomes, seeds, jumped, lengths, scaled, left_out, signals)


def _discounted(problem: Problem, costs: np.ndarray, path: Trajectory) -> tuple[float, float]:
    """An episode's cost, and what its end leaves out. A wrapper's step may be several of the problem's."""
    factor = problem.step_discount ** (len(path.controls) / len(costs) or 1)
    cost, rest = float(costs @ horizon.weights(factor, len(costs))), horizon.remainders(factor, costs[:, None]).item()
    whole = np.hstack([path.states[-1], path.scaled_constants, path.signals[-1]])
    exited = problem.terminate is not None and problem.augmented.terminate(whole) >= 0
    return cost, 0.0 if exited or (np.abs(path.states[-1]) >= problem.state_limit).any() else rest


def _blank_records(problem: Problem, count: int) -> tuple[np.ndarray, ...]:
    steps, n, m = problem.steps, problem.state_dim, problem.control_dim
    check_memory("The trajectories", 8 * count * steps * (n + m + problem.plant.noise.size), "Use fewer episodes.")
    # Stored step by step, which is how they are written.
    paths = np.empty((steps + 1, count, n)).swapaxes(0, 1), np.zeros((steps, count, m)).swapaxes(0, 1)
    return np.zeros(count), *paths, np.zeros(count, bool), np.zeros((count, steps), bool), np.zeros(count, int)


def _act(agent: Agent, observations: Any, memory: Any, starting: np.ndarray) -> tuple[Any, Any]:
    prediction = agent.predict(observations, state=memory, episode_start=starting, deterministic=True)
    if not isinstance(prediction, tuple) or len(prediction) != 2:
        raise InputError("predict must return the pair (actions, state). Without memory, the state is None.")
    return prediction


def _check_fit(agent: Any, env: Any, problem: Problem) -> None:
    """An agent that is given other units than it learnt in acts at random, and nothing else would say so."""
    normalising = [layer for layer in layers(env) if getattr(layer, "__dict__", {}).get("obs_rms") is not None]
    trained_on = getattr(agent, "problem", None)
    if isinstance(trained_on, Problem) and type(agent).__module__.startswith("fbsde_gym."):
        if normalising:
            raise InputError(
                f"{type(agent).__name__} reads raw observations, and {type(normalising[0]).__name__} normalises "
                "them. Evaluate it on the plain environment. For an SB3Agent, pair agent.model with agent.env."
            )
        same_dt = np.isclose(trained_on.dt, problem.dt, 1e-6, 0)
        if trained_on.is_endless and not same_dt:
            warn(f"The agent is for steps of {trained_on.dt:g} s, and this task's are {problem.dt:g} s long.")
        elif not trained_on.is_endless and (trained_on.steps != problem.steps or not same_dt):
            warn(
                f"The agent is for {trained_on.steps} steps of {trained_on.dt:g} s, and this task has "
                f"{problem.steps} of {problem.dt:g} s. It acts as if its own horizon were stretched to fit."
            )
        if (trained_on.state_dim, trained_on.observed_dim) == (problem.state_dim, problem.observed_dim):
            with np.errstate(all="ignore"):
                ours, theirs = (each.readings(trained_on.probe_states) for each in (trained_on, problem))
            if (other := np.flatnonzero(np.abs(ours - theirs).max(axis=0) > 0.25 * np.ptp(ours, axis=0) + 1e-30)).size:
                warn(f"The agent is for other sensors: reading {other[0]} differs. Give both tasks one observe.")
        if trained_on.parameter_dim == problem.parameter_dim and [*trained_on.parameters] != [*problem.parameters]:
            warn(f"The agent takes the parameters {[*trained_on.parameters]}, and is given {[*problem.parameters]}.")
        if not np.array_equal(trained_on.choices, problem.choices):  # type: ignore[arg-type]
            raise InputError("The agent and the task differ in their choices, so an action would mean another control.")
        if trained_on.delay != problem.delay and trained_on.needs_estimator:
            warn(
                f"The agent's estimator takes its actions to arrive {trained_on.delay} steps late, and in this task "
                f"they are {problem.delay} late. Train an agent for this delay."
            )
    elif hasattr(agent, "get_vec_normalize_env") and agent.get_vec_normalize_env() and not normalising:
        warn("This SB3 model was trained under VecNormalize, which is missing here. Pass its own vector environment.")
