"""From logged data to the arguments of `Problem.general`."""

from dataclasses import replace
from typing import Any

import numpy as np

from fbsde_gym.checks import InputError, as_number, as_seed, check_choice, warn
from fbsde_gym.problems.fitting import logs, screening, sensor_noise
from fbsde_gym.problems.fitting.conversion import for_integrator
from fbsde_gym.problems.fitting.model import FittedModel
from fbsde_gym.problems.fitting.regression import fit_model
from fbsde_gym.problems.sensors import MOST_DELAY, as_delay, as_index_set
from fbsde_gym.steps.integrators import Integrator, implied_drift

_PERSISTENT = 0.3  # the serial correlation of errors, and their share of a step's change, that show a missing state
_BEYOND_SENSOR_NOISE = range(2, 10)  # the lags that show it where sensor noise rules the first


def fitted_dynamics(x: Any, u: Any, x_next: Any, arguments: dict[str, Any]) -> dict[str, Any]:
    arguments = dict(arguments)
    if missing := [name for name in ("cost", "x0", "horizon", "dt") if name not in arguments]:
        raise InputError(f"Problem.from_data also needs {', '.join(missing)}.")
    dt, seed = as_number("dt", arguments["dt"], "positive"), as_seed(arguments.pop("seed", 0))
    check_choice("outliers", outliers := arguments.pop("outliers", "drop"), ["drop", "keep"])
    scheme = Integrator.checked(arguments.get("integrator"), arguments.get("substeps", 1), dt)
    data = logs.read(x, u, x_next, np.size(arguments["x0"]))
    if arguments.pop("control_dim", data.u.shape[1]) != data.u.shape[1]:
        raise InputError(f"u has {data.u.shape[1]} columns, which is not control_dim.")
    if angles := as_index_set("angles", arguments.get("angles"), data.x.shape[1]):
        data = data.with_angles(angles)
    data = screening.as_applied(data, as_delay(arguments.get("delay", 0), MOST_DELAY + 1))
    if outliers == "drop":
        data = screening.without_outliers(screening.unwrapped(data))
    screening.check_excitation(data)
    return arguments | _fit(data, scheme, seed).arguments


def _fit(data: logs.Transitions, scheme: Integrator, seed: int) -> FittedModel:
    model, data = _fit_the_step(data, scheme.dt, seed)
    return model if scheme.is_one_euler_step else for_integrator(model, scheme, data.x, data.u)


def _fit_the_step(data: logs.Transitions, dt: float, seed: int) -> tuple[FittedModel, logs.Transitions]:
    """And the transitions that it was fitted to in the end."""

    def fit(data: logs.Transitions) -> tuple[FittedModel, np.ndarray]:
        rates = implied_drift(data.x, data.x_next, dt)
        model = replace(fit_model(data.points, rates, dt, np.random.default_rng(seed)), angles=data.angles)
        return model, (rates - model(data.x, data.u, 0.0)) * dt * (model.fit.noise > 0)

    model, errors = fit(data)
    correlation = sensor_noise.serial_correlation(data, errors)
    persistent = correlation > _PERSISTENT
    if (noisy := np.flatnonzero(correlation < 0)).size:
        data, gain = sensor_noise.filtered(data, errors)
        warn(
            f"The readings of {', '.join(f'x[{i}]' for i in noisy)} carry sensor noise, which would bias the drift, so "
            "the model is fitted to filtered states. It is less precise, and a controller will meet the same noise."
        )
        model, errors = fit(data)
        # The errors that are left are innovations. The plant's own noise is the share of them that the filter keeps.
        model = replace(model, root=gain @ model.root)
    persistent |= sensor_noise.serial_correlation(data, errors, _BEYOND_SENSOR_NOISE) > 0
    if (hidden := np.flatnonzero(persistent & (model.fit.error > _PERSISTENT * model.fit.change))).size:
        warn(
            f"The fit's errors in x[{hidden[0]}] persist from step to step, which the model takes for white noise. "
            "A state may be missing, such as a velocity, or the controls may act with a delay. Add it to x."
        )
    return model, data
