"""The means of states, shocks and noise given all data, in the notation of `filtering`.

With H the covariance of the noise and Qₜ = R Sₜ² R', they solve the symmetric linear system

    xₜ = cₜ + Txₜ₋₁ + Qₜrₜ,    yₜ = Zxₜ + Huₜ,    rₜ = gₜ + T'rₜ₊₁ + Z'uₜ,
    x₀ = c₀ + P₀r₀ + Dδ,       D'r₀ = 0,

for g = 0. By symmetry the adjoint is the same smoother, with the cotangents of x, r and u for g, c
and −y. Random intercepts and data less random noise turn the means into a draw.
"""

import math

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.jit import Compiled, Matrix, Stack, Vector
from pymc_sysprior.kernels.filter.diffuse import DIRECTION, resolve
from pymc_sysprior.kernels.filter.filtering import (
    filter_covariances,
    filter_means,
    first_spread,
    joint_impact,
    joint_map,
    joint_transition,
    scale_at,
)
from pymc_sysprior.kernels.filter.padded import padded
from pymc_sysprior.kernels.linalg import add, all_finite, all_zero, assign, gemm, member, times
from pymc_sysprior.kernels.op import Kernel

# A solution that misses the data by more than this fraction of their size is none.
_MISFIT = 1e-6
# Data may be zero, so their size counts as at least these fractions of the terms that add up to
# them, and of their standard deviation. Rounding stays some thousand times below either.
_OF_TERMS, _OF_DEVIATION = 1e-6, 1e-3


@Compiled
def _add_product(out: Vector, matrix: Matrix, flip: bool, vector: Vector) -> None:
    """Add the product of a matrix, transposed if it is flipped, and a vector."""
    for i in range(matrix.shape[0]):
        if flip:
            for j in range(matrix.shape[1]):
                out[j] += matrix[i, j] * vector[i]
        else:
            total = 0.0
            for j in range(matrix.shape[1]):
                total += matrix[i, j] * vector[j]
            out[i] += total


@Compiled
def _rescale(shocks: Matrix, scale: Matrix) -> None:
    """Multiply each date's shocks by Sₜ. Those of the first date are part of the first state."""
    for date in range(shocks.shape[0]):
        for shock in range(shocks.shape[1]):
            shocks[date, shock] *= scale_at(scale, date, shock) if date > 0 else 0.0


@Compiled
def _add_shocks(states: Matrix, r: Matrix, cov: Matrix, scale: Matrix, duals: Matrix) -> None:
    """Add Qₜrₜ to each date's row, and P₀r₀ to the first."""
    shocks = times(duals, False, r, False)
    _rescale(shocks, scale)
    _rescale(shocks, scale)
    gemm(1.0, shocks, False, r, True, 1.0, states)
    gemm(1.0, duals[:1], False, cov, False, 1.0, states[:1])


@Compiled
def _smooth_joint(
    a: Matrix, plan: Matrix, spread: Stack, steps: Matrix, gains: Stack, variances: Matrix,
    covs: Stack, tilts: Matrix, pull: Vector, means: Matrix, weights: Vector,
) -> Matrix:  # fmt: skip
    """Turn the filtered states in ``means`` into smoothed ones, and fill in δ.

    Return the duals of wₜ, whose first entries are uₜ.
    """
    (dates, observed), (size, k) = variances.shape, a.shape
    offset, step, duals = size - k, plan.shape[0], np.zeros(means.shape)
    for date in range(dates - 1, -1, -1):
        dual, states = duals[date], means[date, offset:]
        if date < dates - 1:
            _add_product(dual[offset:], a, True, duals[date + 1])
        _add_product(states, covs[date], False, dual[offset:])
        for state in range(k):
            dual[offset + state] += tilts[date, state]
            for j in range(weights.size if date < spread.shape[0] else 0):
                states[state] += weights[j] * spread[date, j, offset + state]
        for i in range(observed - 1, -1, -1):
            if variances[date, i] == 0.0:
                continue
            total = means[date, i] / variances[date, i]
            for c in range(size):
                total -= gains[date, i, c] * dual[c]
            dual[i] = total
            if variances[date, i] == math.inf:
                step -= 1
                pivot, rest = int(plan[step, DIRECTION]), means[date, i]
                dual[i] += pull[pivot]
                for c in range(size):
                    rest -= steps[step, c] * dual[c]
                for j in range(weights.size):
                    rest -= steps[step, size + j] * weights[j]
                weights[pivot] = rest / steps[step, size + pivot]
    return duals


