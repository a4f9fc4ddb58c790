"""Fit a drift and a diffusion to transitions.

points: (count, n + m)    rates: (count, n), the change of state a second
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.spatial import KDTree

from fbsde_gym.problems.angles import periods, wrapped
from fbsde_gym.problems.fitting.free_run import MOST_ROWS, FreeRun
from fbsde_gym.problems.fitting.logs import Transitions, resolution
from fbsde_gym.problems.fitting.model import Fit, FittedModel, through
from fbsde_gym.steps.integrators import implied_drift
from fbsde_gym.threads import torch_threads

Loss = Callable[[Any, Any], Any]
_HELD_OUT = 0.1
_LONGEST_RUN = 200  # steps
_FAR = 1e6  # times the data, at which a run that diverges is stopped
_ITERATIONS, _BATCH, _RATE, _CHECKS = 3000, 512, 0.01, 20
_EXACT = 1e-5  # of its rates: a state that the linear part explains so well is left to it
_LANDMARKS = 2000
_WORTHWHILE = 0.02  # nats for each transition, for a noise level that varies


def fit_model(data: Transitions, dt: float, rng: np.random.Generator, names: Sequence[str]) -> FittedModel:
    """A linear part by least squares, a network for what is left, and the noise from the errors that remain."""
    points, rates, stretches = data.points, implied_drift(data.x, data.x_next, dt), _held_out(data, rng)
    aside = np.concatenate(stretches)
    order, held_out = np.append(aside, rng.permutation(np.setdiff1d(np.arange(len(points)), aside))), len(aside)
    center, spread = points.mean(axis=0), np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), 1.0)
    s, rates = (points[order] - center) / spread, rates[order]
    test, rest, ones = slice(held_out), slice(held_out, None), np.ones((len(s), 1))
    linear = np.linalg.lstsq(np.hstack([s, ones])[rest], rates[rest])[0]
    errors = rates - through([linear], s)
    noisy = errors.std(axis=0) > _EXACT * np.abs(rates).mean(axis=0)
    unit, layers, level = np.where(noisy, errors.std(axis=0), 0.0), list[np.ndarray](), list[np.ndarray]()
    if noisy.any():
        hidden = [32 if s.shape[1] <= 4 else 64] * 2
        (*layers, last), skip = _train(s[rest], errors[rest][:, noisy] / unit[noisy], hidden, _log_errors, 0.003, rng)
        if layers:
            layers, linear = [*layers, _placed(last, noisy, unit)], linear + _placed(skip, noisy, unit)
            errors = rates - through([linear], s) - through(layers, s)
        unit = np.where(noisy, errors[rest].std(axis=0), 0.0)
        scaled = errors[rest][:, noisy] / unit[noisy]
        (*level, last), _ = _train(s[rest], scaled, [16], _negative_log_likelihood, _WORTHWHILE, rng, skip=False)
        level = [*level, _placed(last, noisy, np.ones_like(unit))] if level else []
    levels = np.exp(through(level, s)) if level else np.ones_like(errors)
    root = _root((errors / levels)[rest] * noisy * dt**0.5)
    landmarks, radius = coverage(s[rest], s[test])
    # Readings on a grid cover their cells, though each lies on top of another.
    radius += 0.5 * np.linalg.norm(resolution(points) / spread)
    sizes = _rms(errors[test]) * dt, rates.std(axis=0) * dt, _rms(levels) * np.linalg.norm(root, axis=1) * dt**0.5
    report = Fit(len(s), held_out, *sizes, landmarks, float(radius))
    model = FittedModel(center, spread, linear, layers, root, level, report, data.angles)
    return replace(model, fit=replace(report, free_run=_free_run(model, data, stretches, dt, names)))


def coverage(points: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, float]:
    """Some of the shuffled points, and the distance from them within which `others` of their kind lie."""
    landmarks = points[:_LANDMARKS].astype(np.float32)
    return landmarks, float(1.5 * np.quantile(KDTree(landmarks).query(others)[0], 0.99))


def _held_out(data: Transitions, rng: np.random.Generator) -> list[np.ndarray]:
    """Stretches of rows that follow one another, drawn at random."""
    wanted = round(_HELD_OUT * len(data.x))
    longest = min(wanted // 2, _LONGEST_RUN)
    parts = [part for chain in data.chains() for part in np.split(chain, range(longest, len(chain), longest))]
    parts = [parts[i] for i in rng.permutation(len(parts))]
    return parts[: 1 + np.searchsorted(np.cumsum([len(part) for part in parts]), wanted)]


def _free_run(
    model: FittedModel, data: Transitions, held: list[np.ndarray], dt: float, names: Sequence[str]
) -> FreeRun:
    held = held[: np.searchsorted(np.cumsum([len(part) for part in held]), MOST_ROWS, "right")]
    lengths, far = np.array([len(part) for part in held]), _FAR * np.abs(data.x).max(axis=0)
    rows = np.array([np.pad(part, (0, lengths.max() - len(part)), "edge") for part in held])
    path = [data.x[rows[:, 0]]]
    for u in data.u[rows.T]:
        path.append((path[-1] + dt * model(path[-1], u, 0.0)).clip(-far, far))
    inside = np.arange(rows.shape[1]) < lengths[:, None]
    predicted, logged = np.stack(path[1:], axis=1)[inside], data.x_next[rows[inside]]
    predicted = logged + wrapped(predicted - logged, periods(data.angles, len(names)))
    return FreeRun(logged, predicted, tuple(lengths.tolist()), data.x.std(axis=0), dt, tuple(names))


def _placed(layer: np.ndarray, noisy: np.ndarray, unit: np.ndarray) -> np.ndarray:
    return np.asarray(layer @ np.diag(unit)[noisy])


def _rms(values: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt(np.mean(values**2, axis=0)))


def _root(noise: np.ndarray) -> np.ndarray:
    """(n, v): a square root of the covariance, with no channel for the directions that have no noise."""
    unit = _rms(noise)
    scaled = noise / np.where(unit > 0, unit, 1.0)
    variances, axes = np.linalg.eigh(scaled.T @ scaled / len(noise))
    kept = variances >= min(1e-4, variances.max())
    return np.asarray(unit[:, None] * (axes * variances.clip(0) ** 0.5)[:, kept])


def _log_errors(outputs: Any, targets: Any) -> Any:
    """The likelihood with each state's noise level fitted too, so that a precise state is fitted precisely."""
    return 0.5 * ((outputs - targets).square().mean(0) + 1e-8).log().sum()


