"""Parameters, disturbances and the rate limit, in the problem and its environments."""

import math
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st
from models import heater

from fbsde_gym import (
    DPAgent,
    FBSDEAgent,
    ILQRAgent,
    MPCAgent,
    Problem,
    SDEEnv,
    SDEVectorEnv,
    evaluate,
    make_sb3_env,
    plot_trajectories,
)
from fbsde_gym.checks import InputError


def quiet(**changes):
    return heater(diffusion=0, sensor_noise=0, **changes)


def test_a_step_has_the_disturbance_and_the_set_point_and_pays_for_its_move():
    env = SDEEnv(quiet())
    seen, _ = env.reset(seed=0, options={"state": [50, 30], "parameters": {"wanted": 55}, "disturbances": [0.25, 0]})
    assert seen.tolist() == [30, 55]
    seen, reward, *_ = env.step([100.0])
    assert env.trajectory().controls.item() == 50
    assert env.state == pytest.approx([0.95 * 50 + 0.05 * 50 + 0.25, 0.2 * 50 + 0.8 * 30])
    assert reward == pytest.approx(-(5**2) - 0.01 * 10**2)
    assert env.set_parameters(wanted=42).tolist() == [seen[0], 42]
    env.set_disturbances([-0.1, 0])
    assert (env.parameter_values, env.disturbance_values.tolist()) == ({"wanted": pytest.approx(42)}, [-0.1, 0])
    assert env.step([50.0])[1] == pytest.approx(-((50.25 - 42) ** 2))


@given(st.lists(st.floats(-1e3, 1e3), min_size=3, max_size=12), st.integers(0, 2))
def test_the_rate_limit_and_the_bounds_hold_together(actions, delay):
    env = SDEEnv(LIMITED[delay])
    env.reset(seed=0)
    for action in actions:
        env.step([action])
    applied, last = env.trajectory().controls[:, 0], 95.0
    for got, asked in zip(applied, [95.0] * delay + actions, strict=False):
        last = np.clip(np.clip(asked, 0, 100), last - 10, last + 10)
        assert got == pytest.approx(last)


LIMITED = [heater(u0=95, delay=delay) for delay in range(3)]


def test_the_batch_repeats_the_single_environment_with_a_set_point_for_each_copy():
    batch, wanted = SDEVectorEnv(heater(), 3, render_mode="rgb_array"), [41.0, 55.0, 90.0]
    batch.reset(seed=4, options={"disturbances": [0.2, 0]})
    assert batch.set_parameters(wanted=wanted)[:, 1].tolist() == wanted
    seen, rewards, *_ = batch.step(np.full((3, 1), 45.0))
    for copy in range(3):
        single = SDEEnv(heater())
        single.reset(seed=4 + copy, options={"disturbances": [0.2, 0], "parameters": {"wanted": wanted[copy]}})
        own, reward, *_ = single.step([45.0])
        assert [*own, reward] == pytest.approx([*seen[copy], rewards[copy]])
    assert batch.parameter_values["wanted"] == pytest.approx(wanted)
    assert (batch.render_copy(0) != batch.render_copy(2)).any()


def test_episodes_draw_them_over_their_ranges_and_record_them(tmp_path):
    problem = pickle.loads(pickle.dumps(heater(cutoff=5)))
    check_env(SDEEnv(problem), skip_render_check=True)
    result = evaluate(ILQRAgent(problem, guesses=1).learn(), problem, 400)
    assert np.quantile(result.parameters["wanted"][:, 0], [0, 0.5, 1]) == pytest.approx([40, 55, 70], abs=2)
    assert np.quantile(result.disturbances[:, 0, 0], [0, 1]) == pytest.approx([-0.3, 0.3], abs=0.01)
    moves = np.diff(result.controls[..., 0], prepend=40)
    by_hand = (result.states[:, :-1, 0] - result.parameters["wanted"][:, :-1]) ** 2 + 0.01 * moves**2
    assert result.costs == pytest.approx(by_hand @ problem.weights)
    assert "wanted" in [axes.get_ylabel() for axes in plot_trajectories(result).axes]


