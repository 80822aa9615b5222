"""The mean of each wₜ given all data, in the notation of `filtering`.

Here wₜ may go on, after the states, with any further entries that nothing reads. With Qₜ = B'Sₜ²B,
the means and their duals rₜ solve a symmetric linear system, for g = 0:

    wₜ = meanₜ + sₜ₋₁A + rₜQₜ,    rₜ = gₜ + (uₜ, rₜ₊₁A', 0),    wₜ starts with the data,

where uₜ is free for each observation, and the first date has the terms of ``cov`` and D as well.
By symmetry the adjoint is the same smoother, with the cotangent of w for g. Random ``means`` turn
the result into a draw (Durbin and Koopman 2002).
"""

import math

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.jit import Compiled, Matrix, Stack
from pymc_sysprior.kernels.filter.diffuse import (
    DATE,
    PRESAMPLE,
    SERIES,
    UNSEEN,
    choose,
    clean_times,
)
from pymc_sysprior.kernels.filter.filtering import (
    SHOCK,
    augment,
    magnitudes,
    regress,
    resolved,
    run_back,
    run_filter,
)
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
# Data may be zero, so their size counts as at least these fractions of the terms that add up to
# them, and of their usual size. Rounding stays some thousand times below either.
_OF_TERMS, _OF_DEVIATION = 1e-6, 1e-3
# The layers of a solution.
_MEANS, _DUALS = 0, 1


@Compiled
def _add_shocks(
    impact: Matrix, cov: Matrix, scale: Matrix, duals: Matrix, shocks: Matrix, means: Matrix
) -> None:
    """Add to ``shocks`` what the duals imply, and to ``means`` the effect of them and the start."""
    implied = times(duals, False, impact, True)
    for date in range(shocks.shape[0]):
        for j in range(shocks.shape[1]):
            shocks[date, j] += implied[date, j] * scale[min(date, scale.shape[0] - 1), j] ** 2
    gemm(1.0, shocks, False, impact, False, 1.0, means)
    gemm(1.0, duals[:1], False, cov, False, 1.0, means[:1])


@Compiled
def _solve(
    a: Matrix, impact: Matrix, cov: Matrix, scale: Matrix, data: Matrix, columns: Matrix,
    solution: Stack,
) -> Matrix:  # fmt: skip
    """Overwrite each date's mean and g with w and r, and return the shocks εₜSₜ and δ."""
    k, (dates, p), c = a.shape[0], data.shape, columns.shape[0] + 1
    size, means, duals = p + k, solution[_MEANS], solution[_DUALS]
    # A linear term g·wₜ in the log density shifts the shocks, and tilts the earlier state.
    shifted, shocks = copy(means, False), np.zeros((dates, impact.shape[0]))
    _add_shocks(impact, cov, scale, duals, shocks, shifted)
    tilts, own = times(duals[1:], False, a, True), block(a, 0, k, 0, size)
    factors, states = np.zeros((dates, size + c, p)), np.empty((dates, k + c, k))
    run_filter(own, impact, cov, shifted, scale, data, columns, tilts, factors, states)
    estimate, pull = regress(factors, columns, np.zeros(dates + 1)), np.zeros((1, c))
    for j in range(c - 1):
        date, shock = int(columns[j, DATE]), int(columns[j, SHOCK])
        pull[0, j] = shocks[date, shock] / scale[date, shock]
        for date in range(dates - 1):
            for i in range(k):
                pull[0, j] += tilts[date, i] * states[date, k + j, i]
    weights, root = estimate[c - 1 :], estimate[: c - 1]
    gemm(1.0, times(pull, False, root, True), False, root, False, 1.0, weights)
    raw = np.empty((c, dates, size + k))
    run_back(own, factors, states, tilts, raw, np.empty((0, 0, 0)))
    paths = times(weights, False, raw.reshape(c, -1), False).reshape(dates, size + k)

    add(duals, 1.0, block(paths, 0, dates, 0, size))
    shocks = np.zeros(shocks.shape)
    for j in range(c - 1):
        date, shock = int(columns[j, DATE]), int(columns[j, SHOCK])
        shocks[date, shock] = weights[0, j] * scale[date, shock]
    _add_shocks(impact, cov, scale, duals, shocks, means)
    gemm(1.0, block(paths, 0, dates, size, size + k), False, a, False, 1.0, means)
    return shocks


@Compiled
def _pose(means: Matrix, dates: int) -> Stack:
    """Return what `_solve` takes, with g = 0."""
    solution = np.zeros((2, dates, means.shape[1]))
    for date in range(dates):
        assign(solution[_MEANS, date:], means[min(date, means.shape[0] - 1) :][:1])
    return solution


