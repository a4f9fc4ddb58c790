"""A function's value and its Jacobians: exact on traced arrays, and by central differences on any others."""

from collections.abc import Callable, Sequence

import numpy as np

from fbsde_gym.tracing.arrays import Array, detached, namespace
from fbsde_gym.tracing.derivatives import pull_back
from fbsde_gym.tracing.graph import ONE
from fbsde_gym.tracing.program import flatten
from fbsde_gym.tracing.traced import Traced, flat, nodes, sparse, symbols


def linearised(
    function: Callable[..., Array], variables: Sequence[Array], nudges: Sequence[Array], fixed: Sequence[Array] = ()
) -> tuple[Array, list[Array]]:
    """Of `function(*variables, *fixed)`, whose arrays are all (batch, size). The Jacobians pass on no derivative."""
    if isinstance(variables[0], Traced):
        return _exact(function, variables, fixed)
    xp, jacobians = namespace(variables[0]), []
    for place, (variable, nudge) in enumerate(zip(variables, nudges, strict=True)):
        size = variable.shape[-1]
        offsets = xp.asarray(np.vstack([np.eye(size), -np.eye(size)]))[:, None] * nudge
        arrays = [each + xp.zeros((2 * size, *each.shape)) for each in (*variables, *fixed)]
        arrays[place] = arrays[place] + offsets
        values = function(*arrays)
        jacobians.append(detached(xp.moveaxis(values[:size] - values[size:], 0, -1) / (2 * nudge[..., None, :])))
    return function(*variables, *fixed), jacobians


def _exact(
    function: Callable[..., Array], variables: Sequence[Array], fixed: Sequence[Array]
) -> tuple[Array, list[Array]]:
    """On symbols of its own, since the given arrays may depend on one another."""
    inputs = [symbols(*each.shape) for each in (*variables, *fixed)]
    values, free = flat(function(*inputs)), flat(*inputs[: len(variables)])
    slopes = [slope for value in values for slope in pull_back([value], [ONE], free)]
    results = flatten(flat(*inputs), values + slopes).replay(flat(*variables, *fixed))
    whole = sparse(detached(nodes(results[len(values) :]).reshape(1, len(values), -1)))
    borders = np.cumsum([a.shape[-1] for a in variables[:-1]], dtype=int)
    return nodes(results[: len(values)])[None], np.split(whole, borders, -1)
