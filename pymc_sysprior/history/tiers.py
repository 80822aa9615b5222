"""Which series a likelihood should condition on, to resolve a diffuse start.

Conditioning on an observation multiplies the likelihood by its loading on the unit root. So the
series whose loadings are free of parameters come first, then those for which that holds once the
first are known, and so on. The rest are pooled, as `kernels.filter.diffuse` describes.

A solved model's loading can be constant by an algebraic identity, as that of inflation on its
target is, which only comparing generic points shows. Any outcome gives a valid likelihood that is
free of the order of the series.
"""

import numpy as np
import pytensor.tensor as pt
import scipy.linalg

from pymc_sysprior._compat.dependence import generic_values
from pymc_sysprior.history.kalman import Counting, Filter, take
from pymc_sysprior.kernels.filter.diffuse import POOLED, UNSEEN
from pymc_sysprior.systems.base import System

# Loadings that agree to this fraction are the same. Those of two generic points differ by percents.
_SAME = 1e-8
# The members of a batch count as further points, but so many are enough.
_MOST_POINTS = 8


def _clean(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    value = left @ right
    return np.where(np.abs(value) < UNSEEN * (np.abs(left) @ np.abs(right)), 0, value)


def _loadings(system: System, subject: Filter) -> np.ndarray | None:
    """Return loadings ``(point, series, date, direction)``, or None without two points.

    The directions are those of the first point, projected on the unit roots of each. A trend's own
    state then loads 1 on it at every point, in any basis.
    """
    given = subject.matrices
    design = take(given.design, subject.outline.rows, -2)
    parts = [given.transition, design, given.directions, system.projector]
    batch = sum(pt.zeros_like(x[..., :1, :1]) for x in parts)
    found = generic_values(
        [x + batch for x in parts], where=lambda x: bool(np.isfinite(x[2]).any())
    )
    points = [
        point
        for values in found
        for point in zip(*(x.reshape(-1, *x.shape[-2:]) for x in values), strict=True)
        if all(np.isfinite(x).all() for x in point) and point[2][-1].any()
    ]
    loadings: list[np.ndarray] = []
    for transition, design, directions, projector in points[:: len(points) // _MOST_POINTS + 1]:
        count, states = len(directions), [directions.T]
        own = (directions == np.eye(count)[:, :, None]).all(axis=1).argmax(axis=1)
        change = (projector @ points[0][2].T)[own] if loadings else np.eye(count)
        for _ in range(count):
            states.append(_clean(transition, states[-1]))
        loadings.append(np.stack([_clean(_clean(design, x), change) for x in states], axis=1))
    return np.array(loadings) if len(loadings) > 1 and loadings[0].any() else None


def counting_of(system: System, subject: Filter, values: np.ndarray | None, first: int) -> Counting:
    """Return the rules of a likelihood that counts from the date ``first`` on."""
    loadings = _loadings(system, subject) if subject.diffuse else None
    if loadings is None:
        return Counting(first)
    # Fitting the logarithms by a term for each series and each direction takes out their units.
    loadings = loadings[..., loadings[0].any(axis=(0, 1))]
    sizes = np.abs(loadings[0]).max(axis=1)
    (count, width), (series, directions) = sizes.shape, np.nonzero(sizes)
    terms = np.hstack([np.eye(count)[series], np.eye(width)[directions]])
    units = np.exp(np.linalg.lstsq(terms, np.log(sizes[series, directions]), rcond=None)[0])
    loadings = loadings / units[:count, None, None] / units[count:]
    tables = loadings.reshape(len(loadings), -1, width)
    ranks = [np.linalg.matrix_rank(x, _SAME) for x in (tables[0], np.hstack(tables))]
    if ranks[0] == ranks[1]:
        # All choices of observations then differ by a constant.
        return Counting(first)

    tiers, unknown = np.full(count, POOLED), np.eye(width)
    for tier in range(count):
        rest = loadings @ unknown
        fixed = (np.abs(rest - rest[0]) <= _SAME).all(axis=(0, 2, 3)) & (tiers == POOLED)
        if not fixed.any():
            break
        tiers[fixed] = tier
        known = loadings[0, tiers != POOLED].reshape(-1, width)
        unknown = scipy.linalg.null_space(known, _SAME) if known.any() else unknown

    # Pooled series count in units of their standard deviation.
    pooled, weights = tiers == POOLED, np.ones(count)
    if values is not None and pooled.any():
        deviations = np.nanstd(values.reshape(-1, count), axis=0)
        logs = np.log(np.where(deviations > 0, deviations, 1))
        weights = np.exp(logs[pooled].mean() - logs)
    return Counting(first, tuple(tiers.tolist()), tuple(weights.tolist()))
