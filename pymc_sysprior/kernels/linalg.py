"""Products and linear solves that give NaN where LAPACK would fail.

Here and in the other kernels loops are written out, because Numba compiles array expressions
slowly. A name that ends in ``_bar`` is the cotangent of the name before it.
"""

import math
from typing import Annotated

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.callees import NO, TRANSPOSED, Lapack
from pymc_sysprior._compat.jit import Compiled, Matrix, Stack, Vector
from pymc_sysprior.kernels.op import Kernel

Pivots = Annotated[np.ndarray, 1, "int32"]
_dgemm, _dgetrf, dgetrs = Lapack("dgemm", "blas"), Lapack("dgetrf"), Lapack("dgetrs")

# The one rule for zeros: a sum is zero if it is below this fraction of the sizes of its terms.
# That allows for some hundreds of roundings, and does not depend on any units.
CANCELLED = 1e-13
# Stands in for a pivot that is exactly zero.
NO_PIVOT = 1e-100
# A pass of `balance` doubles or halves each scale, so these undo units that differ by 2⁴⁰⁰.
_BALANCING_PASSES = 200
# Up to so many multiplications take less time than a call of BLAS.
_TINY_PRODUCT = 128


@Compiled
def member(stack: Stack, index: int) -> Matrix:
    """Return one matrix of a stack; a stack of one stands for all members."""
    return stack[min(index, stack.shape[0] - 1)]


@Compiled
def all_finite(matrix: Matrix) -> bool:
    """Tell whether no entry is infinite or NaN."""
    finite = True
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            finite &= math.isfinite(matrix[i, j])
    return finite


@Compiled
def all_zero(matrix: Matrix) -> bool:
    """Tell whether every entry is zero."""
    zero = True
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            zero &= matrix[i, j] == 0.0
    return zero


@Compiled
def assign(target: Matrix, source: Matrix) -> None:
    """Copy a matrix into the top left corner of another."""
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@Compiled
def gemm(
    alpha: float, a: Matrix, flip_a: bool, b: Matrix, flip_b: bool, beta: float, out: Matrix
) -> None:
    """Set ``out = alpha a b + beta out``, with a factor transposed where it is flipped."""
    inner = a.shape[0] if flip_a else a.shape[1]
    if out.size * inner <= _TINY_PRODUCT:
        for i in range(out.shape[0]):
            for j in range(out.shape[1]):
                total = 0.0
                for k in range(inner):
                    total += (a[k, i] if flip_a else a[i, k]) * (b[j, k] if flip_b else b[k, j])
                out[i, j] = alpha * total + (beta * out[i, j] if beta else 0.0)
        return
    # Fortran sees every matrix transposed, so the factors change places.
    _dgemm(
        TRANSPOSED if flip_b else NO, TRANSPOSED if flip_a else NO, out.shape[1], out.shape[0],
        inner, alpha, b, b.shape[1], a, a.shape[1], beta, out, out.shape[1],
    )  # fmt: skip


@Compiled
def times(a: Matrix, flip_a: bool, b: Matrix, flip_b: bool) -> Matrix:
    """Return a new matrix ``a b``, with a factor transposed where it is flipped."""
    out = np.empty((a.shape[1] if flip_a else a.shape[0], b.shape[0] if flip_b else b.shape[1]))
    gemm(1.0, a, flip_a, b, flip_b, 0.0, out)
    return out


@Compiled
def copy(source: Matrix, flip: bool) -> Matrix:
    """Return a new matrix, transposed if it is flipped."""
    rows, columns = source.shape
    out = np.empty((columns, rows) if flip else (rows, columns))
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = source[j, i] if flip else source[i, j]
    return out


@Compiled
def block(matrix: Matrix, top: int, bottom: int, left: int, right: int) -> Matrix:
    """Return a copy of ``matrix[top:bottom, left:right]``."""
    out = np.empty((bottom - top, right - left))
    for i in range(bottom - top):
        for j in range(right - left):
            out[i, j] = matrix[top + i, left + j]
    return out


@Compiled
def add(target: Matrix, factor: float, source: Matrix) -> None:
    """Add a multiple of one matrix to another."""
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] += factor * source[i, j]


@Compiled
def absolute(matrix: Matrix) -> Matrix:
    """Return a new matrix of the absolute values."""
    out = np.empty(matrix.shape)
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            out[i, j] = abs(matrix[i, j])
    return out


@Compiled
def largest_entry(matrix: Matrix) -> float:
    """Return the largest absolute entry."""
    largest = 0.0
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            largest = max(largest, abs(matrix[i, j]))
    return largest


@Compiled
def lu(columns: Matrix, count: int, pivots: Pivots) -> float:
    """Factor the first columns of a matrix, which is given transposed; return the least pivot."""
    rows, least = columns.shape[1], math.inf
    _dgetrf(rows, count, columns, rows, pivots)
    for c in range(count):
        least = min(least, abs(columns[c, c]))
    return least


