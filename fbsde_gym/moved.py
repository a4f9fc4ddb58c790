"""Former names of modules, which users' imports and pickles may hold."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED = {
    "agents.evaluation": "evaluation.episodes",
    "plots": "evaluation.plots",
    "video": "evaluation.video",
    "problems.fitted": "problems.fitting.model",
    "solver.second_search": "solver.search",
    "solver.training": "solver.train",
    **{f"problems.{name}": f"steps.{name}" for name in ("integrators", "jumps")},
    **{f"solver.{part}{name}": f"control.{name}" for part in ("", "policy.") for name in ("networks", "heads")},
    **{f"estimation{name}": f"control{name}" for name in ("", ".estimator", ".kalman")},
    **{f"solver.{name}": f"solver.diagnosis.{name}" for name in ("long_run", "replanning")},
    "solver.policy": "control",
    "solver.policy.scales": "solver.scales",
    **{f"solver.{name}": f"solver.engines.{name}" for name in ("torch_engine", "fidelity")},
    **{f"problems.{name}": f"systems.{name}" for name in ("catalog", "pendulum", "cartpole", "quadcopter")},
    **{f"problems.{name}": f"tracing.{name}" for name in ("arrays", "graph", "traced", "tensors", "straightline")},
}


class FormerNames(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        return ModuleSpec(name, self) if package == "fbsde_gym" and rest in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(f"fbsde_gym.{_MOVED[module.__name__.partition('.')[2]]}")
