"""Finding coordinates from the mode and its curvature, in which NUTS has little left to learn.

Most of a warm-up's gradients go into its first draws, before it has a mass matrix, and no mass
matrix suits a skewed parameter. A change of coordinates leaves the posterior as it is, and the
warm-up still adapts to what they miss.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.optimize

from pymc_sysprior.sampling.coordinates import Coordinates, Density, symmetric_power

# The best of so many climbs is seldom a minor peak. The examples' climbs take 30 to 80 gradients.
_CLIMBS, _MOST_GRADIENTS = 3, 400
_MEMORY, _RELATIVE_GAIN = 30, 1e-8
# In units of the starts' spread.
_STEP = 1e-5
# Each round fits the coordinates to draws of the last fit, and so reaches further into the tails.
_ROUNDS, _FEWEST_DRAWS, _DRAWS_PER_PARAMETER = 4, 150, 4
# This share of the draws, where the posterior falls shortest of the fit, would dominate the next.
_LEFT_OUT = 0.03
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
    """Coordinates, and the log density of z at a typical draw of a standard normal."""

    coordinates: Coordinates
    typical: float

    def approach(self, density: Density, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Move a start up its own slope, to about the height of the posterior's draws.

        A start that ends on a lower peak stays where it was, so that R-hat can show that peak.
        """
        density, enough = self.coordinates.apply(density), self.typical - len(z) / 2
        value, reached = _climb(density, z, enough)
        if value < enough or reached is z:
            return z
        # A climb may end on the peak or against a wall, where NUTS misjudges its step.
        around = reached + rng.standard_normal((_TRIALS, len(z)))
        return next((x for x in around if density(x)[0] > enough - len(z)), z)


def _at_the_mode(density: Density, starts: np.ndarray) -> Coordinates | None:
    """Return Laplace's approximation, or None if no climb ends on a peak."""
    size, spread = starts.shape[1], starts.std(axis=0)
    scale = np.where(spread > 1e-8 * np.abs(starts[0]), spread, 1.0)
    rough = Coordinates.linear(starts[0], np.diag(scale))
    scaled = rough.apply(density)
    climbs = [_climb(scaled, z) for z in rough.whiten(starts[:_CLIMBS])]
    height, peak = max(climbs, key=lambda climb: climb[0])
    values, slopes = zip(*(scaled(peak + step) for step in _STEP * np.eye(size)), strict=True)
    slope = scaled(peak)[1]
    curvature = (slope - np.array(slopes)) / _STEP
    with suppress(np.linalg.LinAlgError):
        # The symmetric root keeps each coordinate near its own variable.
        factor = symmetric_power((curvature + curvature.T) / 2, -0.5)
        # A climb that stopped a standard deviation short of the mode has met a wall.
        if np.isfinite([height, *values]).all() and np.linalg.norm(slope @ factor) < 1:
            return Coordinates.linear(rough.points(peak), scale[:, None] * factor)
    return None


def find_whitening(
    density: Density, starts: np.ndarray, rng: np.random.Generator
) -> Whitening | None:
    """Return the coordinates in which the posterior is nearest to a standard normal, if it is near.

    Half of a normal's draws must agree on the ratio of the two log densities to within 1 + √n, for
    n parameters. In the neck of a funnel they differ by far more.
    """
    size, best = starts.shape[1], None
    least, count = 1 + size**0.5, max(_FEWEST_DRAWS, _DRAWS_PER_PARAMETER * size)
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        if (fit := _at_the_mode(density, starts)) is None:
            return None
        # Opposite draws cancel much of the noise, and the same ones make the rounds comparable.
        z = np.kron([[1], [-1]], rng.standard_normal((count // 2, size)))
        for rounds_left in range(_ROUNDS, -1, -1):
            points = fit.points(z)
            values, gradients = map(np.array, zip(*map(density, points), strict=True))
            values += fit.log_jacobian(z)
            ratios = values + (z**2).sum(axis=1) / 2
            if (misfit := np.subtract(*np.quantile(ratios, [0.75, 0.25]))) < least:
                least, best = misfit, Whitening(fit, float(np.median(values)))
            if best is None or not rounds_left:
                break
            kept = ratios > np.quantile(ratios, _LEFT_OUT, method="lower")
            fit = fit.refitted(points[kept], gradients[kept])
    return best
