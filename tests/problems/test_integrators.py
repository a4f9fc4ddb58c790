"""The integrators against closed forms, and the solvers on them against the exact sampled-data Riccati solution."""

import pickle
from itertools import product

import gymnasium as gym
import numpy as np
import pytest
from models import PD, cost_of, slider
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from fbsde_gym import DPAgent, FBSDEAgent, ILQRAgent, MPCAgent, Problem, SDEEnv, evaluate, namespace

SPRING, PUSH, WEIGHTS = np.array([[0, 1], [-25.0, -0.1]]), np.array([[0], [1.0]]), np.array([25.0, 1])


def spring(**changes):
    def q(x):
        return x**2 @ WEIGHTS

    task = {"G": PUSH, "Sigma": 0.5 * PUSH, "q": q, "g": q, "R": 0.5, "x0": [0.4, 0], "horizon": 2, "dt": 0.08}
    return Problem(f=lambda x, t: x @ SPRING.T, **task | changes)


def best_spring_cost(steps=25, dt=0.08):
    """In continuous time with the control held, by quadrature of the matrix exponential."""
    held, (nodes, shares) = np.block([[SPRING, PUSH], [np.zeros(3)]]), np.polynomial.legendre.leggauss(8)
    stage, covariance, noise_cost = np.zeros((3, 3)), np.zeros((2, 2)), 0.0
    for t, share in zip((nodes + 1) * dt / 2, shares * dt / 2, strict=True):
        flow = expm(held * t)
        stage += share * flow.T @ np.diag([*WEIGHTS, 0.25]) @ flow
        covariance += share * 0.25 * np.outer(flow[:2, 1], flow[:2, 1])
        noise_cost += share * (dt - t) * 0.25 * flow[:2, 1] ** 2 @ WEIGHTS
    P, constant, step = np.diag(WEIGHTS), 0.0, expm(held * dt)[:2]
    for _ in range(steps):
        Q, constant = stage + step.T @ P @ step, constant + noise_cost + np.trace(P @ covariance)
        P = Q[:2, :2] - np.outer(Q[2, :2], Q[2, :2]) / Q[2, 2]
    return 0.16 * P[0, 0] + constant


def order(errors):
    return -np.polyfit(np.arange(len(errors)), np.log2(np.abs(errors)), 1)[0]


@pytest.mark.parametrize(("integrator", "expected"), [("euler", 1), ("rk4", 4)])
def test_the_state_and_the_cost_converge_at_the_rules_order(integrator, expected):
    def f(x, t):
        return np.cos(3 * t) - namespace(x).sin(2 * x)

    def q(x, t):
        return (1 + t) * x[..., 0] ** 2

    exact = solve_ivp(
        lambda t, y: [f(y[:1], t)[0] + 0.3, q(y[:1], t) + 0.009], (0.5, 1), [1, 0], rtol=1e-12, atol=1e-13
    )
    problems = [slider(f=f, q=q, dt=0.5, integrator=integrator, substeps=count) for count in (8, 16, 32)]
    errors = [np.append(*each.step(np.ones(1), np.array([0.3]), None, 0.5)) - exact.y[:, -1] for each in problems]
    assert order(errors) == pytest.approx([expected] * 2, abs=0.25)


