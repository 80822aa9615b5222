"""The augmented Kalman filter (de Jong 1991), and the pass backwards over its records.

The filter follows a vector wₜ of the p observed variables and then the k states sₜ that later dates
read. All vectors are rows:

    wₜ = meanₜ + sₜ₋₁A + εₜSₜB,    w₀ = mean₀ + N(0, cov) + ε₀S₀B + δD.

The shocks ε are standard normal and include the observation noise, Sₜ is a diagonal scale, and δ
has a flat prior. ``impact`` holds B and then D. The last row of ``means`` and of ``scale`` holds
for all later dates.

A covariance loses small variances to rounding beside a huge one. So δ, and any shock far beyond the
usual size, enters it at just that size. The rest becomes a column: a regressor that is filtered
like the mean, and whose coefficient is estimated from all dates. Adding variance to δ changes
nothing, as its prior is flat. The mean is the last of the c columns.

The forward pass leaves two records for each date:

- ``factors``, (p + k + c) × p: the triangular matrix that whitens the forecast errors, with a row
  of zeros for an observation that is missing or that the earlier ones determine. Below it are the
  whitened errors' covariance with each state, and each column's whitened forecast less the data.
- ``states``, (k + c) × k: the covariance of sₜ given the data so far, and each column's mean of it.
"""

import math

import numpy as np

from pymc_sysprior._compat.callees import Lapack
from pymc_sysprior._compat.jit import Compiled, Matrix, Stack, Vector
from pymc_sysprior.kernels.filter.diffuse import (
    DATE,
    SERIES,
    UNSEEN,
    clean_times,
    identity,
    resolve,
)
from pymc_sysprior.kernels.filter.residuals import LOG_2PI
from pymc_sysprior.kernels.linalg import CANCELLED, assign, block, gemm, times

# A column's row in the table of columns has the `DATE` at which it enters, its row of ``impact``,
# the precision of its prior, and the position among all observations from which on it is seen.
SHOCK, PRECISION, SEEN = 1, 2, 3
# A shock gets a column if it is so many times the usual size. A smaller one costs four digits.
_WIDE = 100.0
# The covariance has settled once it changes by no more than some fifty roundings. Were it to go on
# drifting at this rate for a thousand dates, the log likelihood would be off by less than 1e-8.
_SETTLED = 1e-14
# These copy and add whole matrices. A loop for each short row is slower.
_dcopy, _daxpy = Lapack("dcopy", "blas"), Lapack("daxpy", "blas")


@Compiled
def magnitudes(a: Matrix, impact: Matrix, scale: Matrix, usual: Vector) -> Vector:
    """Return how far each row of ``impact`` moves the series, in multiples of their usual size.

    That size is what the shocks at their last scale add within k dates. ``usual`` receives its
    square.
    """
    k, p, count = a.shape[0], usual.size, impact.shape[0]
    squares, sizes, response = np.zeros((count, p)), np.zeros(count), impact
    for _ in range(k + 1):
        for j in range(count):
            for i in range(p):
                squares[j, i] += response[j, i] * response[j, i]
        response = times(block(response, 0, count, p, p + k), False, a, False)
    for i in range(p):
        usual[i] = 0.0
        for j in range(scale.shape[1]):
            usual[i] += squares[j, i] * scale[-1, j] * scale[-1, j]
        for j in range(count):
            sizes[j] += math.sqrt(squares[j, i] / (usual[i] if usual[i] > 0.0 else 1.0))
    return sizes


@Compiled
def augment(
    a: Matrix, impact: Matrix, scale: Matrix, data: Matrix, capped: Matrix, mixes: Matrix
) -> Matrix:
    """Return the table of columns, and fill in the scale at which each shock enters the covariance.

    The directions in ``impact`` are overwritten by their ``mixes``. Those come in the order in
    which the data resolve them, and any that the data never see come last and get no column.
    ``capped`` and ``mixes`` must start as zeros.
    """
    (rows, q), (dates, p), d = scale.shape, data.shape, mixes.shape[0]
    sizes, plan = magnitudes(a, impact, scale, np.empty(p)), np.empty((d, 2))
    columns, count = np.zeros((rows * q + d, 4)), 0
    assign(capped, scale)
    for date in range(min(rows - 1, dates)):
        for j in range(q):
            size = abs(scale[date, j]) * sizes[j]
            if size > _WIDE:
                capped[date, j] /= size
                columns[count, DATE], columns[count, SHOCK] = date, j
                columns[count, PRECISION] = 1.0 / (size * size - 1.0)
                count += 1
    for j in range(d):
        mixes[j, j] = 1.0 / sizes[q + j] if sizes[q + j] > 0.0 else 1.0
    for j in range(resolve(a, impact[q:], data, mixes, plan, 0)):
        columns[count, SHOCK], columns[count, SEEN] = q + j, plan[j, DATE] * p + plan[j, SERIES]
        capped[0, q + j] = 1.0
        count += 1
    assign(impact[q:], clean_times(mixes, impact[q:], UNSEEN))
    return columns[:count]


