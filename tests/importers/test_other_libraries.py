"""CasADi's functions, python-control's systems and SymPy's matrices."""

import casadi as ca
import control
import numpy as np
import pytest
import sympy

from fbsde_gym import FBSDEAgent, Problem, namespace  # noqa: F401

X, U = np.random.default_rng(0).uniform(0.1, 0.9, (2, 7, 2))
TASK = {"control_dim": 2, "x0": [0.5, 0.5], "horizon": 1, "dt": 0.1, "diffusion": 0, "cost": 0}
x, u = ca.SX.sym("x", 2), ca.SX.sym("u", 2)


def general(drift, **options):
    return Problem.general(drift=drift, **TASK | options)


def test_casadis_operations_keep_their_meaning():
    a, b = x[0] - u[0], x[1] + 1
    unary = ca.sin, ca.cos, ca.tan, ca.asin, ca.acos, ca.atan, ca.sinh, ca.cosh, ca.tanh, ca.asinh, ca.atanh, ca.exp
    unary += ca.fabs, ca.sign, ca.floor, ca.ceil, ca.erf, ca.log1p, ca.expm1
    binary = ca.atan2, ca.fmin, ca.fmax, ca.fmod, ca.hypot, ca.remainder, ca.copysign
    terms = [f(a) for f in unary] + [f(3 * b, a) for f in binary] + [b**a, a**3, 1 / b, ca.sqrt(b), ca.log(b)]
    terms += [ca.if_else(ca.logic_and(a > 0, b <= 1.7), a, -b), ca.pw_lin(a, [-1, 0, 1], [3, 1, 2])]
    function = ca.Function("all", [x, u], [ca.vertcat(*terms)], ["x", "u"], ["c"])
    ours = general(0, constraint=function).constraint_values(X, 0.0, U)
    np.testing.assert_allclose(ours, function.map(len(X))(X.T, U.T).full().T, atol=2e-7)


def test_casadi_functions_take_the_time_and_named_parameters():
    t, gain = ca.SX.sym("t"), ca.SX.sym("gain")
    drift = ca.Function("f", [x, u, t, gain], [gain * u - t * x], ["x", "u", "t", "gain"], ["rates"])
    noise = ca.Function("s", [x], [ca.vertcat(ca.horzcat(1, x[0], 0), ca.horzcat(2, 0, x[1]))])
    problem = general(drift, diffusion=noise, vary={"gain": (1, 3)}, g=ca.Function("g", [x], [ca.sumsqr(x)]))
    np.testing.assert_allclose(problem.drift(X, U, 0.3), 2 * U - 0.3 * X)
    np.testing.assert_allclose(problem.diffusion(X[0], U[0]), [[1, X[0, 0], 0], [2, 0, X[0, 1]]])
    np.testing.assert_allclose(problem.g(X), (X**2).sum(-1))


def test_a_casadi_model_trains_compiled_to_the_cost_of_the_same_model_by_hand():
    s, c = ca.MX.sym("x", 2), ca.MX.sym("u", 2)
    theirs = ca.Function("f", [s, c], [ca.sin(s) + c]), ca.Function("c", [s, c], [ca.sumsqr(s) + ca.sumsqr(c)])
    ours = lambda x, u, t: np.sin(x) + u, lambda x, u, t: (x**2).sum(-1) + (u**2).sum(-1)
    agents = [FBSDEAgent(general(f, cost=c), engine="compiled").learn(5) for f, c in (theirs, ours)]
    assert agents[0].value == pytest.approx(agents[1].value, rel=1e-4)


def with_an_interpolant():
    s, c = ca.MX.sym("x", 2), ca.MX.sym("u", 2)
    return ca.Function("f", [s, c], [c * ca.interpolant("table", "linear", [[0, 1]], [0, 1])(s[0])])


PLANT = control.ss([[0, 1], [-2, -3]], [[1, 0], [1, 2]], [[1, 2]], 0)


@pytest.mark.parametrize(
    ("drift", "message"),
    [
        (with_an_interpolant, "uses 'table'"),
        (lambda: x + u, "CasADi expression.*casadi.Function"),
        (lambda: ca.Function("f", [x, u], [x, u]), "must have one output"),
        (
            lambda: ca.Function("f", [x, u, k := ca.SX.sym("k")], [k * u], ["x", "u", "k"], ["o"]),
            "no value for its input",
        ),
        (lambda: control.c2d(PLANT, 0.1), r"discrete time \(dt=0.1\)"),
        (lambda: control.tf(1, [1, 1]), r"control.ss\(system\)"),
        (lambda: control.nlsys(lambda t, x, u, p: x if x[0] else u, states=2, inputs=2), "cannot be traced"),
    ],
)
def test_what_does_not_fit_is_refused_by_name(drift, message):
    with pytest.raises(ValueError, match=message):
        general(drift())


def test_a_state_space_is_a_drift_a_step_or_sensors():
    problem = general(PLANT, observe=PLANT)
    np.testing.assert_allclose(problem.drift(X, U), X @ PLANT.A.T + U @ PLANT.B.T)
    np.testing.assert_allclose(problem.readings(X), X @ PLANT.C.T)
    sampled = control.c2d(PLANT, 0.1)
    following = Problem.discrete(step=sampled, **TASK).step(X, U, None, 0.0)[0]
    np.testing.assert_allclose(following, X @ sampled.A.T + U @ sampled.B.T)
    for system, message in ((PLANT, "continuous time"), (control.c2d(PLANT, 0.2), "time base is dt=0.2")):
        with pytest.raises(ValueError, match=message):
            Problem.discrete(step=system, **TASK)


def test_a_nonlinear_system_keeps_its_params():
    def update(t, x, u, params):
        return [x[1] * params.get("gain", 1), np.clip(u[0], 0, 0.5) - params["pull"] * np.sin(x[0])]

    system = control.nlsys(update, states=2, inputs=2, params={"pull": 3, "gain": 2})
    expected = [system.dynamics(0, *point, {"gain": 5}) for point in zip(X, U, strict=True)]
    np.testing.assert_allclose(general(system, vary={"gain": (4, 6)}).drift(X, U), expected)


def test_the_line_that_a_sympy_matrix_is_refused_with_works():
    states, controls, time = sympy.symbols("a b"), sympy.symbols("c d"), sympy.Symbol("t")
    M = sympy.Matrix([sympy.sin(states[1]) * controls[0], 2])
    with pytest.raises(ValueError, match="SymPy expression") as refusal:
        general(M)
    line = str(refusal.value).splitlines()[-1]
    problem = general(**eval(f"dict({line})", globals() | locals()))
    np.testing.assert_allclose(problem.drift(X, U), np.column_stack([np.sin(X[:, 1]) * U[:, 0], [2] * len(X)]))
    assert FBSDEAgent(problem, engine="compiled").learn(1).iterations == 1
