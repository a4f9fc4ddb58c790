"""Measure an agent's cost in the environment."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from fbsde_gym.checks import MAX_BATCH, InputError, as_count, as_seed, check_memory
from fbsde_gym.envs.sources import as_problem
from fbsde_gym.envs.vector import SDEVectorEnv
from fbsde_gym.problems.problem import Problem

# Separate streams of one seed, so that no evaluation meets noise that training or selection has seen.
TEST_STREAM, SELECTION_STREAM, TRAINING_STREAM = 101, 102, 103


class Agent(Protocol):
    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, Any]: ...


@dataclass(frozen=True, repr=False)
class Evaluation:
    """Episodes of one agent. An episode that diverged repeats its last state, with zero controls."""

    problem: Problem
    costs: np.ndarray  # (episodes,)
    states: np.ndarray  # (episodes, N + 1, n)
    controls: np.ndarray  # (episodes, N, m), as applied
    successes: np.ndarray | None  # (episodes,), or None if the problem does not define success
    seeds: list[int] = field(default_factory=list)  # env.reset(seed=seeds[i]) repeats episode i

    @property
    def mean_cost(self) -> float:
        return float(self.costs.mean())

    @property
    def standard_error(self) -> float:
        """Of the mean cost, over episodes."""
        return float(self.costs.std(ddof=1) / len(self.costs) ** 0.5) if len(self.costs) > 1 else float("nan")

    @property
    def success_rate(self) -> float:
        return float("nan") if self.successes is None else float(self.successes.mean())

    @property
    def tail_cost(self) -> float:
        """The mean cost of the worst 5% of episodes."""
        return float(np.sort(self.costs)[-max(1, round(0.05 * len(self.costs))) :].mean())

    def __repr__(self) -> str:
        success = "" if self.successes is None else f", {self.success_rate:.1%} successes"
        interval = f" ± {1.96 * self.standard_error:.3f} (95%)" if len(self.costs) > 1 else ""
        return f"cost {self.mean_cost:.3f}{interval} over {len(self.costs):,} episodes{success}"


def evaluate(agent: Agent, env: Any, episodes: int = 128, seed: int = 0) -> Evaluation:
    """Run anything with SB3's `predict` on a batch of episodes. The same seed gives every agent the same noise."""
    if not callable(getattr(agent, "predict", None)):
        raise InputError(f"The agent needs a predict method, and {type(agent).__name__} has none.")
    return run_episodes(agent, as_problem(env), episode_seeds(seed, TEST_STREAM, episodes))


def episode_seeds(seed: int, stream: int, episodes: int) -> list[int]:
    sequence = np.random.SeedSequence(as_seed(seed), spawn_key=[stream])
    return list(sequence.generate_state(as_count("episodes", episodes, MAX_BATCH), np.uint64).tolist())


def run_episodes(agent: Agent, problem: Problem, seeds: list[int]) -> Evaluation:
    count, n, m = len(seeds), problem.state_dim, problem.control_dim
    size = 8 * count * problem.steps * (n + m + problem.noise_dim)
    check_memory("The trajectories", size, "Use fewer episodes.")
    env = SDEVectorEnv(problem, count)
    observations, memory = env.reset(seed=seeds)[0], None
    states, controls = np.empty((count, problem.steps + 1, n)), np.zeros((count, problem.steps, m))
    costs, successes, running = np.zeros(count), np.zeros(count, dtype=bool), np.ones(count, dtype=bool)
    states[:, 0] = env.state
    for k in range(problem.steps):
        # A diverged copy restarts, so an agent with memory must be told.
        starting = observations[:, -1] == 0
        prediction = agent.predict(observations, state=memory, episode_start=starting, deterministic=True)
        if not isinstance(prediction, tuple) or len(prediction) != 2:
            raise InputError("predict must return the pair (actions, state). Without memory, the state is None.")
        actions, memory = prediction
        observations, rewards, ended, _, info = env.step(actions)
        costs[running] -= rewards[running]
        states[:, k + 1] = np.where(running[:, None], env.state, states[:, k])
        controls[running, k] = problem.clip_control(np.asarray(actions, float).reshape(count, m))[running]
        successes |= running & info.get("is_success", False)
        running &= ~ended
    return Evaluation(problem, costs, states, controls, None if problem.success is None else successes, seeds)
