"""Every example, and the code in the README and the docs, held to what they claim."""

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
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from fbsde_gym import DPAgent, FBSDEAgent, ILQRAgent, evaluate
from fbsde_gym.solver.recipe import POLICY_ITERATION, SEARCH

ROOT = Path(__file__).parent.parent
PAGES = [
    path for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in path.read_text("utf-8")
]
SLOW_PAGES = "risk.md", "constraints.md", "learnt-dynamics.md", "tutorial.md", "own-problem.md", "plant.md", "ends.md"
SLOW_PAGES += "importing.md", "research.md"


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


def cost(agent, env, episodes=1024):
    return evaluate(agent, env, episodes).mean_cost


def check_the_readme(page, printed):
    assert cost(page["agent"], page["env"]) == pytest.approx(BEST_KNOWN["FBSDEPendulum-v0"], rel=0.005)
    assert "No sign of trouble" in printed


def check_the_interface(page, printed):
    assert page["info"]["is_success"]
    assert page["agent"].value == pytest.approx(BEST_KNOWN["FBSDEPendulum-v0"], rel=0.005)


def check_own_problem(page, printed):
    assert cost(page["agent"], page["room"]) == pytest.approx(DPAgent(page["room"]).learn().value, rel=0.005)
    assert page["share"] == pytest.approx(0.75, abs=0.05)
    changes = abs(np.diff(page["filling"].controls[..., 0], prepend=0))
    assert changes.max() == pytest.approx(0.2)
    assert page["filling"].mean_cost < 1.05 * cost(ILQRAgent(page["tank"]).learn(), page["tank"])


def check_the_jumps(page, printed):
    assert page["env"].unwrapped.problem.jumps == page["agent"].problem.jumps
    assert cost(page["agent"], page["env"], 4096) == pytest.approx(23.12, rel=0.06)  # by grid DP


def check_the_risk(page, printed):
    robust, neutral = page["robust"], BEST_KNOWN["FBSDECartPole-v0"]
    assert neutral < robust.value < 1.1 * neutral
    careful, best_mean = (
        evaluate(each, page["env"], 16_384) for each in (page["careful"], DPAgent(page["env"]).learn())
    )
    assert careful.tail_cost < 0.72 * best_mean.tail_cost
    assert careful.mean_cost > 1.2 * best_mean.mean_cost


def check_the_constraint(page, printed):
    free = FBSDEAgent.pretrained("FBSDEPendulumConstrained-v0")
    kept = evaluate(page["agent"], page["env"], 16_384)
    assert kept.violation_rate <= 0.01 < 0.9 < evaluate(free, page["env"]).violation_rate
    assert kept.mean_cost < 13.4


def check_the_learnt_model(page, printed):
    learnt = FBSDEAgent.load("learnt.safetensors")
    assert cost(learnt, page["true"]) == pytest.approx(BEST_KNOWN["FBSDEPendulumConstrained-v0"], rel=0.02)
    assert page["baking"].fit.free_run_error < 0.3
    assert evaluate(page["baker"], page["baking"], 8).states[:, -1, 0] == pytest.approx(70, abs=1)


def least_cost_of_the_tank(brim):
    """By dynamic programming on a grid of levels, and of the next level's mean."""
    levels = np.linspace(-1, 2, 601)
    following = np.minimum(levels[:, None] + 0.3 * 0.1**0.5 * stats.norm.ppf((np.arange(400) + 0.5) / 400), brim)
    u, value = (levels - 0.95 * levels[:, None]) / 0.1, 0 * levels
    for _ in range(30):
        expected = np.interp(following, levels, value).mean(axis=1)
        value = 0.4 * (levels - 0.9) ** 2 + (0.025 * u**2 + expected).min(axis=1)
    return np.interp(0, levels, value)


def check_the_extensions(page, printed):
    best = least_cost_of_the_tank(brim=1)
    assert page["filler"].value == pytest.approx(best, rel=0.003)
    assert DPAgent(page["tank"]).learn().value == pytest.approx(best, rel=0.01)
    assert abs(least_cost_of_the_tank(brim=2) / best - 1) > 0.01
    assert printed.startswith("1.0\n")
    assert page["agent"].value == pytest.approx(BEST_KNOWN["FBSDEPendulum-v0"], rel=0.01)
    assert "that you chose, computed_torque()" in printed


