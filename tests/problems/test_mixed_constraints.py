"""Constraints of (x, u, t), against SciPy's SLSQP."""

import warnings

import numpy as np
import pytest
from models import Law, cost_of, slider
from scipy.optimize import minimize

from fbsde_gym import FBSDEAgent, ILQRAgent, MPCAgent, SDEEnv, SDEVectorEnv, evaluate, namespace

FORMS = {
    "a sum": lambda x, u, t: u.sum(-1) - 3,
    "a demand that idling breaks": lambda x, u, t: 1e3 * (2.5 - u[..., 1]),
    "power, beside a limit on the state": lambda x, u, t: namespace(x).concatenate(
        [(1 + x) * u[..., :1] - 2, x - 1.5], -1
    ),
}


def two_pushes(**changes):
    return slider(G=[[1, 0.5]], R=[0.2, 0.1], **changes)


def least_cost(constraint):
    def path(u):
        return 0.1 * np.append(0, np.cumsum(u.reshape(10, 2) @ [1, 0.5]))[:, None]

    def cost(u):
        return 0.1 * (np.sum((path(u)[:-1] - 2) ** 2) + np.sum(u.reshape(10, 2) ** 2 * [0.1, 0.05]))

    room = {"type": "ineq", "fun": lambda u: -np.ravel(constraint(path(u)[:-1], u.reshape(10, 2), 0))}
    return minimize(cost, np.ones(20), constraints=room, tol=1e-10).fun


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_every_solver_keeps_to_it_near_the_optimum(form):
    calm, best = two_pushes(Sigma=0, constraint=FORMS[form]), least_cost(FORMS[form])
    assert best > 1.05 * least_cost(lambda x, u, t: 0 * x - 1)
    for kind in (ILQRAgent, MPCAgent):
        with warnings.catch_warnings(action="error"):
            result = evaluate(kind(calm).learn(), calm, 1)
        assert (result.mean_cost, result.violation_rate) == (pytest.approx(best, rel=0.003), 0)
    problem = calm.replace(Sigma=0.02)
    agent = FBSDEAgent(problem).learn()
    result = evaluate(agent, problem, 8192)
    assert result.mean_cost == pytest.approx(best, rel=0.04)
    assert result.violation_rate <= 0.011
    assert agent.diagnosis.ok


def test_the_environments_report_the_step_whose_control_broke_it():
    problem = two_pushes(Sigma=0, constraint=lambda x, u, t: namespace(x).concatenate([1 - u[..., :1], x - 1.75], -1))
    agent, infos = Law(lambda seen: np.where(np.isclose(seen[..., 1:], 0.3), 0.0, 2.0) * [1, 0]), []
    cost_of(agent, SDEEnv(problem), infos=infos)
    assert np.flatnonzero([info["violated"] for info in infos]).tolist() == [4, 10]
    assert np.flatnonzero(evaluate(agent, problem, 1).violations).tolist() == [3, 10]
    envs = SDEVectorEnv(problem, 2)
    seen, flags = envs.reset(seed=0)[0], []
    for _ in range(11):
        seen, *_, info = envs.step(agent.predict(seen)[0])
        flags.append(info["violated"][0])
    assert np.flatnonzero(flags).tolist() == [3, 9]


def test_an_impossible_one_is_reported_and_another_order_is_refused():
    problem = two_pushes(u_bounds=(0, 1), constraint=lambda x, u, t: 3 - u.sum(-1))
    with pytest.warns(UserWarning, match="no plan that meets"):
        ILQRAgent(problem).learn()
    with pytest.warns(UserWarning, match="looks infeasible"):
        FBSDEAgent(problem).learn(50)
    with pytest.raises(ValueError, match=r"called as constraint\(x, u, t\)"):
        two_pushes(constraint=lambda x, t, u: u[..., 0] - t)
