import numpy as np
import pytest
from scipy import stats

from fbsde_gym.benchmark.figures import gaps
from fbsde_gym.benchmark.summary import summarise


def test_intervals_and_gaps():
    others = dict.fromkeys(["success_rate", "worst_5_percent", "training_seconds", "simulated_steps", "latency_us"], 1)
    costs = {"dp": [10, 20, 30], "ppo": [12, 21], "sac": [11]}
    rows = [
        {"task": "t", "agent": agent, "seed": seed, "mean_cost": cost, "standard_error": 0.5, "episodes": 4} | others
        for agent in costs
        for seed, cost in enumerate(costs[agent])
    ]
    table = {summary.agent: summary for summary in summarise(rows)["t"]}
    low, high = stats.ttest_1samp(costs["dp"], 0).confidence_interval()
    assert table["dp"].interval == pytest.approx((high - low) / 2)
    assert table["sac"].interval == pytest.approx(0.5 * stats.t.ppf(0.975, 3))
    np.testing.assert_allclose([table[agent].gap for agent in costs], [0, 0.1, 0.1])


def test_seeds_that_agree_by_chance_get_the_interval_of_their_paired_episodes():
    rng = np.random.default_rng(0)
    rest = {"task": "t", "standard_error": 1, "training_seconds": 99, "curve": [[5, 0, 70], [20, 0, 60], [40, 0, 50]]}
    luck, extra = rng.normal(100, 30, (2, 500)), rng.normal(1, 2, (2, 400))
    extra += 1 - extra.mean(axis=1, keepdims=True)
    costs = {"dp": luck, "mpc": luck[:, :400] + extra}
    rows = [
        rest | {"agent": agent, "seed": seed, "costs": c, "mean_cost": c.mean(), "episodes": len(c)}
        for agent in costs
        for seed, c in enumerate(costs[agent])
    ]
    _, mpc = summarise(rows)["t"]
    base = luck[:, :400].mean()
    pairs = (extra.ravel(), luck[:, :400].ravel())
    assert mpc.gap == pytest.approx(extra.mean() / base)
    jackknife = [(pairs[0].sum() - a) / (pairs[1].sum() - b) for a, b in zip(*pairs, strict=True)]
    assert mpc.gap_interval == pytest.approx(stats.t.ppf(0.975, 799) * np.std(jackknife) * 799**0.5, rel=1e-4)
    assert mpc.cost_at_equal_time == pytest.approx(costs["mpc"].mean() + 60 - 50)
    assert mpc.cells()[4] == "2 × 400"


def test_a_tie_looks_like_one_and_a_clear_gap_does_not():
    costs, noise = np.random.default_rng(0).normal([[10], [0]], 1, (2, 400))
    blank = dict.fromkeys(["standard_error", "success_rate", "worst_5_percent", "training_seconds", "latency_us"], 1.0)
    by_agent = {"dp": costs, "ilqr": costs - 1e-6, "mpc": costs + noise - noise.mean() + 0.05, "ppo": costs + 0.05}
    about = blank | {"task": "task", "seed": 0, "episodes": 400, "simulated_steps": 1}
    tables = summarise([about | {"agent": name, "costs": J, "mean_cost": J.mean()} for name, J in by_agent.items()])
    cells = {summary.agent: summary.cells()[2] for summary in tables["task"]}
    assert (cells["ilqr"], cells["mpc"][:9], cells["ppo"]) == ("tie, +0.00% ± 0.00%", "tie, +0.5", "+0.50% ± 0.00%")
    assert gaps({"task": tables["task"][:2]}).axes[0].get_xlim() == (-0.1, 10)


def simulated(rng, luck, episodes=100):
    """An agent whose cost on each seed is that share above DP's, apart from noise that is mostly common to both."""
    rows, about = [], {"task": "t", "standard_error": 1, "training_seconds": 1, "episodes": episodes}
    for seed, share in enumerate(luck):
        best = rng.gamma(4, 25, episodes)
        for agent, J in {"dp": best, "ppo": (1 + share) * best + rng.normal(0, 10, episodes)}.items():
            rows.append(about | {"agent": agent, "seed": seed, "costs": J, "mean_cost": J.mean()})
    return next(each for each in summarise(rows)["t"] if each.agent == "ppo")


@pytest.mark.parametrize(
    ("luck", "seeds", "least", "most"),
    [
        (stats.norm(0.3, 0.1), 5, 0.93, 0.97),
        (stats.norm(0.3, 0.1), 3, 0.93, 0.97),
        (stats.norm(0.3, 1e-9), 5, 0.95, 0.995),  # a planner, which has no luck of its own
        (stats.lognorm(1, scale=0.3), 5, 0.79, 0.86),  # rare bad seeds, which five may miss
        (stats.norm(0.3, 0.1), 1, 0.0, 0.25),  # which is why one seed is marked
    ],
    ids=["five seeds", "three seeds", "no luck", "skewed", "one seed"],
)
def test_the_interval_covers_the_true_gap_over_seeds_and_episodes(luck, seeds, least, most):
    rng = np.random.default_rng(0)
    found = [simulated(rng, draw) for draw in luck.rvs((1000, seeds), rng)]
    assert least < np.mean([abs(each.gap - luck.mean()) < each.gap_interval for each in found]) < most


def test_one_seed_is_shown_as_one_seed():
    one, two = (simulated(np.random.default_rng(0), luck) for luck in ([0.2], [0.2, 0.4]))
    assert (one.cells()[3], "one seed" in two.cells()) == ("one seed", False)
    assert two.gap_range == pytest.approx((0.2, 0.4), abs=0.02)
    for summary, is_hollow in ((one, True), (two, False)):
        axes = gaps({"t": [summary]}).axes[0]
        assert [line.get_mfc() == "none" for line in axes.lines if len(line.get_xdata())] == [is_hollow]
        assert ("one seed" in axes.get_xlabel()) == is_hollow


def test_a_lucky_single_seed_is_not_the_reference():
    about = {"task": "t", "standard_error": 1, "training_seconds": 1, "episodes": 9}
    runs = [("sac", 0, 9), ("ppo", 0, 10), ("ppo", 1, 12)]
    table = summarise([about | {"agent": agent, "seed": seed, "mean_cost": cost} for agent, seed, cost in runs])["t"]
    assert {summary.reference for summary in table} == {"ppo"}


def test_one_failed_seed_is_inconclusive_and_not_a_tie():
    costs = {"dp": [4.4] * 5, "apg": [33.8, 4.7, 4.6, 4.6, 4.7]}
    rows = [
        {"task": "t", "agent": agent, "seed": seed, "mean_cost": cost, "training_seconds": 1}
        for agent in costs
        for seed, cost in enumerate(costs[agent])
    ]
    assert summarise(rows)["t"][1].cells()[2].startswith("inconclusive, +138% ± ")
