"""A problem's arguments, checked."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fbsde_gym.checks import InputError, as_floats, as_vector, with_users_line
from fbsde_gym.problems import angles, choices, hidden, horizon, quaternions, sensors
from fbsde_gym.problems.disturbances import as_disturbances, check_detectable
from fbsde_gym.problems.drawing import as_drawing
from fbsde_gym.problems.dynamics import Affine, Discrete, General, probe_waves
from fbsde_gym.problems.functions import ModelFunction
from fbsde_gym.problems.geometry import Geometry
from fbsde_gym.problems.imported import with_plain_functions
from fbsde_gym.problems.limits import as_first_control, as_rate_limit, as_state_limit
from fbsde_gym.problems.parameters import ParameterBox
from fbsde_gym.problems.signatures import takes_control, takes_time
from fbsde_gym.problems.termination import as_exit
from fbsde_gym.problems.transforms import as_transforms
from fbsde_gym.steps.integrators import Integrator
from fbsde_gym.steps.jumps import as_jumps
from fbsde_gym.steps.layout import Layout
from fbsde_gym.steps.quaternions import normalised
from fbsde_gym.tracing.arrays import Array

_MOST_PROBED_TIMES = 1000


class Definition:
    """All that follows from the arguments without any simulation. `Problem` documents it, and shows it as its own."""

    def __init__(self, given: dict[str, Any]) -> None:
        self.name = given["name"]
        timing = horizon.as_timing(given)
        self.horizon, self.dt, self.discount, self.steps = timing
        self.is_endless, self.step_discount = self.horizon == math.inf, math.exp(-self.discount * self.dt)
        self.is_discounted = self.discount > 0
        self.duration = self.steps * self.dt if self.is_endless else self.horizon  # of an episode
        self.cutoff = self.duration if self.is_endless else None
        self.times = np.arange(self.steps) * self.dt  # the one time of each step, wherever it is used
        self.state_times = np.append(self.times, self.duration)  # of x[0] to x[N]. N · dt may round off the horizon.
        self.probe_times = [step * self.dt for step in (0, self.steps // 3, self.steps - 1)]

        self.x0 = np.atleast_1d(as_floats("x0", given["x0"]))
        if self.x0.ndim != 1 or not self.x0.size:
            raise InputError(f"x0 must be one state of shape (n,), not {given['x0']!r}.")
        n = self.state_dim = len(self.x0)
        self.quaternions = quaternions.as_quaternions(given["quaternions"], self.x0)
        self.x0 = normalised(self.x0, self.quaternions)
        self.state_limit = as_state_limit(given["state_limit"], self.x0)
        half_widths, self.start = 0.0 if given["start_spread"] is None else given["start_spread"], given["start"]
        self.start_spread = as_vector("start_spread", half_widths, n, "non-negative", repeat=True)
        self.several_starts = self.start is not None or bool(self.start_spread.any())
        if self.start is not None:
            if self.start_spread.any() or not callable(self.start):
                raise InputError("start must be a function start(rng, count), and takes the place of start_spread.")
            self.draw_starts(np.random.default_rng(0), n + 1)
        self.target = None if given["target"] is None else as_vector("target", given["target"], n)
        self.jumps = as_jumps(given["jumps"], n)
        self._set_further_states(given)
        given = with_plain_functions(given, (*self.vary, *self.parameters), self.dt)
        arguments, given = given, hidden.bound(given, self.vary, self.parameter_box, self.layout)

        probes = self.probe_states = _states_near(self.x0)
        self.is_affine = "f" in given
        kind = Affine if self.is_affine else Discrete if "step" in given else General
        self.model: Any = kind(given, probes, self.probe_times)
        m, self.noise_dim, self.u_max = self.model.control_dim, self.model.noise_dim, self.model.u_max
        self._set_controls(given)
        self.control_dim, self.idle_control = m, self.model.idle
        self.du_max, self.du_weight = as_rate_limit(given["du_max"], given["du_weight"], m)
        self.is_incremental = bool(np.isfinite(self.du_max).any() or self.du_weight.any())
        self._set_integrator(given)
        self.g = ModelFunction("g", given["g"], (), probes, timed=False)
        success = given["success"]
        self.success = None if success is None else ModelFunction("success", success, (), probes, timed=False)
        self.terminate = as_exit(given["terminate"], probes)
        self._set_constraint(given["constraint"])
        self._set_sensors(given)

        self.u_bounds = None if given["u_bounds"] is None and self.choices is None else self.model.bounds
        scale = given["u_scale"]
        self.given_scale = None if scale is None else as_vector("u_scale", scale, m, "positive", repeat=True)
        self.has_hidden_box = self.is_affine and scale is not None and np.isinf(self.model.bounds).all()
        self.state_names = as_labels("state_names", given["state_names"], "x", n)
        self.control_names = as_labels("control_names", given["control_names"], "u", m)
        optional = self.constraint, self.success, self.observe, self.terminate
        self.functions = [*self.model.functions, self.g, *(each for each in optional if each is not None)]
        self._set_geometry(given["angles"])
        self.transforms = as_transforms(given["transforms"], self.x0, self.idle_control)
        self.draw = as_drawing(given["draw"], given.get("drift"))
        if self.reconstruct is not None:
            sensors.check_inverse(self)
        if self.is_endless and self.terminate is None:
            horizon.check_no_terminal_cost(self.g)
        if self.is_endless:
            horizon.check_time_invariance(self.functions, self._some_times)
        check_detectable(self)
        for value in (*vars(self).values(), *vars(self.model).values()):
            read_only(value)
        copies = {key: np.array(a) for key, a in arguments.items() if isinstance(a, np.ndarray)}
        self.arguments: dict[str, Any] = arguments | copies | {"vary": self.vary or None}
        self.arguments["parameters"] = self.parameters or None

    def _set_controls(self, given: dict[str, Any]) -> None:
        """Under `choices`, the bounds are the smallest box that holds them."""
        model, self.choices = self.model, choices.as_choices(given)
        if self.choices is not None:
            model.bounds = choices.within_bounds(self.choices, model)
            model.idle = choices.idle_choice(self.choices, given["u0"])
        self.u0 = as_first_control(given["u0"], model.bounds)
        model.idle = model.idle if self.u0 is None else self.u0
        self.action_dim = model.control_dim if self.choices is None else 1

    def _set_further_states(self, given: dict[str, Any]) -> None:
        """`layout` is that of the augmented problem's state, and `half_widths` say how each further block is drawn.

        In a derived problem, `exogenous` (n,) is how far each state that is set from outside ranges about 0.
        """
        n, self.vary = self.state_dim, hidden.as_ranges(given["vary"])
        self.disturbances = as_disturbances(given["disturbances"], quaternions.entries(self.quaternions, n))
        self.parameter_box = ParameterBox(given["parameters"], self.vary)
        self.parameters, self.parameter_dim = self.parameter_box.ranges, self.parameter_box.size
        counts = {"constants": len(self.vary), "disturbances": int(np.count_nonzero(self.disturbances))}
        self.half_widths = {name: np.ones(count) for name, count in counts.items()}
        self.half_widths["parameters"] = 1.0 * self.parameter_box.free
        self.layout = Layout(x=n, **counts, parameters=self.parameter_dim)
        self.is_augmented, self.exogenous = self.layout.size > n, given.get("exogenous", np.zeros(n))

    def _set_geometry(self, given: Any) -> None:
        """`periods` (n,) and `reading_periods` (p,) are 0 for what is no angle."""
        self.angles = sensors.as_index_set("angles", given, self.state_dim)
        self.periods = angles.periods(self.angles, self.state_dim)
        self.reading_periods = angles.reading_periods(self.observe, self.angles) if self.observe else self.periods
        angles.check_periodic(self.functions, self.angles, self.state_names, self.probe_times)
        quaternions.check_sign_free(self.functions, self.quaternions, self.probe_times)
        reference = self.x0 if self.target is None else normalised(self.target, self.quaternions)
        self.geometry = Geometry(reference, self.angles, self.quaternions)

    @property
    def _some_times(self) -> list[float]:
        """Of the states, the last one too."""
        return [*self.times[:: 1 + self.steps // _MOST_PROBED_TIMES].tolist(), self.state_times[-1].item()]

    def _set_sensors(self, given: dict[str, Any]) -> None:
        self.observe = sensors.as_sensors(given["observe"], self.probe_states, self._some_times)
        p = self.observed_dim = self.state_dim if self.observe is None else int(np.prod(self.observe.shape))
        noise = 0.0 if given["sensor_noise"] is None else given["sensor_noise"]
        self.sensor_noise = as_vector("sensor_noise", noise, p, "non-negative", repeat=True)
        self.delay = sensors.as_delay(given["delay"], self.steps)
        self.has_sensors = self.observe is not None or bool(self.sensor_noise.any())
        unknown, inverse = (
            bool(self.vary) or bool(self.disturbances.any()),
            sensors.as_inverse(given["reconstruct"], self),
        )
        self.reconstruct = None if unknown or self.delay or self.sensor_noise.any() else inverse
        self.needs_filter = unknown or (self.has_sensors and self.reconstruct is None)
        self.needs_estimator = self.needs_filter or self.delay > 0
        if self.needs_filter:
            sensors.check_size(self.layout.size - self.parameter_dim, p)

    def _set_constraint(self, source: Any) -> None:
        """`mixed_entries` (c,) marks those that depend on the control. It is None for a constraint of the state."""
        self.constraint: Any = None
        self.mixed_entries: Any = None
        if source is None:
            return
        x, times = self.probe_states, self._some_times
        if not takes_control(source):
            self.constraint = ModelFunction("constraint", source, None, x, timed=takes_time(source), times=times)
            return
        waves = probe_waves(len(x), self.control_dim)
        sizes = np.logspace(-3, 9, len(x))[:, None]  # the controls' units are not known yet
        idle, u = (np.clip(self.idle_control + size * waves, *self.model.bounds) for size in (0, sizes))
        self.constraint = ModelFunction("constraint", source, None, x, u, timed=True, times=times)
        with np.errstate(all="ignore"):
            changes = [np.abs(self.constraint(x, t, u) - self.constraint(x, t, idle)) > 0 for t in times]
        self.mixed_entries = np.atleast_1d(np.any(changes, axis=(0, 1)))

    def _set_integrator(self, given: dict[str, Any]) -> None:
        self.scheme = Integrator.checked(given["integrator"], given["substeps"], self.dt)
        self.integrator, self.substeps = self.scheme.rule, self.scheme.substeps
        self.increment_dim = self.substeps * self.noise_dim
        self.is_discrete, self.integrator_was_chosen = "step" in given, given["integrator"] is not None
        if self.scheme.is_one_euler_step:
            return
        if self.is_discrete:
            raise InputError("A discrete problem is its own step, so it takes no integrator or substeps. Drop them.")
        x, u, last = self.x0[None], self.idle_control[None], self.times[-1].item()
        try:
            with np.errstate(all="ignore"):
                self.scheme.step(self.model, self.model.cost, x, u, np.zeros(self.noise_dim), last)
        except Exception as error:
            raise InputError(
                f"With this integrator the model is also called between the steps, and after t = {last:g} it raised "
                f"{type(error).__name__}: {with_users_line(error)}. Index a table with int(t / dt + 1e-10)."
            ) from error

    def readings(self, x: Array, t: Any) -> Array:
        if self.observe is None:
            return x
        return self.observe(x, t) if self.observe.shape else self.observe(x, t)[..., None]

    def draw_starts(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return normalised(self._drawn(rng, count), self.quaternions)

    def _drawn(self, rng: np.random.Generator, count: int) -> np.ndarray:
        shape = count, self.state_dim
        if self.start is None:
            return self.x0 + self.start_spread * (rng.uniform(-1, 1, shape) if self.several_starts else np.zeros(shape))
        try:
            drawn = self.start(rng, count)
        except (AttributeError, TypeError) as error:
            raise InputError(
                f"start is called as start(rng, count), with a NumPy Generator first, and raised "
                f"{type(error).__name__}: {with_users_line(error)}"
            ) from error
        starts = as_floats("The result of start(rng, count)", drawn)
        if starts.shape != shape:
            raise InputError(f"start(rng, {count}) must give shape {shape}, but gives {starts.shape}.")
        return starts


def read_only(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value.flags.writeable = False
    return value


def _states_near(x0: np.ndarray) -> np.ndarray:
    """x0 and a few fixed neighbours. Their count differs from n, so that a swapped axis shows."""
    count = 11 if len(x0) != 11 else 13
    return x0 + np.sin(np.outer(np.arange(count), 1.0 + np.arange(len(x0)) ** 1.5)) * 0.7


def as_labels(name: str, given: Sequence[str] | None, letter: str, size: int) -> tuple[str, ...]:
    if given is not None and len(given) != size:
        raise InputError(f"{name} must hold {size} names, not {len(given)}.")
    return tuple(f"{letter}[{i}]" for i in range(size)) if given is None else tuple(given)
