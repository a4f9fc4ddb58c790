"""The batched environment as Stable-Baselines3 learns best on it."""

import copy
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from stable_baselines3.common.env_util import is_wrapped
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from fbsde_gym.agents.sb3_aids import Aids
from fbsde_gym.agents.sb3_stack import Stack
from fbsde_gym.checks import MAX_BATCH, FrozenError, InputError, as_count, as_number, as_seed, check_keywords
from fbsde_gym.envs.episode import info_keys
from fbsde_gym.envs.sources import (
    Task,
    as_problem,
    open_source,
    problem_of,
    refuse_other_units,
    refuse_unfollowed_wrappers,
)
from fbsde_gym.envs.vector import SDEVectorEnv
from fbsde_gym.envs.wrappers import changing_layers, core_of
from fbsde_gym.evaluation.episodes import TRAINING_STREAM, episode_seeds
from fbsde_gym.hints import Setting
from fbsde_gym.problems import observation
from fbsde_gym.problems.problem import Problem


class ScaledVecEnv(VecEnv):
    """Over our batched environment, or over copies of a wrapped one. Without `training`, rewards get no aids."""

    def __init__(self, env: Any, seed: int, gamma: float, aids: Aids, problem: Problem | None = None) -> None:
        self._model = problem  # of copies that are not ours
        self.env, self.aids, self.training, self._gamma, self._steps = env, aids, True, gamma, 0
        self._batched, self._rng = isinstance(env, SDEVectorEnv), np.random.default_rng(seed)
        self.offset, self.size = aids.action_map(self.problem)
        box = np.clip((self.problem.action_box - self.offset) / self.size, -aids.reach, aids.reach).astype(np.float32)
        box = np.where(box[0] < box[1], box, np.array([[-1], [1]], np.float32))  # SB3 divides by the width
        space = env.single_observation_space
        extra = np.ones(len(aids.features(self.problem, space.high)) - len(space.high), np.float32)
        self.stack = Stack(self.problem, aids.stack)
        extra = np.append(extra, np.full(self.stack.width, np.inf, np.float32))
        self._past = self.stack.blank(env.num_envs)
        actions = Box(*box) if self.problem.choices is None else env.single_action_space
        super().__init__(env.num_envs, Box(np.append(space.low, -extra), np.append(space.high, extra)), actions)
        self.metadata = self.metadata | {"render_fps": env.metadata["render_fps"]}
        self._returns, self._lengths = np.zeros(self.num_envs), np.zeros(self.num_envs, dtype=int)
        self._seeds, self._began = list(episode_seeds(seed, TRAINING_STREAM, self.num_envs)), time.time()

    @property
    def problem(self) -> Problem:
        return self._model or (self.env if self._batched else self.env.envs[0].unwrapped).problem

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        return super().seed(None if seed is None else int(seed))

    def reset(self) -> np.ndarray:
        if self._batched and not self.training:
            self.env.keep_trajectories()
        observations, info = self.env.reset(seed=self._seeds)
        self.reset_infos = self._by_copy(info)
        for row, options in enumerate(self._options):
            if options:
                observations[row], self.reset_infos[row] = self._reset_copy(row, seed=self._seeds[row], options=options)
        self._reset_seeds()
        self._reset_options()
        self._returns[:], self._lengths[:], self._past[:], self._latest = 0, 0, 0, observations
        return self.features(self._past, observations)

    def features(self, past: np.ndarray, observations: np.ndarray) -> np.ndarray:
        """What the learner sees, given the stack's memory."""
        features = self.aids.features(self.problem, observations)
        return np.hstack([features, self.stack.features(past, observations)]) if self.stack.width else features

    def scaled(self, actions: np.ndarray) -> np.ndarray:
        """The controls (count, m) of the learner's actions, in units of `size`."""
        table = self.problem.choices
        return (
            actions.reshape(len(actions), -1) if table is None else (table[actions.ravel()] - self.offset) / self.size
        )

    def step_async(self, actions: np.ndarray) -> None:
        given, actions = np.ravel(actions), self.scaled(np.reshape(actions, (self.num_envs, -1)))
        self._controls = self.offset + actions * self.size
        self._actions = self._controls if self.problem.choices is None else given
        if self.stack.width:
            self._past = self.stack.after(self._past, self._latest, actions)

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        problem, aids = self.problem, self.aids if self.training else Aids()
        observations, rewards, terminated, truncated, info = self.env.step(self._actions)
        self._returns += rewards
        self._lengths += 1
        self._steps += self.num_envs * self.training
        lost = ~terminated & ~truncated & (-rewards > aids.give_up * problem.dt)
        done = terminated | truncated | lost
        infos, features = self._by_copy(info), self.features(self._past, observations)
        x = info["state"] if problem.needs_estimator else observation.readings(problem, observations).astype(float)
        rewards, self._latest = self._aided(aids, rewards, x, terminated, lost), observations
        for row in np.flatnonzero(done):
            seconds = round(time.time() - self._began, 6)
            summary = {"r": float(self._returns[row]), "l": int(self._lengths[row]), "t": seconds}
            infos[row] |= {"terminal_observation": features[row].copy(), "episode": summary}
            infos[row]["TimeLimit.truncated"] = bool(truncated[row] and not terminated[row])
        if done.any():
            self._latest, self._past[done] = self._restart(done, aids), 0
            features[done] = self.features(self._past[done], self._latest[done])
        return features, rewards, done, infos

    def _aided(self, aids: Aids, rewards: np.ndarray, x: np.ndarray, ended: np.ndarray, lost: np.ndarray) -> np.ndarray:
        problem, terminal_weight = self.problem, aids.terminal_weight_at(self._steps)
        if (effort := aids.effort_weight_at(self._steps)) < 1 and problem.is_affine:
            rewards = rewards + (1 - effort) * problem.dt * problem.control_cost(problem.clip_control(self._controls))
        if terminal_weight != 1 and ended.any():
            rewards[ended] += (1 - terminal_weight) * problem.g(x[ended])
        rewards = aids.softened(rewards)
        if lost.any():  # the discounted return if this reward and this state lasted, so that giving up never pays
            left, discounts = problem.steps - self._lengths[lost], self._gamma ** np.arange(problem.steps)
            lasting = np.cumsum(discounts)[left]
            if problem.is_discounted:  # a learner without a discount of its own still needs a finite figure
                lasting = 1 / (1 - (self._gamma if self._gamma < 1 else problem.step_discount))
            terminal = aids.softened(-terminal_weight * problem.g(x[lost]))
            rewards[lost] = rewards[lost] * lasting + terminal * discounts[left]
        return rewards

    def _restart(self, done: np.ndarray, aids: Aids) -> np.ndarray:
        problem, (observations, info) = self.problem, self.env.reset(options={"reset_mask": done})
        self._returns[done], self._lengths[done], fresh = 0, 0, self._by_copy(info)
        self.reset_infos = [(fresh if again else self.reset_infos)[row] for row, again in enumerate(done)]
        if aids.near_target:
            near = np.flatnonzero(done & (self._rng.random(self.num_envs) < aids.near_target))
            share = aids.nearness * self._rng.random((len(near), 1))
            starts = problem.target + share * (problem.x0 - problem.target)
            if near.size:
                observation.readings(problem, observations)[near] = problem.readings(starts)
            self._set_states(near.tolist(), starts)
        return np.asarray(observations)

    def _by_copy(self, info: dict[str, Any]) -> list[dict[str, Any]]:
        if self._batched:
            names = info_keys(self.problem)
            rows = np.column_stack([info[name] for name in names]).tolist()
            infos = [dict(zip(names, flags, strict=True)) for flags in rows]
            for each, state in zip(infos, info.get("state", ()), strict=False):
                each["state"] = state
            return infos
        names = [name for name, values in info.items() if f"_{name}" in info and isinstance(values, np.ndarray)]
        return [{name: info[name][row] for name in names if info[f"_{name}"][row]} for row in range(self.num_envs)]

    def _reset_copy(
        self, row: int, *, seed: int | None = None, options: Any = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        mask, self._returns[row], self._lengths[row] = np.arange(self.num_envs) == row, 0, 0
        self._past[row] = 0
        observations, info = self.env.reset(seed=[seed] * self.num_envs, options=(options or {}) | {"reset_mask": mask})
        self._latest = observations
        return observations[row], self._by_copy(info)[row]

    def _set_states(self, rows: list[int], values: Any) -> None:
        if self._batched:
            states = self.env.state.copy()
            states[rows] = values
            self.env.state = states
        for row, value in zip(rows, np.broadcast_to(values, (len(rows), self.problem.state_dim)), strict=True):
            if not self._batched:
                self.env.envs[row].unwrapped.state = value

    def close(self) -> None:
        self.env.close()

    def get_images(self) -> Sequence[np.ndarray | None]:
        return list(self.env.render())

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        rows = list(self._get_indices(indices))
        if not self._batched:
            return [self.env.envs[row].get_wrapper_attr(attr_name) for row in rows]
        if attr_name in ("state", "np_random"):
            return list((self.env.state if attr_name == "state" else self.env._rngs)[rows])
        return [getattr(self.env, f"single_{attr_name}" if attr_name.endswith("_space") else attr_name)] * len(rows)

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        rows = list(self._get_indices(indices))
        if attr_name == "state":
            self._set_states(rows, value)
        elif not self._batched:
            for row in rows:
                self.env.envs[row].set_wrapper_attr(attr_name, value)
        elif len({row % self.num_envs for row in rows}) == self.num_envs:
            setattr(self.env, attr_name, value)
        else:
            fix = "Set it for all, or use SB3's make_vec_env."
            raise FrozenError(f"These copies run as one batch, so they share {attr_name}. {fix}")

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list[Any]:
        rows = list(self._get_indices(indices))
        if method_name == "reset":
            return [self._reset_copy(row, *args, **kwargs) for row in rows]
        if not self._batched:
            return [self.env.envs[row].get_wrapper_attr(method_name)(*args, **kwargs) for row in rows]
        if method_name == "get_wrapper_attr":
            return self.get_attr(args[0], rows)
        if method_name == "set_wrapper_attr":
            self.set_attr(args[0], args[1], rows)
            return [True] * len(rows)
        if method_name == "step":
            raise InputError("These copies run as one batch, so they step together. Call step on the whole.")
        if method_name in ("render", "trajectory"):
            return [*map(self.env.render_copy if method_name == "render" else self.env.trajectory, rows)]
        return [getattr(self.env, method_name)(*args, **kwargs)] * len(rows)

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        # Like SB3's Monitor, this reports each episode's raw return, and evaluate_policy asks for that.
        rows, always = self._get_indices(indices), wrapper_class is Monitor
        return [always or (not self._batched and is_wrapped(self.env.envs[row], wrapper_class)) for row in rows]


class _Forgetful(VecNormalize):
    def step_wait(self) -> Any:
        for statistics in (self.obs_rms, self.ret_rms):
            statistics.count = min(statistics.count, self.venv.aids.forget)  # type: ignore[attr-defined, union-attr]
        return super().step_wait()


def make_sb3_env(env: Task, n_envs: int = 16, seed: int = 0, *, gamma: float = 1.0, **aids: Setting) -> VecNormalize:
    """The environment that the PPO and SAC baselines train on, for your own RL code.

    It is batched, and its observations and rewards are normalised. Actions of ±1 are the control's bounds, or
    without any ±`problem.u_scale`. `info["episode"]["r"]` is the raw return, −J. Wrappers are kept.

    | aid | effect |
    |---|---|
    | `unit` | multiplies the control that an action of 1 means. "auto" shrinks it until random actions are bearable. |
    | `reach` | narrows the action box to ±reach |
    | `soften` | maps a cost c to soften · ln(1 + c/soften). "auto" is the cost of 25 idle steps. |
    | `give_up` | ends an episode, at a charge, once the running cost exceeds it |
    | `terminal_weight` | multiplies the terminal cost |
    | `ramp` | raises that weight from `first_terminal_weight` over this many steps |
    | `effort_ramp` | raises the control cost from a tenth over this many steps |
    | `near_target` | the share of episodes that start between the target and `nearness` of the way back to x0 |
    | `clock`, `zoom` | add inputs: the nearness of the end, and the distance to the target in units of `zoom` |
    | `forget` | the samples that the normalisation remembers |
    | `stack` | adds inputs: that many readings in all, and the actions since, pending ones too. "auto" is up to 4. |

    Args:
        env: the task: an ID, an environment, a `Problem`, a TOML file or "file.py:name".
        n_envs: the number of copies. By default 16.
        seed: for their first episodes. By default 0.
        gamma: your algorithm's discount, for the reward normalisation. By default 1.
        **aids: any of these. None is on by default, and `evaluate` scores without those that change rewards.

    Returns:
        A `VecNormalize` over the copies.

    Raises:
        ValueError: if an aid is out of range, or a wrapper changes the observations or actions.
    """
    check_keywords(aids, vars(Aids()), "training aid")
    source, n_envs, chosen = open_source(env), as_count("n_envs", n_envs, MAX_BATCH), Aids(**dict[str, Any](aids))
    gamma = as_number("gamma", gamma, "non-negative")
    changing = [] if isinstance(source, Problem) else changing_layers(source)
    problem = source if isinstance(source, Problem) else problem_of(source)
    if problem.simulator is not None:
        refuse_unfollowed_wrappers(source)
        chosen.check(problem)
        return _normalised(_copies(problem.simulator.make, n_envs), as_seed(seed), gamma, chosen, problem)
    refuse_other_units(source)
    if not changing:
        mode = "rgb_array" if getattr(core_of(source), "render_mode", None) else None
        batch: Any = SDEVectorEnv(as_problem(source), n_envs, mode, AutoresetMode.DISABLED)
    elif isinstance(source, gym.Env):
        batch = _copies(partial(copy.deepcopy, source), n_envs)
    else:
        fix = "Pass a single one."
        raise InputError(f"{' and '.join(changing)} cannot be carried over from a vector environment. {fix}")
    chosen.check(problem)
    return _normalised(batch, as_seed(seed), gamma, chosen)


def _copies(make: Callable[[], gym.Env], count: int) -> SyncVectorEnv:
    return SyncVectorEnv([make] * count, autoreset_mode=AutoresetMode.DISABLED)


def _normalised(batch: Any, seed: int, gamma: float, aids: Aids, model: Problem | None = None) -> VecNormalize:
    normalised = VecNormalize if aids.forget == np.inf else _Forgetful
    return normalised(ScaledVecEnv(batch, seed, gamma, aids, model), gamma=gamma, clip_reward=np.inf)
