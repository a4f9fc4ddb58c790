"""The experiments of Pereira, Wang, Exarchos and Theodorou (RSS 2019)."""

import warnings
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from fbsde_gym.agents.fbsde import FBSDEAgent
from fbsde_gym.benchmark.report import write_csv
from fbsde_gym.checks import FBSDEWarning, check_choice
from fbsde_gym.evaluation.episodes import Evaluation, evaluate
from fbsde_gym.evaluation.plots import plot_trajectories
from fbsde_gym.files import check_writable, write_atomically
from fbsde_gym.progress import progress_bar
from fbsde_gym.systems.catalog import SYSTEMS, task_id

_TRIALS, _BATCH = 128, 128
_COLORS = {"FC, unconstrained": "blue", "LSTM, unconstrained": "green"}
_COLORS |= {"FC, constrained": "cyan", "LSTM, constrained": "magenta"}
_FORMATS = {"system": "{}", "case": "{}", "cost, robust": "{:.2f}", "success, robust": "{:.0%}"}
_FORMATS |= {"cost, paper": "{:.2f}", "success, paper": "{:.0%}"}
_FORMATS |= {"parameters": "{:,}", "training (s)": "{:.1f}", "roughness": "{:.3f}"}


def roughness(result: Evaluation) -> float:
    """The root mean square of a control's second difference in time, in the control's own unit."""
    return float(np.sqrt(np.mean(np.diff(result.controls, 2, axis=1) ** 2)))


def reproduce_paper(folder: Path, systems: Sequence[str] | None, iterations: int, seed: int) -> str:
    """Write a figure for each system and the table, and return the table as Markdown."""
    systems = list(systems or SYSTEMS)
    for system in systems:
        check_choice("system", system, SYSTEMS)
    check_writable(folder / "table.csv")
    rows: list[dict[str, Any]] = []
    with progress_bar("paper") as update:
        for system in systems:
            results = {}
            for constrained, network in product((False, True), ("fc", "lstm")):
                case = f"{network.upper()}, {'constrained' if constrained else 'unconstrained'}"
                update(len(rows), 4 * len(systems), f"{system}: {case}")
                results[case], figures = _run_case(task_id(system, constrained), network, iterations, seed)
                rows.append({"system": system, "case": case} | figures)
                write_csv(folder / "table.csv", rows)
            plot_trajectories(results, folder / f"{system}.png", colors=_COLORS, title=f"{system}, robust objective")
        update(1, 1, "done")
    cells = [[form.format(row[column]) for column, form in _FORMATS.items()] for row in rows]
    lines = [list(_FORMATS), ["---"] * len(_FORMATS), *cells]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    table = "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
    write_atomically(folder / "table.md", table + "\n")
    return table


def _run_case(task: str, network: Any, iterations: int, seed: int) -> tuple[Evaluation, dict[str, Any]]:
    """Time, size and roughness are those under the robust objective."""
    figures: dict[str, Any] = {}
    agents, results = {}, {}
    for objective in ("robust", "paper"):
        agent = agents[objective] = FBSDEAgent(task, seed=seed, network=network, objective=objective, batch_size=_BATCH)
        with warnings.catch_warnings(action="ignore", category=FBSDEWarning):  # the budget is fixed on purpose
            if agent.learn(iterations).interrupted:
                raise KeyboardInterrupt
        result = results[objective] = evaluate(agent, task, _TRIALS, seed)
        figures |= {f"cost, {objective}": result.mean_cost, f"success, {objective}": result.success_rate}
    agent, result = agents["robust"], results["robust"]
    timing = {"parameters": agent.parameter_count, "training (s)": agent.history[-1].seconds}
    return result, figures | timing | {"roughness": roughness(result)}
