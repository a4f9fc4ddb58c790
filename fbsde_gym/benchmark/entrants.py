"""The agents that a benchmark can run: how each is trained, and the settings and code that identify it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module
from typing import Any

from fbsde_gym.agents import learnt
from fbsde_gym.agents.base import Agent, ZeroAgent
from fbsde_gym.agents.recipes import read_recipe
from fbsde_gym.benchmark import identity
from fbsde_gym.checks import MAX_BATCH, InputError, check_choice
from fbsde_gym.planning import grid
from fbsde_gym.planning.limits import obstacle_to_a_plan
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver.settings import Settings

Train = Callable[[Problem, int], Agent]
Entry = str | Mapping[str, Train]  # a built-in agent's name, or your own agents by theirs
LABELS = {f"fbsde-{network}": f"FBSDE ({network.upper()})" for network in ("fc", "lstm", "mlp")}
LABELS |= {"fbsde-cold": "FBSDE (no plan)", "fbsde-learnt": "FBSDE (learnt model)"}
LABELS |= {"fbsde-paper": "FBSDE (the paper's)", "apg": "APG"}
LABELS |= {"ilqr": "iLQR", "mpc": "MPC", "dp": "grid DP", "ppo": "PPO", "sac": "SAC", "zero": "zero control"}
QUICK_SHARE = 0.8  # of PPO's and SAC's steps
_MPC_EFFORT = 1.2e7  # episodes × steps² × states: it plans again at every step of every episode

_VARIANTS: dict[str, dict[str, Any]] = {
    "cold": {"warm_start": False},
    "paper": {"objective": "paper", "network": "lstm"},  # its Algorithm 1
}
_PLANNING = ("planning/*.py", "control/*.py", "agents/ilqr.py", "agents/base.py")
_SOLVER = (*_PLANNING, "solver/**/*.py", "tracing/**/*.py", "agents/fbsde.py")
_FAMILIES = {  # each agent's class, and the code that it runs
    "fbsde": ("FBSDEAgent", _SOLVER),
    "learnt": ("LearntAgent", (*_SOLVER, "agents/learnt.py", "problems/fitting/*.py")),
    "apg": ("APGAgent", ("agents/apg.py", "agents/sb3_aids.py", "differentiable/*.py", "tracing/**/*.py")),
    "ilqr": ("ILQRAgent", _PLANNING),
    "mpc": ("MPCAgent", (*_PLANNING, "agents/mpc.py")),
    "dp": ("DPAgent", (*_PLANNING, "agents/dp.py")),
    "sb3": ("SB3Agent", ("agents/sb3*.py", "agents/base.py")),
}


@dataclass(frozen=True)
class Entrant:
    train: Train
    settings: dict[str, Any] = field(default_factory=dict)
    module: str = "fbsde_gym"  # imported before the clock starts
    code: tuple[str, ...] = ()  # the package's files that decide its result
    most_episodes: int = MAX_BATCH


def obstacle(name: str, problem: Problem, fbsde_settings: dict[str, Any] | None = None) -> str:
    """Why that built-in agent does not apply to the problem, or an empty string."""
    check_choice("agent", name, LABELS)
    if name == "fbsde-paper":
        settings = Settings(**_fbsde_settings("paper", problem, fbsde_settings))
        try:
            settings.check(problem)
        except InputError as refusal:
            return str(refusal)
    if name in ("sac", "apg") and problem.choices is not None:
        return "A choice has no gradient."
    if name in ("ilqr", "mpc", "fbsde-lstm"):
        return obstacle_to_a_plan(problem)
    return {"dp": grid.obstacle, "fbsde-learnt": learnt.obstacle}.get(name, lambda problem: "")(problem)


def _fbsde_settings(variant: str, problem: Problem, given: dict[str, Any] | None) -> dict[str, Any]:
    return read_recipe("fbsde", problem, (given or {}) | _VARIANTS.get(variant, {"network": variant}), also=["cvar"])


def built_in(name: str, problem: Problem, quick: bool, fbsde_settings: dict[str, Any] | None = None) -> Entrant | None:
    """None if the agent does not apply to the problem."""
    if obstacle(name, problem, fbsde_settings):
        return None
    if name == "zero":
        return Entrant(lambda problem, seed: ZeroAgent(problem), code=("agents/base.py",))
    (family, _, variant), episodes = name.partition("-"), MAX_BATCH
    settings: dict[str, Any] = {}
    if variant == "learnt":
        family = variant
    elif family == "fbsde":
        settings = _fbsde_settings(variant, problem, fbsde_settings)
        if callable(settings["init"]):
            raise InputError("A benchmark takes init by name. With your own initialiser, enter it as your own agent.")
    elif family in ("ppo", "sac"):
        family, settings = "sb3", read_recipe(name, problem, {}) | {"algorithm": name}
        settings["total_steps"] = round(settings["total_steps"] * (QUICK_SHARE if quick else 1))
    elif family == "apg":
        settings = read_recipe(name, problem, {})
    elif family == "mpc":
        effort = problem.steps * min(problem.steps, problem.fully_observed.steps) * problem.state_dim
        episodes = max(32, int(_MPC_EFFORT / effort))
    module = f"fbsde_gym.agents.{family}"
    return Entrant(partial(_train, family, settings), settings, module, _FAMILIES[family][1], episodes)


def _train(family: str, settings: dict[str, Any], problem: Problem, seed: int) -> Agent:
    kind = getattr(import_module(f"fbsde_gym.agents.{family}"), _FAMILIES[family][0])
    return kind(problem, **settings, **({} if family == "dp" else {"seed": seed})).learn()


def own(name: str, train: Train) -> Entrant:
    """A user's agent. Its code is part of its settings, so that an edit never reuses old results."""
    if name in LABELS or not callable(train):
        raise InputError(f"Your agent {name!r} needs a name of its own and a function train(problem, seed) -> agent.")
    return Entrant(train, {"code": identity.of_users_code(train)}, code=("**/*.py",))  # it may use any of ours
