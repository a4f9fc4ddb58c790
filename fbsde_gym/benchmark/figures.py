"""The benchmark's gaps and learning curves."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from fbsde_gym.benchmark.entrants import LABELS
from fbsde_gym.benchmark.jobs import Outcome
from fbsde_gym.benchmark.summary import Summary
from fbsde_gym.evaluation.plots import plain

_COLORS = "C0", "C9", "C4", "navy", "C6", "C5", "teal", "C2", "C8", "black", "C1", "C3", "0.6"
_BUILT_IN_COLORS = dict(zip(LABELS, _COLORS, strict=True))
_OTHER_COLORS = ("gold", "C7", "indigo", "darkkhaki")
_MARKERS = "osv^D<>*PXph"
_AXES = {"time": ("training_seconds", 0, "wall time (s)"), "steps": ("simulated_steps", 1, "simulated steps")}


def colors_by_label(outcomes: Sequence[Outcome]) -> dict[str, str]:
    agents = list(dict.fromkeys(outcome.row["agent"] for outcome in outcomes))
    others = [agent for agent in agents if agent not in LABELS]
    colors = _BUILT_IN_COLORS | {agent: _OTHER_COLORS[i % len(_OTHER_COLORS)] for i, agent in enumerate(others)}
    return {LABELS.get(agent, agent): colors[agent] for agent in agents}


def gaps(tables: dict[str, list[Summary]]) -> Figure:
    """A row for each task and a mark for each agent, on a line of its own so that none hides another."""
    entries = [(row, summary) for row, table in enumerate(tables.values()) for summary in table]
    found = {summary.agent for _, summary in entries} - {"zero"}
    agents = [agent for agent in LABELS if agent in found] + sorted(found - set(LABELS))
    figure = Figure(figsize=(10, 1.6 + 0.8 * len(tables)), layout="constrained")
    note = "\nA hollow mark is one seed, whose interval leaves out the luck of training."
    meaning = "cost above grid DP's policy, or above the best found, with its 95% interval"
    axes = figure.add_subplot(xlabel=meaning + note * any(summary.seeds == 1 for _, summary in entries))
    for order, agent in enumerate(agents):
        marks = [(s.gap, s.gap_interval, row, s.seeds) for row, s in entries if s.agent == agent]
        gap, interval, rows, seeds = np.transpose(marks) * [[100], [100], [1], [1]]
        color = _BUILT_IN_COLORS.get(agent, _OTHER_COLORS[order % len(_OTHER_COLORS)])
        shift, label = 0.8 * ((order + 0.5) / len(agents) - 0.5), plain(LABELS.get(agent, agent))
        mark = partial(axes.plot, marker=_MARKERS[order % len(_MARKERS)], color=color, ms=6, ls="")
        mark(gap[seeds > 1], rows[seeds > 1] + shift, label=label)
        mark(gap[seeds == 1], rows[seeds == 1] + shift, mfc="none")
        axes.hlines(rows + shift, gap - interval, gap + interval, color=color, lw=1, alpha=0.6)
    for row in range(0, len(tables), 2):
        axes.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0)
    axes.set_xscale("symlog", linthresh=0.1, linscale=0.5)
    low, high = axes.get_xlim()
    axes.set_xlim(min(low, -0.1), max(high, 10))  # or a tie would be stretched across the page
    axes.xaxis.set_major_formatter(lambda gap, _: f"{gap:z,g}%".replace("-", "−"))
    axes.set_yticks(range(len(tables)), [plain(task.removeprefix("FBSDE").replace("-v0", "")) for task in tables])
    axes.set_ylim(len(tables) - 0.5, -0.5)
    axes.grid(axis="x", alpha=0.3)
    if agents:
        figure.legend(loc="outside upper center", ncols=min(len(agents), 5), frameon=False)
    return figure


def learning_curves(outcomes: Sequence[Outcome], against: str) -> Figure:
    """A panel for each task: the best validation cost so far, ending in a mark at the tested cost.

    Lines are dashed out of step and marks are hollow, so that one on top of another stays visible.
    """
    column, index, axis_label = _AXES[against]
    tasks = list(dict.fromkeys(outcome.row["task"] for outcome in outcomes))
    colors = colors_by_label(outcomes)
    columns = min(len(tasks), 2)
    rows = -(-len(tasks) // columns)
    figure = Figure(figsize=(12 if columns > 1 else 8, 0.8 + 3 * rows), layout="constrained")
    legend = {}
    for number, task in enumerate(tasks, start=1):
        here = [outcome for outcome in outcomes if outcome.row["task"] == task]
        positive = all(outcome.row["mean_cost"] > 0 for outcome in here)
        axes = figure.add_subplot(rows, columns, number, xlabel=axis_label, ylabel="cost")
        axes.set(xscale="log", yscale="log" if positive else "linear")
        axes.set_title(plain(task), fontsize=11)
        axes.grid(alpha=0.25)
        for outcome in here:
            row, curve = outcome.row, outcome.curve
            label = LABELS.get(row["agent"], row["agent"])
            color, order = colors[label], list(colors).index(label)
            if row["agent"] == "zero" or not row[column] > 0:
                legend[plain(label)] = axes.axhline(row["mean_cost"], color=color, ls=":", lw=1)
                continue
            best, marker = np.minimum.accumulate(curve[:, 2]), _MARKERS[order % len(_MARKERS)]
            axes.plot(curve[:, index], best, color=color, alpha=0.7, lw=1.2, ls=(order, (4 + order % 3, 2)))
            (legend[plain(label)],) = axes.plot(row[column], row["mean_cost"], marker, color=color, ms=7, mfc="none")
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=min(len(legend), 6), frameon=False)
    return figure
