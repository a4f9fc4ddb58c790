"""The compiled kernels: their functions, their cache, and the choice between them and the torch engine."""

import os
import subprocess
import sys

import llvmlite.binding as llvm
import numpy as np
import pytest
import torch
from engine_cases import assert_engines_agree, random_case
from models import linear_quadratic

from fbsde_gym import FBSDEAgent, ILQRAgent, Problem, namespace
from fbsde_gym.envs.sources import as_problem
from fbsde_gym.solver.engines.compiled.engine import CompiledEngine
from fbsde_gym.solver.engines.selection import open_engine
from fbsde_gym.solver.fbsde import RolloutParameters
from fbsde_gym.tracing import traced
from fbsde_gym.tracing.native import cache


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [
        *((name, -60, 60) for name in ("sin", "cos", "arctan", "tanh", "exp", "cosh")),
        *((name, 1e-3, 9e3) for name in ("log", "sqrt")),
        ("log1p", -0.999, 1),
        ("sin", 3e7, 4e7),
        ("cos", -1e9, 1e9),
    ],
)
def test_compiled_functions_match_numpy(name, low, high):
    g = lambda x: getattr(namespace(x), name)(x[..., 0])  # noqa: E731
    problem = Problem(f=[0], G=[[1]], Sigma=[[1]], q=0, g=g, R=1, x0=[0.5], horizon=1, dt=1, u_scale=1)
    fbsde, _, policy, _ = random_case(problem, hidden=(1,))
    policy.weights[:] = 0
    x = np.linspace(low, high, 4000, dtype=np.float32)
    J = (
        CompiledEngine(fbsde, policy.architecture, 1)
        .forward(policy, x[None], np.zeros((1, 1, x.size)), RolloutParameters())
        .J
    )
    np.testing.assert_allclose(J, getattr(np, name)(x.astype(float)), rtol=1e-6, atol=3e-7)


@pytest.fixture
def compiles(tmp_path, monkeypatch):
    """Says whether a problem compiles as in a new process, having checked the kernel that it got."""
    monkeypatch.setenv("FBSDE_GYM_CACHE", str(tmp_path))

    compile_for = cache.compile_for

    def run(problem):
        sources = []
        monkeypatch.setattr(cache, "_loaded", {})
        monkeypatch.setattr(cache, "compile_for", lambda *given: sources.append(given[1]) or compile_for(*given))
        assert_engines_agree(*random_case(problem, hidden=(2,)))
        return any("backward" in source for source in sources)

    return run


def test_new_numbers_reuse_a_kernel_and_new_formulas_do_not(compiles):
    assert compiles(as_problem("FBSDECartPole-v0", horizon=0.1))
    assert not compiles(as_problem("FBSDECartPole-v0", horizon=0.2, cart_mass=0.5, Q=[1, 0, 2, 3], R=1, noise_scale=3))
    assert compiles(linear_quadratic(f=lambda x, t: namespace(x).sin(x)))
    assert compiles(linear_quadratic(f=lambda x, t: namespace(x).cos(x)))


def test_a_damaged_or_unwritable_cache_only_costs_time(compiles, tmp_path, monkeypatch):
    problem = linear_quadratic()
    assert compiles(problem)
    entry = max(tmp_path.iterdir(), key=lambda path: path.stat().st_size)
    whole = entry.read_bytes()
    for damaged in (b"", whole[:500] + bytes(200) + whole[700:]):
        entry.write_bytes(damaged)
        assert compiles(problem)
    assert not compiles(problem)
    monkeypatch.setenv("FBSDE_GYM_CACHE", str(entry / "under a file"))
    assert compiles(problem)


@pytest.mark.slow
def test_processes_share_a_cold_cache_and_a_seed_reproduces_the_run_on_any_threads(tmp_path):
    code = "from fbsde_gym import FBSDEAgent as A\n"
    code += "print(A('FBSDEPendulum-v0', seed={}, threads={}, batch_size=512).learn(20).value)"
    options = {"env": os.environ | {"FBSDE_GYM_CACHE": str(tmp_path)}, "stdout": subprocess.PIPE}
    runs = [
        subprocess.Popen([sys.executable, "-c", code.format(*case)], **options) for case in ((0, 1), (0, 3), (1, 2))
    ]
    first, again, other = (float(run.communicate()[0]) for run in runs)
    assert first == again != other
    assert {path.suffix for path in tmp_path.iterdir()} == {".kernel"}


def test_without_executable_memory_everything_falls_back(monkeypatch, capsys):
    def denied():
        raise OSError("Permission denied")

    expected = FBSDEAgent(problem := linear_quadratic()).learn(2).value
    monkeypatch.setattr(llvm, "check_jit_execution", denied)
    assert FBSDEAgent(problem).learn(2).value == pytest.approx(expected, rel=1e-3)
    assert "using the torch engine" in capsys.readouterr().err