@Compiled
def resolved(columns: Matrix, shocks: int, position: int) -> int:
    """Count the directions that the observations before this position resolve."""
    count = 0
    for j in range(columns.shape[0]):
        count += columns[j, SHOCK] >= shocks and columns[j, SEEN] < position
    return count


@Compiled
def whitener(joint: Matrix, sizes: Vector, values: Vector, out: Matrix) -> None:
    """Fill in the first rows of a date's ``factors``, which must be zeros.

    ``sizes`` has the terms that went into each series' variance, which tell what is rounding error.
    """
    for i in range(values.size):
        if math.isnan(values[i]):
            continue
        variance, terms, out[i, i] = joint[i, i], 0.0, 1.0
        for j in range(i):
            overlap = 0.0
            for m in range(j + 1):
                overlap += out[j, m] * joint[i, m]
            variance -= overlap * overlap
            for m in range(j + 1):
                out[i, m] -= overlap * out[j, m]
        for m in range(i + 1):
            terms += out[i, m] * out[i, m] * (sizes[m] + joint[m, m])
        factor = 1.0 / math.sqrt(variance) if variance > CANCELLED * terms else 0.0
        for m in range(i + 1):
            out[i, m] *= factor


@Compiled
def run_filter(
    a: Matrix, impact: Matrix, cov: Matrix, means: Matrix, scale: Matrix, data: Matrix,
    columns: Matrix, tilts: Matrix, factors: Stack, states: Stack,
) -> None:  # fmt: skip
    """Fill the records, of which ``factors`` must start as zeros.

    The smoother's adjoint multiplies the density by exp(Σ tilts[t]·sₜ). Other callers pass no rows.
    """
    (k, size), (dates, p), height = a.shape, data.shape, states.shape[1]
    joint, source, moved = np.empty((size, size)), np.empty((size, size)), np.zeros((height, size))
    cross, scaled = np.empty((height, p)), np.empty((impact.shape[0], size))
    sizes, before, settled = np.zeros(p), np.zeros(k), False
    for date in range(dates):
        row, last = min(date, scale.shape[0] - 1), date - 1
        factor, state = factors[date], states[date]
        changed = date == 0
        for j in range(scale.shape[1] if date == row else 0):
            changed |= scale[date, j] != scale[last, j]
        if changed:
            for j in range(scale.shape[1]):
                for i in range(size):
                    scaled[j, i] = scale[row, j] * impact[j, i]
            gemm(1.0, scaled, True, scaled, False, 0.0, source)
        for i in range(p):
            changed |= math.isnan(data[date, i]) != math.isnan(data[last, i])
        # Once the covariance has settled, only the rows from `top` on are computed.
        top = k if settled and not changed else 0

        if date:
            gemm(1.0, states[last, top:], False, a, False, 0.0, moved[top:])
        for i in range(size):
            moved[height - 1, i] += means[min(date, means.shape[0] - 1), i]
        for j in range(columns.shape[0]):
            shock = int(columns[j, SHOCK])
            for i in range(size if columns[j, DATE] == date else 0):
                moved[k + j, i] += scale[row, shock] * impact[shock, i]
        for j in range(k, height):
            for i in range(p):
                value = data[date, i] if j == height - 1 and not math.isnan(data[date, i]) else 0.0
                cross[j, i] = moved[j, i] - value
        if top:
            _dcopy(size * p, factors[last], 1, factor, 1)
            _dcopy(k * k, states[last], 1, state, 1)
        else:
            _dcopy(size * size, source, 1, joint, 1)
            for j in range(0 if date else size):
                for i in range(size):
                    joint[j, i] += cov[j, i]
            gemm(1.0, a, True, moved[:k], False, 1.0, joint)
            for i in range(p):
                sizes[i] = 0.0
                for j in range(k):
                    sizes[i] += a[j, i] * a[j, i] * before[j]
                    cross[j, i] = joint[i, np.uint64(p + j)]
            whitener(joint, sizes, data[date], factor)
        gemm(1.0, cross[top:], False, factor[:p], True, 0.0, factor[p + top :])
        gemm(-1.0, factor[p + top :], False, factor[p:size], True, 0.0, state[top:])
        for j in range(k, height):
            for i in range(k):
                state[j, i] += moved[j, np.uint64(p + i)]
        if not top:
            for j in range(k):
                before[j] = abs(joint[p + j, p + j])
                limit, own = _SETTLED**2 * before[j], joint[p + j, p:]
                for i in range(j + 1):
                    value = state[j, i] + own[i]
                    state[j, i] = state[i, j] = 0.0 if value * value < limit * before[i] else value
            settled = date > 0
            for j in range(k):
                for i in range(j + 1 if settled else 0):
                    change = state[j, i] - states[last, j, i]
                    settled &= change * change <= _SETTLED**2 * before[j] * before[i]
        for j in range(k if date < tilts.shape[0] else 0):
            for i in range(k):
                state[height - 1, i] += tilts[date, j] * state[j, i]


