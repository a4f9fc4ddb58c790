"""A SymPy expression does not say which of its symbols are states, so the user is told how to."""

from typing import Any

import numpy as np

from fbsde_gym.checks import InputError
from fbsde_gym.problems.imported import Role


def as_function(source: Any, role: Role) -> Any:
    if not source.free_symbols and not callable(source):
        value = np.array(source, dtype=float)
        return value if role.axes == 2 or not value.ndim else value.reshape(-1 if role.axes else ())
    symbols = ", ".join({"x": "states", "u": "controls", "t": "time"}[letter] for letter in role.arguments)
    call = f"F({', '.join(letter + '.T' * (letter != 't') for letter in role.arguments)})"
    if is_matrix := hasattr(source, "shape"):
        shape = {0: "", 1: ", -1", 2: ", *M.shape"}[role.axes]
        call = f"namespace(x).stack({call}, -1).reshape(len(x){shape})"
    raise InputError(
        f"{role.name} is a SymPy expression. With M for it, lists of your symbols, and a symbol for the time, write:\n"
        f"{role.name}=lambda {', '.join(role.arguments)}, *, "
        f"F=sympy.lambdify([{symbols}], {'list(M)' if is_matrix else 'M'}): {call}"
    )
