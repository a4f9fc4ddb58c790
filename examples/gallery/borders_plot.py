"""The exercise boundary and the (s, S) policy that are learnt, beside those of dynamic programming.

python examples/gallery/borders_plot.py
"""

from pathlib import Path

import numpy as np
from ends import DATES, LOG_PRICES, ORDERS, STOCKS, american_put, put_by_dp, reordering
from matplotlib.figure import Figure
from references import on_a_line

from fbsde_gym import FBSDEAgent

WEEK = 10


def exercise_boundary(axes, agent):
    """At each date, the highest price at which the put is exercised."""
    dates, near = np.arange(1, DATES), (LOG_PRICES > -0.25) & (LOG_PRICES < 0.1)
    x, prices = np.column_stack([LOG_PRICES[near], 0 * LOG_PRICES[near]]), 36 * np.exp(LOG_PRICES[near])
    learnt = np.array([(prices * agent.control(x, date / DATES)[:, 0]).max() for date in dates])
    best = (prices * put_by_dp()[1][dates][:, near]).max(axis=1)
    axes.plot(dates / DATES, best, "k", label="DP")
    axes.plot(dates / DATES, learnt, "o", label="FBSDE")
    axes.set(xlabel="time (years)", ylabel="exercise below this price", title="An American put, struck at 40")
    axes.legend()
    return learnt, best


def order_levels(axes, agent):
    """The stock s below which it orders, and the level S that an order brings it to."""
    near = (STOCKS > -60) & (STOCKS < 220)
    stocks, best = STOCKS[near], on_a_line(agent.problem, STOCKS, ORDERS)[1][WEEK, near]
    learnt = agent.control(stocks[:, None], WEEK)[:, 0]
    axes.plot(stocks, stocks + best, "k", label="DP")
    axes.plot(stocks[::12], (stocks + learnt)[::12], "o", label="FBSDE")
    axes.set(xlabel="stock", ylabel="stock with the order", title=f"Reordering under a fixed charge, in week {WEEK}")
    axes.legend()
    return [(stocks[each > 0].max(), np.median((stocks + each)[each > 0])) for each in (learnt, best)]


def main(out=Path("out")):
    put, shop = (FBSDEAgent(build()[0]).learn() for build in (american_put, reordering))
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    results = exercise_boundary(left, put), order_levels(right, shop)
    out.mkdir(exist_ok=True)
    figure.savefig(out / "borders.png", dpi=90)
    return results


if __name__ == "__main__":
    main()
