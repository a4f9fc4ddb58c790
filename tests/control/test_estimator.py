"""Controllers behind the estimator, against LQG found without the package."""

import gymnasium as gym
import numpy as np
import pytest
from models import SIGMA, A, B, awkward, linear_quadratic, riccati

from fbsde_gym import FBSDEAgent, ILQRAgent, MPCAgent, Problem, evaluate, namespace, run_benchmark
from fbsde_gym.checks import InputError
from fbsde_gym.control.controller import Controller
from fbsde_gym.solver.engines.compiled.engine import CompiledEngine
from fbsde_gym.solver.fbsde import FBSDE, RolloutParameters
from fbsde_gym.solver.sampling import Sampler

RIG, C, NOISE, SPREAD, DT = "FBSDECartPoleRig-v0", np.array([[1.0, 0.5]]), 0.2, np.array([0.6, 1.2]), 0.04


def sensed(delay):
    return linear_quadratic(
        observe=lambda x, t: x @ C.T, sensor_noise=NOISE, delay=delay, start_spread=SPREAD, integrator="euler"
    )


class LQG:
    """With the pending actions among the states, which is not how the package does it."""

    def __init__(self, delay):
        from models import Q_T, Q, R

        size = 2 + 2 * delay
        whole = np.eye(size, size + 2, 2)
        whole[:2, :4] = np.hstack([np.eye(2) + A * DT, B * DT])
        self.F, self.H, weights = whole[:, :size], whole[:, size:], np.zeros((size + 2, size + 2))
        weights[:2, :2], weights[2:4, 2:4] = Q * DT, R * DT
        self.gains, V = [], np.pad(Q_T, (0, 2 * delay))
        for _ in range(25):
            W = weights + whole.T @ V @ whole
            self.gains.insert(0, K := np.linalg.pinv(W[size:, size:]) @ W[size:, :size])
            V = W[:size, :size] - W[:size, size:] @ K

    def predict(self, observations, state=None, **_):
        size = len(self.F)
        k, mean, P = state or (0, np.pad([[1.5, -1.0]], [(0, 0), (0, size - 2)]), np.diag(SPREAD**2 / 3))
        L = P @ C.T / (C @ P @ C.T + NOISE**2)
        mean = mean + (observations[:, :1] - mean[:, :2] @ C.T) @ np.pad(L.T, [(0, 0), (0, size - 2)])
        u, F = -mean @ self.gains[k].T, self.F[:2, :2]
        return u, (k + 1, mean @ self.F.T + u @ self.H.T, F @ (P - L @ C @ P) @ F.T + SIGMA @ SIGMA.T * DT)


@pytest.mark.parametrize("delay", [0, 3])
def test_on_a_linear_problem_every_loop_is_lqg(delay):
    problem = sensed(delay)
    best = evaluate(LQG(delay), problem, 4096)
    if not delay:
        np.testing.assert_allclose(LQG(0).gains, riccati()[2], rtol=1e-9)
    for planner in (ILQRAgent, MPCAgent):
        np.testing.assert_allclose(
            evaluate(planner(problem).learn(), problem, 8).controls, best.controls[:8], atol=0.02
        )
    agent = FBSDEAgent(problem).learn()
    assert evaluate(agent, problem, 4096).mean_cost == pytest.approx(best.mean_cost, rel=0.002)
    assert agent.value == pytest.approx(best.mean_cost, abs=3 * best.standard_error)
    assert agent.diagnosis.ok
    assert agent.diagnosis.informed_cost < agent.diagnosis.costs["policy"]


@pytest.mark.parametrize(
    "changes",
    [{"delay": 2}, {"delay": 2, "observe": lambda x, t: x[..., :2] ** 3 + t, "sensor_noise": [0.1, 0.3]}],
    ids=["delay", "sensors"],
)
@pytest.mark.slow
def test_the_engines_loop_costs_what_the_environments_does(changes):
    problem = awkward(jumps={"rate": 1, "mean": 0.1, "std": 0.2}, start_spread=0.3, **changes)
    agent = FBSDEAgent(problem, cvar=0.5, warm_start=False).learn(60)
    state = agent._state
    policy, loop = state.policy, FBSDE(problem.fully_observed, state.head, through=state.controller(problem))
    starts, noise, _ = Sampler(loop, np.random.default_rng(0)).draw(20_000)
    J = CompiledEngine(loop, policy.architecture, 1).forward(policy, starts, noise, RolloutParameters(), False).J
    result = evaluate(agent, problem, 10_000)
    assert J.mean() == pytest.approx(result.mean_cost, abs=4 * result.standard_error)
    assert J.std() == pytest.approx(result.costs.std(), rel=0.1)


