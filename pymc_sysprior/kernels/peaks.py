"""The peak and the half-life of responses, which are followed until they have settled."""

import math

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.jit import Compiled, Matrix, Stack, Vector
from pymc_sysprior.kernels.linalg import all_finite, member
from pymc_sysprior.kernels.op import Kernel
from pymc_sysprior.kernels.responses import advance, advance_adjoint
from pymc_sysprior.kernels.solve.roots import TINY

# Rows of the result. The crossing is the last date at which a response exceeds half its peak.
# The three slopes are those of the half-life in the response at its peak, at the crossing and next.
PEAK, HALF_LIFE, _PEAK_DATE, _CROSSING, _SLOPES = range(5)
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
        fraction = (above - 0.5 * peak) / (above - below)
        out[HALF_LIFE, column], out[_CROSSING, column] = crossing + fraction, crossing
        for j, t in enumerate((date, crossing, crossing + 1)):
            weight = (-0.5, 1.0 - fraction, fraction)[j]
            out[_SLOPES + j, column] = weight * math.copysign(1.0, path[t]) / (above - below)
    return settled


@Compiled
def _peaks(
    lags: Stack, impact: Stack, design: Stack, offset: Stack, limit: Stack, noise: Stack,
    radius: Stack, options: Stack, out: Stack,
) -> None:  # fmt: skip
    variables, shocks = design.shape[1], impact.shape[2]
    all_horizons, cumulative = options[0, 0, 0] < 0, options[0, 0, 1] > 0
    for m in range(out.shape[0]):
        a, b, z = member(lags, m), member(impact, m), member(design, m)
        if not (all_finite(a) and all_finite(b) and all_finite(z)):
            continue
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
                paths, pending = np.empty((steps, variables)), False
                advance(a, b, z, np.ones((steps if cumulative else 1, 1)), s, paths)
                for i in range(variables):
                    if math.isfinite(limits[i, s]) and math.isnan(out[m, PEAK, i * shocks + s]):
                        path = paths[:, i] + member(offset, m)[i, s]
                        # Rounding errors add up in a cumulative response.
                        floor = member(noise, m)[i, s] * (steps if cumulative else 1)
                        pending |= not _measure(
                            path, limits[i, s], floor, all_horizons, out[m], i * shocks + s
                        )
                pending &= steps < MAX_STEPS
                steps = min(2 * steps, MAX_STEPS)


@Compiled
def _peaks_adjoint(
    lags: Stack, impact: Stack, design: Stack, offset: Stack, limit: Stack, noise: Stack,
    radius: Stack, options: Stack, out: Stack, out_bar: Stack,
    lags_bar: Stack, impact_bar: Stack, design_bar: Stack, offset_bar: Stack,
) -> None:  # fmt: skip
    for m in range(out.shape[0]):
        for k in range(out.shape[2]):
            bar, (i, s) = out_bar[m, HALF_LIFE, k], divmod(k, impact.shape[2])
            if bar == 0.0 and out_bar[m, PEAK, k] == 0.0:
                continue
            date, last = (
                int(out[m, _PEAK_DATE, k]),
                int(out[m, _CROSSING if bar else _PEAK_DATE, k]),
            )
            path_bar, sizes = np.zeros((last + 2, 1)), np.ones((last + 2, 1))
            path_bar[date, 0] = offset_bar[m, i, s] = out_bar[m, PEAK, k]
            for j in range(3 if bar else 0):
                path_bar[(date, last, last + 1)[j], 0] += bar * out[m, _SLOPES + j, k]
                offset_bar[m, i, s] += bar * out[m, _SLOPES + j, k]
            advance_adjoint(
                member(lags, m), member(impact, m), member(design, m)[i : i + 1],
                sizes if options[0, 0, 1] else sizes[:1], s, path_bar,
                lags_bar[m], impact_bar[m], design_bar[m, i : i + 1], np.zeros(sizes.shape),
            )  # fmt: skip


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
    return Kernel(_peaks, _peaks_adjoint)(*inputs, shape=(_SLOPES + 3, *shape))
