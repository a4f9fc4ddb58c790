"""Commands for one task and one agent. Heavy imports wait until a command needs them."""

import warnings
from dataclasses import fields, replace
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

import fbsde_gym
from fbsde_gym.checks import FBSDEWarning, InputError, check_keywords
from fbsde_gym.cli import options
from fbsde_gym.cli.options import AgentName, Changes, Seed, Settings, Task, TaskOrCheckpoint, open_agent, open_problem
from fbsde_gym.envs.registration import ALL_TASKS
from fbsde_gym.evaluation.results import figure
from fbsde_gym.files import check_writable
from fbsde_gym.problems.fingerprint import differences

_TITLES = {name: name.upper() for name in ("fbsde", "ppo", "sac", "mpc", "dp")} | {
    "pretrained": "FBSDE",
    "ilqr": "iLQR",
}


def envs() -> None:
    """List the built-in environments."""
    print(f"{'ID':31}states  controls   horizon  steps  control limit")
    for env_id in ALL_TASKS:
        p = open_problem(env_id, None)
        limit = "none" if p.u_max is None else f"±{p.u_max[0]:g}"
        horizon = "infinite" if p.is_endless else f"{p.horizon:.1f} s"
        print(f"{env_id:31}{p.state_dim:6}{p.control_dim:10}  {horizon:>8}{p.steps:7}  {limit}")


def train(
    task: Task,
    out: Annotated[Path, Option(help="The checkpoint to write.")] = Path("agent.safetensors"),
    network: Annotated[str | None, Option(help="fc (the default), lstm or mlp.")] = None,
    objective: Annotated[str | None, Option(help="robust (the default) or paper.")] = None,
    engine: Annotated[str, Option(help="auto, compiled or torch.")] = "auto",
    device: Annotated[str, Option(help="Where the torch engine trains.")] = "cpu",
    iterations: Annotated[int | None, Option(help="Train for exactly this many, not until converged.")] = None,
    seconds: Annotated[float | None, Option(help="A time limit for training and its diagnosis.")] = None,
    seed: Annotated[int | None, Option(help="The random seed. By default 0, or the checkpoint's.")] = None,
    changes: Changes = None,
    settings: Settings = None,
    resume: Annotated[bool, Option("--resume", help="Carry on from the checkpoint at --out.")] = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the checkpoint at --out.")] = False,
) -> None:
    """Train an FBSDE agent. Ctrl-C saves the best one so far."""
    from fbsde_gym.solver.settings import Settings as AgentSettings

    problem = open_problem(task, changes)
    given = {"network": network, "objective": objective, "seed": seed}
    chosen: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    for name, value in options.read_pairs("--with", settings).items():
        if chosen.setdefault(name, value) != value:
            raise InputError(f"--{name} and --with {name} disagree. Give one of them.")
    iterations = chosen.pop("iterations", iterations)
    running: Any = {"engine": chosen.pop("engine", engine), "device": chosen.pop("device", device)}
    running["threads"] = chosen.pop("threads", None)
    check_keywords(chosen, [*(field.name for field in fields(AgentSettings)), "seed"], "setting")
    if resume:
        agent = fbsde_gym.FBSDEAgent.load(out, problem, **running)
        _check_same(agent, chosen, out)
    elif out.is_file() and not overwrite:
        raise InputError(f"{out} exists. Add --resume or --overwrite, or choose another --out.")
    else:
        agent = fbsde_gym.FBSDEAgent(problem, **running, **chosen)
    check_writable(out)
    with warnings.catch_warnings(action="ignore", category=FBSDEWarning):  # the diagnosis is printed below
        agent.learn(iterations, seconds=seconds, progress=True).save(out)
    if agent.interrupted:
        print(f"Saved {out}. Add --resume to the same command to carry on.")
        raise typer.Exit(options.INTERRUPTED)
    spent = agent.history[-1].seconds
    print(f"Saved {out}: {agent.iterations:,} iterations in {spent:.1f} s, value {figure(agent.value)}")
    print(f"In the environment: {fbsde_gym.evaluate(agent, problem, 1024, agent.seed)}")
    print(agent.diagnosis)


def _check_same(agent: "fbsde_gym.FBSDEAgent", chosen: dict[str, Any], path: Path) -> None:
    """Compared as an agent holds them, so that hidden=8 is hidden=[8, 8]."""
    saved = vars(agent.settings) | {"seed": agent.seed}
    asked = replace(agent.settings, **{name: value for name, value in chosen.items() if name != "seed"})
    now = vars(asked) | {"hidden": list(asked.architecture(agent.problem).hidden), "seed": chosen.get("seed")}
    for name in chosen:
        if now[name] != saved[name]:
            raise InputError(f"{path} has {name} {saved[name]!r}, which resuming cannot change. Leave it out.")


def evaluate(
    task: TaskOrCheckpoint,
    agent: AgentName = "pretrained",
    episodes: Annotated[int, Option(help="How many episodes to average.")] = 1024,
    seed: Seed = 0,
    changes: Changes = None,
    plot: Annotated[Path | None, Option(help="Also plot the trajectories to this image.")] = None,
) -> None:
    """Measure an agent's cost and success rate."""
    result = fbsde_gym.evaluate(*open_agent(task, agent, changes), episodes, seed)
    print(f"{result.problem.name}: {result}; the worst 5% cost {figure(result.tail_cost)}")
    if plot:
        fbsde_gym.plot_trajectories(result, plot)
        print(f"Wrote {plot}")


def render(
    task: TaskOrCheckpoint,
    agent: Annotated[list[str] | None, Option(help=f"{options.AGENT_FORMS} Repeat it to compare several.")] = None,
    out: Annotated[Path | None, Option(help="A .gif or .mp4 file to write. Without it, a window opens.")] = None,
    seed: Seed = 0,
    changes: Changes = None,
) -> None:
    """Show one episode, in a window or as a file."""
    from fbsde_gym.evaluation import video

    if out:
        video.check_video_path(out)
    results = {name: fbsde_gym.evaluate(*open_agent(task, name, changes), 1, seed) for name in agent or ["pretrained"]}
    problem = next(iter(results.values())).problem
    titled = {f"{_TITLES.get(name, name)}: cost {figure(each.mean_cost)}": each for name, each in results.items()}
    titled = titled if len(results) > 1 else {problem.name: next(iter(results.values()))}
    if out:
        video.write_video(out, titled)
        print(f"Wrote {out}")
    else:
        video.play(problem.name, titled)


def export(
    task: TaskOrCheckpoint,
    agent: Annotated[str, Option(help="A checkpoint file, or pretrained.")] = "pretrained",
    out: Annotated[Path, Option(help="The file: C if it ends in .c, and else ONNX.")] = Path("controller.onnx"),
    changes: Changes = None,
) -> None:
    """Write an FBSDE agent as C or ONNX, from observation to action. ONNX needs the onnx extra."""
    controller, problem = open_agent(task, agent, changes)
    if not isinstance(controller, fbsde_gym.FBSDEAgent):
        raise InputError("Only an FBSDE agent can be exported. Pass its checkpoint as --agent.")
    if differing := differences(controller.problem.fingerprint(), problem.fingerprint(), problem.definition):
        raise InputError(f"--set changes {', '.join(differing)}, but an agent keeps its task. Train one with it.")
    (controller.export_c if out.suffix.lower() in (".c", ".h") else controller.export_onnx)(out)
    print(f"Wrote {out}")
