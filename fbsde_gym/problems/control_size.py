"""The size of a typical control, from trials of constant ones."""

from itertools import pairwise
from typing import Any

import numpy as np

from fbsde_gym.problems.definition import Definition
from fbsde_gym.problems.limits import STATE_LIMIT
from fbsde_gym.problems.outlining import has_a_long_step
from fbsde_gym.problems.stacks import dynamics
from fbsde_gym.steps.limits import within
from fbsde_gym.tracing.arrays import Array, namespace
from fbsde_gym.tracing.subroutines import outlining

_REMOTE_BOUND = 100.0  # times a typical control
_SIZES = np.logspace(-12, 12, 49)
_ENDLESS_TRIAL = 50  # steps. Over many more, an unstable plant would make any control look small.


def control_size(problem: Definition, size: np.ndarray) -> np.ndarray:
    """`size`, but for a bound that stands for no bound, as ±1e6 often does."""
    if not np.isfinite(problem.model.bounds).all(axis=0).any():
        return size
    typical = typical_control(problem, unknown=np.inf)
    return np.where(size > _REMOTE_BOUND * typical, typical, size)


def halving_a_violation(problem: Definition) -> tuple[np.ndarray, float]:
    """The least size of each constant control that halves the violation of doing nothing, and the least cost of one.

    Where noise breaks a constraint on both sides none does, and one that doubles it is of the same order. They are 0
    where doing nothing breaks nothing, or where no size matters.
    """
    if problem.constraint is None:
        return np.zeros(problem.control_dim), 0.0
    trials, episodes = _trials(problem), max(4, 64 // problem.control_dim)
    with np.errstate(all="ignore"):
        idle, *excess = _constant_controls(problem, trials, problem.state_limit, episodes)[1].clip(0).mean(axis=-1)
        rates = problem.model.cost(np.tile(problem.x0, (len(trials), 1)), trials, 0.0) + np.zeros(len(trials))
        efforts, ratios = np.abs(rates[1:] - rates[0]) * problem.duration, np.array(excess) / (idle or np.nan)
    helps = (ratios < 0.5 if (ratios < 0.5).any() else ratios > 2) & np.isfinite(efforts)
    by_size = helps.reshape(len(_SIZES), 2, -1).any(axis=1)
    sizes = np.minimum(_SIZES[by_size.argmax(axis=0)], np.ptp(problem.model.bounds, axis=0))
    return sizes * by_size.any(axis=0), float(efforts[helps].min()) if helps.any() else 0.0


def _trials(problem: Definition) -> np.ndarray:
    """The idle control, and then each of _SIZES up and down along each control."""
    m, idle = problem.control_dim, problem.idle_control
    trials = np.clip(idle + _SIZES[:, None, None, None] * np.array([np.eye(m), -np.eye(m)]), *problem.model.bounds)
    return np.vstack([idle, trials.reshape(-1, m)])


def typical_control(problem: Definition, unknown: float = 1.0) -> np.ndarray:
    """The constant control that costs as much as doing nothing. `unknown` stands in for what cannot be measured."""
    m, idle = problem.control_dim, problem.idle_control
    if problem.is_affine:
        # Stored RL agents multiply by this figure, so it keeps the limit that they were trained under.
        limit = np.minimum(problem.state_limit, STATE_LIMIT if np.abs(problem.x0).max() < STATE_LIMIT else np.inf)
        costs = np.abs(_constant_controls(problem, idle[None], limit, 64)[0][0])
        share = (float(np.mean(costs[np.isfinite(costs)])) if np.isfinite(costs).any() else 0.0) or unknown
        return np.sqrt(2 * share / m / (np.diag(problem.model.R) * _trial_times(problem)[-1]))
    # Without an R to go by, try sizes until the cost has changed by half.
    costs = _constant_controls(problem, _trials(problem), problem.state_limit, 4)[0]
    with np.errstate(all="ignore"):
        change = np.abs(costs[1:] - costs[0]).mean(axis=-1).reshape(len(_SIZES), 2, m)
    felt = (~(change <= 0.5 * np.abs(costs[0]).mean())).any(axis=1)
    return np.where(felt.any(axis=0) & costs[0].any(), _SIZES[felt.argmax(axis=0)], unknown)


def _trial_times(problem: Definition) -> list[float]:
    return (problem.dt * np.arange(_ENDLESS_TRIAL + 1) if problem.is_endless else problem.state_times).tolist()


def _constant_controls(problem: Definition, controls: np.ndarray, limit: Any, episodes: int) -> np.ndarray:
    """The costs and the constraint's peaks, each (controls, episodes), all on the same noise."""
    rng = np.random.RandomState(0)  # NumPy keeps this generator's numbers fixed across versions
    x = problem.x0 + problem.start_spread * rng.uniform(-1, 1, (episodes, problem.state_dim))
    x = problem.draw_starts(np.random.default_rng(0), episodes) if problem.start else x
    x, u = np.tile(x, (len(controls), 1, 1)), controls[:, None].repeat(episodes, axis=1)
    total, peak, step = np.zeros(x.shape[:2]), np.full(x.shape[:2], -np.inf), dynamics(problem)
    times = _trial_times(problem)

    def advance(x: Array, u: Array, dw: Array, t: Any) -> Array:
        """Without jumps, as stored RL agents multiply by the result."""
        following, cost = step(x, u, t, dw=dw, kicks=None)
        return namespace(x).concatenate([following, (cost + 0 * x[..., 0])[..., None]], axis=-1)

    compiled = None
    if has_a_long_step(problem):
        from fbsde_gym.tracing.native.batches import Batched

        compiled = Batched(advance, (problem.state_dim, problem.control_dim, problem.noise_dim), np.array(times[:-1]))
    with np.errstate(all="ignore"), outlining(compiled is not None):
        for k, (t, following) in enumerate(pairwise(times)):
            if problem.mixed_entries is not None:
                peak = np.maximum(peak, step.violation({"x": x}, u, t).max(axis=-1))
            dw = rng.normal(0, problem.dt**0.5, (episodes, problem.noise_dim))
            if compiled is None:
                moved = advance(x, u, dw, t)
            else:
                rows = (each.reshape(total.size, -1) for each in (x, u, np.tile(dw, (len(controls), 1))))
                moved = compiled(np.full(total.size, k), *rows).reshape(*total.shape, -1)
            x, total = within(moved[..., :-1], limit), total + moved[..., -1]
            if problem.constraint is not None:
                peak = np.maximum(peak, step.violation({"x": x}, None, following).max(axis=-1))
        return np.array([total + step.final({"x": x}), peak])
