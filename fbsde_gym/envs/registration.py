"""Gymnasium IDs: the built-in tasks, and a user's own."""

from typing import Any

import gymnasium as gym

from fbsde_gym.checks import warn
from fbsde_gym.envs.single import SDEEnv
from fbsde_gym.envs.sources import Registered, Task, as_problem
from fbsde_gym.envs.wrappers import core_of
from fbsde_gym.systems.catalog import SYSTEMS, named_variations, task_id

BUILT_IN_TASKS = {task_id(s, c): {"system": s, "constrained": c} for s in SYSTEMS for c in (False, True)}
ALL_TASKS = BUILT_IN_TASKS | named_variations()
GUSTY_TASKS = {env_id: settings for env_id, settings in ALL_TASKS.items() if "jumps" in settings}


def register(env_id: str, problem: Task) -> None:
    """Make a problem available to `gym.make` and `gym.make_vec`.

    Args:
        env_id: its new ID, such as "Crane-v0".
        problem: the task: an ID, an environment, a `Problem`, a TOML file or "file.py:name".

    Raises:
        ValueError: if `problem` names no task.
    """
    reference = Registered(Registered.PREFIX + env_id)
    reference.problem = as_problem(problem)
    kind: Any = type(core_of(problem))
    if kind is SDEEnv or not isinstance(core_of(problem), SDEEnv):
        _register(env_id, reference)
    elif kind.__init__ is SDEEnv.__init__:  # a batch of it is then a loop over its copies
        gym.register(env_id, entry_point=kind, kwargs={"problem": reference})
    else:
        warn(f"{env_id} is a plain SDEEnv, as {kind.__name__} has its own __init__. To keep that, use gym.register.")
        _register(env_id, reference)


def register_built_in_tasks() -> None:
    for env_id, settings in ALL_TASKS.items():
        _register(env_id, settings)


def _register(env_id: str, problem: Any) -> None:
    gym.register(env_id, "fbsde_gym:SDEEnv", vector_entry_point="fbsde_gym:SDEVectorEnv", kwargs={"problem": problem})
