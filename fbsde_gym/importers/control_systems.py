"""A python-control system as a drift, a step or sensors."""

from typing import Any

import control
import numpy as np

from fbsde_gym.checks import InputError, with_users_line
from fbsde_gym.importers.formulas import Formulas, Imported, inputs
from fbsde_gym.problems.imported import Role
from fbsde_gym.tracing.graph import Node, product, uses
from fbsde_gym.tracing.traced import Traced, flat, nodes


class _Entries(Traced):
    """Its entries are arrays too, so that NumPy's clip and maximum take them."""

    def __getitem__(self, index: Any) -> Any:
        return nodes(entry) if isinstance(entry := super().__getitem__(index), Node) else entry


def as_function(system: Any, role: Role) -> Any:
    """Those of a nonlinear system's `params` that `vary` or `parameters` name are given those values."""
    if role.name not in ("drift", "step", "observe"):
        raise InputError(f"{role.name} cannot be a python-control system. Give it as drift, step or observe.")
    if not isinstance(system, control.NonlinearIOSystem):
        fix = "Pass control.ss(system), and write x0 and the cost in its states."
        raise InputError(f"{role.name} is a {type(system).__name__}, which has no states. {fix}")
    if not system.nstates or system.ninputs is None:
        raise InputError(f"The system for {role.name} must say its states and inputs, as in states=2, inputs=1.")
    _check_the_time_base(system, role)
    named = {name: inputs(np.size(value)) for name, value in system.params.items() if name in role.constants}
    vectors = {"x": inputs(system.nstates), "u": inputs(system.ninputs), "t": inputs(1)} | named
    results = _results(system, role, vectors)
    if role.name == "observe" and uses(results, vectors.pop("u")):
        raise InputError("The system for observe has direct feedthrough, and a reading cannot depend on u. Set D to 0.")
    used = {name: vector for name, vector in vectors.items() if name != "t" or uses(results, vector)}
    sizes = {name: len(vector) for name, vector in used.items()}
    return Imported(Formulas([*used.values()], results), sizes, [*role.arguments, *named])


def _check_the_time_base(system: Any, role: Role) -> None:
    if role.name == "drift" and system.isdtime(strict=True):
        raise InputError(f"The system is in discrete time (dt={system.dt}). Give it to Problem.discrete as step.")
    if role.name == "step" and system.isctime(strict=True):
        fix = "Give it to Problem.general as drift, or sample it with control.c2d."
        raise InputError(f"The system is in continuous time (dt=0). {fix}")
    if (
        role.name == "step"
        and system.dt not in (None, 0)
        and system.dt is not True
        and abs(system.dt / role.dt - 1) > 1e-6
    ):
        fix = f"Pass dt={system.dt:g}, or sample the system again."
        raise InputError(f"The system's time base is dt={system.dt:g}, and the problem's is dt={role.dt:g}. {fix}")


def _results(system: Any, role: Role, vectors: dict[str, np.ndarray]) -> list[Node]:
    reads = role.name == "observe"
    if isinstance(system, control.StateSpace):
        matrices = (system.C, system.D) if reads else (system.A, system.B)
        return product(np.hstack(matrices), [*vectors["x"], *vectors["u"]])
    if isinstance(system, control.InterconnectedSystem):
        fix = "Write the whole as one control.nlsys."
        raise InputError(f"{role.name} is an interconnection of nonlinear systems, which has no fixed formula. {fix}")
    given = {name: vector.view(_Entries) for name, vector in vectors.items()}
    params = {
        name: given[name].reshape(np.shape(a)) if name in role.constants else a for name, a in system.params.items()
    }
    function = system.outfcn if reads else system.updfcn
    try:
        return flat(given["x"] if function is None else function(given["t"][0], given["x"], given["u"], params))
    except Exception as error:
        fix = "Use NumPy's functions in place of math's, np.where in place of if, and return a list."
        raise InputError(f"The system for {role.name} cannot be traced: {with_users_line(error)}. {fix}") from error
