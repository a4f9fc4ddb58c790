"""`namespace` against NumPy: values and gradients, traced, compiled and on torch tensors."""

import math
import re

import numpy as np
import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from models import ROOT
from scipy import special

from fbsde_gym import Problem, namespace
from fbsde_gym.tracing.derivatives import pull_back
from fbsde_gym.tracing.elementwise import FORMULAS
from fbsde_gym.tracing.native.scan import Scan
from fbsde_gym.tracing.program import ON_NUMPY, flatten
from fbsde_gym.tracing.straightline import StraightLine
from fbsde_gym.tracing.tensors import MixingTensor
from fbsde_gym.tracing.traced import flat, symbols

X = np.random.default_rng(0).uniform(-2, 2, (9, 3))
DENSE = np.random.default_rng(1).normal(size=(3, 30))

UNARY = "sin cos tan arctan sinh cosh tanh arcsinh exp expm1 exp2 abs sign floor ceil rint round trunc square cbrt"
UNARY += " negative reciprocal deg2rad rad2deg sinc"
BINARY = "add subtract multiply divide maximum minimum arctan2 hypot mod fmod floor_divide logaddexp heaviside"
COMPARING = "less less_equal greater greater_equal equal not_equal"
EXPRESSIONS = [
    *(f"xp.{name}(x)" for name in UNARY.split()),
    *(f"xp.{name}(x / 2.1)" for name in ("arcsin", "arccos", "arctanh", "log1p")),
    *(f"xp.{name}(3.1 + x)" for name in ("sqrt", "log", "log2", "log10", "arccosh")),
    *(f"xp.{name}(x, 0.7 * xp.roll(x, 1, axis=-1))" for name in BINARY.split()),
    *(f"x * xp.{name}(xp.floor(x), xp.roll(xp.floor(x), 1, -1))" for name in COMPARING.split()),
    *(f"x * xp.logical_{name}(x > 0, x[..., ::-1] < 1)" for name in ("and", "or", "xor")),
    *(f"x * xp.{name}(x, axis=-1, keepdims=True)" for name in ("sum", "prod", "mean", "std", "var", "max", "min")),
    *(f"x.{name}(-1)" for name in ("sum", "prod", "mean", "std", "var", "max", "min", "cumsum", "cumprod")),
    *(f"xp.linalg.norm(x, {order}, axis=-1)" for order in (None, 1, 3, "xp.inf")),
    *(
        f"x * xp.{name}(xp.where(x > 1, xp.inf, xp.where(x < -1, xp.nan, x)))"
        for name in ("isnan", "isinf", "isfinite")
    ),
    "xp.logsumexp(500 * x, axis=-1, keepdims=True) / 500 + xp.softmax(x + 800, -1) + xp.log_softmax(x, axis=-1)",
    "xp.logsumexp(M, axis=(-2, -1)) + xp.logsumexp(xp.where(x < x.max(-1, keepdims=True), -xp.inf, x), -1)",
    "x**20 + x**-3 + x**0 + xp.abs(x) ** 1.5 + 2**x + xp.power(x * x, x) + x ** np.array([1, 2, 65])",
    "x % 0.7 + x // 0.3 + xp.round(x, 1) + x.astype(int)",
    "1.0 * ((x < 0) + (x < 0.5)) + (1 - (x > 0)) * x + (x > 0) * np.array([0.5, 1, 2]) + (x > 1).astype(float)",
    "xp.where((x > 1) | ~(x >= -1) & (x != 0), x, -2) * xp.logical_not(x <= -1.5) * (x > 0).sum(-1, keepdims=True)",
    "x * (xp.any(x > 1, axis=-1, keepdims=True) + 2.0 * xp.all(x > -1, axis=-1, keepdims=True))",
    "xp.where(x > 0, x * xp.log(x) + xp.sqrt(x), 0.0) + xp.where(x > 1, 1 / (x > 1), x)",
    "xp.select([x < -1, x < 1], [x**2, 3.0], -x) + xp.nan_to_num(xp.log(x), nan=0.5)",
    "xp.clip(x, [-1, 0, -0.5], 0.5) + x.clip(0) + xp.clip(x, None, np.array([0.1, 1, 2]))",
    "xp.interp(x, [-1, 0, 1.5], [2, -1, 4]) + xp.interp(x, [0, 1], [0, 1], left=5, right=-5) + xp.polyval([1, -2, 3], x)",
    "xp.interp(x, [0.1, 0.6, 0.9], [2, -1, 4], period=1.0)",
    "xp.dot(x, [1.0, 2, 3]) + xp.inner(x, np.ones(3)) + xp.vecdot(x, x) + x.dot(np.eye(3)).sum(-1) + xp.var(x, -1, ddof=1)",
    "xp.cross(x, xp.sin(x)) + xp.cross([0, 0, 1.0], x) + xp.flip(x, -1) + xp.cumsum(x, -1) * xp.cumprod(x, axis=-1)",
    "xp.tanh(x @ DENSE) @ DENSE.T + (DENSE @ xp.matmul(DENSE.T, x[..., None]))[..., 0]",
    "xp.einsum('...i,ij,...j->...', x, DENSE[:, :3], x) + xp.trace(M, axis1=-2, axis2=-1) + xp.diagonal(M, 0, -2, -1)[..., 1]",
    "xp.linalg.solve(M, x[..., None])[..., 0] + xp.linalg.inv(M)[..., 0] + xp.linalg.det(M)[..., None]",
    "xp.linalg.solve(M[..., 1:, :2], np.array([1.0, 2])) + xp.linalg.solve(DENSE[:2, :2], x[..., :2, None])[..., 0]",
    "xp.concatenate([xp.diff(x), xp.tile(x, 2), xp.repeat(x, 2, axis=-1), *xp.split(x, [1], axis=-1), xp.take(x, [2], -1)], -1)",
    "xp.squeeze(xp.expand_dims(x, -1), -1) + xp.swapaxes(M, -1, -2)[..., 0] + xp.moveaxis(M, -1, -2)[..., 1] + M.mT[..., 2]",
    "xp.reshape(xp.transpose(M, (0, 2, 1)), (-1, 9)) + xp.broadcast_to(x[..., :1], (len(x), 9))",
    "xp.zeros_like(x) + xp.ones_like(x) * xp.full_like(x, 2) + xp.asarray([1, 2, 3]) * x @ xp.eye(3) + xp.ones(3) + xp.zeros(3)",
    "xp.stack([x[..., 0], 1.0, xp.pi], axis=-1) + xp.full((3,), 2.0) + xp.array([1.0, 2, 3]) + np.sin(x)",
]


