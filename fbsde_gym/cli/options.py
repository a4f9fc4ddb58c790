"""Arguments that several commands share, and their translation into problems and agents."""

import re
import tomllib
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import fbsde_gym
from fbsde_gym.checks import InputError, check_choice
from fbsde_gym.envs.sources import as_problem
from fbsde_gym.problems.problem import Problem

TASK_FORMS = "an ID, a TOML file, or my_file.py:problem"
INTERRUPTED = 130  # the shell's exit code for Ctrl-C
_SHIPPED, _PLANNERS = ("pretrained", "fbsde", "ppo", "sac"), ("ilqr", "mpc", "dp")

Task = Annotated[str, typer.Argument(help=f"The task: {TASK_FORMS}.")]
TaskOrCheckpoint = Annotated[str, typer.Argument(help=f"The task ({TASK_FORMS}), or a built-in task's checkpoint.")]
AGENT_FORMS = "A checkpoint file; pretrained (FBSDE), ppo or sac for a shipped agent; or ilqr, mpc, dp or zero."
AgentName = Annotated[str, typer.Option("--agent", help=AGENT_FORMS)]
_SET = typer.Option("--set", metavar="KEY=VALUE", help="Vary the task, as in --set noise_scale=4. Repeatable.")
_WITH = typer.Option("--with", metavar="KEY=VALUE", help="An agent's setting, as in --with cvar=0.05. Repeatable.")
Changes = Annotated[list[str] | None, _SET]
Settings = Annotated[list[str] | None, _WITH]
Seed = Annotated[int, typer.Option(help="The random seed.")]


def read_pairs(flag: str, pairs: list[str] | None) -> dict[str, Any]:
    values = {}
    for pair in pairs or []:
        key, _, value = (part.strip() for part in pair.partition("="))
        try:
            values[key] = _read_value(value)
        except tomllib.TOMLDecodeError:
            raise InputError(
                f"Cannot read {flag} {pair}. Write it as mass=1.5, network=lstm, start_spread=[1.5,2] or "
                "'vary={mass=[1.5,2.5]}'."
            ) from None
    return values


def _read_value(text: str) -> Any:
    """As in TOML, but a word needs no quotes, which a shell would strip, and Python's spellings do too."""
    if re.fullmatch(r"[A-Za-z][\w-]*", text) and text not in ("inf", "nan"):
        return {"true": True, "false": False, "none": None}.get(text.lower(), text)
    return tomllib.loads(f"value = {text}")["value"]


def open_problem(task: str | Problem, changes: list[str] | None) -> Problem:
    return as_problem(task, **read_pairs("--set", changes))


def open_agent(task: str, agent: str, changes: list[str] | None) -> tuple[Any, Problem]:
    """The agent, and the problem to run it on. `--set` varies the problem under a trained agent."""
    if _is_checkpoint(task):
        if agent != "pretrained":
            raise InputError(f"{task} is already a checkpoint. Name a task before --agent, or drop --agent.")
        loaded = _load(task, None)
        return _on_same_clock(loaded, open_problem(loaded.problem, changes))
    problem = open_problem(task, changes)
    if _is_checkpoint(agent):
        return _load(agent, problem), problem
    check_choice("agent", agent, [*_SHIPPED, *_PLANNERS, "zero"])
    if agent in _SHIPPED:
        if _is_task_file(task):
            raise InputError(f"No agent is shipped for {task}. Train one, and pass its checkpoint as --agent.")
        if agent in ("ppo", "sac"):
            return _on_same_clock(fbsde_gym.SB3Agent.pretrained(task, agent), problem)
        return _on_same_clock(fbsde_gym.FBSDEAgent.pretrained(task), problem)
    if agent == "zero":
        from fbsde_gym.agents.base import ZeroAgent

        return ZeroAgent(problem), problem
    return getattr(fbsde_gym, f"{agent.upper()}Agent")(problem).learn(), problem


def _on_same_clock(agent: Any, problem: Problem) -> tuple[Any, Problem]:
    if not np.allclose([agent.problem.horizon, agent.problem.dt], [problem.horizon, problem.dt], rtol=1e-6, atol=0):
        raise InputError("A trained agent keeps its horizon and dt. Train another to change them.")
    return agent, problem


def _is_task_file(name: str) -> bool:
    return name.lower().endswith((".toml", ".py")) or ".py:" in name


def _is_checkpoint(name: str) -> bool:
    return not _is_task_file(name) and ("." in name or "/" in name or Path(name).is_file())


def _load(path: str, problem: Problem | None) -> Any:
    from fbsde_gym.agents import storage

    kind = fbsde_gym.FBSDEAgent if storage.read(path)[0]["kind"] == "fbsde" else fbsde_gym.SB3Agent
    return kind.load(path, problem)
