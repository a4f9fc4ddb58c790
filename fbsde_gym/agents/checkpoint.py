"""An FBSDE agent's own part of a checkpoint, and the migrations of older formats."""

import math
from dataclasses import asdict, fields, replace
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveInt

from fbsde_gym.agents.storage import Contents
from fbsde_gym.checks import InputError, as_seed
from fbsde_gym.control.networks import Architecture, Policy
from fbsde_gym.control.offset_free import TargetScales
from fbsde_gym.control.trained_range import TrainedRange
from fbsde_gym.evaluation.curves import CurvePoint
from fbsde_gym.planning.plans import Feedback
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver.diagnosis import Diagnosis
from fbsde_gym.solver.initialisers import INITIALISERS, name_of
from fbsde_gym.solver.recipe import RECIPE
from fbsde_gym.solver.settings import Settings
from fbsde_gym.solver.state import Progress, TrainState, undeclared_angles, with_angles
from fbsde_gym.untrusted import MismatchError, Record, require, require_array

_POLICY = {"weights": "weights", "center": "center", "spread": "spread", "z_scale": "z_scale", "base": "guide"}
_PROBED = "network/outputs"
_CURRENT, _PLAN, _RANGE, _TARGET = "current/", "plan/", "range", "target/"
# Under an infinite horizon these tables are stored as one row.
_BY_STEP = [prefix + _POLICY[name] for prefix in ("", _CURRENT) for name in ("center", "spread", "base")]


class Saved(NamedTuple):
    settings: Settings
    seed: int
    state: TrainState
    diagnosis: Diagnosis


class _Header(Record):
    settings: dict[str, Any]
    seed: int
    value: float | None
    history: list[tuple[float, NonNegativeInt, float]]
    head: Literal["z", "gradient", "control", "choice", "switch"]
    stride: PositiveInt
    plan_cost: float | None
    progress: Progress
    diagnosis: Diagnosis
    wander: Annotated[float, Field(ge=0, le=1)]
    angles: list[NonNegativeInt]


def describe(saved: Saved) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays."""
    state, shape, init = saved.state, saved.state.policy.architecture, name_of(saved.settings.init)
    header: dict[str, Any] = {
        "settings": vars(saved.settings) | {"hidden": shape.hidden, "init": init if init in INITIALISERS else "auto"},
        "seed": saved.seed,
        "value": None if math.isnan(state.value) else state.value,
        "history": state.history,
        "head": state.head,
        "stride": shape.stride,
        "plan_cost": state.plan and state.plan.cost,
        "progress": asdict(state.progress),
        "diagnosis": asdict(saved.diagnosis),
        "wander": state.wander,
        "angles": state.angles,
    }
    arrays = _arrays_of(state.policy, "")
    if shape.own:
        header["settings"] |= {"network": "own", "hidden": "auto"}
        arrays[_PROBED] = shape.own.probed(state.policy.weights[shape.own_weights])
    if state.current is not None and not state.current.fault(shape):
        arrays |= _arrays_of(state.current, _CURRENT)
    if state.plan is not None:
        arrays |= {_PLAN + name: getattr(state.plan, name) for name in ("x", "u", "u_gain")}
    if state.trained is not None:
        arrays[_RANGE] = np.array(state.trained)
    if state.target_scales is not None:
        arrays |= {_TARGET + name: each for name, each in state.target_scales._asdict().items()}
    if shape.stationary:
        arrays |= {key: arrays[key][:1] for key in _BY_STEP if key in arrays}
    return header, arrays


def check_network(contents: Contents, network: Any) -> None:
    """A checkpoint holds no code, so a network of the user's own must be given again."""
    if (_PROBED in contents.arrays) != (network is not None):
        fix = "Pass the same function again, as in load(path, network=…)." if network is None else "Leave network out."
        raise InputError(f"This agent has a {'network of your own' if network is None else 'built-in network'}. {fix}")


def restore(contents: Contents, network: Any = None) -> Saved:
    """Raises, for `untrusted.reading`, unless every field and array is what it must be."""
    task, (_, version, stored, arrays) = contents.problem, contents
    for migrate in (_from_format_1, _from_format_2, _from_format_3)[version - 1 :]:
        stored = migrate(stored)
    header, arrays = _Header.checked(stored), dict(arrays)
    require(set(header.settings) <= {field.name for field in fields(Settings)}, "it has settings that are unknown")
    settings, angles = Settings(**header.settings | ({"network": network} if network else {})), tuple(header.angles)
    settings.check(task)
    require(not angles or set(angles) <= set(undeclared_angles(task)), "its task is not periodic in its angles")
    problem = with_angles(task, angles).fully_observed
    has_law = problem.is_affine and (header.head == "gradient" or not problem.model.gamma.obstacle)
    suits = header.head == "choice" if problem.choices is not None else header.head in ("control", "switch")
    suits |= has_law and problem.choices is None and header.head in ("z", "gradient")
    require(suits, f"its head, {header.head}, does not suit its task")
    by_step = settings.network == "fc" and not problem.is_endless
    require(header.stride <= (problem.steps if by_step else 1), "its stride does not suit its network")
    _check_progress(header.progress, problem)
    require(header.progress.schedule != "closed_loop" or task.needs_estimator, "it has no estimator")

    shape = replace(settings.architecture(problem, header.head), stride=header.stride)
    for key in arrays.keys() & _BY_STEP if shape.stationary else ():
        require(arrays[key].shape[:1] == (1,), f"{key} is not one row")
        arrays[key] = arrays[key].repeat(problem.steps, axis=0)
    if shape.own:
        weights, probed = arrays["weights"], arrays.pop(_PROBED)
        if len(weights) != shape.size or not np.allclose(
            shape.own.probed(weights[shape.own_weights]), probed, 1e-3, 1e-4
        ):
            raise MismatchError("network builds another module than the one that this agent was trained with.")
    policy, value = _policy(arrays, "", shape), math.nan if header.value is None else header.value
    current = _policy(arrays, _CURRENT, shape) if _CURRENT + "weights" in arrays else None
    plan = None if header.plan_cost is None else _plan(arrays, problem, header.plan_cost)
    history = [CurvePoint(*point) for point in header.history]
    state = TrainState(policy, header.head, value, current, plan, header.progress, history, header.wander, angles)
    state.trained, state.target_scales = _range(arrays, problem), _target_scales(arrays, task, shape)
    require(not arrays, f"it has arrays that are unknown: {', '.join(arrays)}")
    return Saved(settings, as_seed(header.seed), state, header.diagnosis)


