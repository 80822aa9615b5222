"""The Cholesky factor of a covariance that may be singular, and Gram–Schmidt's rotation."""

import math

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.jit import Compiled, Matrix, Stack
from pymc_sysprior.kernels.linalg import CANCELLED, all_finite, assign
from pymc_sysprior.kernels.op import Kernel

# How far a correlation matrix may be from symmetric, as after a round trip in single precision, and
# how far below zero a variance may come out, as in a product that is singular by construction.
ASYMMETRY, NEGATIVE_VARIANCE = 1e-6, 1e-10


@Compiled
def _factor(cov: Matrix, factor: Matrix) -> bool:
    """Fill the lower triangle of ``factor``; False unless ``cov`` is a covariance matrix."""
    for j in range(cov.shape[0]):
        for i in range(j, cov.shape[0]):
            scale = math.sqrt(abs(cov[i, i])) * math.sqrt(abs(cov[j, j]))
            if abs(cov[i, j] - cov[j, i]) > ASYMMETRY * scale:
                return False
            rest = 0.5 * (cov[i, j] + cov[j, i])
            for c in range(j):
                rest -= factor[i, c] * factor[j, c]
            if i == j:
                if rest < -NEGATIVE_VARIANCE * scale:
                    return False
                factor[j, j] = math.sqrt(rest) if rest > CANCELLED * scale else 0.0
            elif factor[j, j] > 0.0:
                factor[i, j] = rest / factor[j, j]
            elif abs(rest) > ASYMMETRY * scale:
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


def cholesky(cov: TensorVariable) -> TensorVariable:
    """Return the lower Cholesky factor, or NaN unless ``cov`` is symmetric positive semidefinite.

    A variable that earlier ones determine gets a column of zeros.
    """
    return Kernel(_cholesky, _cholesky_adjoint)(cov, shape=cov.type.shape[-2:])


def only_covariances(cov: TensorVariable) -> TensorVariable:
    """Return the matrix, or NaN where a model variable has strayed from the covariance matrices."""
    return pt.switch(pt.isnan(cholesky(cov)), np.float64(np.nan), cov)


# A row that keeps less than this share of its squared length depends on the earlier ones.
_DEPENDENT = 1e-22


@Compiled
def _dot(left: Matrix, i: int, right: Matrix, j: int) -> float:
    total = 0.0
    for c in range(left.shape[1]):
        total += left[i, c] * right[j, c]
    return total


@Compiled
def orthonormalize(rows: Matrix, record: Matrix, tolerance: float) -> bool:
    """Apply Gram–Schmidt in place, and the same steps to the rows of ``record``.

    Return False if a row's squared length shrinks to the fraction ``tolerance``.
    """
    for j in range(rows.shape[0]):
        first = square = _dot(rows, j, rows, j)
        # Where much cancels, a second pass restores the orthogonality to full precision.
        for _ in range(2):
            before = square
            for i in range(j):
                overlap = _dot(rows, i, rows, j)
                for c in range(rows.shape[1]):
                    rows[j, c] -= overlap * rows[i, c]
                for c in range(record.shape[1]):
                    record[j, c] -= overlap * record[i, c]
            square = _dot(rows, j, rows, j)
            if square > 0.01 * before:
                break
        if not tolerance * first < square < math.inf:
            return False
        for c in range(rows.shape[1]):
            rows[j, c] /= math.sqrt(square)
        for c in range(record.shape[1]):
            record[j, c] /= math.sqrt(square)
    return True


@Compiled
def _gram_schmidt(rows: Stack, out: Stack) -> None:
    work, no_record = np.empty(out.shape[1:]), np.empty((out.shape[1], 0))
    for m in range(out.shape[0]):
        assign(work, rows[m])
        if orthonormalize(work, no_record, _DEPENDENT):
            assign(out[m], work)


@Compiled
def _gram_schmidt_adjoint(rows: Stack, out: Stack, out_bar: Stack, rows_bar: Stack) -> None:
    for m in range(out.shape[0]):
        a, q, q_bar, a_bar = rows[m], out[m], out_bar[m], rows_bar[m]
        if math.isnan(q[0, 0]):
            continue
        for j in range(q.shape[0] - 1, -1, -1):
            length, along = _dot(q, j, a, j), _dot(q, j, q_bar, j)
            for c in range(q.shape[1]):
                # From here on, the cotangent of the row before it was scaled.
                q_bar[j, c] = a_bar[j, c] = (q_bar[j, c] - along * q[j, c]) / length
            for i in range(j):
                overlap, overlap_bar = _dot(q, i, a, j), _dot(q, i, q_bar, j)
                for c in range(q.shape[1]):
                    a_bar[j, c] -= overlap_bar * q[i, c]
                    q_bar[i, c] -= overlap * q_bar[j, c] + overlap_bar * a[j, c]


def gram_schmidt(rows: TensorVariable) -> TensorVariable:
    """Make each row orthogonal to those before it, and of length one; NaN if they are dependent."""
    return Kernel(_gram_schmidt, _gram_schmidt_adjoint)(rows, shape=rows.type.shape[-2:])