def as_function(expression):
    def function(x, t=0.0):
        xp = namespace(x)
        M = x[..., None] * xp.cos(x[..., None, :] + DENSE[:, :3]) + np.eye(3)[::-1] if "M" in expression else None
        return eval(expression, {"xp": xp, "x": x, "M": M, "np": np, "DENSE": DENSE}).reshape(len(x), -1)

    return function


def numpy_answers(function, nudge=1e-6):
    """The values, and the gradient of a weighted sum of them by central differences."""
    with np.errstate(all="ignore"):
        values = function(X)
        weights = np.cos(np.arange(values.shape[1]))
        return (
            values,
            weights,
            np.stack([(function(X + h) - function(X - h)) @ weights for h in nudge * np.eye(3)], -1) / (2 * nudge),
        )


def traced_program(function, weights):
    x = symbols(1, 3)
    outputs = flat(function(x))
    return flatten(flat(x), [*outputs, *pull_back(outputs, flat(weights), flat(x))])


def assert_all_kinds_agree(function, compiled):
    values, weights, gradient = numpy_answers(function)
    program = traced_program(function, weights)
    with np.errstate(all="ignore"):
        found = {"traced": np.column_stack(np.broadcast_arrays(X[:, 0], *program.run(X.T, [], ON_NUMPY))[1:])}
    if compiled:
        found["compiled"] = Scan(program, 3, 0, 0, 1)(X.T[None], np.zeros((1, 1, 0)))[0, 0].T
    x = torch.tensor(X, requires_grad=True)
    on_torch = function(x.as_subclass(MixingTensor)).as_subclass(torch.Tensor).double()
    ((on_torch @ torch.tensor(weights)).sum() + 0 * x.sum()).backward()
    found["torch"] = np.hstack([on_torch.detach(), x.grad])
    for kind, result in found.items():
        np.testing.assert_allclose(result[:, :-3], values, rtol=1e-9, atol=1e-10, err_msg=kind)
        np.testing.assert_allclose(
            result[:, -3:], gradient, rtol=1e-4, atol=1e-6 * (1 + np.abs(values).max()), err_msg=kind
        )
    line = StraightLine(function, [3], np.zeros(1))
    line._translate()
    if line._for_floats and "where" not in [op for op, _ in program.instructions]:  # Python raises in an idle branch
        np.testing.assert_allclose([line._for_floats(row, []) for row in X.tolist()], values, rtol=1e-9, atol=1e-10)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_each_function_has_numpys_value_and_gradient(expression):
    assert_all_kinds_agree(as_function(expression), compiled=True)


