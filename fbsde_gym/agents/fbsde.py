"""The Deep FBSDE controller as an agent."""

from __future__ import annotations

import math
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from fbsde_gym.agents import storage
from fbsde_gym.agents.base import read_observations
from fbsde_gym.agents.recipes import read_recipe
from fbsde_gym.checks import MAX_BATCH, InputError, as_count, as_floats, as_seed, check_choice
from fbsde_gym.envs.registration import BUILT_IN_TASKS
from fbsde_gym.envs.sources import as_problem
from fbsde_gym.evaluation.curves import CurvePoint
from fbsde_gym.files import PathLike, data_path
from fbsde_gym.problems.functions import as_batch
from fbsde_gym.progress import notify, progress_bar
from fbsde_gym.solver.engines import ENGINES, open_engine
from fbsde_gym.solver.networks import Memory, Network, Policy
from fbsde_gym.solver.sampling import values_from
from fbsde_gym.solver.scales import initial_policy
from fbsde_gym.solver.settings import Settings
from fbsde_gym.solver.training import Run, Trainer
from fbsde_gym.tracing.arrays import Array, at_times, is_tensor
from fbsde_gym.tracing.straightline import StraightLine

_POLICY_ARRAYS = ("weights", "center", "spread", "z_scale")


class FBSDEAgent:
    """A network predicts z = Σᵀ∇V from the state and the time, and the control follows in closed form.

    Args:
        env: an ID, an environment or a `Problem`.
        seed: with the same engine and number of threads, a seed reproduces a run.
        engine: "compiled", "torch", or "auto" for the compiled one wherever it applies.
        device: where the torch engine trains.
        threads: by default every core, or the limit set by OMP_NUM_THREADS or `torch.set_num_threads`.
        settings: `network` ("fc", "lstm", "mlp"), `objective` ("robust", "paper"), `hidden`, `batch_size`,
            `guesses`, `learning_rate`, `variance_weight`, `weight_decay` and `tolerance`.
    """

    def __init__(
        self,
        env: Any,
        *,
        seed: int = 0,
        engine: str = "auto",
        device: Any = "cpu",
        threads: int | None = None,
        **settings: Any,
    ) -> None:
        check_choice("engine", engine, ENGINES)
        problem = self.problem = as_problem(env)
        self.seed, self.engine, self.device = as_seed(seed), engine, str(device)
        self.threads = None if threads is None else as_count("threads", threads, 1024)
        self.settings = Settings(
            **read_recipe("fbsde", problem, settings, also=["seed", "engine", "device", "threads"])
        )
        self.interrupted = False  # whether Ctrl-C cut the last `learn` short
        shape = self.settings.architecture(problem)
        self._run = Run(initial_policy(problem, shape, np.random.default_rng(self.seed)))
        self._law = StraightLine(problem.optimal_control, [problem.state_dim, problem.noise_dim])
        self._evaluator: tuple[Policy, Network] | None = None

    def learn(self, iterations: int | None = None, *, progress: bool = False) -> FBSDEAgent:
        """Train until the cost converges, or for exactly `iterations` more.

        Ctrl-C returns the best agent so far, with `interrupted` set. Another call resumes from it.
        """
        iterations = None if iterations is None else as_count("iterations", iterations, 10**9)
        run, self.interrupted = self._run, False
        try:
            with (
                self._open_engine() as engine,
                progress_bar("FBSDE", progress) as update,
                np.errstate(all="ignore"),
            ):
                Trainer(self.problem, self.settings, self.seed, engine, run, update if progress else None).train(
                    iterations
                )
        except KeyboardInterrupt:
            self.interrupted = True
            notify(f"interrupted after {run.iterations:,} iterations; keeping the best agent so far")
        return self

    @property
    def value(self) -> float:
        """The estimate of V(x0, 0): E[Y], averaged over any start_spread, or the paper's y₀. NaN until trained."""
        return self._run.value

    @property
    def history(self) -> list[CurvePoint]:
        """(seconds, simulated_steps, cost) at each validation."""
        return self._run.history

    @property
    def iterations(self) -> int:
        return self._run.iterations

    @property
    def parameter_count(self) -> int:
        return self._run.policy.architecture.parameter_count

    def value_at(self, x: Any, paths: int = 256) -> np.ndarray:
        """The expected cost from each start x (..., n), as E[Y] over `paths` rollouts of the model."""
        x, paths = (
            as_batch("x", as_floats("x", x), self.problem.state_dim),
            as_count("paths", paths, MAX_BATCH),
        )
        starts, rng = x.reshape(-1, x.shape[-1]), np.random.default_rng(self.seed)
        with self._open_engine() as engine:
            return values_from(self.problem, engine, self._run.policy, rng, starts, paths).reshape(x.shape[:-1])

    def z(self, x: Array, t: Any = 0.0, state: Memory | None = None) -> Array:
        """Σᵀ∇V at states (..., n) and t seconds, shape (..., v). After t = 0 an LSTM needs `predict`'s state."""
        if is_tensor(x):
            return x.new_tensor(self.z(x.detach().cpu().numpy(), t, state))
        problem = self.problem
        x, t = as_batch("x", as_floats("x", x), problem.state_dim), as_floats("t", t)
        if t.min() < 0 or t.max() > problem.horizon * (1 + 1e-6):
            raise InputError(f"t must be in seconds from 0 to the horizon, {problem.horizon:g}.")
        # A time between steps belongs to the step that has begun. The margin absorbs float32 times.
        steps = np.minimum(t / problem.dt * (1 + 1e-6) + 1e-6, problem.steps - 1).astype(int)
        steps = np.broadcast_to(steps, x.shape[:-1]).ravel()
        return self._z(x.reshape(-1, x.shape[-1]), steps, state, None)[0].reshape(*x.shape[:-1], -1)

    def control(self, x: Array, t: Any = 0.0, state: Memory | None = None) -> Array:
        """The control law applied to `z`, shape (..., m)."""
        return self.problem.optimal_control(x, self.z(x, t, state), t)

    def predict(
        self,
        observation: Any,
        state: Memory | None = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, Memory | None]:
        """SB3's protocol, for one observation [x, t/T] or a batch. The policy is always deterministic."""
        if (action := self._predict_one_quickly(observation)) is not None:
            return action, None
        problem = self.problem
        x, steps, single = read_observations(problem, observation)
        z, memory = self._z(x, steps, state, episode_start)
        actions = at_times(problem.optimal_control, steps * problem.dt, x, z).astype(np.float32)
        return (actions[0] if single else actions), memory or None

    def save(self, path: PathLike) -> None:
        run = self._run
        header = {
            "settings": asdict(self.settings) | {"hidden": run.policy.architecture.hidden},
            "seed": self.seed,
            "value": None if math.isnan(run.value) else run.value,
            "cycles_done": run.cycles_done,
            "iterations": run.iterations,
            "history": run.history,
        }
        storage.save(path, "fbsde", self.problem, header, {name: getattr(run.policy, name) for name in _POLICY_ARRAYS})

    @classmethod
    def load(
        cls,
        path: PathLike,
        env: Any = None,
        *,
        engine: str = "auto",
        device: Any = "cpu",
        threads: int | None = None,
    ) -> FBSDEAgent:
        """Open a checkpoint. Your own problem must be passed in again; any `env` must be the same task."""
        problem, header, arrays = storage.load(path, "fbsde", env)
        agent = cls(problem, seed=header["seed"], engine=engine, device=device, threads=threads, **header["settings"])
        blank = agent._run.policy
        if any(name not in arrays or arrays[name].shape != getattr(blank, name).shape for name in _POLICY_ARRAYS):
            raise InputError(f"{path} is damaged: its weights do not fit its network. Train it again.")
        policy = Policy(blank.architecture, *(arrays[name] for name in _POLICY_ARRAYS))
        value = math.nan if header["value"] is None else header["value"]
        history = [CurvePoint(*point) for point in header["history"]]
        agent._run = Run(policy, value, header["cycles_done"], header["iterations"], history)
        return agent

    @classmethod
    def pretrained(cls, env_id: str) -> FBSDEAgent:
        """The shipped agent for one of the six built-in IDs."""
        env_id = str(env_id).removeprefix("fbsde_gym:")
        check_choice("pretrained agent", env_id, BUILT_IN_TASKS)
        return cls.load(data_path("agents", f"{env_id}.safetensors"), env_id)

    def export_onnx(self, path: PathLike) -> None:
        """Write the whole map from observation to action as ONNX. Needs the `onnx` extra."""
        from fbsde_gym.agents.export import export_onnx

        export_onnx(self.problem, self._run.policy, path)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_evaluator": None}

    def _open_engine(self) -> Any:
        return open_engine(self.engine, self.problem, self._run.policy.architecture, self.device, self.threads)

    def _network(self) -> Network:
        policy = self._run.policy
        if self._evaluator is None or self._evaluator[0] is not policy:
            self._evaluator = policy, Network(policy, policy.weights.astype(np.float64))
        return self._evaluator[1]

    def _predict_one_quickly(self, observation: Any) -> np.ndarray | None:
        """The common case, one well-formed observation and no memory, without the batch's bookkeeping."""
        problem = self.problem
        usual = type(observation) is np.ndarray and observation.shape == (problem.state_dim + 1,)
        if not usual or observation.dtype.kind != "f" or self.settings.network == "lstm":
            return None
        *x, phase = observation.tolist()
        if not math.isfinite(sum(x)) or not 0 <= phase <= 1:
            return None
        step = min(round(phase * problem.steps), problem.steps - 1)
        z, _ = self._network()(np.array(x), step)
        return np.array(self._law.on_floats([*x, *z.tolist(), step * problem.dt]), dtype=np.float32)

    def _z(self, x: np.ndarray, steps: np.ndarray, state: Memory | None, starting: Any) -> tuple[np.ndarray, Memory]:
        network = self._network()
        if self.settings.network == "fc":
            return at_times(lambda rows, step: network(rows, step)[0], steps, x), ()
        blank = network.blank_memory(len(x))
        return network(x, steps, _recall(state, blank, steps, starting) if blank else ())


def _recall(state: Memory | None, blank: Memory, steps: np.ndarray, starting: Any) -> Memory:
    """An LSTM's memory, wiped in the rows that start an episode."""
    if state is None:
        if steps.any():
            raise InputError(
                "This LSTM agent was called mid-episode without its state. Pass back the state that predict "
                "returned: action, state = agent.predict(observation, state)."
            )
        return blank
    if [np.shape(part) for part in state] != [part.shape for part in blank]:
        raise InputError(f"state must be what predict returned: arrays of shapes {[part.shape for part in blank]}.")
    if starting is not None and np.size(starting) not in (1, len(steps)):
        raise InputError(f"episode_start must hold {len(steps)} flags, not {np.size(starting)}.")
    wiped = (steps == 0) | np.asarray(False if starting is None else starting, dtype=bool).ravel()
    return tuple(map(partial(np.where, wiped[:, None]), blank, state))