def _arrays_of(policy: Policy, prefix: str) -> dict[str, np.ndarray]:
    return {prefix + key: array for name, key in _POLICY.items() if (array := getattr(policy, name)) is not None}


def _policy(arrays: dict[str, Any], prefix: str, shape: Architecture) -> Policy:
    policy = Policy(shape, **{name: arrays.pop(prefix + key, None) for name, key in _POLICY.items()})
    require(not (fault := policy.fault(shape)), f"its policy does not fit its network: {fault}")
    return policy


def _plan(arrays: dict[str, Any], problem: Problem, cost: float) -> Feedback:
    steps, n, m = problem.steps, problem.state_dim, problem.control_dim
    if problem.is_endless:  # its last step stands for all later ones, so it may have any length
        steps = max(1, len(arrays.get(_PLAN + "u", ())))
    shapes = {"x": (steps + 1, n), "u": (steps, m), "u_gain": (steps, m, n)}
    for name, shape in shapes.items():
        require_array(_PLAN + name, arrays.get(_PLAN + name), shape, np.float64)
    require(math.isfinite(cost), "its plan's cost is not finite")
    return Feedback(cost=cost, **{name: arrays.pop(_PLAN + name) for name in shapes})


def _range(arrays: dict[str, Any], problem: Problem) -> TrainedRange | None:
    if (table := arrays.pop(_RANGE, None)) is None:
        return None
    require_array(_RANGE, table, (len(TrainedRange._fields), problem.geometry.size), np.float64, finite=False)
    require(np.isfinite(table[:2]).all() and (table[::2] <= table[1::2]).all(), "its trained range is empty")
    return TrainedRange(*table)


def _target_scales(arrays: dict[str, Any], task: Problem, shape: Architecture) -> TargetScales | None:
    sizes = {_TARGET + "unknowns": task.state_dim + task.control_dim, _TARGET + "corrections": task.control_dim}
    if not sizes.keys() & arrays.keys():
        return None
    require(task.is_endless and not shape.recurrent, "its controller can have no steady-state target")
    for name, size in sizes.items():
        require_array(name, arrays.get(name), (size,), np.float64)
        require((arrays[name] > 0).all(), "its scales are not positive")
    return TargetScales(*map(arrays.pop, sizes))


def _check_progress(progress: Progress, problem: Problem) -> None:
    require(progress.schedule in RECIPE.schedules, "its schedule is unknown")
    require(0 <= min(progress.stages_done, progress.iterations) <= 2**62, "its counts are out of range")
    entries = math.prod(problem.constraint.shape) if problem.constraint else 1
    for sizes, count in ((progress.control_size, problem.control_dim), (progress.constraint_size, entries)):
        require(sizes is None or len(sizes) == count, "its scales do not fit its task")
    positive = [*(progress.control_size or ()), *(progress.constraint_size or ()), progress.multiplier or 1.0]
    require(all(0 < number < math.inf for number in positive), "its scales are not positive")
    require(0 <= progress.rate_factor <= 1, "its learning-rate factor is out of range")


def _from_format_1(header: dict[str, Any]) -> dict[str, Any]:
    """Those agents all started cold, with the paper's head and a network for every step."""
    header, route = dict(header), "paper" if header["settings"]["objective"] == "paper" else "search"
    progress = {"cycles_done": header.pop("cycles_done"), "iterations": header.pop("iterations")}
    progress |= {"route": route if progress["iterations"] else "", "caution": 1.0, "price": None, "sizes": {}}
    diagnosis = {"warnings": ["This checkpoint holds no diagnosis. Call learn() for one."]}
    return header | {"head": "z", "stride": 1, "progress": progress, "diagnosis": diagnosis}


def _from_format_2(header: dict[str, Any]) -> dict[str, Any]:
    """It does not say whether a search was cut short, so `learn()` chooses the route again."""
    old, schedules = header["progress"], {"polish": "fine_tuning", "taught": "after_cloning", "paper": "paper"}
    require(old["route"] in (*schedules, "search", ""), "its route is unknown")
    progress = {
        "phase": {"": "unchosen", "paper": "final"}.get(old["route"], "provisional"),
        "route": "Carried on from a checkpoint that does not record its route." * bool(old["route"]),
        "schedule": schedules.get(old["route"], "cold"),
        "stages_done": old["cycles_done"],
        "iterations": old["iterations"],
        "rate_factor": old["caution"],
        "multiplier": old["price"],
        **{name: old["sizes"].get(name) for name in ("control_size", "constraint_size")},
    }
    head = "gradient" if header["head"] == "price" else header["head"]
    return header | {"head": head, "plan_cost": None, "progress": progress}


def _from_format_3(header: dict[str, Any]) -> dict[str, Any]:
    """Those agents trained behind a filter whose hidden constants never change, and knew only declared angles."""
    return header | {"wander": 0.0, "angles": []}
