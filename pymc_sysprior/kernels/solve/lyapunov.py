"""The stationary covariance P = TPT' + Q, by doubling the number of terms of Σ TᵏQTᵏ'."""

import math

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.jit import Compiled, Matrix, Stack
from pymc_sysprior.kernels.linalg import (
    add,
    all_finite,
    all_zero,
    assign,
    copy,
    gemm,
    member,
    times,
)
from pymc_sysprior.kernels.op import Kernel
from pymc_sysprior.kernels.solve.roots import TINY
from pymc_sysprior.kernels.solve.schur import BASIS, FORM, INVERSE, schur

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
    if schur(copy(transition, flip), math.inf, parts) < 0:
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
