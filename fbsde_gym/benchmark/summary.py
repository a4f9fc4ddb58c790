"""Statistics over seeds and paired episodes, and the table that every output shows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fbsde_gym.benchmark.entrants import LABELS
from fbsde_gym.evaluation.results import half_width

EQUAL_SECONDS = 30
_LEAST_GAP = 5e-5
_WIDEST_TIE = 0.05  # a wider interval about 0 shows only that there were too few runs
COLUMNS: tuple[str, ...] = "agent", "cost", "gap ± 95%", "by seed", "episodes", "on finer steps"
COLUMNS += f"at {EQUAL_SECONDS} s", "success", "worst 5%", "training", "steps", "latency"
_MEANS = "success_rate", "worst_5_percent", "training_seconds", "simulated_steps", "latency_us"
_RATES = "violation_rate", "divergence_rate"
Row = dict[str, Any]  # of results.csv, and perhaps the job's "costs" and "curve"


@dataclass(frozen=True)
class Summary:
    """One agent on one task, averaged over seeds."""

    task: str
    agent: str
    seeds: int
    mean_cost: float
    interval: float  # half-width at 95%: over seeds, or over episodes if there is one seed
    gap: float  # above the reference, as a fraction of it, on the episodes that both ran
    reference: str  # the agent that the gap is measured from
    success_rate: float
    worst_5_percent: float
    training_seconds: float
    simulated_steps: float
    latency_us: float
    gap_interval: float = np.nan  # half-width at 95%: over seeds and episodes, or over episodes alone for one seed
    gap_range: tuple[float, float] = (np.nan, np.nan)  # of the luckiest and the unluckiest seed
    cost_at_equal_time: float = np.nan
    violation_rate: float = 0.0
    divergence_rate: float = 0.0
    episodes: int = 0  # for each seed
    finer_steps_cost: float = np.nan
    warnings: tuple[str, ...] = ()  # of each run that gave any, led by its agent and its seed

    @property
    def ties(self) -> bool:
        """Whether the gap is within its interval, or too small to print."""
        return bool(abs(self.gap) <= max(_LEAST_GAP, np.nan_to_num(self.gap_interval)))

    def cells(self) -> list[str]:
        """In the order of COLUMNS."""
        is_reference, (low, high) = self.agent == self.reference, self.gap_range
        gap = _percent(self.gap) + f" ± {_percent(self.gap_interval, self.gap)[1:]}" * (self.gap_interval >= 0)
        verdict = "inconclusive, " if self.gap_interval > _WIDEST_TIE else "tie, "
        by_seed = f"{_percent(low, self.gap)} to {_percent(high, self.gap)}"
        faults = {"broke the constraint": self.violation_rate, "diverged": self.divergence_rate}
        return [
            LABELS.get(self.agent, self.agent)
            + "".join(f", {rate:.1%} {fault}" for fault, rate in faults.items() if rate)
            + ", warned" * bool(self.warnings),
            _digits(self.mean_cost),
            "reference" if is_reference else verdict * self.ties + gap,
            "one seed" if self.seeds == 1 else "–" if is_reference else by_seed,
            f"{self.seeds} × " * (self.seeds > 1) + f"{self.episodes:,}",
            _digits(self.finer_steps_cost),
            _digits(self.cost_at_equal_time),
            _unless_nan(self.success_rate, f"{self.success_rate:.1%}"),
            _digits(self.worst_5_percent),
            f"{self.training_seconds:.1f} s",
            _count(self.simulated_steps),
            f"{self.latency_us:,.0f} µs",
        ]


def _unless_nan(value: float, text: str) -> str:
    return "–" if np.isnan(value) else text


def _count(value: float) -> str:
    if value < 1e6:
        return f"{value:,.0f}"
    return _unless_nan(value, f"{value / 1e6:,.{int(value < 1e8)}f} M")


def _digits(value: float) -> str:
    size = abs(value)
    if size and not 0.05 <= size < 1e10:
        return _unless_nan(value, f"{value:#.4g}")
    return f"{value:,.{3 if size < 100 else 1 if size < 1000 else 0}f}"


def _percent(gap: float, like: float | None = None) -> str:
    digits = 2 if abs(gap if like is None else like) < 0.1 else 0
    return _unless_nan(gap, f"{100 * gap:+z,.{digits}f}%" if abs(gap) < 1e4 else f"{100 * gap:+.1e}%")


def summarise(rows: Sequence[Row]) -> dict[str, list[Summary]]:
    """By task, best agent first. The reference is grid DP where it ran, and otherwise the best found."""
    runs: dict[str, dict[str, list[Row]]] = {}
    for row in rows:
        runs.setdefault(row["task"], {}).setdefault(row["agent"], []).append(row)
    tables = {}
    for task, by_agent in runs.items():
        best = min(by_agent.values(), key=_rank_as_reference)
        summaries = [_summary(runs, by_agent.get("dp", best)) for runs in by_agent.values()]
        tables[task] = sorted(summaries, key=lambda each: (np.nan_to_num(each.gap, nan=np.inf), each.mean_cost))
    return tables


def _rank_as_reference(rows: Sequence[Row]) -> tuple[float, ...]:
    """An agent that broke a constraint, or ran fewer episodes or seeds, may be cheap for that reason alone."""
    return _mean(rows, "violation_rate") > 0.05, -_mean(rows, "episodes"), -len(rows), _mean(rows, "mean_cost")


def _mean(rows: Sequence[Row], column: str) -> float:
    return float(np.mean([row.get(column, 0) for row in rows]))


def _paired(row: Row, other: Row) -> np.ndarray:
    """(2, episodes). Under one seed, agents meet the same noise."""
    ours, theirs = (each.get("costs", [each["mean_cost"]]) for each in (row, other))
    return np.array([ours[: len(theirs)], theirs[: len(ours)]])


def _gap_interval(pairs: Sequence[np.ndarray]) -> float:
    """Each seed has its own training and its own episodes, so the spread between seeds holds the luck of both.

    A few seeds may agree by chance, so the interval is never narrower than that of the episodes alone.
    """
    widths = []
    for ours, theirs in (np.hstack(pairs), np.transpose([pair.mean(axis=1) for pair in pairs])):
        if (count := len(ours)) > 1:  # by the delta method, as the reference is a sample too
            shares = (ours - ours.mean() * theirs / theirs.mean()) / theirs.mean()
            widths.append(half_width(shares.std(ddof=1) / count**0.5, count))
    return max(widths, default=np.nan)


def _at_equal_time(row: Row) -> float:
    """The tested cost, plus what validation gained later. It runs other episodes, so only differences carry over."""
    if row["training_seconds"] <= EQUAL_SECONDS:
        return float(row["mean_cost"])
    curve = row.get("curve", [])
    then = min((cost for seconds, _, cost in curve if seconds <= EQUAL_SECONDS), default=np.nan)
    return float(row["mean_cost"] + then - min((cost for *_, cost in curve), default=np.nan))


def _summary(rows: list[Row], reference: list[Row]) -> Summary:
    count, costs = len(rows), [row["mean_cost"] for row in rows]
    error = np.std(costs, ddof=1) / count**0.5 if count > 1 else rows[0]["standard_error"]
    interval = half_width(error, count if count > 1 else rows[0].get("episodes", np.inf))
    base = {row["seed"]: row for row in reference}
    pairs = [_paired(row, base[row["seed"]]) for row in rows if row["seed"] in base] or [np.full((2, 1), np.nan)]
    ours, theirs = np.hstack(pairs)
    with np.errstate(all="ignore"):
        gaps, by_seed = (ours - theirs) / abs(theirs.mean()), [(a - b).mean() / abs(b.mean()) for a, b in pairs]
        gap_interval = _gap_interval(pairs)
    task, agent, warned = rows[0]["task"], rows[0]["agent"], [row for row in rows if row.get("warnings")]
    return Summary(
        *(task, agent, count, float(np.mean(costs)), float(interval), float(gaps.mean()), reference[0]["agent"]),
        gap_interval=gap_interval,
        episodes=min(row.get("episodes", 0) for row in rows),
        finer_steps_cost=float(np.mean([row.get("finer_steps_cost", np.nan) for row in rows])),
        warnings=tuple(f"{LABELS.get(agent, agent)}, seed {row['seed']}: {row['warnings']}" for row in warned),
        gap_range=(float(min(by_seed)), float(max(by_seed))),
        cost_at_equal_time=float(np.mean([*map(_at_equal_time, rows)])),
        **dict[str, Any]({column: _mean(rows, column) for column in (*_MEANS, *_RATES)}),
    )