@Compiled
def _solve(
    t: Matrix, r: Matrix, z: Matrix, h: Matrix, cov: Matrix, directions: Matrix, scale: Matrix,
    data: Matrix, states: Stack, duals: Stack, observations: Stack, weights: Matrix,
) -> None:  # fmt: skip
    """Overwrite several sets of c, g and y with x, r and u, and fill in δ for each.

    ``data`` says which observations are missing.
    """
    (dates, observed), n = data.shape, t.shape[0]
    e, plan = joint_map(t, z, np.zeros(n)), resolve(t, z, cov, directions, data, np.empty(0))
    a, offset = joint_transition(t, e, observed), padded(observed)
    (size, k), spread, select = a.shape, first_spread(e, directions, plan), e[offset:]
    steps, variances = np.empty((plan.shape[0], size + spread.shape[1])), np.empty(data.shape)
    gains, covs = np.empty((dates, offset, size)), np.empty((dates, k, k))
    first = times(e, False, times(cov, False, e, True), False)
    filter_covariances(
        a, joint_impact(r, e), h, first, scale, data, plan, spread, steps, gains, variances, covs
    )
    position = np.full(n, -1)
    for state in range(k):
        for j in range(n):
            if select[state, j] != 0.0:
                position[j] = state

    for case in range(states.shape[0]):
        x, dual, y = states[case], duals[case], observations[case]
        # The filter takes g on the states that it follows. On the others g moves the intercepts.
        tilts = np.zeros((dates, k))
        for date in range(-1 if all_zero(dual) else dates - 1, -1, -1):
            if date < dates - 1:
                _add_product(dual[date], t, True, dual[date + 1])
            for j in range(n):
                if position[j] >= 0:
                    tilts[date, position[j]], dual[date, j] = dual[date, j], 0.0
        shifted, pull = np.empty(x.shape), times(dual[:1], False, directions, True)[0]
        assign(shifted, x)
        _add_shocks(shifted, r, cov, scale, dual)
        means = times(shifted, False, e, True)
        filter_means(a, y, plan, spread, steps, gains, variances, covs, tilts, pull, means)
        joint = _smooth_joint(
            a, plan, spread, steps, gains, variances, covs, tilts, pull, means, weights[case]
        )
        gemm(1.0, joint, False, e, False, 1.0, dual)
        _add_shocks(x, r, cov, scale, dual)
        _add_product(x[0], directions, True, weights[case])
        for date in range(dates):
            if date > 0:
                _add_product(x[date], t, False, x[date - 1])
            # An explosive T would magnify the rounding errors of this recursion. The filter's own
            # states are free of them.
            for j in range(n):
                if position[j] >= 0:
                    x[date, j] = means[date, offset + position[j]]
            for i in range(observed):
                y[date, i] = joint[date, i]


@Compiled
def _pose(
    r: Matrix, intercept: Matrix, mean: Matrix, scale: Matrix, expected: Matrix, states: Matrix
) -> Matrix:
    """Fill in the intercepts cₜ, and return the expected shocks at all dates."""
    shocks = np.zeros((states.shape[0], r.shape[1]))
    assign(shocks, expected[: shocks.shape[0]])
    _rescale(shocks, scale)
    for date in range(states.shape[0]):
        assign(states[date:], intercept if date > 0 else mean)
    gemm(1.0, shocks, False, r, True, 1.0, states)
    return shocks


@Compiled
def _deviations(t: Matrix, r: Matrix, cov: Matrix) -> Vector:
    """Return roughly how far the start and the shocks move each state, at once or after lags."""
    n = t.shape[0]
    deviations = np.zeros(n)
    for j in range(n):
        deviations[j] = math.sqrt(abs(cov[j, j]))
        for shock in range(r.shape[1]):
            deviations[j] += abs(r[j, shock])
    for _ in range(n):
        spread = False
        for j in range(n):
            for k in range(n):
                if _OF_TERMS * abs(t[j, k]) * deviations[k] > deviations[j] and j != k:
                    deviations[j], spread = abs(t[j, k]) * deviations[k], True
        if not spread:
            break
    return deviations


@Compiled
def _fits(
    z: Matrix, h: Matrix, deviations: Vector, states: Matrix, duals: Matrix, data: Matrix
) -> bool:
    """Tell whether a solution reproduces the data, which redundant observations may contradict."""
    (dates, observed), n = data.shape, z.shape[1]
    for i in range(observed):
        size, misfit = _OF_DEVIATION * math.sqrt(abs(h[i, i])), 0.0
        for j in range(n):
            size += _OF_DEVIATION * abs(z[i, j]) * deviations[j]
        for date in range(dates):
            fitted = terms = 0.0
            for j in range(n):
                fitted += z[i, j] * states[date, j]
                terms += abs(z[i, j] * states[date, j])
            for j in range(observed):
                fitted += h[i, j] * duals[date, j]
            if not math.isnan(data[date, i]):
                size = max(size, abs(data[date, i]), _OF_TERMS * terms)
                misfit = max(misfit, abs(data[date, i] - fitted))
        if not misfit <= _MISFIT * size < math.inf:
            return False
    return all_finite(states) and all_finite(duals)


