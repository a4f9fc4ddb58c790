"""Problems that are a step and not a drift."""

import pickle

import numpy as np
import pytest

from fbsde_gym import DPAgent, FBSDEAgent, ILQRAgent, Problem, SDEEnv, evaluate, namespace


def stock(**changes):
    given = {"step": lambda x, u, t: 0.9 * x + u, "cost": lambda x, u, t: (x**2 + 2 * u**2)[..., 0], "diffusion": 0.3}
    return Problem.discrete(**given | {"control_dim": 1, "x0": [4.0], "horizon": 12} | changes)


def best_stock_cost(noise=0.3):
    P, constant = 0.0, 0.0
    for _ in range(12):
        P, constant = 1 + 0.81 * P - (0.9 * P) ** 2 / (2 + P), constant + noise**2 * P
    return 16 * P + constant


@pytest.mark.parametrize("dt", [1, 0.001, 3600])
def test_dt_only_sets_the_clock(dt):
    problem = stock(dt=dt, horizon=12 * dt)
    assert np.append(*problem.step(np.array([2.0]), np.ones(1), np.array([dt**0.5]), 0.0)) == pytest.approx([3.1, 6])
    agent = FBSDEAgent(problem).learn()
    assert agent.value == pytest.approx(best_stock_cost(), rel=0.002)
    assert (agent.diagnosis.ok, agent.diagnosis.finer_steps_cost) == (True, None)
    assert DPAgent(problem, points=101).learn().value == pytest.approx(best_stock_cost(), rel=0.002)


def test_it_can_be_varied_pickled_and_saved(tmp_path):
    calm = pickle.loads(pickle.dumps(SDEEnv(stock(dt=0.5, horizon=6), noise_scale=0).problem))
    assert evaluate(ILQRAgent(calm).learn(), calm, 1).mean_cost == pytest.approx(best_stock_cost(0), rel=1e-5)
    FBSDEAgent(calm).save(tmp_path / "agent")
    assert FBSDEAgent.load(tmp_path / "agent", calm).problem.is_discrete
    with pytest.raises(ValueError, match="differs in step"):
        FBSDEAgent.load(tmp_path / "agent", calm.replace(step=lambda x, u, t: x + u))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"integrator": "rk4"}, "is its own step"),
        ({"substeps": 2}, "is its own step"),
        ({"step": lambda x, u, t: namespace(x).concatenate([x, u], axis=-1)}, "step must give shape"),
        ({"step": lambda t, x, u: x + u}, r"called as step\(x, u, t\)"),
    ],
)
def test_a_bad_one_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        stock(**changes)