@pytest.mark.parametrize("sign", ["<", "<=", ">", ">=", "==", "!="])
def test_operators_settle_ties_as_numpy_does(sign):
    assert_all_kinds_agree(as_function(f"x * (xp.floor(x) {sign} 0) + 2.0 * (-1 {sign} xp.floor(x))"), compiled=True)
    x, values = symbols(1, 1), np.array([0.0, 1.0, 2.0])
    one_by_one = flatten(flat(x), [eval(f"node {sign} 1.0", {"node": flat(x)[0]})])
    assert one_by_one.run([values], [], ON_NUMPY)[0].tolist() == eval(f"values {sign} 1.0").tolist()


def test_the_manual_lists_just_the_functions_that_are_tested():
    table = (
        (ROOT / "docs/own-problem.md").read_text("utf-8").split("## The functions of `namespace`")[1].split("\n\n")[2]
    )
    listed, tested = set(re.findall(r"`([\w.]+)`", table)), set(re.findall(r"xp\.([\w.]+)", " ".join(EXPRESSIONS)))
    assert listed == tested


def _grown(parts):
    unary = st.sampled_from(["sin", "tan", "tanh", "arctan", "abs", "square", "floor", "sign", "cbrt", "arcsinh"])
    binary = st.sampled_from(
        ["({} + {})", "({} * {})", "({} - {})", "({} / (2 + xp.cos({})))", "xp.abs({}) ** xp.cos({})"]
    )
    named = st.sampled_from(["maximum", "minimum", "arctan2", "hypot", "logaddexp"])
    masks = st.builds("({} {} {})".format, parts, st.sampled_from(["<", "<=", ">", ">="]), parts)
    masks |= st.builds("({} {} ~{})".format, masks, st.sampled_from("&|+*"), masks)
    return (
        st.builds("xp.{}({})".format, unary, parts)
        | st.builds(str.format, binary, parts, parts)
        | st.builds("xp.{}({}, {})".format, named, parts, parts)
        | st.builds("xp.where({}, {}, {})".format, masks, parts, parts)
        | st.builds("({} * {})".format, masks, parts)
        | st.builds("xp.mod({}, 0.83)".format, parts)
    )


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@settings(max_examples=150)
@given(
    st.recursive(
        st.sampled_from(["x", "xp.roll(x, 1, -1)", "(0.3 - x[..., ::-1])", "(x * [1, -2, 0.5])"]), _grown, max_leaves=7
    )
)
def test_generated_expressions_have_numpys_value_and_gradient(expression):
    function = as_function(expression)
    coarse, fine = (numpy_answers(function, nudge)[2] for nudge in (1e-5, 1e-6))
    assume(np.allclose(coarse, fine, rtol=1e-5, atol=1e-7))  # no state is on a kink or a pole
    assert_all_kinds_agree(function, compiled=len(expression) % 5 == 0)


@pytest.mark.parametrize(
    "expression", ["xp.linalg.norm(0 * x + (x - X), axis=-1)", "xp.abs(x - X) ** 0.7", "xp.hypot(x - X, 0.0)"]
)
def test_a_norm_or_a_root_at_zero_has_slope_zero(expression):
    function = as_function(expression.replace("X", repr(X[0].tolist())))
    program = traced_program(function, np.ones(function(X).shape[1]))
    x = torch.tensor(X[:1], requires_grad=True)
    function(x.as_subclass(MixingTensor)).sum().backward()
    with np.errstate(all="ignore"):
        assert program.run(X[0], [], ON_NUMPY)[-3:] == x.grad[0].tolist() == [0, 0, 0]


