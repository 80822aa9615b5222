"""The smooth function that `calibrate` adds to a stated log density.

It is a cubic spline in a warped statistic. The same code evaluates it on arrays, with
``xp=np``, and builds its graph, with ``xp=pt``.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.interpolate

_TINY, _HUGE = np.float64(1e-100), np.float64(1e100)


@dataclass(frozen=True)
class Warp:
    """Maps a statistic's support onto the real line, so that power laws become straight lines."""

    lower: float
    upper: float
    centre: float
    scale: float

    def __call__(self, value: Any, xp: Any = np) -> Any:
        """Return a finite number with a finite gradient, even for NaN or outside the support."""
        lower, upper, centre, scale = map(np.float64, vars(self).values())
        value = xp.where((value > -_HUGE) & (value < _HUGE), value, centre)
        if np.isinf(lower) and np.isinf(upper):
            return xp.arcsinh((value - centre) / scale)
        rising = xp.log(xp.maximum(value - lower, _TINY)) if np.isfinite(lower) else 0
        falling = xp.log(xp.maximum(upper - value, _TINY)) if np.isfinite(upper) else 0
        return rising - falling


def spline_basis(knots: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the matrix that maps values at the knots to a cubic spline's values at points."""
    spline = scipy.interpolate.CubicSpline(knots, np.eye(len(knots)))
    inside = points.clip(knots[0], knots[-1])
    basis, beyond = spline(inside), np.flatnonzero(points != inside)
    basis[beyond] += (points - inside)[beyond, None] * spline(inside[beyond], 1)
    return basis


@dataclass(frozen=True, eq=False)
class Correction:
    """A differentiable function through ``values`` at ``knots``, which are warped.

    Beyond the knots it goes on falling in a straight line, or levels off if it was rising, once it
    has crossed ``span``, the range of the stated density. It is thus bounded above, and cannot make
    a proper prior improper.
    """

    warp: Warp
    knots: np.ndarray
    values: np.ndarray
    span: tuple[float, float]

    def __call__(self, value: Any, xp: Any = np) -> Any:
        """Evaluate element by element."""
        return self.at_warped(self.warp(value, xp), xp)

    def at_warped(self, warped: Any, xp: Any = np) -> Any:
        """Evaluate at values that are warped already."""
        knots = self.knots
        spline = scipy.interpolate.CubicSpline(knots, self.values)
        inside = xp.clip(warped, knots[0], knots[-1])
        # Truncated powers need no search for the interval, so every back end vectorises them.
        past = xp.maximum(inside[..., None] - knots[:-1], 0)
        cubic = (past * past * past * np.diff(spline.c[0], prepend=0)).sum(axis=-1)
        offset = inside - knots[0]
        total = self.values[0] + offset * (spline.c[2, 0] + offset * spline.c[1, 0]) + cubic
        for end, neighbour, outwards in ((0, 1, -1), (-1, -2, 1)):
            slope = np.float64(outwards * spline(knots[end], 1))
            distance = xp.maximum(outwards * (warped - inside), 0)
            ahead = outwards * (self.span[end] - knots[end])
            reach = np.float64(2 * max(abs(knots[end] - knots[neighbour]), ahead))
            total = total + slope * (distance if slope < 0 else reach * xp.tanh(distance / reach))
        return total
