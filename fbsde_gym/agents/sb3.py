"""Stable-Baselines3's PPO and SAC, trained by a recipe and acting on the raw environment."""

import copy
import time
from collections.abc import Callable
from typing import Any, Literal, Self, cast

import numpy as np
import torch
from pydantic import NonNegativeInt
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback
from torch.distributions import Distribution

from fbsde_gym.agents import storage
from fbsde_gym.agents.recipes import read_recipe
from fbsde_gym.agents.sb3_aids import Aids
from fbsde_gym.agents.sb3_env import ScaledVecEnv, make_sb3_env
from fbsde_gym.checks import FrozenError, InputError, as_count, as_number, as_seed, check_choice, plain
from fbsde_gym.control import memory
from fbsde_gym.envs.registration import ALL_TASKS
from fbsde_gym.envs.sources import Task, open_source, problem_of, refuse_unfollowed_wrappers
from fbsde_gym.envs.wrappers import changing_layers
from fbsde_gym.evaluation.curves import CurvePoint
from fbsde_gym.evaluation.episodes import SELECTION_STREAM, episode_seeds, score
from fbsde_gym.files import PathLike, data_path
from fbsde_gym.hints import Flags, Numbers, Setting, State
from fbsde_gym.problems.observation import clock, read_rows, steps_begun
from fbsde_gym.problems.problem import Problem
from fbsde_gym.progress import progress_bar
from fbsde_gym.threads import thread_limit, torch_threads
from fbsde_gym.untrusted import Record, reading, require, require_array

_ALGORITHMS: dict[str, Any] = {"ppo": PPO, "sac": SAC}
_SELECTIONS, _SELECTION_EPISODES = 20, 64
_RAMPS = {"ramp": "ramp_share", "effort_ramp": "effort_share"}  # a recipe gives them as shares of its steps
_AIDS = {name: default for name, default in vars(Aids()).items() if name not in _RAMPS}
_SMALL_NETWORK = 200_000  # weights, below which more threads only fight for the cores
_SHORTEST_EPISODE = 50  # steps, in training for an infinite horizon
_ACTION_SIZE = "action_size"


class _Header(Record):
    algorithm: Literal["ppo", "sac"]
    seed: int
    recipe: dict[str, bool | int | float | str | list[int | float] | dict[str, list[int]] | None]
    history: list[tuple[float, NonNegativeInt, float]]


