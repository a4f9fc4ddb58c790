"""The networks, as one flat vector of weights.

N steps. The inputs are the states' features, and under CVaR the cost so far. The outputs are z, and then any others.
A layer is one matrix whose rows are its inputs, then the bias, then (LSTM) its own last output.
The vector holds the layers (under "fc", one set for each step or run of steps), then z₀, then y₀ (1).
A user's module is followed by one linear layer, which begins at zero. In the vector, that layer comes first.
"""

import operator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from fbsde_gym.checks import array_fault
from fbsde_gym.tracing.arrays import Array, is_tensor, namespace

NETWORKS = ("fc", "lstm", "mlp")
Memory = tuple[Array, ...]  # h and c of each LSTM layer, each (batch, width)


@dataclass(frozen=True)
class Architecture:
    """The shape of a network. "fc" is one MLP of x per step; "mlp" and "lstm" are shared and see the time."""

    kind: str
    hidden: tuple[int, ...]
    inputs: int
    outputs: int
    steps: int
    trainable_start: bool  # z at step 0 is the parameter z₀, as in Algorithm 1
    stride: int = 1  # the steps in a row that share one "fc" network
    stationary: bool = False  # one "mlp" or "lstm" without the time, whose scales are the same at every step
    signals: np.ndarray | None = field(default=None, compare=False)  # (N, any): more time inputs, until it is `folded`
    own: Any = field(default=None, compare=False)  # an `OwnNetwork`, which takes the place of the hidden layers

    @property
    def recurrent(self) -> bool:
        return self.kind == "lstm"

    @property
    def copies(self) -> int:
        return -(-self.steps // self.stride) if self.kind == "fc" else 1

    @cached_property
    def clock(self) -> np.ndarray:
        """The time inputs of each step. Gains change fastest just before the horizon, hence the second."""
        if self.kind == "fc" or self.stationary:
            return np.zeros((self.steps, 0))
        step = np.arange(self.steps)
        more = [] if self.signals is None else [self.signals]
        return np.column_stack([4 * step / self.steps - 2, 16 / (self.steps - step + 4), *more])

    @cached_property
    def input_sizes(self) -> tuple[int, ...]:
        return (self.inputs + self.clock.shape[1], *self.hidden)

    @cached_property
    def layer_shapes(self) -> list[tuple[int, int]]:
        if self.own:
            return [(self.outputs + 1, self.outputs)]
        pairs = zip(self.input_sizes, self.hidden, strict=False)
        inner = [(n + 1 + width, 4 * width) if self.recurrent else (n + 1, width) for n, width in pairs]
        return [*inner, (self.hidden[-1] + 1, self.outputs)]

    @cached_property
    def layer_offsets(self) -> list[int]:
        """Where each layer starts within a copy, and last the size of a copy."""
        return [0, *np.cumsum([rows * columns for rows, columns in self.layer_shapes]).tolist()]

    @property
    def network_size(self) -> int:
        return self.own_weights.stop

    @property
    def own_weights(self) -> slice:
        return slice(first := self.copies * self.layer_offsets[-1], first + (self.own.size if self.own else 0))

    @property
    def work(self) -> int:
        """About how many multiplications it takes for one input."""
        return self.layer_offsets[-1] + (self.own.work if self.own else 0)

    @property
    def size(self) -> int:
        return self.network_size + self.outputs + 1

    @property
    def parameter_count(self) -> int:
        return self.size if self.trainable_start else self.network_size

    @cached_property
    def bytes_per_path(self) -> int:
        """About what one path's rollout must remember for its gradient."""
        per_step = 2 * self.inputs + 4 * self.outputs + (7 if self.recurrent else 1) * sum(self.hidden)
        return 4 * self.steps * per_step

    def layers(self, weights: Array) -> list[Array]:
        """Views of shape (copies, rows, columns)."""
        table = weights[: self.own_weights.start].reshape(self.copies, -1)
        spans = zip(self.layer_offsets, self.layer_shapes, strict=False)
        return [table[:, at : at + rows * columns].reshape(-1, rows, columns) for at, (rows, columns) in spans]

    def initial_weights(self, rng: np.random.Generator, bias_size: float = 0.0) -> np.ndarray:
        weights = np.zeros(self.size, dtype=np.float32)
        *inner, last = self.layers(weights)
        for layer, inputs, width in zip(inner, self.input_sizes, self.hidden, strict=False):
            # Every step's network starts alike, so that neighbouring steps learn alike.
            layer[:] = rng.normal(0, (layer.shape[1] - 1) ** -0.5, layer.shape[1:])
            layer[:, inputs] = rng.normal(0, bias_size, layer.shape[2])
            if self.recurrent:
                layer[:, inputs, width : 2 * width] = 1  # the forget gate starts open
        last[:] = rng.normal(0, 1e-3, last.shape[1:])
        if self.own:
            weights[self.own_weights] = self.own.initial_weights(rng)
        return weights


@dataclass(frozen=True)
class Policy:
    """A network with the scales that make its inputs and outputs about 1."""

    architecture: Architecture
    weights: np.ndarray  # (architecture.size,) float32
    center: np.ndarray  # (N, inputs): the network sees (x − center) / spread
    spread: np.ndarray  # (N, inputs)
    z_scale: np.ndarray  # (outputs,): multiplies the outputs
    base: np.ndarray | None = None  # (N, inputs + 1, outputs): the affine base policy, added to the outputs

    def copy(self) -> Self:
        return replace(self, weights=self.weights.copy())

    def lasting(self, steps: int) -> Self:
        """A stationary policy, for paths of that many steps."""
        tables = {name: getattr(self, name) for name in ("center", "spread", "base")}
        longer: Any = {name: table[:1].repeat(steps, axis=0) for name, table in tables.items() if table is not None}
        return replace(self, architecture=replace(self.architecture, steps=steps), **longer)

    def fault(self, shape: Architecture) -> str:
        """Why this is no usable policy of that architecture, or an empty string."""
        if self.architecture != shape:
            return "it is of another architecture"
        table = shape.steps, shape.inputs
        expected = {"weights": (shape.size,), "center": table, "spread": table, "z_scale": (shape.outputs,)}
        expected |= {} if self.base is None else {"base": (shape.steps, shape.inputs + 1, shape.outputs)}
        for name, size in expected.items():
            if fault := array_fault(name, getattr(self, name), size, np.float32 if name == "weights" else np.float64):
                return fault
        tables = self.center, self.spread, *([] if self.base is None else [self.base])
        if shape.stationary and any(np.ptp(table, axis=0).any() for table in tables):
            return "its scales or its base policy change with the step, under an infinite horizon"
        return "" if (self.spread > 0).all() else "spread is not positive"


def folded(policy: Policy, shape: Architecture) -> Policy:
    """An "mlp" policy as one of `shape`. For "fc", each step's network has its clock folded into its first biases."""
    if shape.kind != "fc":
        return policy
    weights, shared, n = np.zeros(shape.size, np.float32), policy.architecture, shape.inputs
    (first,), *rest = shared.layers(policy.weights)
    own_first, *own_rest = shape.layers(weights)
    middles = np.minimum(np.arange(shape.copies) * shape.stride + shape.stride // 2, shape.steps - 1)
    own_first[:, :n], own_first[:, n] = first[:n], first[-1] + shared.clock[middles] @ first[n:-1]
    for own, layer in zip(own_rest, rest, strict=True):
        own[:] = layer
    return replace(policy, architecture=shape, weights=weights)


class Network:
    """Evaluates a policy on arrays of the same kind as `weights`, a NumPy or torch copy of its own."""

    def __init__(self, policy: Policy, weights: Array) -> None:
        shape = self._shape = policy.architecture
        xp = self._xp = namespace(weights)
        self._center, self._spread = xp.asarray(policy.center), xp.asarray(policy.spread)
        self._clock, self._z_scale = xp.asarray(shape.clock), xp.asarray(policy.z_scale)
        self._base = [] if policy.base is None else [xp.asarray(policy.base[:, at].copy()) for at in (slice(-1), -1)]
        self._z0 = weights[shape.network_size : -1]
        self._own = shape.own and shape.own.function(weights[shape.own_weights])
        sized = zip(shape.layers(weights), [shape.outputs] if shape.own else shape.input_sizes, strict=True)
        self._layers = [(layer[:, :n], layer[:, n], layer[:, n + 1 :]) for layer, n in sized]
        # Split by step once: autograd is slow to index one big tensor at every step.
        self._by_step = list(zip(*(zip(*parts, strict=True) for parts in self._layers), strict=True))

    def blank_memory(self, batch: int) -> Memory:
        widths = self._shape.hidden if self._shape.recurrent else ()
        return tuple(self._xp.zeros((batch, width)) for width in widths for _ in "hc")

    def __call__(self, x: Array, step: Any, memory: Memory = ()) -> tuple[Array, Memory]:
        """The scaled outputs and the next memory. `step` is one number, or an array with one for each row."""
        xp, shape = self._xp, self._shape
        signal = (x - self._center[step]) / self._spread[step]
        by_row, planned = not isinstance(step, int), 0.0
        if self._base:
            planned = (_row_by_row if by_row else operator.matmul)(signal, self._base[0][step]) + self._base[1][step]
        if shape.clock.size:
            signal = xp.concatenate(
                [signal, xp.broadcast_to(self._clock[step], (*x.shape[:-1], shape.clock.shape[1]))], -1
            )
        if shape.kind != "fc" or not by_row:
            layers, times = self._by_step[step // shape.stride if shape.kind == "fc" else 0], operator.matmul
        else:
            copy = step // shape.stride
            layers, times = tuple((a[copy], b[copy], None) for a, b, _ in self._layers), _row_by_row
        *inner, (matrix, bias, _) = layers
        remembered: list[Array] = []
        signal = self._own(signal) if self._own else signal
        for number, (inputs, inner_bias, recurrent) in enumerate(inner):
            signal = times(signal, inputs) + inner_bias
            if shape.recurrent:
                h, c = memory[2 * number : 2 * number + 2]
                signal, c = _lstm_cell(signal + h @ recurrent, c)
                remembered += [signal, c]
            else:
                signal = xp.tanh(signal)
        output = times(signal, matrix) + bias + planned
        if shape.trainable_start:
            output = xp.where(xp.asarray(step)[..., None] == 0, self._z0, output)
        return output * self._z_scale, tuple(remembered)


def _row_by_row(signal: Array, matrices: Array) -> Array:
    return (signal[:, None, :] @ matrices)[:, 0, :]


def _lstm_cell(gates: Array, c: Array) -> tuple[Array, Array]:
    """The gates are ordered input, forget, output, candidate."""
    xp, width = namespace(gates), c.shape[-1]
    switches = gates[..., : 3 * width]
    switches = switches.sigmoid() if is_tensor(gates) else 0.5 + 0.5 * np.tanh(0.5 * switches)
    c = switches[..., width : 2 * width] * c + switches[..., :width] * xp.tanh(gates[..., 3 * width :])
    return switches[..., 2 * width :] * xp.tanh(c), c
