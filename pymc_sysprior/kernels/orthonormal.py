"""Gram–Schmidt orthonormalisation, which maps standard normals to a uniform rotation."""

import math

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.jit import Compiled, Matrix, Stack
from pymc_sysprior.kernels.linalg import assign
from pymc_sysprior.kernels.op import Kernel

# A row that keeps less than this share of its length depends on the earlier ones.
_DEPENDENT = 1e-11


@Compiled
def _dot(left: Matrix, i: int, right: Matrix, j: int) -> float:
    total = 0.0
    for c in range(left.shape[1]):
        total += left[i, c] * right[j, c]
    return total


@Compiled
def _orthonormalize(rows: Matrix) -> bool:
    for j in range(rows.shape[0]):
        first = length = math.sqrt(_dot(rows, j, rows, j))
        # Where much cancels, a second pass restores the orthogonality to full precision.
        for _ in range(2):
            before = length
            for i in range(j):
                overlap = _dot(rows, i, rows, j)
                for c in range(rows.shape[1]):
                    rows[j, c] -= overlap * rows[i, c]
            length = math.sqrt(_dot(rows, j, rows, j))
            if length > 0.1 * before:
                break
        if not length > _DEPENDENT * first:
            return False
        for c in range(rows.shape[1]):
            rows[j, c] /= length
    return True


@Compiled
def _gram_schmidt(rows: Stack, out: Stack) -> None:
    work = np.empty(out.shape[1:])
    for m in range(out.shape[0]):
        assign(work, rows[m])
        if _orthonormalize(work):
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
