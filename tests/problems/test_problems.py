import json

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from models import IDS, ROOT, awkward
from scipy.integrate import quad

from fbsde_gym.envs.sources import as_problem
from fbsde_gym.systems.catalog import build_system

# States and controls with their f + Gu, q, g and both control costs, worked out without this package from the
# equations in docs/environments.md.
SAMPLES = json.loads((ROOT / "tests/data/dynamics.json").read_text())
PENDULUM = as_problem("FBSDEPendulumConstrained-v0")


@pytest.mark.parametrize("kind", [np.array, lambda values: torch.tensor(values, dtype=torch.float64)])
@pytest.mark.parametrize("system", SAMPLES)
def test_models_match_the_stored_samples(system, kind):
    free, limited, sample = build_system(system), build_system(system, constrained=True), SAMPLES[system]
    x, u = kind(sample["x"]), kind(sample["u"])
    found = {
        "drift": free.f(x, 0) + (free.G(x, 0) @ u[..., None])[..., 0],
        "q": free.q(x),
        "g": free.g(x),
        "control_cost": free.control_cost(u),
        "control_cost_constrained": limited.control_cost(u),
    }
    for name, value in found.items():
        assert type(value) is type(x)
        np.testing.assert_allclose(value, sample[name], rtol=0, atol=2e-9, err_msg=name)


def test_unit_cart_pole_obeys_the_papers_two_equations():
    problem = build_system("cartpole", cart_mass=1, pole_mass=1, length=1, gravity=1)
    rng = np.random.default_rng(0)
    x, u = rng.normal(size=(50, 4)), rng.normal(size=50)
    _, _, cart, pole = (problem.f(x, 0) + problem.G(x, 0)[..., 0] * u[:, None]).T
    angle, rate = x[:, 1], x[:, 3]
    np.testing.assert_allclose(2 * cart + pole * np.cos(angle) - rate**2 * np.sin(angle), u)
    np.testing.assert_allclose(cart * np.cos(angle) + pole + np.sin(angle), 0, atol=1e-12)


@pytest.mark.parametrize("source", [*IDS[::2], awkward()], ids=str)
@pytest.mark.parametrize("batch", [(), (3,), (2, 5)])
def test_gamma_is_the_least_norm_factor_of_g(source, batch):
    p = as_problem(source)
    x = np.random.default_rng(1).normal(size=(*batch, p.state_dim))
    expected = np.linalg.pinv(p.Sigma(x, 0.3)) @ p.G(x, 0.3)
    assert expected.shape == (*batch, p.noise_dim, p.control_dim)
    np.testing.assert_allclose(p.Gamma(x, 0.3), expected, atol=1e-10, strict=True)
    np.testing.assert_allclose(p.Gamma(torch.tensor(x), 0.3), expected, atol=1e-10)
    np.testing.assert_allclose(p.Sigma(x, 0.3) @ expected, p.G(x, 0.3), atol=1e-10)


@given(st.floats(-10, 10))
def test_constrained_cost_is_the_papers_integral(u):
    integral = quad(lambda v: 0.5 * np.log((1 + v / 10) / (1 - v / 10)), 0, u)[0]
    assert PENDULUM.control_cost([u]) == pytest.approx(integral, abs=1e-6)


def test_constrained_cost_and_its_gradient_are_finite_at_the_limit():
    z = torch.tensor([[1e4], [-1e4]], requires_grad=True)
    u = PENDULUM.optimal_control(torch.zeros(2, 2), z)
    cost = PENDULUM.control_cost(u)
    cost.sum().backward()
    assert u.tolist() == [[-10], [10]]
    np.testing.assert_allclose(cost.detach(), 2 * np.log(2) * 0.5 * 10, rtol=1e-6)
    assert z.grad.tolist() == [[0], [0]]


@pytest.mark.parametrize("problem", [awkward(), awkward(u_max=None, R=[[0.3, 0.1], [0.1, 0.2]])])
@given(seed=st.integers(0, 10**6))
def test_the_control_minimises_the_hamiltonian(problem, seed):
    rng = np.random.default_rng(seed)
    x, value_gradient = rng.normal(size=3), rng.normal(size=3) * 0.3
    u = problem.optimal_control(x, problem.Sigma(x, 0.5).T @ value_gradient, 0.5)
    others = problem.clip_control(u + rng.normal(size=(300, 2)) * np.logspace(-3, 0.5, 300)[:, None])

    def hamiltonian(controls):
        return problem.control_cost(controls) + controls @ problem.G(x, 0.5).T @ value_gradient

    assert hamiltonian(u) <= hamiltonian(others).min() + 1e-12


def test_the_step_converges_at_first_order():
    def swing(dt):
        problem, x = build_system("pendulum", dt=dt, horizon=0.4), np.array([1.0, 0.0])
        for k in range(problem.steps):
            x, _ = problem.step(x, np.ones(1), np.zeros(1), k * dt)
        return x

    coarse, middle, fine = map(swing, (0.004, 0.002, 0.001))
    assert np.linalg.norm(coarse - middle) / np.linalg.norm(middle - fine) == pytest.approx(2, rel=0.02)


def test_states_may_be_lists_integers_and_times_may_be_arrays():
    assert PENDULUM.f([0, 1], 0).tolist() == PENDULUM.f(np.array([0.0, 1.0]), 0.0).tolist() == [1, -0.2]
    p, x = awkward(), np.ones((2, 3))
    np.testing.assert_allclose(p.f(x, np.array([0.1, 0.7])), [p.f(x[0], 0.1), p.f(x[1], 0.7)])