@Compiled
def _smoother(
    transition: Stack, impact: Stack, design: Stack, noise: Stack, intercept: Stack, mean: Stack,
    cov: Stack, directions: Stack, scale: Stack, data: Stack, expected: Stack,
    states: Stack, shocks: Stack, noise_duals: Stack,
) -> None:  # fmt: skip
    dates, n = states.shape[1:]
    for m in range(states.shape[0]):
        t, r, z, h = member(transition, m), member(impact, m), member(design, m), member(noise, m)
        first, span, s, y = member(cov, m), member(directions, m), member(scale, m), member(data, m)
        if not (all_finite(t) and all_finite(r) and all_finite(z) and all_finite(h)):
            continue
        if not (all_finite(first) and all_finite(span) and all_finite(s)):
            continue
        x, duals, u = np.empty((1, dates, n)), np.zeros((1, dates, n)), np.empty((1, *y.shape))
        prior = _pose(r, member(intercept, m), member(mean, m), s, member(expected, m), x[0])
        assign(u[0], y)
        _solve(t, r, z, h, first, span, s, y, x, duals, u, np.zeros((1, span.shape[0])))
        if _fits(z, h, _deviations(t, r, first), x[0], u[0], y):
            gemm(1.0, duals[0], False, r, False, 0.0, shocks[m])
            _rescale(shocks[m], s)
            _rescale(shocks[m], s)
            add(shocks[m], 1.0, prior)
            assign(states[m], x[0])
            assign(noise_duals[m], u[0])


@Compiled
def _smoother_adjoint(
    transition: Stack, impact: Stack, design: Stack, noise: Stack, intercept: Stack, mean: Stack,
    cov: Stack, directions: Stack, scale: Stack, data: Stack, expected: Stack,
    states: Stack, shocks: Stack, noise_duals: Stack,
    states_bar: Stack, shocks_bar: Stack, noise_duals_bar: Stack,
    transition_bar: Stack, impact_bar: Stack, design_bar: Stack, noise_bar: Stack,
    intercept_bar: Stack, mean_bar: Stack, cov_bar: Stack, directions_bar: Stack, scale_bar: Stack,
    data_bar: Stack,
) -> None:  # fmt: skip
    dates, n = states.shape[1:]
    for m in range(states.shape[0]):
        if all_zero(states_bar[m]) and all_zero(shocks_bar[m]) and all_zero(noise_duals_bar[m]):
            continue
        t, r, z, h = member(transition, m), member(impact, m), member(design, m), member(noise, m)
        first, span, s, y = member(cov, m), member(directions, m), member(scale, m), member(data, m)
        x, duals, u = np.zeros((2, dates, n)), np.zeros((2, dates, n)), np.zeros((2, *y.shape))
        weights, prior = np.zeros((2, span.shape[0])), member(expected, m)
        _pose(r, member(intercept, m), member(mean, m), s, prior, x[0])
        assign(u[0], y)
        other = shocks_bar[m].copy()
        _rescale(other, s)
        _rescale(other, s)
        gemm(1.0, other, False, r, True, 0.0, x[1])
        assign(duals[1], states_bar[m])
        add(u[1], -1.0, noise_duals_bar[m])
        _solve(t, r, z, h, first, span, s, y, x, duals, u, weights)

        for one in range(2):
            two = 1 - one
            gemm(1.0, duals[one][1:], True, x[two][:-1], False, 1.0, transition_bar[m])
            gemm(1.0, u[one], True, x[two], False, 1.0, design_bar[m])
            gemm(1.0, weights[one : one + 1], True, duals[two][:1], False, 1.0, directions_bar[m])
            # Half of each symmetric term, since only symmetric changes of H and P₀ have a meaning.
            gemm(0.5, u[one], True, u[two], False, 1.0, noise_bar[m])
            gemm(0.5, duals[one][:1], True, duals[two][:1], False, 1.0, cov_bar[m])
        add(data_bar[m], -1.0, u[1])
        for date in range(dates):
            add(intercept_bar[m] if date > 0 else mean_bar[m], 1.0, duals[1][date : date + 1])
        seen, total = times(duals[0], False, r, False), times(duals[1], False, r, False)
        add(total, 1.0, shocks_bar[m])
        for date in range(1, min(dates, s.shape[0])):
            for j in range(s.shape[1]):
                slope = 2.0 * s[date, j] * seen[date, j]
                slope += prior[date, j] if date < prior.shape[0] else 0.0
                scale_bar[m, date, j] = total[date, j] * slope
        _rescale(total, s)
        _rescale(total, s)
        gemm(1.0, duals[1], True, shocks[m], False, 0.0, impact_bar[m])
        gemm(1.0, duals[0], True, total, False, 1.0, impact_bar[m])


def smooth(*inputs: TensorVariable) -> list[TensorVariable]:
    """Return xₜ, Sₜεₜ and uₜ, each with a row for each date; NaN if nothing can give the data.

    The inputs are those of `filtered_likelihood`, but the last is the expectation of εₜ before the
    data are seen, which is zero after its last date. The shocks are zero at the first date.
    """
    dates, observed = inputs[-2].type.shape[-2:]
    n, shocks = inputs[1].type.shape[-2:]
    shapes = [(dates, n), (dates, shocks), (dates, observed)]
    return Kernel(_smoother, _smoother_adjoint).outputs(*inputs, shapes=shapes)
