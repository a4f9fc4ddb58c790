"""The problems on which a change to the solver is measured. The last release runs it too.

python perf/suite.py [--seeds 0 1 …] [NAME …] prints one line of JSON for each run.
"""

import argparse
import json
import resource
import sys
import time
import warnings
from functools import cache
from pathlib import Path

import numpy as np

sys.path += [str(Path(__file__).parent.parent / folder) for folder in ("examples", "examples/gallery")]
from gymnasium_tasks import EPISODES
from hard_problems import HARD, MORE, PENDULUM
from table import GALLERY

from fbsde_gym import FBSDEAgent, Problem, SDEEnv, evaluate, namespace
from fbsde_gym.tracing.native import cache as kernels

TASKS = [f"FBSDE{system}{kind}-v0" for system in ("Pendulum", "CartPole", "Quadcopter") for kind in ("", "Constrained")]
VARIATIONS = {  # the task, its changes, and the agent's settings
    "noisy": (PENDULUM, {"noise_scale": 4}, {}),
    "noisy-lstm": (PENDULUM, {"noise_scale": 4}, {"network": "lstm"}),
    "noisy-mlp": (PENDULUM, {"noise_scale": 4}, {"network": "mlp"}),
    "many-starts": (PENDULUM, {"start_spread": (np.pi / 2, 2)}, {}),
    "gusts": ("FBSDEPendulumGusts-v0", {}, {}),
    "cvar": (PENDULUM, {"noise_scale": 4}, {"cvar": 0.05}),
    "speed-limit": (PENDULUM, {"constraint": lambda x, t: abs(x[..., 1]) - 4}, {}),
    "noisy-cartpole": ("FBSDECartPoleConstrained-v0", {"noise_scale": 4}, {}),
    "gusty-quadcopter": ("FBSDEQuadcopterGusts-v0", {}, {}),
    "cold-cartpole": ("FBSDECartPoleConstrained-v0", {}, {"warm_start": False}),
    "cold-acrobot": ("acrobot", {}, {"warm_start": False}),
    "cold-heat": ("heat", {}, {"warm_start": False, "guesses": 1}),
}
OTHERS = (
    {  # whose controls ride their bounds, that have many states to learn, or that are hard
        "crane": lambda: example("docs/tutorial.md", "crane"),
        "hjb_100d": lambda: example("examples/hjb_100d.py", "problem"),
    }
    | HARD
    | MORE
    | {name: lambda name=name: FBSDEAgent(name).problem for name in EPISODES}
)
BRIEF = {  # runs of a set length, which show how quickly training gets there
    **{f"brief-cold-{task[5:-3].lower()}": (task, {}, {"warm_start": False}) for task in TASKS[1::2]},
    "brief-cold-lstm": ("FBSDECartPoleConstrained-v0", {}, {"warm_start": False, "network": "lstm"}),
    "brief-high-rate": (TASKS[0], {}, {"warm_start": False, "learning_rate": 3}),
    **{f"brief-{name}": VARIATIONS[name] for name in ("noisy", "many-starts", "noisy-cartpole", "cold-acrobot")},
}
NAMES = [*TASKS, *GALLERY, *OTHERS | VARIATIONS]


def example(path, name):
    """The problem that a script, or a block of a page, defines."""
    text, variables = (
        (Path(__file__).parent.parent / path).read_text("utf-8"),
        {"Problem": Problem, "namespace": namespace},
    )
    exec(next(part for part in text.split("```") if f"{name} = Problem(" in part).removeprefix("python"), variables)
    return variables[name]


@cache
def case(name):
    """The problem, and the agent's settings."""
    if name in OTHERS:
        return OTHERS[name](), {}
    task, changes, settings = (VARIATIONS | BRIEF).get(name, (name, {}, {}))
    return GALLERY[task]()[0] if task in GALLERY else SDEEnv(task, **changes).problem, settings


class Compiling:
    """Stands in for the lock that every compile holds, and adds up their time."""

    seconds = 0.0

    def __enter__(self):
        self.seconds -= time.perf_counter()

    def __exit__(self, *_):
        self.seconds += time.perf_counter()


def measure(name, seed, episodes=32_768, threads=1):
    """Train, and score on episodes that are the same for every seed and release. Compiling is timed apart."""
    problem, settings = case(name)
    agent, kernels._llvm_lock = FBSDEAgent(problem, seed=seed, threads=threads, **settings), Compiling()
    with warnings.catch_warnings(action="ignore"):
        began = time.perf_counter()
        agent.learn(1500 if name in BRIEF else None)
    seconds, compiling = time.perf_counter() - began, kernels._llvm_lock.seconds
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    result = evaluate(agent, problem, min(episodes, 6_000_000 // (problem.steps * problem.state_dim)))
    return {
        "name": name,
        "seed": seed,
        "cost": result.tail_cost if "cvar" in settings else result.mean_cost,
        "standard_error": result.standard_error,
        "violation_rate": result.violation_rate,
        "seconds": seconds - compiling,
        "compiling": compiling,
        "gigabytes": memory,
        "iterations": agent.iterations,
        "ok": agent.diagnosis.ok,
        "route": getattr(agent.diagnosis, "route", ""),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(NAMES))
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    arguments = parser.parse_args()
    for seed in arguments.seeds:
        for name in arguments.names or NAMES:
            print(json.dumps(measure(name, seed)), flush=True)
