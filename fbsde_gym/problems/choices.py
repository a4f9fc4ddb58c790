"""A finite set of controls. An action is then the index of one.

choices: (k, m)    u: (..., m)    index: (..., 1), as a floating number
"""

from typing import Any

import numpy as np

from fbsde_gym.checks import InputError, as_floats, as_vector
from fbsde_gym.problems.limits import as_bounds
from fbsde_gym.tracing.arrays import Array, choose, constant, namespace

MOST_CHOICES = 256


def as_choices(given: dict[str, Any]) -> np.ndarray | None:
    """From a problem's arguments."""
    if given["choices"] is None:
        return None
    table = as_floats("choices", given["choices"])
    table = table[:, None] if table.ndim == 1 else table
    if table.ndim != 2 or not table.size or not 2 <= len(table) <= MOST_CHOICES:
        raise InputError(
            f"choices must list from 2 to {MOST_CHOICES} controls, with shape (k,) or (k, m), not {table.shape}."
        )
    if len(np.unique(table, axis=0)) < len(table):
        raise InputError(f"choices lists a control twice: {table.tolist()}. Give each once.")
    if given["du_max"] is not None:
        raise InputError(
            "du_max does not combine with choices: a move that it cuts short would end between two of them. To make "
            "switching dear, use du_weight."
        )
    return table


def within_bounds(table: np.ndarray, model: Any) -> np.ndarray:
    """The rows low and high of the smallest box that holds the choices."""
    if table.shape[1] != model.control_dim:
        m = model.control_dim
        raise InputError(f"choices must have shape (k, {m}), a row for each choice, but has shape {table.shape}.")
    if (outside := ((table < model.bounds[0]) | (table > model.bounds[1])).any(axis=1)).any():
        raise InputError(
            f"The choice {table[outside.argmax()].tolist()} is beyond u_bounds or u_max. Drop one of them."
        )
    return as_bounds((table.min(axis=0), table.max(axis=0)), table.shape[1])


def idle_choice(table: np.ndarray, u0: Any) -> np.ndarray:
    """`u0`, or else the choice that is nearest to 0."""
    wanted = as_vector("u0", 0.0 if u0 is None else u0, table.shape[1], repeat=True)
    idle = table[int(index_of(table, wanted).item())]
    if u0 is not None and (idle != wanted).any():
        raise InputError(f"u0 is {wanted.tolist()}, which is none of the choices. Give one of them.")
    return np.array(idle)


def least(scores: Array, options: Any) -> Array:
    """The option (..., any) whose score (..., k) is the least. The first wins a tie."""
    lowest, chosen = scores[..., :1], options[0]
    for i in range(1, len(options)):
        lower = scores[..., i : i + 1] < lowest
        lowest, chosen = choose(lower, scores[..., i : i + 1], lowest), choose(lower, options[i], chosen)
    return chosen + 0 * namespace(scores).sum(scores, axis=-1)[..., None]  # no choice follows from a NaN


def index_of(table: np.ndarray, u: Array) -> Array:
    """Of the nearest choice."""
    widths = np.where(np.ptp(table, axis=0) > 0, np.ptp(table, axis=0), 1.0)
    distances = namespace(u).sum(((u[..., None, :] - constant(table, u)) / constant(widths, u)) ** 2, axis=-1)
    return least(distances, constant(np.arange(len(table), dtype=float)[:, None], u))


def control_at(table: np.ndarray, index: Array) -> Array:
    """NaN for a number that is no index."""
    u = constant(np.full(table.shape[1], np.nan), index)
    for i, row in enumerate(table):
        u = choose(index == i, constant(row, index), u)
    return u


def as_indices(table: np.ndarray, given: Any, shape: tuple[int, ...], name: str = "action") -> np.ndarray:
    """Whole numbers of that shape, from a user's."""
    index = as_floats(name, given)
    if index.shape not in (shape, (*shape, 1)) or not np.isin(index, np.arange(len(table))).all():
        raise InputError(
            f"{name} must be the index of a choice, a whole number from 0 to {len(table) - 1}"
            + f", in shape {shape}" * bool(shape)
            + f", not {np.array2string(index, threshold=6)}. The control is problem.choices[{name}]."
        )
    return index.reshape(shape).astype(int)
