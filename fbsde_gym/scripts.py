"""Run a Python file that a user names."""

import runpy
import sys
import traceback
from pathlib import Path
from typing import Any

from fbsde_gym.checks import InputError


def run_file(path: Path) -> dict[str, Any]:
    """The variables that a user's Python file defines."""
    if not path.is_file():
        raise InputError(f"There is no file at {path}. Check the path.")
    if (folder := str(path.parent.resolve())) not in sys.path:
        sys.path.append(folder)  # it may import its neighbours, here and in worker processes
    try:
        # Under a name that is no module, its functions travel to worker processes by value.
        return runpy.run_path(str(path), run_name="<user file>")
    except Exception as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        raise InputError(f"{path}{f', line {lines[-1]}' if lines else ''}: {kind}{error}") from error
