"""Each date's Gaussian log likelihood, and its adjoint, in the notation of `filtering`.

The gradient runs the filter, keeping its records, and then reverses each step. It does so at every
date, also where the covariance has settled: its derivative need not have.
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
)
from pymc_sysprior.kernels.filter.padded import (
    add_row,
    dot_rows,
    multiply,
    multiply_upper,
    padded,
    set_row,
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
from pymc_sysprior.kernels.op import Kernel, mask_cotangent, replace_nonfinite

_LOG_2PI = math.log(2 * math.pi)


@Compiled
def _filter(
    e: Matrix, a: Matrix, impact: Matrix, noise: Matrix, intercept: Matrix, mean: Matrix,
    cov: Matrix, scale: Matrix, data: Matrix, plan: Matrix, spread: Stack, steps: Matrix,
    gains: Stack, variances: Matrix, covs: Stack,
) -> Matrix:  # fmt: skip
    """Fill the records, and return each date's surprises and filtered states."""
    first = times(e, False, times(cov, False, e, True), False)
    filter_covariances(
        a, impact, noise, first, scale, data, plan, spread, steps, gains, variances, covs
    )
    means, drift = np.empty((data.shape[0], e.shape[0])), times(intercept, False, e, True)
    for date in range(data.shape[0]):
        set_row(means, (date, 0), 1.0, drift, (0, 0), e.shape[0])
    assign(means, times(mean, False, e, True))
    tilts, pull = np.empty((0, 0)), np.zeros(spread.shape[1])
    filter_means(a, data, plan, spread, steps, gains, variances, covs, tilts, pull, means)
    return means


@Compiled
def _log_densities(data: Matrix, variances: Matrix, means: Matrix, out: Matrix) -> bool:
    """Fill in each date's term; False if an observation was determined by the earlier ones."""
    for date in range(data.shape[0]):
        out[date, 0] = 0.0
        for i in range(data.shape[1]):
            variance = variances[date, i]
            if 0.0 < variance < math.inf:
                squared = means[date, i] ** 2 / variance
                out[date, 0] -= 0.5 * (_LOG_2PI + math.log(variance) + squared)
            elif variance != math.inf and not math.isnan(data[date, i]):
                return False
    return all_finite(out) and all_finite(means)


@Compiled
def _defined(
    t: Matrix, r: Matrix, z: Matrix, h: Matrix, cov: Matrix, span: Matrix, scale: Matrix
) -> bool:
    system = all_finite(t) and all_finite(r) and all_finite(z) and all_finite(h)
    return system and all_finite(cov) and all_finite(span) and all_finite(scale)


@Compiled
def _likelihood(
    transition: Stack, impact: Stack, design: Stack, noise: Stack, intercept: Stack, mean: Stack,
    cov: Stack, directions: Stack, scale: Stack, data: Stack, wanted: Stack, out: Stack,
) -> None:  # fmt: skip
    dates, observed = data.shape[1:]
    variances, terms, nothing = np.empty((dates, observed)), np.empty((dates, 1)), np.empty(0)
    for m in range(out.shape[0]):
        t, r, z, h = member(transition, m), member(impact, m), member(design, m), member(noise, m)
        first, span, y = member(cov, m), member(directions, m), member(data, m)
        if not _defined(t, r, z, h, first, span, member(scale, m)):
            continue
        # The value, unlike its gradient, needs no state whose effect is zero at this point.
        e, plan = joint_map(t, z, np.zeros(t.shape[0])), resolve(t, z, first, span, y, nothing)
        a, size = joint_transition(t, e, observed), e.shape[0]
        means = _filter(
            e, a, joint_impact(r, e), h, member(intercept, m), member(mean, m), first,
            member(scale, m), y, plan, first_spread(e, span, plan),
            np.empty((plan.shape[0], size + span.shape[0])),
            np.empty((dates, padded(observed), size)), variances, np.empty((0, 0, 0)),
        )  # fmt: skip
        if _log_densities(y, variances, means, terms):
            assign(out[m], terms)


