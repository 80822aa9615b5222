"""The first state x₀ = mean + stationary part + Dδ, where δ has an exactly flat prior.

The directions D span the invariant subspace of the unit roots. Up to them, the state follows
F = T − DV for any V that makes F stable, and so has the stationary distribution of F. Taking V from
an orthogonal Schur basis, and not from the spectral projector, keeps this accurate when another
root nears 1. No result depends on V or on the basis of D, so the adjoint holds both fixed.
"""

import math

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.jit import Compiled, Matrix, Stack
from pymc_sysprior.kernels.linalg import (
    CANCELLED,
    add,
    all_finite,
    all_zero,
    assign,
    block,
    copy,
    eliminate,
    gemm,
    member,
    times,
)
from pymc_sysprior.kernels.op import Kernel
from pymc_sysprior.kernels.solve.roots import CUT, DOMINANT, FIRST_ROOT, MODULUS, TRANSITORY
from pymc_sysprior.kernels.solve.schur import BASIS, FORM, INVERSE, schur, solve_lyapunov
from pymc_sysprior.kernels.solve.schur import _sylvester as sylvester

# The rounding errors of a larger root would pass for the stationary part.
_LARGEST_ROOT = 1e6


@Compiled
def _persistent(roots: Matrix) -> int:
    """Count the roots that do not die out."""
    count = 0
    for i in range(FIRST_ROOT, roots.shape[0]):
        count += roots[i, MODULUS] > roots[CUT, MODULUS]
    return count


@Compiled
def _deflate(fading: Matrix, roots: Matrix, parts: Stack, shift: Matrix) -> bool:
    """Turn T into F, or return False if its persistent roots cannot be told from the others.

    ``parts`` receives the Schur form of T', whose `INVERSE` starts with D', and ``shift`` gets V.
    """
    count, n = shift.shape
    if count > 0:
        if schur(copy(fading, True), roots[CUT, MODULUS], parts) != count:
            return False
        gemm(1.0, block(parts[BASIS], 0, n, 0, count), True, fading, False, 0.0, shift)
        gemm(-1.0, parts[INVERSE][:count], True, shift, False, 1.0, fading)
    return True


@Compiled
def _covariance(fading: Matrix, flip: bool, source: Matrix, radius: float) -> Matrix:
    """Solve P = FPF' + Q, with F transposed if it is flipped, on F's non-zero columns alone."""
    n, count = fading.shape[0], 0
    select = np.zeros((n, n))
    for j in range(n):
        for i in range(n):
            if fading[i, j] != 0.0:
                select[count, j], count = 1.0, count + 1
                break
    if count == 0 or count == n:
        return solve_lyapunov(fading, flip, source, radius)
    # With F = CS, P is Q + C(SPS')C', or if flipped Q + S'(C'PC)S.
    select = select[:count]
    columns = times(select, False, fading, True)
    inner, outer = (columns, select) if flip else (select, columns)
    seen = times(inner, False, times(source, False, inner, True), False)
    seen = solve_lyapunov(times(select, False, columns, True), flip, seen, radius)
    total = copy(source, False)
    gemm(1.0, outer, True, times(seen, False, outer, False), False, 1.0, total)
    return total


@Compiled
def _solve_mean(fading: Matrix, flip: bool, row: Matrix) -> Matrix:
    """Return the row (I − F)⁻¹c, with F transposed if it is flipped, or NaN."""
    n = fading.shape[0]
    matrix, column = np.zeros((n, n)), copy(row, True)
    if not all_zero(row):
        add(matrix, -1.0, copy(fading, flip))
        for i in range(n):
            matrix[i, i] += 1.0
        if not eliminate(matrix, column):
            column[0, 0] = math.nan
    return copy(column, True)


