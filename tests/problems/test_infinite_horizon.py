"""An infinite horizon, against the algebraic Riccati equation and plain sums."""

import math
from contextlib import nullcontext

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from models import Law, slider, swing
from scipy.linalg import solve_discrete_are

from fbsde_gym import (
    DPAgent,
    FBSDEAgent,
    ILQRAgent,
    MPCAgent,
    Problem,
    SB3Agent,
    SDEEnv,
    evaluate,
    make_sb3_env,
    namespace,
)
from fbsde_gym.checks import InputError
from fbsde_gym.solver.diagnosis.long_run import check_the_long_run
from fbsde_gym.solver.engines.compiled.engine import CompiledEngine
from fbsde_gym.solver.engines.torch_engine import TorchEngine
from fbsde_gym.solver.fbsde import FBSDE, RolloutParameters, Totals
from fbsde_gym.solver.recipe import SEARCH
from fbsde_gym.solver.sampling import Sampler

ENDLESS = "FBSDEPendulumEndless-v0"
LINEAR = {  # A, B, σ, Q, R, x0, dt, discount
    "stable": ([[-1.0]], [[2.0]], [0.5], [3.0], 0.4, [2.0], 0.1, 0.5),
    "unstable": ([[0, 1], [9, 0.5]], [[0], [1]], [0, 0.4], [5, 0.2], 0.1, [0.5, 0], 0.05, 0.8),
    "in millimetres": ([[0, 1, 0], [0, 0, 1], [2, 0, -1]], [[0], [0], [1e3]], [9, 0, 90], [1e-6, 0, 0], 1,
                       [900, 0, 0], 0.1, 0.3),
    "far-sighted": ([[0.3]], [[1.0]], [0.3], [1.0], 1.0, [1.0], 0.2, 0.025),
    "left to grow": ([[0.2]], [[1.0]], [0.1], [2.0], 200, [1.0], 0.1, 1.0),
}  # fmt: skip


def linear(name, **changes):
    A, B, sigma, Q, R, x0, dt, discount = (np.array(part, float) for part in LINEAR[name])
    given = {"G": B, "Sigma": np.diag(sigma), "R": R, "x0": x0, "horizon": math.inf, "discount": discount, "dt": dt}
    return Problem(f=lambda x, t: x @ A.T, q=lambda x: x**2 @ Q / 2, integrator="euler", **given | changes)


def algebraic_riccati(name):
    """The value, and the gain."""
    A, B, sigma, Q, R, x0, dt, discount = (np.array(part, float) for part in LINEAR[name])
    gamma = math.exp(-discount * dt)
    F, H, R = gamma**0.5 * (np.eye(len(A)) + A * dt), gamma**0.5 * B * dt, np.eye(1) * R * dt
    P = solve_discrete_are(F, H, np.diag(Q) * dt, R)
    noise = gamma / (1 - gamma) * dt * np.diag(P) @ sigma**2
    return (x0 @ P @ x0 + noise) / 2, np.linalg.solve(R + H.T @ P @ H, H.T @ P @ F)


@pytest.mark.parametrize("name", LINEAR)
def test_discounted_lq_matches_the_algebraic_riccati_equation(name):
    problem, (value, K) = linear(name), algebraic_riccati(name)
    with (
        pytest.warns(UserWarning, match="drifts or falls in the long run") if name == "left to grow" else nullcontext()
    ):
        agent = FBSDEAgent(problem).learn()
    best = evaluate(Law(lambda x: -x @ K.T), problem, 128)
    assert agent.value == pytest.approx(value, rel=0.01)
    assert evaluate(agent, problem, 128).mean_cost == pytest.approx(best.mean_cost, rel=0.005)
    assert best.mean_cost + best.left_out == pytest.approx(value, abs=3 * best.standard_error)
    assert agent.diagnosis.ok is (name != "left to grow")
    z = agent.z(problem.x0, 1e6)
    assert agent.control(problem.x0) == pytest.approx(-np.linalg.solve(problem.R, problem.Gamma(problem.x0).T @ z))
    assert ILQRAgent(problem).learn().predict(problem.x0)[0] == pytest.approx(-K @ problem.x0, rel=1e-5)


@pytest.mark.parametrize("name", ["stable", "unstable"])
def test_the_baselines_match_it_too(name):
    problem, (value, K) = linear(name), algebraic_riccati(name)
    assert DPAgent(problem, points=41).learn().value == pytest.approx(value, rel=0.005)
    expected, found = (evaluate(who, problem, 2).controls for who in (Law(lambda x: -x @ K.T), MPCAgent(problem)))
    np.testing.assert_allclose(found, expected, atol=0.01 * np.abs(expected).max())


@pytest.mark.slow
def test_the_search_finds_it_from_random_weights(monkeypatch):
    monkeypatch.setitem(vars(SEARCH), "iterations", 400)
    agent = FBSDEAgent(linear("unstable"), init="actor_critic").learn(1)
    assert agent.value == pytest.approx(algebraic_riccati("unstable")[0], rel=0.02)


