"""An estimator's traced formulas as ONNX nodes, around the graph of a policy.

They are written directly, as torch's exporter would take minutes over thousands of scalar operations.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from onnx import TensorProto, compose, helper, numpy_helper

from fbsde_gym.estimation.estimator import Estimator
from fbsde_gym.problems import observation as layout
from fbsde_gym.tracing.program import Program

_NAMES = {name: name.capitalize() for name in ("add", "sub", "mul", "div", "neg", "sin", "cos", "exp", "log", "tanh")}
_NAMES |= {"sqrt": "Sqrt", "floor": "Floor", "pow": "Pow", "arctan": "Atan", "maximum": "Max", "minimum": "Min"}
_COMPARISONS = {"less": "Less", "less_equal": "LessOrEqual", "equal": "Equal"}
_POLICY = "policy/"


class _Graph:
    """Values are names. Those of a program are columns (batch, 1), or single numbers."""

    def __init__(self) -> None:
        self.nodes: list[Any] = []
        self.tensors: list[Any] = []

    def node(self, op: str, *inputs: str, name: str = "", **attributes: Any) -> str:
        self.nodes.append(helper.make_node(op, inputs, [name := name or f"v{len(self.nodes)}"], **attributes))
        return name

    def constant(self, value: Any, dtype: Any = np.float32) -> str:
        with np.errstate(over="ignore"):
            self.tensors.append(numpy_helper.from_array(np.array(value, dtype), name := f"c{len(self.tensors)}"))
        return name

    def columns(self, table: str, first: int, end: int) -> str:
        return self.node("Slice", table, *(self.constant([number], np.int64) for number in (first, end, 1)))

    def split(self, table: str, width: int) -> list[str]:
        return [self.columns(table, i, i + 1) for i in range(width)]

    def joined(self, values: Sequence[str], like: str, name: str = "") -> str:
        shape = self.node("Shape", like)
        return self.node("Concat", *(self.node("Expand", value, shape) for value in values), axis=1, name=name)

    def run(self, program: Program, inputs: list[str], step: str, steps: int) -> list[str]:
        def number(op: str, *operands: str) -> str:
            return self.node("Cast", self.node(op, *operands), to=TensorProto.FLOAT)

        def where(holds: str, a: str, b: str) -> str:
            return self.node("Where", self.node("Cast", holds, to=TensorProto.BOOL), a, b)

        def product(matrix: np.ndarray, vector: list[str]) -> list[str]:
            return self.split(self.node("MatMul", self.joined(vector, step), self.constant(matrix.T)), len(matrix))

        operations: dict[str, Any] = {op: partial(self.node, name) for op, name in _NAMES.items()}
        operations |= {op: partial(number, name) for op, name in _COMPARISONS.items()}
        operations |= {
            "const": self.constant,
            "product": product,
            "select": where,
            "where": where,
            "detach": lambda a: a,
            "log1p": lambda a: self.node("Log", self.node("Add", a, self.constant(1))),
            "floor_divide": lambda a, b: self.node("Floor", self.node("Div", a, b)),
            "finite": lambda a: where(number("Less", self.node("Abs", a), self.constant(np.inf)), a, self.constant(0)),
        }
        index = self.node("Cast", step, to=TensorProto.INT64)
        timed = [self.node("Gather", self.constant(column), index) for column in program.timetable(steps).T]
        return program.run(inputs, timed, operations)


def behind_estimator(policy: Any, estimator: Estimator, memory_size: int) -> Any:
    """The model of the whole controller. Its state is the policy's own of `memory_size`, and then the estimator's."""
    problem, graph, size = estimator.problem, _Graph(), estimator.size
    node, constant, p, m = graph.node, graph.constant, problem.observed_dim, problem.control_dim
    memory = graph.columns("state", memory_size, memory_size + size)
    if problem.is_endless:
        step = node("Expand", constant(0), node("Shape", graph.columns("observation", 0, 1)))
    else:
        clock = graph.columns("observation", p, p + 1)
        begun = node("Add", node("Mul", clock, constant(problem.steps)), constant(layout.steps_begun(problem, 0.0)))
        step = node("Floor", node("Clip", begun, constant(0), constant(problem.steps - 1)))
        memory = node("Where", node("Greater", step, constant(0)), memory, constant(0))
    inputs = graph.split(memory, size) + graph.split("observation", p)
    results = graph.run(estimator.estimate.program, inputs, step, problem.steps)
    own_clock = [] if problem.is_endless else [node("Div", step, constant(problem.fully_observed.steps))]
    graph.joined([*results[size:], *own_clock], step, _POLICY + "observation")
    if memory_size:
        node("Identity", graph.columns("state", 0, memory_size), name=_POLICY + "state")

    inner = compose.add_prefix(policy, _POLICY).graph
    graph.nodes += inner.node
    action = node("Identity", _POLICY + "action", name="action")
    kept = graph.run(estimator.record.program, results[:size] + graph.split(action, m), step, problem.steps)
    node("Concat", *[_POLICY + "next_state"] * bool(memory_size), graph.joined(kept, step), axis=1, name="next_state")

    widths = {"observation": layout.layout(problem).size, "state": memory_size + size, "action": m}
    ends = [
        helper.make_tensor_value_info(name, TensorProto.FLOAT, ["batch", width])
        for name, width in (widths | {"next_state": widths["state"]}).items()
    ]
    whole = helper.make_graph(graph.nodes, "controller", ends[:2], ends[2:], [*graph.tensors, *inner.initializer])
    return helper.make_model(whole, opset_imports=policy.opset_import, ir_version=policy.ir_version)