def moments(problem):
    """E x[N] and E x[N]² for dx = a x dt + (b x + c) dw, by quadrature over each increment. They close exactly."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(3)
    grid = np.array(list(product(range(3), repeat=problem.increment_dim)))
    dw, chances, mean, square = nodes[grid] * problem.scheme.h**0.5, (weights / weights.sum())[grid].prod(1), 1.0, 1.0
    for t in problem.times:
        zero, one = (problem.step(np.full((len(dw), 1), x), np.zeros(1), dw, t)[0][:, 0] for x in (0.0, 1.0))
        gain = one - zero
        mean, square = chances @ (gain * mean + zero), chances @ (gain**2 * square + 2 * gain * zero * mean + zero**2)
    return np.array([mean, square])


@pytest.mark.parametrize("refined", ["dt", "substeps"])
@pytest.mark.parametrize(
    ("integrator", "Sigma", "square", "orders"),
    [
        ("euler", 0.8, np.exp(-1) + 0.64 * (1 - np.exp(-1)), [1, 1]),
        ("rk4", 0.8, np.exp(-1) + 0.64 * (1 - np.exp(-1)), [4, 2]),
        ("euler", lambda x, t: 0.8 * x[..., None], np.exp(-1 + 0.64), [1, 1]),
        ("rk4", lambda x, t: 0.8 * x[..., None], np.exp(-1 + 0.64), [4, 1]),
    ],
)
def test_the_moments_converge_to_itos(integrator, Sigma, square, orders, refined):
    task = slider(f=lambda x, t: -0.5 * x, Sigma=Sigma, integrator=integrator, dt=0.125)
    problems = [task.replace(**{refined: count if refined == "substeps" else 0.125 / count}) for count in (1, 2, 4)]
    assert order([moments(each) - [np.exp(-0.5), square] for each in problems]) == pytest.approx(orders, abs=0.15)


def test_one_increment_for_all_substeps_keeps_itos_mean():
    problem, dw = slider(Sigma=lambda x, t: 3 * x[..., None], integrator="rk4", substeps=5), np.array([[0.3], [-0.3]])
    assert problem.step(np.ones((2, 1)), np.zeros(1), dw, 0.0)[0][:, 0] == pytest.approx([1.9, 0.1])
    with pytest.raises(ValueError, match=r"dw must have shape \(..., 1\) or \(..., 5\)"):
        problem.step(np.ones(1), np.zeros(1), np.zeros(2), 0.0)


def test_substeps_fill_in_the_same_brownian_path():
    """A fast state forgets all but the last of a step's noise, and a slow one sums it."""
    task = {"f": lambda x, t: x * [0, -100], "G": [[1], [0]], "Sigma": np.eye(2), "x0": [0, 0], "horizon": 0.2}
    still = ILQRAgent(slider(q=0, **task)).learn()
    coarse, fine = (evaluate(still, slider(**task, **how), 2000) for how in ({}, {"integrator": "rk4", "substeps": 32}))
    np.testing.assert_allclose(fine.states[..., 0], coarse.states[..., 0], atol=1e-12)
    assert fine.states[:, -1, 1].var() == pytest.approx(1 / 200, rel=0.1)


@pytest.mark.parametrize("how", [{"integrator": "rk4"}, {"integrator": "rk4", "substeps": 2}])
@pytest.mark.slow
def test_every_solver_meets_the_optimum_of_continuous_time(how):
    problem, plant, best = spring(**how), spring(integrator="rk4", substeps=6), best_spring_cost()
    agent, plan = FBSDEAgent(problem, engine="compiled").learn(), ILQRAgent(problem).learn()
    assert agent.value == pytest.approx(best, rel=0.003)
    assert agent.diagnosis.ok
    assert DPAgent(problem, points=41).learn().value == pytest.approx(best, rel=0.01)
    on_the_plant = evaluate(plan, plant, 4096)
    assert on_the_plant.mean_cost == pytest.approx(best, abs=3 * on_the_plant.standard_error)
    for other in (agent, MPCAgent(problem)):
        assert evaluate(other, plant, 16).costs == pytest.approx(on_the_plant.costs[:16], rel=0.01)


@pytest.mark.parametrize("criterion", [{"cvar": 0.5}, {"risk_aversion": 0.3}])
def test_a_criterion_has_the_same_value_in_the_engine_and_the_environment(criterion):
    problem = spring(integrator="rk4", substeps=2)
    agent = FBSDEAgent(problem, **criterion).learn(200)
    result = evaluate(agent, problem, 8192)
    measured = np.sort(result.costs)[4096:].mean() if "cvar" in criterion else result.entropic_risk(0.3)
    assert agent.value == pytest.approx(measured, rel=0.015)


def test_the_single_and_the_batched_environment_agree_with_gusts_and_substeps():
    env = gym.make("FBSDEPendulumGusts-v0", integrator="rk4", substeps=3)
    result = evaluate(PD, env, 3)
    assert [cost_of(PD, env, seed) for seed in result.seeds] == pytest.approx(result.costs, rel=1e-6)
    np.testing.assert_array_equal(result.jumped, evaluate(PD, "FBSDEPendulumGusts-v0", 3).jumped)


def test_an_episode_that_overflows_within_a_step_has_a_finite_cost():
    problem = slider(f=lambda x, t: x**9, x0=[3.0], integrator="rk4", substeps=2, u_scale=1, state_limit=100)
    still = FBSDEAgent(problem)
    assert evaluate(still, problem, 2).costs == pytest.approx(0.1 + 0.9 * 98**2, rel=0.01)
    assert still.value_at([3.0]) == pytest.approx(0.1 + 0.9 * 98**2, rel=0.01)


