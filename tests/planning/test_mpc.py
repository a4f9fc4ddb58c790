"""MPC against IPOPT, and as an agent."""

import casadi
import gymnasium as gym
import numpy as np
import pytest
from models import linear_quadratic, play, riccati

from fbsde_gym import ILQRAgent, MPCAgent, SDEEnv, evaluate


def first_control_by_ipopt(start, steps, bounds, saturating):
    program = casadi.Opti()
    x, u = program.variable(2, steps + 1), program.variable(steps).T
    acceleration = 2 * (u - 0.1 * x[1, :-1] - 9.81 * casadi.sin(x[0, :-1]))
    program.subject_to([x[:, 0] == start, x[:, 1:] == x[:, :-1] + 0.02 * casadi.vertcat(x[1, :-1], acceleration)])
    program.subject_to(program.bounded(bounds[0], u, bounds[1]))
    effort = (
        5 * sum((1 + side * u / 10) * casadi.log(1 + side * u / 10) for side in (1, -1)) if saturating else 0.05 * u**2
    )
    miss = 2 * (x[0, :] - np.pi) ** 2 + 0.1 * x[1, :] ** 2
    program.minimize(0.02 * casadi.sum2(miss[:-1] + effort) + 100 * (x[0, -1] - np.pi) ** 2 + 10 * x[1, -1] ** 2)
    program.set_initial(x[0, :], np.linspace(start[0], np.pi, steps + 1))
    program.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    return program.solve().value(u[0])


@pytest.mark.parametrize(
    ("env", "bounds"),
    [
        (SDEEnv("FBSDEPendulumConstrained-v0"), (-9.99999, 9.99999)),
        (SDEEnv("FBSDEPendulum-v0", u_bounds=(-4, 10)), (-4, 10)),
    ],
)
def test_first_controls_match_ipopt(env, bounds):
    starts, steps = np.array([[0, 0], [0.5, 3], [2.2, 4.5], [3.3, -1], [2.9, 1.5]]), np.array([0, 10, 30, 50, 65])
    actions, _ = MPCAgent(env).predict(np.column_stack([starts, steps / 75]))
    expected = [
        first_control_by_ipopt(x, 75 - int(k), bounds, bounds[0] < -5) for x, k in zip(starts, steps, strict=True)
    ]
    np.testing.assert_allclose(actions[:, 0], expected, atol=0.05)


def test_it_is_the_riccati_feedback_on_a_linear_problem_singly_and_in_a_batch():
    problem = linear_quadratic()
    agent = MPCAgent(problem)
    result = evaluate(agent, problem, 3)
    np.testing.assert_allclose(
        result.controls, -np.einsum("kmn,ekn->ekm", riccati()[2], result.states[:, :-1]), atol=0.01
    )
    np.testing.assert_allclose(play(SDEEnv(problem), agent.predict, result.seeds[1])[1], result.controls[1], atol=1e-4)


def test_planning_again_beats_one_plan_from_many_starts():
    env = gym.make("FBSDECartPole-v0", start_spread=0.8)
    assert evaluate(MPCAgent(env), env, 16).mean_cost < 0.9 * evaluate(ILQRAgent(env).learn(), env, 16).mean_cost
