"""Stochastic optimal control environments for Gymnasium, and the Deep FBSDE controller."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from fbsde_gym.envs.registration import register, register_built_in_tasks
from fbsde_gym.envs.single import SDEEnv
from fbsde_gym.envs.vector import SDEVectorEnv
from fbsde_gym.importers import register_importers
from fbsde_gym.moved import FormerNames
from fbsde_gym.problems.problem import Problem
from fbsde_gym.steps.jumps import Jumps
from fbsde_gym.tracing.arrays import namespace

if TYPE_CHECKING:
    from fbsde_gym.agents.dp import DPAgent
    from fbsde_gym.agents.fbsde import FBSDEAgent
    from fbsde_gym.agents.ilqr import ILQRAgent
    from fbsde_gym.agents.mpc import MPCAgent
    from fbsde_gym.agents.sb3 import SB3Agent
    from fbsde_gym.agents.sb3_env import make_sb3_env
    from fbsde_gym.benchmark.run import run_benchmark
    from fbsde_gym.differentiable.rollout import rollout
    from fbsde_gym.evaluation.episodes import evaluate
    from fbsde_gym.evaluation.plots import plot_trajectories
    from fbsde_gym.evaluation.video import write_video
    from fbsde_gym.importers.robots.robot import Robot

__version__ = "0.5.0"
__all__ = ["Jumps", "Problem", "Robot", "SDEEnv", "SDEVectorEnv", "namespace", "register"]
__all__ += ["DPAgent", "FBSDEAgent", "ILQRAgent", "MPCAgent", "SB3Agent"]
__all__ += ["evaluate", "make_sb3_env", "plot_trajectories", "rollout", "run_benchmark", "write_video"]

# Imported on first use, so that making an environment never loads torch, SB3 or matplotlib.
_LAZY = {f"{name}Agent": f"agents.{name.lower()}" for name in ("DP", "FBSDE", "ILQR", "MPC", "SB3")}
_LAZY |= {"evaluate": "evaluation.episodes", "plot_trajectories": "evaluation.plots"}
_LAZY |= {"make_sb3_env": "agents.sb3_env", "run_benchmark": "benchmark.run", "Robot": "importers.robots.robot"}
_LAZY |= {"rollout": "differentiable.rollout", "write_video": "evaluation.video"}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'fbsde_gym' has no attribute {name!r}")
    return getattr(import_module(f"fbsde_gym.{_LAZY[name]}"), name)


sys.meta_path.insert(0, FormerNames())
register_built_in_tasks()
register_importers()