TABLE = np.arange(11.0) ** 2


@pytest.mark.parametrize(
    "f",
    [
        lambda x, t: x * namespace(x).where(t < 0.45, 3.0, -1.0),
        lambda x, t: x * ((t > 0.3) + (t > 0.6)) + namespace(x).mod(t, 0.3),
        lambda x, t: x**2 if t < 0.45 else -namespace(x).sin(x) if t < 1 else 0 * x + 1,
        lambda x, t: x * math.cos(t) + TABLE[round(t / 0.15)] + np.interp(t, [0, 1], [2, 5]),
    ],
)
def test_a_trace_sees_the_same_times_as_the_function(f):
    problem = Problem(f=f, G=np.eye(3), Sigma=np.eye(3), q=0, g=0, R=1, x0=X[0], horizon=1.5, dt=0.15)
    line = StraightLine(problem.f, [3], problem.times)
    for k in range(10):
        assert line.on_floats(X[1].tolist(), k) == pytest.approx(f(X[1], k * 0.15), rel=1e-12)
    assert line._for_floats is not None


@pytest.mark.parametrize(
    "expression",
    [
        "x // 0.1",
        "x % 0.2",
        "x // -0.1",
        "xp.fmod(x, 0.1)",
        "xp.arctan2(-(x - 1), -x)",
        "xp.arctan2(0.0 * x, -(x - 1))",
    ],
)
def test_round_numbers_fall_on_numpys_side_of_a_jump(expression):
    function, x = as_function(expression), np.array([[1.0, -0.7, 0.3], [0.6, 0.0, -1.0]])
    inputs = symbols(1, 3)
    program = flatten(flat(inputs), flat(function(inputs)))
    with np.errstate(all="ignore"):
        traced = np.transpose(program.run(x.T, [], ON_NUMPY))
    compiled = Scan(program, 3, 0, 0, 1)(x.T[None], np.zeros((1, 1, 0)))[0, 0].T
    for found in (traced, compiled, function(torch.tensor(x).as_subclass(MixingTensor)).numpy()):
        np.testing.assert_allclose(found, function(x), atol=1e-12)


class Layer(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: torch.nn.ReLU(inplace=True)(h := -1.0 * x) + h,
        lambda x: torch.nn.functional.elu(h := -1.0 * x, inplace=True) * h,
        lambda x: (h := 2.0 * x).clamp_(min=0.5) + h,
        torch.nn.Softmax(dim=-1),
        lambda x: torch.logsumexp(x, -1, keepdim=True) + x.log_softmax(-1),
        torch.nn.Softplus(beta=2, threshold=1),
        lambda x: torch.log(torch.sigmoid(-40 * x)) / 40,
        lambda x: x * x.std(-1, keepdim=True) + x.var(dim=-1, keepdim=True),
        lambda x: x * torch.std(x, dim=-1, keepdim=True, correction=0) + torch.var(x, -1, False, True),
        lambda x: x - x.max(-1, keepdim=True).values + x.min(dim=-1)[0].unsqueeze(-1),
        lambda x: x[..., :1].repeat(1, 3) * x.sum(-1, True) + x.tanh().pow(2),
        lambda x: x * namespace(x).std(x, axis=-1, keepdims=True),
    ],
)
def test_a_torch_module_is_traced_with_torchs_meaning(function):
    problem = Problem(f=Layer(function), G=np.eye(3), Sigma=0, q=0, g=0, R=1, x0=X[0], horizon=1, dt=1)
    np.testing.assert_allclose(problem.f.program(0.0).run(X.T, [], ON_NUMPY), problem.f(X).T, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", ["logsumexp", "softmax", "log_softmax"])
def test_the_functions_that_numpy_lacks_are_scipys(name):
    np.testing.assert_allclose(
        getattr(namespace(X), name)(400 * X, axis=-1), getattr(special, name)(400 * X, axis=-1), atol=1e-12
    )


def test_every_formula_is_one_of_numpys():
    assert [name for name in FORMULAS if not hasattr(np, name)] == []
