"""The Gymnasium environment of a `Problem`."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded

from fbsde_gym.checks import InputError, as_vector, check_keywords, plain
from fbsde_gym.envs import episode
from fbsde_gym.envs.settings import HoldsProblem
from fbsde_gym.envs.sources import Task, as_problem
from fbsde_gym.hints import Numbers
from fbsde_gym.problems import choices, hidden, observation
from fbsde_gym.problems.options import Change


class SDEEnv(HoldsProblem, gym.Env[np.ndarray, np.ndarray]):
    """A controlled SDE under its problem's integrator. `problem` is its model.

    | | |
    |---|---|
    | observation | float32 `[x, parameters, t/T]`, or the sensors' readings in place of x; `state` is x in float64 |
    | action | u in physical units, clipped to the problem's limits and charged as applied; or the index of a choice |
    | reward | −∫c dt over the step, and on the last step also −g(x[N]); the return is −J |
    | end | `terminated` at the horizon, on the problem's `terminate`, or on leaving `state_limit` |
    | info | `diverged`, and where the problem has them `is_success`, `violated`, `jumped` and `exited` |

    Under sensors, a delay or hidden constants, `info["state"]` is the true state. Under an infinite horizon the
    observation has no clock, rewards are not discounted, and an episode is `truncated` at the problem's `cutoff`.

    Args:
        problem: the task: an ID, an environment, a `Problem`, a TOML file or "file.py:name".
        render_mode: "rgb_array" or "human". By default nothing is drawn.
        **changes: `noise_scale`, which multiplies Σ; the arguments `horizon`, `dt`, `integrator`, `substeps`, `u_max`,
            `start_spread`, `jumps`, `constraint`, `observe`, `sensor_noise`, `delay`, `vary`, `discount`, `cutoff`,
            `angles`, `quaternions`, `parameters`, `disturbances`, `u0`, `du_max`, `du_weight`, `terminate` and
            `choices` of `Problem`; and a built-in system's constants, in SI units.

    Raises:
        ValueError: if an argument is out of range. The message names it.

    Examples:
        >>> env = SDEEnv("FBSDEPendulum-v0", mass=1.5)
        >>> observation, info = env.reset(seed=0)
        >>> observation
        array([0., 0., 0.], dtype=float32)
        >>> round(env.step([1.0])[1], 3)
        -0.396
    """

    metadata = {"render_modes": ["human", "rgb_array"], "render_fps": 50}  # noqa: RUF012

    def __init__(self, problem: Task, render_mode: str | None = None, **changes: Change) -> None:
        episode.check_render_mode(render_mode, self.metadata["render_modes"])
        self._begin_with(problem := as_problem(problem, **changes))
        self.render_mode = render_mode
        self.metadata = self.metadata | {"render_fps": max(1, round(1 / problem.dt))}
        self.observation_space, self.action_space = episode.spaces(problem)
        # Python floats throughout: for one state they are several times quicker than arrays.
        self._quiet: dict[str, Any] = dict.fromkeys(episode.info_keys(problem), False)
        self._states: list[list[float]] = []  # the plant's
        self._x, self._places = self._plant.state["x"], [*map(self._results.__getitem__, self._results.shapes)]
        self._controls: list[list[float]] = []
        self._noise: list[list[float]] = []
        self._jumped: list[bool] = []
        self._errors = np.zeros(0)
        self._previous: Any = None
        self._running = False
        self._window: Any = None

    @property
    def state(self) -> np.ndarray:
        """x in float64. Assign a whole state to move the system."""
        self._require_reset()
        state = np.array(self._states[-1][self._x])
        state.flags.writeable = False
        return state

    @state.setter
    def state(self, value: Numbers) -> None:
        self._require_reset()
        self._states[-1][self._x] = episode.as_states(self.problem, value).tolist()

    @property
    def constants(self) -> dict[str, float]:
        """This episode's values of the constants in `vary`."""
        self._require_reset()
        scaled = self._plant.state.split(np.array(self._states[-1])).get("constants")
        return plain(hidden.values_of(self._problem.vary, scaled))

    @property
    def parameter_values(self) -> dict[str, Any]:
        """The present values of the problem's `parameters`."""
        self._require_reset()
        return plain(self._problem.parameter_box.values_of(self._block("parameters")))

    @property
    def disturbance_values(self) -> np.ndarray:
        """The present term in each state's drift, shape (n,)."""
        self._require_reset()
        return episode.disturbance_values(self._problem, self._block("disturbances"))

    def set_parameters(self, **values: Numbers) -> np.ndarray:
        """Change some of the problem's `parameters`, for the rest of the episode or until the next call.

        Args:
            **values: by name, in the model's units.

        Returns:
            The present observation, with these values in it.

        Raises:
            ValueError: if a name is unknown, or a value has another shape.
        """
        self._set({"parameters": values})
        return self._observe()

    def set_disturbances(self, values: Numbers) -> None:
        """Change the disturbances, for the rest of the episode or until the next call.

        Args:
            values: the term in each state's drift, shape (n,).

        Raises:
            ValueError: if they have another shape, or a state that has no disturbance is given one.
        """
        self._set({"disturbances": values})

    def trajectory(self) -> episode.Trajectory:
        """The episode so far. Straight after a reset, which a wrapper may have made, the episode before.

        Returns:
            After k steps: the states (k + 1, n), the controls (k, m), and flags (k,) of the steps with a jump.

        Raises:
            ResetNeeded: before the first `reset`.
        """
        self._require_reset()
        return self._trajectory(*(self._record if self._controls or not self._previous else self._previous))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start an episode.

        Args:
            seed: fixes the start and all of the noise, whatever the actions. By default the generator carries on.
            options: any of "state", shape (n,), "parameters", by name, and "disturbances", shape (n,). By default the
                problem draws them.

        Returns:
            The observation and the info.

        Raises:
            ValueError: if the state has another shape, lies beyond `state_limit`, or has already ended.
        """
        check_keywords(options := options or {}, episode.RESET_OPTIONS, "reset option")
        chosen = episode.as_states(self.problem, options["state"]) if "state" in options else None
        super().reset(seed=plain(seed))
        (start,), (noise,), (self._errors,) = episode.draw_episodes(self.problem, [self.np_random])
        start = episode.with_signals(self._problem, start, options) if options else start
        if chosen is not None:
            start[self._x] = chosen
            episode.check_starts(self._problem, start[None])
        self._previous = self._record if self._controls else self._previous
        self._states, self._controls = [start.tolist()], []
        self._noise, self._jumped, self._running = noise.tolist(), episode.jumped(self._problem, noise).tolist(), True
        return self._observe(), self._info()

    def step(self, action: Numbers) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Hold a control for one time step.

        Args:
            action: shape (m,), in the model's units. Under `choices`, the index of one.

        Returns:
            The observation, the reward, `terminated`, `truncated` and the info.

        Raises:
            ValueError: if the action has another shape or is not finite.
            ResetNeeded: if the episode has ended or has not begun.
        """
        if not self._running:
            self._require_reset()
            raise ResetNeeded("The episode has ended. Call reset() before the next step().")
        problem, k, (state, running, control, done) = self._problem, len(self._controls), self._places
        results = self._stepper.on_floats([*self._states[-1], *self._applied(action), *self._noise[k]], k)
        s, (cost,), (stops,) = results[state], results[running], results[done]
        ending, terminated, truncated = {"jumped": True} if self._jumped[k] else {}, False, False
        if stops or k + 1 == problem.steps:
            final, cost_due, flags = episode.finish(problem, np.array([s]), np.array([k + 1]))
            s, cost, self._running = final[0].tolist(), cost + cost_due.item(), False
            ending |= {name: flag.item() for name, flag in flags.items()}
            terminated, truncated = episode.end_flags(problem, True, bool(stops))
        self._states.append(s)
        self._controls.append(results[control])
        return self._observe(), -cost, terminated, truncated, self._info() | ending

    def render(self) -> Any:
        """Draw the present state.

        Returns:
            Under "rgb_array" a picture of shape (480, 640, 3), and under "human" None.

        Raises:
            ValueError: without a `render_mode`.
        """
        if self.render_mode is None:
            raise InputError('There is nothing to render to. Make the environment with render_mode="rgb_array".')
        self._require_reset()
        from fbsde_gym.envs.drawing.frame import draw_frame
        from fbsde_gym.envs.drawing.window import Window

        path = self._trajectory(*self._record)
        frame = draw_frame(self.problem, *path, signals=path.signals)
        if self.render_mode == "rgb_array":
            return frame
        self._window = self._window or Window(self.problem.name, self.metadata["render_fps"])
        self._window.show(frame)
        return None

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._window is not None:
            self._window.close()
            self._window = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_window": None}

    def _block(self, name: str) -> np.ndarray:
        return np.array(self._states[-1][self._problem.layout[name]])

    def _set(self, options: dict[str, Any]) -> None:
        self._require_reset()
        self._states[-1] = episode.with_signals(self._problem, np.array(self._states[-1]), options).tolist()

    def _applied(self, action: Any) -> list[float]:
        m, table = self._problem.control_dim, self._problem.choices
        if table is not None:
            is_index = isinstance(action, int | np.integer) and 0 <= action < len(table)
            return table[int(action if is_index else choices.as_indices(table, action, ()))].tolist()
        well_formed = type(action) is np.ndarray and action.dtype.kind == "f" and action.shape == (m,)
        u = action.tolist() if well_formed else None
        return as_vector("action", action, m).tolist() if u is None or not math.isfinite(sum(u)) else u

    def _observe(self) -> np.ndarray:
        if self.render_mode == "human":
            self.render()
        problem, s, k = self._problem, self._states[-1], len(self._controls)
        seen = self._reader.on_floats([*s, *self._errors[k].tolist()], k) if self._reader else s[self._x]
        return observation.build_one(problem, seen, k)

    def _info(self) -> dict[str, Any]:
        problem, info = self._problem, self._quiet.copy()
        if problem.constraint is not None:
            states, u = np.array(self._states[-2:]), np.array(self._controls[-1:] or [problem.idle_control.tolist()])
            step = np.array([len(self._controls)])
            info["violated"] = episode.violated(problem, states[:1], u, states[-1:], step).item()
        if problem.needs_estimator:
            info["state"] = np.array(self._states[-1][self._x])
        return info

    @property
    def _record(self) -> tuple[Any, Any, Any]:
        return self._states, self._controls, self._jumped

    def _trajectory(self, states: Any, controls: Any, jumped: Any) -> episode.Trajectory:
        controls = np.reshape(controls, (-1, self._problem.control_dim))
        return episode.Trajectory.of(self._problem, np.array(states), controls, np.array(jumped)[: len(controls)])

    def _require_reset(self) -> None:
        if not self._states:
            raise ResetNeeded("The episode has not begun. Call reset() first.")
