"""Commands that train and compare several agents."""

import time
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

import fbsde_gym
from fbsde_gym.checks import InputError, check_choice
from fbsde_gym.cli.options import INTERRUPTED, TASK_FORMS, Changes, Seed, Settings, open_problem, read_pairs
from fbsde_gym.files import check_writable
from fbsde_gym.scripts import run_file

Folder = Annotated[Path, Option(help="The folder for the outputs.")]
_ENTRANTS = "fbsde-fc, -lstm, -mlp, -cold, -paper or -learnt; apg, ilqr, mpc, dp, ppo, sac, zero; or file.py:train"
_BRIEF_PPO = {"n_envs": 32, "batch_size": 400, "learning_rate": 2e-3, "ramp_share": 0.3}  # suits a short run


def demo(
    out: Folder = Path("out/demo"),
    ppo_steps: Annotated[int, Option(help="PPO's budget of environment steps.")] = 200_000,
    seed: Seed = 0,
) -> None:
    """Compare FBSDE with a briefly trained PPO on the pendulum, and write a GIF and a plot."""
    from fbsde_gym.evaluation.video import write_video

    task, results, lines = "FBSDEPendulum-v0", {}, []
    check_writable(out / "rollout.gif")
    agents: dict[str, Any] = {
        "FBSDE": lambda: fbsde_gym.FBSDEAgent(task, seed=seed),
        "PPO": lambda: fbsde_gym.SB3Agent(task, "ppo", seed=seed, total_steps=ppo_steps, **_BRIEF_PPO),
    }
    for name, make in agents.items():
        agent, began = make(), time.perf_counter()
        if getattr(agent.learn(progress=True), "interrupted", False):
            raise typer.Exit(INTERRUPTED)
        seconds = time.perf_counter() - began
        results[name] = fbsde_gym.evaluate(agent, task, 1024, seed)
        lines.append(f"{name:6}{results[name]}, trained in {seconds:.1f} s")
    print(f"\n{task}, both agents on the same noise (lower cost is better):", *lines, sep="\n  ")
    print(f"FBSDE uses the model. PPO does not, and had only {ppo_steps:,} steps: see `fbsde-gym benchmark`.")
    write_video(out / "rollout.gif", results, fps=25)
    fbsde_gym.plot_trajectories(results, out / "trajectories.png")
    print(f"Wrote {out / 'rollout.gif'} and {out / 'trajectories.png'}")


def benchmark(
    out: Folder = Path("out/benchmark"),
    env: Annotated[list[str] | None, Option(help=f"A task: {TASK_FORMS}. Repeatable. Default: all twelve.")] = None,
    agent: Annotated[list[str] | None, Option(help=f"{_ENTRANTS}. Repeatable.")] = None,
    seeds: Annotated[int | None, Option(help="How many. Default: 3, but 5 or 1 with no --env or --agent.")] = None,
    episodes: Annotated[int, Option(help="Test episodes for each run.")] = 4096,
    changes: Changes = None,
    settings: Settings = None,
    quick: Annotated[bool, Option("--quick", help="FBSDE, iLQR, PPO and SAC on the pendulum, in minutes.")] = False,
    workers: Annotated[int | None, Option(help="Local processes. Default: one for each core.")] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")] = None,
    scheduler_wait: Annotated[float, Option(help="Seconds for which the cluster may have no workers.")] = 30.0,
) -> None:
    """Run environments × agents × seeds, and write a report. The same command resumes a stopped run."""
    if changes and not env:
        raise InputError("--set varies the tasks that --env names. Add --env.")
    problems, agents = [open_problem(task, changes) for task in env or []], [*map(_entrant, agent or [])]
    running: dict[str, Any] = {"workers": workers, "scheduler": scheduler, "scheduler_wait": scheduler_wait}
    running["fbsde_settings"] = read_pairs("--with", settings)
    try:
        result = fbsde_gym.run_benchmark(problems, agents, seeds, out=out, episodes=episodes, quick=quick, **running)
    except KeyboardInterrupt:
        print(f"Stopped. Finished jobs are saved in {out}, and the same command carries on.")
        raise typer.Exit(INTERRUPTED) from None
    result.print()
    print(f"Wrote {out / 'report.html'}")
    if result.failures:
        print(f"{len(result.failures)} of the jobs failed. The same command tries them again.")
        raise typer.Exit(1)


def report(folder: Annotated[Path, typer.Argument(help="A benchmark's folder.")]) -> None:
    """Print a finished benchmark's tables and write its report again, without running anything."""
    from fbsde_gym.benchmark.run import open_benchmark

    open_benchmark(folder).print()
    print(f"Wrote {folder / 'report.html'}")


def _entrant(name: str) -> Any:
    file, _, function = name.rpartition(":")
    if not file.endswith(".py"):
        return name
    variables = run_file(Path(file))
    check_choice(f"function in {file}", function, [key for key, value in variables.items() if callable(value)])
    return {f"{Path(file).stem}:{function}": variables[function]}


def reproduce(
    out: Folder = Path("out/paper"),
    system: Annotated[list[str] | None, Option(help="pendulum, cartpole or quadcopter. Default: all.")] = None,
    iterations: Annotated[int, Option(help="The same budget for every run.")] = 4000,
    seed: Seed = 0,
) -> None:
    """Repeat the paper's experiments: FC and LSTM, with and without constraints, under both objectives."""
    from fbsde_gym.benchmark.paper import reproduce_paper

    print(reproduce_paper(out, system, iterations, seed))
    print(f"Wrote the table and the figures to {out}")
