"""Linear systems of traced entries, with no branches: rows change places through `where`.

a: (..., k, k)    b: (k,) or (..., k, r)
"""

from typing import Any

import numpy as np


def solve(a: Any, b: Any) -> Any:
    if b.ndim == 1:
        return solve(a, b[:, None])[..., 0]
    if a.shape[-1] == 2:  # Cramer's rule is as exact here, and quicker
        scale = 1 / determinant(a)[..., None]
        (p, q), (r, s) = ([a[..., i, j, None] for j in range(2)] for i in range(2))
        top, bottom = b[..., 0, :], b[..., 1, :]
        return np.stack([(s * top - q * bottom) * scale, (p * bottom - r * top) * scale], axis=-2)
    rows, size = _triangular(a, b)[0], a.shape[-1]
    solved: dict[int, Any] = {}
    for i in reversed(range(size)):
        rest = rows[i][..., size:]
        for j, known in solved.items():
            rest = rest - rows[i][..., j, None] * known
        solved[i] = rest / rows[i][..., i, None]
    return np.stack([solved[i] for i in range(size)], axis=-2)


def determinant(a: Any) -> Any:
    if a.shape[-1] == 2:
        return a[..., 0, 0] * a[..., 1, 1] - a[..., 0, 1] * a[..., 1, 0]
    rows, total = _triangular(a, a[..., :0])
    for i, row in enumerate(rows):
        total = total * row[..., i]
    return total


def _triangular(a: Any, b: Any) -> tuple[list[Any], Any]:
    """The rows of [a b] after elimination with partial pivoting, and the sign of their order."""
    batch, size = np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), a.shape[-1]
    both = np.concatenate([np.broadcast_to(side, batch + side.shape[-2:]) for side in (a, b)], axis=-1)
    rows, sign = [both[..., i, :] for i in range(size)], np.ones(batch)
    for i in range(size):
        for j in range(i + 1, size):
            swap = np.abs(rows[i][..., i]) < np.abs(rows[j][..., i])
            rows[i], rows[j] = (np.where(swap[..., None], rows[p], rows[q]) for p, q in ((j, i), (i, j)))
            sign = np.where(swap, -sign, sign)
        for j in range(i + 1, size):
            rows[j] = rows[j] - (rows[j][..., i] / rows[i][..., i])[..., None] * rows[i]
    return rows, sign
