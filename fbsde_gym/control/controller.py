"""The one step of a controller, which `predict`, training, C and ONNX take. It holds no weights.

    timing → before → a policy, such as the network → after

`before` and `after` are formulas of flat vectors that allow for missing readings. Training meets none, and takes the
parts that they are made of. All run on the task's clock, on any kind of array.
"""

from functools import cached_property
from typing import Any

import numpy as np

from fbsde_gym.control import heads
from fbsde_gym.control.estimator import Estimator
from fbsde_gym.control.kalman import WANDER
from fbsde_gym.problems import angles, observation
from fbsde_gym.problems.limits import FAR
from fbsde_gym.problems.problem import Problem
from fbsde_gym.steps.layout import Layout, Parts
from fbsde_gym.tracing.arrays import Array, choose, constant, namespace
from fbsde_gym.tracing.native.batches import Batched
from fbsde_gym.tracing.timeline import steps_later

MOST_TRACED = 24  # states: a larger filter runs on NumPy's matrices
_ABSURD = 1e36  # the square of a reading that counts as missing. The network's sums still fit in float32.


class Controller:
    """Without a `head`, the policy is a planner, which takes the state and gives the control itself."""

    def __init__(
        self, task: Problem, head: str = "", counts_cost: bool = False, recurrent: bool = False, wander: float = WANDER
    ) -> None:
        self._arguments = task, head, counts_cost, recurrent, wander
        self.task, self.head, self.counts_cost, problem = task, head, counts_cost, task.fully_observed
        self.problem, self.estimator = problem, Estimator(task, wander) if task.needs_estimator else None
        spent, kept = Layout(**{"spent": 1} if counts_cost else {}), self.estimator and self.estimator.memory
        self.memory = spent + (kept or Layout())
        self.groups = spent + Layout(**{"estimator": kept.size} if kept else {})  # the same, as `predict` returns it
        self.remembers = recurrent or self.memory.size > 0
        self.angles = problem.angles if head else ()
        self.inputs = Layout(x=problem.state_dim + len(self.angles)) + spent
        self.outputs = heads.layout(problem, head) if head else Layout(direct=problem.control_dim)
        self.context = self.memory + Layout(estimate=problem.state_dim, usable=(), inputs=self.inputs.size)
        self.result = Layout(u=problem.control_dim, memory=self.memory.size, sound=())

    def __reduce__(self) -> tuple[Any, ...]:
        return Controller, self._arguments

    def for_task(self, task: Problem) -> "Controller":
        """The same law behind other sensors."""
        return Controller(task, *self._arguments[1:])

    def observe(self, memory: Parts, readings: Array, t: Any, present: Any = None) -> Parts:
        """The memory, and as "estimate" the state of the fully observed problem that the action will meet."""
        if self.estimator is None:
            return memory | {"estimate": readings}
        return self.estimator.estimate(memory, readings, present or [True] * readings.shape[-1], t)

    def features(self, context: Parts) -> Array:
        """The policy's inputs."""
        x = angles.features(context["estimate"], self.angles)
        return self.inputs.join(context | {"x": x}) if self.counts_cost else x

    def law(self, x: Array, outputs: Array, t: Any) -> Array:
        """From the policy's outputs to the control. Actions that would arrive after the end follow the last law."""
        return heads.control(self.problem, self.head, x, outputs, self._latest(t)) if self.head else outputs

    def record(self, context: Parts, u: Array, t: Any) -> Parts:
        """The memory for the next step, given a control within its bounds."""
        if self.counts_cost:
            cost = self.problem.step_cost(context["estimate"], u, self._latest(t))[..., None]
            context = context | {"spent": context["spent"] + choose(abs(cost) < np.inf, cost, 0.0)}
        return context if self.estimator is None else self.estimator.record(context, u, t)

    def timing(self, observations: Array, t: Any = None) -> tuple[Array, Array, Array]:
        """The task's step and the policy's, both to be rounded down, and whether an episode starts.

        A controller that remembers is called once a step, so it takes the nearest. A clock that is NaN starts nothing.
        """
        if self.task.is_endless:
            return (zero := namespace(observations).zeros(observations.shape[:-1])), zero, zero
        xp, steps = namespace(observations), self.task.steps
        begun = observation.steps_begun(self.task, observation.clock(observations), nearest=self.remembers)
        step = xp.where(begun > 0, xp.minimum(begun, steps - 1.0), 0.0)
        return step, xp.minimum(step, self.problem.steps - 1.0) if self.task.delay else step, begun < 1

    def before(self, memory: Array, observations: Array, t: Any) -> Array:
        """The context. It is usable unless the clock is missing, or a reading that no estimator can stand in for."""
        xp, task, readings = namespace(observations), self.task, observation.readings(self.task, observations)
        unit = task.state_limit.max() / FAR
        squares, present = (observations / unit if unit > 1 else observations) ** 2, None
        if self.estimator is not None:
            flags = observation.readings(task, squares) < _ABSURD
            readings, squares = choose(flags, readings, 0.0), observation.layout(task).part(squares, "clock")
            present = [flags[..., i] for i in range(task.observed_dim)]
        usable = xp.sum(squares, axis=-1) < _ABSURD if squares.shape[-1] else 1.0
        context = self.observe(self.memory.split(memory), readings, t, present)
        return self.context.join(context | {"usable": usable, "inputs": self.features(context)}, like=observations)

    def after(self, context: Array, outputs: Array, t: Any) -> Array:
        """The result. Where the context is unusable or the law is not finite, the control is the idle one."""
        xp, parts = namespace(context), self.context.split(context)
        u = self.law(parts["estimate"], outputs, t)
        sound = xp.abs(choose(parts["usable"], xp.sum(u, axis=-1), np.inf)) < np.inf
        u = choose(sound[..., None], u, constant(self.task.idle_control, u))
        memory = self.memory.join(self.record(parts, self.task.clip_control(u), t), like=u)
        return self.result.join({"u": u, "memory": memory, "sound": sound})

    @cached_property
    def stages(self) -> dict[str, Batched]:
        """`timing`, `before` and `after` for batches, each with its traced program."""
        seen, n = observation.layout(self.task).size, self.problem.state_dim * self.task.needs_filter
        obstacle = f"its filter has over {MOST_TRACED} states" * (n > MOST_TRACED)
        sizes = {"timing": [seen], "before": [self.memory.size, seen], "after": [self.context.size, self.outputs.size]}
        return {name: Batched(getattr(self, name), each, self.task.times, obstacle) for name, each in sizes.items()}

    def _latest(self, t: Any) -> Any:
        late = self.task.delay and not self.task.is_endless
        return steps_later(t, 0, self.task.dt, self.problem.times[-1]) if late else t