def test_a_table_is_held_for_each_step_and_one_that_overruns_is_refused():
    table = np.arange(10.0)
    problem = slider(f=lambda x, t: table[int(t / 0.1 + 1e-10)] + 0 * x, integrator="rk4", substeps=2)
    assert [problem.step(np.zeros(1), np.zeros(1), None, t)[0][0] for t in problem.times] == pytest.approx(table / 10)
    with pytest.raises(ValueError, match="called between the steps"):
        problem.replace(f=lambda x, t: table[round(t / 0.1)] + 0 * x)
    assert FBSDEAgent(slider(f=lambda x, t: table[round(t / 0.1)] + 0 * x)).learn(1).diagnosis.finer_steps_cost is None


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"integrator": "rk45"}, "rk4"), *(({"substeps": count}, "from 1 to 64") for count in (0, 65, 1.5, True))],
)
def test_a_bad_integrator_is_refused(changes, message):
    for make in (slider, lambda **given: gym.make("FBSDEPendulum-v0", **given)):
        with pytest.raises(ValueError, match=message):
            make(**changes)


def test_the_integrator_passes_through_task_files_checkpoints_and_the_command_line(cli, tmp_path):
    (tmp_path / "task.toml").write_text('system = "pendulum"\nintegrator = "rk4"\nsubsteps = 2\nhorizon = 0.2')
    assert cli("train", "task.toml", "--out", "agent.safetensors")[0] == 0
    agent = FBSDEAgent.load("agent.safetensors")
    for problem in (agent.problem, pickle.loads(pickle.dumps(agent.problem)), SDEEnv("task.toml", mass=3).problem):
        assert (problem.integrator, problem.substeps) == ("rk4", 2)
    with pytest.raises(ValueError, match="differs in integrator"):
        FBSDEAgent.load("agent.safetensors", SDEEnv("task.toml", substeps=1))


@pytest.mark.slow
def test_a_fit_finds_the_drift_and_the_noise_of_continuous_time(tmp_path):
    rng, plant = np.random.default_rng(0), spring(integrator="rk4", substeps=4)
    x, u = rng.normal(0, [0.4, 2], (10_000, 2)), rng.normal(0, 3, (10_000, 1))
    x_next = plant.step(x, u, rng.normal(0, 0.02**0.5, (10_000, 4)), 0.0)[0]
    known = {"cost": plant.cost, "g": plant.g, "x0": plant.x0, "horizon": 2, "dt": 0.08}
    model = Problem.from_data(x, u, x_next, integrator="rk4", **known)
    np.testing.assert_allclose(model.drift(np.eye(2), np.zeros(1)).T, SPRING, atol=0.2)  # Euler's fit is off by 1
    assert np.linalg.norm(model.diffusion(x[0], u[0]), axis=1) == pytest.approx([0, 0.5], abs=0.02)

    FBSDEAgent(model).save(tmp_path / "agent")
    loaded = FBSDEAgent.load(tmp_path / "agent").problem
    np.testing.assert_allclose(*(each.step(x[:9], u[:9], None, 0.0)[0] for each in (loaded, plant)), atol=0.02)
    with pytest.raises(ValueError, match="fitted for its own integrator"):
        model.replace(integrator="euler")


def test_coarse_steps_are_warned_of_unless_euler_was_chosen_and_always_on_export(tmp_path):
    with pytest.warns(UserWarning, match='too coarse.*integrator="rk4"'):
        FBSDEAgent(spring()).learn()
    agent = FBSDEAgent(spring(integrator="euler")).learn()
    on_the_plant = evaluate(agent, spring(integrator="rk4", substeps=6), 2048).mean_cost
    assert agent.diagnosis.ok
    assert agent.diagnosis.finer_steps_cost == pytest.approx(on_the_plant, rel=0.05)
    assert on_the_plant > 1.1 * best_spring_cost()
    assert "on finer steps" in str(agent.diagnosis)
    with pytest.warns(UserWarning, match="too coarse"):
        agent.export_onnx(tmp_path / "agent.onnx")


def test_rk4_can_be_too_coarse_too_and_a_constant_does_not_hide_that():
    with pytest.warns(UserWarning, match="too coarse.*substeps=4"):
        FBSDEAgent(spring(integrator="rk4", dt=0.5, R=50, g=lambda x: 1e4 + x**2 @ WEIGHTS)).learn()


def test_a_short_sum_that_is_off_the_integral_is_no_reason_to_warn():
    agent = FBSDEAgent(slider()).learn()
    assert agent.diagnosis.finer_steps_cost < 0.9 * agent.diagnosis.costs["policy"]
    assert agent.diagnosis.ok
    assert (
        evaluate(agent, plant := slider(integrator="rk4")).mean_cost
        < 1.02 * evaluate(ILQRAgent(plant).learn(), plant).mean_cost
    )
