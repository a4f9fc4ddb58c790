"""The batched environment: every copy advances in the same array operations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from fbsde_gym.checks import MAX_BATCH, InputError, as_count, as_floats, check_keywords, check_memory
from fbsde_gym.envs import episode
from fbsde_gym.envs.settings import HoldsProblem
from fbsde_gym.envs.sources import Task, as_problem
from fbsde_gym.hints import Numbers
from fbsde_gym.problems import choices, hidden, observation
from fbsde_gym.problems.options import Change
from fbsde_gym.steps.layout import Layout


class SDEVectorEnv(HoldsProblem, VectorEnv[np.ndarray, np.ndarray, np.ndarray]):
    """Copies of `SDEEnv` in one batch. After `reset(seed=s)`, copy i repeats the single one seeded s + i.

    Args:
        problem: the task: an ID, an environment, a `Problem`, a TOML file or "file.py:name".
        num_envs: the number of copies. By default 1.
        render_mode: "rgb_array". By default nothing is drawn.
        autoreset_mode: any of Gymnasium's three. By default a copy that has ended resets at the next step.
        max_episode_steps: truncates episodes. By default they run their length.
        **changes: those of `SDEEnv`.

    Raises:
        ValueError: if an argument is out of range. The message names it.
    """

    _traces_done = False

    def __init__(
        self,
        problem: Task,
        num_envs: int = 1,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        **changes: Change,
    ) -> None:
        episode.check_render_mode(render_mode, ["rgb_array"])
        self._begin_with(p := as_problem(problem, **changes))
        limit = None if max_episode_steps in (None, -1) else as_count("max_episode_steps", max_episode_steps, 10**9)
        self.max_episode_steps = limit
        num_envs = self.num_envs = as_count("num_envs", num_envs, MAX_BATCH)
        n, readings = self._plant.state.size, p.observed_dim * p.has_sensors
        recorded = self._plant.noise.size + readings + (n + p.control_dim if render_mode else 0)
        check_memory("The episodes' noise", 8 * num_envs * p.steps * recorded, "Use fewer copies.")
        self.render_mode, self._mode = render_mode, AutoresetMode(autoreset_mode)
        fps = max(1, round(1 / p.dt))
        self.metadata = {"render_modes": ["rgb_array"], "render_fps": fps, "autoreset_mode": self._mode}
        self.single_observation_space, self.single_action_space = episode.spaces(p)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._rngs = np.full(num_envs, None)
        self._started = False
        self._s = self._before = np.zeros((n, num_envs)).T  # the plant's states. Each component is contiguous.
        self._noise = np.zeros((num_envs, p.steps, self._plant.noise.size))
        self._errors = np.zeros((num_envs, p.steps + 1, readings))
        self.applied = np.zeros((num_envs, p.control_dim))  # the controls of the last step
        self._k = np.zeros(num_envs, dtype=np.int64)
        self._ended = np.zeros(num_envs, dtype=bool)
        self._trail: Any = None  # by name: each step's state, the control that led there, and whether a jump struck
        self._previous: dict[int, episode.Trajectory] = {}
        if render_mode:
            self.keep_trajectories()

    @property
    def state(self) -> np.ndarray:
        """The states in float64, shape (num_envs, n). Assign whole states to move the systems."""
        state = self._true_states.copy()
        state.flags.writeable = False
        return state

    @state.setter
    def state(self, value: Numbers) -> None:
        self._true_states[:] = episode.as_states(self.problem, value, self._true_states.shape)
        self._set({})

    @property
    def starting(self) -> np.ndarray:
        """Which copies are at the start of an episode, shape (num_envs,)."""
        return np.asarray(self._k == 0)

    @property
    def constants(self) -> dict[str, np.ndarray]:
        """These episodes' values of the constants in `vary`, each of shape (num_envs,)."""
        return hidden.values_of(self.problem.vary, self.scaled_constants)

    @property
    def scaled_constants(self) -> np.ndarray:
        """The same side by side, as `Problem.augmented` has them."""
        return self._plant.state.split(self._s).get("constants", self._s[:, :0]).copy()

    @property
    def signals(self) -> np.ndarray:
        """The disturbances and the parameters side by side, as `Problem.augmented` has them."""
        return self._s[:, episode.signals(self._problem)].copy()

    @property
    def parameter_values(self) -> dict[str, np.ndarray]:
        """The present values of the problem's `parameters`, each with a row for each copy."""
        return self._problem.parameter_box.values_of(self._s[:, self._problem.layout["parameters"]])

    @property
    def disturbance_values(self) -> np.ndarray:
        """The present term in each state's drift, shape (num_envs, n)."""
        return episode.disturbance_values(self._problem, self._s[:, self._problem.layout["disturbances"]])

    def set_parameters(self, **values: Numbers) -> np.ndarray:
        """Change some of the problem's `parameters`, for the rest of each episode or until the next call.

        Args:
            **values: by name, in the model's units: one value for all copies, or a row for each.

        Returns:
            The present observations, with these values in them.

        Raises:
            ValueError: if a name is unknown, or a value has another shape.
        """
        self._set({"parameters": values})
        return self._observe()

    def set_disturbances(self, values: Numbers) -> None:
        """Change the disturbances, for the rest of each episode or until the next call.

        Args:
            values: the term in each state's drift, shape (n,) or (num_envs, n).

        Raises:
            ValueError: if they have another shape, or a state that has no disturbance is given one.
        """
        self._set({"disturbances": values})

    def _set(self, options: dict[str, Any], rows: Any = slice(None)) -> None:
        if options and not self._started:
            raise ResetNeeded("The episodes have not begun. Call reset() first.")
        self._s[rows] = episode.with_signals(self._problem, self._s, options)[rows]
        if self._trail is not None:
            self._trail["state"][np.arange(self.num_envs), self._k] = self._s

    @property
    def _true_states(self) -> np.ndarray:
        return self._plant.state.part(self._s, "x")

    def keep_trajectories(self) -> None:
        """Record every episode that starts from now on."""
        if self._trail is None:
            p = self.problem
            layout = Layout(state=self._plant.state.size, control=p.control_dim, jumped=())
            self._trail = layout.split(np.zeros((self.num_envs, p.steps + 1, layout.size)))

    def trajectory(self, copy: int) -> episode.Trajectory:
        """As `SDEEnv.trajectory`, after `keep_trajectories`.

        Args:
            copy: the index of the copy.

        Returns:
            Its states, controls and jumps.
        """
        return self._previous[copy] if not self._k[copy] and copy in self._previous else self._so_far(copy)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start episodes.

        Args:
            seed: one number, or one for each copy. By default the generators carry on.
            options: those of `SDEEnv.reset`, for all copies or with a row for each, and `reset_mask`, shape
                (num_envs,). By default every copy restarts where the problem says.

        Returns:
            The observations, a row for each copy, and the info.

        Raises:
            ValueError: if an array has another shape.
        """
        options = options or {}
        check_keywords(options, [*episode.RESET_OPTIONS, "reset_mask"], "reset option")
        mask = np.asarray(options.get("reset_mask", np.ones(self.num_envs, dtype=bool)))
        if mask.dtype != bool or mask.shape != (self.num_envs,) or not (self._started or mask.all()):
            raise InputError(f"reset_mask must be {self.num_envs} booleans, all True at the first reset.")
        shape = self._true_states.shape
        starts = episode.as_states(self.problem, options["state"], shape) if "state" in options else None
        trial = episode.with_signals(self._problem, self._s, options)  # to refuse them before anything changes
        if starts is not None and not self._problem.is_augmented:
            trial[:, self._plant.state["x"]] = starts
            episode.check_starts(self._problem, trial[mask])
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            seed = range(int(seed), int(seed) + self.num_envs)
        if seed is not None and len(seed) != self.num_envs:
            raise InputError(f"seed must be one number or {self.num_envs} of them, not {len(seed)}.")
        for row, row_seed in enumerate([None] * self.num_envs if seed is None else seed):
            if mask[row] and (row_seed is not None or not self._started):
                self._rngs[row] = seeding.np_random(None if row_seed is None else int(row_seed))[0]
        self._restart(mask, None if starts is None else np.broadcast_to(starts, shape)[mask])
        self._started = True
        self._set(options, mask)
        return self._observe(), self._info({}, mask)

    def step(self, actions: Numbers) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Hold each copy's control for one time step.

        Args:
            actions: shape (num_envs, m), in the model's units. Under `choices`, indices of shape (num_envs,).

        Returns:
            The observations, the rewards, `terminated`, `truncated` and the info, each with a row for each copy.

        Raises:
            ValueError: if the actions have another shape or are not finite.
            ResetNeeded: before the first `reset`, or after an end without autoreset.
        """
        restarting = self._ended
        if not self._started or (self._mode is AutoresetMode.DISABLED and restarting.any()):
            raise ResetNeeded("An episode has ended or has not begun. Call reset() before step().")
        p, (cost, jumped) = self._problem, self._advance(self._applied(actions))
        done = self._plant.done(self._plant.state.split(self._s))
        flags = {"jumped": jumped & ~restarting} if p.jumps else {}
        if restarting.any():
            self._restart(restarting)
            done[restarting], cost[restarting] = False, 0.0
        if (ended := done | (self._k == p.steps)).any():
            self._s[ended], cost_due, ending = episode.finish(p, self._s[ended], self._k[ended])
            cost[ended] += cost_due
            for name, flag in ending.items():
                flags[name] = np.zeros_like(ended)
                flags[name][ended] = flag
        ended, cut_short = episode.end_flags(p, ended, done)
        if self.max_episode_steps:
            cut_short |= self._k >= self.max_episode_steps
        over = self._ended = ended | cut_short
        if self._trail is not None:
            for table, latest in zip(self._trail.values(), (self._s, self.applied, jumped), strict=True):
                table[np.arange(self.num_envs), self._k] = latest
            self._previous |= {copy: self._so_far(copy) for copy in np.flatnonzero(over).tolist()}
        at_once = self._mode is AutoresetMode.SAME_STEP and over.any()
        info = self._restart_at_once(over, flags) if at_once else self._info(flags)
        return self._observe(), -cost, ended, cut_short, info

    def render(self) -> Any:
        """Draw every copy.

        Returns:
            A tuple of pictures.

        Raises:
            ValueError: without a `render_mode`.
        """
        return tuple(map(self.render_copy, range(self.num_envs)))

    def render_copy(self, copy: int) -> np.ndarray:
        """Draw one copy.

        Args:
            copy: the index of the copy.

        Returns:
            A picture of shape (480, 640, 3).

        Raises:
            ValueError: without a `render_mode`.
        """
        if self.render_mode is None:
            raise InputError('There is nothing to render to. Make the environment with render_mode="rgb_array".')
        from fbsde_gym.envs.drawing.frame import draw_frame

        path = self._so_far(copy)
        return draw_frame(self.problem, *path, signals=path.signals)

    def _so_far(self, copy: int) -> episode.Trajectory:
        states, controls, jumped = (table[copy, : self._k[copy] + 1].copy() for table in self._trail.values())
        return episode.Trajectory.of(self.problem, states, controls[1:], jumped[1:] > 0)

    def _info(self, flags: dict[str, np.ndarray], present: np.ndarray | None = None) -> dict[str, Any]:
        p, info = self._problem, {}
        present = np.ones(self.num_envs, dtype=bool) if present is None else present
        if p.constraint is not None:
            flags = flags | {"violated": episode.violated(p, self._before, self.applied, self._s, self._k)}
        for name in episode.info_keys(p):
            info[name], info[f"_{name}"] = flags.get(name, False) & present, present.copy()
        if self._problem.needs_estimator:
            info["state"], info["_state"] = self._true_states * present[:, None], present.copy()
        return info

    def _applied(self, actions: Any) -> np.ndarray:
        if (table := self._problem.choices) is not None:
            actions = table[choices.as_indices(table, actions, (self.num_envs,))]
        u, shape = as_floats("action", actions), (self.num_envs, self.problem.control_dim)
        if u.shape != shape and not (shape[1] == 1 and u.shape == shape[:1]):
            raise InputError(f"action must have shape {shape}, but has shape {u.shape}.")
        return np.ascontiguousarray(u.reshape(shape).T)

    def _advance(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Step every copy, even one about to restart. Gives the running costs, and where a jump struck."""
        k, last = self._k, self.problem.steps - 1
        if (k == k[0]).all():
            step: Any = min(int(k[0]), last)
            noise = self._noise[:, step]
        else:
            step = np.minimum(k, last)
            noise = self._noise[np.arange(self.num_envs), step]
        results = self._results.split(self._stepper.on_columns([*self._s.T, *u, *noise.T], step).T)
        self._before, self._s, self.applied, self._k = self._s, results["state"], results["control"], k + 1
        return results["cost"], episode.jumped(self._problem, noise)

    def _restart(self, mask: np.ndarray, starts: np.ndarray | None = None) -> None:
        rows = np.flatnonzero(mask)
        if not rows.size:
            return
        self._s[rows], noise, self._errors[rows] = episode.draw_episodes(self.problem, self._rngs[rows].tolist())
        if starts is not None:
            self._true_states[rows] = starts
        if len(rows) == self.num_envs:
            self._noise = noise
        else:
            self._noise[rows] = noise
        self._k[rows], self._ended = 0, self._ended & ~mask
        if self._trail is not None:
            self._trail["state"][rows, 0] = self._s[rows]

    def _restart_at_once(self, over: np.ndarray, flags: dict[str, np.ndarray]) -> dict[str, Any]:
        final, observations, final_info = np.full(self.num_envs, None), self._observe(), self._info(flags, over)
        for row in np.flatnonzero(over):
            final[row] = observations[row]
        self._restart(over)
        info = self._info({name: flag & ~over for name, flag in flags.items()})
        info |= {"final_obs": final, "_final_obs": over.copy()}
        return info | {"final_info": final_info, "_final_info": over.copy()}

    def _observe(self) -> np.ndarray:
        k = self._k
        if self._reader is None:
            return observation.build(self._problem, self._true_states, k)
        errors, step = self._errors[np.arange(self.num_envs), k], int(k[0]) if (k == k[0]).all() else k
        return observation.build(self._problem, self._reader.on_columns([*self._s.T, *errors.T], step).T, k)