@pytest.mark.parametrize("choice", ["compiled", "torch"])
def test_float64_is_used_where_float32_would_lose_the_motion(choice):
    for place, expected in ((0.0, "float32"), (4e7, "float64")):
        cost = lambda x, place=place: (x[..., 0] - place) ** 2  # noqa: E731
        fbsde, _, policy, _ = random_case(Problem(f=0, G=1, Sigma=1, q=cost, g=0, R=1, x0=[place], horizon=1, dt=0.1))
        with open_engine(choice, fbsde, policy) as engine:
            assert expected in str(engine.dtype if choice == "compiled" else engine._like.dtype)


def test_a_trace_that_differs_from_the_users_function_is_never_trained_on(monkeypatch):
    problem = linear_quadratic(f=lambda x, t: namespace(x).tan(0.5 * x), u_scale=3)
    expected = ILQRAgent(problem).learn().nominal_cost
    entrywise = traced._entrywise
    monkeypatch.setattr(traced, "_entrywise", lambda name: entrywise("sin" if name == "tan" else name))
    problem = problem.replace(name="traced afresh")
    with pytest.raises(ValueError, match=r"differs from your functions in x\[\d\]"):
        FBSDEAgent(problem, engine="compiled").learn(1)
    assert ILQRAgent(problem).learn().nominal_cost == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("unit", [1, 1e6])
def test_a_hover_whose_motion_is_rounding_compiles_and_keeps_its_feedback(unit, capsys):
    def drift(x, u, t):
        xp, angle = namespace(x), x[..., 0] / unit
        return xp.stack([x[..., 1], unit * (0.37 * u[..., 0] - 9.81 * xp.cos(angle) + 3 * xp.sin(angle))], axis=-1)

    def cost(x, u, t):
        return ((x / unit) ** 2).sum(-1) + 1e-3 * (u[..., 0] - 9.81 / 0.37) ** 2

    hover = Problem.general(
        drift=drift, diffusion=0, cost=cost, control_dim=1, u_bounds=(0, 60), x0=[0, 0], horizon=1, dt=0.05
    )
    agent = FBSDEAgent(hover, engine="compiled").learn(5)
    assert "differs" not in capsys.readouterr().err
    assert agent.diagnosis.ok
    A, B, P = np.array([[1, 0.05], [0.15, 1]]), np.array([0, 0.0185]), np.zeros((2, 2))
    for _ in range(20):  # Riccati's recursion
        gain = B @ P @ A / (1e-3 + B @ P @ B)
        P = np.eye(2) + A.T @ P @ (A - np.outer(B, gain))
    assert 9.81 / 0.37 - agent.predict(0.01 * unit * np.eye(2, 3))[0][:, 0] == pytest.approx(0.01 * gain, rel=0.01)


def test_a_model_that_means_something_else_on_torch_is_refused():
    problem = linear_quadratic(q=lambda x: (x**2).std(dim=-1) if torch.is_tensor(x) else (x**2).std(-1))
    with pytest.raises(ValueError, match="other numbers on torch tensors than on NumPy arrays, in the running cost"):
        FBSDEAgent(problem, engine="torch").learn(1)


@pytest.mark.parametrize(
    ("engine", "fault"), [("compiled", "f cannot be traced"), ("auto", "f fails on torch tensors")]
)
def test_an_unsupported_function_is_named_with_the_users_line(engine, fault):
    def f(x, t):
        return namespace(x).spacing(x)

    place = r"\(test_compilation.py, line \d+: `return namespace\(x\).spacing\(x\)`\)"
    with pytest.raises(ValueError, match=f"{fault}: spacing is not among the functions of fbsde_gym.namespace {place}"):
        FBSDEAgent(linear_quadratic(f=f), engine=engine).learn(1)


def test_a_processor_is_named_in_any_case_and_an_unknown_one_is_an_error(monkeypatch):
    monkeypatch.setenv("FBSDE_GYM_CPU", " Generic")
    assert cache.processor() == ("generic", "")
    monkeypatch.setenv("FBSDE_GYM_CPU", "ryzen")
    with pytest.raises(ValueError, match="FBSDE_GYM_CPU=ryzen is not a processor"):
        FBSDEAgent(linear_quadratic()).learn(1)


def test_the_compiled_engine_says_where_it_does_not_apply():
    with pytest.raises(ValueError, match="runs on the CPU"):
        FBSDEAgent("FBSDEPendulum-v0", engine="compiled", device="cuda").learn(1)

    def long_drift(x, t):
        for _ in range(11_000):
            x = namespace(x).sin(x) * 0.9
        return x

    with pytest.raises(ValueError, match="very large"):
        FBSDEAgent(linear_quadratic(f=long_drift, u_scale=1, horizon=0.04), engine="compiled", warm_start=False).learn(
            1
        )
