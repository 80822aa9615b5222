"""Arithmetic on small matrices whose sides are padded with zeros to a multiple of four."""

from pymc_sysprior._compat.jit import Compiled, Matrix
from pymc_sysprior._compat.vectors import LANES, AddRow, DotRows, SetRow, Tile

set_row, add_row, dot_rows = SetRow(), AddRow(), DotRows()
# A wide tile has eight sums, which hide the latency of a fused multiply-add and fit the registers.
_wide, _narrow = Tile(2 * LANES), Tile(LANES)


@Compiled
def padded(length: int) -> int:
    """Return the length of a padded side, which is never zero."""
    return max(1, (length + LANES - 1) // LANES) * LANES


@Compiled
def multiply(out: Matrix, alpha: float, a: Matrix, flip: bool, b: Matrix, keep: bool) -> None:
    """Set ``out`` to ``alpha a b``, or with ``keep`` add that; ``a`` is transposed if flipped."""
    rows, columns = out.shape
    for i in range(0, rows, LANES):
        for j in range(0, columns - LANES, 2 * LANES):
            _wide(out, i, j, alpha, a, flip, b, keep)
        if columns % (2 * LANES):
            _narrow(out, i, columns - LANES, alpha, a, flip, b, keep)


@Compiled
def multiply_upper(
    out: Matrix, alpha: float, a: Matrix, flip: bool, b: Matrix, keep: bool, start: int
) -> None:
    """Like `multiply`, but only the upper triangle from row ``start`` on is sure to be set."""
    size = out.shape[0]
    for i in range(start, size, LANES):
        for j in range(i, size - LANES, 2 * LANES):
            _wide(out, i, j, alpha, a, flip, b, keep)
        if (size - i) % (2 * LANES):
            _narrow(out, i, size - LANES, alpha, a, flip, b, keep)
