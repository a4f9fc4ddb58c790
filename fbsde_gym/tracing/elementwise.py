"""NumPy's elementwise functions, each as a formula of a graph's few operations."""

import math
from collections.abc import Callable
from functools import partial

from fbsde_gym.tracing.graph import ONE, Node, UntraceableError, apply, as_node

_select, _less = partial(apply, "select"), partial(apply, "less")
_sqrt, _exp, _log, _floor = (partial(apply, op) for op in ("sqrt", "exp", "log", "floor"))
_LARGEST_PRODUCT = 64


def as_number(a: Node) -> Node:
    return Node(a.op, a.args, a.value) if a.is_mask else a


def _mask(a: Node) -> Node:
    return a if a.is_mask else Node(a.op, a.args, a.value, is_mask=True)


def _not(a: Node) -> Node:
    return apply("equal", a, 0.0)


def _truth(a: Node) -> Node:
    return a if a.is_mask else _not(_not(a))


def _and(a: Node, b: Node) -> Node:
    return _mask(apply("mul", _truth(a), _truth(b)))


def _or(a: Node, b: Node) -> Node:
    return _mask(apply("maximum", _truth(a), _truth(b)))


def _xor(a: Node, b: Node) -> Node:
    return _not(apply("equal", _truth(a), _truth(b)))


def _on_masks(logical: Callable[..., Node], op: str | None = None) -> Callable[..., Node]:
    def function(*args: Node) -> Node:
        if all(arg.is_mask for arg in args):
            return logical(*args)
        if op is None:
            raise UntraceableError("it applies &, |, ^ or ~ to numbers")
        return apply(op, *args)

    return function


def _sign(a: Node) -> Node:
    return _select(_less(0.0, a), 1.0, _select(_less(a, 0.0), -1.0, apply("detach", a)))


def _abs(a: Node) -> Node:
    return a if a.is_mask else a * _sign(a)


def _power(a: Node, b: Node) -> Node:
    exponent = b.value if b.op == "const" and isinstance(b.value, float | int) else math.nan
    if exponent == 0.5:
        return _sqrt(a)
    if not (abs(exponent) <= _LARGEST_PRODUCT and exponent == int(exponent)):
        return apply("pow", a, b)
    power, a = ONE, as_number(a)
    for bit in f"{abs(int(exponent)):b}":
        power = power * power * a if bit == "1" else power * power
    return 1.0 / power if exponent < 0 else power


def _is_negative(a: Node) -> Node:
    """Of −0 too, which lies on the other side of a branch cut."""
    return _less(a + 1.0 / a, 0.0)


def _arctan2(y: Node, x: Node) -> Node:
    """From the smaller of y/x and x/y, so that neither the value nor the slope overflows."""
    steep, below = _less(_abs(x), _abs(y)), _is_negative(y)
    run = _select(steep, y, x)
    angle = apply("arctan", _select(steep, x, y) / _select(_not(run), 1.0, run))
    half_turn = _select(below, -math.pi, math.pi)
    return _select(steep, 0.5 * half_turn - angle, _select(_is_negative(x), angle + half_turn, angle))


def _expm1(a: Node) -> Node:
    half = apply("tanh", 0.5 * apply("minimum", a, 1.0))
    return _select(_less(a, 1.0), (half + half) / (1.0 - half), _exp(a) - 1.0)


def _cosh(a: Node) -> Node:
    return 0.5 * (_exp(a) + _exp(-a))


def _arcsinh(a: Node) -> Node:
    side = _select(_less(a, 0.0), -1.0, 1.0)
    return side * apply("log1p", side * a + a * a / (1.0 + _sqrt(1.0 + a * a)))


def _rint(a: Node) -> Node:
    up = _floor(a + 0.5)
    return _select(apply("equal", up - a, 0.5), 2.0 * _floor(0.5 * up), up)  # a half goes to the even side


def _logaddexp(a: Node, b: Node) -> Node:
    ordered = _less(a, b)
    larger, smaller = _select(ordered, b, a), _select(ordered, a, b)
    return larger + apply("log1p", _exp(smaller - larger))


