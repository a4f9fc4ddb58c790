"""Write a benchmark's outputs: results.csv, the table, the plots and one self-contained report.html."""

import base64
import csv
import io
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from fbsde_gym.benchmark.entrants import LABELS
from fbsde_gym.benchmark.figures import colors_by_label, gaps, learning_curves
from fbsde_gym.benchmark.jobs import Outcome
from fbsde_gym.benchmark.summary import COLUMNS, Summary
from fbsde_gym.evaluation.plots import plot_trajectories, save_figure
from fbsde_gym.evaluation.results import Evaluation
from fbsde_gym.evaluation.video import write_video
from fbsde_gym.files import write_atomically
from fbsde_gym.problems.problem import Problem

_ANIMATED_STEPS = 150


def write_csv(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, dict.fromkeys(key for row in rows for key in row), lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: _cell(value) for key, value in row.items()} for row in rows)
    write_atomically(path, text.getvalue())


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that begins as a formula does."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return f"{value:.7g}" if isinstance(value, float) else value


def write_report(
    folder: Path, problems: Sequence[Problem], outcomes: Sequence[Outcome], tables: dict[str, list[Summary]], about: Any
) -> None:
    curves = {}
    for against in ("time", "steps") if outcomes else ():
        path = folder / f"cost_against_{against}.png"
        save_figure(learning_curves(outcomes, against), path)
        curves[against] = _inline(path.read_bytes(), "png")
    if outcomes:
        save_figure(gaps(tables), folder / "gaps.png")
        curves["gaps"] = _inline((folder / "gaps.png").read_bytes(), "png")
    pictures = {problem.name: _pictures(problem, outcomes) for problem in problems if problem.name in tables}
    tasks = [{"name": name, "table": table} | pictures.get(name, {}) for name, table in tables.items()]
    templates = jinja2.Environment(loader=jinja2.PackageLoader("fbsde_gym.benchmark", "."), autoescape=True)
    page = templates.get_template("report.html").render(columns=COLUMNS, tasks=tasks, curves=curves, **about)
    write_atomically(folder / "report.html", page)


def _pictures(problem: Problem, outcomes: Sequence[Outcome]) -> dict[str, Any]:
    here = [outcome for outcome in outcomes if outcome.row["task"] == problem.name]
    seed = min(outcome.row["seed"] for outcome in here)
    shown = {o.row["agent"]: o.sample(problem) for o in here if o.row["seed"] == seed}
    samples = {LABELS.get(agent, agent): sample for agent, sample in shown.items()}
    # Zero control's band would set the scale of every panel.
    controlled = {label: sample for label, sample in samples.items() if label != LABELS["zero"]} or samples
    bands = plot_trajectories(controlled, colors=colors_by_label(outcomes))
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "race.gif")
        write_video(path, {label: _beginning(each) for label, each in samples.items()}, fps=16, columns=4, scale=0.5)
        animation = _inline(path.read_bytes(), "gif")
    return {"seed": seed, "bands": _picture(bands), "animation": animation}


def _beginning(sample: Evaluation) -> Evaluation:
    """Of an episode without end, which would make the page many times larger."""
    if not sample.problem.is_endless or sample.problem.steps <= _ANIMATED_STEPS:
        return sample
    return replace(sample, problem=sample.problem.replace(cutoff=_ANIMATED_STEPS * sample.problem.dt))


def _picture(figure: Figure) -> str:
    content = io.BytesIO()
    figure.savefig(content, dpi=100, format="png")
    return _inline(content.getvalue(), "png")


def _inline(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
