"""The job itself: each set-point and each disturbance steps, after the loop has settled, with no noise."""

from dataclasses import dataclass

import numpy as np

from fbsde_gym.control.predictor import Predictor
from fbsde_gym.control.steady_state import SteadyState
from fbsde_gym.envs import episode
from fbsde_gym.problems import observation
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver.recipe import RECIPE
from fbsde_gym.steps.quaternions import normalised
from fbsde_gym.tracing.graph import UntraceableError

_ENDS = 0.8  # of half a parameter's range
_MOST_SIGNALS, _MOST_PRINTED = 16, 8
_NEWTON_STEPS, _LONGEST, _CONVERGED = 30, 0.5, 1e-4  # the last two in the states' scales
_LAST = 0.1  # of the run after the step, in which it must have settled


@dataclass(frozen=True)
class StepResponse:
    """Of the `output`, which is the state that costs most, in its own units.

    `offset` is its distance in the end from the steady state of least cost. It is None if that is beyond a limit.
    `overshoot` is how far it goes past its last value, or for a disturbance its largest distance from it.
    `violations` counts the steps that break the constraint. `trade_off` is how far that steady state lies from the
    output's own best value, since holding it there costs something else.
    """

    name: str
    before: float
    after: float
    output: str
    offset: float | None
    overshoot: float
    violations: int
    trade_off: float = 0.0

    def __str__(self) -> str:
        offset = "no steady state within the limits" if self.offset is None else f"an offset of {self.offset:.2g}"
        found = f"{self.output} has {offset}, and an overshoot of {self.overshoot:.2g}"
        broken = f", with {self.violations} steps over the constraint" * bool(self.violations)
        rest = f". The cost itself is least {self.trade_off:.2g} off its best value" * bool(self.trade_off)
        return f"As {self.name} steps from {self.before:.4g} to {self.after:.4g}, {found}{broken}{rest}."


def summary(responses: list[StepResponse]) -> list[str]:
    """Lines for the worse direction of each step."""
    ranked = sorted(responses, key=lambda each: (each.violations, each.offset is not None, each.overshoot))
    lines = {each.name: "" for each in responses} | {each.name: str(each) for each in ranked}
    return [*lines.values()][:_MOST_PRINTED]


def try_steps(agent: Predictor, problem: Problem, scales: np.ndarray) -> tuple[list[StepResponse], list[str]]:
    """The responses, and any warnings. `scales` are those of `SteadyState`."""
    whole, at, n = problem.augmented, problem.layout, problem.state_dim
    signals = np.flatnonzero(whole.exogenous)[::-1][:_MOST_SIGNALS][::-1].repeat(2)
    is_parameter, rows = signals >= at["parameters"].start, np.arange(len(signals))
    after = np.resize([1.0, -1.0], len(signals)) * np.where(is_parameter, _ENDS, 1.0)
    before, s = -after * is_parameter, episode.draw_episodes(problem, [np.random.default_rng(0)] * len(rows))[0]
    s[:, : at.size] = whole.x0
    states, controls, broken = _run(agent, problem, s, signals, before, after)
    if (settled := _settled(whole, scales, states[-1], controls[-1])) is None:
        return [], []
    target, steady, reachable, slopes, curvatures = settled
    shift, unit = np.zeros(at.size), np.ones(at.size)
    shift[at["parameters"]], unit[at["parameters"]] = problem.parameter_box.middle, problem.parameter_box.unit
    unit[at["disturbances"]] = problem.disturbances[problem.disturbances > 0]

    with np.errstate(all="ignore"):
        errors, paths = (whole.geometry.difference(states, origin)[..., :n] for origin in (target, states[-1]))
        outputs = np.nan_to_num(np.abs(curvatures) * (errors**2).mean(axis=0)).argmax(axis=1)
        felt = _as_felt(whole, target, steady, errors[-1 - int(_LAST * len(errors)) :], curvatures[rows, outputs])
        errors, paths, scale = errors[:, rows, outputs], paths[:, rows, outputs], scales[outputs]
        offsets = np.abs(errors[-1 - int(_LAST * len(errors)) :]).max(axis=0)
        overshoots = np.where(is_parameter, (-np.sign(paths[0]) * paths).max(axis=0), np.abs(paths).max(axis=0))
        trade_offs = np.nan_to_num(np.abs(slopes / curvatures)[rows, outputs], posinf=0)
    trade_offs *= reachable & (trade_offs > RECIPE.trade_off * scale)
    responses = [
        StepResponse(
            whole.state_names[i],
            float(shift[i] + unit[i] * before[row]) + 0.0,
            float(shift[i] + unit[i] * after[row]),
            problem.state_names[outputs[row]],
            float(offsets[row]) if reachable[row] else None,
            float(overshoots[row]) + 0.0,
            int(broken[row]),
            float(trade_offs[row]),
        )
        for row, i in enumerate(signals.tolist())
    ]
    lost = ~(np.abs(states[-1]) < whole.state_limit).all(axis=1)
    shares = np.where(lost, np.inf, np.fmin(offsets, felt) / scale * (reachable & (trade_offs == 0)))
    if not shares.max() > RECIPE.offset:
        return responses, []
    fix = "Narrow the ranges in parameters or disturbances, lower the discount, or try other seeds."
    return responses, [f"The loop does not settle on its target. {responses[shares.argmax()]} {fix}"]


