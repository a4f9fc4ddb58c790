"""Plan a benchmark, run the jobs that are not yet done, and write the outputs."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

from fbsde_gym.benchmark import entrants, store
from fbsde_gym.benchmark.executors import Results, run_locally, run_on_dask
from fbsde_gym.benchmark.jobs import Job, Outcome
from fbsde_gym.benchmark.report import write_csv, write_report
from fbsde_gym.benchmark.summary import COLUMNS, Summary, summarise
from fbsde_gym.checks import MAX_BATCH, InputError, as_count, as_number, as_seed, plain
from fbsde_gym.envs.registration import ALL_TASKS
from fbsde_gym.envs.sources import Task, as_exact_problem, as_problem
from fbsde_gym.files import PathLike
from fbsde_gym.hints import Setting
from fbsde_gym.problems.problem import Problem
from fbsde_gym.progress import notify, progress_bar
from fbsde_gym.systems.catalog import stored_system
from fbsde_gym.threads import thread_limit

_NOISY_TASKS = ("FBSDEPendulumConstrained-v0", "FBSDECartPoleConstrained-v0")
HEADLINE_TASKS: tuple[str, ...] = ("FBSDEPendulum-v0", f"{_NOISY_TASKS[0]} (noise_scale=4)", "FBSDEPendulumEndless-v0")
HEADLINE_TASKS += ("FBSDECartPoleRig-v0", "FBSDEQuadcopterGusts-v0")
_QUICK_AGENTS = ("fbsde-fc", "ilqr", "ppo", "sac")
_ONLY_ON = {name: [f"{_NOISY_TASKS[0]} (noise_scale=4)"] for name in ("fbsde-lstm", "fbsde-mlp")}
_ONLY_ON["fbsde-learnt"] = ["FBSDEPendulum-v0", "FBSDECartPole-v0", "FBSDEQuadcopter-v0"]


@dataclass(frozen=True)
class BenchmarkResult:
    rows: list[dict[str, Any]]  # as in results.csv
    tables: dict[str, list[Summary]]  # by task
    failures: dict[str, str]  # the reason for each failed job

    def print(self) -> None:
        """Print a table for each task, and the warnings that its agents gave."""
        console = Console(highlight=False)
        console.width = max(console.width, 170)
        for task, summaries in self.tables.items():
            table = Table(title=Text(task), box=None, title_justify="left", pad_edge=False)
            for column in COLUMNS:
                table.add_column(column, justify="left" if column == "agent" else "right", no_wrap=True)
            for summary in summaries:
                table.add_row(*map(Text, summary.cells()))
            console.print(table)
            for warning in (warning for summary in summaries for warning in summary.warnings):
                console.print(Text(f"Warning from {warning}"), soft_wrap=True)
            console.print()
        print("An interval covers seeds and episodes. With one seed, it leaves out the luck of training.")
        print("PPO, SAC and the learnt model are not given the dynamics.")


def run_benchmark(
    envs: Task | Sequence[Task] | None = None,
    agents: entrants.Entry | Sequence[entrants.Entry] | None = None,
    seeds: int | Sequence[int] | None = None,
    *,
    out: PathLike = "out/benchmark",
    episodes: int = 4096,
    quick: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    scheduler_wait: float = 30.0,
    progress: bool = True,
    fbsde_settings: Mapping[str, Setting] | None = None,
) -> BenchmarkResult:
    """Run environments × agents × seeds. Calling it again with the same `out` carries on where it stopped.

    Args:
        envs: IDs, problems or files. By default the built-in tasks, and both constrained swing-ups at noise_scale=4.
        agents: built-in names (by default all), and dicts from your own name to `train(problem, seed) -> agent`.
        seeds: how many, or which. By default 3. If no task or agent is named, 5 on five tasks and 1 on the rest.
        out: the folder for the results and the report. By default "out/benchmark".
        episodes: test episodes for each run. MPC, which is slow to run, takes only the first of them. By default 4096.
        quick: one seed of FBSDE, iLQR, PPO and SAC on the pendulum, with 80% of the steps for the last two. By default
            False.
        workers: local processes, by default one for each core.
        scheduler: the address of a Dask scheduler to run on. By default the jobs run here.
        scheduler_wait: the seconds for which that cluster may be without workers, before the run stops with an error.
            By default 30.
        progress: whether to show a progress bar. By default True.
        fbsde_settings: keywords for the built-in FBSDE agents, such as `cvar`. By default none.

    Returns:
        The rows of results.csv, each task's table, and the jobs that failed.

    Raises:
        ValueError: if `out` holds results from other settings, or another benchmark is running in it.
    """
    folder, problems = Path(out), _problems(envs, quick)
    by_default, seeds_given = not (_as_list(envs) or _as_list(agents)), seeds is not None
    seeds = (1 if quick else 5 if by_default else 3) if seeds is None else plain(seeds)
    seeds = seeds if isinstance(seeds, Sequence) else range(as_count("seeds", seeds, 1000))
    seeds = [*dict.fromkeys(map(as_seed, seeds))]
    episodes = as_count("episodes", episodes, MAX_BATCH)
    workers = thread_limit() if workers is None else as_count("workers", workers, 1024)
    wait = as_number("scheduler_wait", scheduler_wait, "non-negative")
    execute = partial(run_on_dask, address=scheduler, wait=wait) if scheduler else partial(run_locally, workers=workers)
    named, settings = _as_list(agents), plain(dict(fbsde_settings or {}))
    chosen = named or list(_QUICK_AGENTS if quick else entrants.LABELS)
    jobs = [
        Job(problem, name, entrant, seed, episodes)
        for problem in problems
        for name, entrant in _entrants(chosen, problem, quick, settings, say_why=bool(named)).items()
        for seed in seeds
    ]
    if not jobs:
        raise InputError("There is nothing to run. Give a seed, and an agent that applies to the task.")

    with store.claimed(folder):
        finished, superseded = store.load_finished(folder, jobs)
        jobs = [job for job in jobs if not by_default or job.key in finished or _in_default_run(job, seeds_given)]
        if superseded:
            write_csv(folder / "superseded.csv", [outcome.row for outcome in superseded])
            notify(f"{len(superseded)} results are from other code or recipes, and are not reused: see superseded.csv")
        store.save_settings(folder, jobs, quick)
        failures = _run_missing(folder, jobs, finished, execute, progress)
        outcomes = [finished[job.key] for job in jobs if job.key in finished]
        if outcomes:
            write_csv(folder / "results.csv", [outcome.row for outcome in outcomes])
        return _report(folder, problems, outcomes, failures, quick)


def _in_default_run(job: Job, seeds_given: bool) -> bool:
    """To last hours and not a day, it keeps slow agents to a few tasks, and all but the README's table to one seed."""
    task = job.problem.name
    is_repeated = seeds_given or (task in HEADLINE_TASKS and job.agent not in _ONLY_ON)
    return task in _ONLY_ON.get(job.agent, [task]) and (job.seed == 0 or is_repeated)


