"""Every example, held to what it claims."""

import re
import runpy
from pathlib import Path

import mujoco
import numpy as np
import pytest
from exported import Compiled
from models import BEST_KNOWN
from PIL import Image
from scipy import stats

from fbsde_gym import FBSDEAgent, ILQRAgent, evaluate
from fbsde_gym.solver.recipe import POLICY_ITERATION, SEARCH

ROOT = Path(__file__).parent.parent


@pytest.fixture
def example(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    return lambda name: runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def test_every_example_has_a_test():
    assert all(f"def test_{path.stem}(" in Path(__file__).read_text() for path in ROOT.glob("examples/[!_]*"))


def test_linear_quadratic(example):
    script = example("linear_quadratic")
    assert script["riccati_value"](10**6) == pytest.approx(9.6493, abs=2e-4)
    assert script["main"](None, 8192).mean_cost == pytest.approx(script["riccati_value"](100), rel=0.01)


@pytest.mark.slow
def test_hjb_100d(example):
    script = example("hjb_100d")
    assert [script["exact_value"](strength) for strength in (1, 10)] == pytest.approx([4.5902, 4.4929], abs=1e-4)
    assert script["main"](50, 4096).mean_cost == pytest.approx(4.4929, rel=0.005)


@pytest.mark.slow
def test_two_link_arm(example):
    results = example("two_link_arm")["main"]()
    assert results["FBSDE"].mean_cost < 1.02 * results["iLQR"].mean_cost
    assert results["FBSDE"].success_rate > 0.9


@pytest.mark.slow
def test_many_starts(example):
    results = example("many_starts")["main"](None, 81, 8192)
    assert results["FBSDE"].mean_cost < 1.015 * results["grid DP"].mean_cost < 16
    assert Image.open("out/many_starts.png").width > 500


@pytest.mark.slow
def test_own_agent(example):
    best, ours = example("own_agent")["main"](seeds=1).tables["FBSDEPendulum-v0"]
    assert (best.agent, ours.agent) == ("ilqr", "PD control")
    assert 0 < ours.gap < 1


# Found by Riccati's recursion, grid DP and quadrature, independently of the gallery's own references.
ANSWERS = {"liquidation": 1.55528e6, "thermostat": 207_607, "tracking": 2.8231, "balance": 0.94230, "heat": 0.146859}
ANSWERS |= {
    "van_der_pol": 3.1096,
    "double_well": 9.035,
    "merton": 0.9584,
    "weak_brake": 11.424,
    "vectored_thrust": 11.248,
}


@pytest.fixture
def gallery(example, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples/gallery")
    return example("gallery/table")


@pytest.mark.parametrize("name", ANSWERS)
@pytest.mark.slow
def test_gallery(gallery, name):
    problem, reference = gallery["GALLERY"][name]()
    agent = FBSDEAgent(problem, seed=7).learn()
    assert agent.value == pytest.approx(ANSWERS[name], rel=0.01)
    assert agent.diagnosis.ok
    if problem.state_dim != 2 or name in ("liquidation", "thermostat", "tracking"):  # the other grids are slow
        assert reference() == pytest.approx(ANSWERS[name], rel=5e-4)
    if name == "merton":
        assert agent.control([[0.9], [1.0], [1.2]], 0.5) == pytest.approx(0.75, rel=0.05)


@pytest.mark.slow
def test_the_gallerys_table_and_its_acrobot(gallery, capsys):
    with pytest.warns(UserWarning, match="too coarse"):
        gaps = gallery["main"](["acrobot", "procurement"])
    assert abs(np.hstack([*gaps.values()])).max() < 0.02
    assert re.search(r"\| acrobot \| 3[0-7]\.", capsys.readouterr().out)


@pytest.mark.parametrize(("name", "best"), [("five_wells", 5 * ANSWERS["double_well"]), ("four_gates", 2 * 2.062)])
@pytest.mark.slow
def test_the_search_finds_the_strategies_that_a_plan_misses(gallery, monkeypatch, name, best):
    monkeypatch.setitem(vars(SEARCH), "iterations", 1500)
    problem, reference = gallery["GALLERY"][name]()
    assert reference() == pytest.approx(best, rel=1e-3)
    agent = FBSDEAgent(problem, init="actor_critic").learn(1)
    assert agent.value == pytest.approx(best, rel=0.05)
    if name == "five_wells":
        assert abs(runpy.run_path(str(ROOT / "examples/gallery/wells_plot.py"))["main"](agent)).max() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "best"),
    # The rocket's is in continuous time (Dolan, Moré and Munson, COPS 3.0). The shop's is the newsvendor's formula.
    [
        ("goddard", -6371 * 0.01283),
        ("lost_sales", 2 * (25 + 26 * 20 * 4.45 * stats.norm.pdf(stats.norm.ppf(3.95 / 4.45)) + 0.05 * 26 * 58)),
    ],
)
def test_the_gallerys_free_final_time_and_its_needless_warning(gallery, whole_search, name, best):
    problem, reference = gallery["GALLERY"][name]()
    agent = FBSDEAgent(problem, seed=7).learn()
    assert agent.value == pytest.approx(reference(), rel=0.01)
    assert agent.value == pytest.approx(best, rel=0.02)
    assert agent.diagnosis.ok


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 4])
def test_a_small_goal_that_random_policies_miss_is_reached(gallery, monkeypatch, seed):
    monkeypatch.setitem(vars(POLICY_ITERATION), "iterations", 250)
    assert FBSDEAgent(gallery["GALLERY"]["least_time"]()[0], seed=seed).learn().value < 1.02 * 2.675  # by grid DP


