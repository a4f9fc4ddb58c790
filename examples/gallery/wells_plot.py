"""The value and the switching border that are learnt for five wells, beside grid DP's for one.

python examples/gallery/wells_plot.py
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from nonlinear import double_well
from strategies import FIVE_AXES, five_wells

from fbsde_gym import DPAgent, FBSDEAgent, evaluate


def main(agent=None, out=Path("out")):
    problem, grid = five_wells()[0], DPAgent(double_well()[0]).learn()
    agent = agent or FBSDEAgent(problem).learn()
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    left, *panels = figure.subplots(1, 3)

    first = np.linspace(-1.4, 1.4, 29)
    wells = np.column_stack([first, -np.ones((len(first), 4))])
    learnt, best = agent.value_at(wells @ FIVE_AXES.T), grid.value_at(wells[..., None]).sum(axis=-1)
    left.plot(first, best, "k", label="grid DP")
    left.plot(first, learnt, ".", label="FBSDE")
    left.set(xlabel="the first particle's start (the others are at −1)", ylabel="cost to go", title="Value")
    left.legend()

    episodes = evaluate(agent, problem, 200)
    places, pushes = (
        (each @ FIVE_AXES).swapaxes(0, 1).reshape(problem.steps, -1)
        for each in (episodes.states[:, :-1], episodes.controls)
    )
    optimal = np.array([grid.feedback(row[:, None], step)[:, 0] for step, row in enumerate(places)])
    times, most = np.broadcast_to(problem.times[:, None], places.shape), np.quantile(optimal, 0.999)
    for panel, title, controls in zip(panels, ("FBSDE", "Grid DP, at the same states"), (pushes, optimal), strict=True):
        dots = panel.scatter(times, places, c=controls, s=9, marker="s", lw=0, vmin=0, vmax=most)
        panel.set(xlabel="time", ylabel="a particle's place", title=title)
    figure.colorbar(dots, label="push")
    out.mkdir(exist_ok=True)
    figure.savefig(out / "wells.png", dpi=90)
    return learnt / best - 1


if __name__ == "__main__":
    main()
