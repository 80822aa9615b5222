"""Products, Cholesky factors and linear solves that give NaN where LAPACK would fail.

Here and in the other kernels loops are written out, because Numba compiles array expressions
slowly. A name that ends in ``_bar`` is the cotangent of the name before it.
"""

import math

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.jit import Compiled, Fortran, Matrix, Stack
from pymc_sysprior.kernels.op import Kernel

_dgemm = Fortran("blas", "dgemm", 13)

# A pivot that cancels to this fraction of its terms is rounding error.
_CANCELLED = 1e-13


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
    """Copy a matrix."""
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@Compiled
def gemm(
    alpha: float, a: Matrix, flip_a: bool, b: Matrix, flip_b: bool, beta: float, out: Matrix
) -> None:
    """Set ``out = alpha a b + beta out``, with a factor transposed where it is flipped."""
    # Integers take eight bytes, which suits 32-bit and 64-bit BLAS on little-endian machines.
    integers = np.empty(6, np.int64)
    integers[0] = ord("T") if flip_b else ord("N")
    integers[1] = ord("T") if flip_a else ord("N")
    integers[2], integers[3] = out.shape[1], out.shape[0]
    integers[4] = a.shape[0] if flip_a else a.shape[1]
    integers[5] = b.shape[1]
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
            if abs(matrix[i, c]) > max(largest, _CANCELLED * terms[i, c]):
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
    n = matrix.shape[1]
    work, inverse = np.empty((n, n)), np.empty((n, n))
    for m in range(out.shape[0]):
        if all_zero(out_bar[m]):
            continue
        assign(work, member(matrix, m))
        for i in range(n):
            for j in range(n):
                inverse[i, j] = i == j
        eliminate(work, inverse)
        gemm(1.0, inverse, True, out_bar[m], False, 0.0, right_bar[m])
        gemm(-1.0, right_bar[m], False, out[m], True, 0.0, matrix_bar[m])


@Compiled
def _factor(cov: Matrix, factor: Matrix) -> bool:
    """Fill the lower triangle of ``factor``; False unless ``cov`` is a covariance matrix."""
    for j in range(cov.shape[0]):
        for i in range(j, cov.shape[0]):
            scale = math.sqrt(abs(cov[i, i])) * math.sqrt(abs(cov[j, j]))
            if abs(cov[i, j] - cov[j, i]) > 1e-6 * scale:
                return False
            rest = 0.5 * (cov[i, j] + cov[j, i])
            for c in range(j):
                rest -= factor[i, c] * factor[j, c]
            if i == j:
                if rest < -1e-10 * scale:
                    return False
                factor[j, j] = math.sqrt(rest) if rest > _CANCELLED * scale else 0.0
            elif factor[j, j] > 0.0:
                factor[i, j] = rest / factor[j, j]
            elif abs(rest) > 1e-6 * scale:
                return False
            else:
                factor[i, j] = 0.0
    return True


@Compiled
def _cholesky(cov: Stack, out: Stack) -> None:
    factor = np.zeros(out.shape[1:])
    for m in range(out.shape[0]):
        if all_finite(cov[m]) and _factor(cov[m], factor):
            assign(out[m], factor)


@Compiled
def _cholesky_adjoint(cov: Stack, out: Stack, out_bar: Stack, cov_bar: Stack) -> None:
    n = out.shape[1]
    for m in range(out.shape[0]):
        factor, bar = out[m], out_bar[m]
        for j in range(n - 1, -1, -1):
            if not factor[j, j] > 0.0:
                continue
            for i in range(n - 1, j - 1, -1):
                rest_bar = bar[i, j] / factor[j, j]
                if i == j:
                    rest_bar *= 0.5
                else:
                    bar[j, j] -= rest_bar * factor[i, j]
                cov_bar[m, i, j] += 0.5 * rest_bar
                cov_bar[m, j, i] += 0.5 * rest_bar
                for c in range(j):
                    bar[i, c] -= rest_bar * factor[j, c]
                    bar[j, c] -= rest_bar * factor[i, c]


def product(left: TensorVariable, right: TensorVariable) -> TensorVariable:
    """Multiply matrices. Unlike with ``@``, a NaN in one factor leaves the gradients finite."""
    shape = (left.type.shape[-2], right.type.shape[-1])
    return Kernel(_product, _product_adjoint)(left, right, shape=shape)


def solve(matrix: TensorVariable, right: TensorVariable) -> TensorVariable:
    """Return ``matrix⁻¹ right``, or NaN if the matrix is singular to working precision."""
    return Kernel(_solve, _solve_adjoint)(matrix, right, shape=right.type.shape[-2:])


def cholesky(cov: TensorVariable) -> TensorVariable:
    """Return the lower Cholesky factor, or NaN unless ``cov`` is symmetric positive semidefinite.

    A variable that earlier ones determine gets a column of zeros.
    """
    return Kernel(_cholesky, _cholesky_adjoint)(cov, shape=cov.type.shape[-2:])
