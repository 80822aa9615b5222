"""Each date's Gaussian log likelihood, and its gradient, in the notation of `filtering`.

By Fisher's identity, the gradient is the mean over the columns' coefficients of the gradient given
them. That is quadratic in them, so it is a sum over the rows that `regress` returns.
"""

import math

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.jit import Compiled, Matrix, Stack
from pymc_sysprior.kernels.filter.diffuse import DATE, PRESAMPLE, choose, diffuse_term, last_date
from pymc_sysprior.kernels.filter.filtering import (
    SHOCK,
    augment,
    regress,
    resolved,
    run_back,
    run_filter,
)
from pymc_sysprior.kernels.linalg import all_finite, assign, block, copy, gemm, member, times
from pymc_sysprior.kernels.op import Kernel


@Compiled
def _add_gradient(
    a: Matrix, impact: Matrix, scale: Matrix, columns: Matrix, factors: Stack, states: Stack,
    estimate: Matrix, weight: float, a_bar: Matrix, impact_bar: Matrix, cov_bar: Matrix,
    means_bar: Matrix, scale_bar: Matrix, data_bar: Matrix,
) -> None:  # fmt: skip
    """Add a multiple of the gradient of the integral over δ, for the dates of ``factors``."""
    (k, size), (dates, _, p), (rows, q), c = (
        a.shape,
        factors.shape,
        scale.shape,
        columns.shape[0] + 1,
    )
    raw, curvatures = np.empty((c, dates, size + k)), np.zeros((min(rows, dates), size, size))
    through_cov = run_back(a, factors, states, np.empty((0, 0)), raw, curvatures)
    paths = times(estimate, False, raw.reshape(c, -1), False).reshape(c, dates, size + k)
    for row in range(min(rows, dates)):
        # The top left block becomes twice the cotangent of the covariance that the shocks add.
        squares, end = np.zeros((size + k, size + k)), dates if row == rows - 1 else row + 1
        for column in range(c):
            gemm(weight, paths[column, row:end], True, paths[column, row:end], False, 1.0, squares)
        for i in range(size):
            for j in range(k):
                a_bar[j, i] += squares[size + j, i] - (0.0 if row else weight * through_cov[i, j])
            for j in range(size):
                squares[i, j] -= weight * curvatures[row, i, j]
                cov_bar[i, j] += 0.0 if row else 0.5 * squares[i, j]
        pulled = times(impact, False, block(squares, 0, size, 0, size), False)
        # A column adds the mean of its coefficient times the dual.
        for j in range(c - 1):
            shock = int(columns[j, SHOCK])
            for column in range(c if columns[j, DATE] == row else 0):
                factor = weight * estimate[column, j] / scale[row, shock]
                for i in range(size):
                    pulled[shock, i] += factor * paths[column, row, i]
        for j in range(q):
            for i in range(size):
                impact_bar[j, i] += scale[row, j] * scale[row, j] * pulled[j, i]
                scale_bar[row, j] += scale[row, j] * impact[j, i] * pulled[j, i]
    for date in range(dates):
        for i in range(size):
            means_bar[min(date, means_bar.shape[0] - 1), i] += weight * paths[c - 1, date, i]
        for i in range(p):
            data_bar[date, i] -= weight * paths[c - 1, date, i]


