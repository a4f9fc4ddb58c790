"""Random policies and paths, on which the two engines must agree."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from fbsde_gym.control.controller import Controller
from fbsde_gym.control.heads import choose_head, output_count
from fbsde_gym.control.networks import Architecture
from fbsde_gym.solver.engines.compiled.engine import CompiledEngine
from fbsde_gym.solver.engines.torch_engine import TorchEngine
from fbsde_gym.solver.fbsde import FBSDE, RolloutParameters
from fbsde_gym.solver.objectives import Chance, Criterion, Paper, Robust, loss_and_gradient
from fbsde_gym.solver.sampling import Sampler
from fbsde_gym.solver.scales import initial_policy


def random_case(
    problem, network="fc", objective="robust", hidden=(16, 16), batch=70, theta=0.0, tail=None, stride=1, has_base=False
):
    rng, head = np.random.default_rng(0), choose_head(problem)
    sizes = problem.state_dim + bool(tail), output_count(problem, head), problem.steps
    shape, fbsde = (
        Architecture(network, hidden, *sizes, objective == "paper", stride),
        FBSDE(problem, head, theta, through=Controller(problem, head, bool(tail))),
    )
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