@Compiled
def _fits(a: Matrix, impact: Matrix, cov: Matrix, scale: Matrix, data: Matrix, w: Matrix) -> bool:
    """Tell whether a solution reproduces the data, which redundant observations may contradict."""
    (dates, p), usual = data.shape, np.empty(data.shape[1])
    magnitudes(a, impact, scale, usual)
    for i in range(p):
        size, misfit = _OF_DEVIATION * math.sqrt(usual[i] + abs(cov[i, i])), 0.0
        for date in range(dates):
            for j in range(a.shape[0]):
                size = max(size, _OF_TERMS * abs(a[j, i] * w[date, p + j]))
            if not math.isnan(data[date, i]):
                size = max(size, abs(data[date, i]))
                misfit = max(misfit, abs(data[date, i] - w[date, i]))
        if not misfit <= _MISFIT * size < math.inf:
            return False
    return all_finite(w)


@Compiled
def _smoother(
    transition: Stack, impact: Stack, cov: Stack, means: Stack, scale: Stack, data: Stack,
    out: Stack,
) -> None:  # fmt: skip
    d = impact.shape[1] - scale.shape[2]
    for m in range(out.shape[0]):
        a, b, y = member(transition, m), copy(member(impact, m), False), member(data, m)
        first, given = member(cov, m), member(scale, m)
        if not (all_finite(a) and all_finite(b) and all_finite(first) and all_finite(given)):
            continue
        capped, solution = np.zeros((given.shape[0], b.shape[0])), _pose(member(means, m), len(y))
        _solve(a, b, first, capped, y, augment(a, b, given, y, capped, np.zeros((d, d))), solution)
        if _fits(a, b, first, given, y, solution[_MEANS]):
            assign(out[m], solution[_MEANS])


@Compiled
def _smoother_adjoint(
    transition: Stack, impact: Stack, cov: Stack, means: Stack, scale: Stack, data: Stack,
    out: Stack, out_bar: Stack, transition_bar: Stack, impact_bar: Stack, cov_bar: Stack,
    means_bar: Stack, scale_bar: Stack, data_bar: Stack,
) -> None:  # fmt: skip
    (dates, p), k, (rows, q) = data.shape[1:], transition.shape[1], scale.shape[1:]
    d = impact.shape[1] - q
    for m in range(out.shape[0]):
        if all_zero(out_bar[m]):
            continue
        a, b, y = member(transition, m), copy(member(impact, m), False), member(data, m)
        first, given = member(cov, m), member(scale, m)
        capped, mixes, zeros = np.zeros((rows, q + d)), np.zeros((d, d)), copy(y, False)
        columns = augment(a, b, given, y, capped, mixes)
        one, two = _pose(member(means, m), dates), np.zeros((2, dates, a.shape[1]))
        assign(two[_DUALS], out_bar[m])
        add(zeros, -1.0, y)
        shocks = _solve(a, b, first, capped, y, columns, one)
        others = _solve(a, b, first, capped, zeros, columns, two)
        b_bar = np.zeros(b.shape)
        for left, right, sizes in ((one, two, shocks), (two, one, others)):
            states, duals = block(left[_MEANS], 0, dates - 1, p, p + k), right[_DUALS]
            gemm(1.0, states, True, duals[1:], False, 1.0, transition_bar[m])
            gemm(1.0, sizes, True, duals, False, 1.0, b_bar)
            gemm(0.5, left[_DUALS, :1], True, duals[:1], False, 1.0, cov_bar[m])
        add(impact_bar[m], 1.0, b_bar[:q])
        gemm(1.0, mixes, True, b_bar[q:], False, 1.0, impact_bar[m, q:])
        for date in range(dates):
            row = min(date, rows - 1)
            add(means_bar[m, min(date, means.shape[1] - 1) :], 1.0, two[_DUALS, date : date + 1])
            for j in range(q):
                if given[row, j] != 0.0:
                    slope = 2.0 * shocks[date, j] * others[date, j]
                    scale_bar[m, row, j] += slope / given[row, j] ** 3
            for i in range(p):
                if not math.isnan(y[date, i]):
                    data_bar[m, date, i] += out_bar[m, date, i] - two[_DUALS, date, i]


