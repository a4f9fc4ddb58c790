"""The network at one step, and its adjoint, for one tile of paths. `networks.Network` is the reference.

Layer i turns signal i into signal i + 1, and the last layer turns its signal into the output.
Delta i holds the loss's derivative with respect to layer i's products.
"""

from collections.abc import Callable
from functools import partial

from fbsde_gym.control.networks import Architecture
from fbsde_gym.tracing.native.elementary import sigmoid, tanh
from fbsde_gym.tracing.native.emit import Pointer, Vector
from fbsde_gym.tracing.native.matrices import LANES, Product, add_outer_sums, each_vector, multiply, padded, transpose

Find = Callable[[str], Pointer]  # the rows of that name
_FEW_COLUMNS = 2  # too few to fill a vector


def emit_network(shape: Architecture, weights: Pointer, now: Find, before: Find) -> None:
    for number, (inputs, (_, columns)) in enumerate(zip(shape.input_sizes, shape.layer_shapes, strict=True)):
        matrix, following = weights.at(shape.layer_offsets[number]), number + 1
        products = [Product(matrix, 1, columns, inputs + 1, now(f"signal{number}"))]
        if number == len(shape.hidden):
            multiply(now("output"), columns, LANES, products)
        elif shape.recurrent:
            width = shape.hidden[number]
            products.append(Product(matrix.at(inputs + 1, columns), 1, columns, width, before(f"signal{following}")))
            multiply(now(f"gates{following}"), columns, LANES, products)
            _emit_cell(width, following, now, before)
        else:
            multiply(now(f"signal{following}"), columns, LANES, products)
            with each_vector(weights.code, columns, now(f"signal{following}")) as (signal,):
                signal.store(tanh(signal.load()))


def emit_base_policy(shape: Architecture, base: Pointer, now: Find) -> None:
    slopes = Product(base, 1, shape.outputs, shape.inputs, now("signal0"))
    offsets = Product(base.at(shape.inputs, shape.outputs), 1, 0, 1, now("one0"))
    multiply(now("output"), shape.outputs, LANES, [slopes, offsets], add=True)


def emit_base_policy_adjoint(shape: Architecture, base: Pointer, scratch: Find) -> None:
    backwards = Product(base, shape.outputs, 1, shape.outputs, scratch(f"delta{len(shape.hidden)}"))
    multiply(scratch("d_input"), shape.inputs, LANES, [backwards], add=True)


def _emit_cell(width: int, number: int, now: Find, before: Find) -> None:
    gates = now(f"gates{number}")
    code = gates.code
    # Short loops of independent work keep the processor's pipelines fuller than one long chain.
    with each_vector(code, 3 * width, gates) as (gate,):
        gate.store(sigmoid(gate.load()))
    with each_vector(code, width, gates, before(f"c{number}"), now(f"c{number}")) as (gate, c_before, c):
        admit, keep, _, candidate = (gate.at(part * width, LANES) for part in range(4))
        candidate.store(tanh(candidate.load()))
        c.store(keep.load() * c_before.load() + admit.load() * candidate.load())
    tiles = gates.at(2 * width, LANES), now(f"c{number}"), now(f"tanh_c{number}"), now(f"signal{number}")
    with each_vector(code, width, *tiles) as (show, c, tanh_c, h):
        tanh_c.store(tanh(c.load()))
        h.store(show.load() * tanh_c.load())


def emit_network_adjoint(
    shape: Architecture, weights: Pointer, gradient: Pointer | None, now: Find, before: Find, scratch: Find
) -> None:
    """From d(output) in the last delta: add to any gradient, and leave d(scaled inputs) in "d_input"."""
    transposed = scratch("transposed")
    for number in reversed(range(len(shape.layer_shapes))):
        inputs, columns, following = shape.input_sizes[number], shape.layer_shapes[number][1], number + 1
        matrix, d_matrix = (each.at(shape.layer_offsets[number]) for each in (weights, gradient or weights))
        signal, delta = now(f"signal{number}"), scratch(f"delta{number}")
        has_memory = shape.recurrent and number < len(shape.hidden)
        if has_memory:
            _emit_cell_adjoint(shape.hidden[number], following, now, before, scratch)

        if gradient and columns <= _FEW_COLUMNS:
            add_outer_sums(d_matrix, signal, inputs + 1, delta, columns)
        elif gradient:
            transpose(transposed, delta, columns)
            over_paths = Product(signal, LANES, 1, LANES, transposed, padded(columns))
            multiply(d_matrix, inputs + 1, columns, [over_paths], add=True)
        backwards = [Product(matrix, columns, 1, columns, delta)]
        if number == 0:
            multiply(scratch("d_input"), shape.inputs, LANES, backwards)
        elif shape.recurrent:  # an LSTM's output also has a derivative waiting from the step after
            multiply(scratch(f"d_signal{number}"), inputs, LANES, backwards, add=True)
        else:
            multiply(scratch(f"delta{number - 1}"), inputs, LANES, backwards, then=partial(_through_tanh, signal))
        if has_memory:
            width, recurrent = shape.hidden[number], (inputs + 1) * columns
            over_paths = Product(before(f"signal{following}"), LANES, 1, LANES, transposed, padded(columns))
            multiply(d_matrix.at(recurrent), width, columns, [over_paths], add=True)
            backwards = [Product(matrix.at(recurrent), columns, 1, columns, delta)]
            multiply(scratch(f"d_signal{following}"), width, LANES, backwards)


def _through_tanh(signals: Pointer, d_signal: Vector, within: Callable[[Pointer], Pointer]) -> Vector:
    signal = within(signals).load()
    return d_signal * (1.0 - signal * signal)


def _emit_cell_adjoint(width: int, number: int, now: Find, before: Find, scratch: Find) -> None:
    saved = now(f"gates{number}"), before(f"c{number}"), now(f"tanh_c{number}")
    working = scratch(f"d_signal{number}"), scratch(f"d_c{number}"), scratch(f"delta{number - 1}")
    with each_vector(saved[0].code, width, *saved, *working) as (gate, c_before, squashed, d_h, d_memory, delta):
        admit, keep, show, candidate = (gate.at(part * width, LANES).load() for part in range(4))
        tanh_c = squashed.load()
        d_c = d_memory.load() + d_h.load() * show * (1.0 - tanh_c * tanh_c)
        d_gates = [
            d_c * candidate * admit * (1.0 - admit),
            d_c * c_before.load() * keep * (1.0 - keep),
            d_h.load() * tanh_c * show * (1.0 - show),
            d_c * admit * (1.0 - candidate * candidate),
        ]
        for part, d_gate in enumerate(d_gates):
            delta.at(part * width, LANES).store(d_gate)
        d_memory.store(d_c * keep)
