"""`rollout` against the environment, and its gradients against finite differences."""

import gymnasium as gym
import numpy as np
import pytest
import torch

from fbsde_gym import Problem, SDEEnv, evaluate, rollout
from fbsde_gym.differentiable.transition import Transition


class Linear:
    def __init__(self, gain):
        self.gain = gain

    def __call__(self, observation):
        return self.gain * (1 - observation[:, :1])

    def predict(self, observation, *_, **__):
        return self(observation), None


def slider(**changes):
    model = {"f": lambda x, t: 0.5 * x, "G": 1, "Sigma": 0.3, "R": 0.2, "x0": [0.2], "horizon": 1, "dt": 0.1}
    return Problem(**model | {"q": lambda x: (x[..., 0] - 2) ** 2, "g": lambda x: x[..., 0] ** 2} | changes)


@pytest.fixture(params=["compiled", "torch"])
def engine(request, monkeypatch):
    if request.param == "torch":
        monkeypatch.setattr(Transition, "_kernels", None)


def as_a_leaf(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


@pytest.mark.usefixtures("engine")
@pytest.mark.parametrize("task", ["FBSDEPendulumGusts-v0", "FBSDECartPoleRig-v0"])
def test_it_is_the_environment_with_a_gradient(task):
    gain, problem = as_a_leaf(12.0), SDEEnv(task).problem
    paths = rollout(problem, Linear(gain), episodes=8, seed=3)
    below, at, above = (evaluate(Linear(12.0 + step), task, 8, seed=3) for step in (-0.003, 0, 0.003))
    for name in ("costs", "states", "controls"):
        np.testing.assert_allclose(getattr(paths, name).detach(), getattr(at, name), rtol=1e-3, atol=1e-3)
    paths.costs.mean().backward()
    assert gain.grad.item() == pytest.approx((above.mean_cost - below.mean_cost) / 0.006, rel=0.03)


@pytest.mark.usefixtures("engine")
@pytest.mark.parametrize("timing", [{}, {"horizon": np.inf, "discount": 2, "cutoff": 1}], ids=["finite", "endless"])
def test_episodes_that_exit_or_diverge_cost_what_they_do_in_the_environment(timing):
    problem = slider(Sigma=1.5, terminate=lambda x: x[..., 0] - 0.8, state_limit=1, **timing)
    paths, result = rollout(problem, Linear(gain := as_a_leaf(0.3)), 64), evaluate(Linear(0.3), problem, 64)
    assert 0 < result.divergence_rate < np.mean(result.lengths < 10) < 1
    for name in ("costs", "states", "controls", "lengths"):
        np.testing.assert_allclose(getattr(paths, name).detach(), getattr(result, name), atol=1e-5)
    paths.costs.sum().backward()
    assert np.isfinite(gain.grad.item())


def test_gradients_reach_the_start_and_the_parameters():
    problem = slider(q=lambda x, goal: (x[..., 0] - goal) ** 2, parameters={"goal": (1, 5)}, delay=1)
    policy = torch.nn.Linear(3, 1).double()

    def results(start, goal):
        paths = rollout(problem, policy, 2, start=start, parameters={"goal": goal})
        return paths.costs, paths.states[:, -1], paths.controls[:, 3]

    assert torch.autograd.gradcheck(results, (as_a_leaf([[0.3], [-0.4]]), as_a_leaf(2.5)))
    plain = rollout(problem, policy, 2, start=[0.3], parameters={"goal": 2.5}).costs
    assert plain[0].item() == pytest.approx(results(as_a_leaf([0.3]), as_a_leaf([2.5, 4]))[0][0].item())


def test_dw_is_the_noise_that_moved_the_state():
    paths = rollout(slider(f=0, integrator="rk4", substeps=3), Linear(torch.tensor(0.0)), 4)
    torch.testing.assert_close(paths.states.diff(dim=1), 0.3 * paths.dw)


def test_a_gymnasium_task_begins_where_its_own_reset_does():
    def pumping(observation):
        return (observation[:, 1] > 0).long() * 2

    class Agent:
        def predict(self, observation, **_):
            return pumping(torch.tensor(observation)).numpy(), None

    assert rollout("MountainCar-v0", pumping, 4).costs.tolist() == evaluate(Agent(), "MountainCar-v0", 4).costs.tolist()


def test_a_model_that_has_changed_since_it_was_traced_runs_as_written(capsys):
    goal = [2.0]
    problem = slider(q=lambda x: (x[..., 0] - goal[0]) ** 2)
    rollout(problem, policy := Linear(torch.tensor(1.0)), 4)
    goal[0] = 5.0
    torch.testing.assert_close(rollout(problem, policy, 4).costs, rollout(slider(q=problem.q.source), policy, 4).costs)
    assert "plain torch" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("task", "policy", "message"),
    [
        (slider(), lambda y: y, r"actions of shape \(128, 1\), but returns \(128, 2\)"),
        (slider(), lambda y: y[:, 0].numpy(), "must return a tensor"),
        (slider(), lambda y: y[:, 0] / 0, "NaN or infinity at step 0"),
        (gym.wrappers.ClipReward(SDEEnv(slider()), -1, 1), abs, "no gradient through ClipReward"),
    ],
)
def test_bad_input_is_named(task, policy, message):
    with pytest.raises(ValueError, match=message):
        rollout(task, policy)
