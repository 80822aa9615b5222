"""The log density of each row uₜ = Rεₜ of a table, for independent standard normal εₜ."""

import math

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.jit import Compiled, Matrix, Stack
from pymc_sysprior.kernels.linalg import CANCELLED, all_finite, all_zero, gemm, member, times
from pymc_sysprior.kernels.op import Kernel

_LOG_2PI = math.log(2 * math.pi)


@Compiled
def _whiten(impact: Matrix, inverse: Matrix) -> float:
    """Fill in the triangular W with WRR'W' = I, and return its log determinant, or NaN.

    Orthogonalising the rows of R loses half as many digits as factoring RR' would.
    """
    (n, shocks), rows, total = impact.shape, np.empty(impact.shape), 0.0
    for i in range(n):
        before = after = 0.0
        for c in range(shocks):
            rows[i, c], before = impact[i, c], before + impact[i, c] ** 2
        for j in range(n):
            inverse[i, j] = i == j
        for j in range(i):
            overlap = 0.0
            for c in range(shocks):
                overlap += rows[i, c] * rows[j, c]
            for c in range(shocks):
                rows[i, c] -= overlap * rows[j, c]
            for c in range(j + 1):
                inverse[i, c] -= overlap * inverse[j, c]
        for c in range(shocks):
            after += rows[i, c] ** 2
        if not CANCELLED * before < after < math.inf:
            return math.nan
        factor = 1.0 / math.sqrt(after)
        for c in range(shocks):
            rows[i, c] *= factor
        for c in range(i + 1):
            inverse[i, c] *= factor
        total += math.log(factor)
    return total


@Compiled
def _white_noise(impact: Stack, errors: Stack, out: Stack) -> None:
    dates, n = errors.shape[1:]
    inverse, standard = np.empty((n, n)), np.empty((dates, n))
    for m in range(out.shape[0]):
        constant = _whiten(member(impact, m), inverse) - 0.5 * n * _LOG_2PI
        if math.isnan(constant) or not all_finite(member(errors, m)):
            continue
        gemm(1.0, member(errors, m), False, inverse, True, 0.0, standard)
        for date in range(dates):
            total = 0.0
            for i in range(n):
                total += standard[date, i] ** 2
            out[m, date, 0] = constant - 0.5 * total


@Compiled
def _white_noise_adjoint(
    impact: Stack, errors: Stack, out: Stack, out_bar: Stack, impact_bar: Stack, errors_bar: Stack
) -> None:
    dates, n = errors.shape[1:]
    inverse = np.empty((n, n))
    for m in range(out.shape[0]):
        if all_zero(out_bar[m]):
            continue
        _whiten(member(impact, m), inverse)
        standard, total = times(member(errors, m), False, inverse, True), 0.0
        weighted = np.empty((dates, n))
        for date in range(dates):
            total += out_bar[m, date, 0]
            for i in range(n):
                weighted[date, i] = out_bar[m, date, 0] * standard[date, i]
        gemm(-1.0, weighted, False, inverse, False, 0.0, errors_bar[m])
        excess = times(weighted, True, standard, False)
        for i in range(n):
            excess[i, i] -= total
        turned = times(excess, False, times(inverse, False, member(impact, m), False), False)
        gemm(1.0, inverse, True, turned, False, 0.0, impact_bar[m])


def white_noise_likelihood(
    impact: TensorVariable, errors: TensorVariable, *, log_density: bool
) -> TensorVariable:
    """Return each date's log density, as a column; NaN throughout if RR' is singular.

    A ``log_density`` is −inf in place of NaN.
    """
    kernel = Kernel(_white_noise, _white_noise_adjoint, log_density=log_density)
    return kernel(impact, errors, shape=(errors.type.shape[-2], 1))
