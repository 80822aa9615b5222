"""The Kalman filter for xₜ = c + Txₜ₋₁ + R Sₜ εₜ, yₜ = Zxₜ + noise, with an exact diffuse start.

Sₜ is a diagonal scale. The filter follows the joint vector wₜ = Exₜ + noise of the observed
variables and of the states sₜ that later ones read, so that wₜ = Ec + Asₜ₋₁ + ER Sₜ εₜ + noise.
Conditioning on one observation is then one step of Gaussian elimination on the covariance of wₜ. A
missing observation is a step left out, noise may be correlated or zero, and nothing is inverted.

Both parts of wₜ are padded with zeros, and the states start at the offset ``padded(observed)``.
The pass over the covariances leaves these records for the pass over the means, the adjoint and
the smoother:

- ``gains[date, i]``: the change of wₜ for each unit of surprise in observation i. Its entries up to
  i are finite, but have no meaning.
- ``variances[date, i]``: that of the surprise. It is 0 if the observation is missing or the earlier
  ones determine it, and infinite if it resolves a diffuse direction.
- ``covs[date]``: the covariance of sₜ given the data up to the date.
- ``spread[date]``: the directions of wₜ that are still diffuse then, as rows.
- ``steps[step]``: for each row of the plan, the observation's row of the covariance of wₜ, followed
  by its loadings on the diffuse directions.

Unsigned indices need no test for wrapping around, which lets a loop be vectorised.
"""

import math

import numpy as np

from pymc_sysprior._compat.jit import Compiled, Matrix, Stack, Vector
from pymc_sysprior.kernels.filter.diffuse import DATE, DIRECTION, VARIABLE
from pymc_sysprior.kernels.filter.padded import add_row, multiply, multiply_upper, padded, set_row
from pymc_sysprior.kernels.linalg import CANCELLED, add, assign, copy, times

# The covariance has settled once it changes by no more than some fifty roundings. Were it to go on
# drifting at this rate for a thousand dates, the log likelihood would be off by less than 1e-8.
_SETTLED = 1e-14


@Compiled
def relevant_states(t: Matrix, z: Matrix, wanted: Vector) -> Vector:
    """Return a 1 for each state that is wanted, or that later observations or such states read."""
    n = t.shape[0]
    kept, reached, pending, count = np.zeros(n), np.zeros(n), np.empty(n, np.int64), 0
    for j in range(n):
        kept[j] = reached[j] = wanted[j] != 0.0
        for i in range(z.shape[0]):
            if z[i, j] != 0.0:
                reached[j] = 1.0
        if reached[j]:
            pending[count], count = j, count + 1
    while count > 0:
        count -= 1
        i = pending[count]
        for j in range(n):
            if t[i, j] != 0.0:
                if not reached[j]:
                    pending[count], count = j, count + 1
                kept[j] = reached[j] = 1.0
    return kept


@Compiled
def joint_map(t: Matrix, z: Matrix, wanted: Vector) -> Matrix:
    """Return E: the rows of Z, and then a row of the identity for each relevant state."""
    kept, offset, count = relevant_states(t, z, wanted), padded(z.shape[0]), 0
    for j in range(kept.size):
        count += int(kept[j])
    joint = np.zeros((offset + padded(count), kept.size))
    assign(joint, z)
    for j in range(kept.size):
        if kept[j]:
            joint[offset, j], offset = 1.0, offset + 1
    return joint


@Compiled
def joint_transition(t: Matrix, e: Matrix, observed: int) -> Matrix:
    """Return A."""
    return times(e, False, times(t, False, e[padded(observed) :], True), False)


@Compiled
def joint_impact(r: Matrix, e: Matrix) -> Matrix:
    """Return (ER)', with a row for each shock."""
    impact = np.zeros((padded(r.shape[1]), e.shape[0]))
    assign(impact, times(r, True, e, True))
    return impact


