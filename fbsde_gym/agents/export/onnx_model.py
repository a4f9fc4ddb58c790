"""A whole controller as an ONNX model.

Inputs: observation (batch, p + 1), or (batch, p) without a clock, and for an agent with memory state (batch, size),
the parts of `predict`'s state side by side. Outputs: action (batch, m), and with memory next_state. All are float32.
An extended model has one more input, applied (batch, m), and one more output, status (batch, 1).
Under `choices`, action is the index of one, as int64 (batch,), and applied is float32 (batch, 1).
"""

import warnings
from importlib.util import find_spec
from typing import Any

import numpy as np

from fbsde_gym.agents.export import parts
from fbsde_gym.agents.export.verification import check, in_float32
from fbsde_gym.checks import InputError, require_extra
from fbsde_gym.control.controller import Controller
from fbsde_gym.control.networks import Policy
from fbsde_gym.control.predictor import Predictor
from fbsde_gym.files import PathLike, write_atomically
from fbsde_gym.problems import observation
from fbsde_gym.tracing.graph import UntraceableError

_OPSET, _IR_VERSION = 18, 9


def export_onnx(predictor: Predictor, path: PathLike, extended: bool = False) -> None:
    require_extra("onnx", "onnx")
    content = _model(predictor.controller, parts.policy_of(predictor), extended).SerializeToString()
    if find_spec("onnxruntime"):
        import onnxruntime

        session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])

        def act(observations: np.ndarray, state: np.ndarray) -> Any:
            as_asked = np.full((len(state), predictor.controller.task.action_dim), np.nan, np.float32)
            given = {"observation": observations, "state": state, "applied": as_asked}
            actions, *rest = session.run(None, {each.name: given[each.name] for each in session.get_inputs()})
            return actions, rest[0] if state.size else state

        check(predictor, act)
    else:
        check(predictor, in_float32(predictor, "onnxruntime is not installed"))
    write_atomically(path, content)


def _model(controller: Controller, policy: Policy, extended: bool) -> Any:
    from onnx import TensorProto, helper

    from fbsde_gym.agents.export.onnx_graph import Graph

    graph, task, layout = Graph(), controller.task, parts.state_layout(controller, policy)
    widths = {"observation": observation.layout(task).size, "action": task.action_dim}
    seen = graph.split("observation", [1] * widths["observation"])
    *steps, starting = graph.run(parts.program(controller, "timing", "ONNX"), seen, "", task.steps)
    step, policy_step = (graph.node("Cast", graph.joined([each], seen[0]), to=TensorProto.INT64) for each in steps)
    state = {}
    if layout.size:
        kept = graph.where(starting, graph.constant(0), "state")
        state = dict(zip(layout.shapes, graph.split(kept, [size for (size,) in layout.shapes.values()]), strict=True))
    memory = graph.split(state.pop("memory"), [1] * controller.memory.size) if "memory" in state else []
    applied = graph.split("applied", [1] * task.action_dim) if extended else [graph.constant(np.nan)] * task.action_dim
    columns = memory + seen + applied[: controller.applied_size]
    context, aim = graph.run(parts.program(controller, "before", "ONNX"), columns, step, task.steps), []
    inputs, (usable,) = graph.joined(context[controller.context["inputs"]], step), context[controller.context["usable"]]
    outputs, recalled = _network(graph, policy, inputs, policy_step, state)
    if controller.offset_free:
        columns = context[controller.context["estimate"]] + graph.split(outputs, [1] * controller.outputs.size)
        aim = graph.run(parts.program(controller, "aiming", "ONNX"), columns, step, task.steps)
        outputs = _network(graph, policy, graph.joined(aim[controller.aim["inputs"]], step), policy_step, state)[0]
    try:
        columns = context + graph.split(outputs, [1] * controller.outputs.size) + aim
        result = graph.run(controller.stages["after"].program, columns, step, task.steps)
    except UntraceableError:
        result = _through_torch(graph, controller, graph.joined(context, step), outputs, step)
    action = graph.joined(result[controller.result["u"]], step, "action" if task.choices is None else "index")
    if task.choices is not None:
        index = graph.node("Squeeze", action, graph.constant([1], np.int64))
        graph.node("Cast", index, to=TensorProto.INT64, output="action")
    if layout.size:
        recalled = [graph.where(usable, new, old) for new, old in zip(recalled, state.values(), strict=True)]
        graph.joined(recalled + result[controller.result["memory"]], step, "next_state")
        widths |= {"state": layout.size, "next_state": layout.size}
    if extended:
        graph.joined(result[controller.result["status"]], step, "status")
        widths |= {"applied": task.action_dim, "status": 1}
    needed, nodes = {*widths}, []
    for node in reversed(graph.nodes):
        if needed & {*node.output}:
            nodes.append(node)
            needed |= {*node.input}
    ends = [helper.make_tensor_value_info(name, TensorProto.FLOAT, ["batch", width]) for name, width in widths.items()]
    if task.choices is not None:
        ends[1] = helper.make_tensor_value_info("action", TensorProto.INT64, ["batch"])
    tensors = [tensor for tensor in graph.tensors if tensor.name in needed]
    whole = helper.make_graph(nodes[::-1], "controller", ends[::2], ends[1::2], tensors)
    return helper.make_model(whole, opset_imports=[helper.make_opsetid("", _OPSET)], ir_version=_IR_VERSION)