def _negative_log_likelihood(log_levels: Any, errors: Any) -> Any:
    return (log_levels + 0.5 * (errors * (-log_levels).exp()).square()).mean(0).sum()


def _train(
    inputs: Any, targets: Any, hidden: list[int], loss: Loss, least_gain: float, rng: Generator, skip: bool = True
) -> tuple[list[np.ndarray], np.ndarray]:
    """The layers and a linear skip that score best on a tenth kept aside. Only a last layer, if none gains enough."""
    import torch

    sizes, aside = [inputs.shape[1], *hidden, targets.shape[1]], len(inputs) // 10
    arrays = [rng.normal(0, 0.7 * rows**-0.5, (rows + 1, columns)) for rows, columns in pairwise(sizes)]
    arrays[-1:] = 0 * arrays[-1], np.zeros((sizes[0] + 1, sizes[-1]))
    weights = [torch.tensor(array, dtype=torch.float32, requires_grad=True) for array in arrays]
    s, y = (torch.tensor(array, dtype=torch.float32) for array in (inputs, targets))

    def loss_on(rows: Any) -> Any:
        outputs = through(weights[:-1], batch := s[rows])
        return loss(outputs + through(weights[-1:], batch) if skip else outputs, y[rows])

    iterations = int(_ITERATIONS * (np.clip(len(s) / 20_000, 1, 4) if skip else 0.2))
    optimiser, best = torch.optim.Adam(weights, _RATE, fused=True), arrays[-2:]
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, _RATE, iterations, pct_start=0.05, final_div_factor=100)
    with torch_threads(1), torch.enable_grad():  # these products are too small to share
        lowest = loss_on(slice(aside)).item() - least_gain
        for done in range(1, iterations + 1):
            optimiser.zero_grad()
            loss_on(torch.from_numpy(rng.integers(aside, len(s), _BATCH))).backward()
            optimiser.step()
            schedule.step()
            if done % (iterations // _CHECKS) == 0 and (score := loss_on(slice(aside)).item()) < lowest:
                lowest, best = score, [weight.detach().double().numpy() for weight in weights]
    return best[:-1], best[-1]
