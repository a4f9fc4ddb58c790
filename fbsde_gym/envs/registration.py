"""Gymnasium IDs: the built-in tasks, and a user's own."""

from typing import Any

import gymnasium as gym

from fbsde_gym.envs.sources import Registered, as_problem
from fbsde_gym.systems.catalog import SYSTEMS, gusty_id, gusty_settings, task_id

BUILT_IN_TASKS = {
    task_id(system, constrained): {"system": system, "constrained": constrained}
    for system in SYSTEMS
    for constrained in (False, True)
}
GUSTY_TASKS = {gusty_id(system): settings for system, settings in gusty_settings().items()}
ALL_TASKS = BUILT_IN_TASKS | GUSTY_TASKS


def register(env_id: str, problem: Any) -> None:
    """Make `problem` available to `gym.make` and `gym.make_vec` as `env_id`."""
    reference = Registered(Registered.PREFIX + env_id)
    reference.problem = as_problem(problem)
    _register(env_id, reference)


def register_built_in_tasks() -> None:
    for env_id, settings in ALL_TASKS.items():
        _register(env_id, settings)


def _register(env_id: str, problem: Any) -> None:
    gym.register(
        env_id,
        entry_point="fbsde_gym:SDEEnv",
        vector_entry_point="fbsde_gym:SDEVectorEnv",
        kwargs={"problem": problem},
    )
