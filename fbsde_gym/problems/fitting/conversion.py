"""From a model that was fitted as one Euler step to the drift and noise that give the same step under another rule."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from fbsde_gym.checks import InputError
from fbsde_gym.problems.fitting.model import FittedModel
from fbsde_gym.problems.fitting.regression import fit_model
from fbsde_gym.problems.integrators import Integrator

_ROUNDS = 12
_OF_THE_ERROR, _OF_THE_CHANGE = 0.1, 0.003  # how far the two steps may differ


def for_integrator(model: FittedModel, scheme: Integrator, x: np.ndarray, u: np.ndarray, seed: int) -> FittedModel:
    """By defect correction: each round refits the drift, plus what its step still misses."""
    dt, points, current = scheme.dt, np.hstack([x, u]), model
    wanted, allowed = x + model(x, u, 0.0) * dt, _OF_THE_ERROR * model.fit.error + _OF_THE_CHANGE * model.fit.change
    for _ in range(_ROUNDS):
        if not np.isfinite(missed := wanted - _step(current, scheme, x, u, None)).all():
            break
        if (np.median(np.abs(missed), axis=0) <= allowed + 1e-12 * np.abs(wanted).max(axis=0)).all():
            root = np.linalg.solve(_response(current, scheme, x[:64], u[:64]), model.root)
            return replace(model, linear=current.linear, layers=current.layers, root=root)
        current = fit_model(points, current(x, u, 0.0) + missed / dt, dt, np.random.default_rng(seed))
    raise InputError(
        "No drift was found that takes the data's steps under this integrator, as the state changes too much within "
        "one. Leave out integrator and substeps: the fit is then the step itself."
    )


def _step(model: FittedModel, scheme: Integrator, x: np.ndarray, u: np.ndarray, kick: np.ndarray | None) -> np.ndarray:
    dynamics: Any = SimpleNamespace(drift=model, diffusion=lambda *_: np.eye(x.shape[1]), noise_dim=x.shape[1])
    with np.errstate(all="ignore"):
        return np.asarray(scheme.step(dynamics, lambda *_: 0.0, x, u, kick, 0.0)[0])


def _response(model: FittedModel, scheme: Integrator, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """(n, n): the mean change of the next state for a unit of noise in each state."""
    sizes, calm = 1e-4 * model.spread[: x.shape[1]], _step(model, scheme, x, u, None)
    return np.column_stack([(_step(model, scheme, x, u, kick) - calm).mean(axis=0) for kick in np.diag(sizes)]) / sizes