@Compiled
def _likelihood_and_gradient(
    transition: Stack, impact: Stack, cov: Stack, means: Stack, scale: Stack, data: Stack,
    rules: Stack, out_bar: Stack, out: Stack, transition_bar: Stack, impact_bar: Stack,
    cov_bar: Stack, means_bar: Stack, scale_bar: Stack, data_bar: Stack,
) -> None:  # fmt: skip
    """An ``out_bar`` without members asks for no gradient."""
    (dates, p), k, (rows, q) = data.shape[1:], transition.shape[1], scale.shape[1:]
    d, presample = impact.shape[1] - q, int(rules[0, PRESAMPLE, 0])
    for gradient in (transition_bar, impact_bar, cov_bar, means_bar, scale_bar, data_bar):
        gradient.fill(0.0)
    for m in range(out.shape[0]):
        a, b, y = member(transition, m), copy(member(impact, m), False), member(data, m)
        first, given = member(cov, m), member(scale, m)
        if not (all_finite(a) and all_finite(b) and all_finite(first) and all_finite(given)):
            continue
        capped, mixes, terms = np.zeros((rows, q + d)), np.zeros((d, d)), np.zeros((dates + 1, 1))
        columns, nothing = augment(a, b, given, y, capped, mixes), np.empty((0, 0))
        height = k + columns.shape[0] + 1
        factors, states = np.zeros((dates, p + height, p)), np.empty((dates, height, k))
        run_filter(a, b, first, member(means, m), capped, y, columns, nothing, factors, states)
        estimate = regress(factors, columns, terms.reshape(dates + 1))
        seen = resolved(columns, q, dates * p)
        plan = choose(a, b[q : q + seen], y, rules[0], presample)
        terms[dates, 0] += diffuse_term(a, b[q : q + seen], p, plan, 0.0, nothing, nothing)
        # That remainder is zero if the plan is in the order of time. It joins the first term after.
        joined, defined = last_date(plan), all_finite(terms)
        while joined < dates - 1 and terms[joined, 0] == 0.0:
            joined += 1
        terms[joined, 0] += terms[dates, 0]
        for date in range(dates):
            terms[date, 0] = terms[date, 0] if date >= presample else 0.0
            for i in range(p):
                defined &= factors[date, i, i] > 0.0 or math.isnan(y[date, i])
        if not defined:
            continue
        assign(out[m], terms[:dates])

        # A weighted sum of the terms is one of the likelihoods of the data up to each date.
        if not out_bar.shape[0]:
            continue
        weights, later = member(out_bar, m), 0.0
        b_bar, capped_bar = np.zeros(b.shape), np.zeros(capped.shape)
        for end in range(dates, 0, -1):
            weight = weights[end - 1, 0] if end > presample else 0.0
            weight, later = weight - later, weight
            if weight == 0.0 or not math.isfinite(weight):
                continue
            if end < dates:
                estimate = regress(factors[:end], columns, np.zeros(end + 1))
            _add_gradient(
                a, b, capped, columns, factors[:end], states, estimate, weight, transition_bar[m],
                b_bar, cov_bar[m], means_bar[m], capped_bar, data_bar[m],
            )  # fmt: skip
            directions = b[q : q + resolved(columns, q, end * p)]
            used = plan if end > joined else choose(a, directions, y, rules[0], end)
            bar = b_bar[q : q + directions.shape[0]]
            diffuse_term(a, directions, p, used, weight, transition_bar[m], bar)
        assign(impact_bar[m], b_bar[:q])
        gemm(1.0, mixes, True, b_bar[q:], False, 0.0, impact_bar[m, q:])
        for row in range(rows):
            for j in range(q):
                share = capped[row, j] / given[row, j] if given[row, j] else 0.0
                scale_bar[m, row, j] = share * capped_bar[row, j]


@Compiled
def _likelihood(
    transition: Stack, impact: Stack, cov: Stack, means: Stack, scale: Stack, data: Stack,
    rules: Stack, out: Stack,
) -> None:  # fmt: skip
    none = out[:0]
    _likelihood_and_gradient(
        transition, impact, cov, means, scale, data, rules, none, out, none, none, none, none, none,
        none,
    )  # fmt: skip


@Compiled
def _likelihood_adjoint(
    transition: Stack, impact: Stack, cov: Stack, means: Stack, scale: Stack, data: Stack,
    rules: Stack, out: Stack, out_bar: Stack, transition_bar: Stack, impact_bar: Stack,
    cov_bar: Stack, means_bar: Stack, scale_bar: Stack, data_bar: Stack,
) -> None:  # fmt: skip
    _likelihood_and_gradient(
        transition, impact, cov, means, scale, data, rules, out_bar, np.empty(out.shape),
        transition_bar, impact_bar, cov_bar, means_bar, scale_bar, data_bar,
    )  # fmt: skip


def filtered_likelihood(*inputs: TensorVariable, log_density: bool) -> TensorVariable:
    """Return each date's log likelihood, as a column; NaN throughout if it is singular.

    The inputs are A, ``impact``, ``cov``, ``means``, ``scale`` with at least two rows, the data
    with NaN for a missing value, and the rules of `diffuse`. A ``log_density`` is −inf in place of
    NaN.
    """
    kernel = Kernel(_likelihood, _likelihood_adjoint, _likelihood_and_gradient, log_density)
    return kernel(*inputs, shape=(inputs[-2].type.shape[-2], 1))
