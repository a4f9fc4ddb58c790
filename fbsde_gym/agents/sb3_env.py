"""The batched environment as Stable-Baselines3 learns best on it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from fbsde_gym.checks import as_number
from fbsde_gym.envs.vector import SDEVectorEnv
from fbsde_gym.evaluation.episodes import TRAINING_STREAM, episode_seeds

_FIRST_TERMINAL_WEIGHT = 0.003


class _ScaledVecEnv(VecEnv):
    def __init__(
        self, env: SDEVectorEnv, seed: int, gamma: float, reach: float, soften: float, give_up: float, ramp: float
    ) -> None:
        self.env, self.problem, self._soften = env, env.problem, soften
        self._gamma, self._give_up, self.ramp, self._steps = gamma, give_up, ramp, 0
        limit = np.minimum(self.problem.action_limit / self.problem.u_scale, reach).astype(np.float32)
        super().__init__(env.num_envs, env.single_observation_space, Box(-limit, limit))
        self._returns, self._lengths = np.zeros(self.num_envs), np.zeros(self.num_envs, dtype=int)
        self.seed(seed)

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        self._seeds = [None] * self.num_envs
        if seed is not None:
            self._seeds[:] = episode_seeds(seed, TRAINING_STREAM, self.num_envs)
        return self._seeds

    def reset(self) -> np.ndarray:
        observations, _ = self.env.reset(seed=self._seeds)
        self._reset_seeds()
        self._returns[:], self._lengths[:] = 0, 0
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        observations, rewards, ended, _, info = self.env.step(self._actions * self.problem.u_scale)
        self._returns += rewards
        self._lengths += 1
        self._steps += self.num_envs
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        for row in np.flatnonzero(ended):
            flags = info["final_info"]
            infos[row] = {name: bool(flags[name][row]) for name in flags if not name.startswith("_")} | {
                "terminal_observation": info["final_obs"][row],
                "episode": {"r": float(self._returns[row]), "l": int(self._lengths[row])},
            }
        self._returns[ended], self._lengths[ended] = 0, 0
        lost = ~ended & (-rewards > self._give_up * self.problem.dt)
        if ended.any() and self._terminal_weight < 1:
            final = np.stack(info["final_obs"][ended])[:, :-1].astype(float)
            rewards[ended] += (1 - self._terminal_weight) * self.problem.g(final)
        rewards = self._softened(rewards)
        if lost.any():
            rewards[lost] = self._staying_lost(lost, rewards[lost])
            for row in np.flatnonzero(lost):
                infos[row]["terminal_observation"] = observations[row]
            observations, _ = self.env.reset(options={"reset_mask": lost})
            self._returns[lost], self._lengths[lost] = 0, 0
        return observations, rewards, ended | lost, infos

    @property
    def _terminal_weight(self) -> float:
        return float(_FIRST_TERMINAL_WEIGHT ** (1 - self._steps / self.ramp)) if self._steps < self.ramp else 1.0

    def _softened(self, rewards: np.ndarray) -> np.ndarray:
        if self._soften == np.inf:
            return rewards
        return np.asarray(np.sign(rewards) * self._soften * np.log1p(np.abs(rewards) / self._soften))

    def _staying_lost(self, lost: np.ndarray, rewards: np.ndarray) -> np.ndarray:
        """The discounted return if this reward and this state lasted to the horizon, so giving up never pays."""
        left, discounts = (
            self.problem.steps - self._lengths[lost],
            self._gamma ** np.arange(self.problem.steps),
        )
        terminal = self._softened(-self._terminal_weight * self.problem.g(self.env.state[lost]))
        return np.asarray(rewards * np.cumsum(discounts)[left] + terminal * discounts[left])

    def close(self) -> None:
        self.env.close()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self.env, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        setattr(self.env, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list[Any]:
        result = getattr(self.env, method_name)(*args, **kwargs)
        return [result for _ in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        # Like SB3's Monitor, this reports each episode's raw return, and evaluate_policy asks for that.
        return [wrapper_class.__name__ == "Monitor" for _ in self._get_indices(indices)]


def make_sb3_env(
    env: Any,
    n_envs: int = 16,
    seed: int = 0,
    *,
    gamma: float = 1.0,
    reach: float = np.inf,
    soften: float = np.inf,
    give_up: float = np.inf,
    ramp: float = 0,
) -> VecNormalize:
    """The environment that the PPO and SAC baselines train on, for your own RL code.

    It is batched, an action of 1 means `problem.u_scale` (u_max), and observations and rewards are normalised.
    `info["episode"]["r"]` is the raw return, −J.

    Args:
        gamma: your algorithm's discount, for the reward normalisation.
        reach: narrows an unconstrained action box from ±5 to ±reach.
        soften: maps a cost c to soften · ln(1 + c/soften), so that early terminal costs do not swamp a critic.
        give_up: ends an episode, at a charge, once q + ℓ exceeds it, so that tumbling does not fill the data.
        ramp: raises the terminal cost from 0.3% to its full weight over this many steps, as FBSDE's opening does,
            so that the policy does not learn to arrive at the last moment.
    """
    aids = {"reach": reach, "soften": soften, "give_up": give_up}
    aids = {name: value if value == np.inf else as_number(name, value, "positive") for name, value in aids.items()}
    aids["ramp"] = as_number("ramp", ramp, "non-negative")
    batched = SDEVectorEnv(env, n_envs, autoreset_mode=AutoresetMode.SAME_STEP)
    return VecNormalize(_ScaledVecEnv(batched, seed, gamma, **aids), gamma=gamma, clip_reward=np.inf)