@Compiled
def first_spread(e: Matrix, directions: Matrix, plan: Matrix) -> Stack:
    """Return room for the diffuse directions up to the plan's last date, with the first in it."""
    dates = int(plan[-1, DATE]) + 1 if plan.shape[0] else 0
    spread = np.zeros((dates, directions.shape[0], e.shape[0]))
    if dates:
        assign(spread[0], times(directions, False, e, True))
    return spread


@Compiled
def scale_at(scale: Matrix, date: int, shock: int) -> float:
    """Return an entry of Sₜ, which is 1 after the last date given."""
    return scale[date, shock] if date < scale.shape[0] else 1.0


@Compiled
def _add_noise(joint: Matrix, noise: Matrix) -> None:
    add(joint, 0.5, noise)
    add(joint, 0.5, copy(noise, True))


@Compiled
def _fill_source(source: Matrix, impact: Matrix, noise: Matrix, scale: Matrix, date: int) -> None:
    """Set the covariance that a date's shocks and noise add to wₜ."""
    scaled = copy(impact, False)
    for shock in range(scale.shape[1]):
        factor = scale_at(scale, date, shock)
        for c in range(impact.shape[1]):
            scaled[shock, c] *= factor
    multiply(source, 1.0, scaled, True, scaled, False)
    _add_noise(source, noise)


@Compiled
def _resolve(joint: Matrix, spread: Matrix, i: int, pivot: int, gain: Vector, step: Vector) -> None:
    """Condition on observation i, which fixes the diffuse direction ``pivot`` and nothing else."""
    d, size = spread.shape
    for j in range(d):
        step[size + j] = spread[j, i]
    for c in range(size):
        step[c] = joint[i, c] if c >= i else 0.0
        gain[c] = spread[pivot, c] / step[size + pivot] if c > i else 0.0
        for j in range(d):
            spread[j, c] -= gain[c] * step[size + j]
        spread[pivot, c] = 0.0
    for row in range(i + 1, size):
        for c in range(row, size):
            joint[row, c] += gain[row] * (step[i] * gain[c] - step[c]) - step[row] * gain[c]
    # The filter applies this row to the states later, and that is done already.
    joint[i] = 0.0


@Compiled
def _move_spread(spread: Stack, flipped: Matrix, date: int) -> None:
    k, size = flipped.shape
    for j in range(spread.shape[1]):
        for state in range(k):
            weight = spread[date - 1, j, size - k + state]
            add_row(spread, (date, j, 0), weight, flipped, (state, 0), size)


