import os
import subprocess
import sys
from dataclasses import replace

import llvmlite.binding as llvm
import numpy as np
import pytest
import torch
from llvmlite import ir
from models import awkward, linear_quadratic, riccati, steered

from fbsde_gym import FBSDEAgent, ILQRAgent, Jumps, Problem, namespace
from fbsde_gym.envs.sources import as_problem
from fbsde_gym.solver import algorithm1
from fbsde_gym.solver.adam import Adam
from fbsde_gym.solver.engines.compiled.engine import CompiledEngine
from fbsde_gym.solver.engines.compiled.kernels import write_kernels
from fbsde_gym.solver.engines.compiled.model import trace_model
from fbsde_gym.solver.engines.selection import open_engine
from fbsde_gym.solver.engines.torch_engine import TorchEngine
from fbsde_gym.solver.fbsde import FBSDE, RolloutParameters
from fbsde_gym.solver.objectives import Chance, Criterion, Paper, Robust, loss_and_gradient
from fbsde_gym.solver.policy.heads import choose_head, output_count
from fbsde_gym.solver.policy.networks import Architecture, Network
from fbsde_gym.solver.policy.scales import initial_policy
from fbsde_gym.solver.recipe import RECIPE
from fbsde_gym.solver.sampling import Sampler
from fbsde_gym.tracing import traced
from fbsde_gym.tracing.native import cache


def random_case(
    problem, network="fc", objective="robust", hidden=(16, 16), batch=70, theta=0.0, tail=None, stride=1, has_base=False
):
    rng, head = np.random.default_rng(0), choose_head(problem)
    sizes = problem.state_dim + bool(tail), output_count(problem, head), problem.steps
    shape, fbsde = Architecture(network, hidden, *sizes, objective == "paper", stride), FBSDE(problem, head, theta)
    policy = initial_policy(problem, head, shape, rng)
    policy.weights[:] += rng.normal(0, 0.1, shape.size)
    policy = replace(policy, center=rng.normal(size=policy.center.shape), spread=1 + rng.random(policy.center.shape))
    policy = (
        replace(policy, base=rng.normal(0, 0.2, (shape.steps, shape.inputs + 1, shape.outputs))) if has_base else policy
    )

    def loss():
        chance = problem.constraint and Chance(0.1)
        return (
            Paper(1e-2)
            if objective == "paper"
            else Robust(0.1, 3.0, problem.several_starts, Criterion(theta, tail), 1, chance)
        )

    return fbsde, loss, policy, Sampler(fbsde, rng).draw(batch, 2.0)


def assert_engines_agree(fbsde, loss, policy, paths, dtype=np.float32, **parameters):
    compiled = CompiledEngine(fbsde, policy.architecture, 2, dtype)
    value, gradient = loss_and_gradient(compiled, loss(), policy, paths, RolloutParameters(**parameters))
    compiled.close()
    exact = TorchEngine(fbsde, policy.architecture, dtype=torch.float64)
    expected_value, expected = loss_and_gradient(exact, loss(), policy, paths, RolloutParameters(**parameters))
    error = 2e-5 if dtype is np.float32 else 1e-11
    assert value == pytest.approx(expected_value, rel=error)
    assert np.abs(expected).max() > 0
    np.testing.assert_allclose(gradient, expected, rtol=50 * error, atol=error * np.abs(expected).max())


@pytest.mark.parametrize("constrained", ["", "Constrained"])
@pytest.mark.parametrize("objective", ["robust", "paper"])
@pytest.mark.parametrize("network", ["fc", "lstm", "mlp"])
def test_the_engines_agree(network, objective, constrained):
    problem = as_problem(f"FBSDECartPole{constrained}-v0", horizon=0.4)
    assert_engines_agree(*random_case(problem, network, objective))


@pytest.mark.parametrize(
    ("problem", "network", "hidden"),
    [
        (as_problem("FBSDEQuadcopterConstrained-v0", horizon=0.2), "fc", (7,)),
        (awkward(start_spread=0.5), "lstm", (5, 19, 3)),
        (linear_quadratic(u_scale=0.01), "mlp", (33, 8)),
    ],
)
def test_the_engines_agree_on_odd_models_and_sizes(problem, network, hidden):
    assert_engines_agree(*random_case(problem, network, hidden=hidden), terminal_weight=0.3)