@Compiled
def regress(factors: Stack, columns: Matrix, terms: Vector) -> Matrix:
    """Estimate the columns' coefficients, one observation at a time, by Gentleman's rotations.

    Each date's log density is added to ``terms``. What the observations that resolve a direction
    add to the integral over δ goes to its last entry instead. The last row of the result is the
    estimate followed by a 1, and the rows before it are a square root of its covariance.
    """
    (dates, height, p), m = factors.shape, columns.shape[0]
    triangle, precisions, row = identity(m + 1), np.empty(m), np.empty(m + 1)
    for j in range(m):
        precisions[j] = columns[j, PRECISION]
    for date in range(dates):
        for i in range(p):
            weight, root = 1.0, factors[date, i, i]
            if root == 0.0:
                continue
            for j in range(m + 1):
                row[j] = factors[date, height - m - 1 + j, i]
            for j in range(m):
                x, old = row[j], precisions[j]
                if x == 0.0 or weight == 0.0 or date * p + i < columns[j, SEEN]:
                    continue
                if old == 0.0:
                    terms[-1] += math.log(root / abs(x))
                precisions[j] += weight * x * x
                kept, taken = old / precisions[j], weight * x / precisions[j]
                weight *= kept
                for later in range(j + 1, m + 1):
                    value = row[later]
                    row[later] -= x * triangle[j, later]
                    triangle[j, later] = kept * triangle[j, later] + taken * value
            if weight != 0.0:
                density = math.log(root * math.sqrt(weight)) - 0.5 * weight * row[m] * row[m]
                terms[date] += density - 0.5 * LOG_2PI
    out = np.zeros((m + 1, m + 1))
    for j in range(m + 1):
        out[j, j] = 1.0 if j == m else precisions[j] ** -0.5 if precisions[j] else 0.0
        for i in range(j - 1, -1, -1):
            for later in range(i + 1, j + 1):
                out[j, i] -= triangle[i, later] * out[j, later]
    return out


@Compiled
def run_back(
    a: Matrix, factors: Stack, states: Stack, tilts: Matrix, paths: Stack, curvatures: Stack
) -> Matrix:
    """Fill in ``paths[column, date]``: the dual rₜ of wₜ, followed by the smoothed sₜ₋₁.

    rₜ is the derivative of the log likelihood in the mean of wₜ, and −Nₜ the second derivative.
    Unless ``curvatures`` is empty, each Nₜ is added to its entry for that date, or to its last.
    The result is then the sum of NₜA'Pₜ₋₁, with P the filtered covariance.
    """
    (k, size), (dates, height), p = a.shape, (paths.shape[1], states.shape[1]), factors.shape[2]
    # Each of these has rows for the covariance, which are skipped with `top`, and then the columns.
    top, first = (0, 0) if curvatures.shape[0] else (k, size)
    later, joint = np.zeros((height, k)), np.empty((p + height, size))
    gains, pushed, corner = np.empty((p + height, p)), np.empty((p + height, p)), np.empty((p, p))
    moved, total = np.empty((p + height, k)), np.zeros((p + height, k))
    zeros = np.zeros((height - k, k))
    for date in range(dates - 1, -1, -1):
        for i in range(k if date < tilts.shape[0] else 0):
            later[height - 1, i] += tilts[date, i]
        gemm(1.0, factors[date, p:], False, factors[date, :p], False, 0.0, gains[p:])
        gemm(1.0, later[top:], False, gains[p:size], False, 0.0, pushed[p + top :])
        for j in range(k, height):
            for i in range(p):
                joint[p + j, i] = -pushed[p + j, i] - gains[p + j, i]
            for i in range(k):
                joint[p + j, np.uint64(p + i)] = later[j, i]
        _dcopy((height - k) * k, states[date - 1, k:] if date else zeros, 1, total[size:], 1)
        if not top:
            _dcopy(p * p, factors[date], 1, gains, 1)
            _dcopy(p * p, factors[date], 1, pushed, 1)
            gemm(1.0, gains[:size], True, pushed[:size], False, 0.0, corner)
            assign(joint, corner)
            for j in range(k):
                for i in range(p):
                    joint[p + j, i] = joint[i, p + j] = -pushed[p + j, i]
                for i in range(j + 1):
                    one, other = np.uint64(p + j), np.uint64(p + i)
                    joint[one, other] = joint[other, one] = later[j, i]
            _daxpy(size * size, 1.0, joint, 1, curvatures[min(date, len(curvatures) - 1)], 1)
        if date:
            gemm(1.0, joint[first:], False, a, True, 0.0, moved[first:])
            gemm(1.0, moved[first:], False, states[date - 1, :k], False, 1.0, total[first:])
            if not top:
                gemm(1.0, a, False, moved[:size], False, 0.0, later[:k])
        for j in range(k, height):
            for i in range(size):
                paths[j - k, date, i] = joint[p + j, i]
            for i in range(k):
                paths[j - k, date, np.uint64(size + i)] = total[p + j, i]
        _dcopy((height - k) * k, moved[size:], 1, later[k:], 1)
    return total[:size]