@Compiled
def _resolve_adjoint(
    joint_bar: Matrix, mean_bar: Vector, spread_bar: Matrix, i: int, pivot: int, gain: Vector,
    step: Vector, error: float,
) -> None:  # fmt: skip
    """Carry the cotangent of the directions back through the step that resolves one of them."""
    d, size = spread_bar.shape
    for j in range(d):
        spread_bar[j, i] = 0.0
    spread_bar[pivot] = 0.0
    for row in range(i + 1, size):
        gain_bar = mean_bar[row] * error
        for c in range(i + 1, size):
            gain_bar -= 2.0 * joint_bar[row, c] * (step[c] - step[i] * gain[c])
        for j in range(d):
            gain_bar -= spread_bar[j, row] * step[size + j]
        spread_bar[pivot, row] = gain_bar / step[size + pivot]
        for j in range(d):
            spread_bar[j, i] -= spread_bar[j, row] * gain[row]


@Compiled
def _reverse(
    a: Matrix, impact: Matrix, scale: Matrix, plan: Matrix, spread: Stack, steps: Matrix,
    gains: Stack, variances: Matrix, covs: Stack, means: Matrix, weights: Matrix, a_bar: Matrix,
    impact_bar: Matrix, scale_bar: Matrix, means_bar: Matrix, spread_bar: Matrix,
    joint_bar: Matrix, noise_bar: Matrix,
) -> None:  # fmt: skip
    """Reverse both passes. ``joint_bar`` and ``spread_bar`` end as those of the first date.

    ``means_bar`` receives the cotangents of the intercepts of wₜ.
    """
    (dates, observed), (size, k) = variances.shape, a.shape
    offset, step, flipped = size - k, plan.shape[0], copy(a, True)
    states, end = np.uint64(offset), np.uint64(size)
    pushed, moved, cov_bar = np.empty((offset, size)), np.empty((size, k)), np.zeros((k, k))
    source_bar, seen, mean_bar = np.zeros((size, size)), np.empty(impact.shape), np.zeros(size)
    gain, cov, zeros = np.empty((offset, size)), np.empty((k, k)), np.zeros((offset, size))
    for date in range(dates - 1, -1, -1):
        set_row(gain, (0, 0), 1.0, gains, (date, 0, 0), gain.size)
        set_row(joint_bar, (0, 0), 1.0, zeros, (0, 0), zeros.size)
        for row in range(np.uint64(k)):
            set_row(joint_bar, (offset + np.int64(row), 0), 1.0, zeros, (0, 0), offset)
            for c in range(row, np.uint64(k)):
                joint_bar[states + row, states + c] = cov_bar[row, c]
                joint_bar[states + c, states + row] = cov_bar[row, c]
        # Row i of `pushed` becomes the product of the gain and the cotangent after step i.
        multiply(pushed, 1.0, gain, False, joint_bar, False)
        for i in range(observed - 1, -1, -1):
            variance, error = variances[date, i], means[date, i]
            if variance == 0.0:
                continue
            for row in range(i + 1, observed):
                pushed[i, row] = dot_rows(joint_bar, (row, 0), gain, (i, 0), size)
                add_row(pushed, (i, offset), gain[i, row], joint_bar, (row, offset), k)
            error_bar, surprise = dot_rows(gain, (i, 0), mean_bar, (0,), size), 0.0
            variance_bar = dot_rows(gain, (i, 0), pushed, (i, 0), size)
            if variance == math.inf:
                step -= 1
                pivot = int(plan[step, DIRECTION])
                _resolve_adjoint(
                    joint_bar, mean_bar, spread_bar, i, pivot, gain[i], steps[step], error
                )
            else:
                surprise, weight = error / variance, weights[date, 0]
                variance_bar -= surprise * error_bar + 0.5 * weight * (1.0 / variance - surprise**2)
                error_bar -= weight * surprise
            for c in range(np.uint64(i + 1), end):
                joint_bar[i, c] = joint_bar[c, i] = 0.5 * surprise * mean_bar[c] - pushed[i, c]
            joint_bar[i, i], mean_bar[i] = variance_bar, -error_bar
        set_row(means_bar, (date, 0), 1.0, mean_bar, (0,), size)
        set_row(mean_bar, (0,), 1.0, zeros, (0, 0), offset)
        if date < scale.shape[0]:
            add(noise_bar, 1.0, block(joint_bar, 0, observed, 0, observed))
        if date == 0:
            break

        if date < scale.shape[0]:
            multiply(seen, 2.0, impact, False, joint_bar, False)
            for shock in range(scale.shape[1]):
                factor = scale[date, shock]
                add_row(impact_bar, (shock, 0), factor**2, seen, (shock, 0), size)
                scale_bar[date, shock] = factor * dot_rows(
                    seen, (shock, 0), impact, (shock, 0), size
                )
        else:
            add_row(source_bar, (0, 0), 1.0, joint_bar, (0, 0), joint_bar.size)
        set_row(cov, (0, 0), 1.0, covs, (date - 1, 0, 0), cov.size)
        multiply(moved, 1.0, joint_bar, False, a, False)
        multiply(a_bar, 2.0, moved, False, cov, True)
        multiply_upper(cov_bar, 1.0, flipped, False, moved, False, 0)
        for state in range(k):
            mean_bar[offset + state] = dot_rows(flipped, (state, 0), means_bar, (date, 0), size)
        if date < spread.shape[0]:
            last = block(spread[date - 1], 0, spread.shape[1], offset, size)
            gemm(1.0, spread_bar, True, last, False, 1.0, a_bar)
            earlier = times(spread_bar, False, a, False)
            for j in range(spread.shape[1]):
                for c in range(size):
                    spread_bar[j, c] = earlier[j, c - offset] if c >= offset else 0.0
    add(noise_bar, 1.0, block(source_bar, 0, observed, 0, observed))
    multiply(impact_bar, 2.0, impact, False, source_bar, True)
    multiply(a_bar, 1.0, means_bar[1:], True, block(means, 0, dates - 1, offset, size), True)


