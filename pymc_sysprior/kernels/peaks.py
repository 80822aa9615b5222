"""The peak and the half-life of responses, which are followed until they have settled."""

import math

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.jit import Compiled, Matrix, Stack, Vector
from pymc_sysprior.kernels.linalg import all_finite, all_zero, copy, member
from pymc_sysprior.kernels.op import Kernel
from pymc_sysprior.kernels.responses import advance, advance_adjoint, start_history
from pymc_sysprior.kernels.solve.roots import TINY

# Rows of the result. The crossing is the last date at which a response exceeds half its peak.
PEAK, HALF_LIFE, _PEAK_DATE, _CROSSING = 0, 1, 2, 3
# Thirty thousand years of quarters, and a megabyte for each variable.
MAX_STEPS = 2**17
# A response is followed for at least this many time constants of the slowest root that dies out.
_TIME_CONSTANTS = 8.0
# A response that only approaches its peak has reached it within this fraction.
_SETTLED = 1e-7
# The later half of a path has settled if it stays within this share of the distance from its limit
# at which it would change the peak or the half-life.
_SAFETY = 0.25
# When time runs out, a response within this share of its peak from its limit is taken to reach it.
_NEAR_LIMIT = 0.1


@Compiled
def _responses(
    lags: Matrix, design: Matrix, impact: Vector, offset: Vector, cumulative: bool, path: Matrix
) -> Vector:
    """Write the responses to an impulse, or to a shock that stays, and return their history."""
    sizes = np.empty(path.shape[0] if cumulative else 1)
    for t in range(sizes.size):
        sizes[t] = 1.0
    history = start_history(lags, design, impact, sizes, path.shape[0])
    advance(lags, design, history, path)
    for t in range(path.shape[0]):
        for i in range(path.shape[1]):
            path[t, i] += offset[i]
    return history


@Compiled
def _measure(
    path: Vector, limit: float, noise: float, all_horizons: bool, out: Matrix, column: int
) -> bool:
    """Fill one column of the result; False if later dates might change it."""
    date, tail = 0, 0.0
    for t in range(path.size):
        if not math.isfinite(path[t]):
            return True
        if abs(path[t]) > abs(path[date]):
            date = t
        if 2 * t >= path.size:
            tail = max(tail, abs(path[t] - limit))
    peak, settled = abs(path[date]), True
    if all_horizons:
        margin = min(peak - abs(limit), abs(0.5 * peak - abs(limit)))
        settled = tail <= max(_SAFETY * margin, _SETTLED * peak, noise)
    known = 2 * date < path.size or (tail < _NEAR_LIMIT * peak and peak <= abs(limit))
    if settled or (path.size >= MAX_STEPS and known):
        out[PEAK, column], out[_PEAK_DATE, column] = path[date], date
    crossing = date
    for t in range(date, path.size):
        if abs(path[t]) > 0.5 * peak:
            crossing = t
    if settled and peak > noise and crossing < path.size - 1:
        above, below = abs(path[crossing]), abs(path[crossing + 1])
        out[HALF_LIFE, column] = crossing + (above - 0.5 * peak) / (above - below)
        out[_CROSSING, column] = crossing
    return settled


@Compiled
def _peaks(
    lags: Stack,
    impact: Stack,
    design: Stack,
    offset: Stack,
    limit: Stack,
    noise: Stack,
    radius: Stack,
    options: Stack,
    out: Stack,
) -> None:
    variables, shocks = design.shape[1], impact.shape[2]
    all_horizons, cumulative = options[0, 0, 0] < 0, options[0, 0, 1] > 0
    for m in range(out.shape[0]):
        a, b, z = member(lags, m), copy(member(impact, m), True), member(design, m)
        if not (all_finite(a) and all_finite(b) and all_finite(z)):
            continue
        offsets = copy(member(offset, m), True)
        first, limits = options[0, 0, 0] + 1, member(limit, m)
        if all_horizons:
            dying = -_TIME_CONSTANTS / math.log(max(member(radius, m)[0, 0], TINY))
            # A delay can hide a response for as many dates as there are states.
            first = 8 + 2 * (a.shape[1] + z.shape[1]) + dying
        for s in range(shocks):
            steps, pending = int(first) if first < MAX_STEPS else MAX_STEPS, False
            for i in range(variables):
                pending |= math.isfinite(limits[i, s])
            while pending:
                path, pending = np.empty((steps, variables)), False
                _responses(a, z, b[s], offsets[s], cumulative, path)
                path = copy(path, True)
                for i in range(variables):
                    if math.isfinite(limits[i, s]) and math.isnan(out[m, PEAK, i * shocks + s]):
                        # Rounding errors add up in a cumulative response.
                        floor = member(noise, m)[i, s] * (steps if cumulative else 1)
                        pending |= not _measure(
                            path[i], limits[i, s], floor, all_horizons, out[m], i * shocks + s
                        )
                pending &= steps < MAX_STEPS
                steps = min(2 * steps, MAX_STEPS)


