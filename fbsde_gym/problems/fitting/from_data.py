"""From logged data to a problem, which `Problem.general` builds."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from fbsde_gym.checks import InputError, as_count, as_number, as_seed, check_choice, warn
from fbsde_gym.problems.definition import as_labels
from fbsde_gym.problems.fitting import hidden_states, logs, output_logs, screening, sensor_noise, tables, validation
from fbsde_gym.problems.fitting.conversion import for_integrator
from fbsde_gym.problems.fitting.model import FittedModel
from fbsde_gym.problems.fitting.regression import fit_model
from fbsde_gym.problems.fitting.subspace import Run
from fbsde_gym.problems.sensors import MOST_DELAY, as_delay, as_index_set
from fbsde_gym.steps.integrators import Integrator, implied_drift

Built = TypeVar("Built")
_HIGHEST_ORDER = 20


def fitted_problem(general: Callable[..., Built], x: Any, u: Any, x_next: Any, arguments: dict[str, Any]) -> Built:
    if missing := [name for name in ("cost", "x0", "horizon", "dt") if name not in arguments]:
        raise InputError(f"Problem.from_data also needs {', '.join(missing)}.")
    dt, seed = as_number("dt", arguments["dt"], "positive"), as_seed(arguments.pop("seed", 0))
    check_choice("outliers", outliers := arguments.pop("outliers", "drop"), ["drop", "keep"])
    scheme = Integrator.checked(arguments.get("integrator"), arguments.get("substeps", 1), dt)
    n, order = np.size(arguments["x0"]), arguments.pop("order", None)
    angles, delay = (
        as_index_set("angles", arguments.get("angles"), n),
        as_delay(arguments.get("delay", 0), MOST_DELAY + 1),
    )
    states, controls = tables.trajectories(x, u, n, stacked=x_next is None)
    if arguments.pop("control_dim", m := controls[0].values.shape[1]) != m:
        raise InputError(f"u has {m} columns, which is not control_dim.")
    for name, first in (("state_names", states[0]), ("control_names", controls[0])):
        arguments[name] = first.names if arguments.get(name) is None else arguments[name]

    if order is None:
        data = logs.read(states, controls, x_next, n, dt, angles)
        names = as_labels("state_names", arguments["state_names"], "x", n)
        data = screening.as_applied(data.with_angles(angles), delay)
        data = screening.without_outliers(screening.unwrapped(data)) if outliers == "drop" else data
        screening.check_excitation(data)
        model, data = _fit_the_step(data, dt, seed, names)
        points = data.x, data.u
    else:
        order = _as_order(order, n, [each.values.shape[1] for each in states], x_next, arguments)
        names = as_labels("state_names", arguments["state_names"], "x", n)
        output_logs.warn_of_missing_entries([*states, *controls])
        states = output_logs.without_spikes(states) if outliers == "drop" else states
        runs = output_logs.as_runs(logs.even_runs(states, controls, dt, angles), angles)
        screening.check_controls(tables.joined("u", [run.u for run in runs]))
        found = hidden_states.fit_hidden_states(runs, order, angles, delay, dt, seed, names)
        model, points = found.model, (found.states, found.controls)
        arguments = hidden_states.with_whole_states(found, arguments, dt)
    model = model if scheme.is_one_euler_step else for_integrator(model, scheme, *points)
    problem = general(**arguments | model.arguments)
    _check_that_only_readings_count(problem, n, *points)
    return problem


def _as_order(order: Any, n: int, widths: list[int], x_next: Any, arguments: dict[str, Any]) -> int:
    if x_next is not None:
        raise InputError("Hidden states are fitted to whole trajectories. With order, leave out x_next.")
    if set(widths) != {n}:
        raise InputError(
            f"With order, x0 gives just the readings. It has {n} entries, and the log {widths[0]} columns."
        )
    if given := [name for name in ("observe", "reconstruct", "quaternions") if arguments.get(name) is not None]:
        raise InputError(
            f"With order, the log's columns are the readings, and are plain numbers. Leave out {given[0]}."
        )
    try:
        return as_count("order", order, _HIGHEST_ORDER, least=n)
    except InputError as error:
        raise InputError(f"{error} It counts all states, of which the readings are the first {n}.") from None


def _check_that_only_readings_count(problem: Any, readings: int, x: np.ndarray, u: np.ndarray) -> None:
    if problem.state_dim == readings:
        return
    x, u = (each[:: 1 + len(each) // 64] for each in (x, u))
    other = np.hstack([x[:, :readings], x[::-1, readings:] + 1])
    functions = {"cost": lambda x: problem.cost(x, u), "g": problem.g, "terminate": problem.terminate}
    functions |= {"constraint": problem.constraint and (lambda x: problem.violation(x, 0.0, u))}
    for name, function in functions.items():
        if function is not None and not np.array_equal(function(x), function(other), equal_nan=True):
            warn(f"{name} depends on the hidden states, whose units are arbitrary. Let it read x[..., :{readings}].")


def _fit_the_step(
    data: logs.Transitions, dt: float, seed: int, names: Sequence[str]
) -> tuple[FittedModel, logs.Transitions]:
    """And the transitions that it was fitted to in the end."""

    def fit(data: logs.Transitions) -> tuple[FittedModel, np.ndarray]:
        model = fit_model(data, dt, np.random.default_rng(seed), names)
        return model, (implied_drift(data.x, data.x_next, dt) - model(data.x, data.u, 0.0)) * dt * (model.fit.noise > 0)

    model, errors = fit(data)
    if (noisy := np.flatnonzero(sensor_noise.serial_correlation(data, errors) < 0)).size:
        data, gain = sensor_noise.filtered(data, errors)
        warn(
            f"The readings of {', '.join(np.take(names, noisy))} carry sensor noise, which would bias the drift, so "
            "the model is fitted to filtered states. It is less precise, and a controller will meet the same noise."
        )
        model, errors = fit(data)
        # The errors that are left are innovations. The plant's own noise is the share of them that the filter keeps.
        model = replace(model, root=gain @ model.root)
    validation.warn_of_a_missing_state(model, data, errors, names)
    validation.warn_of_instability(model, [Run(data.x[rows], data.u[rows]) for rows in data.chains()], dt, names)
    return model, data