@pytest.mark.slow
def test_a_boat_turns_the_way_that_lqr_about_its_goal_would_not():
    def drift(x, u, t):  # x = (heading, its rate, metres off the track)
        xp = namespace(x)
        return xp.stack([x[..., 1], (0.2 * u[..., 0] - x[..., 1]) / 4, 3 * xp.sin(x[..., 0])], axis=-1)

    def cost(x, u, t):
        return 1e-3 * x[..., 2] ** 2 + 2 * (1 - namespace(x).cos(x[..., 0])) + u[..., 0] ** 2

    model = {"drift": drift, "diffusion": [[0], [0.005], [0]], "cost": cost, "control_dim": 1, "u_bounds": (-0.6, 0.6)}
    boat = Problem.general(**model, x0=[2.5, 0, 20], angles=[0], horizon=math.inf, discount=0.02, dt=1)
    best = evaluate(MPCAgent(boat), boat, 4).mean_cost
    assert evaluate(FBSDEAgent(boat).learn(), boat, 4).mean_cost == pytest.approx(best, rel=0.02)
    with pytest.warns(UserWarning, match="more than the iLQR plan"):
        assert evaluate(FBSDEAgent(boat, init="ilqr").learn(), boat, 4).mean_cost > 1.3 * best


@pytest.mark.slow
def test_behind_sensors_a_delay_and_a_hidden_constant_the_value_is_the_measured_cost(tmp_path):
    def G(x, t, gain):
        return gain[..., None, None] * np.array([[0.0], [1.0]])

    changes = {"observe": [0], "sensor_noise": 0.02, "delay": 2, "vary": {"gain": (0.8, 1.2)}, "integrator": "rk4"}
    problem = swing(G=G, discount=2, x0=[0.3, 0], **changes)
    agent = FBSDEAgent(problem, init="ilqr", batch_size=32).learn()
    result = evaluate(agent, problem, 2048)
    assert agent.value == pytest.approx(result.mean_cost, abs=4 * result.standard_error)
    assert result.mean_cost < 1.002 * evaluate(ILQRAgent(problem).learn(), problem, 2048).mean_cost
    assert agent.diagnosis.ok
    agent.save(tmp_path / "agent")
    longer = problem.replace(cutoff=20)
    loaded = FBSDEAgent.load(tmp_path / "agent", longer)
    np.testing.assert_array_equal(*(evaluate(each, longer, 2).costs for each in (agent, loaded)))
    with pytest.raises(InputError, match="differs in discount"):
        FBSDEAgent.load(tmp_path / "agent", problem.replace(discount=1))
    with pytest.warns(UserWarning, match="each call without its state starts a new episode"):
        _ = [loaded.predict([0.1]) for _ in range(3)]


def test_both_engines_discount_as_the_environment_does():
    problem = swing(Sigma=[[0], [0]], state_limit=[99, 2.5]).fully_observed
    agent = FBSDEAgent(problem, warm_start=False)
    fbsde, policy = FBSDE(problem, agent._state.head), agent._state.policy
    starts, noise = np.array([[0.0, 1.0], [0.0, 0.0]]), Sampler(fbsde, np.random.default_rng(0)).draw(2).noise
    gradients, expected = [], []
    for start in starts.T:  # the second diverges
        result = evaluate(agent, problem.replace(x0=start), 1)
        expected.append(result.mean_cost + result.left_out)
    assert result.divergence_rate == 1
    for engine in (CompiledEngine(fbsde, policy.architecture, 1), TorchEngine(fbsde, policy.architecture)):
        assert pytest.approx(expected, rel=1e-3) == engine.forward(policy, starts, noise, RolloutParameters()).J
        gradients.append(engine.backward(Totals(*np.ones((3, 2)))).copy())
    np.testing.assert_allclose(*gradients, atol=1e-3 * np.abs(gradients[0]).max())


def test_episodes_have_no_clock_and_are_truncated():
    env, envs = gym.make(ENDLESS, cutoff=0.1), gym.make_vec(ENDLESS, 2, cutoff=0.1)
    check_env(env.unwrapped, skip_render_check=True)
    assert env.reset(seed=0)[0].shape == envs.reset(seed=0)[0].shape[1:] == (2,)
    single, batch = [env.step(1.0) for _ in range(5)], [envs.step([1.0, 1.0]) for _ in range(5)]
    assert [step[2:4] for step in single] == [(False, False)] * 4 + [(False, True)]
    for one, many in zip(single, batch, strict=True):
        assert one[1:4] == pytest.approx([part[0] for part in many[1:4]])
    learners = make_sb3_env(env, 2)
    learners.reset()
    assert [learners.step(np.zeros((2, 1)))[3] for _ in range(5)][-1][0]["TimeLimit.truncated"]


def test_evaluate_discounts_and_says_what_its_cut_off_leaves_out():
    problem, idle = slider(Sigma=0, horizon=math.inf, discount=0.5, cutoff=2), Law(lambda x: 0 * x)
    whole = 4 * 0.1 / (1 - math.exp(-0.05))
    wrapped = gym.wrappers.TransformReward(SDEEnv(problem), lambda reward: reward)
    for result in (evaluate(idle, problem, 2), evaluate(idle, wrapped, 2)):
        assert (result.mean_cost, result.left_out) == pytest.approx((whole * (1 - 1 / math.e), whole / math.e))
        assert "the cut-off leaves out about 3" in repr(result)