@Compiled
def filter_covariances(
    a: Matrix, impact: Matrix, noise: Matrix, first: Matrix, scale: Matrix, data: Matrix,
    plan: Matrix, spread: Stack, steps: Matrix, gains: Stack, variances: Matrix, covs: Stack,
) -> None:  # fmt: skip
    """Fill the records. ``first`` is E P₀ E', and ``covs`` may have room for no date."""
    (dates, observed), (size, k) = data.shape, a.shape
    offset, flipped = size - k, copy(a, True)
    joint, source, moved = copy(first, False), np.empty((size, size)), np.empty((size, k))
    cov, gain, rows = np.zeros((k, k)), np.zeros((offset, size)), joint[:offset]
    largest, before, step, settled = np.zeros(observed), np.empty(k), 0, False
    _add_noise(joint, noise)
    for date in range(dates):
        changed = date == 1
        if 1 < date <= scale.shape[0]:
            for shock in range(scale.shape[1]):
                changed |= scale_at(scale, date, shock) != scale[date - 1, shock]
        if changed:
            _fill_source(source, impact, noise, scale, date)
        for i in range(observed if settled else 0):
            changed |= math.isnan(data[date, i]) != math.isnan(data[date - 1, i])
            variances[date, i] = variances[date - 1, i]

        if changed or not settled:
            if date > 0:
                multiply(moved, 1.0, a, False, cov, False)
                set_row(joint, (0, 0), 1.0, source, (0, 0), joint.size)
                multiply_upper(joint, 1.0, moved, False, flipped, True, 0)
            if 0 < date < spread.shape[0]:
                _move_spread(spread, flipped, date)
            for i in range(observed):
                largest[i] = max(largest[i], joint[i, i])
            for state in range(k):
                before[state] = _SETTLED * abs(joint[offset + state, offset + state])
            # Only the observations' rows are updated step by step. The states' follow at once.
            for i in range(observed):
                variance, precision = joint[i, i], 0.0
                if step < plan.shape[0] and plan[step, DATE] == date and plan[step, VARIABLE] == i:
                    _resolve(
                        joint, spread[date], i, int(plan[step, DIRECTION]), gain[i], steps[step]
                    )
                    variances[date, i], step = math.inf, step + 1
                    continue
                if not math.isnan(data[date, i]) and CANCELLED * largest[i] < variance < math.inf:
                    precision = 1.0 / variance
                variances[date, i] = variance if precision else 0.0
                set_row(gain, (i, 0), precision, joint, (i, 0), size)
                for row in range(i + 1, observed):
                    add_row(joint, (row, 0), -precision * joint[i, row], joint, (i, 0), size)
            multiply_upper(joint, -1.0, gain, True, rows, True, offset)
            settled = date >= max(1, spread.shape[0])
            for i in range(np.uint64(k)):
                for j in range(i, np.uint64(k)):
                    value = joint[np.uint64(offset) + i, np.uint64(offset) + j]
                    if settled:
                        settled = (value - cov[i, j]) ** 2 <= before[i] * before[j]
                    cov[i, j] = cov[j, i] = value
        set_row(gains, (date, 0, 0), 1.0, gain, (0, 0), gain.size)
        if date < covs.shape[0]:
            set_row(covs, (date, 0, 0), 1.0, cov, (0, 0), cov.size)


@Compiled
def filter_means(
    a: Matrix, data: Matrix, plan: Matrix, spread: Stack, steps: Matrix, gains: Stack,
    variances: Matrix, covs: Stack, tilts: Matrix, pull: Vector, means: Matrix,
) -> None:  # fmt: skip
    """Turn the intercepts of wₜ in ``means`` into each date's surprises and filtered states.

    The smoother's adjoint multiplies the density by exp(Σ tilts[t]·sₜ + pull·δ), with δ the weights
    of the diffuse directions. Each entry of ``pull`` ends as the tilt that it puts on the
    observation which resolves its direction. Without rows in ``tilts``, nothing is tilted.
    """
    (dates, observed), (size, k) = data.shape, a.shape
    offset, flipped, step = size - k, copy(a, True), 0
    mean = np.empty(size)
    for date in range(dates):
        set_row(mean, (0,), 1.0, means, (date, 0), size)
        for state in range(k if date > 0 else 0):
            add_row(mean, (0,), means[date - 1, offset + state], flipped, (state, 0), size)
        for i in range(observed):
            error = data[date, i] - mean[i] if variances[date, i] > 0.0 else 0.0
            means[date, i] = error
            if variances[date, i] == math.inf:
                pivot = int(plan[step, DIRECTION])
                tilt = -pull[pivot] / steps[step, size + pivot]
                for j in range(pull.size):
                    pull[j] += tilt * steps[step, size + j]
                add_row(mean, (0,), tilt, steps, (step, 0), size)
                pull[pivot], error, step = tilt, error - tilt * steps[step, i], step + 1
            add_row(mean, (0,), error, gains, (date, i, 0), size)
        for state in range(k if date < tilts.shape[0] else 0):
            add_row(mean, (offset,), tilts[date, state], covs, (date, state, 0), k)
            for j in range(pull.size if date < spread.shape[0] else 0):
                pull[j] += tilts[date, state] * spread[date, j, offset + state]
        set_row(means, (date, offset), 1.0, mean, (offset,), k)