def _network(graph: Any, policy: Policy, x: str, step: str, state: dict[str, str]) -> tuple[str, list[str]]:
    """The scaled outputs, and the next memory. A row is a matrix (batch, 1, size) here, to meet its own weights."""
    node, shape, tables, axis = graph.node, policy.architecture, parts.tables(policy), graph.constant([1], np.int64)
    steps = node("Squeeze", step, axis)

    def table(name: str, rows: Any = slice(None)) -> str:
        values, stride = tables[name]
        values = values.reshape(*values.shape[: bool(stride)], -1, values.shape[-1])[..., rows, :]
        index = stride and node("Div", steps, graph.constant(stride, np.int64))
        return str(node("Gather", graph.constant(values), index) if stride else graph.constant(values))

    def affine(name: str, signal: str, inputs: int) -> str:
        return str(node("Add", node("MatMul", signal, table(name, slice(inputs))), table(name, [inputs])))

    scaled = node("Mul", node("Sub", node("Unsqueeze", x, axis), table("center")), table("gain"))
    signal = scaled = node("Sub", scaled, table("rest")) if "rest" in tables else scaled
    if "clock" in tables:
        signal = node("Concat", signal, table("clock"), axis=2)
    recalled, hidden = [], () if shape.own else shape.hidden
    if shape.own:
        signal = node("Unsqueeze", _own_network(graph, policy, node("Squeeze", signal, axis)), axis)
    for number, (inputs, width) in enumerate(zip(shape.input_sizes, hidden, strict=False)):
        signal = affine(f"layer{number}", signal, inputs)
        if shape.recurrent:
            echo = node("MatMul", state[f"h{number}"], table(f"layer{number}", slice(inputs + 1, None)))
            *gates, candidate = graph.split(node("Add", node("Squeeze", signal, axis), echo), [width] * 4)
            admit, keep, show = (node("Sigmoid", gate) for gate in gates)
            c = node("Add", node("Mul", keep, state[f"c{number}"]), node("Mul", admit, node("Tanh", candidate)))
            recalled += [h := node("Mul", show, node("Tanh", c)), c]
        signal = node("Unsqueeze", h, axis) if shape.recurrent else node("Tanh", signal)
    signal = affine(f"layer{len(hidden)}", signal, shape.layer_shapes[-1][0] - 1)
    signal = node("Add", signal, affine("base", scaled, shape.inputs)) if "base" in tables else signal
    signal = node("Squeeze", signal, axis)
    signal = graph.where(step, signal, table("first")) if "first" in tables else signal
    return node("Mul", signal, table("scale")), recalled


def _through_torch(graph: Any, controller: Controller, context: str, outputs: str, step: str) -> list[str]:
    """`after`, for a law that uses more of torch than the tracer knows."""
    if controller.estimator is not None:
        parts.program(controller, "after", "ONNX")
    import torch

    class After(torch.nn.Module):
        def forward(self, context: torch.Tensor, outputs: torch.Tensor, step: torch.Tensor) -> torch.Tensor:
            return controller.after(context, outputs, context[:, :0], step[:, 0] * controller.task.dt)

    example = torch.zeros(3, controller.context.size), torch.zeros(3, controller.outputs.size), torch.zeros(3, 1).long()
    fix = "Write them with fbsde_gym.namespace(x), and with xp.where in place of an `if` on the state."
    result = _embedded(graph, After(), example, (context, outputs, step), "G or Sigma", fix)
    return list(graph.split(result, [1] * controller.result.size))


def _own_network(graph: Any, policy: Policy, inputs: str) -> str:
    import torch

    shape, fix = policy.architecture, "Build it from operations that torch.onnx.export takes."
    module = shape.own.module(torch.tensor(policy.weights[shape.own_weights]), as_parameters=True).float()
    return _embedded(graph, module, (torch.zeros(3, shape.input_sizes[0]),), (inputs,), "The network", fix)


def _embedded(graph: Any, module: Any, example: tuple[Any, ...], sources: tuple[str, ...], what: str, fix: str) -> str:
    """A torch module's one output, as a part of the graph."""
    require_extra("onnx", "onnxscript")
    import torch
    from onnx import compose

    options: Any = {"dynamic_shapes": [{0: "batch"}] * len(example), "opset_version": _OPSET, "verbose": False}
    try:
        with warnings.catch_warnings(action="ignore"):
            exported: Any = torch.onnx.export(module.eval(), example, dynamo=True, optimize=False, **options)
    except Exception as error:
        raise InputError(
            f"{what} cannot be exported ({str(error.__cause__ or error).splitlines()[0]}). {fix}"
        ) from error
    inner = compose.add_prefix(exported.model_proto, f"module{len(graph.nodes)}/").graph
    for source, given in zip(sources, inner.input, strict=True):
        graph.node("Identity", source, output=given.name)
    for node in inner.node:  # the exporter's notes hold stack traces with this machine's paths
        del node.metadata_props[:]
    graph.nodes += inner.node
    graph.tensors += inner.initializer
    return str(inner.output[0].name)