def test_the_traced_filter_is_the_one_by_differences():
    controller = Controller(gym.make(RIG).unwrapped.problem)
    rng, memory = np.random.default_rng(0), np.zeros((4, controller.memory.size))
    for k in range(6):
        steps, seen, u = np.full(4, k), rng.normal(0, 0.001, (4, 3)), rng.normal(0, 0.5, (4, 1))
        applied, aim = np.nan * u, u[:, :0]
        context = controller.stages["before"](steps, memory, seen, applied)
        np.testing.assert_allclose(context, controller.before(memory, seen, applied, 0.02 * k), rtol=1e-5, atol=1e-11)
        result = controller.stages["after"](steps, context, u, aim)
        np.testing.assert_allclose(result, controller.after(context, u, aim, 0.02 * k), rtol=1e-4, atol=1e-11)
        memory = controller.result.part(result, "memory")


def test_an_exact_sensor_is_believed_wherever_the_plant_starts():
    agent, told = (ILQRAgent(linear_quadratic(**changes)).learn() for changes in ({"observe": [0, 1]}, {}))
    for observation in ([1.5, -1, 0], [-30, 4, 0]):
        np.testing.assert_allclose(agent.predict(observation)[0], told.predict(observation)[0], rtol=1e-4)


def test_the_rigs_agent_finds_the_mass_and_swings_up_on_finer_steps(cli):
    agent, env = FBSDEAgent.pretrained(RIG), gym.make(RIG, substeps=5)
    assert evaluate(agent, env, 2048).mean_cost < 27
    errors = []
    for seed in range(8):
        observation, state = env.reset(seed=seed)[0], None
        for _ in range(70):
            action, state = agent.predict(observation, state)
            observation = env.step(action)[0]
        errors.append(1 + 0.15 * state[-1][0, 5] - env.unwrapped.constants["cart_mass"])
    assert np.abs(errors).max() < 0.04
    with pytest.raises(InputError, match="mid-episode without its state"):
        agent.predict(observation)
    code, printed = cli("evaluate", RIG, "--episodes", 64, "--set", "vary={cart_mass=[0.9,1.0]}")
    assert (code, "cart_mass [0.9, 1]" in printed) == (0, True)


@pytest.mark.slow
def test_default_training_solves_the_rig(whole_search):
    agent = FBSDEAgent(RIG, seed=1).learn()
    assert agent.diagnosis.ok
    assert evaluate(agent, gym.make(RIG, substeps=5), 4096).mean_cost < 27


def test_a_checkpoint_acts_the_same_and_trains_on_behind_its_estimator(tmp_path):
    agent = FBSDEAgent(sensed(3)).learn()
    agent.save(tmp_path / "agent")
    loaded = FBSDEAgent.load(tmp_path / "agent", sensed(3))
    np.testing.assert_array_equal(*(evaluate(each, sensed(3), 4).costs for each in (agent, loaded)))
    assert loaded.learn(5).iterations == agent.iterations + 5
    assert loaded.value == pytest.approx(agent.value, rel=0.01)
    assert loaded.value_at([[1.5, -1], [4, 0]], 64).argmax() == 1
    for other in (sensed(2), sensed(3).replace(sensor_noise=0.3), sensed(3).replace(observe=[0])):
        with pytest.raises(InputError, match="another task"):
            FBSDEAgent.load(tmp_path / "agent", other)


def test_a_benchmark_runs_behind_the_estimator(tmp_path):
    result = run_benchmark(sensed(1), ["ilqr", "dp"], 1, out=tmp_path, episodes=256, progress=False)
    (row,) = result.rows
    assert row["mean_cost"] == pytest.approx(evaluate(LQG(1), sensed(1), 256).mean_cost, rel=1e-3)


def cart(**changes):
    """In millimetres. Its third state is a temperature that nothing depends on."""

    def q(x):
        return 1e-5 * x[..., 0] ** 2 + 1e-6 * x[..., 1] ** 2

    arguments = {"G": [[0], [1e3], [0]], "Sigma": np.diag([0, 200, 1]), "R": 0.1, "x0": [0, 0, 20], "horizon": 2}
    return Problem(
        f=lambda x, t: namespace(x).stack([x[..., 1], 0.0, 20 - x[..., 2]], axis=-1),
        **arguments | {"q": q, "g": q, "dt": 0.1, "start_spread": [1e3, 0, 3], "integrator": "euler"} | changes,
    )


@pytest.mark.parametrize(("observe", "noise"), [([1], 10), ([1, 2], 0), ([0, 1], [1e5, 10])])
def test_a_state_that_matters_and_that_the_sensors_cannot_see_is_named(observe, noise):
    with pytest.warns(UserWarning, match=r"The sensors cannot see x\[0\]"):
        FBSDEAgent(cart(observe=observe, sensor_noise=noise)).learn(1)


def test_a_state_that_does_not_matter_may_go_unseen():
    diagnosis = FBSDEAgent(cart(observe=[0], sensor_noise=200)).learn(1).diagnosis
    assert diagnosis.ok
    assert diagnosis.costs["policy"] > 1.05 * diagnosis.informed_cost


def test_a_filter_that_takes_the_wrong_branch_is_warned_of():
    problem = cart(observe=lambda x: x[..., 0] ** 2, sensor_noise=100, x0=[400, 0, 20])
    with pytest.warns(UserWarning, match=r"loses track of x\[[01]\]"):
        FBSDEAgent(problem).learn(1)
