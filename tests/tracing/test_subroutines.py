"""Long steps are compiled as calls, and give what they give written out."""

import numpy as np
import pytest
import torch

from fbsde_gym import FBSDEAgent, ILQRAgent, Problem, SDEEnv, namespace
from fbsde_gym.control.heads import choose_head, output_count
from fbsde_gym.control.networks import Architecture
from fbsde_gym.planning.compiled_sweep import feedback_gains
from fbsde_gym.planning.model import CompiledModel, Model
from fbsde_gym.planning.riccati import Quadratic, sweep
from fbsde_gym.problems.outlining import has_a_long_step
from fbsde_gym.solver.engines.compiled.engine import CompiledEngine
from fbsde_gym.solver.engines.compiled.model import trace_model
from fbsde_gym.solver.engines.torch_engine import TorchEngine
from fbsde_gym.solver.fbsde import FBSDE, RolloutParameters, Totals
from fbsde_gym.solver.sampling import Sampler
from fbsde_gym.solver.scales import initial_policy
from fbsde_gym.tracing.straightline import StraightLine


def rippled(substeps, terms=20, weights=None, **changes):
    """A spring in a potential of many ripples, under a force and a price that change with the time."""
    weights = 0.01 * np.cos(np.arange(terms)) if weights is None else weights

    def drift(x, u, t):
        xp = namespace(x)
        ripples = sum(float(weight) * xp.sin((1 + k / 7) * x[..., 0]) for k, weight in enumerate(weights))
        root = xp.where(x[..., 0] > 5, xp.sqrt(abs(x[..., 0]) + 0.1), 0.0)
        return xp.stack([x[..., 1], u[..., 0] - x[..., 0] + ripples + root + np.sin(3 * t)], axis=-1)

    def cost(x, u, t):
        return (1 + t) * (x[..., 0] - 1) ** 2 + 0.1 * u[..., 0] ** 2

    task = {"control_dim": 1, "x0": [0.2, 0], "horizon": 0.4, "dt": 0.1, "u_bounds": (-4, 4), "integrator": "rk4"}
    return Problem.general(drift=drift, diffusion=[[0], [0.3]], cost=cost, g=0, substeps=substeps, **task | changes)


def loop_of(problem):
    head = choose_head(problem)
    return FBSDE(problem, head), Architecture("mlp", (6, 5), 2, output_count(problem, head), problem.steps, False)


LONG = pytest.mark.parametrize("size", [(2, 90), (8, 20)], ids=["a long drift", "many substeps"])


@LONG
def test_the_engines_agree_on_a_step_of_calls(size):
    (fbsde, shape), rng = loop_of(problem := rippled(*size)), np.random.default_rng(0)
    assert trace_model(fbsde, shape).step.routines
    policy = initial_policy(problem, fbsde.head, shape, rng)
    policy.weights[:] += rng.normal(0, 0.3, shape.size)
    paths, cotangents, found = Sampler(fbsde, rng).draw(32)[:2], Totals(*rng.normal(size=(3, 32))), []
    for engine in CompiledEngine(fbsde, shape, 1, np.float64), TorchEngine(fbsde, shape, dtype=torch.float64):
        found.append(np.append(engine.forward(policy, *paths, RolloutParameters()).Y, engine.backward(cotangents)))
    np.testing.assert_allclose(*found, rtol=1e-8, atol=1e-10)


@LONG
def test_the_planners_derivatives_are_those_of_finite_differences(size):
    problem, rng = rippled(*size), np.random.default_rng(0)
    points = rng.normal(size=(2, 5, 2)), rng.normal(size=(2, 4, 1)), np.zeros((2, 5, 0))
    ours, theirs = (model.expand(*points)[0] for model in (CompiledModel(problem), Model(problem, 1e-4)))
    for name in ("next_state", "jacobian", "gradient"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-5)
    np.testing.assert_allclose(ours.hessian, theirs.hessian, atol=0.02 * theirs.hessian.max())  # as in Gauss–Newton


@pytest.mark.filterwarnings("error")
def test_the_environment_takes_the_same_long_step():
    """Without noise, so that the plain step can follow it."""
    problem, x = rippled(8).replace(diffusion=0), np.array([[0.2, 0]])
    env = SDEEnv(problem)
    assert has_a_long_step(problem)
    env.reset(seed=0)
    for k in range(4):
        x = problem.step(x, np.ones((1, 1)), np.zeros(problem.noise_dim), 0.1 * k)[0]
        np.testing.assert_allclose(env.step([1.0])[0][:2], x[0], rtol=1e-5)


@pytest.mark.slow
def test_code_hardly_grows_with_the_substeps():
    def instructions(program):
        return len(program.instructions) + sum(instructions(routine.program) for routine in program.routines)

    few, many = (instructions(trace_model(*loop_of(rippled(count, 90))).step_adjoint) for count in (3, 24))
    assert many < 2 * few


def test_a_long_function_loses_its_products_by_zero():
    dense, sparse = (rippled(1, weights=np.where(np.arange(200) < count, 0.01, 0)) for count in (200, 20))
    sizes = [len(problem.model.functions[0].program(0.0).instructions) for problem in (dense, sparse)]
    assert sizes[1] < sizes[0] / 5


def test_planning_by_finite_differences_is_announced(capsys):
    task = {"G": 1, "Sigma": 0.1, "q": lambda x: x[..., 0] ** 2, "R": 1, "x0": [1], "horizon": 0.3, "dt": 0.1}
    for f, is_slow in (lambda x, t: -x, False), (lambda x, t: -np.asarray(x, float), True):
        ILQRAgent(Problem(f=f, **task)).learn()
        assert ("finite differences" in capsys.readouterr().err) == is_slow


@pytest.mark.parametrize(("n", "m"), [(2, 1), (3, 2)])
def test_the_compiled_riccati_recursion_is_the_same(n, m):
    rng, batch = np.random.default_rng(0), (130, 3)
    roots = rng.normal(size=(*batch, n + 1 + m, n + 1 + m))
    F, V = 0.3 * rng.normal(size=(*batch, n + 1, n + 1 + m)), np.tile(np.eye(n + 1), (3, 1, 1))
    sides, damping = rng.integers(-1, 2, (*batch, m)), rng.random((3, 1, 1)) * np.eye(m)
    model = Quadratic(F, roots @ roots.mT, V, np.ones((*batch, m)), sides, rng.uniform(0.9, 1, 130))
    expected = np.array([stage.gains for stage in sweep(model, damping)][::-1])
    np.testing.assert_allclose(feedback_gains(model, damping), expected, rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_many_substeps_plan_and_train_in_machine_code(capsys):
    fine, coarse = (FBSDEAgent(rippled(count, 60), engine="compiled").learn(20) for count in (12, 2))
    assert fine.value == pytest.approx(coarse.value, rel=0.01)
    assert "finite differences" not in capsys.readouterr().err


@pytest.mark.filterwarnings("error")
def test_terms_that_cancel_at_rest_are_not_taken_for_a_model_that_has_changed():
    """A fused multiply-add leaves 1e-18 where NumPy leaves 0."""
    line = StraightLine(
        lambda x, t: x[:, :1] * x[:, 1:2] - x[:, 2:3] * x[:, 3:], [4], np.zeros(1), is_long=lambda: True
    )
    assert line.on_floats([0.37, 0.1, 0.37, 0.1], 0) == pytest.approx([0], abs=1e-16)
