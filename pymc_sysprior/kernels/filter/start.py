"""The first state x₀ = mean + stationary part + Rε₀ + Dδ, where δ has an exactly flat prior.

The directions D span the invariant subspace of the unit roots. Each is 1 at a state of its own, at
which the others are 0. Up to them the state follows F = T − DV, with V the rows of T at those
states, and so has the stationary distribution of F. Unlike the spectral projector, this stays
accurate when another root nears 1. No result depends on V or on the basis of D, so the adjoint
holds both fixed.
"""

import math

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.jit import Compiled, Matrix, Stack, Vector
from pymc_sysprior.kernels.filter.diffuse import UNSEEN, clean_times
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
from pymc_sysprior.kernels.solve.schur import BASIS, FORM, INVERSE, schur, solve_lyapunov, sylvester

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
def _units(t: Matrix, r: Matrix) -> Vector:
    """Return for each state a power of two near the size of its shocks, or of their effect on it.

    A state that no shock reaches gets the size at which it matters to another.
    """
    n = t.shape[0]
    units = np.zeros(n)
    for i in range(n):
        for shock in range(r.shape[1]):
            units[i] += abs(r[i, shock])
    for backwards in range(2):
        for _ in range(n):
            for i in range(n):
                size = 0.0
                for j in range(0 if units[i] else n):
                    if units[j]:
                        size += abs(t[j, i]) / units[j] if backwards else abs(t[i, j]) * units[j]
                if size:
                    units[i] = 1.0 / size if backwards else size
    for i in range(n):
        units[i] = 2.0 ** np.floor(math.log2(units[i])) if units[i] else 1.0
    return units


@Compiled
def _without_rounding(t: Matrix, span: Matrix, units: Vector) -> Matrix:
    """Return the directions with a zero for each entry that is only the Schur form's rounding.

    Such an entry is tiny in the units in which the form was computed. So is a true loading on a
    trend with a faint shock, but T leads to that from the other entries, and it is not tiny as it
    stands.
    """
    (d, n), kept, flipped = span.shape, copy(span, False), copy(t, True)
    largest = np.zeros((2, d))
    for j in range(d):
        for i in range(n):
            largest[0, j] = max(largest[0, j], abs(span[j, i]) / units[i])
            largest[1, j] = max(largest[1, j], abs(span[j, i]))
        for i in range(n):
            kept[j, i] *= abs(span[j, i]) / units[i] > UNSEEN * largest[0, j]
    for _ in range(n):
        reached, settled = clean_times(kept, flipped, UNSEEN), True
        for j in range(d):
            for i in range(n):
                if reached[j, i] and not kept[j, i] and abs(span[j, i]) > UNSEEN * largest[1, j]:
                    kept[j, i], settled = span[j, i], False
        if settled:
            break
    return kept


@Compiled
def _deflate(
    fading: Matrix, r: Matrix, cut: float, parts: Stack, span: Matrix, shift: Matrix
) -> bool:
    """Turn T into F, or return False if its persistent roots cannot be told from the others.

    ``parts`` receives the Schur form of T', ``span`` gets D' and ``shift`` gets V.
    """
    d, n = span.shape
    if d == 0:
        return True
    units, scaled = _units(fading, r), np.empty((n, n))
    for i in range(n):
        for j in range(n):
            scaled[j, i] = fading[i, j] * units[j] / units[i]
    if schur(scaled, cut, 0.0, math.inf, parts) != d:
        return False
    for i in range(n):
        length = 0.0
        for j in range(n):
            parts[BASIS, i, j] /= units[i]
            parts[INVERSE, j, i] *= units[i]
            length += parts[INVERSE, j, i] * parts[INVERSE, j, i]
        units[i] = math.sqrt(length)
    assign(span, parts[INVERSE, :d])
    for j in range(d):
        own = 0
        for i in range(n):
            if abs(span[j, i]) / units[i] > abs(span[j, own]) / units[own]:
                own = i
        pivot = span[j, own]
        for i in range(n):
            span[j, i], shift[j, i] = span[j, i] / pivot, fading[own, i]
        for other in range(d):
            factor = span[other, own] if other != j else 0.0
            for i in range(n):
                span[other, i] -= factor * span[j, i]
    assign(span, _without_rounding(fading, span, units))
    gemm(-1.0, span, True, shift, False, 1.0, fading)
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
        span, shift = np.zeros((max(d, directions.shape[1]), n)), np.empty((d, n))
        if d <= most[0, 0, 0] and _deflate(fading, r, table[CUT, MODULUS], parts, span[:d], shift):
            lagged = times(fading, False, r, False)
            assign(mean[m], _solve_mean(fading, False, member(intercept, m)))
            assign(cov[m], _covariance(fading, False, times(lagged, False, lagged, True), radius))
            assign(directions[m], span)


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
        fading, r, table = copy(member(transition, m), False), member(impact, m), member(roots, m)
        d, radius, bar = _persistent(table), table[TRANSITORY, MODULUS], transition_bar[m]
        span, shift, source = np.empty((d, n)), np.empty((d, n)), copy(cov_bar[m], True)
        _deflate(fading, r, table[CUT, MODULUS], parts, span, shift)
        add(source, 1.0, cov_bar[m])
        dual = times(_covariance(fading, True, source, radius), False, fading, False)
        pulled = times(dual, False, r, False)
        gemm(1.0, dual, False, cov[m], False, 0.0, bar)
        gemm(1.0, pulled, False, r, True, 1.0, bar)
        gemm(1.0, fading, True, pulled, False, 0.0, impact_bar[m])
        assign(intercept_bar[m], _solve_mean(fading, True, mean_bar[m]))
        gemm(1.0, intercept_bar[m], True, mean[m], False, 1.0, bar)
        if 0 < d < n:
            # Differentiating TD = DΛ gives a Sylvester equation for the turn of D.
            span_bar, form = directions_bar[m][:d], parts[FORM]
            gemm(-1.0, shift, False, bar, True, 1.0, span_bar)
            change = times(span, False, block(parts[BASIS], 0, n, 0, d), False)
            turn_bar = times(times(change, True, span_bar, False), False, parts[INVERSE][d:], True)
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

    The covariance leaves out the first date's own shocks.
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
