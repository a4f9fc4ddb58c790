"""Unit quaternions, on a rigid body whose torques are its controls."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg
from scipy.spatial.transform import Rotation

from fbsde_gym import FBSDEAgent, ILQRAgent, Problem, SDEEnv, evaluate, namespace
from fbsde_gym.checks import InputError
from fbsde_gym.control.steady_state import SteadyState
from fbsde_gym.problems.geometry import Geometry

FLIP = np.repeat([-1, 1], [4, 3])


def drift(x, u, t):
    xp, w, v, rates = namespace(x), x[..., :1], x[..., 1:4], x[..., 4:]
    return xp.concatenate([-(v * rates).sum(-1)[..., None] / 2, (w * rates + xp.cross(v, rates)) / 2, u], axis=-1)


def body(**changes):
    task = {
        "drift": drift,
        "diffusion": 0.05 * np.eye(7)[:, 4:],
        "cost": lambda x, u, t: 4 * (x[..., 1:4] ** 2).sum(-1) + 0.1 * (x[..., 4:] ** 2).sum(-1) + 0.1 * (u**2).sum(-1),
        "control_dim": 3,
        "quaternions": [0],
        "x0": [1, 0, 0, 0, 0, 0, 0],
        "horizon": np.inf,
        "discount": 0.5,
        "dt": 0.05,
        "integrator": "rk4",
    }
    return Problem.general(**task | changes)


def at(rotation):
    return np.append(Rotation.from_rotvec(rotation).as_quat(scalar_first=True), np.zeros(3))


def test_eulers_steps_keep_unit_length():
    lengths = []
    for quaternions in ([0], None):
        env = SDEEnv(body(integrator="euler", quaternions=quaternions))
        env.reset(seed=0, options={"state": [1, 0, 0, 0, 3, -2, 1]})
        for _ in range(20):
            env.step(np.zeros(3))
        lengths.append(np.linalg.norm(env.state[:4]))
    assert lengths[0] == pytest.approx(1, abs=1e-12)
    assert lengths[1] > 1.05


@given(st.lists(st.floats(-1.7, 1.7), min_size=3, max_size=3), st.lists(st.floats(-1, 1), min_size=3, max_size=3))
def test_a_difference_is_tangent_and_the_features_carry_a_law_about_any_attitude(rotation, turn):
    geometry, origin = Geometry(at([0, 0, 0]), (), (0,)), at(rotation)
    near = np.append(
        (Rotation.from_rotvec(rotation) * Rotation.from_rotvec(1e-4 * np.array(turn))).as_quat(scalar_first=True),
        [0, 0, 0],
    )
    change, slopes = geometry.difference(FLIP * near, origin), np.random.default_rng(0).normal(size=(1, 7, 2))
    assert change @ origin == pytest.approx(0, abs=1e-12)
    assert np.linalg.norm(change) == pytest.approx(0.5e-4 * np.linalg.norm(turn), abs=1e-10)
    moved = geometry.features(FLIP * near) - geometry.features(origin)
    assert moved @ geometry.slopes_by_feature(origin[None], slopes)[0] == pytest.approx(change @ slopes[0], abs=1e-7)


def test_the_plans_law_is_lqr_in_the_tangent_space():
    problem, dt = body(integrator="euler"), 0.05
    root = problem.step_discount**0.5
    F, G = root * np.array([[1, dt / 2], [0, 1]]), root * np.array([[0], [dt]])
    P = linalg.solve_discrete_are(F, G, np.diag([4, 0.1]), [[0.1]])
    gain, agent, x = (G.T @ P @ F / (0.1 + G.T @ P @ G))[0], ILQRAgent(problem).learn(), at([0.6, 0, -0.8])
    for sign in (1, FLIP):
        assert agent.predict(sign * x)[0] == pytest.approx(-gain[0] * x[1:4], abs=1e-4)


def test_the_filter_takes_a_reading_of_either_sign():
    problem = body(observe=range(4), sensor_noise=0.01, start_spread=[0, 1, 1, 1, 0.3, 0.3, 0.3], cutoff=3)
    agent, rng = ILQRAgent(problem, guesses=1).learn(), np.random.default_rng(0)

    class Flipping:
        def predict(self, seen, state, **_):
            return agent.predict(seen * rng.choice([-1, 1], (len(seen), 1)), state)

    plain, flipped = (evaluate(each, problem, 16) for each in (agent, Flipping()))
    assert flipped.controls == pytest.approx(plain.controls, abs=1e-5)
    assert np.abs(plain.states[:, -1, 0]).min() > 0.995


def test_the_steady_state_target_is_found_from_any_side_where_its_cost_is_not_zero():
    def pulled(x, u, t):
        return drift(x, 0 * u + x[..., :1] * x[..., 1:4] - np.array([0.2, 0, 0]) + u * np.array([0, 1, 1]), t)

    newton, rng = SteadyState(body(drift=pulled), np.r_[0.5, np.ones(9)]), np.random.default_rng(0)
    target = at([np.arcsin(0.4), 0, 0])
    near = Geometry(target, (), (0,)).aligned(target + 1e-3 * rng.normal(size=(64, 7)))
    assert np.abs(near + newton(near, np.zeros((64, 3)))["x"] - target).max() < 0.2 * np.abs(near - target).max()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"quaternions": [4]}, "fewer than four"),
        ({"x0": np.zeros(7)}, "has length 0"),
        ({"cost": lambda x, u, t: (x[..., 0] - 1) ** 2}, "cost differs between them"),
        ({"drift": lambda x, u, t: drift(x, u - x[..., 1:4], t)}, "drift differs between them"),
        ({"disturbances": 1}, "takes no disturbance"),
    ],
)
def test_a_false_claim_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        body(**changes)


@pytest.mark.slow
def test_it_learns_to_turn_from_any_attitude_under_a_torque_that_nobody_measured():
    def start(rng, count):
        return np.hstack([rng.normal(size=(count, 4)), rng.uniform(-0.5, 0.5, (count, 3))])

    problem = body(
        start=start,
        u_bounds=(-1, 1),
        disturbances=np.repeat([0, 0.3], [4, 3]),
        cost=lambda x, u, t: 4 * (x[..., 1:4] ** 2).sum(-1) + 0.1 * (x[..., 4:] ** 2).sum(-1),
        du_weight=0.01,
    )
    agent, plant = FBSDEAgent(problem).learn(), problem.replace(diffusion=0, substeps=4)
    assert "on starts ever further" in agent.diagnosis.route
    assert agent.diagnosis.ok
    ours, lqr = (evaluate(each, plant, 128) for each in (agent, ILQRAgent(problem, guesses=1).learn()))
    assert np.abs(ours.states[:, -1, 1:4]).max() < 1e-3
    assert ours.mean_cost < 0.995 * lqr.mean_cost
