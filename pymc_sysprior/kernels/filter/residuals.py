"""The residuals uₜ = yₜ − c − Σ Aᵢ yₜ₋ᵢ of an autoregression, and their log density."""

import math

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.jit import Compiled, Matrix, Stack
from pymc_sysprior.kernels.factors import orthonormalize
from pymc_sysprior.kernels.linalg import CANCELLED, all_finite, all_zero, copy, gemm, member, times
from pymc_sysprior.kernels.op import Kernel

LOG_2PI = math.log(2 * math.pi)


@Compiled
def _residuals(lags: Stack, intercept: Stack, data: Stack, out: Stack) -> None:
    dates, n = out.shape[1:]
    order = lags.shape[2] // n
    for m in range(out.shape[0] if dates > order else 0):
        a, c, y = copy(member(lags, m), True), member(intercept, m), member(data, m)
        for t in range(dates):
            for i in range(n):
                out[m, t, i] = y[t, i] - c[0, i] if t >= order else 0.0
        for lag in range(1, order + 1):
            past, block = y[order - lag : dates - lag], a[(lag - 1) * n : lag * n]
            gemm(-1.0, past, False, block, False, 1.0, out[m][order:])


@Compiled
def _residuals_adjoint(
    lags: Stack,
    intercept: Stack,
    data: Stack,
    out: Stack,
    out_bar: Stack,
    lags_bar: Stack,
    intercept_bar: Stack,
    data_bar: Stack,
) -> None:
    dates, n = out.shape[1:]
    order = lags.shape[2] // n
    for m in range(out.shape[0]):
        bar = out_bar[m][order:]
        if all_zero(bar):
            continue
        # With time along the rows the loops are long, however few the variables are.
        a, y, by_variable = member(lags, m), copy(member(data, m), True), copy(bar, True)
        y_bar = np.zeros(y.shape)
        for i in range(n):
            own, total = by_variable[i], 0.0
            for t in range(own.size):
                total += own[t]
                y_bar[i, np.uint64(order + t)] += own[t]
            intercept_bar[m, 0, i] = -total
            for column in range(a.shape[1]):
                j, first = column % n, order - 1 - column // n
                past, past_bar, weight, total = y[j, first:], y_bar[j, first:], a[i, column], 0.0
                for t in range(own.size):
                    total += own[t] * past[t]
                    past_bar[t] -= weight * own[t]
                lags_bar[m, i, column] = -total
        for t in range(dates):
            for i in range(n):
                data_bar[m, t, i] = y_bar[i, t]


def residuals(
    lags: TensorVariable, intercept: TensorVariable, data: TensorVariable
) -> TensorVariable:
    """Return residuals ``(date, variable)``, zero at the dates that only serve as lags."""
    kernel = Kernel(_residuals, _residuals_adjoint)
    return kernel(lags, intercept[..., None, :], data, shape=data.type.shape[-2:])


@Compiled
def whiten(impact: Matrix, inverse: Matrix, tolerance: float) -> float:
    """Fill in the triangular W with WRR'W' = I, and return its log determinant.

    Orthogonalising the rows of R loses half as many digits as factoring RR' would. The result is
    NaN if a row's square shrinks to the fraction ``tolerance``.
    """
    for i in range(len(impact)):
        for j in range(len(impact)):
            inverse[i, j] = i == j
    total = 0.0 if orthonormalize(copy(impact, False), inverse, tolerance) else math.nan
    for i in range(len(impact)):
        total += math.log(inverse[i, i])
    return total


@Compiled
def _white_noise(impact: Stack, errors: Stack, first: Stack, out: Stack) -> None:
    dates, n = errors.shape[1:]
    inverse, standard = np.empty((n, n)), np.empty((dates, n))
    for m in range(out.shape[0]):
        constant = whiten(member(impact, m), inverse, CANCELLED) - 0.5 * n * LOG_2PI
        if math.isnan(constant) or not all_finite(member(errors, m)):
            continue
        gemm(1.0, member(errors, m), False, inverse, True, 0.0, standard)
        for date in range(dates):
            total = 0.0
            for i in range(n):
                total += standard[date, i] ** 2
            out[m, date, 0] = constant - 0.5 * total if date >= first[0, 0, 0] else 0.0


@Compiled
def _white_noise_adjoint(
    impact: Stack, errors: Stack, first: Stack, out: Stack, out_bar: Stack, impact_bar: Stack,
    errors_bar: Stack,
) -> None:  # fmt: skip
    dates, n = errors.shape[1:]
    inverse = np.empty((n, n))
    for m in range(out.shape[0]):
        if all_zero(out_bar[m]):
            continue
        whiten(member(impact, m), inverse, CANCELLED)
        standard, total = times(member(errors, m), False, inverse, True), 0.0
        weighted = np.empty((dates, n))
        for date in range(dates):
            weight = out_bar[m, date, 0] if date >= first[0, 0, 0] else 0.0
            total += weight
            for i in range(n):
                weighted[date, i] = weight * standard[date, i]
        gemm(-1.0, weighted, False, inverse, False, 0.0, errors_bar[m])
        excess = times(weighted, True, standard, False)
        for i in range(n):
            excess[i, i] -= total
        turned = times(excess, False, times(inverse, False, member(impact, m), False), False)
        gemm(1.0, inverse, True, turned, False, 0.0, impact_bar[m])


def white_noise_likelihood(
    impact: TensorVariable, errors: TensorVariable, first: int, *, log_density: bool
) -> TensorVariable:
    """Return each date's log density, as a column; NaN throughout if RR' is singular.

    The errors are Rεₜ. Dates before ``first`` get zero. A ``log_density`` is −inf in place of NaN.
    """
    kernel = Kernel(_white_noise, _white_noise_adjoint, log_density=log_density)
    return kernel(impact, errors, np.array([[first]]), shape=(errors.type.shape[-2], 1))
