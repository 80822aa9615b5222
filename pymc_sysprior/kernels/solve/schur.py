"""The real Schur form, the projector on a system's persistent part, and the stationary covariance.

The covariance P = TPT' + Q comes from doubling the number of terms of Σ TᵏQTᵏ'.
"""

import math

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.callees import NO, TRANSPOSED, VECTORS, Lapack
from pymc_sysprior._compat.jit import Compiled, Matrix, Stack
from pymc_sysprior.kernels.linalg import (
    CANCELLED,
    add,
    all_finite,
    all_zero,
    assign,
    balance,
    block,
    copy,
    gemm,
    largest_entry,
    member,
    times,
)
from pymc_sysprior.kernels.op import Kernel
from pymc_sysprior.kernels.solve.roots import CUT, DOMINANT, MODULUS, TINY, WORK

_dgees, _dtrsen, _dtrsyl = Lapack("dgees"), Lapack("dtrsen"), Lapack("dtrsyl")

# The matrices of a decomposition T = BASIS @ FORM @ INVERSE.
FORM, BASIS, INVERSE = 0, 1, 2
# The rounding errors of a larger root would pass for the transitory part.
_LARGEST_ROOT = 1e6


@Compiled
def schur(transition: Matrix, leading: float, low: float, high: float, parts: Stack) -> int:
    """Decompose a finite matrix after balancing it, with a lower quasi-triangular form.

    Roots with a modulus of at least ``leading`` and a frequency from ``low`` to ``high`` come
    first. Return their number, or −1 if LAPACK fails. LAPACK sees the transpose, and so its upper
    triangle is the lower one here.
    """
    n, scale = transition.shape[0], balance(transition)
    for i in range(n):
        for j in range(n):
            parts[FORM, i, j] = transition[i, j] * scale[j] / scale[i]
    real, imaginary, work = np.empty(n), np.empty(n), np.empty(WORK * n)
    form, vectors, chosen, count = parts[FORM], parts[INVERSE], np.empty(n, np.int32), 0
    info = _dgees(
        VECTORS, NO, 0, n, form, n, 0, real, imaginary, vectors, n, work, work.size, chosen
    )
    if info != 0:
        return -1
    for i in range(n):
        angle = math.atan2(abs(imaginary[i]), real[i])
        chosen[i] = math.hypot(real[i], imaginary[i]) >= leading and low <= angle <= high
        count += chosen[i]
    info = _dtrsen(
        NO, VECTORS, chosen, n, form, n, vectors, n, real, imaginary, 0, 0.0, 0.0, work, work.size,
        0, 1,
    )  # fmt: skip
    for i in range(n):
        for j in range(n):
            parts[BASIS, j, i] = parts[INVERSE, i, j] * scale[j]
            parts[INVERSE, i, j] /= scale[j]
    return count if info == 0 else -1


@Compiled
def sylvester(left: Matrix, right: Matrix, flip: bool, x: Matrix) -> None:
    """Overwrite C with the solution of X R − L X = C; L and R are transposed if flipped."""
    (rows, columns), job, shrunk = x.shape, TRANSPOSED if flip else NO, np.empty(1)
    _dtrsyl(job, job, -1, columns, rows, right, columns, left, rows, x, columns, shrunk)
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            x[i, j] /= shrunk[0]


@Compiled
def _separate(transition: Matrix, roots: Matrix, band: Matrix, parts: Stack) -> int:
    """Like `schur`, but in a basis that decouples the persistent roots from the others."""
    n, d = len(transition), schur(transition, roots[CUT, MODULUS], band[0, 0], band[0, 1], parts)
    if 0 < d < n:
        form, x = parts[FORM], block(parts[FORM], d, n, 0, d)
        sylvester(block(form, d, n, d, n), block(form, 0, d, 0, d), False, x)
        basis = copy(parts[BASIS], True)
        gemm(1.0, x, True, basis[d:], False, 1.0, basis[:d])
        assign(parts[BASIS], copy(basis, True))
        gemm(-1.0, x, False, parts[INVERSE][:d], False, 1.0, parts[INVERSE][d:])
    return d


@Compiled
def _projector(transition: Stack, roots: Stack, band: Stack, out: Stack) -> None:
    n = out.shape[1]
    parts, zeros, terms = np.empty((3, n, n)), np.zeros((n, n)), np.empty(n)
    for m in range(out.shape[0]):
        radius = member(roots, m)[DOMINANT, MODULUS]
        if radius < 1.0:
            assign(out[m], zeros)
        elif radius < _LARGEST_ROOT:
            d = _separate(member(transition, m), member(roots, m), band[0], parts)
            if d == 0:
                assign(out[m], zeros)
            elif d > 0:
                left, right = block(parts[BASIS], 0, n, 0, d), parts[INVERSE][:d]
                gemm(1.0, left, False, right, False, 0.0, out[m])
                # An entry of a basis vector has the error of the largest in its row or column.
                columns = copy(parts[INVERSE], True)
                for j in range(n):
                    terms[j] = CANCELLED * largest_entry(columns[j : j + 1])
                for i in range(n):
                    size = largest_entry(parts[BASIS, i : i + 1])
                    for j in range(n):
                        out[m, i, j] *= abs(out[m, i, j]) > size * terms[j]


