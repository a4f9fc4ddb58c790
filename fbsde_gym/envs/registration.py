"""Gymnasium IDs: the six built-in tasks, and a user's own."""

from typing import Any

import gymnasium as gym

from fbsde_gym.envs.sources import as_problem
from fbsde_gym.systems.catalog import SYSTEMS, task_id

BUILT_IN_TASKS = {
    task_id(system, constrained): {"system": system, "constrained": constrained}
    for system in SYSTEMS
    for constrained in (False, True)
}


def register(env_id: str, problem: Any) -> None:
    """Make `problem` available to `gym.make` and `gym.make_vec` as `env_id`."""
    _register(env_id, as_problem(problem))


def register_built_in_tasks() -> None:
    for env_id, settings in BUILT_IN_TASKS.items():
        _register(env_id, settings)


def _register(env_id: str, problem: Any) -> None:
    gym.register(
        env_id,
        entry_point="fbsde_gym:SDEEnv",
        vector_entry_point="fbsde_gym:SDEVectorEnv",
        kwargs={"problem": problem},
    )
