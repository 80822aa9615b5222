"""The gradient of one root of a lag polynomial, from the polynomial's null vectors at that root.

A root λ makes P(λ) = λᵖI − Σ Aᵢ λᵖ⁻ⁱ singular. With Px = 0 and yᴴP = 0 it moves by
yᴴ (Σ dAᵢ λᵖ⁻ⁱ) x / yᴴP′x. P has a row for each variable, so this costs far less than the
eigenvectors of the companion matrix.
"""

import math

import numpy as np

from pymc_sysprior._compat.jit import Compiled, Fortran, Matrix
from pymc_sysprior.kernels.linalg import balance

_zgetrf, _zgetrs = Fortran("lapack", "zgetrf", 6), Fortran("lapack", "zgetrs", 9)

_EPSILON = 2.0**-52
# At a double root that rounding has split, yᴴP′x cancels to the root of the precision.
_DEFECTIVE = 1e-7


@Compiled
def add_root_gradient(
    lags: Matrix, modulus: float, angle: float, modulus_bar: float, angle_bar: float, out: Matrix
) -> None:
    """Add the cotangent of ``lags`` to ``out``, unless the root is defective and has none."""
    n, size = lags.shape
    order, units = size // n, balance(lags)
    # Just beside the root, a chain of states that share it, as in a triangular matrix, has vectors
    # which give the derivative along the diagonal.
    modulus *= 1.0 + 4.0 * _EPSILON
    # The powers of λ from the highest down, over that of them which is largest.
    powers = np.empty(order + 1, np.complex128)
    for i in range(order + 1):
        turn = (order - i) * angle
        length = math.pow(modulus, -i if modulus > 1.0 else order - i)
        powers[i] = complex(length * math.cos(turn), length * math.sin(turn))
    # P in balanced units, and transposed for Fortran.
    matrix = np.zeros((n, n), np.complex128)
    for i in range(n):
        matrix[i, i] = powers[0]
        for lag in range(order):
            for j in range(n):
                matrix[j, i] -= powers[lag + 1] * (lags[i, lag * n + j] * units[j] / units[i])
    integers, pivots = np.zeros(4, np.int64), np.empty(n, np.int64)
    integers[1], integers[2] = n, 1
    rows, one, status = integers[1:].ctypes, integers[2:].ctypes, integers[3:].ctypes
    _zgetrf(rows, rows, matrix.ctypes, rows, pivots.ctypes, status)
    # Inverse iteration on Pᴴ and P in turn, which finds the singular vectors at any kind of root.
    least, vectors = _EPSILON * abs(powers[0]), np.empty((2, n), np.complex128)
    for i in range(n):
        matrix[i, i] = least if matrix[i, i] == 0.0 else matrix[i, i]
        vectors[1, i] = math.exp(math.sin(1.0 + i))
    for step in range(4):
        vector, largest = vectors[step % 2], 0.0
        for i in range(n):
            vector[i] = least * vectors[1 - step % 2, i]
        integers[0] = ord("N") if step % 2 else ord("C")
        _zgetrs(
            integers.ctypes, rows, one, matrix.ctypes, rows, pivots.ctypes, vector.ctypes, rows,
            status,
        )  # fmt: skip
        for i in range(n):
            largest = max(largest, abs(vector[i].real) + abs(vector[i].imag))
        for i in range(n):
            vector[i] *= 1.0 / largest
    left, right = vectors[0], vectors[1]
    for i in range(n):
        left[i], right[i] = left[i].conjugate() * (1.0 / units[i]), right[i] * units[i]
    # The sum is λ yᴴP′x, with a term for each state of the companion matrix. Their sizes
    # reveal cancellation.
    overlap, terms = 0j, 0.0
    for i in range(n):
        term = powers[0] * right[i]
        for lag in range(order):
            overlap, terms = overlap + left[i] * term, terms + abs(left[i] * term)
            for j in range(n):
                term -= powers[lag + 1] * lags[i, lag * n + j] * right[j]
    if not abs(overlap) > _DEFECTIVE * terms:
        return
    inverse = 1.0 / abs(overlap)
    weight = complex(modulus_bar * modulus, -angle_bar) * overlap.conjugate() * inverse
    for lag in range(order):
        for i in range(n):
            factor = weight * left[i] * (powers[lag + 1] * inverse)
            for j in range(n):
                out[i, lag * n + j] += (factor * right[j]).real
