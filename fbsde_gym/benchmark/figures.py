"""The benchmark's learning curves."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from fbsde_gym.benchmark.entrants import LABELS
from fbsde_gym.benchmark.jobs import Outcome
from fbsde_gym.evaluation.plots import plain

_BUILT_IN_COLORS = dict(zip(LABELS, ("C0", "C9", "C4", "C2", "black", "C1", "C3", "0.6"), strict=True))
_OTHER_COLORS = ("C5", "C6", "C8", "C7")
_AXES = {"time": ("training_seconds", 0, "wall time (s)"), "steps": ("simulated_steps", 1, "simulated steps")}


def colors_by_label(outcomes: Sequence[Outcome]) -> dict[str, str]:
    agents = list(dict.fromkeys(outcome.row["agent"] for outcome in outcomes))
    others = [agent for agent in agents if agent not in LABELS]
    colors = _BUILT_IN_COLORS | {agent: _OTHER_COLORS[i % len(_OTHER_COLORS)] for i, agent in enumerate(others)}
    return {LABELS.get(agent, agent): colors[agent] for agent in agents}


def learning_curves(outcomes: Sequence[Outcome], against: str) -> Figure:
    """A panel for each task: the best validation cost so far, ending in a dot at the tested cost."""
    column, index, axis_label = _AXES[against]
    tasks, colors = (
        list(dict.fromkeys(outcome.row["task"] for outcome in outcomes)),
        colors_by_label(outcomes),
    )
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
            color = colors[label]
            if row["agent"] == "zero" or not row[column] > 0:
                legend[plain(label)] = axes.axhline(row["mean_cost"], color=color, ls=":", lw=1)
                continue
            axes.plot(curve[:, index], np.minimum.accumulate(curve[:, 2]), color=color, alpha=0.6, lw=1)
            (legend[plain(label)],) = axes.plot(row[column], row["mean_cost"], "o", color=color, ms=5)
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=min(len(legend), 8), frameon=False)
    return figure