@Compiled
def _through_map(e: Matrix, x: Matrix, joint_bar: Matrix, x_bar: Matrix, e_bar: Matrix) -> None:
    """Pass the cotangent of the rows X E' on to X and E."""
    gemm(1.0, joint_bar, False, e, False, 1.0, x_bar)
    gemm(1.0, joint_bar, True, x, False, 1.0, e_bar)


@Compiled
def _likelihood_and_gradient(
    transition: Stack, impact: Stack, design: Stack, noise: Stack, intercept: Stack, mean: Stack,
    cov: Stack, directions: Stack, scale: Stack, data: Stack, wanted: Stack, out_bar: Stack,
    out: Stack, transition_bar: Stack, impact_bar: Stack, design_bar: Stack, noise_bar: Stack,
    intercept_bar: Stack, mean_bar: Stack, cov_bar: Stack, directions_bar: Stack, scale_bar: Stack,
    data_bar: Stack,
) -> None:  # fmt: skip
    (dates, observed), n = data.shape[1:], transition.shape[1]
    variances, terms, offset = np.empty((dates, observed)), np.empty((dates, 1)), padded(observed)
    gradients = (
        transition_bar, impact_bar, design_bar, noise_bar, intercept_bar, mean_bar, cov_bar,
        directions_bar, scale_bar, data_bar,
    )  # fmt: skip
    for gradient in gradients:
        gradient.fill(0.0)
    for m in range(out.shape[0]):
        t, r, z, y = member(transition, m), member(impact, m), member(design, m), member(data, m)
        first, span, c = member(cov, m), member(directions, m), member(intercept, m)
        if not _defined(t, r, z, member(noise, m), first, span, member(scale, m)):
            continue
        e, plan = joint_map(t, z, member(wanted, m)[0]), resolve(t, z, first, span, y, np.empty(0))
        a, b = joint_transition(t, e, observed), joint_impact(r, e)
        (size, k), spread = a.shape, first_spread(e, span, plan)
        steps = np.empty((plan.shape[0], size + span.shape[0]))
        gains, covs = np.empty((dates, offset, size)), np.empty((dates, k, k))
        means = _filter(
            e, a, b, member(noise, m), c, member(mean, m), first, member(scale, m), y, plan, spread,
            steps, gains, variances, covs,
        )  # fmt: skip
        if not _log_densities(y, variances, means, terms):
            continue
        assign(out[m], terms)
        weights = mask_cotangent(out_bar[min(m, out_bar.shape[0] - 1) :], out[m : m + 1])[0]
        if all_zero(weights):
            continue
        a_bar, b_bar, means_bar = np.zeros(a.shape), np.zeros(b.shape), np.empty(means.shape)
        spread_bar, first_bar = np.zeros(spread.shape[1:]), np.empty((size, size))
        _reverse(
            a, b, member(scale, m), plan, spread, steps, gains, variances, covs, means, weights,
            a_bar, b_bar, scale_bar[m], means_bar, spread_bar, first_bar, noise_bar[m],
        )  # fmt: skip

        e_bar, drift_bar, r_bar = np.zeros(e.shape), np.zeros((1, size)), np.zeros((r.shape[1], n))
        for date in range(1, dates):
            add_row(drift_bar, (0, 0), 1.0, means_bar, (date, 0), size)
        add(data_bar[m], -1.0, block(means_bar, 0, dates, 0, observed))
        _through_map(e, c, drift_bar, intercept_bar[m], e_bar)
        _through_map(e, member(mean, m), means_bar[:1], mean_bar[m], e_bar)
        _through_map(e, span, spread_bar, directions_bar[m], e_bar)
        _through_map(e, copy(r, True), b_bar[: r.shape[1]], r_bar, e_bar)
        assign(impact_bar[m], copy(r_bar, True))
        moved = times(a_bar, False, e[offset:], False)
        gemm(1.0, e, True, moved, False, 0.0, transition_bar[m])
        gemm(1.0, moved, False, t, True, 1.0, e_bar)
        moved = times(first_bar, False, e, False)
        gemm(1.0, e, True, moved, False, 0.0, cov_bar[m])
        gemm(2.0, moved, False, first, False, 1.0, e_bar)
        assign(design_bar[m], e_bar[:observed])
    for gradient in gradients:
        replace_nonfinite(gradient, 0.0)


