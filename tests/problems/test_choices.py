"""A finite set of controls: the spaces, the Hamiltonian's minimiser, the baselines and the task files."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from models import Constant, linear_quadratic, slider

from fbsde_gym import DPAgent, FBSDEAgent, ILQRAgent, MPCAgent, SB3Agent, SDEEnv, SDEVectorEnv, evaluate, run_benchmark
from fbsde_gym.checks import InputError

GEARS = [[0, 0], [1, -1], [-2, 0.5]]


def relay(**changes):
    return slider(**{"choices": [-1, 0, 2], "integrator": "euler"} | changes)


def test_an_action_is_the_index_of_a_choice():
    env, plain = SDEEnv(linear_quadratic(choices=GEARS)), SDEEnv(linear_quadratic())
    envs = SDEVectorEnv(env.problem, num_envs=1)
    assert env.action_space == envs.single_action_space == gym.spaces.Discrete(3)
    for each in (env, plain, envs):
        each.reset(seed=0)
    for index in (2, np.int64(1), np.array(0)):
        expected = np.hstack(plain.step(np.array(GEARS[int(index)], float))[:2])
        np.testing.assert_allclose(np.hstack(env.step(index)[:2]), expected)
        np.testing.assert_allclose(np.column_stack(envs.step(np.array([index]))[:2])[0], expected, rtol=1e-6)
    assert (evaluate(Constant(2), env, 2).controls == GEARS[2]).all()
    check_env(env, skip_render_check=True)


def test_the_law_is_the_least_of_the_hamiltonian_over_the_choices():
    problem, rng = linear_quadratic(choices=GEARS), np.random.default_rng(0)
    x, slopes, table = rng.normal(size=(200, 2)), 2 * rng.normal(size=(200, 2)), np.array(GEARS, float)
    hamiltonians = [problem.cost(x, u) + (slopes * problem.drift(x, u)).sum(-1) for u in table]
    chosen = problem.optimal_control(x, slopes @ problem.Sigma(problem.x0))
    np.testing.assert_array_equal(chosen, table[np.argmin(hamiltonians, axis=0)])
    assert len(np.unique(chosen, axis=0)) == 3


def stepped(action):
    env = SDEEnv(relay())
    env.reset()
    env.step(action)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: relay(choices=[1]), "from 2 to 256"),
        (lambda: relay(choices=[0, 1, 0]), "twice"),
        (lambda: relay(choices=GEARS), r"shape \(k, 1\)"),
        (lambda: relay(u_bounds=(-1, 1)), r"\[2.0\] is beyond u_bounds"),
        (lambda: relay(u0=0.5), "none of the choices"),
        (lambda: relay(du_max=1), "use du_weight"),
        (lambda: stepped(3), "index of a choice"),
        (lambda: stepped(-1), "index of a choice"),
        (lambda: stepped([0.5]), "index of a choice"),
        (lambda: ILQRAgent(relay()).learn(), "take no choices"),
        (lambda: MPCAgent(relay()), "take no choices"),
        (lambda: SB3Agent(relay(), "sac"), "takes no choices"),
        (lambda: FBSDEAgent(relay(), risk_aversion=0.1), "does not combine with risk_aversion"),
        (lambda: evaluate(FBSDEAgent(relay()), relay(choices=[-1, 0, 3])), "differ in their choices"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_dp_matches_the_best_of_all_sequences():
    problem = relay(Sigma=0, horizon=0.6, dt=0.1, goal=0.7)
    x, costs = problem.x0[None], np.zeros(1)
    for t in problem.times:
        x, paid = problem.step(x.repeat(3, axis=0), np.tile(problem.choices, (len(x), 1)), None, t)
        costs = costs.repeat(3) + paid
    assert evaluate(DPAgent(problem).learn(), problem, 1).mean_cost == pytest.approx((costs + problem.g(x)).min())


def test_ppo_learns_among_choices_and_is_stored(tmp_path):
    agent = SB3Agent(problem := relay(), "ppo").learn(30_000)
    best, idle, ours = (evaluate(each, problem, 256) for each in (DPAgent(problem).learn(), Constant(1), agent))
    assert ours.mean_cost - best.mean_cost < 0.2 * (idle.mean_cost - best.mean_cost)
    agent.save(tmp_path / "ppo.safetensors")
    assert evaluate(SB3Agent.load(tmp_path / "ppo.safetensors", problem), problem, 256).mean_cost == ours.mean_cost


@pytest.mark.slow
def test_the_benchmark_enters_only_the_agents_that_take_choices(tmp_path):
    problem = relay(terminate=lambda x: x[..., 0] - 1.5, name="relay")
    report = run_benchmark([problem], ["fbsde", "dp", "ilqr", "mpc", "sac"], quick=True, out=tmp_path)
    rows = {row.agent: row for row in report.tables["relay"]}
    assert set(rows) == {"fbsde-fc", "dp"}
    assert abs(rows["fbsde-fc"].gap) < 0.03


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_task_file_gives_choices_to_the_command_line(cli, tmp_path):
    (tmp_path / "relay.toml").write_text('system = "pendulum"\nchoices = [-12, 0, 12]\n')
    assert cli("train", "relay.toml", "--iterations", 200, "--out", "relay.safetensors")[0] == 0
    assert cli("render", "relay.safetensors", "--out", "relay.gif")[0] == 0
    result = evaluate(agent := FBSDEAgent.load("relay.safetensors"), agent.problem, 16)
    assert {12} < set(result.controls.ravel()) <= {-12, 0, 12}
    assert result.mean_cost < 0.5 * evaluate(Constant(1), agent.problem, 16).mean_cost