class SB3Agent:
    """PPO or SAC. Neither sees the model. `model` is the SB3 object, and `env` its `make_sb3_env`.

    Args:
        env: the task: an ID, an environment, a `Problem`, a TOML file or "file.py:name".
        algorithm: "ppo" or "sac". By default "ppo".
        seed: a whole number from 0 that fixes the random numbers. By default 0.
        **recipe: values in place of those in `agents/ppo.toml` or `agents/sac.toml`.

    Raises:
        ValueError: if an argument is out of range. The message names it.
    """

    def __init__(self, env: Task, algorithm: str = "ppo", *, seed: int = 0, **recipe: Setting) -> None:
        check_choice("algorithm", algorithm, _ALGORITHMS)
        source, self.algorithm, self.seed = open_source(env), algorithm, as_seed(seed)
        self._problem = source if isinstance(source, Problem) else problem_of(source)
        if algorithm == "sac" and self.problem.choices is not None:
            raise InputError('SAC moves a continuous action by its gradient, so it takes no choices. Use "ppo".')
        if self.problem.simulator is not None:
            refuse_unfollowed_wrappers(source)
            source = self.problem
        self._task = self.problem if source is self.problem or not changing_layers(source) else source
        self.recipe = read_recipe(algorithm, self.problem, plain(recipe))
        self.history: list[CurvePoint] = []
        self._watch = memory.StateWatch()
        options = copy.deepcopy(self.recipe)
        del options["total_steps"]
        self._shares = {ramp: as_number(key, options.pop(key), "non-negative") for ramp, key in _RAMPS.items()}
        aids = {name: options.pop(name) for name in _AIDS}
        if self._task is self.problem and self.problem.is_discounted:
            # Longer episodes would spend nearly all of their steps at the goal.
            steps = min(self.problem.steps, max(_SHORTEST_EPISODE, round(self.problem.time_ahead / self.problem.dt)))
            source = self.problem.replace(cutoff=steps * self.problem.dt)
        self.env = make_sb3_env(source, options.pop("n_envs"), self.seed, gamma=options["gamma"], **aids)
        self._inner = cast(ScaledVecEnv, self.env.venv)
        self.recipe |= {name: getattr(self._inner.aids, name) for name in _AIDS}  # with "auto" resolved
        policy: dict[str, Any] = {name: options.pop(name) for name in ("net_arch", "log_std_init") if name in options}
        policy["optimizer_kwargs"] = {"fused": True, "eps": 1e-5 if algorithm == "ppo" else 1e-8}
        peak = options.pop("learning_rate")
        options |= {"learning_rate": lambda remaining: peak * max(remaining, 0.02), "policy_kwargs": policy}
        self.model = _ALGORITHMS[algorithm]("MlpPolicy", self.env, seed=self.seed, device="cpu", **options)

    @property
    def problem(self) -> Problem:
        return self._problem

    @problem.setter
    def problem(self, _: Any) -> None:
        raise FrozenError("An agent's problem cannot change. Make a new agent, or evaluate this one on the other task.")

    def learn(self, total_steps: int | None = None, *, progress: bool = False) -> Self:
        """Train, and keep the policy that did best on noise reserved for that choice.

        Args:
            total_steps: of the environment. By default the recipe's.
            progress: whether to show a progress bar. By default False.

        Returns:
            This agent.

        Raises:
            ValueError: if an argument is out of range. The message names it.
        """
        total = as_count("total_steps", self.recipe["total_steps"] if total_steps is None else total_steps, 10**10)
        for ramp, share in self._shares.items():
            setattr(self._inner.aids, ramp, 0 if self.history else share * total)
        small = sum(weight.numel() for weight in self.model.policy.parameters()) < _SMALL_NETWORK
        with progress_bar(self.algorithm.upper(), progress) as update, torch_threads(1 if small else thread_limit()):
            selection = _Selection(self, total, update)
            checked = Distribution._validate_args
            try:
                Distribution.set_default_validate_args(False)  # these checks take a tenth of the time
                self.model.learn(total, callback=selection)
            finally:
                Distribution.set_default_validate_args(checked)
                if selection.best is not None:
                    self._restore(selection.best)
        return self

    def predict(
        self,
        observation: Numbers,
        state: State | None = None,
        episode_start: Flags | None = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, State | None]:
        """Under stacked observations, pass back the state that it returns.

        Args:
            observation: one, shape (p + 1,), or a batch (batch, p + 1): the state or the readings, and then t/T. Under
                an infinite horizon there is no t/T.
            state: what the last call of `predict` returned. By default None, as at the start of an episode.
            episode_start: flags (batch,) for the rows that begin an episode. By default those at t = 0, or all if there
                is no state.
            deterministic: whether to take the policy's mean, and not a sample. By default True.

        Returns:
            The action (m,) or actions (batch, m) in float32, and the state to pass back, which is None without a
                memory.

        Raises:
            ValueError: if the observation has another shape or is not finite, or if a state is needed and is missing.
        """
        (rows, single), inner = read_rows(self.problem, observation), self._inner
        past, clocked = inner.stack.blank(len(rows)), not self.problem.is_endless
        if inner.stack.width:
            first = clocked & (steps_begun(self.problem, clock(rows), nearest=True) < 1)
            subject = "This agent stacks its observations, and" * clocked
            (past,) = memory.recalled((past,), state, memory.beginning(first, state, episode_start, subject))
        rows = rows.astype(np.result_type(np.asarray(observation), np.float32))
        actions, _ = self.model.predict(self.env.normalize_obs(inner.features(past, rows)), deterministic=deterministic)
        controls = (inner.offset + actions * inner.size).astype(np.float32) if self.problem.choices is None else actions
        kept = (inner.stack.after(past, rows, inner.scaled(actions)),) if inner.stack.width else None
        if self.problem.is_endless:
            self._watch.note(state, episode_start, kept)
        return controls[0] if single else controls, kept

    def save(self, path: PathLike) -> None:
        """Write the policy and the normalisation statistics.

        Args:
            path: the file to write, usually named .safetensors. One that exists is replaced.

        Raises:
            ValueError: if the file cannot be written.
        """
        header = {name: getattr(self, name) for name in _Header.model_fields}
        storage.save(path, "sb3", self.problem, header, self._snapshot() | {_ACTION_SIZE: self._inner.size})

    @classmethod
    def load(cls, path: PathLike, env: Task | None = None) -> Self:
        """Open a checkpoint. Your own problem must be passed in again; any `env` must be the same task.

        Args:
            path: the checkpoint file.
            env: its task. By default the built-in or fitted task that the file describes.

        Returns:
            The agent as it was saved.

        Raises:
            ValueError: if the file is damaged, or is from another task, or if its task is your own and `env` is
                missing.
        """
        problem, version, stored, arrays = storage.load(path, "sb3", env)
        with reading(path):
            header = _Header.checked(stored)
            recipe: dict[str, Any] = _AIDS | {"effort_share": 0} | header.recipe  # an aid that it does not name was off
            layers = recipe["net_arch"].values() if isinstance(recipe["net_arch"], dict) else [recipe["net_arch"]]
            widths = {size for array in arrays.values() for size in array.shape}
            require({width for each in layers for width in each} <= widths, "its arrays do not fit its network")
            agent = cls(problem, header.algorithm, seed=header.seed, **recipe)
            # The action's size comes from a simulation, whose random starts another NumPy may draw differently.
            expected = agent._snapshot() | ({_ACTION_SIZE: agent._inner.size} if version > 2 else {})
            require(arrays.keys() == expected.keys(), "its arrays do not fit its network")
            for name, like in expected.items():
                require_array(name, arrays[name], like.shape, like.dtype)
                require(not name.endswith((".var", ".count")) or arrays[name].min() >= 0, f"{name} is negative")
        agent._restore(arrays)
        agent._inner.size = arrays.get(_ACTION_SIZE, agent._inner.size)
        agent.history = [CurvePoint(*point) for point in header.history]
        return agent

    @classmethod
    def pretrained(cls, env_id: str, algorithm: str = "ppo") -> Self:
        """The shipped agent for a built-in ID.

        Args:
            env_id: a built-in ID, such as "FBSDEPendulum-v0".
            algorithm: "ppo" or "sac". By default "ppo".

        Returns:
            The trained agent.

        Raises:
            ValueError: if none is shipped for that ID.
        """
        env_id = str(env_id).removeprefix("fbsde_gym:")
        check_choice("algorithm", algorithm, _ALGORITHMS)
        shipped = [task for task in ALL_TASKS if data_path("agents", algorithm, f"{task}.safetensors").is_file()]
        check_choice("pretrained agent", env_id, shipped)
        return cls.load(data_path("agents", algorithm, f"{env_id}.safetensors"), env_id)

    def _statistics(self) -> list[tuple[str, Any, str]]:
        owners = {"observations": self.env.obs_rms, "returns": self.env.ret_rms}
        return [(f"{name}.{key}", owner, key) for name, owner in owners.items() for key in ("mean", "var", "count")]

    def _snapshot(self) -> dict[str, np.ndarray]:
        weights = {name: value.numpy().copy() for name, value in self.model.policy.state_dict().items()}
        return weights | {name: np.array(getattr(owner, key)) for name, owner, key in self._statistics()}

    def _restore(self, arrays: dict[str, np.ndarray]) -> None:
        policy = self.model.policy
        policy.load_state_dict({name: torch.tensor(arrays[name]) for name in policy.state_dict()})
        for name, owner, key in self._statistics():
            setattr(owner, key, arrays[name].copy())


