"""Put a default benchmark into the README and the manual: python perf/publish.py FOLDER

It rewrites their marked tables, results.csv, the plot of the gaps, and PPO's and SAC's shipped agents.
"""

import json
import re
import shutil
import sys
from operator import itemgetter
from pathlib import Path

from fbsde_gym.benchmark import store
from fbsde_gym.benchmark.figures import gaps
from fbsde_gym.benchmark.report import write_csv
from fbsde_gym.benchmark.run import HEADLINE_TASKS
from fbsde_gym.benchmark.summary import summarise
from fbsde_gym.evaluation.plots import save_figure

ROOT = Path(__file__).parent.parent
MARKED = re.compile(r"(<!-- table: (.+?) -->\n).*?(<!-- end -->)", re.DOTALL)
AGENTS = {"fbsde-fc": "FBSDE", "fbsde-cold": "FBSDE, no plan", "fbsde-paper": "the paper's algorithm", "apg": "APG"}
AGENTS |= {"ilqr": "iLQR", "mpc": "MPC", "ppo": "PPO", "sac": "SAC"}
VARIANTS = {"fbsde-learnt": "learnt model", "fbsde-lstm": "LSTM", "fbsde-mlp": "MLP"}
WORDS = {"FBSDE": "", "-v0": "", "CartPole": "cart-pole", "Pendulum": "pendulum", "Quadcopter": "quadcopter"}
WORDS |= {"Constrained (noise_scale=4)": ", 4× noise", "Constrained": ", constrained", "Gusts": " in gusts"}
WORDS |= {"Rig": " rig", "Endless": ", endless"}


def title(task):
    for word, plain in WORDS.items():
        task = task.replace(word, plain)
    return task


def rounded(value):
    """To two significant digits."""
    return f"{float(f'{value:.2g}'):,g}"


def budget(summary):
    steps = summary.simulated_steps
    return f"{rounded(summary.training_seconds)} s, " + (f"{rounded(steps / 1e6)}M" if steps >= 1e5 else "<0.1M")


def gap(summary):
    if summary.agent == summary.reference:
        return "best"
    digits = int(max(abs(summary.gap), summary.gap_interval) < 0.1)
    return f"{100 * summary.gap:z,.{digits}f}% ± {100 * summary.gap_interval:,.{digits}f}".replace("-", "−")


def cell(summary):
    return f"{gap(summary)}<br>{budget(summary)}" if summary else "–"


def on_finer_steps(summary):
    return f"{rounded(summary.mean_cost)} → {rounded(summary.finer_steps_cost)}" if summary else "–"


def markdown(header, rows):
    lines = [header, ["---"] + ["--:"] * (len(header) - 1), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def tables(results):
    """By the name in their marks. `results` has a summary for each task and agent."""
    seeds = {task: by_agent["fbsde-fc"].seeds for task, by_agent in results.items()}
    counted = {task: f"{title(task)}<br>{count} seed{'s' * (count > 1)}" for task, count in seeds.items()}
    others = [task for task in results if task not in HEADLINE_TASKS]
    carts = [task for task in results if "Cart" in task]

    def by_task(tasks, show=cell):
        rows = [[name, *(show(results[task].get(agent)) for task in tasks)] for agent, name in AGENTS.items()]
        return markdown(["", *map(counted.get, tasks)], rows)

    variants = [
        [f"{name}, {title(task)}", gap(by_agent[agent]), budget(by_agent[agent])]
        for agent, name in VARIANTS.items()
        for task, by_agent in results.items()
        if agent in by_agent
    ]
    return {
        "headline": by_task(HEADLINE_TASKS),
        "other tasks": by_task(others),
        "finer steps": by_task(carts, on_finer_steps),
        "variants": markdown(["FBSDE, one seed", "gap", "training"], variants),
    }


def finished_seeds(folder):
    """The key and the outcome of each job of the folder's last run, for the seeds that all of a task's agents have."""
    planned = json.loads((folder / "settings.json").read_text("utf-8"))["jobs"]
    name = itemgetter("task", "seed", "agent", "package_code")
    done = {name(header["settings"]): (key, outcome) for key, header, outcome in store.read(folder)}
    unfinished = {name(job)[:2] for job in planned if name(job) not in done}
    if any(seed == 0 for _, seed in unfinished):
        sys.exit(f"{folder} lacks some of its first seed's jobs. Run the benchmark again to finish them.")
    for task, seed in sorted(unfinished):
        print(f"Left out seed {seed} of {task}, which is not finished")
    return dict(done[name(job)] for job in planned if name(job)[:2] not in unfinished)


def publish(folder):
    outcomes = finished_seeds(folder)
    summaries = summarise([outcome.row | {"costs": outcome.costs} for outcome in outcomes.values()])
    made = tables({task: {each.agent: each for each in table} for task, table in summaries.items()})
    for page in (ROOT / "README.md", ROOT / "docs/benchmark.md"):
        text = MARKED.sub(lambda found: f"{found[1]}\n{made[found[2]]}\n{found[3]}", page.read_text("utf-8"))
        page.write_text(text, "utf-8")
    rows = [outcome.row | {"processor": outcome.versions["processor"]} for outcome in outcomes.values()]
    write_csv(ROOT / "docs/results/results.csv", rows)
    save_figure(gaps(summaries), ROOT / "docs/media/gaps.png")
    for key, outcome in outcomes.items():
        shipped = ROOT / "agents" / outcome.row["agent"] / f"{outcome.row['task']}.safetensors"
        if outcome.row["seed"] == 0 and shipped.exists():
            shutil.copyfile(folder / "jobs" / f"{key}.safetensors", shipped)


if __name__ == "__main__":
    publish(Path(sys.argv[1]))