@pytest.mark.slow
def test_the_gallerys_exercise_boundary_and_order_levels(gallery, whole_search):
    boundaries, levels = runpy.run_path(str(ROOT / "examples/gallery/borders_plot.py"))["main"]()
    assert np.abs(np.subtract(*boundaries)).mean() < 0.4
    assert levels[0] == pytest.approx(levels[1], abs=8)
    assert -gallery["GALLERY"]["american_put"]()[1]() == pytest.approx(4.478, abs=0.015)  # Longstaff and Schwartz's


RETURNS = {"MountainCar-v0": -99, "MountainCarContinuous-v0": 98}
RETURNS |= {"InvertedDoublePendulum-v5": 9355, "Swimmer-v5": 345}


@pytest.mark.slow
@pytest.mark.parametrize("name", RETURNS)
def test_gymnasium_tasks(example, whole_search, name):
    assert example("gymnasium_tasks")["main"](name)[0] >= RETURNS[name]


@pytest.mark.slow
def test_arm(example):
    """The exported C drives MuJoCo's own arm."""
    script, model = example("arm"), mujoco.MjModel.from_xml_path(str(ROOT / "examples/arm.xml"))
    assert script["agent"].diagnosis.ok
    assert Image.open("out/arm.gif").n_frames > 20
    pilot, data, memory = Compiled(Path("out/arm.c"), "-O0"), mujoco.MjData(model), None
    data.qpos = script["home"][:4]
    for goal in ([0.3, 0.25, 0.15], [0.42, -0.2, 0.4]):
        for _ in range(150):
            data.ctrl, memory = pilot.predict([*data.qpos, *data.qvel, *goal], memory)
            mujoco.mj_step(model, data, 5)
        assert data.site("tool").xpos == pytest.approx(goal, abs=0.002)


def test_the_grid_on_a_circle_agrees_with_ilqr_near_the_top(gallery):
    problem = gallery["GALLERY"]["weak_motor"]()[0].replace(x0=[2 * np.pi - 0.25, 0], start_spread=0, horizon=1)
    grid = gallery["strategies"].grid_on_a_circle(problem, fastest=1, points=(2000, 101))
    assert grid == pytest.approx(ILQRAgent(problem).learn().nominal_cost, rel=0.05)


@pytest.mark.slow
def test_any_goal(example):
    assert max(example("any_goal")["main"](goals=3)) < 0.003
    assert Image.open("out/any_goal.gif").n_frames > 20


@pytest.mark.slow
def test_figure_of_eight(example):
    assert example("figure_of_eight")["main"](20) < 0.1


@pytest.mark.slow
def test_robustness(example):
    # A push the other way makes a few episodes fall, and a sample of this size cannot tell how many.
    neutral, averse = example("robustness")["main"](2000, (0, 0.2), episodes=512, pushes=(0, 3)).values()
    assert averse[0] > neutral[0]
    assert averse[1] < neutral[1]


@pytest.mark.filterwarnings("ignore:The constraint looks infeasible")
@pytest.mark.slow
def test_state_constraints(example):
    (result,) = example("state_constraints")["main"](["speed_limit"], 2000, episodes=2048).values()
    assert result.violation_rate <= 0.01
    assert result.mean_cost < 13.6


@pytest.mark.slow
def test_mujoco_cartpole(example):
    euler, ours = example("mujoco_cartpole")["main"](episodes=500).values()
    assert euler.success_rate < 0.1 < 0.95 <= ours.success_rate
    assert Image.open("out/mujoco.gif").n_frames > 20


@pytest.mark.slow
def test_gymnasium_pendulum(example, whole_search):
    assert example("gymnasium_pendulum")["main"](episodes=500) > -141  # grid DP gives −137.6 on these seeds


@pytest.mark.slow
def test_shove(example):
    angles = example("shove")["main"]().states[0, :, 0]
    assert angles[100:230].min() < 0.5
    assert angles[230:].max() > 2 * np.pi - 0.5
    assert angles[[100, 230, -1]] == pytest.approx(np.pi, abs=0.25)


@pytest.mark.slow
def test_waypoints(example):
    assert max(example("waypoints")["main"]()) < 0.05
    assert Image.open("out/waypoints.gif").n_frames > 100


@pytest.mark.slow
def test_policy_gradient(example):
    assert example("policy_gradient")["main"]() < 1.02 * BEST_KNOWN["FBSDEPendulum-v0"]


@pytest.mark.slow
def test_paper_loss(example):
    script = example("paper_loss")
    cost = script["paths"].costs.mean().item()
    assert script["y0"].item() == pytest.approx(cost, rel=0.1)
    assert cost < 1.2 * BEST_KNOWN["FBSDEPendulum-v0"]


def test_heavy_pendulum():
    path = ROOT / "examples/heavy_pendulum.toml"
    assert evaluate(FBSDEAgent(path).learn(700), path).success_rate > 0.85
