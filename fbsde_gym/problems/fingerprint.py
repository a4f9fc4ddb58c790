"""Numbers that tell one task from another, including its functions' values at fixed states."""

from dataclasses import astuple
from typing import Any

import numpy as np

from fbsde_gym.checks import warn
from fbsde_gym.problems.definition import Definition
from fbsde_gym.problems.dynamics import probe_waves
from fbsde_gym.problems.stacks import dynamics
from fbsde_gym.tracing.arrays import spread

STARTS = "starts"
_DRAWS, _QUANTILES = 4096, np.linspace(0, 1, 65)
_NUMBERS = "horizon", "dt", "R", "x0", "start_spread"
_SLACK = 4  # quantiles: over five standard errors between two samples


def fingerprint(problem: Definition, augmented: Definition, bounds: np.ndarray) -> dict[str, np.ndarray]:
    x, u = problem.probe_states[:3], getattr(problem.model, "probe_controls", np.zeros((3, 0)))[:3]
    numbers: dict[str, Any] = {"dimensions": [problem.state_dim, problem.control_dim, problem.noise_dim]}
    numbers |= {name: getattr(problem.model if name == "R" else problem, name, []) for name in _NUMBERS}
    numbers["u_max"] = [] if problem.u_max is None else problem.u_max
    # A derived box comes from a simulation, which another processor may round differently.
    numbers["action box"] = np.abs(bounds).max(axis=0) if problem.u_max is not None or problem.has_hidden_box else []
    with np.errstate(all="ignore"):
        for function in (*problem.model.functions, problem.g):
            numbers[function.name] = [function(x, t, u) for t in problem.probe_times]
        if problem.constraint is not None:
            u = problem.idle_control + probe_waves(3, problem.control_dim)
            numbers["constraint"] = [dynamics(problem).violation({"x": x}, u, t) for t in problem.probe_times]
        if problem.transforms:  # also far out, as one may act only there
            far = problem.x0 + np.vstack([size * (problem.probe_states - problem.x0) for size in (1, 10, 1e3)])
            u = problem.idle_control + probe_waves(len(far), problem.control_dim)
            numbers["transforms"] = np.column_stack(dynamics(problem)(far, u, 0.0))
    if not problem.scheme.is_one_euler_step:
        numbers["integrator"] = [problem.scheme.evaluations, problem.substeps]
    if problem.is_endless:
        numbers["discount"] = problem.discount
    if problem.terminate is not None and augmented.terminate is not None:
        numbers["terminate"] = np.append(problem.terminate(x), augmented.terminate(augmented.probe_states[1:3]))
    if problem.is_endless and not problem.is_discounted:  # then training covers whole episodes
        numbers["cutoff"] = problem.cutoff
    if problem.choices is not None:
        numbers["choices"] = problem.choices
    if problem.angles:
        numbers["angles"] = problem.angles
    if problem.u_bounds is not None:
        numbers["u_bounds"] = problem.u_bounds
    if problem.quaternions:
        numbers["quaternions"] = problem.quaternions
    if problem.u0 is not None:
        numbers["u0"] = problem.u0
    if problem.is_incremental:
        numbers |= {"du_max": problem.du_max, "du_weight": problem.du_weight}
    if problem.disturbances.any():
        numbers["disturbances"] = problem.disturbances
    if problem.parameters:
        ranges = problem.parameter_box.middle, problem.parameter_box.unit * problem.parameter_box.free
        numbers["parameters"] = np.concatenate([*ranges, *_off_the_middle(augmented, bounds, with_constraint=True)])
    if problem.jumps:
        numbers["jumps"] = np.hstack(astuple(problem.jumps))
    if problem.needs_estimator or problem.has_sensors:
        numbers |= _of_the_sensors(problem, augmented, bounds)
    if problem.start:
        # Quantiles, not draws: NumPy may change the numbers that a Generator gives for a seed.
        numbers[STARTS] = np.quantile(problem.draw_starts(np.random.default_rng(0), _DRAWS), _QUANTILES, axis=0)
    return {name: np.array(value, float).ravel() for name, value in numbers.items()}


def _of_the_sensors(problem: Definition, whole: Definition, bounds: np.ndarray) -> dict[str, Any]:
    numbers: dict[str, Any] = {"delay": problem.delay, "sensor_noise": problem.sensor_noise}
    with np.errstate(all="ignore"):
        numbers["observe"] = [problem.readings(problem.probe_states[:3], t) for t in problem.probe_times]
    if problem.vary:
        numbers["vary"] = np.concatenate([*problem.vary.values(), *_off_the_middle(whole, bounds)])
    return numbers


def _off_the_middle(whole: Definition, bounds: np.ndarray, with_constraint: bool = False) -> list[np.ndarray]:
    """The augmented problem's functions, where its further states are not 0."""
    x, model, n = whole.probe_states[1:3], whole.model, whole.state_dim
    u = np.clip(whole.idle_control + probe_waves(3, whole.control_dim)[1:], *bounds)
    rates = (model.drift, (n,)), (model.diffusion, (n, whole.noise_dim)), (model.cost, ())
    with np.errstate(all="ignore"):
        parts = [*(spread(rate(x, u, 0.0), (2, *shape)) for rate, shape in rates), whole.g(x), whole.readings(x, 0.0)]
        parts += [dynamics(whole).violation({"x": x}, u, 0.0)] if with_constraint and whole.constraint else []
    return [np.ravel(part) for part in parts]


def differences(saved: dict[str, np.ndarray], now: dict[str, np.ndarray], problem: Definition) -> list[str]:
    """The names of the parts in which the problem, whose fingerprint is `now`, is not the task of the `saved` one."""
    saved, now = dict(saved), dict(now)
    if problem.start and "start" in saved and _drawn_from(saved["start"], now[STARTS], problem):
        del saved["start"], now[STARTS]
    same = {name for name in now.keys() & saved.keys() if (_alike if name == STARTS else _same)(saved[name], now[name])}
    return ["start" if name == STARTS else name for name in now | saved if name not in same]


def _alike(saved: np.ndarray, now: np.ndarray) -> bool:
    """Whether two tables of quantiles may be samples of one distribution, as in the Kolmogorov–Smirnov test."""
    if saved.shape != now.shape:
        return False
    a, b = (table.reshape(len(_QUANTILES), -1) for table in (saved, now))
    rounding = 1e-6 * np.abs(b).max(axis=0)
    return all((low[:-_SLACK] <= high[_SLACK:] + rounding).all() for low, high in ((a, b), (b, a)))


def _drawn_from(saved: np.ndarray, quantiles: np.ndarray, problem: Definition) -> bool:
    """Format 2 holds four draws from seed 0."""
    if _same(saved, problem.draw_starts(np.random.default_rng(0), 4).ravel()):
        return True
    low, high = quantiles.reshape(len(_QUANTILES), -1)[[0, -1]]
    if saved.size != 4 * len(low) or (np.abs(2 * saved.reshape(4, -1) - low - high) > 1.2 * (high - low)).any():
        return False
    warn(
        "The start function gives other numbers than when this checkpoint was saved. Either it has changed, or NumPy's "
        "generator has. If it is the same function, save the agent again."
    )
    return True


def _same(a: np.ndarray, b: np.ndarray) -> bool:
    """Loose enough for a float32 model on another processor, in any units."""
    slack = 1e-6 * min(1.0, np.abs(a[np.isfinite(a)]).max(initial=0.0))
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-5, atol=slack, equal_nan=True)
