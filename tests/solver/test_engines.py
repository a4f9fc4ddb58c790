from dataclasses import replace

import llvmlite.binding as llvm
import numpy as np
import pytest
import torch
from engine_cases import assert_engines_agree, random_case
from llvmlite import ir
from models import awkward, linear_quadratic, riccati, steered

from fbsde_gym import FBSDEAgent, Jumps
from fbsde_gym.control.networks import Network
from fbsde_gym.envs.sources import as_problem
from fbsde_gym.solver import algorithm1
from fbsde_gym.solver.adam import Adam
from fbsde_gym.solver.engines.compiled.engine import CompiledEngine
from fbsde_gym.solver.engines.compiled.kernels import write_kernels
from fbsde_gym.solver.engines.compiled.model import trace_model
from fbsde_gym.solver.engines.torch_engine import TorchEngine
from fbsde_gym.solver.fbsde import FBSDE, RolloutParameters
from fbsde_gym.solver.objectives import loss_and_gradient
from fbsde_gym.solver.recipe import RECIPE
from fbsde_gym.solver.sampling import Sampler
from fbsde_gym.tracing.native import cache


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
@pytest.mark.slow
def test_the_engines_agree_on_every_feature(problem, options, parameters, dtype):
    assert_engines_agree(*random_case(problem, hidden=(5, 4), **options), dtype, **parameters)


def test_the_engines_agree_on_rk4_with_substeps_and_a_mixed_constraint():
    task = {"integrator": "rk4", "substeps": 2, "horizon": 0.2, "constraint": lambda x, u, t: x + u * [0, 1]}
    problem = linear_quadratic(f=lambda x, t: t - x**3, Sigma=lambda x, t: x[..., None] * [0.2, t], **task)
    assert_engines_agree(*random_case(problem, hidden=(5, 4), theta=-0.3))


@pytest.mark.skipif("86" not in llvm.get_process_triple(), reason="names x86 processors")
@pytest.mark.parametrize("processor", ["nehalem", "haswell"], ids=["128 bits, as on ARM", "AVX2"])
@pytest.mark.parametrize("network", ["fc", "lstm"])
@pytest.mark.slow
def test_the_kernels_are_right_at_other_vector_widths(processor, network, monkeypatch):
    monkeypatch.setenv("FBSDE_GYM_CPU", processor)
    assert_engines_agree(*random_case(steered(u_scale=1), network, has_base=True))


@pytest.mark.slow
def test_the_kernels_compile_for_arm(monkeypatch):
    monkeypatch.setenv("FBSDE_GYM_CPU", "generic")
    fbsde, _, policy, _ = random_case(awkward())
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    write_kernels(
        module := ir.Module(), fbsde, trace_model(fbsde, policy.architecture), policy.architecture, np.float32
    )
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


@pytest.mark.slow
def test_algorithm_1_finds_the_value_of_a_linear_quadratic_problem():
    problem, (P, offsets, _) = linear_quadratic(dt=0.1, horizon=0.5), riccati(5, 0.1)
    torch.manual_seed(0)
    y0 = algorithm1.train(problem, 400, rate=0.03)[0]
    assert y0.item() == pytest.approx(0.5 * problem.x0 @ P[0] @ problem.x0 + offsets[0], rel=0.1)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_both_engines_take_the_same_route_to_the_same_policy(monkeypatch, few_paths):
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