class _Selection(BaseCallback):
    """Scores the policy at even intervals and remembers the best."""

    def __init__(self, agent: SB3Agent, total: int, update: Callable[[float, float, str], None]) -> None:
        super().__init__()
        self.best: dict[str, np.ndarray] | None = None
        self._agent, self._total, self._update = agent, total, update
        self._seeds = episode_seeds(agent.seed, SELECTION_STREAM, _SELECTION_EPISODES)
        self._before = agent.history[-1] if agent.history else CurvePoint(0.0, 0, np.inf)
        self._began, self._scored, self._lowest = time.perf_counter(), 0, np.inf

    def _on_step(self) -> bool:
        if self.num_timesteps >= self._scored * self._total / _SELECTIONS and self._scored < _SELECTIONS:
            self._score()
        return True

    def _on_training_end(self) -> None:
        self._score()

    def _score(self) -> None:
        agent = self._agent
        cost = score(agent, agent._task, self._seeds).mean_cost
        if cost < self._lowest:
            self._lowest, self.best = cost, agent._snapshot()
        self._scored += 1
        steps = self.num_timesteps + self._scored * _SELECTION_EPISODES * agent.problem.steps
        seconds = time.perf_counter() - self._began
        agent.history.append(CurvePoint(self._before.seconds + seconds, self._before.simulated_steps + steps, cost))
        self._update(min(self.num_timesteps, self._total), self._total, f"cost {self._lowest:.3f}")
