"""Costs that are mostly a constant, indefinite at each step, or infinite at zero control."""

import numpy as np
import pytest
from models import BEST_KNOWN

from fbsde_gym import FBSDEAgent, ILQRAgent, Problem, evaluate, namespace
from fbsde_gym.envs.sources import as_problem

TASK = "FBSDECartPoleConstrained-v0"  # on which the plan alone costs 3% too much


@pytest.mark.parametrize(("running", "terminal"), [(1e6, 0), (0, -3e4), (0, -BEST_KNOWN[TASK])])
@pytest.mark.slow
def test_a_constant_in_the_cost_changes_nothing(running, terminal):
    plain = as_problem(TASK)
    agent = FBSDEAgent(plain.replace(q=lambda x: plain.q(x) + running, g=lambda x: plain.g(x) + terminal)).learn()
    assert agent.value - running * plain.horizon - terminal == pytest.approx(BEST_KNOWN[TASK], rel=0.003)
    assert agent.diagnosis.ok
    assert "no further search" in agent.diagnosis.route


@pytest.mark.parametrize("kind", [ILQRAgent, FBSDEAgent])
def test_a_purchase_whose_price_moves_with_it_is_split_evenly(kind):
    """A lot costs (price + impact · lot) · lot, which is indefinite. Equal lots are best (Bertsimas and Lo, 1998)."""

    def paid(x, lot):
        return (x[..., 0] + 2e-4 * lot) * lot

    problem = Problem.general(
        drift=lambda x, u, t: u * np.array([2e-4, -1]),
        diffusion=[[0.05], [0]],
        cost=lambda x, u, t: paid(x, u[..., 0]),
        g=lambda x: paid(x, x[..., 1]),
        control_dim=1,
        x0=[300, 8000],
        horizon=7,
        dt=1,
    )
    assert evaluate(kind(problem).learn(), problem, 16).controls == pytest.approx(1000, rel=0.01)


@pytest.mark.parametrize("most", [5, None])
def test_log_utility_consumes_the_known_share(most):
    """Wealth is eaten at the rate u. The best is 1 / (the time left + 1), whatever the wealth."""
    problem = Problem.general(
        drift=lambda x, u, t: x * (0.03 - u),
        diffusion=lambda x, u, t: 0.1 * x[..., None],
        cost=lambda x, u, t: -namespace(x).log(u * x)[..., 0],
        g=lambda x: -namespace(x).log(x[..., 0]),
        control_dim=1,
        u_bounds=(0, most),
        x0=[10.0],
        horizon=2,
        dt=0.05,
    )
    result = evaluate(FBSDEAgent(problem, init="ilqr").learn(), problem, 64)
    assert result.controls.mean(axis=0)[:, 0] == pytest.approx(1 / (3 - problem.times), rel=0.03)


def test_a_cost_that_is_infinite_at_zero_control_asks_for_bounds():
    with pytest.raises(ValueError, match="u_bounds"):
        Problem.general(
            drift=0, diffusion=0, cost=lambda x, u, t: 1 / u[..., 0], g=0, control_dim=1, x0=[1], horizon=1, dt=1
        )
