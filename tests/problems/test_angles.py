import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import swing

from fbsde_gym import DPAgent, FBSDEAgent, ILQRAgent, MPCAgent, Problem, SDEEnv, evaluate, namespace
from fbsde_gym.checks import InputError
from fbsde_gym.problems import angles

TURN = 2 * np.pi


@given(st.lists(st.floats(-50, 50), min_size=3, max_size=3))
def test_the_features_tangents_are_what_differences_say(x):
    x = np.array(x)
    expected = (angles.features(x + 1e-6, (0, 2)) - angles.features(x - 1e-6, (0, 2))) / 2e-6
    np.testing.assert_allclose(angles.tangents(x, (0, 2)), expected, atol=1e-6)


@pytest.mark.parametrize("timing", [{}, {"horizon": 2, "discount": None}], ids=["endless", "finite"])
def test_no_agent_has_a_seam_and_all_agree_near_the_top(timing):
    problem, clock = swing(**timing), [0.0] * bool(timing)
    agents = [FBSDEAgent(problem).learn(50), ILQRAgent(problem).learn(), MPCAgent(problem)]
    for agent in [*agents, best := DPAgent(problem, points=41, bounds=[[-3.5, 3.5], [-5, 5]]).learn()]:
        here, *turned = (agent.predict([0.5 + turns * TURN, 0.2, *clock], None, True)[0] for turns in (0, -1, 5))
        np.testing.assert_allclose(turned, [here] * 2, rtol=1e-3)
    costs = [evaluate(agent, problem, 64).mean_cost for agent in (*agents[:2], best)]
    assert costs[:2] == pytest.approx([costs[2]] * 2, rel=0.02)


def wrapping(x, t):
    return 4096 / TURN * ((x[..., :1] + np.pi) % TURN - np.pi)


@pytest.mark.parametrize("observe", [[0], wrapping], ids=["radians", "wrapping counts"])
def test_the_filter_takes_a_reading_across_the_seam_the_short_way(observe):
    def q(x):
        return (x[..., 1] - 6) ** 2

    problem = swing(f=lambda x, t: x @ [[0, 0], [1, 0]], q=q, observe=observe, sensor_noise=1e-3, x0=[0, 6])
    agent, env = ILQRAgent(problem).learn(), SDEEnv(problem)
    observation, state = env.reset(seed=0)[0], None
    for _ in range(100):
        action, state = agent.predict(observation % TURN if observe == [0] else observation, state)
        observation = env.step(action)[0]
        assert abs(state[-1][0, 2] - env.state[1]) < 0.15
    assert env.state[0] > 4 * TURN


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"q": lambda x: x[..., 0] ** 2}, r"x\[0\] has period 2π, but q changes"),
        ({"q": lambda x: namespace(x).cos(x[..., 0] / 2)}, "but q changes"),
        ({"q": lambda x: 1e3 + ((x[..., 0] + 3.1) % 6.2 - 3.1) ** 2}, "but q changes"),
        ({"G": lambda x, t: 1 + 1e-2 * x[..., None]}, "but G changes"),
        ({"observe": lambda x: x**3}, "but observe changes"),
        ({"angles": [1]}, r"x\[1\] has period 2π, but f changes"),
        ({"angles": [2]}, "angles must list states by their indices, from 0 to 1"),
        ({"angles": [True, False]}, "angles must list states"),
    ],
)
def test_a_claim_that_does_not_hold_is_refused_by_name(changes, message):
    with pytest.raises(InputError, match=message):
        swing(**changes)


@pytest.mark.parametrize("wrap", [lambda a: a, lambda a: a % TURN], ids=["plain", "wrapping"])
def test_a_discrete_step_may_wrap_its_angle_or_not(wrap):
    problem = Problem.discrete(
        step=lambda x, u, t: wrap(x + u),
        cost=lambda x, u, t: 1 - namespace(x).cos(x[..., 0]) + 10 * u[..., 0] ** 2,
        **{"control_dim": 1, "x0": [5.5], "horizon": np.inf, "discount": 0.1, "angles": [0], "diffusion": 0.01},
    )
    result = evaluate(FBSDEAgent(problem).learn(100), problem, 64)
    assert (result.controls[:, 0] > 0).all()
    assert result.mean_cost == pytest.approx(DPAgent(problem, bounds=[-3.5, 3.5]).learn().value, rel=0.02)


def test_a_model_fitted_to_wrapped_logs_is_periodic_and_is_stored(tmp_path):
    true, rng = swing(), np.random.default_rng(0)
    x, u = rng.uniform([-np.pi, -6], [np.pi, 6], (3000, 2)), rng.uniform(-5, 5, (3000, 1))
    x_next = angles.wrapped(true.step(x, u, rng.normal(0, 0.05**0.5, (3000, 1)), 0.0)[0], true.periods)
    known = {"cost": true.cost, "u_bounds": (-5, 5), "x0": true.x0, "horizon": np.inf, "discount": 1, "dt": 0.05}
    model = Problem.from_data(x, u, x_next, angles=[0], **known)
    np.testing.assert_allclose(model.drift(x + 3 * true.periods, u), true.drift(x, u), atol=0.15)
    FBSDEAgent(model).learn(20).save(tmp_path / "agent")
    loaded = FBSDEAgent.load(tmp_path / "agent")
    assert (loaded.problem.angles, loaded.problem.discount) == ((0,), 1)
    assert evaluate(loaded, true).mean_cost < 1.02 * evaluate(ILQRAgent(true).learn(), true).mean_cost
