"""One way to step a caller's environment, be it single, one of Gymnasium's vectors or one of SB3's."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import concatenate, create_empty_array

from fbsde_gym.envs.episode import Trajectory
from fbsde_gym.envs.vector import SDEVectorEnv
from fbsde_gym.envs.wrappers import core_of, layers

Step = tuple[Any, np.ndarray, np.ndarray, np.ndarray]  # observations, rewards, ended, succeeded


class Single:
    copies = 1

    def __init__(self, env: Any) -> None:
        self.env = env

    def reset(self, seeds: list[int]) -> Any:
        return self._as_batch(self.env.reset(seed=seeds[0])[0])

    def step(self, actions: Any) -> Step:
        action = actions[0] if np.ndim(actions) > len(self.env.action_space.shape or ()) else actions
        action = np.ravel(action)[0] if isinstance(self.env.action_space, gym.spaces.Discrete) else action
        observation, reward, terminated, truncated, info = self.env.step(action)
        flags = reward, terminated or truncated, info.get("is_success", False)
        return self._as_batch(observation), *(np.reshape(flag, 1) for flag in flags)  # type: ignore[return-value]

    def trajectory(self, copy: int) -> Trajectory:
        core = self.env.unwrapped
        if hasattr(core, "trajectory"):
            return core.trajectory()
        # A user's own class: its costs count, but its states are unknown.
        n, m = core.problem.state_dim, core.problem.control_dim
        return Trajectory(np.full((1, n), np.nan), np.zeros((0, m)), np.zeros(0, dtype=bool))

    def _as_batch(self, observation: Any) -> Any:
        if isinstance(observation, dict | tuple):
            blank: Any = create_empty_array(self.env.observation_space)
            return concatenate(self.env.observation_space, [observation], blank)
        return np.asarray(observation)[None]


class GymnasiumVector:
    def __init__(self, env: Any) -> None:
        self.env, self.copies, self._core = env, env.num_envs, core_of(env)
        self._fetched: Any = None
        if isinstance(self._core, SDEVectorEnv):
            self._core.keep_trajectories()

    def reset(self, seeds: list[int]) -> Any:
        return self.env.reset(seed=seeds)[0]

    def step(self, actions: Any) -> Step:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        ended, self._fetched = np.asarray(terminated | truncated), None
        if isinstance(info, list):
            succeeded = np.array([each.get("final_info", each).get("is_success", False) for each in info])
        else:
            succeeded = info.get("final_info", info).get("is_success", np.zeros_like(ended))
        if self.env.metadata.get("autoreset_mode") is AutoresetMode.DISABLED and ended.any():
            observations = self.env.reset(options={"reset_mask": ended})[0]
        return observations, np.asarray(rewards), ended, succeeded

    def trajectory(self, copy: int) -> Trajectory:
        if isinstance(self._core, SDEVectorEnv):
            return self._core.trajectory(copy)
        self._fetched = self._fetched or self._core.call("trajectory")
        return self._fetched[copy]


class SB3Vector:
    def __init__(self, env: Any) -> None:
        self.env, self.copies = env, env.num_envs

    def reset(self, seeds: list[int]) -> Any:
        self.env.unwrapped._seeds = list(seeds)  # `seed` takes one number, and counts up from it
        return self.env.reset()

    def step(self, actions: Any) -> Step:
        observations, rewards, ended, infos = self.env.step(actions)
        return observations, rewards, ended, np.array([info.get("is_success", False) for info in infos])

    def trajectory(self, copy: int) -> Trajectory:
        return self.env.env_method("trajectory", indices=[copy])[0]


@contextmanager
def driving(env: Any) -> Iterator[Single | GymnasiumVector | SB3Vector]:
    """As SB3 advises for evaluation, its statistics stand still and its rewards are raw. So are `make_sb3_env`'s."""
    if isinstance(env, gym.Env | gym.vector.VectorEnv):
        yield Single(env) if isinstance(env, gym.Env) else GymnasiumVector(env)
        return
    switches = [(layer, name) for layer in layers(env) for name in ("training", "norm_reward") if vars(layer).get(name)]
    try:
        for layer, name in switches:
            setattr(layer, name, False)
        yield SB3Vector(env)
    finally:
        for layer, name in switches:
            setattr(layer, name, True)