def where(condition: Node, a: Node, b: Node) -> Node:
    chosen = apply("where", condition, a, b)
    return _mask(chosen) if a.is_mask and b.is_mask else as_number(chosen)


def erf(a: Node) -> Node:
    """Formula 7.1.26 of Abramowitz and Stegun, good to 1.5e-7."""
    side, series = _select(_less(a, 0.0), -1.0, 1.0), as_node(0.0)
    s = 1.0 / (1.0 + 0.3275911 * side * a)
    for coefficient in (1.061405429, -1.453152027, 1.421413741, -0.284496736, 0.254829592):
        series = (series + coefficient) * s
    return side * (1.0 - series * _exp(-(a * a)))


FORMULAS: dict[str, Callable[..., Node]] = {
    **{name: partial(apply, name) for name in ("sin", "cos", "arctan", "exp", "log", "log1p", "tanh", "sqrt", "floor")},
    **{name: partial(apply, name) for name in ("less", "less_equal", "equal", "floor_divide")},
    **{f.__name__[1:]: f for f in (_sign, _rint, _arctan2, _cosh, _arcsinh, _expm1, _logaddexp)},
    "add": _on_masks(_or, "add"),
    "multiply": _on_masks(_and, "mul"),
    "maximum": _on_masks(_or, "maximum"),
    "minimum": _on_masks(_and, "minimum"),
    **{name: partial(apply, name[:3]) for name in ("subtract", "divide", "negative")},
    **dict.fromkeys(("positive", "conjugate"), lambda a: a),
    "reciprocal": lambda a: 1.0 / a,
    "square": lambda a: a * a,
    **dict.fromkeys(("power", "float_power"), _power),
    "cbrt": lambda a: _sign(a) * apply("pow", _abs(a), 1 / 3),
    "hypot": lambda a, b: _sqrt(a * a + b * b),
    **dict.fromkeys(("absolute", "fabs"), _abs),
    "heaviside": lambda a, middle: _select(_not(a), middle, as_number(_less(0.0, a))),
    "clip": lambda a, low, high: apply("minimum", apply("maximum", a, low), high),
    "ceil": lambda a: -_floor(-a),
    "trunc": lambda a: _sign(a) * _floor(_abs(a)),
    "remainder": lambda a, b: a - apply("floor_divide", a, b) * b,
    "fmod": lambda a, b: a - _sign(a) * apply("floor_divide", _abs(a), _abs(b)) * _abs(b),
    "tan": lambda a: apply("sin", a) / apply("cos", a),
    "arcsin": lambda a: _arctan2(a, _sqrt((1.0 - a) * (1.0 + a))),
    "arccos": lambda a: _arctan2(_sqrt((1.0 - a) * (1.0 + a)), a),
    "sinh": lambda a: apply("tanh", a) * _cosh(a),
    "arccosh": lambda a: _log(a + _sqrt((a - 1.0) * (a + 1.0))),
    "arctanh": lambda a: 0.5 * (apply("log1p", a) - apply("log1p", -a)),
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: a * (180 / math.pi)),
    "exp2": lambda a: _exp(a * math.log(2)),
    "log2": lambda a: _log(a) / math.log(2),
    "log10": lambda a: _log(a) / math.log(10),
    "greater": lambda a, b: _less(b, a),
    "greater_equal": lambda a, b: apply("less_equal", b, a),
    "not_equal": lambda a, b: _not(apply("equal", a, b)),
    "isnan": lambda a: _not(apply("equal", a, a)),
    "isinf": lambda a: apply("equal", _abs(a), math.inf),
    "isfinite": lambda a: _less(_abs(a), math.inf),
    **{f"logical{f.__name__}": f for f in (_and, _or, _xor, _not)},
    **{f"bitwise{f.__name__}": _on_masks(f) for f in (_and, _or, _xor)},
    "invert": _on_masks(_not),
}