@Compiled
def _start(
    transition: Stack, impact: Stack, intercept: Stack, roots: Stack, most: Stack,
    mean: Stack, cov: Stack, directions: Stack,
) -> None:  # fmt: skip
    n = cov.shape[1]
    parts = np.empty((3, n, n))
    for m in range(cov.shape[0]):
        fading, r, table = copy(member(transition, m), False), member(impact, m), member(roots, m)
        if not (all_finite(fading) and all_finite(r) and table[DOMINANT, MODULUS] < _LARGEST_ROOT):
            continue
        d, radius = _persistent(table), table[TRANSITORY, MODULUS]
        if d <= most[0, 0, 0] and _deflate(fading, table, parts, np.empty((d, n))):
            assign(mean[m], _solve_mean(fading, False, member(intercept, m)))
            assign(cov[m], _covariance(fading, False, times(r, False, r, True), radius))
            assign(directions[m], np.zeros(directions.shape[1:]))
            assign(directions[m], parts[INVERSE][:d])


@Compiled
def _start_adjoint(
    transition: Stack, impact: Stack, intercept: Stack, roots: Stack, most: Stack,
    mean: Stack, cov: Stack, directions: Stack,
    mean_bar: Stack, cov_bar: Stack, directions_bar: Stack,
    transition_bar: Stack, impact_bar: Stack, intercept_bar: Stack,
) -> None:  # fmt: skip
    n = cov.shape[1]
    parts = np.empty((3, n, n))
    for m in range(cov.shape[0]):
        if all_zero(mean_bar[m]) and all_zero(cov_bar[m]) and all_zero(directions_bar[m]):
            continue
        d, radius = _persistent(member(roots, m)), member(roots, m)[TRANSITORY, MODULUS]
        fading, shift, bar = copy(member(transition, m), False), np.empty((d, n)), transition_bar[m]
        _deflate(fading, member(roots, m), parts, shift)
        source = copy(cov_bar[m], True)
        add(source, 1.0, cov_bar[m])
        dual = _covariance(fading, True, source, radius)
        gemm(1.0, dual, False, times(fading, False, cov[m], False), False, 0.0, bar)
        gemm(1.0, dual, False, member(impact, m), False, 0.0, impact_bar[m])
        assign(intercept_bar[m], _solve_mean(fading, True, mean_bar[m]))
        gemm(1.0, intercept_bar[m], True, mean[m], False, 1.0, bar)
        if 0 < d < n:
            # Differentiating TD = DΛ gives a Sylvester equation for the turn of D.
            span_bar, form = directions_bar[m][:d], parts[FORM]
            gemm(-1.0, shift, False, bar, True, 1.0, span_bar)
            turn_bar = times(span_bar, False, parts[INVERSE][d:], True)
            sylvester(block(form, 0, d, 0, d), block(form, d, n, d, n), True, turn_bar)
            rest = times(block(parts[BASIS], 0, n, d, n), False, turn_bar, True)
            gemm(-1.0, rest, False, parts[INVERSE][:d], False, 1.0, bar)


def stationary_start(
    transition: TensorVariable,
    impact: TensorVariable,
    intercept: TensorVariable,
    roots: TensorVariable,
    most: int,
) -> list[TensorVariable]:
    """Return the mean (a row), the covariance and the diffuse directions (rows) of the first state.

    The roots that do not die out are diffuse, and the results are NaN if there are more than
    ``most`` of them. Rows of directions that are not needed are zero.
    """
    n = transition.type.shape[-1]
    inputs = (transition, impact, intercept, roots, np.array([[most]]))
    shapes = [(1, n), (n, n), (max(most, 1), n)]
    return Kernel(_start, _start_adjoint).outputs(*inputs, shapes=shapes)


@Compiled
def _square_root(cov: Stack, out: Stack) -> None:
    n = out.shape[1]
    for m in range(out.shape[0]):
        if not all_finite(cov[m]):
            continue
        rest, factor = copy(cov[m], False), np.zeros((n, n))
        for column in range(n):
            pivot, largest = -1, 0.0
            for i in range(n):
                if rest[i, i] > max(largest, CANCELLED * cov[m, i, i]):
                    pivot, largest = i, rest[i, i]
            if pivot < 0:
                break
            for i in range(n):
                factor[i, column] = rest[i, pivot] / math.sqrt(largest)
            for i in range(n):
                for j in range(n):
                    rest[i, j] -= factor[i, column] * factor[j, column]
        assign(out[m], factor)


def square_root(cov: TensorVariable) -> TensorVariable:
    """Return S with SS' = cov, for draws. Pivoting makes it safe however singular ``cov`` is."""
    return Kernel(_square_root)(cov, shape=cov.type.shape[-2:])
