"""Coordinates from the posterior's mode and curvature, in which NUTS has little left to learn.

Most of a warm-up's gradients go into its first draws, before it has a mass matrix. A linear change
of coordinates leaves the posterior as it is, and the warm-up still adapts to what the mode hides.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize

# Maps a point to a log density and its gradient; −inf if either is not finite.
Density = Callable[[np.ndarray], tuple[float, np.ndarray]]

# The best of so many climbs is seldom a minor peak. The examples' climbs take 30 to 80 gradients.
_CLIMBS, _MOST_GRADIENTS = 3, 400
_MEMORY, _RELATIVE_GAIN = 30, 1e-8
# In units of the starts' spread.
_STEP = 1e-5
# Draws from the normal approximation test it. Most must miss its log density by less than 1 + √n;
# in the neck of a funnel they miss by far more.
_TRIALS = 20


def _climb(density: Density, start: np.ndarray, enough: float = np.inf) -> tuple[float, np.ndarray]:
    """Return the highest value that L-BFGS finds, or the first that is enough, and its point."""
    best = density(start)[0], start

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        value, gradient = density(point)
        if value > best[0]:
            best = value, point.copy()
        if value == -np.inf:
            # The line search backs away from a poor value, but stops at an infinite one.
            return -best[0] + 1e3 * (1 + abs(best[0])), np.zeros(len(point))
        return -value, -gradient

    def stop(_: np.ndarray) -> None:
        if best[0] >= enough:
            raise StopIteration

    if -np.inf < best[0] < enough:
        options = {"maxcor": _MEMORY, "maxfun": _MOST_GRADIENTS, "ftol": _RELATIVE_GAIN}
        with np.errstate(all="ignore"):
            scipy.optimize.minimize(
                objective, start, jac=True, method="L-BFGS-B", callback=stop, options=options
            )
    return best


class Whitening(NamedTuple):
    """The point ``centre + factor z``, in which the posterior is about standard normal."""

    centre: np.ndarray
    factor: np.ndarray
    height: float

    def points(self, whitened: np.ndarray) -> np.ndarray:
        """Map rows of z to points."""
        return self.centre + whitened @ self.factor.T

    def whiten(self, points: np.ndarray) -> np.ndarray:
        """Undo `points`."""
        return np.linalg.solve(self.factor, (points - self.centre).T).T

    def apply(self, density: Density) -> Density:
        """Return the density of z."""

        def whitened(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = density(self.centre + self.factor @ z)
            return value, gradient @ self.factor

        return whitened

    def approach(self, density: Density, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Move a whitened start up its own slope, to about the height of the posterior's draws.

        A start that ends on a lower peak stays where it was, so that R-hat can show that peak.
        """
        density, enough = self.apply(density), self.height - len(z)
        value, reached = _climb(density, z, enough)
        if value < enough or reached is z:
            return z
        # A climb may end on the peak or against a wall, where NUTS misjudges its step.
        around = reached + rng.standard_normal((_TRIALS, len(z)))
        return next((x for x in around if density(x)[0] > enough - len(z)), z)


def find_whitening(
    density: Density, starts: np.ndarray, rng: np.random.Generator
) -> Whitening | None:
    """Return the normal approximation at the mode, or None if it does not fit."""
    size, spread = starts.shape[1], starts.std(axis=0)
    scale = np.where(spread > 1e-8 * np.abs(starts[0]), spread, 1.0)
    rough = Whitening(starts[0], np.diag(scale), -np.inf)
    scaled = rough.apply(density)
    climbs = [_climb(scaled, z) for z in rough.whiten(starts[:_CLIMBS])]
    height, peak = max(climbs, key=lambda climb: climb[0])
    values, slopes = zip(*(scaled(peak + step) for step in _STEP * np.eye(size)), strict=True)
    if not np.isfinite([height, *values]).all():
        return None
    slope = scaled(peak)[1]
    curvature = (slope - np.array(slopes)) / _STEP
    roots, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    # A climb that stopped a standard deviation short of the mode has met a wall.
    if not (roots[0] > 1e-12 * roots[-1] > 0 and np.sum((slope @ axes) ** 2 / roots) < 1):
        return None
    # The symmetric root keeps each coordinate near its own variable, for the diagonal adaptation.
    found = Whitening(rough.points(peak), scale[:, None] * (axes / roots**0.5) @ axes.T, height)
    trials = rng.standard_normal((_TRIALS, size))
    misses = [density(found.points(z))[0] - height + z @ z / 2 for z in trials]
    return found if np.median(np.abs(misses)) < 1 + size**0.5 else None