@pytest.mark.parametrize(
    ("problem", "options", "parameters"),
    [
        (steered(u_bounds=(-0.2, [0.3, np.inf]), u_scale=1), {"has_base": True, "stride": 3}, {"control_size": 0.5}),
        (
            steered(constraint=lambda x, t: x[..., :2] - t, u_scale=1),
            {"tail": 0.3, "network": "mlp"},
            {"constraint_size": [1, 2]},
        ),
        (
            linear_quadratic(Sigma=[[0], [1]], jumps=Jumps(5, [0, 1], 0), state_limit=[1.9, 3]),
            {"has_base": True},
            {"noise_scale": 2},
        ),
        (awkward(), {"theta": 0.3, "network": "lstm", "has_base": True}, {"adjoint_scale": 0.7}),
    ],
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_engines_agree_on_every_feature(problem, options, parameters, dtype):
    assert_engines_agree(*random_case(problem, hidden=(5, 4), **options), dtype, **parameters)


def test_the_engines_agree_on_rk4_with_substeps_and_a_mixed_constraint():
    task = {"integrator": "rk4", "substeps": 2, "horizon": 0.2, "constraint": lambda x, u, t: x + u * [0, 1]}
    problem = linear_quadratic(f=lambda x, t: t - x**3, Sigma=lambda x, t: x[..., None] * [0.2, t], **task)
    assert_engines_agree(*random_case(problem, hidden=(5, 4), theta=-0.3))


@pytest.mark.skipif("86" not in llvm.get_process_triple(), reason="names x86 processors")
@pytest.mark.parametrize("processor", ["nehalem", "haswell"], ids=["128 bits, as on ARM", "AVX2"])
@pytest.mark.parametrize("network", ["fc", "lstm"])
def test_the_kernels_are_right_at_other_vector_widths(processor, network, monkeypatch):
    monkeypatch.setenv("FBSDE_GYM_CPU", processor)
    assert_engines_agree(*random_case(steered(u_scale=1), network, has_base=True))


def test_the_kernels_compile_for_arm(monkeypatch):
    monkeypatch.setenv("FBSDE_GYM_CPU", "generic")
    fbsde, _, policy, _ = random_case(awkward())
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    write_kernels(module := ir.Module(), fbsde, trace_model(fbsde, 3), policy.architecture, np.float32)
    code = cache.compile_for(llvm.Target.from_triple("aarch64-unknown-linux-gnu").create_target_machine(), str(module))
    assert (code[:4], code[18]) == (b"\x7fELF", 183)


@pytest.mark.parametrize("options", [{"objective": "paper"}, {}, {"theta": -0.4}, {"tail": 0.25}])
def test_the_gradient_matches_finite_differences(options):
    fbsde, loss, policy, paths = random_case(awkward(start_spread=0.5 * (not options)), "lstm", batch=8, **options)
    _, gradient = loss_and_gradient(
        CompiledEngine(fbsde, policy.architecture, 1), loss(), policy, paths, RolloutParameters()
    )
    exact, direction = (
        TorchEngine(fbsde, policy.architecture, dtype=torch.float64),
        np.random.default_rng(1).normal(size=gradient.size),
    )
    moved = [replace(policy, weights=policy.weights + step * direction) for step in (1e-6, -1e-6)]
    up, down = (loss()(p, exact.forward(p, *paths[:2], RolloutParameters())).value for p in moved)
    assert gradient @ direction == pytest.approx((up - down) / 2e-6, rel=1e-3)


def test_a_wild_gradient_counts_as_one_at_the_clip():
    fbsde, _, policy, _ = random_case(linear_quadratic())
    engine, results = TorchEngine(fbsde, policy.architecture), []
    for size in (4.0, 1e6):
        weights, optimiser = np.zeros(2, np.float32), Adam(engine, 2, clip=4)
        for gradient in ([0.6, 0.8], [-size, 0], [0.6, 0.8]):
            optimiser.step(weights, np.float32(gradient), 0.1)
        results.append(weights)
    np.testing.assert_allclose(*results, rtol=1e-5)


def test_both_engines_take_torchs_adam_step():
    fbsde, _, policy, _ = random_case(linear_quadratic())
    gradients = np.random.default_rng(0).normal(size=(5, 37)).astype(np.float32)
    gradients /= np.linalg.norm(gradients, axis=1, keepdims=True)
    expected = torch.zeros(37, requires_grad=True)
    theirs = torch.optim.Adam([expected], 0.1, (0.9, 0.99), eps=1e-8)
    for gradient in gradients:
        expected.grad = torch.tensor(gradient)
        theirs.step()
    for engine in (CompiledEngine(fbsde, policy.architecture, 2), TorchEngine(fbsde, policy.architecture)):
        weights, ours = np.zeros(37, np.float32), Adam(engine, 37, clip=4)
        assert [ours.step(weights, 8 * gradient, 0.1) for gradient in (*gradients, np.nan * weights)] == [True] * 5 + [
            False
        ]
        np.testing.assert_allclose(weights, expected.detach(), atol=1e-4)


@pytest.mark.parametrize("problem", [linear_quadratic(), awkward()], ids=["free", "constrained"])
@pytest.mark.parametrize("network", ["fc", "lstm"])
def test_both_engines_give_algorithm_1s_loss_and_gradient(problem, network):
    fbsde, loss, policy, paths = random_case(problem, network, "paper")
    weights, size = (
        torch.tensor(policy.weights, dtype=torch.float64, requires_grad=True),
        policy.architecture.network_size,
    )
    predict = Network(policy, weights)
    z0, memory = predict(torch.tensor(paths.starts.T), 0, predict.blank_memory(70))

    def z(x, k):
        nonlocal memory
        output, memory = predict(x, k, memory)
        return output

    error = algorithm1.terminal_error(problem, weights[-1], z0[0], z, torch.tensor(paths.noise, dtype=torch.float64).mT)
    expected = error.square().mean() + loss().decay * weights[:size].square().sum()
    expected.backward()
    shape = policy.architecture
    for engine in (CompiledEngine(fbsde, shape, 1, np.float64), TorchEngine(fbsde, shape, dtype=torch.float64)):
        value, gradient = loss_and_gradient(engine, loss(), policy, paths, RolloutParameters())
        assert value == pytest.approx(expected.item(), rel=1e-6)
        np.testing.assert_allclose(gradient, weights.grad, rtol=1e-5, atol=1e-6 * weights.grad.abs().max().item())


def test_algorithm_1_finds_the_value_of_a_linear_quadratic_problem():
    problem, (P, offsets, _) = linear_quadratic(dt=0.1, horizon=0.5), riccati(5, 0.1)
    torch.manual_seed(0)
    y0 = algorithm1.train(problem, 400, rate=0.03)[0]
    assert y0.item() == pytest.approx(0.5 * problem.x0 @ P[0] @ problem.x0 + offsets[0], rel=0.1)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_both_engines_take_the_same_route_to_the_same_policy(monkeypatch):
    short = {name: tuple(stage._replace(iterations=6) for stage in stages) for name, stages in RECIPE.schedules.items()}
    monkeypatch.setitem(vars(RECIPE), "schedules", short)
    monkeypatch.setitem(vars(RECIPE), "continuation", short["cold"][:3])
    compiled, eager = (
        FBSDEAgent(awkward(dt=0.2), engine=engine, guesses=2).learn() for engine in ("compiled", "torch")
    )
    assert (eager.diagnosis.route, eager.iterations) == (compiled.diagnosis.route, compiled.iterations)
    assert eager.value == pytest.approx(compiled.value, rel=1e-3)


def test_the_pool_of_noise_gives_independent_normal_steps():
    sampler = Sampler(FBSDE(linear_quadratic()), np.random.default_rng(0))
    noise = np.concatenate([sampler.draw(256).noise.reshape(75, -1) for _ in range(80)], axis=1) / 0.2
    np.testing.assert_array_equal(noise[:, ::2], -noise[:, 1::2])
    np.testing.assert_allclose(np.cov(noise[:, ::2]), np.eye(75), atol=0.06)
    assert np.mean(noise**4) == pytest.approx(3, abs=0.06)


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
        monkeypatch.setattr(
            cache, "compile_for", lambda machine, source: sources.append(source) or compile_for(machine, source)
        )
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

    place = r"\(test_engines.py, line \d+: `return namespace\(x\).spacing\(x\)`\)"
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
