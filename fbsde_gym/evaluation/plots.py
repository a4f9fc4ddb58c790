"""Plots of evaluated episodes."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fbsde_gym.evaluation.episodes import Evaluation
from fbsde_gym.figures import plain, save_figure
from fbsde_gym.files import PathLike

_MOST_STATES, _MOST_CONTROLS, _MOST_PARAMETERS = 12, 4, 4
_MOST_MARKS = 2000


def stacked(order: int, count: int) -> dict[str, Any]:
    """Later lines are thinner, so that a line under another still shows on both sides of it."""
    return {"linewidth": 1.3 + min(1.2, 3.6 / max(1, count - 1)) * (count - 1 - order)}


def _mark_violations(axes: Any, results: Iterable[Evaluation], index: int) -> None:
    for result in results:
        episodes, steps = (found[:_MOST_MARKS] for found in np.nonzero(result.violations))
        if len(steps):
            broken = result.states[episodes, steps, index]
            axes.plot(steps * result.problem.dt, broken, "x", color="crimson", ms=4, label="constraint broken")


def _column(result: Evaluation, kind: str, index: int) -> np.ndarray:
    """(episodes, steps), up to the last exit. It is NaN after an episode's own."""
    box = result.problem.parameter_box
    values = (box.layout.join(result.parameters) if kind == "parameters" else getattr(result, kind))[:, :, index]
    counts = result.last_steps + (kind != "controls")
    return np.where(np.arange(values.shape[1]) < counts[:, None], values, np.nan)[:, : counts.max()]


def plot_trajectories(
    results: Evaluation | Mapping[str, Evaluation],
    path: PathLike | None = None,
    *,
    colors: Mapping[str, str] | None = None,
    title: str | None = None,
) -> Figure:
    """States and controls against time: the mean, and the band that holds 95% of episodes.

    At most 12 states, 4 controls and 4 parameters are drawn. An episode counts until `terminate` ends it.

    Args:
        results: one evaluation, or several of the same system by name.
        path: a .png, .svg, .pdf or .jpg file to write. By default none is.
        colors: a matplotlib colour for each name. By default matplotlib's own.
        title: by default the problem's name.

    Returns:
        matplotlib's figure.

    Raises:
        ValueError: if the file is of another type, or cannot be written.
    """
    results = {"agent": results} if isinstance(results, Evaluation) else results
    problem = next(iter(results.values())).problem
    panels = [("states", i, name) for i, name in enumerate(problem.state_names[:_MOST_STATES])]
    panels += [("controls", j, name) for j, name in enumerate(problem.control_names[:_MOST_CONTROLS])]
    box = problem.parameter_box
    panels += [("parameters", i, box.labels[i]) for i in np.flatnonzero(box.free)[:_MOST_PARAMETERS]]
    columns = min(len(panels), 3 if len(panels) <= 9 else 4)
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(12, 0.9 + (2.9 if rows < 3 else 2.1) * rows), layout="constrained")
    last_time = max(result.last_steps.max() * result.problem.dt for result in results.values())
    for number, (kind, index, name) in enumerate(panels, start=1):
        axes = figure.add_subplot(rows, columns, number, xlabel="time (s)", ylabel=plain(name))
        axes.grid(alpha=0.25)
        for order, (label, result) in enumerate(results.items()):
            values, color = _column(result, kind, index), (colors or {}).get(label, f"C{order}")
            times = np.arange(values.shape[1]) * result.problem.dt
            band = (np.nanquantile if result.ended.any() else np.quantile)(values, [0.025, 0.975], axis=0)
            axes.fill_between(times, *band, color=color, alpha=0.18, lw=0)
            axes.plot(times, np.nanmean(values, axis=0), c=color, label=plain(label), **stacked(order, len(results)))
        if kind == "states" and problem.target is not None and "target" not in problem.parameters:
            axes.axhline(problem.target[index], color="0.3", ls="--", lw=1, label="target")

        if kind == "controls":
            sides = {side for result in results.values() for side in result.problem.model.bounds[:, index]}
            if limits := [side for side in sides if np.isfinite(side)]:
                axes.hlines(limits, 0, last_time, "0.3", ":", label="limit")
        elif kind == "states" and problem.constraint is not None:
            _mark_violations(axes, results.values(), index)
    legend = {name: line for axes in figure.axes for line, name in zip(*axes.get_legend_handles_labels(), strict=True)}
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=min(len(legend), 6), frameon=False)
    episodes = len(next(iter(results.values())).costs)
    until = ", each until it ends" * (problem.terminate is not None)
    figure.suptitle(f"{plain(title or problem.name)}: mean and 95% band of {episodes:,} episodes{until}")
    if path is not None:
        save_figure(figure, path)
    return figure
