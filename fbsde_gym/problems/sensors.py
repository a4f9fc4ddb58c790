"""What the controller is shown of the state, and how late its actions arrive."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fbsde_gym.checks import InputError, as_count, plain
from fbsde_gym.problems.functions import ModelFunction
from fbsde_gym.problems.signatures import takes_control, takes_time
from fbsde_gym.tracing.arrays import Array

MOST_DELAY = 100  # steps
MOST_ESTIMATED = 200  # states and hidden constants, and as many sensors: a filter's step grows as their cube


@dataclass(frozen=True)
class Entries:
    """Sensors that read some of the states."""

    indices: tuple[int, ...]

    def __call__(self, x: Array) -> Array:
        return x[..., list(self.indices)]


def as_indices(name: str, given: Any, n: int) -> tuple[int, ...]:
    indices = plain(list(given) if isinstance(given, range) else given)
    indices = indices if isinstance(indices, list) else [indices]
    if not all(type(index) is int and -n <= index < n for index in indices):
        raise InputError(f"{name} must list states by their indices, from 0 to {n - 1}, not {given!r}.")
    return tuple(index % n for index in indices)


def as_index_set(name: str, given: Any, n: int) -> tuple[int, ...]:
    """In order and without repeats. None is the empty set."""
    return () if given is None else tuple(sorted({*as_indices(name, given, n)}))


def as_sensors(given: Any, probes: np.ndarray, times: Sequence[float]) -> ModelFunction | None:
    """From a function, or from the indices of the states that are read."""
    if given is None:
        return None
    source = given if callable(given) else Entries(as_indices("observe, if no function,", given, probes.shape[1]))
    if takes_control(source):
        raise InputError("observe is called as observe(x, t). To read a control, keep it as a state.")
    sensors = ModelFunction("observe", source, None, probes, timed=takes_time(source), times=times)
    if not np.prod(sensors.shape):
        raise InputError("observe gives no readings. Give at least one.")
    return sensors


def as_inverse(given: Any, problem: Any) -> ModelFunction | None:
    """`reconstruct`, for a `Definition` that has its sensors."""
    if given is None:
        return None
    if problem.observe is None or not callable(given):
        raise InputError("reconstruct must be a function that undoes observe. Give both, or leave it out.")
    readings = problem.readings(problem.probe_states, 0.0)
    return ModelFunction("reconstruct", given, (problem.state_dim,), readings, timed=False)


def check_inverse(problem: Any) -> None:
    """At the starts, and between x0 and its probes. Further off, it may well hold only on one branch."""
    near = problem.x0 + 1e-2 * (problem.probe_states - problem.x0)
    x = problem.geometry.aligned(np.vstack([near, problem.draw_starts(np.random.default_rng(0), 64)]))
    for t in problem.probe_times:
        errors = np.abs(problem.geometry.difference(problem.reconstruct(problem.readings(x, t)), x)).max(axis=0)
        if (wrong := np.flatnonzero(~(errors <= 1e-3 * x.std(axis=0) + 1e-6 * np.abs(problem.x0)))).size:
            raise InputError(
                f"reconstruct must undo observe, but {problem.state_names[wrong[0]]} comes back {errors[wrong[0]]:.3g} "
                "off. Mend it, list any angle in angles, or leave reconstruct out for a filter to estimate the state."
            )


def as_delay(given: Any, steps: int) -> int:
    try:
        return as_count("delay", given, min(MOST_DELAY, steps - 1), least=0)
    except InputError as error:
        raise InputError(f"{error} It counts steps of dt, and must be less than the episode's {steps:,}.") from None


def check_size(estimated: int, readings: int) -> None:
    if max(estimated, readings) > MOST_ESTIMATED:
        raise InputError(
            f"observe, sensor_noise and vary need a Kalman filter, which takes at most {MOST_ESTIMATED} states and "
            f"constants, and as many sensors. This problem has {estimated} and {readings}. Use a smaller model."
        )
