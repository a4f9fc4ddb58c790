"""The one step of a controller, which `predict`, training, C and ONNX take. It holds no weights.

    timing → before → a policy, such as the network → [aiming → the policy again] → after

The stages are formulas of flat vectors that allow for missing readings. Training meets none, and takes the parts that
they are made of. All run on the task's clock, on any kind of array. Only a controller that is offset-free aims.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fbsde_gym.control import heads
from fbsde_gym.control.estimator import Estimator
from fbsde_gym.control.kalman import WANDER
from fbsde_gym.control.offset_free import OffsetFree, TargetScales
from fbsde_gym.control.trained_range import TrainedRange
from fbsde_gym.problems import choices, observation
from fbsde_gym.problems.limits import FAR
from fbsde_gym.problems.problem import Problem
from fbsde_gym.steps.delay import shifted
from fbsde_gym.steps.layout import Layout, Parts
from fbsde_gym.tracing.arrays import Array, choose, constant, namespace
from fbsde_gym.tracing.native.batches import Batched
from fbsde_gym.tracing.timeline import steps_later

MOST_TRACED = 24  # states: a larger filter runs on NumPy's matrices
_ABSURD = 1e36  # the square of a reading that counts as missing. The network's sums still fit in float32.
OK, OUTSIDE, IDLE = 0, 1, 2  # the status: all is well, it is outside its trained range, or it had no usable control


@dataclass(eq=False)
class Controller:
    """Without a `head`, the policy is a planner, which takes the state and gives the control itself.

    The memory's block "sent" holds the latest actions less the idle control, the oldest first.
    """

    task: Problem
    head: str = ""
    counts_cost: bool = False
    recurrent: bool = False
    wander: float = WANDER
    trained: TrainedRange | None = None
    target_scales: TargetScales | None = None

    def __post_init__(self) -> None:
        task, problem, m = self.task, self.task.fully_observed, self.task.control_dim
        self.problem, self.estimator = problem, Estimator(task, self.wander) if task.needs_estimator else None
        self.offset_free = self.target_scales and OffsetFree(task, self.target_scales)
        spent = Layout(**{"spent": 1} if self.counts_cost else {})
        kept = Layout(sent=(max(task.delay, 1), m)) if self.estimator or task.is_incremental else Layout()
        kept = self.estimator.memory + kept if self.estimator else kept
        self.memory = spent + kept
        self.groups = spent + Layout(**{"estimator": kept.size} if kept.size else {})  # as `predict` returns it
        self.remembers = self.recurrent or self.memory.size > 0
        self.inputs = Layout(x=problem.geometry.size) + spent
        self.outputs = heads.layout(problem, self.head) if self.head else Layout(direct=m)
        self.applied_size = task.action_dim * ("sent" in kept)
        self.context = self.memory + Layout(estimate=problem.state_dim, usable=(), outside=(), inputs=self.inputs.size)
        self.aim = self.offset_free.aim + Layout(inputs=self.inputs.size) if self.offset_free else Layout()
        self.result = Layout(u=task.action_dim, memory=self.memory.size, status=())

    def __reduce__(self) -> tuple[Any, ...]:
        policy = self.head, self.counts_cost, self.recurrent, self.wander, self.trained, self.target_scales
        return Controller, (self.task, *policy)

    def for_task(self, task: Problem) -> "Controller":
        """The same law behind other sensors."""
        return replace(self, task=task)

    def observe(self, memory: Parts, readings: Array, given: Array, t: Any, present: Any = None) -> Parts:
        """The memory, and as "estimate" the state of the fully observed problem that the action will meet."""
        memory = memory | {"estimate": self.task.reconstruct(readings) if self.task.reconstruct else readings}
        if self.estimator is not None:
            memory = self.estimator.estimate(memory, readings, present or [True] * readings.shape[-1], given, t)
        parts = [memory["estimate"], given, *([self._last(memory)] if self.task.is_incremental else [])]
        return memory | {"estimate": namespace(readings).concatenate(parts, axis=-1)}

    def features(self, context: Parts) -> Array:
        """A network's inputs."""
        x = self.problem.geometry.features(context["estimate"])
        x = self.trained.clipped(x) if self.trained else x
        return self.inputs.join(context | {"x": x}) if self.counts_cost else x

    def law(self, x: Array, outputs: Array, t: Any) -> Array:
        """From the policy's outputs to the control. Actions that would arrive after the end follow the last law."""
        return heads.control(self.problem, self.head, x, outputs, self._latest(t)) if self.head else outputs

    def action(self, context: Parts, u: Array) -> Array:
        """From the fully observed problem's control, which may be a move, to the task's."""
        if not self.task.is_incremental or self.task.choices is not None:
            return u
        return self.task.clip_control(self._last(context) + self.problem.clip_control(u))

    def record(self, context: Parts, u: Array, t: Any) -> Parts:
        """The memory for the next step, given the fully observed problem's control within its bounds."""
        if self.counts_cost:
            cost = self.problem.step_cost(context["estimate"], u, self._latest(t))[..., None]
            context = context | {"spent": context["spent"] + choose(abs(cost) < np.inf, cost, 0.0)}
        if "sent" not in self.memory:
            return context
        newest = self.action(context, u) - constant(self.task.idle_control, u)
        return context | {"sent": shifted(context["sent"], newest)[1]}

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

    def before(self, memory: Array, observations: Array, applied: Array, t: Any) -> Array:
        """The context. It is usable unless an entry is missing that no estimator can stand in for.

        `applied` takes the place of the last action, except where it is NaN.
        """
        xp, task, seen = namespace(observations), self.task, observation.layout(self.task).split(observations)
        unit, readings, given = task.state_limit.max() / FAR, seen["readings"], seen["parameters"]
        squares, present = (observations / unit if unit > 1 else observations) ** 2, None
        if self.estimator is not None:
            flags, squares = observation.readings(task, squares) < _ABSURD, squares[..., task.observed_dim :]
            readings, present = choose(flags, readings, 0.0), [flags[..., i] for i in range(task.observed_dim)]
        usable = xp.sum(squares, axis=-1) < _ABSURD if squares.shape[-1] else 1.0
        if task.parameters:
            given = choose(given * given < _ABSURD, task.parameter_box.scaled(given), 0.0)
        context = self.observe(self._amended(self.memory.split(memory), applied), readings, given, t, present)
        outside = xp.max(self.excess(context["estimate"]), axis=-1) > 1 if self.trained else 0.0
        flagged = {"usable": usable, "outside": outside, "inputs": self.features(context)}
        return self.context.join(context | flagged, like=observations)

    def aiming(self, estimate: Array, outputs: Array, t: Any) -> Array:
        """The steady-state target, and the policy's inputs there."""
        assert self.offset_free
        aim = self.offset_free.aimed(estimate, self.law(estimate, outputs, t), t)
        return self.aim.join(aim | {"inputs": self.features({"estimate": aim["state"]})}, like=estimate)

    def after(self, context: Array, outputs: Array, aim: Array, t: Any) -> Array:
        """The result, from the policy's last outputs. Without a usable and finite control, it takes the idle one."""
        xp, parts, aimed = namespace(context), self.context.split(context), self.aim.split(aim)
        u = self.law(aimed.get("state", parts["estimate"]), outputs, t)
        u = self.problem.clip_control(self.offset_free.corrected(aimed, u)) if self.offset_free else u
        sound = xp.abs(choose(parts["usable"], xp.sum(u, axis=-1), np.inf)) < np.inf
        u = choose(sound[..., None], u, constant(self.problem.idle_control, u))
        memory = self.memory.join(self.record(parts, self.problem.clip_control(u), t), like=u)
        status = choose(sound, parts["outside"] * float(OUTSIDE), float(IDLE))
        return self.result.join({"u": self.task.action_for(self.action(parts, u)), "memory": memory, "status": status})

    def excess(self, estimate: Array) -> Array:
        """Of each feature. Above 1 it is outside the trained range."""
        assert self.trained
        return self.trained.excess(self.problem.geometry.features(estimate))

    @cached_property
    def stages(self) -> dict[str, Batched]:
        """For batches, each with its traced program."""
        seen, n = observation.layout(self.task).size, self.estimator.filter.n if self.estimator else 0
        obstacles = {"before": f"its filter has over {MOST_TRACED} states" * (n * self.task.needs_filter > MOST_TRACED)}
        sizes = {"timing": [seen], "before": [self.memory.size, seen, self.applied_size]}
        sizes |= {"aiming": [self.problem.state_dim, self.outputs.size]} if self.offset_free else {}
        sizes |= {"after": [self.context.size, self.outputs.size, self.aim.size]}
        times = self.task.times
        return {
            name: Batched(getattr(self, name), each, times, obstacles.get(name, "")) for name, each in sizes.items()
        }

    def _last(self, memory: Parts) -> Array:
        return memory["sent"][..., -1, :] + constant(self.task.idle_control, memory["sent"])

    def _amended(self, memory: Parts, applied: Array) -> Parts:
        """At the start of an episode, the plant has been getting `applied` all along."""
        if "sent" not in memory:
            return memory
        applied = applied if self.task.choices is None else choices.control_at(self.task.choices, applied)
        xp, sent, change = namespace(applied), memory["sent"], applied - constant(self.task.idle_control, applied)
        amended = choose((applied * applied < _ABSURD)[..., None, :], change[..., None, :], sent)
        if self.task.delay > 1:
            older = choose(memory["begun"][..., None, None], sent[..., :-1, :], amended[..., :-1, :])
            amended = xp.concatenate([older, amended[..., -1:, :]], axis=-2)
        return memory | {"sent": amended}

    def _latest(self, t: Any) -> Any:
        late = self.task.delay and not self.task.is_endless
        return steps_later(t, 0, self.task.dt, self.problem.times[-1]) if late else t
