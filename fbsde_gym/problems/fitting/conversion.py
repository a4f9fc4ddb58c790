"""From a model that was fitted as one Euler step to the drift and noise that give the same step under another rule."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from fbsde_gym.checks import InputError
from fbsde_gym.problems.angles import features
from fbsde_gym.problems.fitting.model import FittedModel, through
from fbsde_gym.steps.integrators import Integrator
from fbsde_gym.threads import torch_threads
from fbsde_gym.tracing.arrays import Array, constant

_POINTS, _ITERATIONS = 2000, 300
_OF_THE_ERROR, _OF_THE_CHANGE = 0.3, 0.003  # how far the two steps may differ


def for_integrator(model: FittedModel, scheme: Integrator, x: np.ndarray, u: np.ndarray) -> FittedModel:
    """By L-BFGS on the difference between the two steps, from the Euler model's own weights."""
    import torch

    x, u = (each[:: 1 + len(each) // _POINTS] for each in (x, u))
    rounding = 1e-9 * np.abs(x).max(axis=0)
    allowed = _OF_THE_ERROR * model.fit.error + _OF_THE_CHANGE * model.fit.change + rounding + 1e-300
    unit = allowed / _OF_THE_CHANGE / scheme.dt  # of the rates, so that every weight is of order 1
    scales = [unit, *[1.0] * len(model.layers[1:]), unit][: 1 + len(model.layers)]
    weights = [torch.tensor(a / scales[i], requires_grad=True) for i, a in enumerate([model.linear, *model.layers])]
    wanted = torch.tensor(x + model(x, u, 0.0) * scheme.dt)
    states, controls, center, spread = map(torch.tensor, (x, u, model.center, model.spread))

    def drift(x: Array, u: Array, t: Any) -> Array:
        s = (torch.cat([features(x, model.angles), u], dim=-1) - center) / spread
        linear = through(weights[:1], s)
        return (linear + through(weights[1:], s) if model.layers else linear) * constant(unit, x)

    def misfit() -> Any:
        optimiser.zero_grad()
        loss = ((_step(drift, scheme, states, controls, None) - wanted) / constant(allowed, states)).square().mean()
        loss.backward()
        return loss

    optimiser = torch.optim.LBFGS(weights, max_iter=_ITERATIONS, history_size=30, line_search_fn="strong_wolfe")
    with torch_threads(1), torch.enable_grad():
        optimiser.step(misfit)
        if not misfit() < 1:
            raise InputError(
                "No drift was found that takes the data's steps under this integrator, as the state changes too much "
                "within one. Leave out integrator and substeps: the fit is then the step itself."
            )
    linear, *layers = (each.detach().numpy() * by for each, by in zip(weights, scales, strict=True))
    model = replace(model, linear=linear, layers=layers)
    return replace(model, root=np.linalg.solve(_response(model, scheme, x, u), model.root))


def _step(drift: Any, scheme: Integrator, x: Array, u: Array, kick: np.ndarray | None) -> Array:
    dynamics: Any = SimpleNamespace(drift=drift, diffusion=lambda *_: np.eye(x.shape[1]), noise_dim=x.shape[1])
    return scheme.step(dynamics, lambda *_: 0.0, x, u, kick, 0.0)[0]


def _response(model: FittedModel, scheme: Integrator, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """(n, n): the mean change of the next state for a unit of noise in each state."""
    sizes, calm = 1e-4 * model.spread[: x.shape[1]], _step(model, scheme, x, u, None)
    return np.column_stack([(_step(model, scheme, x, u, kick) - calm).mean(axis=0) for kick in np.diag(sizes)]) / sizes
