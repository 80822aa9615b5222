"""Products and linear solves that give NaN where LAPACK would fail.

Here and in the other kernels loops are written out, because Numba compiles array expressions
slowly. A name that ends in ``_bar`` is the cotangent of the name before it.
"""

import math

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.jit import Compiled, Fortran, Matrix, Stack, Vector
from pymc_sysprior.kernels.op import Kernel

_dgemm = Fortran("blas", "dgemm", 13)

# A pivot that cancels to this fraction of its terms is rounding error.
CANCELLED = 1e-13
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
    # Integers take eight bytes, which suits 32-bit and 64-bit BLAS on little-endian machines.
    integers = np.empty(6, np.int64)
    integers[0] = ord("T") if flip_b else ord("N")
    integers[1] = ord("T") if flip_a else ord("N")
    integers[2], integers[3] = out.shape[1], out.shape[0]
    integers[4], integers[5] = inner, b.shape[1]
    leading = integers[3:] if flip_a else integers[4:]
    scalars = np.empty(2)
    scalars[0], scalars[1] = alpha, beta
    # Fortran sees every matrix transposed, so the factors change places.
    _dgemm(
        integers.ctypes, integers[1:].ctypes, integers[2:].ctypes, integers[3:].ctypes,
        integers[4:].ctypes, scalars.ctypes, b.ctypes, integers[5:].ctypes, a.ctypes,
        leading.ctypes, scalars[1:].ctypes, out.ctypes, integers[2:].ctypes,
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
def balance(lags: Matrix) -> Vector:
    """Return powers of two d for which the entries Aᵢⱼ dⱼ / dᵢ of all lags are of similar size.

    They undo the units of the variables, which would otherwise decide pivots and rounding errors.
    """
    n = lags.shape[0]
    sizes, scale = np.zeros((n, n)), np.empty(n)
    for i in range(n):
        scale[i] = 1.0
        for start in range(0, lags.shape[1], n):
            for j in range(n):
                sizes[i, j] += abs(lags[i, start + j]) * (i != j)
    for _ in range(_BALANCING_PASSES):
        settled = True
        for i in range(n):
            row = column = 1.0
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
def eliminate(matrix: Matrix, right: Matrix) -> bool:
    """Overwrite ``right`` with ``matrix⁻¹ right``, destroying ``matrix``; False if singular."""
    n, columns = right.shape
    # The sum of the absolute terms that went into each entry, which reveals cancellation.
    terms = np.empty((n, n))
    for i in range(n):
        largest = 0.0
        for j in range(n):
            largest = max(largest, abs(matrix[i, j]))
        for j in range(n):
            matrix[i, j] /= largest
            terms[i, j] = abs(matrix[i, j])
        for j in range(columns):
            right[i, j] /= largest
    for c in range(n):
        pivot, largest = -1, 0.0
        for i in range(c, n):
            if abs(matrix[i, c]) > max(largest, CANCELLED * terms[i, c]):
                pivot, largest = i, abs(matrix[i, c])
        if pivot < 0:
            return False
        for j in range(c, n):
            matrix[c, j], matrix[pivot, j] = matrix[pivot, j], matrix[c, j]
            terms[c, j], terms[pivot, j] = terms[pivot, j], terms[c, j]
        for j in range(columns):
            right[c, j], right[pivot, j] = right[pivot, j], right[c, j]
        for i in range(c + 1, n):
            factor = matrix[i, c] / matrix[c, c]
            if factor != 0.0:
                for j in range(c + 1, n):
                    matrix[i, j] -= factor * matrix[c, j]
                    terms[i, j] += abs(factor * matrix[c, j])
                for j in range(columns):
                    right[i, j] -= factor * right[c, j]
    for c in range(n - 1, -1, -1):
        for i in range(c + 1, n):
            for j in range(columns):
                right[c, j] -= matrix[c, i] * right[i, j]
        for j in range(columns):
            right[c, j] /= matrix[c, c]
    return True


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
    work, solution = np.empty(matrix.shape[1:]), np.empty(out.shape[1:])
    for m in range(out.shape[0]):
        assign(work, member(matrix, m))
        assign(solution, member(right, m))
        if all_finite(work) and eliminate(work, solution):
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