def _as_felt(whole: Problem, s: np.ndarray, u: np.ndarray, errors: np.ndarray, curvatures: np.ndarray) -> np.ndarray:
    """The offset of the output alone that would cost as much. An arm's joints may be off, with its hand in place."""
    errors = np.pad(errors, [(0, 0), (0, 0), (0, s.shape[1] - errors.shape[-1])])
    excess = whole.cost(s + errors, u) + whole.cost(s - errors, u) - 2 * whole.cost(s, u)
    return np.asarray(np.sqrt(np.abs(excess / curvatures)).max(axis=0))


def _run(
    agent: Predictor, problem: Problem, s: np.ndarray, signals: np.ndarray, before: np.ndarray, after: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From the step on: the augmented states, the controls, and how often each run breaks the constraint."""
    plant, rows, steps = problem.plant, np.arange(len(s)), problem.fully_observed.steps
    (stepper, results), memory = episode.stepper(problem, False), None
    calm, exact, seen = np.zeros((plant.noise.size, len(s))), np.zeros((len(s), problem.observed_dim)), []
    if problem.jumps:
        calm[plant.noise["kicks"]] = problem.jumps.mean_kick(problem.dt)[:, None]
    for k in range(2 * steps):
        s[rows, signals] = before if k < steps else after
        u, memory = agent.predict(observation.sensed(problem, s, exact, 0.0), memory, k == 0)
        moved = results.split(stepper.on_columns([*s.T, *np.nan_to_num(u.T).astype(float), *calm], 1).T)
        seen.append((s[:, : problem.layout.size].copy(), moved["control"]))
        s = plant.state.join(plant.bounded(plant.state.split(moved["state"])))
    states, controls = map(np.array, zip(*seen[steps:], strict=True))
    broken = problem.augmented.violation(states, 0.0, controls) > 0 if problem.constraint else np.zeros((1, len(s)))
    return states, controls, broken.sum(axis=0)


def _settled(whole: Problem, scales: np.ndarray, s: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, ...] | None:
    """The nearest steady states of least cost, their controls, which are within the limits, and the cost's slopes."""
    newton = SteadyState(whole, scales)
    try:
        _ = newton.program
    except UntraceableError:
        return None
    s, n, inside = s.copy(), newton.n, np.ones(len(s), dtype=bool)
    for _ in range(_NEWTON_STEPS):
        step = newton(s, u)
        length = np.nan_to_num(np.abs(np.hstack([step["x"], step["u"]]) / scales).max(axis=1), nan=np.inf)
        share = np.minimum(1, _LONGEST / (length + 1e-300))[:, None]
        s[:, :n], u = s[:, :n] + np.nan_to_num(share * step["x"]), u + np.nan_to_num(share * step["u"])
        s, inside = normalised(s, whole.quaternions), inside & (u == whole.clip_control(u)).all(axis=1)
        if not (length[inside] > _CONVERGED / 10).any():
            break
    if whole.constraint is not None:
        inside &= whole.violation(s, 0.0, u) <= 0
    return s, u, inside & (length < _CONVERGED), step["slopes"], step["curvatures"]
