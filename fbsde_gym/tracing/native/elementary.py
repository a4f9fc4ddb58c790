"""Elementary functions on vectors, good to a few roundings of their own precision.

The C library's versions take one number at a time, which would cost more than the rest of a step.
"""

import math
import operator
from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import ir

from fbsde_gym.tracing.native.emit import Vector

# tanh(x)/x as a ratio of polynomials in x²: a minimax fit on [0, 8] by reweighted least squares.
TANH_ABOVE = (1.0, 0.1344679484, 0.003574312758, 2.193911477e-05, 1.529244735e-08)
TANH_BELOW = (1.0, 0.4678012415, 0.02617480166, 0.0003415717676, 8.547688929e-07)
# Constants in parts with few bits, so that a multiple of each is exact.
_PI_PARTS = (3.140625, 9.67502593994140625e-4, math.pi - 3.140625 - 9.67502593994140625e-4, 1.2246467991473532e-16)
_LN2_PARTS = (0.693359375, math.log(2) - 0.693359375)


def _polynomial(x: Vector, coefficients: Sequence[float]) -> Vector:
    total = x.like(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def _terms(x: Vector, in_float32: int) -> range:
    """A series needs about twice the terms in float64."""
    return range(in_float32 * x.bits // 32)


def _minus_multiple(x: Vector, count: Vector, parts: Sequence[float]) -> Vector:
    for part in parts:
        x = x - count * part
    return x


def _integers(x: Vector, value: int) -> ir.Constant:
    return ir.Constant(ir.VectorType(ir.IntType(x.bits), x.width), [value] * x.width)


def tanh(x: Vector) -> Vector:
    if x.bits == 64:
        twice = x.clip(-20.0, 20.0) * 2.0
        series = twice * _polynomial(twice, [1 / math.factorial(k + 1) for k in range(14)])
        expm1 = twice.intrinsic("fabs").where("<", 0.5, series, _exp(twice) - 1.0)
        return expm1 / (expm1 + 2.0)
    x = x.clip(-8.0, 8.0)
    square = x * x
    return x * _polynomial(square, TANH_ABOVE) / _polynomial(square, TANH_BELOW)


def sigmoid(x: Vector) -> Vector:
    return tanh(x * 0.5) * 0.5 + 0.5


def _shifted_sine(x: Vector, shift: float) -> Vector:
    """sin(x + shift · π), from the nearest zero crossing. That is found in float64, for large angles."""
    wide = x.with_bits(64)
    crossing = (wide * (1 / math.pi) + shift).intrinsic("rint")
    rest = _minus_multiple(wide, crossing - shift, _PI_PARTS if x.bits == 64 else [math.pi])
    half = crossing * 0.5
    rest = half.where("==", half.intrinsic("floor"), rest, -rest).with_bits(x.bits).clip(-2.0, 2.0)
    return rest * _polynomial(rest * rest, [(-1) ** k / math.factorial(2 * k + 1) for k in _terms(x, 7)])


def _arctan(x: Vector) -> Vector:
    x = x.clip(-1e18, 1e18)
    for _ in range(2):  # halve the angle until the series converges quickly
        x = x / ((x * x + 1.0).intrinsic("sqrt") + 1.0)
    return x * _polynomial(x * x, [4 * (-1) ** k / (2 * k + 1) for k in _terms(x, 9)])


def _exp(x: Vector) -> Vector:
    kind, builder = np.finfo(f"float{x.bits}"), x.code.ir
    low, high = math.ceil(math.log(kind.tiny)), math.floor(math.log(kind.max))
    inside = x.clip(low, high)
    twos = (inside * (1 / math.log(2))).intrinsic("rint")
    series = _polynomial(_minus_multiple(inside, twos, _LN2_PARTS), [1 / math.factorial(k) for k in _terms(x, 8)])
    exponent = builder.fptosi(twos.where("==", twos, twos + (kind.maxexp - 1), 0.0).value, _integers(x, 0).type)
    power = Vector(x.code, builder.bitcast(builder.shl(exponent, _integers(x, kind.nmant)), x.value.type))
    return x.where(">", high, math.inf, x.where("<", low, 0.0, series * power))


def _log(x: Vector) -> Vector:
    builder, digits = x.code.ir, _integers(x, np.finfo(f"float{x.bits}").nmant)
    # x = 2^twos · mantissa, with the mantissa between √½ and √2.
    root_half = int(np.array(0.5**0.5, f"float{x.bits}").view(f"int{x.bits}"))
    bits = builder.bitcast(x.value, digits.type)
    twos = builder.ashr(builder.sub(bits, _integers(x, root_half)), digits)
    mantissa = Vector(x.code, builder.bitcast(builder.sub(bits, builder.shl(twos, digits)), x.value.type))
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    series = ratio * _polynomial(ratio * ratio, [2 / (2 * k + 1) for k in _terms(x, 5)])
    result = Vector(x.code, builder.sitofp(twos, x.value.type)) * math.log(2) + series
    return x.where(">", 0.0, x.where("<", math.inf, result, x), x.where("==", 0.0, -math.inf, math.nan))


def _log1p(x: Vector) -> Vector:
    rounded = x + 1.0
    return _log(rounded) + ((x - (rounded - 1.0)) / rounded).finite()


def _pow(a: Vector, b: Vector) -> Vector:
    size, half = _exp(b * _log(a.intrinsic("fabs"))), b * 0.5
    signed = b.where("==", b.intrinsic("floor"), half.where("==", half.intrinsic("floor"), size, -size), math.nan)
    return b.where("==", 0.0, 1.0, a.where("<", 0.0, signed, size))


def _floor_divide(a: Vector, b: Vector) -> Vector:
    """The quotient may have rounded up to a whole number. The exact remainder then has the wrong sign."""
    whole = (a / b).intrinsic("floor")
    remainder = (-whole).intrinsic("fma", b, a)
    return b.where("<", 0.0, -remainder, remainder).where("<", 0.0, whole - 1.0, whole)


OPERATIONS: dict[str, Callable[..., Vector]] = {
    **{"add": operator.add, "sub": operator.sub, "mul": operator.mul, "div": operator.truediv, "neg": operator.neg},
    **{f.__name__.lstrip("_"): f for f in (_arctan, _exp, _log, _log1p, tanh, _pow, _floor_divide)},
    "sin": lambda x: _shifted_sine(x, 0.0),
    "cos": lambda x: _shifted_sine(x, 0.5),
    "sqrt": lambda x: x.intrinsic("sqrt"),
    "floor": lambda x: x.intrinsic("floor"),
    "maximum": lambda a, b: b.where("==", b, a.where("<", b, b, a), b),
    "minimum": lambda a, b: b.where("==", b, b.where("<", a, b, a), b),
    "less": lambda a, b: a.where("<", b, 1.0, 0.0),
    "less_equal": lambda a, b: a.where("<=", b, 1.0, 0.0),
    "equal": lambda a, b: a.where("==", b, 1.0, 0.0),
    **dict.fromkeys(("select", "where"), lambda condition, a, b: condition.where("==", 0.0, b, a)),
    "detach": lambda x: x,
    "finite": Vector.finite,
}
