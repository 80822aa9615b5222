"""The residuals uₜ = yₜ − c − Σ Aᵢ yₜ₋ᵢ of an autoregression."""

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.jit import Compiled, Stack
from pymc_sysprior.kernels.linalg import all_zero, copy, gemm, member
from pymc_sysprior.kernels.op import Kernel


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