def open_benchmark(folder: PathLike) -> BenchmarkResult:
    """The results that a folder of any release holds, without running anything. It also writes the report again."""
    latest = {(o.row["task"], o.row["agent"], o.row["seed"]): (header, o) for _, header, o in store.read(Path(folder))}
    if not latest:
        raise InputError(f"{folder} holds no finished jobs. Name the folder that `benchmark` wrote.")
    tasks = {header["settings"]["task"]: header["settings"]["task_settings"] for header, _ in latest.values()}
    problems = [stored_system(each).replace(name=name) for name, each in tasks.items() if isinstance(each, dict)]
    return _report(Path(folder), problems, [latest[key][1] for key in sorted(latest)], {}, quick=False)


def _report(
    folder: Path, problems: list[Problem], outcomes: list[Outcome], failures: dict[str, str], quick: bool
) -> BenchmarkResult:
    tables = summarise([outcome.row | {"costs": outcome.costs, "curve": outcome.curve} for outcome in outcomes])
    used = sorted({f"{name} {version}" for outcome in outcomes for name, version in outcome.versions.items()})
    episodes = max((len(outcome.costs) for outcome in outcomes), default=0)
    about = {"quick": quick, "failures": failures, "episodes": episodes, "versions": used}
    write_report(folder, problems, outcomes, tables, about)
    return BenchmarkResult([outcome.row for outcome in outcomes], tables, failures)


def _run_missing(
    folder: Path, jobs: list[Job], finished: dict[str, Outcome], execute: Callable[..., Results], progress: bool
) -> dict[str, str]:
    """Add to `finished`, saving each outcome as it comes, and return the failures."""
    # Seed by seed, so that a run cut short still covers every task; the slow RL jobs lead each round.
    missing = [job for job in jobs if job.key not in finished]
    missing.sort(key=lambda job: (job.seed, job.agent not in ("sac", "ppo")))
    if finished:
        notify(f"{len(finished)} of {len(jobs)} jobs are already done in {folder}")
    results = execute(missing)
    failures: dict[str, str] = {}
    with closing(results), progress_bar("benchmark", progress) as update:
        update(len(finished), len(jobs), f"{len(finished)}/{len(jobs)} jobs")
        for job, outcome in results:
            if isinstance(outcome, str):
                failures[str(job)] = outcome
                notify(f"{job}, failed: {outcome}")
            else:
                store.save(folder, job, outcome)
                finished[job.key] = outcome
            done = len(finished) + len(failures)
            update(done, len(jobs), f"{done}/{len(jobs)} jobs")
    return failures


def _as_list(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, Sequence) and not isinstance(value, str | os.PathLike) else [value]


def _problems(envs: Any, quick: bool) -> list[Problem]:
    tasks = _as_list(envs) or (["FBSDEPendulum-v0"] if quick else ALL_TASKS)
    problems = [as_exact_problem(env, "A benchmark would drop {}") for env in tasks]
    if not _as_list(envs) and not quick:
        problems += [as_problem(env, noise_scale=4) for env in _NOISY_TASKS]
    names = [problem.name for problem in problems]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise InputError(f"Two tasks are both called {repeated.pop()!r}. Give each Problem its own name.")
    return problems


def _entrants(
    agents: list[Any], problem: Problem, quick: bool, settings: Any, say_why: bool
) -> dict[str, entrants.Entrant]:
    chosen: dict[str, entrants.Entrant] = {}
    for agent in agents:
        if isinstance(agent, Mapping):
            chosen |= {name: entrants.own(name, train) for name, train in agent.items()}
        elif entrant := entrants.built_in(name := "fbsde-fc" if agent == "fbsde" else agent, problem, quick, settings):
            chosen[name] = entrant
        elif say_why:
            notify(f"{name} is left out of {problem.name}. {entrants.obstacle(name, problem, settings)}")
    return chosen
