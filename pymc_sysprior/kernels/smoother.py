"""Smoothed shocks R'rₜ of a state space, in the notation of `filtering` and `diffuse`.

The smoother solves a symmetric linear system. Its adjoint is therefore the same smoother, with no
data and with the cotangent of r in place of −c.
"""

import math

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.jit import Compiled, Matrix, Stack
from pymc_sysprior.kernels.diffuse import flat_directions, flat_modes, flatten
from pymc_sysprior.kernels.filtering import filter_gains, smooth
from pymc_sysprior.kernels.linalg import (
    add,
    all_finite,
    all_zero,
    assign,
    block,
    copy,
    gemm,
    member,
    times,
)
from pymc_sysprior.kernels.op import Kernel

# A solution that misses the data by more than this fraction of their size is none.
_MISFIT = 1e-6


@Compiled
def _solve(
    t: Matrix,
    r: Matrix,
    z: Matrix,
    h: Matrix,
    first: Matrix,
    projector: Matrix,
    intercepts: Stack,
    data: Matrix,
) -> Stack:
    """Return a solution for each set of intercepts; only the first one sees the data."""
    q, first = times(r, False, r, True), copy(first, False)
    directions = flat_directions(t, z, projector, data)
    if directions.shape[0] > 0:
        gemm(1.0, directions, True, directions, False, 1.0, first)
    gains = filter_gains(t, q, z, h, first, data)
    modes = flat_modes(t, q, z, first, gains, directions)
    solutions = np.empty((intercepts.shape[0], data.shape[0], modes.shape[2]))
    for i in range(intercepts.shape[0]):
        seen = data if i == 0 else np.zeros(data.shape)
        assign(solutions[i], smooth(t, q, z, first, gains, intercepts[i], seen))
        flatten(solutions[i], directions, modes)
    return solutions


@Compiled
def _intercepts(mean: Matrix, intercept: Matrix, count: int, dates: int) -> Stack:
    intercepts = np.zeros((count, dates, mean.shape[1]))
    for date in range(dates):
        assign(intercepts[0, date:], intercept if date > 0 else mean)
    return intercepts


@Compiled
def _fits(z: Matrix, h: Matrix, solution: Matrix, data: Matrix) -> bool:
    """Tell whether a solution reproduces the data, which redundant observations may contradict."""
    (dates, variables), n = data.shape, z.shape[1]
    for i in range(variables):
        size = misfit = 0.0
        for date in range(dates):
            fitted = terms = 0.0
            for j in range(n):
                fitted += z[i, j] * solution[date, j]
                terms += abs(z[i, j] * solution[date, j])
            for j in range(variables):
                fitted += h[i, j] * solution[date, 2 * n + j]
            if not math.isnan(data[date, i]):
                size = max(size, abs(data[date, i]), 1e-6 * terms)
                misfit = max(misfit, abs(data[date, i] - fitted))
        if not misfit <= _MISFIT * size:
            return False
    return all_finite(solution)


@Compiled
def _shocks(
    transition: Stack, impact: Stack, design: Stack, noise: Stack, cov: Stack, projector: Stack,
    mean: Stack, intercept: Stack, data: Stack, out: Stack,
) -> None:  # fmt: skip
    dates, n = out.shape[1], transition.shape[1]
    for m in range(out.shape[0]):
        t, r, z, h = member(transition, m), member(impact, m), member(design, m), member(noise, m)
        first, p, y = member(cov, m), member(projector, m), member(data, m)
        if not (all_finite(t) and all_finite(h) and all_finite(first) and all_finite(p)):
            continue
        intercepts = _intercepts(member(mean, m), member(intercept, m), 1, dates)
        solution = _solve(t, r, z, h, first, p, intercepts, y)[0]
        if _fits(z, h, solution, y):
            gemm(1.0, block(solution, 0, dates, n, 2 * n), False, r, False, 0.0, out[m])
            for s in range(out.shape[2]):
                out[m, 0, s] = 0.0


@Compiled
def _subtract_outer(out: Matrix, left: Matrix, row: int, right: Matrix, column: int) -> None:
    """Subtract a block of left' right, which starts at this row and column."""
    for date in range(left.shape[0]):
        for i in range(out.shape[0]):
            for j in range(out.shape[1]):
                out[i, j] -= left[date, row + i] * right[date, column + j]


@Compiled
def _shocks_adjoint(
    transition: Stack, impact: Stack, design: Stack, noise: Stack, cov: Stack, projector: Stack,
    mean: Stack, intercept: Stack, data: Stack, out: Stack, out_bar: Stack,
    transition_bar: Stack, impact_bar: Stack, design_bar: Stack, noise_bar: Stack, cov_bar: Stack,
    projector_bar: Stack, mean_bar: Stack, intercept_bar: Stack, data_bar: Stack,
) -> None:  # fmt: skip
    dates, n = out.shape[1], transition.shape[1]
    for m in range(out.shape[0]):
        bar = out_bar[m][1:]
        if all_zero(bar):
            continue
        t, r, z, h = member(transition, m), member(impact, m), member(design, m), member(noise, m)
        first = member(cov, m)
        intercepts = _intercepts(member(mean, m), member(intercept, m), 2, dates)
        gemm(-1.0, bar, False, r, True, 0.0, intercepts[1][1:])
        both = _solve(t, r, z, h, first, member(projector, m), intercepts, member(data, m))
        q_bar = np.zeros((n, n))
        for i in range(2):
            one, other = both[i], both[1 - i]
            _subtract_outer(transition_bar[m], one[1:], n, other, 0)
            _subtract_outer(design_bar[m], one, 2 * n, other, 0)
            _subtract_outer(q_bar, one[1:], n, other[1:], n)
            # Half of each symmetric term, since only symmetric changes of H and P₀ have a meaning.
            half = np.zeros(other.shape)
            add(half, 0.5, other)
            _subtract_outer(noise_bar[m], one, 2 * n, half, 2 * n)
            _subtract_outer(cov_bar[m], one[:1], n, half, n)
            flat = block(other, 0, 1, 0, n)
            add(flat, -1.0, intercepts[1 - i][:1])
            gemm(-1.0, block(other, 0, 1, n, 2 * n), False, first, True, 1.0, flat)
            _subtract_outer(projector_bar[m], one[:1], n, flat, 0)
        gemm(1.0, block(both[0], 1, dates, n, 2 * n), True, bar, False, 0.0, impact_bar[m])
        gemm(1.0, q_bar, False, r, False, 1.0, impact_bar[m])
        assign(data_bar[m], block(both[1], 0, dates, 2 * n, both.shape[2]))
        for date in range(dates):
            target = intercept_bar[m] if date > 0 else mean_bar[m]
            add(target, -1.0, block(both[1], date, date + 1, n, 2 * n))


def smoothed_shocks(
    system: tuple[TensorVariable, TensorVariable, TensorVariable],
    noise: TensorVariable,
    intercept: TensorVariable,
    initial: tuple[TensorVariable, TensorVariable, TensorVariable],
    data: TensorVariable,
) -> TensorVariable:
    """Return E[εₜ | data], ``(date, shock)``, which is zero at the first date.

    ``system`` is T, R and Z. ``initial`` describes the first state: its mean, its covariance, and a
    projector on the directions in which its prior is flat. NaN in the data is a missing value.
    """
    mean, cov, projector = initial
    inputs = (*system, noise, cov, projector, mean[..., None, :], intercept[..., None, :], data)
    shape = (data.type.shape[-2], system[1].type.shape[-1])
    return Kernel(_shocks, _shocks_adjoint)(*inputs, shape=shape)