@Compiled
def _filter(
    transition: Stack, impact: Stack, cov: Stack, means: Stack, scale: Stack, data: Stack,
    out: Stack,
) -> None:  # fmt: skip
    """Each date is the last of its own sample, so the pass backwards takes just one step."""
    _smoother(transition, impact, cov, means, scale, data, out)
    (dates, p), k, (rows, q) = data.shape[1:], transition.shape[1], scale.shape[1:]
    d, size, none = impact.shape[1] - q, p + k, np.empty((0, 0))
    for m in range(out.shape[0]):
        if not all_finite(out[m]):
            continue
        a, b, y = member(transition, m), copy(member(impact, m), False), member(data, m)
        first, capped, own = member(cov, m), np.zeros((rows, q + d)), block(a, 0, k, 0, size)
        columns = augment(a, b, member(scale, m), y, capped, np.zeros((d, d)))
        c, spread, w = columns.shape[0] + 1, b[q:], _pose(member(means, m), dates)[_MEANS]
        factors, states = np.zeros((dates, size + c, p)), np.empty((dates, k + c, k))
        run_filter(own, b, first, w, capped, y, columns, none, factors, states)
        for date in range(dates):
            top, end = max(date - 1, 0), date + 1
            weights = regress(factors[: end if c > 1 else 0], columns, np.zeros(end + 1))[c - 1 :]
            raw = np.empty((c, end - top, size + k))
            run_back(own, factors[top:end], states[top:end], none, raw, np.empty((0, 0, 0)))
            paths = times(weights, False, raw.reshape(c, -1), False).reshape(-1, size + k)[-1:]
            duals, shocks = np.zeros((1, a.shape[1])), np.zeros((1, q + d))
            assign(duals, block(paths, 0, 1, 0, size))
            for j in range(c - 1):
                if columns[j, DATE] == date:
                    shock = int(columns[j, SHOCK])
                    shocks[0, shock] = weights[0, j] * capped[date, shock]
            _add_shocks(b, first, capped[min(date, rows - 1) :], duals, shocks, w[date:end])
            gemm(1.0, block(paths, 0, 1, size, size + k), False, a, False, 1.0, w[date:end])
            for j in range(resolved(columns, q, end * p), d):
                for i in range(a.shape[1]):
                    w[date, i] = math.nan if spread[j, i] else w[date, i]
            spread = clean_times(block(spread, 0, d, p, size), a, UNSEEN)
            first = first if date else np.zeros(first.shape)
        assign(out[m], w)


@Compiled
def _filter_adjoint(
    transition: Stack, impact: Stack, cov: Stack, means: Stack, scale: Stack, data: Stack,
    out: Stack, out_bar: Stack, transition_bar: Stack, impact_bar: Stack, cov_bar: Stack,
    means_bar: Stack, scale_bar: Stack, data_bar: Stack,
) -> None:  # fmt: skip
    """Each date that has a cotangent is the smoother without the later data."""
    earlier, bar = data.copy(), np.zeros(out.shape)
    for date in range(out.shape[1] - 1, -1, -1):
        for m in range(out.shape[0]):
            bar[m].fill(0.0)
            assign(bar[m, date:], out_bar[m, date : date + 1])
        _smoother_adjoint(
            transition, impact, cov, means, scale, earlier, out, bar, transition_bar, impact_bar,
            cov_bar, means_bar, scale_bar, data_bar,
        )  # fmt: skip
        for m in range(data.shape[0]):
            earlier[m, date].fill(math.nan)


def smooth(*inputs: TensorVariable, causal: bool = False) -> TensorVariable:
    """Return the mean of wₜ with a row for each date; NaN if nothing can give the data.

    The inputs are those of `filtered_likelihood` without the rules. An entry that loads on a
    direction which the data do not resolve has an arbitrary value. If ``causal``, each date is
    given the data up to it, and such an entry is NaN.
    """
    shape = (inputs[-1].type.shape[-2], inputs[0].type.shape[-1])
    kernel = Kernel(_filter, _filter_adjoint) if causal else Kernel(_smoother, _smoother_adjoint)
    return kernel(*inputs, shape=shape)


@Compiled
def _resolution(
    transition: Stack, impact: Stack, scale: Stack, data: Stack, rules: Stack, used: Stack,
    loose: Stack,
) -> None:  # fmt: skip
    (k, size), p, q = transition.shape[1:], data.shape[2], scale.shape[2]
    d = impact.shape[1] - q
    for m in range(used.shape[0]):
        a, b, y = member(transition, m), copy(member(impact, m), False), member(data, m)
        if not (all_finite(a) and all_finite(b)):
            continue
        capped, end = np.zeros((scale.shape[1], q + d)), q
        augment(a, b, member(scale, m), y, capped, np.zeros((d, d)))
        while end < q + d and capped[0, end]:
            end += 1
        plan, spread = choose(a, b[q:end], y, rules[0], int(rules[0, PRESAMPLE, 0])), b[end:]
        used[m].fill(0.0)
        loose[m].fill(0.0)
        for row in range(plan.shape[0]):
            used[m, int(plan[row, DATE]), int(plan[row, SERIES])] = 1.0
        # What d dates do not show of d directions, no date does.
        for _ in range(d):
            for j in range(spread.shape[0]):
                for i in range(size):
                    loose[m, 0, i] += spread[j, i] != 0.0
            spread = clean_times(block(spread, 0, spread.shape[0], p, p + k), a, UNSEEN)


def resolution(*inputs: TensorVariable) -> list[TensorVariable]:
    """Mark each observation that resolves the start, and each entry of wₜ that stays diffuse.

    The inputs are A, ``impact``, ``scale``, the data and the rules. Marks are positive numbers.
    """
    shapes = [inputs[-2].type.shape[-2:], (1, inputs[0].type.shape[-1])]
    return Kernel(_resolution).outputs(*inputs, shapes=shapes)
