"""The code in the README and the manual, held to what they claim."""

import csv
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from models import BEST_KNOWN
from PIL import Image
from scipy import stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from fbsde_gym import DPAgent, FBSDEAgent, ILQRAgent, evaluate

ROOT = Path(__file__).parent.parent
PAGES = [
    path for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in path.read_text("utf-8")
]
QUICK_PAGES = "README.md", "environments.md", "endless.md"


def cost(agent, env, episodes=1024):
    return evaluate(agent, env, episodes).mean_cost


def check_the_readme(page, printed):
    assert cost(page["agent"], page["env"]) == pytest.approx(BEST_KNOWN["FBSDEPendulum-v0"], rel=0.005)
    assert Image.open("race.gif").n_frames > 20
    assert cost(page["heater"], page["room"]) == pytest.approx(DPAgent(page["room"]).learn().value, rel=0.005)
    assert printed.endswith("No sign of trouble.\n")
    assert "void heater_act(" in Path("heater.c").read_text("utf-8")


def check_own_problem(page, printed):
    assert page["share"] == pytest.approx(0.75, abs=0.05)
    changes = abs(np.diff(page["filling"].controls[..., 0], prepend=0))
    assert changes.max() == pytest.approx(0.2)
    assert page["filling"].mean_cost < 1.05 * cost(ILQRAgent(page["tank"]).learn(), page["tank"])


def check_the_risk(page, printed):
    robust, neutral = page["robust"], BEST_KNOWN["FBSDECartPole-v0"]
    assert neutral < robust.value < 1.1 * neutral
    careful, best_mean = (
        evaluate(each, page["noisy"], 16_384) for each in (page["careful"], DPAgent(page["noisy"]).learn())
    )
    assert careful.tail_cost < 0.72 * best_mean.tail_cost
    assert careful.mean_cost > 1.2 * best_mean.mean_cost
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
    assert "\n1.0\n" in printed
    assert page["sprung"].value == pytest.approx(BEST_KNOWN["FBSDEPendulum-v0"], rel=0.01)
    assert "that you chose, spring()" in printed


def check_the_tutorial(page, printed):
    best = cost(ILQRAgent(page["crane"]).learn(), page["crane"])
    assert page["result"].mean_cost == pytest.approx(best, rel=0.01)
    assert Image.open("crane.png").width > 500
    assert Image.open("crane.gif").n_frames > 20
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


def check_the_kettle(page, printed):
    wanted, water, element, power = np.transpose(page["log"])
    assert page["keeper"].diagnosis.ok
    assert np.abs((water - wanted).reshape(3, -1)[:, -20:].mean(axis=1)).max() < 0.1
    assert 115 < element.max() < 120.5
    assert np.abs(np.diff(power)).max() < 0.3001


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
    check_the_extensions(page, printed)


CHECKS = {
    "research.md": check_the_research,
    "importing.md": check_the_imports,
    "ends.md": check_the_tug,
    "plant.md": check_the_plant,
    "tutorial.md": check_the_tutorial,
    "environments.md": check_the_environments,
    "README.md": check_the_readme,
    "own-problem.md": check_own_problem,
    "risk.md": check_the_risk,
    "learnt-dynamics.md": check_the_learnt_model,
    "set-points.md": check_the_kettle,
    "endless.md": check_the_reactor,
}


def test_the_manuals_code_fits_its_pages():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        text = page.read_text("utf-8")
        blocks = re.findall(r"```\w+\n(.*?)```", text, re.DOTALL) + re.findall(r"\n\n((?:    .*\n)+)", text)
        assert [line for block in blocks for line in block.splitlines() if len(line) > 72] == [], page.name


def test_the_readmes_table_is_that_of_the_published_runs():
    script, table = runpy.run_path(str(ROOT / "perf/publish.py")), (ROOT / "README.md").read_text("utf-8")
    header, _, *rows = (line.split("|")[1:-1] for line in script["MARKED"].search(table)[0].splitlines()[2:-2])
    cells = {row[0].strip(): row[1:] for row in rows}
    with open(ROOT / "docs/results/results.csv", encoding="utf-8") as file:
        runs = [*csv.DictReader(file)]
    for column, task in enumerate(script["HEADLINE_TASKS"]):
        costs = {agent: [] for agent in ("dp", *script["AGENTS"])}
        for run in runs:
            costs.get(run["agent"] if run["task"] == task else None, []).append(float(run["mean_cost"]))
        best = np.mean(costs["dp"] or min((costs[agent] for agent in ("fbsde-fc", "fbsde-cold")), key=np.mean))
        for agent in ("apg", "ppo", "sac"):
            assert f"<br>{len(costs[agent])} seed" in header[1 + column]
            shown = float(cells[script["AGENTS"][agent]][column].split("%")[0].replace("−", "-").replace(",", ""))
            assert shown == pytest.approx(100 * (np.mean(costs[agent]) / best - 1), abs=0.51)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "page",
    [pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name not in QUICK_PAGES)) for page in PAGES],
)
def test_the_manuals_code_gives_what_it_says(page, monkeypatch, tmp_path, capsys, request):
    monkeypatch.chdir(tmp_path)
    if page.name in ("plant.md", "set-points.md", "ends.md", "importing.md"):
        request.getfixturevalue("whole_search")
    variables = {"__name__": "page"}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)), variables)
    CHECKS[page.name](variables, capsys.readouterr().out)
