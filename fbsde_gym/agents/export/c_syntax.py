"""Numbers, tables, comments and traced programs as C99."""

import re
import textwrap
import zlib
from collections.abc import Sequence

import numpy as np

from fbsde_gym.tracing.program import Program

_FORMS = {"add": "({} + {})", "sub": "({} - {})", "mul": "({} * {})", "div": "({} / {})", "neg": "(-{})"}
_FORMS |= {name: f"{name}f({{}})" for name in ("sin", "cos", "exp", "log", "log1p", "tanh", "sqrt", "floor")}
_FORMS |= {"arctan": "atanf({})", "pow": "powf({}, {})", "detach": "{}"}
_FORMS |= dict.fromkeys(("select", "where"), "({} != 0.0f ? {} : {})")
_FORMS |= {name: f"(float)({{}} {sign} {{}})" for name, sign in (("less", "<"), ("less_equal", "<="), ("equal", "=="))}
HELPERS = {  # each passes on a NaN as NumPy does, which fmaxf would not
    "maximum": ("float a, float b", "a < b || isnan(b) ? b : a"),
    "minimum": ("float a, float b", "b < a || isnan(b) ? b : a"),
    "finite": ("float a", "isfinite(a) ? a : 0.0f"),
    "floor_divide": (
        "double a, double b",
        "(float)(round((a - fmod(a, b)) / b) - (fmod(a, b) / b < 0))",
    ),  # as Python's
}
_LONGEST = 44  # characters of a term that is written into another


def number(value: float) -> str:
    """The nearest float32, in the fewest digits."""
    with np.errstate(over="ignore"):
        single = np.float32(value)
    if not np.isfinite(single):
        return "NAN" if np.isnan(single) else "INFINITY" if single > 0 else "-INFINITY"
    return f"{single!s}f"


def table(name: str, values: np.ndarray) -> str:
    sizes = "".join(f"[{size}]" for size in values.shape)
    return f"static const float {name}{sizes} = {_braced(values, '')};"


def _braced(values: np.ndarray, indent: str) -> str:
    deeper = indent + "    "
    if values.ndim > 1:
        return "{\n" + "".join(f"{deeper}{_braced(part, deeper)},\n" for part in values) + indent + "}"
    return "{" + f"\n{indent} ".join(textwrap.wrap(", ".join(map(number, values)), 116 - len(indent))) + "}"


def comment(text: object) -> str:
    """A user's label in quotes, in which nothing can end the comment, begin another, or be a trigraph."""
    printable = "".join(letter if letter.isprintable() else " " for letter in str(text))
    return '"' + re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", printable) + '"'


def identifier(text: str) -> str:
    """One with no Latin letter left gets the others' checksum, so that two files can be linked together."""
    name, lost = "_".join(re.findall("[A-Za-z0-9]+", text)), "".join(re.findall(r"[^\W\x00-\x7f]", text))
    if lost and not re.search("[A-Za-z]", name):
        return f"controller_{name}{zlib.crc32(lost.encode()):08x}"
    return name if name[:1].isalpha() else f"controller_{name}".rstrip("_")


def function(prefix: str, name: str, program: Program, arguments: dict[str, int], steps: int) -> str:
    """`static void prefix_name(int k, const float *argument…, float *result)` for step k, after the tables it needs.

    The results are written last, so they may overwrite an argument.
    """
    name, inputs = f"{prefix}_{name}", [f"{array}[{i}]" for array, size in arguments.items() for i in range(size)]
    tables = [table(f"{name}_matrix{i}", matrix.T) for i, matrix in enumerate(program.matrices)]
    tables += [table(f"{name}_by_step", program.timetable(steps))] if program.timed else []
    lines, results = _statements(prefix, name, program, inputs)
    lines += [f"result[{i}] = {term};" for i, term in enumerate(results)]
    unused = [word for word in ("k", *arguments) if not re.search(rf"\b{word}\b", " ".join(lines))]
    body = "".join(f"    {line}\n" for line in [*(f"(void){word};" for word in unused), *lines])
    parameters = "".join(f"const float *{array}, " for array in arguments)
    return "\n".join([*tables, f"static void {name}(int k, {parameters}float *result)\n{{\n{body}}}"])


def _statements(prefix: str, name: str, program: Program, inputs: Sequence[str]) -> tuple[list[str], list[str]]:
    uses, lines, terms, outputs = program.uses(), list[str](), list[str](), {*program.outputs}
    for place, ((op, args), used) in enumerate(zip(program.instructions, program.operands(), strict=True)):
        given, variable = [terms[arg] for arg in used], f"v{place}"
        if op == "floor_divide":  # a rounded constant would move the steps
            pairs = zip(given, (program.instructions[arg] for arg in args), strict=True)
            given = [repr(float(program.constants[at[0]])) if kind == "const" else term for term, (kind, at) in pairs]
        if op in ("const", "zero", "one"):
            term = number(program.constants[args[0]] if args else op == "one")
            terms.append(f"({term})" if term[0] == "-" else term)
            continue
        if op == "product":
            rows, columns = program.matrices[args[0]].shape
            lines += [
                f"const float {variable}_in[{columns}] = {{{', '.join(given)}}};",
                f"float {variable}[{rows}] = {{0.0f}};",
                f"for (int i = 0; i < {columns}; i++)",
                f"    for (int j = 0; j < {rows}; j++)",
                f"        {variable}[j] += {variable}_in[i] * {name}_matrix{args[0]}[i][j];",
            ]
            terms.append(variable)
            continue
        if op in ("input", "timed", "pick"):
            array = f"{name}_by_step[k]" if op == "timed" else given and given[0]
            term = inputs[args[0]] if op == "input" else f"{array}[{args[-1]}]"
        else:
            term = f"{prefix}_{op}({', '.join(given)})" if op in HELPERS else _FORMS[op].format(*given)
        if place in outputs or (used and op != "pick" and (uses[place] > 1 or len(term) > _LONGEST)):
            bare = term[1:-1] if _FORMS.get(op, "").startswith(("({", "(-")) else term
            lines.append(f"const float {variable} = {bare};")
            term = variable
        terms.append(term)
    return lines, [terms[place] for place in program.outputs]