def check_the_tutorial(page, printed):
    best = cost(ILQRAgent(page["crane"]).learn(), page["crane"])
    assert page["result"].mean_cost == pytest.approx(best, rel=0.01)
    assert Image.open("crane.png").width > 500
    assert "crane" in Path("out/crane/report.html").read_text("utf-8")


def check_the_environments(page, printed):
    problem = page["env"].unwrapped.problem
    assert page["reward"] == pytest.approx(-problem.dt * problem.cost(problem.x0, [3.0]))
    hovering = page["envs"].unwrapped.problem
    assert float(printed.split()[-1]) == pytest.approx(-hovering.dt * hovering.q(hovering.x0))


def check_the_plant(page, printed):
    assert cost(page["agent"], page["plant"]) < cost(ILQRAgent(page["rig"]).learn(), page["plant"])
    assert page["agent"].diagnosis.ok
    assert page["info"]["state"][0] == pytest.approx(1, abs=0.05)
    assert "void servo_act(" in Path("servo.c").read_text("utf-8")
    wanted, water, element, power = np.transpose(page["log"])
    assert page["keeper"].diagnosis.ok
    assert np.abs((water - wanted).reshape(3, -1)[:, -20:].mean(axis=1)).max() < 0.1
    assert 115 < element.max() < 120.5
    assert np.abs(np.diff(power)).max() < 0.3001
    assert Image.open("kettle.png").width > 500


def check_the_reactor(page, printed):
    gain = 0.2 + (0.2**2 + 1) ** 0.5  # from the algebraic Riccati equation of continuous time
    assert page["agent"].predict([0.5])[0] == pytest.approx(-0.5 * gain, rel=0.06)
    assert page["agent"].diagnosis.ok


def check_the_tug(page, printed):
    assert cost(page["agent"], page["tug"]) < 1.01 * cost(DPAgent(page["tug"]).learn(), page["tug"])
    assert "100.0% ended" in printed


def check_the_imports(page, printed):
    assert "return 500.000" in printed
    assert float(printed.split()[-1]) == pytest.approx(ILQRAgent(page["oscillator"]).learn().nominal_cost, rel=0.003)


def check_the_research(page, printed):
    assert page["start"].grad.abs().min() > 0
    assert cost(page["agent"], page["task"]) == pytest.approx(BEST_KNOWN[page["task"]], rel=0.01)
    assert EventAccumulator("runs/silu").Reload().Scalars("cost")[-1].step == 100


CHECKS = {
    "research.md": check_the_research,
    "importing.md": check_the_imports,
    "ends.md": check_the_tug,
    "plant.md": check_the_plant,
    "tutorial.md": check_the_tutorial,
    "environments.md": check_the_environments,
    "README.md": check_the_readme,
    "interface.md": check_the_interface,
    "own-problem.md": check_own_problem,
    "jumps.md": check_the_jumps,
    "risk.md": check_the_risk,
    "constraints.md": check_the_constraint,
    "learnt-dynamics.md": check_the_learnt_model,
    "extending.md": check_the_extensions,
    "endless.md": check_the_reactor,
}


def test_the_manuals_code_fits_its_pages():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        text = page.read_text("utf-8")
        blocks = re.findall(r"```\w+\n(.*?)```", text, re.DOTALL) + re.findall(r"\n\n((?:    .*\n)+)", text)
        assert [line for block in blocks for line in block.splitlines() if len(line) > 72] == [], page.name


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "page", [pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in SLOW_PAGES)) for page in PAGES]
)
def test_the_manuals_code_gives_what_it_says(page, monkeypatch, tmp_path, capsys, request):
    monkeypatch.chdir(tmp_path)
    if page.name in ("plant.md", "ends.md", "importing.md"):
        request.getfixturevalue("whole_search")
    variables = {"__name__": "page"}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)), variables)
    CHECKS[page.name](variables, capsys.readouterr().out)
