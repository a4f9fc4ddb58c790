"""Matrix products and transposes for a tile: a matrix whose rows hold one number for each of LANES paths."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from fbsde_gym.tracing.native.cache import processor
from fbsde_gym.tracing.native.emit import Emitter, Pointer, Vector

LANES = 32
_BLOCK = 8  # transposes work on 8 × 8 blocks


@dataclass(frozen=True)
class Product:
    """A B, where A[i, k] is at a + i·a_row + k·a_column, and row k of B starts at b + k·b_row."""

    a: Pointer
    a_row: int
    a_column: int
    depth: int
    b: Pointer
    b_row: int = LANES


def padded(count: int) -> int:
    return -(-count // _BLOCK) * _BLOCK


@contextmanager
def each_vector(code: Emitter, rows: int, *tiles: Pointer) -> Iterator[list[Pointer]]:
    """Loop over `rows` rows of several tiles in step."""
    with code.loop(rows * LANES // code.width) as index:
        yield [tile.at(index, code.width) for tile in tiles]


def _in_blocks(code: Emitter, total: int, size: int, emit: Callable[[Any, int, int], None]) -> None:
    """Call `emit(index, stride, count)` for the whole blocks in a loop, and then for the remainder."""
    if total >= size:
        with code.loop(total // size) as index:
            emit(index, size, size)
    if total % size:
        emit(total // size, size, total % size)


def _has_wide_registers() -> bool:
    return "+avx512f" in processor()[1]


def _block_limits() -> tuple[int, int]:
    """The rows, and the vectors in each, whose sums fit in registers: 24 of AVX-512's 32, or 12 of AVX2's 16."""
    return (12, 2) if _has_wide_registers() else (6, 1)


def multiply(
    out: Pointer,
    rows: int,
    columns: int,
    products: Sequence[Product],
    *,
    add: bool = False,
    then: Callable[[Vector, Any], Vector] | None = None,
) -> None:
    """Set `out` (rows × columns) to the sum of the products, or add that to it. B's rows must be `padded`.

    `then(vector, within)` changes each vector before it is stored. `within(other)` is its place in another matrix.
    """
    code, (most_rows, most_vectors) = out.code, _block_limits()
    span = most_vectors * code.width

    def block(row: Any, row_stride: int, height: int, column: Any, count: int) -> None:
        counts = [min(code.width, count - first) for first in range(0, count, code.width)]
        sums = [[code.variable(code.constant(0.0, padded(size))) for size in counts] for _ in range(height)]
        for product in products:
            a, b = product.a.at(row, row_stride * product.a_row), product.b.at(column, span)
            with code.loop(product.depth) as k:
                b_row = [b.at(k, product.b_row).at(j, code.width).load(padded(size)) for j, size in enumerate(counts)]
                a_column = a.at(k, product.a_column)
                for i, totals in enumerate(sums):
                    for total, vector in zip(totals, b_row, strict=True):
                        total.add(a_column.at(i, product.a_row).broadcast(vector.width) * vector)
        for i, totals in enumerate(sums):
            for j, (total, size) in enumerate(zip(totals, counts, strict=True)):

                def within(matrix: Pointer, offset: int = i * columns + j * code.width) -> Pointer:
                    return matrix.at(row, row_stride * columns).at(column, span).at(offset)

                result = total.load(padded(size))
                result = result.shuffle(result, list(range(size)))
                result = result + within(out).load(size) if add else result
                within(out).store(then(result, within) if then else result)

    def block_row(row: Any, row_stride: int, height: int) -> None:
        _in_blocks(code, columns, span, lambda column, _, count: block(row, row_stride, height, column, count))

    blocks = -(-rows // (most_rows * most_vectors // min(most_vectors, -(-columns // code.width))))
    _in_blocks(code, rows, -(-rows // blocks), block_row)


def add_outer_sums(out: Pointer, left: Pointer, rows: int, right: Pointer, columns: int) -> None:
    """Add left (rows × LANES) times the transpose of right (columns × LANES) to `out`, for very few columns."""
    code = out.code
    with code.loop(rows) as i:
        for j in range(columns):
            a, b = left.at(i, LANES), right.at(j, LANES)
            parts = [a.at(lane).load() * b.at(lane).load() for lane in range(0, LANES, code.width)]
            out.at(i, columns).at(j).add(sum(parts[1:], parts[0]).total())


def transpose(out: Pointer, tile: Pointer, rows: int) -> None:
    """Write the tile (rows × LANES) to `out` as LANES × padded(rows)."""
    code, stride = out.code, padded(rows)
    # A vector is read back quickly only if it was stored whole.
    size = code.width if _has_wide_registers() and stride % code.width == 0 else _BLOCK

    def block_row(row: Any, _: int, height: int) -> None:
        with code.loop(LANES // size) as column:
            source = tile.at(row, size * LANES).at(column, size)
            block = [source.at(i, LANES).load(size) for i in range(height)]
            block += [code.constant(0.0, size)] * (size - height)
            for i, vector in enumerate(_transposed(block)):
                out.at(column, size * stride).at(row, size).at(i, stride).store(vector)

    _in_blocks(code, rows, size, block_row)


def _transposed(block: list[Vector]) -> list[Vector]:
    """Swap the off-diagonal corners of each 2 × 2 block, then of each 4 × 4, and so on up to the whole."""
    size = len(block)
    for bit in (2**power for power in range(size.bit_length() - 1)):
        upper = [size + lane - bit if lane & bit else lane for lane in range(size)]
        lower = [pick + bit for pick in upper]
        block = [block[i & ~bit].shuffle(block[i | bit], lower if i & bit else upper) for i in range(size)]
    return block