@Compiled
def eliminate(matrix: Matrix, right: Matrix) -> bool:
    """Overwrite ``right`` with ``matrix⁻¹ right``; False if a pivot cancels to zero.

    The result is then huge, and points along the matrix's null vectors.
    """
    n, width = right.shape
    work, pivots = np.empty((n + width, n)), np.empty(n, np.int32)
    for i in range(n):
        # A power of two takes the row's units out of the choice of pivots, and rounds nothing.
        size = math.ldexp(1.0, -math.frexp(largest_entry(matrix[i : i + 1]))[1])
        for j in range(n + width):
            work[j, i] = size * (matrix[i, j] if j < n else right[i, j - n])
    lu(work, n, pivots)
    regular = True
    for c in range(n):
        terms = 0.0
        for k in range(c):
            terms += abs(work[k, c] * work[c, k])
        regular &= abs(work[c, c]) > CANCELLED * terms
        if work[c, c] == 0.0:
            work[c, c] = NO_PIVOT
    dgetrs(NO, n, width, work, n, pivots, work[n:], n)
    for i in range(n):
        for j in range(width):
            right[i, j] = work[n + j, i]
    return regular


@Compiled
def natural_units(sizes: Matrix) -> Vector:
    """Return factors for the columns that bring the entries of each row nearest to each other.

    They fit the logarithms by least squares (Curtis and Reid 1972), so they follow any change of a
    column's units exactly. An entry that is mere rounding in its row and its column is left out.
    """
    n, columns = sizes.shape[0], copy(sizes, True)
    normal, logs, floors = np.zeros((n, n)), np.zeros((n, 1)), np.empty(n)
    used, units = np.empty(n, np.int32), np.empty(n)
    for j in range(n):
        # The small diagonal settles the common factor, which the fit leaves open.
        normal[j, j], floors[j] = 1e-9, largest_entry(columns[j : j + 1])
    for i in range(n):
        count, total, floor = 0, 0.0, largest_entry(sizes[i : i + 1])
        for j in range(n):
            if sizes[i, j] > 0.1 * CANCELLED * min(floor, floors[j]):
                used[count], units[count] = j, math.log(sizes[i, j])
                count, total = count + 1, total + units[count]
        for a in range(count):
            logs[used[a], 0] += total / count - units[a]
            for b in range(count):
                normal[used[a], used[b]] += (a == b) - 1.0 / count
    eliminate(normal, logs)
    for j in range(n):
        units[j] = math.exp(logs[j, 0])
    return units


@Compiled
def balance(lags: Matrix) -> Vector:
    """Return powers of two d for which the entries Aᵢⱼ dⱼ / dᵢ of all lags are of similar size.

    They undo the units of the variables, which would otherwise decide pivots and rounding errors.
    """
    n = lags.shape[0]
    sizes = np.zeros((n, n))
    for i in range(n):
        for j in range(lags.shape[1]):
            sizes[i, j % n] += abs(lags[i, j])
        sizes[i, i] = 1.0
    scale = natural_units(sizes)
    for i in range(n):
        scale[i] = math.ldexp(1.0, math.frexp(scale[i])[1])
    for _ in range(_BALANCING_PASSES):
        settled = True
        for i in range(n):
            row = column = 0.0
            for j in range(n):
                row += sizes[i, j] * scale[j] / scale[i]
                column += sizes[j, i] * scale[i] / scale[j]
            # Doubling a scale changes the ratio of its row to its column by four.
            if row > 4.0 * column or column > 4.0 * row:
                scale[i] *= 2.0 if row > column else 0.5
                settled = False
        if settled:
            break
    return scale


@Compiled
def _product(left: Stack, right: Stack, out: Stack) -> None:
    for m in range(out.shape[0]):
        gemm(1.0, member(left, m), False, member(right, m), False, 0.0, out[m])


@Compiled
def _product_adjoint(
    left: Stack, right: Stack, out: Stack, out_bar: Stack, left_bar: Stack, right_bar: Stack
) -> None:
    for m in range(out.shape[0]):
        gemm(1.0, out_bar[m], False, member(right, m), True, 0.0, left_bar[m])
        gemm(1.0, member(left, m), True, out_bar[m], False, 0.0, right_bar[m])


@Compiled
def _solve(matrix: Stack, right: Stack, out: Stack) -> None:
    for m in range(out.shape[0]):
        solution = copy(member(right, m), False)
        if all_finite(member(matrix, m)) and eliminate(member(matrix, m), solution):
            assign(out[m], solution)


@Compiled
def _solve_adjoint(
    matrix: Stack, right: Stack, out: Stack, out_bar: Stack, matrix_bar: Stack, right_bar: Stack
) -> None:
    for m in range(out.shape[0]):
        if all_zero(out_bar[m]) or not eliminate(copy(member(matrix, m), True), out_bar[m]):
            continue
        assign(right_bar[m], out_bar[m])
        gemm(-1.0, right_bar[m], False, out[m], True, 0.0, matrix_bar[m])


def product(left: TensorVariable, right: TensorVariable) -> TensorVariable:
    """Multiply matrices. Unlike with ``@``, a NaN in one factor leaves the gradients finite."""
    shape = (left.type.shape[-2], right.type.shape[-1])
    return Kernel(_product, _product_adjoint)(left, right, shape=shape)


def solve(matrix: TensorVariable, right: TensorVariable) -> TensorVariable:
    """Return ``matrix⁻¹ right``, or NaN if the matrix is singular to working precision."""
    return Kernel(_solve, _solve_adjoint)(matrix, right, shape=right.type.shape[-2:])
