"""Jumps, risk aversion, CVaR and state constraints, against Riccati recursions and other answers."""

import gymnasium as gym
import numpy as np
import pytest
from models import PD, Q_T, SIGMA, A, B, Law, Q, R, cost_of, linear_quadratic, riccati
from scipy import stats

from fbsde_gym import DPAgent, FBSDEAgent, ILQRAgent, Jumps, Problem, SDEEnv, SDEVectorEnv, evaluate, namespace

GUSTY = "FBSDEPendulumGusts-v0"
JUMPS = Jumps(rate=3, mean=(0.2, -0.5), std=(0, 0.4))


def value_with_jumps(dt=0.04):
    """Kicks add their mean to the drift and their second moment to the noise. In the variables (x, 1)."""
    mean, count = np.array(JUMPS.mean), JUMPS.rate * dt
    F, H = np.block([[np.eye(2) + A * dt, count * mean[:, None]], [np.zeros(2), 1]]), np.pad(B * dt, [(0, 1), (0, 0)])
    P, covariance = np.pad(Q_T, (0, 1)), SIGMA @ SIGMA.T * dt + count * (np.outer(mean, mean) + np.diag(JUMPS.std) ** 2)
    for _ in range(25):
        P[2, 2] += np.trace(P[:2, :2] @ covariance)
        P = np.pad(Q, (0, 1)) * dt + F.T @ P @ (F - H @ np.linalg.solve(R * dt + H.T @ P @ H, H.T @ P @ F))
    return 0.5 * np.array([1.5, -1, 1]) @ P @ [1.5, -1, 1]


@pytest.mark.slow
def test_every_solver_meets_riccati_under_jumps():
    problem, exact = linear_quadratic(jumps=JUMPS), value_with_jumps()
    assert DPAgent(problem, points=31, bounds=[[-4, 5], [-6, 4]]).learn().value == pytest.approx(exact, rel=5e-3)
    planned = evaluate(ILQRAgent(problem).learn(), problem, 8192)
    assert planned.mean_cost == pytest.approx(exact, abs=3 * planned.standard_error)
    for agent in (FBSDEAgent(problem).learn(), FBSDEAgent(problem, warm_start=False).learn(1500)):
        assert agent.value == pytest.approx(exact, rel=0.01)
        assert evaluate(agent, problem, 8192).mean_cost == pytest.approx(planned.mean_cost, rel=0.005)


def test_kicks_have_the_moments_of_a_compound_poisson_sum():
    env = SDEVectorEnv(
        Problem(f=0, G=np.eye(2), Sigma=0, q=0, g=0, R=1, x0=[0, 0], horizon=0.5, dt=0.5, jumps=JUMPS), 20_000
    )
    env.reset(seed=0)
    info = env.step(np.zeros((20_000, 2)))[4]
    np.testing.assert_allclose(env.state.mean(axis=0), [0.3, -0.75], rtol=0.03)
    np.testing.assert_allclose(np.cov(env.state.T), 1.5 * np.array([[0.04, -0.1], [-0.1, 0.41]]), rtol=0.05)
    assert info["jumped"].mean() == pytest.approx(1 - np.exp(-1.5), abs=0.01)


def test_a_seed_fixes_the_gusts_whatever_the_actions_and_keeps_the_other_noise():
    runs = [[], []]
    for agent, infos in zip((PD, Law(lambda _: [3.0])), runs, strict=True):
        cost_of(agent, gym.make(GUSTY), 1, infos)
    struck = [info["jumped"] for info in runs[0]]
    assert struck == [info["jumped"] for info in runs[1]]
    gusty, calm = (evaluate(PD, task, 20) for task in (GUSTY, "FBSDEPendulumConstrained-v0"))
    before = np.cumsum(gusty.jumped, axis=1) == 0
    assert 0 < before.mean() < 1
    np.testing.assert_array_equal(gusty.states[:, 1:][before], calm.states[:, 1:][before])
    assert gusty.costs[3] == pytest.approx(cost_of(PD, gym.make(GUSTY), gusty.seeds[3]))


def test_a_task_file_takes_jumps(tmp_path):
    (tmp_path / "t.toml").write_text(
        'system = " Pendulum"\nconstrained = true\n[jumps]\nrate = 2\nmean = [0, -1]\nstd = [0, 0.5]'
    )
    assert cost_of(PD, SDEEnv(tmp_path / "t.toml")) == cost_of(PD, gym.make(GUSTY))


def risk_riccati(theta, dt=0.04):
    P, c, F, H, noise = Q_T, 0.0, np.eye(2) + A * dt, B * dt, SIGMA @ SIGMA.T * dt
    for _ in range(25):
        c -= np.log(np.linalg.det(np.eye(2) - theta * noise @ P)) / (2 * theta)
        P = np.linalg.inv(np.linalg.inv(P) - theta * noise)
        K = np.linalg.solve(R * dt + H.T @ P @ H, H.T @ P @ F)
        push, P = theta * SIGMA.T @ P @ (F - H @ K), Q * dt + F.T @ P @ (F - H @ K)
    x0 = np.array([1.5, -1])
    return 0.5 * x0 @ P @ x0 + c, -K @ x0, push @ x0


@pytest.mark.parametrize(("theta", "warm_start"), [(1.5, True), (-2, True), (1.5, False), (-2, False)])
@pytest.mark.slow
def test_risk_aversion_meets_the_risk_sensitive_riccati_solution(theta, warm_start):
    problem, (value, control, push) = linear_quadratic(), risk_riccati(theta)
    agent = FBSDEAgent(problem, risk_aversion=theta, warm_start=warm_start).learn(None if warm_start else 2500)
    assert abs(value / (0.5 * problem.x0 @ riccati()[0][0] @ problem.x0 + riccati()[1][0]) - 1) > 0.05
    assert [agent.value, agent.value_at(problem.x0)] == pytest.approx([value] * 2, rel=0.005)
    assert np.linalg.norm(agent.control(problem.x0) - control) < (0.01 if warm_start else 0.03) * np.linalg.norm(
        control
    )
    assert np.linalg.norm(agent.disturbance(problem.x0) - push) < 0.05 * np.linalg.norm(push)
    assert evaluate(agent, problem, 8192).entropic_risk(theta) == pytest.approx(value, rel=0.04)