@Compiled
def _projector_adjoint(
    transition: Stack, roots: Stack, band: Stack, out: Stack, out_bar: Stack, transition_bar: Stack
) -> None:
    """Differentiate ΠT = TΠ, which is a Sylvester equation for each block off the diagonal."""
    n = out.shape[1]
    parts = np.empty((3, n, n))
    for m in range(out.shape[0]):
        if all_zero(out[m]) or all_zero(out_bar[m]):
            continue
        d = _separate(member(transition, m), member(roots, m), band[0], parts)
        if not 0 < d < n:
            continue
        form, basis, inverse = parts[FORM], parts[BASIS], parts[INVERSE]
        bar = times(basis, True, times(out_bar[m], False, inverse, True), False)
        persistent, transitory = block(form, 0, d, 0, d), block(form, d, n, d, n)
        upper, lower = block(bar, 0, d, d, n), block(bar, d, n, 0, d)
        sylvester(persistent, transitory, True, upper)
        sylvester(transitory, persistent, True, lower)
        form_bar = np.zeros((n, n))
        for i in range(d):
            for j in range(n - d):
                form_bar[i, d + j], form_bar[d + j, i] = -upper[i, j], lower[j, i]
        gemm(1.0, inverse, True, times(form_bar, False, basis, True), False, 0.0, transition_bar[m])


def persistent_projector(
    transition: TensorVariable, roots: TensorVariable, band: tuple[float, float] = (0, math.inf)
) -> TensorVariable:
    """Return the projector Π on the unit and explosive roots' subspace, along that of the others.

    Only roots with a frequency in the band count. It is zero for a stationary system, and NaN for
    one with a root above a million.
    """
    kernel = Kernel(_projector, _projector_adjoint)
    return kernel(transition, roots, np.array([band], float), shape=transition.type.shape[-2:])


# Σ|Tᵢⱼ Tⱼᵢ| for each state, above which squaring a matrix loses too many digits to cancellation.
_CANCELLATION = 30.0
# After so many time constants of the largest root, a term has shrunk by e⁻⁴⁰, below rounding.
_TIME_CONSTANTS = 20.0


@Compiled
def _double(power: Matrix, total: Matrix, radius: float, limit: float) -> bool:
    """Turn Q into P, destroying T; give up where the cancellation exceeds the limit."""
    n = power.shape[0]
    # Two more for each state are enough even if all roots are equal.
    terms, work = n - (_TIME_CONSTANTS + 2.0 * n) / math.log(max(radius, TINY)), np.empty((n, n))
    for _ in range(int(math.log2(terms)) + 1):
        cancellation = 0.0
        for i in range(n):
            for j in range(n):
                cancellation += abs(power[i, j] * power[j, i])
        if cancellation > limit * n:
            return False
        gemm(1.0, power, False, total, False, 0.0, work)
        gemm(1.0, work, False, power, True, 1.0, total)
        gemm(1.0, power, False, power, False, 0.0, work)
        power, work = work, power
    return True


@Compiled
def solve_lyapunov(transition: Matrix, flip: bool, source: Matrix, radius: float) -> Matrix:
    """Solve P = TPT' + Q, with T transposed if it is flipped.

    Powers of a matrix with nearly repeated roots are inaccurate, but those of its Schur form are
    not. That form costs more than all the doublings, so it is the second choice.
    """
    total = copy(source, False)
    if _double(copy(transition, flip), total, radius, _CANCELLATION):
        return total
    n = transition.shape[0]
    parts = np.empty((3, n, n))
    if schur(copy(transition, flip), math.inf, 0.0, 0.0, parts) < 0:
        total[0, 0] = math.nan
        return total
    total = times(parts[INVERSE], False, times(source, False, parts[INVERSE], True), False)
    _double(parts[FORM], total, radius, math.inf)
    return times(parts[BASIS], False, times(total, False, parts[BASIS], True), False)


@Compiled
def _covariance(transition: Stack, impact: Stack, radius: Stack, out: Stack) -> None:
    for m in range(out.shape[0]):
        t, r, largest = member(transition, m), member(impact, m), member(radius, m)[0, 0]
        if largest < 1.0 and all_finite(t) and all_finite(r):
            total = solve_lyapunov(t, False, times(r, False, r, True), largest)
            if all_finite(total):
                assign(out[m], total)


@Compiled
def _covariance_adjoint(
    transition: Stack,
    impact: Stack,
    radius: Stack,
    out: Stack,
    out_bar: Stack,
    transition_bar: Stack,
    impact_bar: Stack,
) -> None:
    for m in range(out.shape[0]):
        if all_zero(out_bar[m]):
            continue
        t, source = member(transition, m), copy(out_bar[m], True)
        add(source, 1.0, out_bar[m])
        dual = solve_lyapunov(t, True, source, member(radius, m)[0, 0])
        gemm(1.0, dual, False, times(t, False, out[m], False), False, 0.0, transition_bar[m])
        gemm(1.0, dual, False, member(impact, m), False, 0.0, impact_bar[m])


def stationary_covariance(
    transition: TensorVariable, impact: TensorVariable, radius: TensorVariable
) -> TensorVariable:
    """Solve P = TPT' + RR'; NaN unless ``radius``, the spectral radius of T, is below 1."""
    kernel = Kernel(_covariance, _covariance_adjoint)
    return kernel(transition, impact, radius[..., None, None], shape=transition.type.shape[-2:])
