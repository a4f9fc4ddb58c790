"""Elementary functions on vectors, good to a few float32 roundings, and traced programs built from them.

The C library's versions take one number at a time, which would cost more than the rest of a step.
"""

import math
import operator
from collections.abc import Callable, Sequence

from llvmlite import ir

from fbsde_gym.solver.compiled.emit import INT, Pointer, Vector
from fbsde_gym.tracing.graph import Program

# tanh(x)/x as a ratio of polynomials in x²: a minimax fit on [0, 8] by reweighted least squares.
_TANH_ABOVE = (1.0, 0.1344679484, 0.003574312758, 2.193911477e-05, 1.529244735e-08)
_TANH_BELOW = (1.0, 0.4678012415, 0.02617480166, 0.0003415717676, 8.547688929e-07)
# Constants in parts with few bits, so that a multiple of each is exact.
_PI_PARTS = (3.140625, 9.67502593994140625e-4, math.pi - 3.140625 - 9.67502593994140625e-4)
_LN2_PARTS = (0.693359375, math.log(2) - 0.693359375)


def _polynomial(x: Vector, coefficients: Sequence[float]) -> Vector:
    total = x.like(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def _minus_multiple(x: Vector, count: Vector, parts: Sequence[float]) -> Vector:
    for part in parts:
        x = x - count * part
    return x


def _integers(x: Vector, value: int) -> ir.Constant:
    return ir.Constant(ir.VectorType(INT, x.width), [value] * x.width)


def tanh(x: Vector) -> Vector:
    x = x.clip(-8.0, 8.0)
    square = x * x
    return x * _polynomial(square, _TANH_ABOVE) / _polynomial(square, _TANH_BELOW)


def sigmoid(x: Vector) -> Vector:
    return tanh(x * 0.5) * 0.5 + 0.5


def _shifted_sine(x: Vector, shift: float) -> Vector:
    """sin(x + shift · π), from the nearest zero crossing."""
    crossing = (x * (1 / math.pi) + shift).intrinsic("rint")
    rest = _minus_multiple(x, crossing - shift, _PI_PARTS)
    sine = rest * _polynomial(rest * rest, [(-1) ** k / math.factorial(2 * k + 1) for k in range(7)])
    half = crossing * 0.5
    return half.where("==", half.intrinsic("floor"), sine, -sine)


def _arctan(x: Vector) -> Vector:
    x = x.clip(-1e18, 1e18)
    for _ in range(2):  # halve the angle until the series converges quickly
        x = x / ((x * x + 1.0).intrinsic("sqrt") + 1.0)
    return x * _polynomial(x * x, [4 * (-1) ** k / (2 * k + 1) for k in range(9)])


def _exp(x: Vector) -> Vector:
    builder, inside = x.code.ir, x.clip(-87.0, 88.0)
    twos = (inside * (1 / math.log(2))).intrinsic("rint")
    series = _polynomial(_minus_multiple(inside, twos, _LN2_PARTS), [1 / math.factorial(k) for k in range(8)])
    exponent = builder.fptosi(twos.where("==", twos, twos + 127.0, 0.0).value, _integers(x, 0).type)
    power = Vector(x.code, builder.bitcast(builder.shl(exponent, _integers(x, 23)), x.value.type))
    return x.where(">", 88.0, math.inf, x.where("<", -87.0, 0.0, series * power))


def _log(x: Vector) -> Vector:
    builder = x.code.ir
    # x = 2^twos · mantissa, with the mantissa between √½ and √2. 0x3F3504F3 is √½.
    bits = builder.bitcast(x.value, _integers(x, 0).type)
    twos = builder.ashr(builder.sub(bits, _integers(x, 0x3F3504F3)), _integers(x, 23))
    mantissa = Vector(x.code, builder.bitcast(builder.sub(bits, builder.shl(twos, _integers(x, 23))), x.value.type))
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    series = ratio * _polynomial(ratio * ratio, [2 / (2 * k + 1) for k in range(5)])
    result = Vector(x.code, builder.sitofp(twos, x.value.type)) * math.log(2) + series
    return x.where(">", 0.0, x.where("<", math.inf, result, x), x.where("==", 0.0, -math.inf, math.nan))


def _log1p(x: Vector) -> Vector:
    rounded = x + 1.0
    return _log(rounded) + rounded.where(">", 0.0, (x - (rounded - 1.0)) / rounded, 0.0)


_OPERATIONS: dict[str, Callable[..., Vector]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "sin": lambda x: _shifted_sine(x, 0.0),
    "cos": lambda x: _shifted_sine(x, 0.5),
    "arctan": _arctan,
    "exp": _exp,
    "log": _log,
    "log1p": _log1p,
    "tanh": tanh,
    "sqrt": lambda x: x.intrinsic("sqrt"),
    "less": lambda a, b: a.where("<", b, 1.0, 0.0),
    "select": lambda condition, a, b: condition.where("!=", 0.0, a, b),
}


def emit_program(program: Program, inputs: Sequence[Callable[[], Vector]], constants: Pointer) -> list[Vector]:
    """The program's outputs. Each input is loaded where it is first needed."""
    values: list[Vector] = []
    for op, args in program.instructions:
        if op == "input":
            values.append(inputs[args[0]]())
        elif op == "const":
            values.append(constants.at(args[0]).broadcast())
        else:
            values.append(_OPERATIONS[op](*(values[arg] for arg in args)))
    return [values[number] for number in program.outputs]
