"""Reverse-mode differentiation of a graph.

Two conventions keep a gradient finite where the value is. A root or a power has slope 0 where its slope is
infinite, as a norm has at zero. And the branch that a `where` does not take adds nothing, even if it is NaN.
"""

from collections.abc import Callable, Sequence

from fbsde_gym.tracing.graph import ZERO, Node, apply, in_order, product


def _either(condition: Node, d: Node) -> tuple[Node, Node]:
    return apply("select", condition, d, ZERO), apply("select", condition, ZERO, d)


# For y = op(args) with cotangent d: the cotangent of each argument. Other operations are flat.
_PULLBACKS: dict[str, Callable[..., tuple[Node, ...]]] = {
    "add": lambda d, y, a, b: (d, d),
    "sub": lambda d, y, a, b: (d, -d),
    "mul": lambda d, y, a, b: (d * b, d * a),
    "div": lambda d, y, a, b: (d / b, -(d / b) * y),
    "neg": lambda d, y, a: (-d,),
    "sin": lambda d, y, a: (d * apply("cos", a),),
    "cos": lambda d, y, a: (-(d * apply("sin", a)),),
    "arctan": lambda d, y, a: (d / (1.0 + a * a),),
    "exp": lambda d, y, a: (d * y,),
    "log": lambda d, y, a: (d / a,),
    "log1p": lambda d, y, a: (d / (1.0 + a),),
    "tanh": lambda d, y, a: (d * (1.0 - y * y),),
    "sqrt": lambda d, y, a: (d / (y + y),),
    "pow": lambda d, y, a, b: (d * b * apply("pow", a, b - 1.0), d * y * apply("log", a)),
    "maximum": lambda d, y, a, b: _either(apply("less", a, b), d)[::-1],
    "minimum": lambda d, y, a, b: _either(apply("less", b, a), d)[::-1],
    "select": lambda d, y, c, a, b: (ZERO, *_either(c, d)),
    "where": lambda d, y, c, a, b: (ZERO, *_either(c, d)),
    "finite": lambda d, y, a: (apply("select", apply("equal", y, a), d, ZERO),),
}
_STEEP = ("sqrt", "pow")
_ALWAYS_FINITE = ("add", "sub", "neg", "maximum", "minimum", "select", "where")


def pull_back(outputs: Sequence[Node], cotangents: Sequence[Node], inputs: Sequence[Node]) -> list[Node]:
    """The gradient of Σ cotangent · output with respect to each input."""
    totals: dict[int, Node] = {}
    picked: dict[int, list[Node]] = {}  # the cotangents of the results of a product or a call
    in_a_branch: set[int] = set()
    for output, cotangent in zip(outputs, cotangents, strict=True):
        totals[id(output)] = totals.get(id(output), ZERO) + cotangent
    order = in_order(outputs)
    active = _depending_on(inputs, order) if any(node.op == "call" for node in order) else set()
    for node in reversed(order):
        total, optional = totals.get(id(node), ZERO), id(node) in in_a_branch
        if optional or node.op in ("where", "finite"):
            in_a_branch.update(map(id, node.args))
        shares: Sequence[Node] = ()
        if node.op == "pick":
            rows = picked.setdefault(id(node.args[0]), [ZERO] * len(node.args[0].value))
            rows[node.value] += total
        elif node.op == "product":
            shares = product(node.value.T, picked[id(node)])
        elif node.op == "call":
            shares = node.value.pull_back(node.args, picked[id(node)], tuple(id(arg) in active for arg in node.args))
            shares = [apply("finite", share) for share in shares] if optional else shares
        elif node.op in _PULLBACKS and total is not ZERO:
            shares = _PULLBACKS[node.op](total, node, *node.args)
            if node.op in _STEEP or (optional and node.op not in _ALWAYS_FINITE):
                shares = [apply("finite", share) for share in shares]
        for arg, share in zip(node.args, shares, strict=False):
            if arg.op != "const":
                totals[id(arg)] = totals.get(id(arg), ZERO) + share
    return [totals.get(id(node), ZERO) for node in inputs]


def _depending_on(inputs: Sequence[Node], order: Sequence[Node]) -> set[int]:
    """The ids of the nodes that have a derivative in them."""
    found = {id(node) for node in inputs}
    for node in order:
        if node.op != "detach" and any(id(arg) in found for arg in node.args):
            found.add(id(node))
    return found
