"""Roots of a lag polynomial: the eigenvalues of its companion matrix."""

import math

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.jit import Compiled, Fortran, Matrix, Stack, Vector
from pymc_sysprior.kernels.eigenvalues import SMALL, small_eigenvalues
from pymc_sysprior.kernels.linalg import all_finite, all_zero, eliminate
from pymc_sysprior.kernels.op import Kernel

_dgeev = Fortran("lapack", "dgeev", 14)

# A root this close to the unit circle is on it.
UNIT_ROOT_MARGIN = 1e-13
# Rounding splits a repeated real root into a complex pair; below this angle a root is real.
REAL_ROOT_ANGLE = 1e-6
# Likewise a repeated root at zero; below this modulus a root is no cycle.
FAINTEST_CYCLE = 1e-4
# Rounding also splits a repeated unit root. In a system that is not stationary, the roots from
# this modulus on are therefore treated together, as those that persist.
PERSISTENT = 1 - 5e-5
# Rows and columns of the table that `roots` returns.
DOMINANT, CYCLE, TRANSITORY, FIRST_ROOT = 0, 1, 2, 3
MODULUS, ANGLE = 0, 1


@Compiled
def _eigen(lags: Matrix, vectors: bool, values: Matrix, matrices: Stack, work: Vector) -> bool:
    """Put real and imaginary parts into the rows of ``values``; False if LAPACK fails.

    With ``vectors``, the rows of ``matrices[1]`` and ``matrices[2]`` receive the left and right
    eigenvectors in LAPACK's packing.
    """
    n, size = lags.shape
    for j in range(size):
        for i in range(n):
            matrices[0, j, i] = lags[i, j]
        for i in range(n, size):
            matrices[0, j, i] = i == j + n
    integers = np.zeros(4, np.int64)
    integers[0] = ord("V") if vectors else ord("N")
    integers[1], integers[2] = size, work.size
    job, order = integers.ctypes, integers[1:].ctypes
    _dgeev(
        job, job, order, matrices.ctypes, order, values.ctypes, values[1].ctypes,
        matrices[1].ctypes, order, matrices[2].ctypes, order, work.ctypes, integers[2:].ctypes,
        integers[3:].ctypes,
    )  # fmt: skip
    return integers[3] == 0


