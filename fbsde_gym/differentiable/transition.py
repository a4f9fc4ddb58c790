"""The environment's step and observation on tensors. An episode that has ended stays as it is."""

from functools import cached_property
from typing import Any

import numpy as np
import torch

from fbsde_gym.envs import episode
from fbsde_gym.problems import observation
from fbsde_gym.problems.outlining import has_a_long_step
from fbsde_gym.problems.problem import Problem
from fbsde_gym.progress import notify
from fbsde_gym.steps.layout import Layout
from fbsde_gym.tracing.arrays import Array, choose, detached, namespace
from fbsde_gym.tracing.graph import UntraceableError
from fbsde_gym.tracing.native.autograd import Differentiable
from fbsde_gym.tracing.subroutines import outlining
from fbsde_gym.tracing.timeline import steps_later

_CHECKED_ROWS, _TOLERANCE = 4, 1e-4


class Transition:
    """The carry holds the plant's state, the last step's control and cost, and how the episode stands."""

    def __init__(self, problem: Problem) -> None:
        self.problem, plant = problem, problem.plant
        self.carry = Layout(state=plant.state.size, control=problem.control_dim, cost=(), taken=(), ended=())
        self.carry += Layout(diverged=(), J=())

    def observed(self, carry: Array, errors: Array, t: Any) -> Array:
        problem, parts = self.problem, self.carry.split(carry)
        seen = observation.sensed(problem, parts["state"], errors, t)
        if problem.is_endless:
            return seen
        return namespace(seen).concatenate([seen, parts["taken"][..., None] / problem.steps], axis=-1)

    def as_written(self, carry: Array, u: Array, noise: Array, errors: Array, t: Any) -> tuple[Array, Array]:
        """The next carry, and its observation."""
        xp, plant, before = namespace(carry), self.problem.plant, self.carry.split(carry)
        s, cost, applied = plant.advance(plant.state.split(before["state"]), u, plant.noise.split(noise), t)
        after = {"state": plant.state.join(plant.bounded(s)), "control": applied, "cost": cost}
        after |= {"ended": choose(plant.done(s), 1.0, 0.0), "diverged": choose(plant.diverged(s), 1.0, 0.0)}
        taken, rate = detached(before["taken"]), self.problem.discount * self.problem.dt
        moved = self.carry.join(
            after | {"taken": taken + 1, "J": before["J"] + xp.exp(-rate * taken) * cost}, like=carry
        )
        resting = self.carry.join(before | {"control": 0.0, "cost": 0.0}, like=carry)
        carry = xp.where(before["ended"][..., None] > 0, resting, moved)
        return carry, self.observed(carry, errors, steps_later(t, 1, self.problem.dt))

    def __call__(self, step: int, carry: Array, u: Array, dtype: torch.dtype, *draws: np.ndarray) -> tuple[Array, ...]:
        """`dtype` is that of the observation."""
        t = self.problem.times.item(step)
        if carry.device.type == "cpu" and self._kernels is not None:
            results = self._kernels(step, carry, u, *draws, last=dtype)
            if step not in (0, self.problem.steps - 1) or self._agrees(results, [carry, u, *draws], t):
                return results
            self._kernels = None
            notify("rollout runs the model in plain torch, which is slow, as it differs from what was traced")
        noise, errors = map(carry.new_tensor, draws)
        carry, seen = self.as_written(carry, u.to(carry.dtype), noise, errors, t)
        return carry, seen.to(dtype)

    def due_at_the_end(self, carry: torch.Tensor) -> torch.Tensor:
        """The terminal cost. What an episode owes for diverging has no gradient."""
        problem, plant, parts = self.problem, self.problem.plant, self.carry.split(carry)
        lost = parts["diverged"].detach() > 0
        sound = torch.where(lost[:, None], parts["state"].detach(), parts["state"])
        due = plant.final(plant.state.split(sound)) + 0 * parts["taken"].detach()
        if not lost.any():
            return torch.as_tensor(due)
        s, taken = parts["state"][lost].numpy(force=True), parts["taken"][lost].numpy(force=True).astype(int)
        x = plant.state.part(s, "x")
        x[np.abs(x) >= problem.state_limit] *= 2  # beyond the limit again, as `finish` expects
        return torch.as_tensor(due).masked_scatter(lost, carry.new_tensor(episode.finish(problem, s, taken)[1]))

    @cached_property
    def _kernels(self) -> Differentiable | None:
        problem = self.problem
        sizes = (
            self.carry.size,
            problem.control_dim,
            problem.plant.noise.size,
            problem.observed_dim * problem.has_sensors,
        )
        try:
            with outlining(has_a_long_step(problem)):
                return Differentiable(self.as_written, sizes, 2, problem.times)
        except UntraceableError as reason:
            notify(f"rollout runs the model in plain torch, which is slow, as {reason}")
            return None

    def _agrees(self, results: tuple[torch.Tensor, ...], arguments: list[Array], t: float) -> bool:
        """A function of the user's may have read a variable that has since changed."""
        if self.problem.settings is not None:
            return True
        few = [torch.as_tensor(each[:_CHECKED_ROWS]).numpy(force=True).astype(float) for each in arguments]
        with np.errstate(all="ignore"):
            expected = np.hstack(self.as_written(few[0], few[1], few[2], few[3], t))
        found = torch.hstack([each[:_CHECKED_ROWS].double() for each in results]).numpy(force=True)
        sizes = np.abs(np.nan_to_num(expected)).max(axis=0) + 1e-6 * np.abs(few[0]).max()
        return bool(np.isclose(found, expected, _TOLERANCE, _TOLERANCE * sizes, equal_nan=True).all())
