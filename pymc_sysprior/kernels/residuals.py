"""The residuals uₜ = yₜ − c − Σ Aᵢ yₜ₋ᵢ of an autoregression."""

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.jit import Compiled, Stack
from pymc_sysprior.kernels.linalg import add, all_zero, copy, gemm, member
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
        a, y = copy(member(lags, m), True), member(data, m)
        a_bar = np.empty(a.shape)
        add(data_bar[m][order:], 1.0, bar)
        for t in range(dates - order):
            for i in range(n):
                intercept_bar[m, 0, i] -= bar[t, i]
        for lag in range(1, order + 1):
            first, last, top = order - lag, dates - lag, (lag - 1) * n
            gemm(-1.0, y[first:last], True, bar, False, 0.0, a_bar[top : top + n])
            gemm(-1.0, bar, False, a[top : top + n], True, 1.0, data_bar[m][first:last])
        add(lags_bar[m], 1.0, copy(a_bar, True))


def residuals(
    lags: TensorVariable, intercept: TensorVariable, data: TensorVariable
) -> TensorVariable:
    """Return residuals ``(date, variable)``, zero at the dates that only serve as lags."""
    kernel = Kernel(_residuals, _residuals_adjoint)
    return kernel(lags, intercept[..., None, :], data, shape=data.type.shape[-2:])