@pytest.mark.parametrize("algorithm", ["ppo", "sac"])
def test_model_free_agents_take_the_problems_discount(algorithm):
    agent = SB3Agent(swing(sensor_noise=0.01), algorithm)
    assert agent.model.gamma == pytest.approx(math.exp(-0.05))
    np.testing.assert_allclose(*(agent.predict([0.3 + turn, 1])[0] for turn in (0, 4 * np.pi)), atol=1e-4)


def test_a_fall_long_after_the_training_paths_end_is_warned_of():
    problem = swing(x0=[0, 0], Sigma=[[0], [0.2]], u_bounds=(-0.9, 0.9))
    for limit, falls in ((0.65, True), (5, False)):
        law = Law(lambda x, limit=limit: np.clip(-x @ [[12.0], [5.0]], -limit, limit))
        assert bool(check_the_long_run(problem.replace(u_bounds=(-limit, limit)), law.predict, 0.01)) is falls


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: swing(discount=None), "needs a discount above 0"),
        (lambda: swing(discount=-0.1), "needs a discount above 0"),
        (lambda: swing(discount=1e-9), "Raise discount to 0.0014"),
        (lambda: swing(horizon=2), "discount is for horizon=math.inf"),
        (lambda: swing(horizon=-math.inf, discount=None), "horizon must be finite"),
        (lambda: swing(g=lambda x: x[..., 1] ** 2), "no terminal cost g"),
        (lambda: gym.make(ENDLESS, Q_T=[1, 1]), "no terminal cost"),
        (lambda: swing(G=lambda x, t: [[0], [1 + 0.1 * math.sin(t)]]), "G depends on the time"),
        (lambda: swing(q=lambda x, t: x[..., 1] ** 2 * (1 if t < 5000 else 2)), "q depends on the time"),
        (lambda: FBSDEAgent(swing(), cvar=0.1), "cvar is best met .* has a clock"),
        (lambda: FBSDEAgent(swing(), risk_aversion=0.1), "risk_aversion fades with the discount"),
        (lambda: MPCAgent(slider(), lookahead=5), "lookahead is for horizon=math.inf"),
        (lambda: FBSDEAgent(swing()).predict([0, 0, 0.5]), "with no clock"),
    ],
)
def test_what_cannot_work_is_refused_by_name(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_the_built_in_task_is_the_same_however_it_is_made(tmp_path):
    (tmp_path / "task.toml").write_text('system = "pendulum"\nconstrained = true\nhorizon = inf\ndiscount = 0.25')
    finite, changes = SDEEnv("FBSDEPendulumConstrained-v0").problem, {"horizon": math.inf, "discount": 0.25}
    for env in (finite.replace(**changes), SDEEnv(finite, **changes).problem, SDEEnv(tmp_path / "task.toml").problem):
        assert env.settings == SDEEnv(ENDLESS).problem.settings
    assert finite.replace(**changes).replace(horizon=1.5, discount=None).settings == finite.settings


def test_the_shipped_agent_is_near_the_optimum():
    result = evaluate(FBSDEAgent.pretrained(ENDLESS), ENDLESS, 512)
    assert result.mean_cost == pytest.approx(11.436, rel=0.005)  # by grid DP
    assert result.success_rate > 0.75


@pytest.mark.slow
def test_default_training_holds_the_pendulum_up_for_ever(whole_search):
    env = gym.make("FBSDEPendulumConstrained-v0", horizon=math.inf, discount=0.25)
    agent = FBSDEAgent(env, seed=1).learn()
    assert agent.diagnosis.ok
    assert evaluate(agent, env, 4096).mean_cost == pytest.approx(11.448, rel=0.01)  # by grid DP


@pytest.mark.parametrize(("cubic", "searches"), [(0.0, False), (0.01, True)])
def test_a_regulator_that_starts_at_its_goal_is_searched_only_if_it_is_not_linear(cubic, searches):
    task = {"G": 1, "Sigma": 0.1, "q": lambda x: x[..., 0] ** 2, "R": 1, "x0": [0], "start_spread": 1, "dt": 0.1}
    problem = Problem(f=lambda x, t: x - cubic * x**3, horizon=math.inf, discount=1, integrator="euler", **task)
    assert ("actor-critic" in FBSDEAgent(problem).learn().diagnosis.route) == searches


@pytest.mark.parametrize(("limit", "warns"), [(3, True), (9, False)])
def test_lqr_about_the_goal_warns_of_a_constraint_that_it_breaks(recwarn, limit, warns):
    problem = SDEEnv("FBSDEPendulumEndless-v0", constraint=lambda x, t: abs(x[..., 1]) - limit, cutoff=3).problem
    agent = ILQRAgent(problem, guesses=1).learn()
    assert any("does not see the constraint" in str(each.message) for each in recwarn) == warns
    assert (evaluate(agent, problem, 16).violation_rate > 0.1) == warns