@Compiled
def _likelihood_adjoint(
    transition: Stack, impact: Stack, design: Stack, noise: Stack, intercept: Stack, mean: Stack,
    cov: Stack, directions: Stack, scale: Stack, data: Stack, wanted: Stack, out: Stack,
    out_bar: Stack, transition_bar: Stack, impact_bar: Stack, design_bar: Stack, noise_bar: Stack,
    intercept_bar: Stack, mean_bar: Stack, cov_bar: Stack, directions_bar: Stack, scale_bar: Stack,
    data_bar: Stack,
) -> None:  # fmt: skip
    _likelihood_and_gradient(
        transition, impact, design, noise, intercept, mean, cov, directions, scale, data, wanted,
        out_bar, np.empty(out.shape), transition_bar, impact_bar, design_bar, noise_bar,
        intercept_bar, mean_bar, cov_bar, directions_bar, scale_bar, data_bar,
    )  # fmt: skip


def filtered_likelihood(*inputs: TensorVariable, log_density: bool) -> TensorVariable:
    """Return each date's log likelihood, as a column; NaN throughout if it is singular.

    The inputs are T, R, Z, the covariance of the noise and c; the first state's mean, covariance
    and diffuse directions; the scales; the data, with NaN for a missing value; and a 1 for each
    state that can matter at some value of the parameters. Vectors are rows. The gradient is right
    for the entries of T and Z that are non-zero here or lead from those states. A
    ``log_density`` is −inf in place of NaN.
    """
    kernel = Kernel(_likelihood, _likelihood_adjoint, _likelihood_and_gradient, log_density)
    return kernel(*inputs, shape=(inputs[-2].type.shape[-2], 1))
