"""A distribution on the real line, tabulated from its unnormalised log density."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

LogDensity = Callable[[np.ndarray], np.ndarray]

# Four points in each decade find a density of any scale, which refinement then resolves.
_STEPS = 10.0 ** np.arange(-30, 30.1, 0.25)
# Halving a cell so often takes it from 1e30 to 1e-6; if that is not enough, the density has a pole.
_MAX_REFINEMENTS = 120
_MAX_POINTS = 50_000
_INTEGER_REACH = 20_000


@dataclass(frozen=True)
class Table:
    """Density (or mass, if ``discrete``) and distribution function at increasing points.

    ``positive`` marks the points of the support, where ``density`` may yet underflow.
    """

    points: np.ndarray
    density: np.ndarray
    cumulative: np.ndarray
    mean: float
    positive: np.ndarray
    discrete: bool = False

    def cdf(self, values: Any) -> np.ndarray:
        """Return the probability of at most each value."""
        if self.discrete:
            return np.r_[0, self.cumulative][np.searchsorted(self.points, values, side="right")]
        return np.interp(values, self.points, self.cumulative)

    def quantile(self, probabilities: Any) -> np.ndarray:
        """Invert `cdf`."""
        if self.discrete:
            return self.points[np.searchsorted(self.cumulative[:-1], probabilities)]
        return np.interp(probabilities, self.cumulative, self.points)

    def admits(self, values: np.ndarray) -> np.ndarray:
        """Tell whether values lie in the support."""
        return np.interp(values, self.points, self.positive) > 0.5

    def distance(self, values: np.ndarray) -> float:
        """Return the Kolmogorov distance of draws: the largest gap between the two CDFs."""
        points, counts = np.unique(values, return_counts=True)
        reached = np.cumsum(counts) / len(values)
        own = self.cdf(points)
        before = self.cdf(points - 0.5) if self.discrete else own
        return float(max(np.max(reached - own), np.max(before - reached + counts / len(values))))


def _search_grid(lower: float, upper: float, anchors: np.ndarray) -> np.ndarray:
    """Return points at every scale around the bounds, zero and the middle of the anchors."""
    centres = [x for x in (lower, upper, 0.0, np.median(anchors)) if np.isfinite(x)]
    points = np.r_[anchors, np.add.outer(centres, np.r_[-_STEPS, _STEPS]).ravel()]
    return np.unique(points[(points > lower) & (points < upper)])


def tabulate(
    log_density: LogDensity, lower: float, upper: float, anchors: np.ndarray
) -> Table | None:
    """Integrate by the trapezoid rule, halving cells as needed. None if the integral is infinite.

    ``anchors`` are values at which the density is likely to be positive.
    """
    points = _search_grid(lower, upper, anchors)
    logs = log_density(points)
    if not np.isfinite(logs).any():
        return None
    for _ in range(_MAX_REFINEMENTS):
        density, widths = np.exp(logs - logs.max()), np.diff(points)
        masses = widths * (density[1:] + density[:-1]) / 2
        errors = np.maximum(widths * np.abs(np.diff(density)), 1e-3 * masses)
        middles = points[:-1] + widths / 2
        coarse = (errors > 2e-6 * masses.sum()) & (middles > points[:-1]) & (middles < points[1:])
        if not coarse.any() or len(points) > _MAX_POINTS:
            break
        at = np.flatnonzero(coarse) + 1
        points = np.insert(points, at, middles[coarse])
        logs = np.insert(logs, at, log_density(middles[coarse]))
    else:
        return None
    # Mass that is still there at the ends of the grid goes on beyond them.
    reach = np.minimum(middles - lower, upper - middles) / np.maximum(np.abs(middles), 1e-12)
    if masses[(np.abs(middles) > 1e25) | (reach < 1e-14)].sum() > 1e-3 * masses.sum():
        return None
    moments = np.abs(middles) * masses
    has_mean = moments[np.abs(middles) > 1e20].sum() <= 1e-3 * moments.sum()
    total = masses.sum()
    mean = middles @ masses / total if has_mean else np.nan
    cumulative = np.r_[0, np.cumsum(masses)] / total
    return Table(points, density / total, cumulative, float(mean), logs > -np.inf)


def tabulate_integers(
    log_density: LogDensity, lower: float, upper: float, anchors: np.ndarray
) -> Table | None:
    """Sum over the integers around the anchors. None if mass remains at the ends."""
    centre = np.round(np.median(anchors))
    first, last = np.ceil(lower), np.floor(upper)
    points = np.arange(max(first, centre - _INTEGER_REACH), min(last, centre + _INTEGER_REACH) + 1)
    logs = log_density(points)
    if not np.isfinite(logs).any():
        return None
    masses = np.exp(logs - logs.max())
    masses /= masses.sum()
    if (points[0] > first and masses[0] > 1e-12) or (points[-1] < last and masses[-1] > 1e-12):
        return None
    mean = float(points @ masses)
    return Table(points, masses, np.cumsum(masses), mean, logs > -np.inf, discrete=True)
