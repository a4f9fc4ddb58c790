"""A CasADi `Function` as formulas, by replaying the instructions of its scalar form."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import casadi
import numpy as np

from fbsde_gym.checks import InputError
from fbsde_gym.importers.formulas import Formulas, Imported, inputs
from fbsde_gym.problems.imported import Role
from fbsde_gym.problems.signatures import role_of
from fbsde_gym.tracing import elementwise
from fbsde_gym.tracing.elementwise import FORMULAS
from fbsde_gym.tracing.graph import Node, apply, as_node, uses

_SAME = "sin cos tan exp log sqrt sinh cosh tanh floor ceil sign fabs fmod log1p expm1 hypot"
_RENAMED = {"sq": "square", "inv": "reciprocal", "pow": "power", "constpow": "power", "assign": "positive"}
_RENAMED |= {"lt": "less", "le": "less_equal", "eq": "equal", "ne": "not_equal"}
_RENAMED |= {name: f"logical_{name}" for name in ("not", "and", "or")}
_RENAMED |= {f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")}
_OPERATIONS: dict[str, Callable[..., Node]] = {name: FORMULAS[name] for name in _SAME.split()}
_OPERATIONS |= {name: FORMULAS[ours] for name, ours in _RENAMED.items()}
_OPERATIONS |= {name: partial(apply, name) for name in ("add", "sub", "mul", "div", "neg")}
_OPERATIONS |= {
    "fmin": partial(apply, "minimum"),
    "fmax": partial(apply, "maximum"),
    "twice": lambda a: a + a,
    "erf": elementwise.erf,
    "if_else_zero": lambda condition, a: apply("where", condition, a, 0.0),
    "copysign": lambda a, b: FORMULAS["fabs"](a) * apply("select", apply("less", b, 0.0), -1.0, 1.0),
    "remainder": lambda a, b: a - FORMULAS["rint"](a / b) * b,
}
_NAMES = {getattr(casadi, name): name[3:].lower() for name in dir(casadi) if name.startswith("OP_")}


def as_function(source: Any, role: Role) -> Any:
    """Inputs that `vary` or `parameters` name are given those. The others are x, u and t, in turn."""
    if isinstance(source, casadi.DM):
        return _shaped(source.full(), role)
    if not isinstance(source, casadi.Function):
        symbols = ", ".join(role.arguments.removesuffix("t"))
        fix = f'Pass casadi.Function("{role.name}", [{symbols}], [expression]).'
        raise InputError(f"{role.name} is a CasADi expression, which does not say which symbol is which. {fix}")
    if source.n_out() != 1:
        fix = f"Choose one with function.slice('{role.name}', range(function.n_in()), [0])."
        raise InputError(f"{role.name} must have one output, and has {', '.join(source.name_out()) or 'none'}. {fix}")
    vectors = [inputs(source.numel_in(i)) for i in range(source.n_in())]
    results = _shaped(_replayed(_in_scalars(source, role), vectors, role), role)
    names = _roles_of_the_inputs(source, role, [uses(results, vector) for vector in vectors])
    used = {name: vectors[i] for i, name in names.items() if name != "t" or uses(results, vectors[i])}
    own = "xt" if role.name == "constraint" and "u" not in used else role.arguments
    sizes = {name: len(vector) for name, vector in used.items()}
    return Imported(Formulas([*used.values()], results), sizes, [*own, *(name for name in used if name not in [*own])])


def _roles_of_the_inputs(source: Any, role: Role, used: list[bool]) -> dict[int, str]:
    """By position, unless an input's name says otherwise. One that is empty is skipped, as is a spare unused one."""
    names, found = source.name_in(), dict[int, str]()
    for i in (i for i in range(source.n_in()) if source.numel_in(i)):
        free = [letter for letter in role.arguments if letter not in found.values()]
        is_unnamed, claimed = re.fullmatch(r"i\d+", names[i]), role_of(names[i])
        if names[i] in role.constants or claimed in free:
            found[i] = names[i] if names[i] in role.constants else str(claimed)
        elif role.name == "constraint" and i == 1 and source.n_in() == 2 and source.numel_in(i) == 1 and used[i]:
            fix = 'Name the inputs, as in casadi.Function("c", [x, u], [c], ["x", "u"], ["c"]).'
            raise InputError(f"The second input of constraint may be u or t. {fix}")
        elif free and not claimed and (free[0] != "t" or (is_unnamed and source.numel_in(i) == 1)):
            found[i] = free[0]
        elif used[i]:
            raise InputError(
                f"{role.name} is called as {role.name}({', '.join(role.arguments)}), and has no value for its input "
                f"{names[i]!r}. Give that a number with casadi.substitute, or name it in parameters or vary."
            )
    if "x" not in found.values():
        raise InputError(f"{role.name} has no input for the state. Make x its first.")
    return found


def _in_scalars(source: Any, role: Role) -> Any:
    """With dense inputs and outputs."""
    if source.has_free():
        fix = "Make them inputs, or give them numbers with casadi.substitute."
        raise InputError(f"{role.name} has the free variables {', '.join(source.get_free())}. {fix}")
    symbols = [casadi.SX.sym("input", *source.size_in(i)) for i in range(source.n_in())]
    try:
        return casadi.Function("scalars", symbols, [casadi.densify((source.expand()).call(symbols)[0])])
    except RuntimeError:
        raise _refusal(role, " and ".join(_calls(source)) or "an operation that Function.expand refuses") from None


def _calls(source: Any) -> Iterator[str]:
    for each in (source, *source.find_functions()):
        if each.class_name() not in ("MXFunction", "SXFunction"):
            yield f"{each.name()!r} ({each.class_name()})"
            return


def _replayed(function: Any, vectors: list[np.ndarray], role: Role) -> np.ndarray:
    work, results = dict[int, Node](), np.zeros(function.numel_out(0), dtype=object)
    for k in range(function.n_instructions()):
        name, taken, made = (
            _NAMES[function.instruction_id(k)],
            function.instruction_input(k),
            function.instruction_output(k),
        )
        if name == "const":
            work[made[0]] = as_node(function.instruction_constant(k))
        elif name == "input":
            work[made[0]] = vectors[taken[0]][taken[1]]
        elif name == "output":
            results[made[1]] = work[taken[0]]
        elif name in _OPERATIONS:
            work[made[0]] = elementwise.as_number(_OPERATIONS[name](*(work[each] for each in taken)))
        else:
            raise _refusal(role, " and ".join(_calls(function)) or f"the operation {name}")
    return results.reshape(function.size_out(0), order="F")


def _refusal(role: Role, what: str) -> InputError:
    return InputError(
        f"{role.name} uses {what}, which has no fixed formula here. Write it out: give the right-hand side as the "
        "drift in place of an integrator, solve an algebraic state by hand, and write a table with casadi.pw_lin."
    )


def _shaped(matrix: np.ndarray, role: Role) -> np.ndarray:
    """CasADi has only matrices. A wrong shape is left for `Problem` to report."""
    if role.axes == 2 or min(matrix.shape) > 1:
        return matrix
    return matrix.reshape(() if role.axes == 0 and matrix.size == 1 else -1)
