"""The manual's tables, from a folder that `fbsde-gym benchmark` wrote: python perf/tables.py FOLDER"""

import sys
from pathlib import Path

from timing import print_header, print_row

from fbsde_gym.benchmark import store
from fbsde_gym.benchmark.summary import summarise


def gap(summary):
    count = f"({summary.seeds * summary.episodes:,})"
    if summary.agent == summary.reference:
        return f"reference {count}"
    digits = 1 if abs(summary.gap) < 0.1 else 0
    return f"{100 * summary.gap:z.{digits}f} ± {100 * summary.gap_interval:.{digits}f} {count}".replace("-", "−")


CELLS = {
    "gap in % ± 95% (episodes)": gap,
    "cost → on finer steps": lambda summary: f"{summary.mean_cost:,.2f} → {summary.finer_steps_cost:,.2f}",
    "training, one action": lambda summary: f"{summary.training_seconds:.1f} s, {summary.latency_us:,.0f} µs",
}

if __name__ == "__main__":
    outcomes = [outcome for _, _, outcome in store.read(Path(sys.argv[1]))]
    tables = summarise([outcome.row | {"costs": outcome.costs} for outcome in outcomes])
    agents = sorted({summary.agent for table in tables.values() for summary in table})
    for title, cell in CELLS.items():
        print_header(title, *agents)
        for task, table in tables.items():
            by_agent = {summary.agent: cell(summary) for summary in table}
            print_row(task, *(by_agent.get(agent, "–") for agent in agents))
