"""Removes the offset that a network's small errors leave at a set-point.

    u = π(x) + u* − π(x*),    with (x*, u*) the steady-state target

So the policy is exact at the target, and keeps its gains about it. The correction fades out far from the target. It
also does where it is large, or the target breaks a limit, since the policy then has its reasons to be elsewhere.
"""

from typing import Any, NamedTuple

import numpy as np

from fbsde_gym.control.steady_state import SteadyState
from fbsde_gym.problems.problem import Problem
from fbsde_gym.steps.layout import Layout, Parts
from fbsde_gym.steps.quaternions import normalised
from fbsde_gym.tracing.arrays import Array, choose, constant, matvec, namespace

_NEAR = 0.15  # of each state's scale. The correction is whole up to here, and gone at twice as far.
_SMALL = 0.5  # of the policy's typical control, likewise
_BEYOND_A_BOUND = 0.01  # of a control's scale


class TargetScales(NamedTuple):
    unknowns: np.ndarray  # (n + m,): of the states that move, and of the controls
    corrections: np.ndarray  # (m,): of the policy's own control, which may be a move


class OffsetFree:
    """`aim` holds the policy's own control, the target as its state and control, and the correction's weight."""

    def __init__(self, task: Problem, scales: TargetScales) -> None:
        self._task, self._scales, m = task, scales, task.control_dim
        self.target, self._state = SteadyState(task.augmented, scales.unknowns), task.policy_layout
        self.aim = Layout(own=m, state=self._state.size, control=m, free=(m, m), weight=())

    def aimed(self, estimate: Array, own: Array, t: Any) -> Parts:
        xp, task, n, scales = namespace(estimate), self._task, self.target.n, self._scales.unknowns
        s, last = self._state.split(estimate).values()
        step = self.target(s, u := last if task.is_incremental else own)
        s = normalised(xp.concatenate([s[..., :n] + step["x"], s[..., n:]], axis=-1), task.quaternions)
        u, weight = u + step["u"], _fading(xp.max(abs(step["x"]) * constant(1 / (_NEAR * scales[:n]), s), axis=-1))
        beyond = xp.max(abs(u - task.clip_control(u)) * constant(1 / scales[n:], s), axis=-1)
        weight = choose(beyond < _BEYOND_A_BOUND, weight, 0.0)
        if task.constraint is not None:
            weight = choose(xp.max(task.augmented.dynamics.violation({"x": s}, u, t), axis=-1) < 0, weight, 0.0)
        state = choose(
            weight[..., None] > 0, self._state.join({"augmented": s, "last": u[..., : last.shape[-1]]}), estimate
        )
        control = xp.zeros(u.shape) if task.is_incremental else u
        return {"own": own, "state": state, "control": control, "free": step["free"], "weight": weight}

    def corrected(self, aim: Parts, at_the_target: Array) -> Array:
        """Along a family of steady states that cost the same, the policy may go on drifting, as from a limit."""
        xp, error = namespace(at_the_target), aim["control"] - at_the_target
        error = error - matvec(aim["free"], error)
        size = xp.max(abs(error) * constant(1 / (_SMALL * self._scales.corrections), error), axis=-1)
        weight = (aim["weight"] * _fading(size))[..., None]
        return aim["own"] + choose(weight > 0, weight * error, 0.0)


def _fading(distance: Array) -> Array:
    """1 up to a distance of 1, and 0 from 2 on, or where it is NaN."""
    return choose(distance < 2, namespace(distance).minimum(2 - distance, 1.0), 0.0)
