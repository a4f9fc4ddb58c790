"""Constraints as people write them, against SciPy's SLSQP and geometry."""

import warnings

import numpy as np
import pytest
from models import least_slider_cost, slider

from fbsde_gym import FBSDEAgent, ILQRAgent, MPCAgent, Problem, evaluate, namespace

CEILING = np.linspace(0.5, 1, 11)
FORMS = {  # the constraint, and the room that it leaves a path
    "always": (lambda x: x - 1, lambda path: 1 - path),
    "in other units": (lambda x, t: 1e-7 * (x[..., 0] - 1), lambda path: 1 - path),
    "a large number": (lambda x, t: x[..., 0] - (1 if t > 0.95 else 1e9), lambda path: 1 - path[-1]),
    "minus infinity": (lambda x, t: x - 1 if t == 1 else -np.inf, lambda path: 1 - path[-1]),
    "a waypoint": (lambda x, t: x[..., 0] - 0.5 if abs(t - 0.5) < 0.01 else -1e30, lambda path: 0.5 - path[5]),
    "switched by the state": (lambda x: namespace(x).where(x > 0.3, x - 1, -1e6), lambda path: 1 - path),
    "an infinite side": (lambda x: np.array([1, -1]) * x - np.array([1, np.inf]), lambda path: 1 - path),
    "a table": (lambda x, t: x - CEILING[round(t / 0.1)], lambda path: CEILING - path),
}


@pytest.mark.parametrize("kind", [ILQRAgent, MPCAgent])
@pytest.mark.parametrize("form", FORMS)
def test_a_planner_finds_the_optimum_and_stays_inside(form, kind):
    problem = slider(Sigma=0, constraint=FORMS[form][0])
    with warnings.catch_warnings(action="error"):
        result = evaluate(kind(problem).learn(), problem, 1)
    assert result.mean_cost == pytest.approx(least_slider_cost(FORMS[form][1]), rel=0.002)
    assert result.violation_rate == 0


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_fbsde_keeps_to_its_rate_near_the_optimum(form):
    problem = slider(Sigma=0.02, constraint=FORMS[form][0])
    agent = FBSDEAgent(problem).learn()
    result = evaluate(agent, problem, 8192)
    assert result.mean_cost == pytest.approx(least_slider_cost(FORMS[form][1]), rel=0.04)
    assert result.violation_rate <= 0.011
    assert agent.diagnosis.violation_rate == pytest.approx(result.violation_rate, abs=0.004)
    assert agent.diagnosis.ok


@pytest.mark.parametrize("make", [ILQRAgent, FBSDEAgent, lambda p: FBSDEAgent(p, warm_start=False)])
def test_a_final_constraint_is_met_though_staying_put_is_nearly_free(make):
    problem = slider(goal=0.0, x0=[0.01], Sigma=0.001, constraint=lambda x, t: 1 - x if t > 0.95 else -np.inf)
    result = evaluate(make(problem).learn(), problem, 512)
    assert result.states[:, -1].mean() > 0.999
    assert result.mean_cost == pytest.approx(least_slider_cost(lambda x: x[-1] - 1, 0.0, 0.01), rel=0.05)


def test_the_final_time_is_the_horizon_itself():
    problem = slider(horizon=1.0, dt=1 / 49, Sigma=0, constraint=lambda x, t: x - 1 if t >= 1 else -1.0)
    assert problem.steps * problem.dt < 1
    assert evaluate(ILQRAgent(problem).learn(), problem, 1).states[0, -1] == pytest.approx(1, abs=1e-3)


def obstacle(radius=0.5, dt=0.05, **changes):
    given = {"f": 0, "G": np.eye(2), "Sigma": 0, "q": 0, "g": lambda x: 500 * ((x - [2, 0]) ** 2).sum(-1), "R": 1}
    given |= {"constraint": lambda x: radius - namespace(x).linalg.norm(x - [1, 0], axis=-1)}
    return Problem(**given | changes, x0=[0, 0], horizon=1, dt=dt)


@pytest.mark.parametrize("kind", [ILQRAgent, MPCAgent])
@pytest.mark.parametrize("radius", [0.2, 0.8])
def test_a_planner_goes_round_an_obstacle_dead_ahead(kind, radius):
    result = evaluate(kind(obstacle(radius)).learn(), obstacle(radius), 1)
    length = 2 * (1 - radius**2) ** 0.5 + 2 * radius * np.arcsin(radius)  # two tangents and an arc
    assert result.mean_cost == pytest.approx(length**2 / 2, rel=0.01)
    assert result.violation_rate == 0


@pytest.mark.parametrize("kind", [ILQRAgent, MPCAgent])
@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (slider(f=3, u_bounds=(-1, 1), constraint=lambda x: x - 1), "no plan that meets the constraint.*by 1 at t = 1"),
        (slider(constraint=lambda x: x + 1), "no plan that meets the constraint"),
        (obstacle(constraint=lambda x: 0.1 - abs(x[..., 0] - 1), dt=0.2), "passes through the forbidden region"),
    ],
)
def test_a_planner_says_when_it_cannot_meet_the_constraint(kind, problem, message):
    with pytest.warns(UserWarning, match=message):
        kind(problem).learn()


@pytest.mark.parametrize("kind", [ILQRAgent, FBSDEAgent])
@pytest.mark.parametrize("constraint", [lambda x: x > 1, lambda x: x <= 1, lambda x: np.sign(x - 1)])
def test_a_comparison_is_refused(kind, constraint):
    with pytest.raises(ValueError, match=r"comparison.*Write it as a difference"):
        kind(slider(constraint=constraint)).learn()


def test_a_table_without_the_final_time_is_refused():
    with pytest.raises(ValueError, match=r"one entry more than there are steps. At t = 1 it raised IndexError"):
        slider(constraint=lambda x, t: x - CEILING[:-1][round(t / 0.1)])


@pytest.mark.slow
def test_a_fuel_limit_that_no_noise_blurs_is_kept_in_the_environment_too():
    rocket = Problem(
        f=lambda x, t: x @ np.diag([1.0, 0], k=-1) - [0, 1.62, 0],
        G=[[0], [1e-3], [-4e-4]],
        Sigma=0,
        q=0,
        g=lambda x: -x[..., 0],
        R=1e-9,
        u_bounds=(0, 9000),
        x0=[0, 0, 4321.1],
        horizon=10,
        dt=0.5,
        constraint=lambda x: 4300.3 - x[..., 2],
    )
    agent = FBSDEAgent(rocket).learn()
    result = evaluate(agent, rocket, 4)
    assert (result.violation_rate, agent.diagnosis.violation_rate) == (0, 0)
    assert result.mean_cost == pytest.approx(ILQRAgent(rocket).learn().nominal_cost, rel=0.01)


def test_a_constraint_that_turns_nan_counts_as_broken():
    problem = slider(constraint=lambda x: -np.sqrt(1 - x))
    assert evaluate(ILQRAgent(slider()).learn(), problem, 8).violation_rate == 1