def scalar(**changes):
    half_square = lambda x: x[..., 0] ** 2 / 2  # noqa: E731
    return Problem(
        **{
            "f": lambda x, t: x,
            "G": 1,
            "Sigma": 1,
            "q": half_square,
            "g": half_square,
            "R": 1,
            "x0": [1],
            "horizon": 1,
            "dt": 0.02,
        }
        | changes
    )


def test_a_scalar_problem_meets_the_risk_sensitive_riccati_solution():
    for theta, value, control in ((0.5, 3.0116, -3.5389), (-1, 1.3100, -1.3271)):
        agent = FBSDEAgent(scalar(), risk_aversion=theta).learn()
        assert [agent.value, agent.control([1.0]).item()] == pytest.approx([value, control], rel=0.005)


@pytest.mark.parametrize(
    ("problem", "theta", "warm_start"),
    [
        (scalar(), 1.3, True),
        (scalar(), 50, False),
        (scalar(u_bounds=(-9, 9)), 0.5, True),
        ("FBSDEPendulumConstrained-v0", 0.05, True),
    ],
)
def test_a_theta_past_breakdown_is_an_error(problem, theta, warm_start):
    agent = FBSDEAgent(problem, risk_aversion=theta, warm_start=warm_start)
    with pytest.raises(ValueError, match=r"past breakdown.*near \d"):
        agent.learn()
    assert np.isnan(agent.value)


@pytest.mark.parametrize("seed", [0, 3])
@pytest.mark.slow
def test_a_bounded_cost_never_breaks_down(seed):
    problem = scalar(f=0, q=0, g=lambda x: 1 - namespace(x).exp(-(x[..., 0] ** 2)), x0=[0.3], dt=0.05)
    agent = FBSDEAgent(problem, risk_aversion=3.0, seed=seed).learn(1500)
    assert agent.value < 0.58
    assert agent.value == pytest.approx(evaluate(agent, problem, 8192).entropic_risk(3.0), rel=0.02)


def test_cvar_trades_the_mean_for_the_tail_and_needs_its_state(tmp_path):
    problem = scalar(dt=0.05)
    FBSDEAgent(problem, cvar=0.05).learn(2500).save(tmp_path / "agent")
    agent = FBSDEAgent.load(tmp_path / "agent", problem)
    wary, neutral = (evaluate(each, problem, 8192) for each in (agent, ILQRAgent(problem).learn()))
    assert wary.tail_cost < 0.93 * neutral.tail_cost
    assert wary.mean_cost > neutral.mean_cost
    assert agent.value == pytest.approx(wary.tail_cost, rel=0.04)
    with pytest.raises(ValueError, match=r"CVaR agent.*without its state"):
        agent.predict([1.0, 0.5])


def test_a_chance_constraint_sets_a_gaussian_quantile():
    """One step, and a cost that pulls x over the limit: the best control puts the limit at a quantile of the noise."""
    problem = scalar(f=0, q=0, g=lambda x: -10 * x[..., 0], x0=[0], dt=1, constraint=lambda x, t: x - 5)
    agent = FBSDEAgent(problem, violation_rate=0.05).learn()
    assert 0.025 < stats.norm.sf(5 - agent.control([0.0]).item()) <= 0.05
    assert agent.diagnosis.ok


def test_gusts_cvar_and_a_constraint_combine():
    problem = linear_quadratic(jumps=Jumps(2, 0, 0.1), constraint=lambda x, t: -1.35 - x[..., 1])
    result = evaluate(FBSDEAgent(problem, cvar=0.2, violation_rate=0.05).learn(1600), problem, 4096)
    assert result.violation_rate <= 0.05 < evaluate(ILQRAgent(problem).learn(), problem, 4096).violation_rate


def test_an_infeasible_constraint_is_reported():
    with pytest.raises(ValueError, match="infeasible: x0 already breaks it"):
        FBSDEAgent(scalar(constraint=lambda x, t: x[..., 0]))
    with pytest.warns(UserWarning, match="looks infeasible"):
        assert (
            not FBSDEAgent(scalar(u_bounds=(-1, 1), dt=0.1, constraint=lambda x, t: x[..., 0] - 1.1 + 9 * t))
            .learn(300)
            .diagnosis.ok
        )


@pytest.mark.parametrize(
    ("changes", "settings", "message"),
    [
        ({}, {"cvar": 0.1, "risk_aversion": 1}, "two different criteria"),
        ({}, {"cvar": 5}, "share between 0 and 1"),
        ({"jumps": Jumps(1, 0, 1)}, {"risk_aversion": 0.1}, "does not combine with jumps"),
        ({"constraint": lambda x, t: x - 9}, {"risk_aversion": 0.1}, "does not combine with a constraint"),
        ({"jumps": Jumps(1, 0, 1)}, {"objective": "paper"}, "no place for jumps"),
        ({"jumps": Jumps(1, [0, 1], 1)}, {}, r"mean must have shape \(1,\)"),
        ({"jumps": {"rte": 1}}, {}, "Did you mean 'rate'"),
    ],
)
def test_what_cannot_be_combined_is_refused_with_the_reason(changes, settings, message):
    with pytest.raises(ValueError, match=message):
        FBSDEAgent(scalar(**changes), **settings)
