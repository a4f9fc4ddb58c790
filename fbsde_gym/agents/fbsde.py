"""The Deep FBSDE controller as an agent."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from fbsde_gym.agents import checkpoint, storage
from fbsde_gym.agents.base import ControllerAgent
from fbsde_gym.agents.recipes import read_recipe
from fbsde_gym.checks import (
    MAX_BATCH,
    FrozenError,
    InputError,
    as_count,
    as_floats,
    as_number,
    as_seed,
    check_choice,
    warn,
)
from fbsde_gym.control.heads import choose_head
from fbsde_gym.control.networks import Memory
from fbsde_gym.control.predictor import Predictor
from fbsde_gym.envs.registration import ALL_TASKS
from fbsde_gym.envs.sources import Task, as_problem
from fbsde_gym.evaluation.curves import CurvePoint
from fbsde_gym.evaluation.episodes import SELECTION_STREAM, episode_seeds, run_episodes
from fbsde_gym.files import PathLike, data_path
from fbsde_gym.hints import Numbers, State
from fbsde_gym.problems.functions import as_batch
from fbsde_gym.problems.observation import step_at
from fbsde_gym.problems.problem import Problem
from fbsde_gym.progress import notify, progress_bar
from fbsde_gym.solver.diagnosis import Diagnosis, diagnose, diagnosis_seeds, diagnosis_share
from fbsde_gym.solver.diagnosis.finer_steps import compare_with_finer_steps
from fbsde_gym.solver.engines.selection import ENGINES, open_engine
from fbsde_gym.solver.fbsde import Totals
from fbsde_gym.solver.run import Run
from fbsde_gym.solver.sampling import Sampler, totals_from
from fbsde_gym.solver.scales import initial_policy
from fbsde_gym.solver.settings import Settings, SettingsKeywords
from fbsde_gym.solver.solve import solve
from fbsde_gym.solver.state import TrainState, undeclared_angles, with_angles
from fbsde_gym.solver.timer import Timer
from fbsde_gym.solver.train import Callback
from fbsde_gym.threads import one_blas_thread, using_threads
from fbsde_gym.tracing.arrays import Array, at_times, is_tensor, namespace
from fbsde_gym.untrusted import reading

if TYPE_CHECKING:
    import torch

_UNTRAINED = Diagnosis(["The agent is untrained. Call learn()."])
_INTERRUPTED = "Training was interrupted, so it has not converged. Call learn() again."


class FBSDEAgent(ControllerAgent):
    """A network predicts z = Σᵀ∇V from the state and the time, and the control follows in closed form.

    Args:
        env: the task: an ID, an environment, a `Problem`, a TOML file or "file.py:name".
        seed: on the same engine and processor, a seed reproduces a run. By default 0.
        engine: "compiled", "torch", or "auto" for the compiled one wherever it applies. By default "auto".
        device: where the torch engine trains. By default "cpu".
        threads: by default every core, or the limit set by OMP_NUM_THREADS or `torch.set_num_threads`.
        **settings: any field of `Settings`: `network`, `objective`, `init`, `warm_start`, `risk_aversion`, `cvar`,
            `violation_rate`, `hidden`, `batch_size`, `guesses`, `learning_rate`, `variance_weight`, `weight_decay` and
            `tolerance`.

    Attributes:
        diagnosis: what the last `learn` showed. It prints, and has `ok`, `warnings` and `route`.
        interrupted: whether Ctrl-C cut the last `learn` short.

    Raises:
        ValueError: if a setting is out of range, or does not combine with another or with the problem.

    Examples:
        >>> agent = FBSDEAgent("FBSDEPendulum-v0").learn()
        >>> round(agent.value, 1), agent.diagnosis.ok
        (10.7, True)
        >>> action, state = agent.predict([0.0, 0.0, 0.0])
        >>> action.shape
        (1,)
    """

    def __init__(
        self,
        env: Task,
        *,
        seed: int = 0,
        engine: str = "auto",
        device: str | torch.device = "cpu",
        threads: int | None = None,
        **settings: Unpack[SettingsKeywords],
    ) -> None:
        check_choice("engine", engine, ENGINES)
        self._problem = as_problem(env)
        self.seed, self.engine, self.device = as_seed(seed), engine, str(device)
        self.threads = None if threads is None else as_count("threads", threads, 1024)
        others = ["cvar", "seed", "engine", "device", "threads"]
        self.settings = Settings(**read_recipe("fbsde", self._problem, dict(settings), also=others))
        self.settings.check(self._problem)
        self.interrupted, self.diagnosis = False, _UNTRAINED
        paper = self.settings.objective == "paper"
        angles = () if paper else undeclared_angles(self._problem)
        problem = with_angles(self._problem, angles).fully_observed
        head = "z" if paper else choose_head(problem)
        shape = self.settings.architecture(problem, head)
        policy = initial_policy(problem, head, shape, np.random.default_rng(self.seed))
        self._state = TrainState(policy, head, angles=angles)
        self._cached: Any = None

    def learn(
        self,
        iterations: int | None = None,
        *,
        seconds: float | None = None,
        callback: Callback | None = None,
        progress: bool = False,
    ) -> FBSDEAgent:
        """Train until the cost converges, or for exactly `iterations` more. It warns of what `diagnosis` finds.

        Ctrl-C returns the best agent so far, with `interrupted` set. Another call resumes from it. A run of set length
        makes no search for other local minima, and a later `learn()` makes up for that. Each call restarts the
        optimiser and makes a diagnosis, so many short calls end worse than one long one, and take longer. To watch
        training, give a `callback`.

        Args:
            iterations: the steps of gradient descent. By default as many as it takes.
            seconds: a time limit, into which training and the diagnosis are fitted. Compiling counts, and cannot be
                cut short. `diagnosis.left_out` says what there was no time for. A seed then no longer reproduces the
                run. By default none.
            callback: is called every 25 iterations, with an object that has `iterations`, `seconds`, `cost`,
                `best_cost` and `stage`. If it returns False, training stops. By default none.
            progress: whether to show a progress bar. By default False.

        Returns:
            This agent.

        Raises:
            ValueError: if the cost is not finite before training, or `risk_aversion` is past breakdown.
        """
        iterations = None if iterations is None else as_count("iterations", iterations, 10**9)
        timer = Timer(math.inf if seconds is None else as_number("seconds", seconds, "positive"))
        if callback is not None and not callable(callback):
            raise InputError(f"callback must be a function of the progress, such as print, not {callback!r:.60}.")
        state, before, self.interrupted = self._state, self.iterations, False
        self._check_settings()
        try:
            with (
                progress_bar("FBSDE", progress) as update,
                np.errstate(all="ignore"),
                one_blas_thread(),
                using_threads(self.threads),
            ):
                engine = partial(open_engine, self.engine, device=self.device, threads=self.threads)
                subject, report = (self._task, self.settings, self.seed, state), update if progress else None
                with timer.share(1 - diagnosis_share(self.problem, timer.limit)):
                    evidence = solve(Run(*subject, engine, iterations, report, timer, callback))
                timer.stopped, trained = False, self.iterations - before
                self.diagnosis = diagnose(self._silent, self.settings, state, evidence, trained, timer)
        except KeyboardInterrupt:
            self.interrupted = True
            self.diagnosis = Diagnosis([_INTERRUPTED], route=state.progress.route)
            notify(f"interrupted after {self.iterations:,} iterations; keeping the best agent so far")
            return self
        for warning in self.diagnosis.warnings:
            warn(warning)
        return self

    @property
    def problem(self) -> Problem:
        return self._problem

    @problem.setter
    def problem(self, _: Any) -> None:
        raise FrozenError("An agent's problem cannot change. Make a new agent, or evaluate this one on the other task.")

    @property
    def value(self) -> float:
        """The criterion from the start: the expected cost E[Y], the entropic risk, CVaR, or the paper's y₀.

        It is NaN until trained.
        """
        return self._state.value

    @property
    def history(self) -> list[CurvePoint]:
        """(seconds, simulated_steps, cost) at each validation."""
        return self._state.history

    @property
    def iterations(self) -> int:
        return self._state.progress.iterations

    @property
    def parameter_count(self) -> int:
        return self._state.policy.architecture.parameter_count

    def value_at(self, x: Numbers, paths: int = 256) -> np.ndarray:
        """Estimate the criterion from other starts, by rollouts of the model.

        Args:
            x: the starts, shape (..., n).
            paths: rollouts from each. By default 256.

        Returns:
            Shape (...).

        Raises:
            ValueError: if an array has another shape.
        """
        x, paths = as_batch("x", as_floats("x", x), self.problem.state_dim), as_count("paths", paths, MAX_BATCH)
        problem, policy, starts = self._task, self._state.policy, x.reshape(-1, x.shape[-1])
        if problem.needs_estimator or problem.is_augmented or problem.is_incremental:
            seeds = episode_seeds(self.seed, SELECTION_STREAM, paths)
            J = np.array([run_episodes(self._silent, problem, seeds, start).costs for start in starts])
            totals = Totals(J, 0 * J, 0 * J)
        else:
            fbsde = self.settings.fbsde(problem.fully_observed, self._state.head)
            with open_engine(self.engine, fbsde, policy, self.device, self.threads) as engine:
                totals = totals_from(engine, policy, Sampler(fbsde, np.random.default_rng(self.seed)), starts, paths)
        criterion = self.settings.criterion
        return np.reshape([criterion(Totals(*one))[0] for one in zip(*totals, strict=True)], x.shape[:-1])

    def z(self, x: Numbers, t: Numbers = 0.0, state: State | None = None) -> Array:
        """The network's z = Σᵀ∇V.

        Behind an estimator, x is the estimate for the time t at which the action arrives. Hidden constants stand at
        the middles of their ranges, disturbances at 0, and the last control at `u0`. Any parameters follow the states
        in x.

        Args:
            x: states, shape (..., n). A torch tensor keeps its gradient.
            t: the time in seconds, one or shape (...). By default 0.
            state: that of `predict`, which an LSTM or a CVaR agent needs after t = 0. By default none.

        Returns:
            Shape (..., v).

        Raises:
            ValueError: if x has another shape, or t lies outside the horizon.
        """
        _, _, outputs, batch = self._outputs(x, t, state)
        return self._predictor.controller.outputs.part(outputs, "z").reshape(*batch, -1)

    def control(self, x: Numbers, t: Numbers = 0.0, state: State | None = None) -> Array:
        """The control that follows from `z`.

        Args:
            x: states, shape (..., n). A torch tensor keeps its gradient.
            t: the time in seconds, one or shape (...). By default 0.
            state: that of `predict`, which an LSTM or a CVaR agent needs after t = 0. By default none.

        Returns:
            Shape (..., m).

        Raises:
            ValueError: if x has another shape, or t lies outside the horizon.
        """
        rows, times, outputs, batch = self._outputs(x, t, state)
        controller, problem = self._predictor.controller, self.problem
        u = at_times(controller.law, times, rows, outputs)
        u = problem.clip_control(problem.policy_layout.part(rows, "last") + u) if problem.is_incremental else u
        return u.reshape(*batch, -1)

    def disturbance(self, x: Numbers, t: Numbers = 0.0, state: State | None = None) -> Array:
        """θz: the min-max adversary's push, which adds Σ θz to the drift.

        Args:
            x: states, shape (..., n). A torch tensor keeps its gradient.
            t: the time in seconds, one or shape (...). By default 0.
            state: that of `predict`, which an LSTM or a CVaR agent needs after t = 0. By default none.

        Returns:
            Shape (..., v).

        Raises:
            ValueError: if x has another shape, or t lies outside the horizon.
        """
        return self.settings.risk_aversion * self.z(x, t, state)

    def save(self, path: PathLike) -> None:
        """Write a checkpoint. It holds no code.

        Args:
            path: the file to write, usually named .safetensors. One that exists is replaced.

        Raises:
            ValueError: if the file cannot be written.
        """
        saved = checkpoint.Saved(self.settings, self.seed, self._state, self.diagnosis)
        storage.save(path, "fbsde", self.problem, *checkpoint.describe(saved))

    @classmethod
    def load(
        cls,
        path: PathLike,
        env: Task | None = None,
        *,
        network: Callable[[int, int], torch.nn.Module] | None = None,
        engine: str = "auto",
        device: str | torch.device = "cpu",
        threads: int | None = None,
    ) -> FBSDEAgent:
        """Open a checkpoint. Your own problem must be passed in again, unless it was fitted to data.

        Any `env` must be the same task.

        Args:
            path: the checkpoint file.
            env: its task. By default the built-in or fitted task that the file describes.
            network: the function that built its network, if that was your own. By default none.
            engine: "compiled", "torch", or "auto" for the compiled one wherever it applies. By default "auto".
            device: where the torch engine trains. By default "cpu".
            threads: how many train. By default every core, or the limit set by OMP_NUM_THREADS or
                `torch.set_num_threads`.

        Returns:
            The agent as it was saved.

        Raises:
            ValueError: if the file is damaged, or is from another task, or if its task is your own and `env` is
                missing.
        """
        contents = storage.load(path, "fbsde", env)
        checkpoint.check_network(contents, network)
        with reading(path):
            settings, seed, state, diagnosis = checkpoint.restore(contents, network)
        agent = cls(contents.problem, seed=seed, engine=engine, device=device, threads=threads, **vars(settings))
        agent._state, agent.diagnosis = state, diagnosis
        return agent

    @classmethod
    def pretrained(cls, env_id: str) -> FBSDEAgent:
        """The shipped agent for a built-in ID.

        Args:
            env_id: a built-in ID, such as "FBSDEPendulum-v0".

        Returns:
            The trained agent.

        Raises:
            ValueError: if none is shipped for that ID.
        """
        env_id = str(env_id).removeprefix("fbsde_gym:")
        check_choice("pretrained agent", env_id, ALL_TASKS)
        return cls.load(data_path("agents", f"{env_id}.safetensors"), env_id)

    def export_onnx(self, path: PathLike, *, extended: bool = False) -> None:
        """Write the whole map from observation to action as ONNX. Needs the `onnx` extra.

        It warns if the policy does otherwise on finer steps than on its own, whichever integrator was chosen.

        Args:
            path: the file to write.
            extended: whether the model also takes "applied", as `predict` does, and gives a "status", as C does. By
                default False.

        Raises:
            ValueError: if the control law or the estimator cannot be traced, or if the file cannot be written.
        """
        from fbsde_gym.agents.export.onnx_model import export_onnx

        self._export(partial(export_onnx, extended=extended), path)

    def export_c(self, path: PathLike) -> None:
        """Write the whole controller as one C99 file. For "pilot.c", its function is `pilot_act`.

        The comment at its top says how to call it. It warns as `export_onnx` does.

        Args:
            path: the file to write. Its name gives the prefix of the function and the macros.

        Raises:
            ValueError: if the control law or the estimator cannot be traced, or if the file cannot be written.
        """
        from fbsde_gym.agents.export.c_source import export_c

        self._export(export_c, path)

    def _export(self, write: Callable[[Predictor, PathLike], None], path: PathLike) -> None:
        write(self._silent, path)
        seeds, offset = diagnosis_seeds(self.problem), self._state.progress.cost_offset
        if not self.history:
            warn("This agent is untrained, so the exported controller does next to nothing. Call learn() first.")
        elif warning := compare_with_finer_steps(self.problem, self._silent, seeds, offset).warning:
            warn(warning)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_cached": None}

    @property
    def _predictor(self) -> Predictor:
        state, cached = self._state, self._cached
        kept = cached and cached.controller.trained is state.trained and cached.policy.policy is state.policy
        if not kept or cached.controller.target_scales is not state.target_scales:
            self._cached = state.predictor(self.problem, watches=True)
        return self._cached

    @property
    def _silent(self) -> Predictor:
        """For our own checks, which try the controller beyond its trained range on purpose."""
        return Predictor(self._predictor.controller, self._predictor.policy)

    @property
    def _task(self) -> Problem:
        """`problem`, with all the angles that the policy knows."""
        return self._predictor.controller.task

    def _check_settings(self) -> None:
        """`settings` may have been changed since the last call."""
        self.settings.__post_init__()
        self.settings.check(self.problem)
        problem, shape = self._task.fully_observed, self._state.policy.architecture
        allowed = (self.settings.architecture(problem, self._state.head, wide) for wide in (False, True))
        if all(replace(each, stride=shape.stride) != shape for each in allowed):
            raise InputError("network, hidden, objective and cvar fix the network's shape. Make a new agent instead.")

    def _outputs(self, x: Array, t: Any, state: Memory | None) -> tuple[Array, np.ndarray, Array, tuple[int, ...]]:
        """The states as rows, their times, the network's outputs, and the shape of the batch."""
        problem = self.problem
        if is_tensor(t) and t.requires_grad:
            raise InputError("The policy is constant within each step, so it has no gradient in t. Pass t.detach().")
        size = problem.state_dim + problem.parameter_dim
        x, t = as_batch("x", x if is_tensor(x) else as_floats("x", x), size), as_floats("t", t)
        if t.min() < 0 or t.max() > problem.horizon * (1 + 1e-6):
            raise InputError(f"t must be in seconds from 0 to the horizon, {problem.horizon:g}.")
        predictor, controller = self._predictor, self._predictor.controller
        steps = np.maximum(step_at(problem, t / problem.horizon, controller.remembers) - problem.delay, 0)
        steps, rows = np.broadcast_to(steps, x.shape[:-1]).ravel(), x.reshape(-1, x.shape[-1])
        # No estimate is needed here, and so no state unless the network has a memory of its own.
        needed = controller.counts_cost or self._state.policy.architecture.recurrent
        first = (steps == 0) & (not problem.is_endless)
        inner, memory, starting = predictor.recall(state if needed else None, first, not needed)
        rows = _policy_states(problem, rows)
        inputs = controller.features(controller.memory.split(namespace(rows).asarray(memory)) | {"estimate": rows})
        return rows, problem.times[steps], predictor.policy(inputs, steps, inner, starting)[0], tuple(x.shape[:-1])


def _policy_states(problem: Problem, rows: Array) -> Array:
    """Those of the fully observed problem, from states and parameters side by side."""
    n, usual = problem.state_dim, problem.fully_observed.x0
    given = {"x": rows[:, :n], "parameters": problem.parameter_box.scaled(rows[:, n:])}
    whole = problem.layout.join(problem.layout.split(problem.augmented.x0) | given, like=rows)
    return problem.policy_layout.join(problem.policy_layout.split(usual) | {"augmented": whole}, like=rows)