@Compiled
def _vanishes(lags: Matrix, angle: float) -> bool:
    """Tell whether rounding the coefficients can make the polynomial singular at ``exp(i angle)``.

    A unit root beside other large roots is computed with an error far above the margin. This test
    finds it all the same, and does not depend on the units of the variables.
    """
    n, size = lags.shape
    matrix, inverse = np.zeros((2 * n, 2 * n)), np.zeros((2 * n, n))
    for i in range(n):
        matrix[i, i] = matrix[n + i, n + i] = inverse[i, i] = 1.0
    for lag in range(size // n):
        cos, sin = math.cos((lag + 1) * angle), math.sin((lag + 1) * angle)
        for i in range(n):
            for j in range(n):
                value = lags[i, lag * n + j]
                matrix[i, j] -= cos * value
                matrix[n + i, n + j] -= cos * value
                matrix[i, n + j] -= sin * value
                matrix[n + i, j] += sin * value
    if not eliminate(matrix, inverse):
        return True
    sensitivity = 0.0
    for i in range(n):
        for j in range(size):
            sensitivity += abs(lags[i, j]) * math.hypot(inverse[j % n, i], inverse[n + j % n, i])
    return not sensitivity < 1e14


@Compiled
def _tabulate(lags: Matrix, values: Matrix, matrices: Stack, work: Vector, out: Matrix) -> None:
    """Fill the table of `roots` for one system; the other arguments are scratch space."""
    if not all_finite(lags):
        return
    found = lags.shape[1] <= SMALL and small_eigenvalues(lags, values)
    if not (found or _eigen(lags, False, values, matrices, work)):
        return
    radius, amplitude, transitory = -1.0, FAINTEST_CYCLE, 0.0
    for i in range(lags.shape[1]):
        modulus = math.hypot(values[0, i], values[1, i])
        angle = math.atan2(abs(values[1, i]), values[0, i])
        if modulus < PERSISTENT:
            transitory = max(transitory, modulus)
        if 0.999 < modulus < 1.0 and (modulus >= 1.0 - UNIT_ROOT_MARGIN or _vanishes(lags, angle)):
            modulus = 1.0
        out[FIRST_ROOT + i, MODULUS], out[FIRST_ROOT + i, ANGLE] = modulus, angle
        if modulus > radius:
            radius = modulus
            out[DOMINANT, MODULUS], out[DOMINANT, ANGLE] = modulus, angle
        if modulus > amplitude and abs(values[1, i]) > REAL_ROOT_ANGLE * modulus:
            amplitude = modulus
            out[CYCLE, MODULUS], out[CYCLE, ANGLE] = modulus, angle
    out[TRANSITORY, MODULUS] = radius if radius < 1.0 else transitory


@Compiled
def _roots(lags: Stack, out: Stack) -> None:
    size = lags.shape[2]
    values, matrices, work = np.empty((2, size)), np.empty((3, size, size)), np.empty(64 * size)
    for m in range(out.shape[0]):
        _tabulate(lags[m], values, matrices, work, out[m])


@Compiled
def _roots_adjoint(lags: Stack, out: Stack, out_bar: Stack, lags_bar: Stack) -> None:
    """Use dλ = uᴴ dT v / uᴴv, with u and v the left and right eigenvectors of the root."""
    n, size = lags.shape[1:]
    values, matrices, work = np.empty((2, size)), np.empty((3, size, size)), np.empty(64 * size)
    left, right = np.empty(size, np.complex128), np.empty(size, np.complex128)
    for m in range(out.shape[0]):
        if all_zero(out_bar[m]) or not _eigen(lags[m], True, values, matrices, work):
            continue
        for row in range(CYCLE + 1):
            modulus, angle = out[m, row, MODULUS], out[m, row, ANGLE]
            if not modulus > 0.0:
                continue
            direction = complex(math.cos(angle), math.sin(angle))
            nearest, distance = 0, math.inf
            for i in range(size):
                gap = abs(complex(values[0, i], values[1, i]) - modulus * direction)
                if values[1, i] >= 0.0 and gap < distance:
                    nearest, distance = i, gap
            paired = values[1, nearest] > 0.0
            overlap, terms = 0j, 0.0
            for i in range(size):
                left[i], right[i] = matrices[1, nearest, i], matrices[2, nearest, i]
                if paired:
                    left[i] -= 1j * matrices[1, nearest + 1, i]
                    right[i] += 1j * matrices[2, nearest + 1, i]
                overlap += left[i] * right[i]
                terms += abs(left[i] * right[i])
            # At a defective root the overlap vanishes and there is no derivative.
            if not abs(overlap) > max(1e-7 * terms, 1e-30):
                continue
            weight = complex(out_bar[m, row, MODULUS], -out_bar[m, row, ANGLE] / modulus)
            weight *= (direction * overlap).conjugate() * (1.0 / abs(overlap) ** 2)
            for i in range(n):
                for j in range(size):
                    lags_bar[m, i, j] += (weight * left[i] * right[j]).real


def roots(lags: TensorVariable) -> TensorVariable:
    """Return a table of moduli and absolute angles of the roots of ``lags = [A₁ … Aₚ]``.

    Row `DOMINANT` holds the largest root and row `CYCLE` the largest complex one (NaN if there is
    none). Only these two are differentiable. Row `TRANSITORY` holds the largest modulus among the
    roots that die out, and all roots follow from row `FIRST_ROOT` on. A root that rounding cannot
    tell from a unit root has modulus exactly 1.
    """
    return Kernel(_roots, _roots_adjoint)(lags, shape=(FIRST_ROOT + lags.type.shape[-1], 2))