@Compiled
def _measure_adjoint(path: Matrix, out: Vector, out_bar: Vector, i: int, path_bar: Matrix) -> None:
    date = int(out[_PEAK_DATE])
    path_bar[date, i] += out_bar[PEAK]
    if out_bar[HALF_LIFE] != 0.0:
        t = int(out[_CROSSING])
        fraction = out[HALF_LIFE] - t
        slope = out_bar[HALF_LIFE] / (abs(path[t, i]) - abs(path[t + 1, i]))
        path_bar[date, i] -= 0.5 * slope * math.copysign(1.0, path[date, i])
        path_bar[t, i] += (1.0 - fraction) * slope * math.copysign(1.0, path[t, i])
        path_bar[t + 1, i] += fraction * slope * math.copysign(1.0, path[t + 1, i])


@Compiled
def _peaks_adjoint(
    lags: Stack,
    impact: Stack,
    design: Stack,
    offset: Stack,
    limit: Stack,
    noise: Stack,
    radius: Stack,
    options: Stack,
    out: Stack,
    out_bar: Stack,
    lags_bar: Stack,
    impact_bar: Stack,
    design_bar: Stack,
    offset_bar: Stack,
) -> None:
    n, variables, shocks = lags.shape[1], design.shape[1], impact.shape[2]
    cumulative = options[0, 0, 1] > 0
    for m in range(out.shape[0]):
        if all_zero(out_bar[m]):
            continue
        a, b, z = member(lags, m), copy(member(impact, m), True), member(design, m)
        offsets = copy(member(offset, m), True)
        found, bar = copy(out[m], True), copy(out_bar[m], True)
        for s in range(shocks):
            steps = 0
            for column in range(s, variables * shocks, shocks):
                for row in range(_PEAK_DATE, _CROSSING + 1):
                    if math.isfinite(found[column, row]):
                        steps = max(steps, int(found[column, row]) + 2)
            path, path_bar = np.empty((steps, variables)), np.zeros((steps, variables))
            history = _responses(a, z, b[s], offsets[s], cumulative, path)
            for i in range(variables):
                if math.isfinite(found[i * shocks + s, PEAK]):
                    _measure_adjoint(path, found[i * shocks + s], bar[i * shocks + s], i, path_bar)
                    for t in range(steps):
                        offset_bar[m, i, s] += path_bar[t, i]
            history_bar = advance_adjoint(a, z, history, path_bar, lags_bar[m], design_bar[m])
            for t in range(steps if cumulative else min(steps, 1)):
                for i in range(n):
                    impact_bar[m, i, s] += history_bar[(steps - 1 - t) * n + i]


def peaks(
    lags: TensorVariable,
    impact: TensorVariable,
    design: TensorVariable,
    cumulative: bool,
    reach: int | tuple[TensorVariable, TensorVariable, TensorVariable],
    offset: TensorVariable | None = None,
) -> TensorVariable:
    """Return a table ``(row, variable, shock)`` with rows `PEAK` and `HALF_LIFE`.

    ``reach`` is the last horizon. To search all horizons, it is the limits of the responses, their
    rounding noise, and the largest modulus of the roots that die out. ``offset`` is added to the
    responses at every horizon.
    """
    shape = (design.type.shape[-2], impact.type.shape[-1])
    horizon, limit, noise, radius = -1, np.zeros(shape), np.zeros(shape), np.zeros(())
    if isinstance(reach, int):
        horizon = reach
    else:
        limit, noise, radius = reach
    options = [[horizon, int(cumulative)]]
    offset = np.zeros(shape) if offset is None else offset
    inputs = (lags, impact, design, offset, limit, noise, radius[..., None, None], options)
    return Kernel(_peaks, _peaks_adjoint)(*inputs, shape=(4, *shape))
