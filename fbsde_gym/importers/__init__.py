"""Models from other tools. Each module imports its own library, and is itself imported on first use."""

from fbsde_gym.foreign import IMPORTERS

_MODULES = {"casadi": "casadi_functions", "control": "control_systems", "sympy": "sympy_expressions"}
_MODULES["gymnasium"] = "gymnasium_tasks.task"


def register_importers() -> None:
    IMPORTERS.update({package: f"{__name__}.{module}" for package, module in _MODULES.items()})
