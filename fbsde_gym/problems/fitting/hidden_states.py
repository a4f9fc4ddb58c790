"""`from_data` with an `order`: a model whose first states are the readings, and whose others are hidden."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from fbsde_gym.checks import InputError, as_vector, warn
from fbsde_gym.problems.angles import Angles, by_feature
from fbsde_gym.problems.fitting.free_run import MOST_ROWS, FreeRun
from fbsde_gym.problems.fitting.identification import Identified, free_runs, identify, linear_fit
from fbsde_gym.problems.fitting.logs import resolution
from fbsde_gym.problems.fitting.model import Fit, FittedModel
from fbsde_gym.problems.fitting.noise_levels import noise_levels
from fbsde_gym.problems.fitting.regression import coverage
from fbsde_gym.problems.fitting.shooting import StateSpace
from fbsde_gym.problems.fitting.subspace import Run
from fbsde_gym.problems.fitting.validation import warn_of_instability
from fbsde_gym.problems.limits import STATE_LIMIT

_HELD_OUT = 0.2
_ROWS_PER_VARIABLE = 15
_TOLD = 3  # readings for each state, from which a held-out run begins
_MOST_ROWS = 20_000
_BETTER = 0.6  # times the error: a model of a higher order that is this good shows that a state is missing…
_CLOSE = 0.01  # …unless the error is already within this share of the readings' spread…
_RIVAL = 3.0  # …or a network has an error this many times smaller
_POOR = 0.5  # of a reading's variance, left unexplained
_FLOOR = 1e-4  # of a reading's spread, for the sensors' noise, as the filter works in float32


class HiddenFit(NamedTuple):
    model: FittedModel
    sensor_noise: np.ndarray
    states: np.ndarray  # (rows, order): along the data
    controls: np.ndarray
    names: Sequence[str]  # of the readings


def fit_hidden_states(
    logs: list[Run], order: int, angles: Angles, delay: int, dt: float, seed: int, names: Sequence[str]
) -> HiddenFit:
    """The report is of a fit to four fifths of the log. The model is then fitted again, to all of it."""
    logs, rng = _within_the_limits(logs, order, names), np.random.default_rng(seed)
    y, u = map(np.vstack, zip(*(run.filled for run in logs), strict=True))
    p, turning = y.shape[1], np.isin(np.arange(order), angles)
    center = np.where(turning, 0.0, np.pad(y.mean(axis=0), (0, order - p)))
    spread = np.where(turning, 1.0, np.pad(y.std(axis=0), (0, order - p), constant_values=1))
    usual, size = u.mean(axis=0), u.std(axis=0)
    logs = [Run((run.x - center[:p]) / spread[:p], (run.u - usual) / size) for run in logs]
    rest, held_out = _split(logs := _as_applied(logs, order, angles, delay))
    trial, found = (identify(each, order, angles, rng) for each in (rest, logs))
    *paths, lengths = _on_held_out_data(trial.model, held_out, min(len(found.path), found.foreseeable))
    logged, predicted = (center[:p] + spread[:p] * each for each in paths)
    free_run = FreeRun(logged, predicted, lengths, y.std(axis=0), dt, tuple(names))

    (noise, sensors), own = _noise_of(found), found.model
    sensors = np.maximum(sensors.clip(_FLOOR) * spread[:p], resolution(y) / 12**0.5)
    visited, nearby = (
        own.inputs(x, found.data.u)[found.data.logged][:, :-1] for x in (found.path, _nearby(found, noise, rng))
    )
    sizes, covered = (noise * spread, own.unit * spread, noise * spread), coverage(rng.permutation(visited), nearby)
    fit = Fit(len(y), sum(len(run.x) for run in held_out), *sizes, *covered, free_run, readings=p)
    rates, root = own.unit * spread / dt, np.diag(noise * spread / dt**0.5)
    layers = [own.V, np.vstack([own.U * rates, np.zeros(order)])] if own.V.size else []
    scales = np.append(by_feature(center, angles), usual), np.append(by_feature(spread, angles), size)
    model = FittedModel(*scales, own.A * rates, layers, root, [], fit, angles)

    runs = [Run(center + spread * run.x, usual + size * run.u) for run in found.runs]
    _warn_of_a_poor_fit(found, logs, free_run)
    warn_of_instability(model, runs, dt, names)
    states, controls = map(np.vstack, zip(*runs, strict=True))
    return HiddenFit(model, sensors, states, controls, names)


def _on_held_out_data(model: StateSpace, logs: list[Run], length: int) -> tuple[np.ndarray, np.ndarray, tuple]:
    """The readings, the model's free runs, and their lengths, without the steps from which each begins."""
    told = min(_TOLD * len(model.unit), min(len(run.x) for run in logs) // 3)
    _, data, path = free_runs(model, logs, max(length, 3 * told), told)
    compared = data.logged.T & (np.arange(len(path)) >= told)
    compared &= compared.cumsum().reshape(compared.shape) <= MOST_ROWS
    logged = np.stack([Run(each, each).filled.x for each in data.y.swapaxes(0, 1)])[compared]
    lengths = tuple(int(count) for count in compared.sum(axis=1) if count)
    return logged, path.swapaxes(0, 1)[compared][:, : logged.shape[1]], lengths


def _noise_of(found: Identified) -> list[np.ndarray]:
    (model, data, path), size = found, found.data.mean_squares(found.path) ** 0.5
    guess = np.append(0.1 * size.mean() * model.unit / model.unit[: len(size)].mean(), 0.3 * size)
    return noise_levels(model.jacobians(path, data.u)[0][data.logged].mean(axis=0), data.errors(path), data.seen, guess)


def with_whole_states(found: HiddenFit, arguments: dict[str, Any], dt: float) -> dict[str, Any]:
    """The arguments that were given for the readings, for all states. Hidden ones start near rest."""
    p, order = len(found.sensor_noise), found.states.shape[1]
    x0 = _at_rest(found, as_vector("x0", arguments["x0"], p), dt)
    unknown = found.states[:, p:].std(axis=0)
    whole = {"x0": x0, "observe": range(p), "sensor_noise": arguments.get("sensor_noise", found.sensor_noise)}
    if (start := arguments.get("start")) is not None:
        whole["start"] = partial(_with_hidden_starts, start, x0[p:], unknown)
    elif arguments.get("start_spread") is None:
        arguments = arguments | {"start_spread": 0.0}
    for name, hidden in (("start_spread", unknown), ("disturbances", 0.0), ("state_limit", STATE_LIMIT)):
        if arguments.get(name) is not None:
            whole[name] = np.append(as_vector(name, arguments[name], p, repeat=True), np.full(order - p, hidden))
    if arguments.get("target") is not None:
        whole["target"] = _at_rest(found, as_vector("target", arguments["target"], p), dt)
    whole["state_names"] = [*found.names, *(f"hidden state {i + 1}" for i in range(order - p))]
    return arguments | whole


def _with_hidden_starts(start: Any, rest: np.ndarray, spread: np.ndarray, rng: Any, count: int) -> np.ndarray:
    return np.hstack([start(rng, count), rest + spread * rng.uniform(-1, 1, (count, len(rest)))])


def _at_rest(found: HiddenFit, readings: np.ndarray, dt: float) -> np.ndarray:
    """The state with these readings that moves least under some control. It stays near those of the data."""
    p, model = len(readings), found.model
    rest = np.hstack([found.states[:, p:], found.controls])
    distances = (((found.states[:, :p] - readings) / found.states[:, :p].std(axis=0)) ** 2).sum(axis=1)
    usual, spread = rest[np.argsort(distances)[: max(5, len(rest) // 20)]].mean(axis=0), rest.std(axis=0)

    def whole(scaled: np.ndarray) -> list[np.ndarray]:
        return np.split(np.append(readings, usual + spread * scaled), [found.states.shape[1]])

    def motion(scaled: np.ndarray) -> np.ndarray:
        x, u = whole(scaled)
        return np.append(model(x, u, 0.0) * dt / model.fit.change, 0.03 * scaled)

    return whole(least_squares(motion, np.zeros(len(usual))).x)[0]


def _nearby(found: Identified, noise: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """States that another test of the same kind might visit: the free runs, a few steps' motion off."""
    return np.asarray(found.path + 3 * np.hypot(noise, found.model.unit) * rng.standard_normal(found.path.shape))


def _within_the_limits(logs: list[Run], order: int, names: Sequence[str]) -> list[Run]:
    y, u = map(np.vstack, zip(*logs, strict=True))
    if len(y) < (fewest := _ROWS_PER_VARIABLE * (order + u.shape[1] + 1)):
        raise InputError(f"{len(y)} rows are too few to fit and test a model of order {order}. Give at least {fewest}.")
    if (still := np.flatnonzero(np.nanmax(y, axis=0) == np.nanmin(y, axis=0))).size:
        raise InputError(f"{names[still[0]]} never varies, so there is nothing to fit. Leave that column out.")
    if len(y) <= _MOST_ROWS:
        return logs
    warn(f"A fit of hidden states takes at most {_MOST_ROWS:,} rows, so it uses evenly spread parts of the {len(y):,}.")
    parts = [run.part(rows) for run in logs for rows in np.array_split(np.arange(len(run.x)), -(-len(run.x) // 1024))]
    return [parts[i] for i in np.linspace(0, len(parts) - 1, len(parts) * _MOST_ROWS // len(y)).astype(int)]


def _as_applied(logs: list[Run], order: int, angles: Angles, delay: int) -> list[Run]:
    """As `screening.as_applied`. Before the log, its first control is taken to have been held."""
    if not delay:
        return logs
    shifted = [Run(run.x, np.pad(run.u, [(delay, 0), (0, 0)], "edge")[:-delay]) for run in logs]
    if linear_fit(logs, order, angles).error <= linear_fit(shifted, order, angles).error:
        return logs
    warn(f"u acts {delay} steps after it was logged, so it was shifted by delay={delay} before the fit.")
    return shifted


def _split(logs: list[Run]) -> tuple[list[Run], list[Run]]:
    """The end of the log is held out: whole runs, where there are enough."""
    if (count := int(_HELD_OUT * len(logs))) > 0:
        return logs[:-count], logs[-count:]
    longest = max(logs, key=lambda run: len(run.x))
    cut = len(longest.x) - min(int(_HELD_OUT * sum(len(run.x) for run in logs)), len(longest.x) // 2)
    rest = [longest.part(slice(cut)) if run is longest else run for run in logs]
    return rest, [longest.part(slice(cut, None))]


def _warn_of_a_poor_fit(found: Identified, logs: list[Run], free_run: FreeRun) -> None:
    """Orders are compared by their linear models, as a network makes up for a missing state only within the log."""
    order, angles, p = len(found.model.unit), found.model.angles, len(free_run.names)
    own = linear_fit(logs, order, angles).error if found.error > _CLOSE else 0.0
    for higher in range(order + 1, order + p + 2) if own else ():
        other = linear_fit(logs, higher, angles)
        if other.error < min(_BETTER * own, _RIVAL * found.error) and len(other.path) >= len(found.path):
            share = f"{other.error / own:.0%} of the error of one of order {order}"
            return warn(f"A state seems to be missing: a linear model of order={higher} has {share}. Use that order.")
    unexplained = found.data.mean_squares(found.path) / np.nanvar(found.data.y, axis=(0, 1))
    if (poor := np.flatnonzero((unexplained > _POOR) | (free_run.error > free_run.spread))).size:
        warn(
            f"The model's free runs hardly follow {free_run.names[poor[0]]}. An input or a state may be missing, the "
            "controls may act with a delay, or the log may be too short. Look at problem.fit.plot()."
        )
