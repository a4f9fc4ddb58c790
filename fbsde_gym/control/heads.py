"""From a network's outputs to the control. The first v outputs are always z.

| head | further outputs | control |
|---|---|---|
| "z" | none | the law of p = Γᵀz |
| "gradient" | p = Gᵀ∇V | the same law |
| "control" | u | u itself |
| "choice" | a score for each of the problem's `choices` | the one of least score |
| "switch" | u, and for each control a score for it and for each of its `levels` | for each, the one of least score |

The scores are in the order of the Hamiltonian's values. Each control is then clipped to any hard bounds.
"""

from typing import Any

import numpy as np

from fbsde_gym.problems.choices import least
from fbsde_gym.problems.control import is_diagonal
from fbsde_gym.problems.problem import Problem
from fbsde_gym.steps.layout import Layout
from fbsde_gym.tracing.arrays import Array, constant, detached, matvec, namespace

HEADS = ("z", "gradient", "control", "choice", "switch")
_LAWS, SCORING = HEADS[:2], HEADS[-2:]


def choose_head(problem: Problem, visited: np.ndarray | None = None) -> str:
    """The paper's own wherever Γ is sound: about x0, at the origin, and at the `visited` states."""
    if problem.choices is not None:
        return "choice"
    if not problem.is_affine or (problem.u_bounds is not None and not is_diagonal(problem.R)):
        return "control"  # under a full R, a bounded law has no closed form
    if problem.mixed_entries is not None:
        return "gradient"  # the constraint's multiplier adds to p, in directions that Γᵀz may lack
    states = np.vstack([problem.probe_states, 0 * problem.x0, *([] if visited is None else [visited])])
    times = problem.times[:: max(1, problem.steps // 8)].tolist()
    return "z" if problem.model.gamma.is_tame(states, [*times, *problem.probe_times]) else "gradient"


def layout(problem: Problem, head: str) -> Layout:
    z, m = Layout(z=problem.noise_dim), problem.control_dim
    if head == "choice":
        return z + Layout(direct=0, scores=len(np.asarray(problem.choices)))
    scores = Layout(scores=(m, 1 + len(levels(problem)))) if head == "switch" else Layout()
    return z + Layout(direct=(head != "z") * m) + scores


def levels(problem: Problem) -> np.ndarray:
    """(count, m): the idle control and the bounds, where a cost may have a jump or a kink. Idle fills any gap."""
    idle = problem.idle_control
    sides = np.where(np.isfinite(problem.model.bounds), problem.model.bounds, idle)
    return np.array([idle, *(side for side in sides if (side != idle).any())])


def output_count(problem: Problem, head: str) -> int:
    return layout(problem, head).size


def law_input(problem: Problem, head: str, x: Array, outputs: Array, t: Any) -> Array:
    """Gᵀ∇V, or the control itself."""
    if head == "z":
        return matvec(problem.model.gamma(x, t).mT, outputs)
    parts = layout(problem, head).split(outputs)
    if head == "choice":
        return least(parts["scores"], constant(np.asarray(problem.choices), outputs))
    if head == "switch":
        options = parts["direct"][..., None], *constant(levels(problem)[..., None], outputs)
        return least(parts["scores"], options)[..., 0]
    return parts["direct"]


def raw_control(problem: Problem, head: str, x: Array, outputs: Array, t: Any) -> Array:
    """The control that the outputs would give without any limit."""
    direct = law_input(problem, head, x, outputs, t)
    return direct if head not in _LAWS else direct @ constant(-np.linalg.inv(problem.R), direct)


def unclipped_control(problem: Problem, head: str, x: Array, outputs: Array, t: Any) -> Array:
    direct = law_input(problem, head, x, outputs, t)
    return direct if head not in _LAWS else problem.model.control_cost.minimiser(direct)


def control(problem: Problem, head: str, x: Array, outputs: Array, t: Any) -> Array:
    u = unclipped_control(problem, head, x, outputs, t)
    return u if problem.u_bounds is None else problem.clip_control(u)


def projected(problem: Problem, raw: Array, size: Array, stiffness: Array) -> tuple[Array, Array]:
    """`raw` within its bounds, and a cost of value zero. Together they give a gradient where a clip has none.

    Beyond a bound, the gradient is that of the Hamiltonian without bounds. It draws `raw` to the unclipped law,
    which lies outside just where the bound is right. Far outside it fades, as nothing is at stake there.
    """
    u = detached(problem.clip_control(raw))
    excess = detached(raw) - u
    change = (raw - detached(raw)) / (1 + (excess / size) ** 2)
    stiffness = constant(np.diag(problem.R), raw) if problem.is_affine else stiffness
    return u + change, namespace(raw).sum(stiffness * excess * change, axis=-1)