def test_a_parameter_may_enter_the_dynamics_the_costs_and_the_constraint():
    problem = Problem(
        f=lambda x, t, load: load,
        G=np.eye(2),
        Sigma=np.zeros((2, 1)),
        q=lambda x, weight: weight * (x**2).sum(-1),
        g=lambda x, weight: 2 * weight + 0 * x[..., 0],
        R=1,
        constraint=lambda x, t, top: x[..., 0] - top,
        parameters={"load": ([-1, 0], [1, 0]), "weight": (1, 3), "top": (1, 2)},
        x0=[1, 2],
        horizon=0.5,
        dt=0.5,
    )
    env = SDEEnv(problem)
    seen, _ = env.reset(options={"parameters": {"load": [0.8, 4], "weight": 2.5, "top": 1.3}})
    assert seen == pytest.approx([1, 2, 0.8, 4, 2.5, 1.3, 0])
    _, reward, _, _, info = env.step([0.0, 0.0])
    assert (*env.state, reward, info["violated"]) == pytest.approx((1.4, 4, -2.5 * 5 * 0.5 - 5, True))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": {"wanted": (70, 40)}}, "is empty"),
        ({"parameters": {"wanted": (40, 40)}}, "is empty"),
        ({"parameters": {"wanted": ([1, 2], [3, 4, 5])}}, "each a number or k of them"),
        ({"parameters": {"wanted": (40, 70), "other": (0, 1)}}, "parameters names 'other'"),
        ({"parameters": ["wanted"]}, "a range for each name"),
        ({"vary": {"wanted": (40, 70)}}, "in both parameters"),
        ({"u0": 120}, "outside the control's bounds"),
        ({"du_max": -1}, "du_max must be positive"),
        ({"du_weight": -1}, "du_weight must be non-negative"),
        ({"disturbances": [-1, 0]}, "disturbances must be non-negative"),
        ({"disturbances": [1, 1]}, "cannot tell apart the disturbances of block and probe"),
        ({"disturbances": [0, 1], "observe": [0]}, "cannot see the disturbance of probe"),
    ],
)
def test_bad_arguments_are_refused_by_name(changes, message):
    with pytest.raises(InputError, match=message):
        heater(**changes)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_which_disturbances_can_be_told_apart_does_not_depend_on_units(unit):
    def cart(disturbances, observe):
        matrices = {"G": [[0], [1]], "Sigma": [[0], [0.1]], "f": lambda x, t: x @ np.array([[0, 0], [unit, 0]])}
        task = {"q": lambda x: x[..., 0] ** 2, "R": 1, "x0": [3 * unit, 0], "horizon": 1, "dt": 0.1}
        return Problem(**matrices, **task, disturbances=disturbances, observe=observe)

    assert cart([0, 1], lambda x: np.floor(x[..., :1] / unit * 10)).needs_filter
    assert cart([unit, 1], [0, 1]).needs_filter
    with pytest.raises(InputError, match=r"disturbance of x\[0\]"):
        cart([unit, 1], [0])


def test_bad_values_are_refused_and_change_nothing():
    env = SDEEnv(heater())
    before = env.reset(seed=0)[0]
    for call, message in [
        (lambda: env.set_parameters(wantd=3), "Did you mean 'wanted'"),
        (lambda: env.set_parameters(wanted=[1, 2]), "must have shape"),
        (lambda: env.set_parameters(wanted=math.nan), "must be finite"),
        (lambda: env.set_disturbances([0, 1]), "probe has no disturbance"),
        (lambda: SDEEnv("FBSDEPendulum-v0").reset(options={"parameters": {"a": 1}}), "has no parameters"),
        (lambda: DPAgent(heater(observe=None, sensor_noise=0, disturbances=0)), "Pass problem.fully_observed"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    assert env.set_parameters().tolist() == before.tolist()


def test_ilqr_and_mpc_follow_the_set_point_under_a_load():
    problem = quiet(cutoff=80)
    for agent in (ILQRAgent(problem, guesses=1).learn(), MPCAgent(problem, guesses=1, lookahead=25)):
        result = evaluate(agent, problem, 3)
        assert result.states[:, -1, 0] == pytest.approx(result.parameters["wanted"][:, -1], abs=0.02)


def test_model_free_learners_see_the_set_point_and_their_last_action():
    env = make_sb3_env(heater(observe=None, sensor_noise=0, disturbances=0), 2, stack="auto").venv
    seen = env.reset()
    assert seen[:, 2] == pytest.approx(env.env.parameter_values["wanted"])
    assert env.step(np.array([[0.25], [-0.5]]))[0][:, -1].tolist() == [0.25, -0.5]


def test_a_task_file_and_gym_make_take_them_and_a_checkpoint_keeps_them(cli, tmp_path):
    lines = ['system = "pendulum"', "du_max = 3", "u0 = 1", "disturbances = [0, 2]", "[parameters]", "mass = [1, 3]"]
    (tmp_path / "task.toml").write_text("\n".join([*lines, "target = [[2, 0], [4, 0]]"]))
    assert cli("train", "task.toml", "--iterations", 5, "--out", "a.safetensors")[0] == 0
    assert cli("evaluate", "a.safetensors", "--episodes", 4, "--plot", "a.png")[0] == 0
    ranges = {"mass": (1, 3), "target": ([2, 0], [4, 0])}
    env = gym.make("FBSDEPendulum-v0", du_max=3, u0=1, disturbances=[0, 2], parameters=ranges)
    agent, (seen, _) = FBSDEAgent.load("a.safetensors", env), env.reset(seed=0)
    assert seen.shape == (6,)
    assert -2 <= agent.predict(seen)[0].item() <= 4
    with pytest.raises(InputError, match="differs in du_max"):
        FBSDEAgent.load("a.safetensors", env.unwrapped.problem.replace(du_max=4))
