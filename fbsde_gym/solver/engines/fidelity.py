"""Check an engine's steps against the problem's own functions, in NumPy and float64, at the states that it reached."""

import numpy as np

from fbsde_gym.control.networks import Policy
from fbsde_gym.planning.reach import ROUNDING, reach_of_states, reach_of_the_cost
from fbsde_gym.problems.cost_scale import above_the_floor
from fbsde_gym.solver.engines import Engine
from fbsde_gym.solver.fbsde import RolloutParameters

PATHS = 32
_MOST_STEPS = 24
_TOLERANCE = 0.01  # of a step's typical change
_STRAYS = 0.02  # the share of steps that may differ, as rounding can put a state on the other side of a switch
_MOSTLY_CONSTANT = 1e3


def above_the_floor_of(engine: Engine, policy: Policy, starts: np.ndarray, noise: np.ndarray) -> tuple[float, float]:
    """The policy's mean cost above its floor, and the size of the whole."""
    J = engine.forward(policy, starts, noise, RolloutParameters()).J
    problem = engine.fbsde.problem
    with np.errstate(all="ignore"):
        running, whole = np.diff(engine.fbsde.rows(engine.paths()[0], "J"), axis=0), float(np.median(np.abs(J)))
        room = above_the_floor(running, J, problem.weights_with_tail)
    return room if problem.terminate is None else max(room, whole), whole  # an exit saves even a constant cost


def needs_float64(engine: Engine, policy: Policy, starts: np.ndarray, noise: np.ndarray) -> bool:
    """Whether a constant in the cost leaves float32 too few digits for the part that control changes."""
    room, whole = above_the_floor_of(engine, policy, starts, noise)
    return whole > _MOSTLY_CONSTANT * room


def mismatch(engine: Engine, policy: Policy, starts: np.ndarray, noise: np.ndarray) -> str:
    """What differs, or an empty string."""
    fbsde = engine.fbsde
    problem, parameters = fbsde.problem, fbsde.unpacked(fbsde.packed(RolloutParameters()))
    x, J = fbsde.carry["x"], fbsde.carry["J"].start
    totals = engine.forward(policy, starts, noise, RolloutParameters())
    carries, outputs = engine.paths()
    steps = np.unique(np.linspace(0, problem.steps - 1, _MOST_STEPS).astype(int))
    with np.errstate(all="ignore"):
        taken = [fbsde.step(carries[k].T, outputs[k].T, noise[k].T, parameters, k * problem.dt) for k in steps.tolist()]
        expected = np.array(taken).mT
        found, before = carries[steps + 1], carries[steps]
        final = fbsde.finish(carries[-1].T, parameters).T
        whole = np.median(np.abs(np.nan_to_num(final[0])))
        typical = np.sqrt(np.median(np.mean(np.nan_to_num(expected - before) ** 2, axis=0), axis=-1))
        # A state that never moves shows only the rounding of its terms, and a cost is judged by its whole.
        typical[x] = np.maximum(typical[x], 1e-5 * np.median(typical[x]) * (typical[x] < 1e-12 * typical[x].max()))
        typical[x] += ROUNDING / _TOLERANCE * reach_of_states(problem)
        typical[J] = max(typical[J], whole / problem.steps, ROUNDING * reach_of_the_cost(problem) * problem.dt)
        names = dict(enumerate(problem.state_names, start=x.start)) | {J: "the running cost"}
        sizes = np.abs(expected - before) + typical[:, None]
        checks = [(name, found[:, i], expected[:, i], sizes[:, i]) for i, name in names.items()]
        checks.append(("the terminal cost", totals.J, final[0], 0.1 * np.abs(final[0]) + 0.1 * whole))
        peaks = np.abs(final[2]) + np.nan_to_num(final[2], neginf=0).std()
        checks.append(("the constraint", totals.peak, final[2], peaks))
        for name, ours, theirs, size in checks:
            comparable = np.abs(theirs) < np.finfo(np.float32).max
            apart = ~(np.abs(ours - theirs) <= _TOLERANCE * size)
            wrong = np.where(comparable, apart, np.isnan(theirs) & np.isfinite(ours))
            if wrong.mean() > _STRAYS + 1 / wrong.size:
                return name
    return ""
