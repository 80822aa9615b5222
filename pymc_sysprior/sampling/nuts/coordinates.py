"""Coordinates z in which a skewed, correlated posterior is about standard normal.

With u = shift + factor z, each element of the point is middle + width (u + skew (√(1 + u²) − 1)).
That is Jones and Pewsey's (2009) sinh-arcsinh map with the weight of the tails left alone: its
slope runs from 1 − skew to 1 + skew. It undoes the long tail that a logarithm gives to a scale near
zero, or a logit to a persistence near one, and so straightens the ridges between such parameters.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.optimize

from pymc_sysprior._compat.nuts import Density

# One side of a parameter is stretched at most nine times as much as the other.
_MOST_SKEW = 0.8
# The best of so many climbs is seldom a minor peak. The examples' climbs take 30 to 80 gradients.
_CLIMBS, _MOST_GRADIENTS = 3, 400
# The step of a finite difference, in a number of size one.
_STEP = 1e-5
# Each round fits the coordinates to draws of the last fit, and so reaches further into the tails.
_ROUNDS, _FEWEST_DRAWS, _DRAWS_PER_PARAMETER = 4, 150, 4
# This share of the draws, where the posterior falls shortest of the fit, would dominate the next.
_LEFT_OUT = 0.03


class Coordinates(NamedTuple):
    """The map from z to points. Its methods take rows of either."""

    middle: np.ndarray
    width: np.ndarray
    skew: np.ndarray
    shift: np.ndarray
    factor: np.ndarray

    @classmethod
    def linear(cls, centre: np.ndarray, factor: np.ndarray) -> "Coordinates":
        """Return the map ``centre + factor z``."""
        width, zeros = np.linalg.norm(factor, axis=1), np.zeros(len(centre))
        return cls(centre, width, zeros, zeros, factor / width[:, None])

    def _skewed(self, u: np.ndarray) -> np.ndarray:
        return self.middle + self.width * (u + self.skew * (np.hypot(1, u) - 1))

    def _unskewed(self, points: np.ndarray) -> np.ndarray:
        y, rest = (points - self.middle) / self.width + self.skew, 1 - self.skew**2
        return (y - self.skew * np.sqrt(y**2 + rest)) / rest

    def points(self, z: np.ndarray) -> np.ndarray:
        """Map z to points."""
        return self._skewed(self.shift + z @ self.factor.T)

    def whiten(self, points: np.ndarray) -> np.ndarray:
        """Undo `points`."""
        return np.linalg.solve(self.factor, (self._unskewed(points) - self.shift).T).T

    def log_jacobian(self, z: np.ndarray) -> np.ndarray:
        """Return what `apply` adds to the log density."""
        u = self.shift + z @ self.factor.T
        return np.log1p(self.skew * u / np.hypot(1, u)).sum(axis=-1)

    def apply(self, density: Density) -> Density:
        """Return the density of z."""

        def of_z(z: np.ndarray) -> tuple[float, np.ndarray]:
            u = self.shift + self.factor @ z
            root = np.hypot(1, u)
            slope = 1 + self.skew * u / root
            value, gradient = density(self.middle + self.width * (u + self.skew * (root - 1)))
            if value == -np.inf:
                return value, np.zeros(len(z))
            scores = gradient * self.width * slope + self.skew / root / root / root / slope
            return value + np.log(slope).sum(), scores @ self.factor

        return of_z

    def _scores(self, points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """Return u and the gradient in u."""
        u = self._unskewed(points)
        root = np.hypot(1, u)
        slope = 1 + self.skew * u / root
        return np.array([u, gradients * self.width * slope + self.skew / (root**3 * slope)])

    def refitted(self, points: np.ndarray, gradients: np.ndarray) -> "Coordinates":
        """Return the coordinates in which these gradients are nearest to a standard normal's.

        That distance is Fisher's divergence, whose best shift and factor have a closed form.
        """
        spread = np.linalg.norm(self.factor, axis=1)
        low, middle, high = self._skewed(self.shift + np.outer([-1, 0, 1], spread))
        base = self._replace(middle=middle, width=(high - low) / 2)

        def divergence(skew: np.ndarray) -> tuple[float, np.ndarray]:
            both = base._replace(skew=skew)._scores(points, gradients)
            moved = base._replace(skew=skew + _STEP)._scores(points, gradients)
            u, scores = both - both.mean(axis=1, keepdims=True)
            cov = _matching_covariance(u, scores)
            misses = u + scores @ cov
            weighted = np.linalg.solve(cov, misses.T).T
            slopes = np.sum((moved - both) * [weighted, misses], axis=(0, 1)) * 2 / _STEP
            return np.sum(misses * weighted) / len(u), slopes / len(u)

        limits, options = [(-_MOST_SKEW, _MOST_SKEW)] * len(middle), {"maxfun": 25}
        best = scipy.optimize.minimize(
            divergence, self.skew, jac=True, method="L-BFGS-B", bounds=limits, options=options
        )
        fitted = base._replace(skew=best.x)
        u, scores = fitted._scores(points, gradients)
        cov = _matching_covariance(u - u.mean(axis=0), scores - scores.mean(axis=0))
        shift = u.mean(axis=0) + cov @ scores.mean(axis=0)
        return fitted._replace(shift=shift, factor=symmetric_power(cov, 0.5))


def symmetric_power(matrix: np.ndarray, power: float) -> np.ndarray:
    """Raise a positive definite matrix to a power; `LinAlgError` if it is not one."""
    roots, axes = np.linalg.eigh(matrix)
    if not roots[0] > 1e-14 * roots[-1] > 0:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return (axes * roots**power) @ axes.T


def _matching_covariance(u: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return Σ with Σ cov(scores) Σ = cov(u), for centred rows."""
    root = symmetric_power(u.T @ u, 0.5)
    rotated = scores @ root
    return root @ symmetric_power(rotated.T @ rotated, -0.5) @ root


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
        options = {"maxcor": 30, "maxfun": _MOST_GRADIENTS, "ftol": 1e-8}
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
        around = reached + rng.standard_normal((20, len(z)))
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
