"""A torch module of the user's own as the agent's network."""

import numpy as np
import pytest
import torch
from exported import InONNX
from models import linear_quadratic, riccati, slider
from torch import nn

from fbsde_gym import FBSDEAgent, evaluate
from fbsde_gym.solver.engines.mixed_engine import MixedEngine
from fbsde_gym.solver.engines.torch_engine import TorchEngine
from fbsde_gym.solver.fbsde import RolloutParameters, Totals
from fbsde_gym.solver.sampling import Sampler

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class Fourier(nn.Module):
    """Its frequencies are random, and are no parameters."""

    def __init__(self, inputs, outputs, wave=torch.sin):
        super().__init__()
        self.register_buffer("frequencies", 0.5 * torch.randn(inputs, 16))
        self.wave, self.rest = wave, nn.Sequential(nn.Linear(16, 16), nn.SiLU(), nn.Dropout(), nn.Linear(16, outputs))

    def forward(self, x):
        return self.rest(self.wave(x @ self.frequencies))


@pytest.fixture(scope="module")
def agent():
    return FBSDEAgent(linear_quadratic(), network=Fourier, warm_start=False).learn(400)


def test_it_learns_riccatis_value_from_random_weights(agent):
    P, offsets, _ = riccati()
    x0 = agent.problem.x0
    assert agent.value == pytest.approx(0.5 * x0 @ P[0] @ x0 + offsets[0], rel=0.02)
    assert agent.diagnosis.costs["policy"] < agent.diagnosis.costs["zero control"]


def test_the_mixed_engines_gradient_is_plain_autograds_and_spares_the_buffers(agent):
    policy, fbsde = agent._state.policy, agent.settings.fbsde(agent.problem, "z")
    paths, found = Sampler(fbsde, np.random.default_rng(0)).draw(8)[:2], []
    for engine in (MixedEngine(fbsde, policy.architecture), TorchEngine(fbsde, policy.architecture)):
        engine.forward(policy, *paths, RolloutParameters(adjoint_scale=1.0))
        found.append(engine.backward(Totals(*np.ones((3, 8)))))
    np.testing.assert_allclose(*found, atol=1e-3 * np.abs(found[1]).max())
    assert np.count_nonzero(found[0][policy.architecture.own_weights] == 0) == 4 * 16


def test_a_checkpoint_needs_the_same_network_again(agent, tmp_path):
    agent.save(path := tmp_path / "agent")
    loaded = FBSDEAgent.load(path, agent.problem, network=Fourier)
    assert evaluate(loaded, agent.problem, 8).mean_cost == evaluate(agent, agent.problem, 8).mean_cost
    assert loaded.learn(2).value == pytest.approx(agent.value, rel=0.01)
    with pytest.raises(ValueError, match=r"load\(path, network=…\)"):
        FBSDEAgent.load(path, agent.problem)
    for other in (nn.Linear, lambda *sizes: Fourier(*sizes, torch.cos)):
        with pytest.raises(ValueError, match=r"^network builds another module"):
            FBSDEAgent.load(path, agent.problem, network=other)


@pytest.mark.slow
def test_it_exports_as_onnx_and_not_as_c(agent, tmp_path):
    agent.export_onnx(tmp_path / "own.onnx")
    costs = (evaluate(each, agent.problem, 8).costs for each in (InONNX(tmp_path / "own.onnx"), agent))
    np.testing.assert_allclose(*costs, rtol=1e-4)
    with pytest.raises(ValueError, match="Use export_onnx"):
        agent.export_c(tmp_path / "own.c")


def test_it_starts_from_the_plan_and_trains_behind_an_estimator():
    problem = slider(sensor_noise=0.05, delay=1)
    own, usual = (FBSDEAgent(problem, tolerance=0.05, **chosen).learn() for chosen in ({"network": Fourier}, {}))
    assert "behind its estimator." in own.diagnosis.route
    assert own.value == pytest.approx(usual.value, rel=0.01)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"network": nn.Linear(3, 1)}, "must build the module"),
        ({"network": lambda size: None}, r"called as network\(inputs, outputs\)"),
        ({"network": lambda *sizes: "tanh"}, "must return a torch module"),
        ({"network": lambda inputs, outputs: nn.Linear(inputs, 7)}, r"of shape \(batch, 1\)"),
        ({"network": nn.LSTM}, "one tensor"),
        ({"network": lambda *sizes: Fourier(*sizes, torch.randn_like)}, "free of noise"),
        ({"network": nn.Linear, "hidden": 8}, "leave it out"),
        ({"network": nn.Linear, "init": "actor_critic"}, "actor_critic"),
    ],
)
def test_a_bad_network_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        FBSDEAgent("FBSDEPendulum-v0", **settings)
