"""A normalised density that is fitted to draws, and its ratio to their target."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from pymc_sysprior.evaluation import LogDensity

# How far correlations are shrunk to zero. Few draws of many parameters need some of that.
_SHRINKAGES = (0.0, 0.05, 0.3, 0.7, 1.0)
# The least number for which each part is fitted to two others, and no two to each other.
_FOLDS = 5
# Every fold of a chain needs two draws, and a covariance some twenty.
_FEWEST_PER_CHAIN, _FEWEST_DRAWS = 10, 100


class CannotFitError(ValueError):
    """The draws are too few, or do not vary."""


@dataclass(frozen=True)
class _Normal:
    """A normal density of the real coordinates, whose mean is linear in the integer ones."""

    intercept: np.ndarray
    slope: np.ndarray
    factor: np.ndarray

    @classmethod
    def fit(cls, reals: np.ndarray, integers: np.ndarray, shrinkage: float) -> "_Normal":
        centred, slope = reals - reals.mean(axis=0), np.zeros((integers.shape[1], reals.shape[1]))
        if slope.size and shrinkage < 1:
            regressors = integers - integers.mean(axis=0)
            slope = (1 - shrinkage) * np.linalg.lstsq(regressors, centred)[0]
            centred = centred - regressors @ slope
        covariance = centred.T @ centred / (len(reals) - 1)
        covariance = (1 - shrinkage) * covariance + shrinkage * np.diag(np.diag(covariance))
        intercept = reals.mean(axis=0) - integers.mean(axis=0) @ slope
        return cls(intercept, slope, np.linalg.cholesky(covariance))

    def log_density(self, reals: np.ndarray, integers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log density, and the squared Mahalanobis distance."""
        deviations = reals - self.intercept - integers @ self.slope
        if self.factor.size:
            deviations = scipy.linalg.solve_triangular(self.factor, deviations.T, lower=True).T
        distance = np.square(deviations).sum(axis=1)
        constant = np.log(np.sqrt(2 * np.pi) * np.diag(self.factor)).sum()
        return -0.5 * distance - constant, distance


@dataclass(frozen=True)
class Proposal:
    """Integer coordinates are independent, with their observed frequencies; the rest is normal."""

    discrete: np.ndarray
    frequencies: list[tuple[np.ndarray, np.ndarray]]
    normal: _Normal

    @classmethod
    def fit(cls, first: np.ndarray, second: np.ndarray, discrete: np.ndarray) -> "Proposal":
        """Fit to two sets of points; the shrinkage is that at which one best predicts the other."""
        both, fits = np.vstack([first, second]), []
        for shrinkage in _SHRINKAGES:
            # A singular covariance needs more shrinkage.
            with suppress(np.linalg.LinAlgError):
                trial = _Normal.fit(first[:, ~discrete], first[:, discrete], shrinkage)
                score = trial.log_density(second[:, ~discrete], second[:, discrete])[0].sum()
                fits.append((score, _Normal.fit(both[:, ~discrete], both[:, discrete], shrinkage)))
        if not fits:
            raise CannotFitError(
                "A parameter keeps one value over long stretches of the draws, so the sampler was "
                "stuck or the parameter is fixed. Sample again, with fixed values as constants."
            )
        normal = max(fits, key=lambda fit: fit[0])[1]
        counts = [np.unique(column, return_counts=True) for column in both[:, discrete].T]
        return cls(discrete, [(values, n / len(both)) for values, n in counts], normal)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return independent points."""
        points, normal = np.empty((count, len(self.discrete))), self.normal
        for column, (values, p) in zip(
            np.flatnonzero(self.discrete), self.frequencies, strict=True
        ):
            points[:, column] = rng.choice(values, count, p=p)
        noise = rng.standard_normal((count, len(normal.factor))) @ normal.factor.T
        points[:, ~self.discrete] = (
            normal.intercept + points[:, self.discrete] @ normal.slope + noise
        )
        return points

    def log_density(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log density, and the squared Mahalanobis distance of the real coordinates."""
        integers = points[:, self.discrete]
        total, distance = self.normal.log_density(points[:, ~self.discrete], integers)
        for column, (values, p) in zip(integers.T, self.frequencies, strict=True):
            where = np.searchsorted(values, column).clip(max=len(values) - 1)
            total += np.where(values[where] == column, np.log(p[where]), -np.inf)
        return total, distance


@dataclass(frozen=True)
class Ratios:
    """log(target / proposal) at some points, and their squared distances from its centre."""

    log: np.ndarray
    distance: np.ndarray


def log_ratios(
    points: np.ndarray,
    log_density: np.ndarray,
    target: LogDensity,
    discrete: np.ndarray,
    proposals: int,
    rng: np.random.Generator,
) -> tuple[Ratios, Ratios]:
    """Compare target and proposal at ``(chain, draw)`` points, and at so many new ones for each.

    ``log_density`` is the target at the points. A proposal that was fitted to the draws at which it
    is evaluated is too high there. Each fifth of every chain therefore gets one that is fitted to
    the next two fifths. No two parts are fitted to each other, which would correlate their errors.
    """
    chains, length, size = points.shape
    if length < _FEWEST_PER_CHAIN or chains * length < _FEWEST_DRAWS:
        raise CannotFitError(
            f"{chains} chains of {length} draws are too few. Take at least {_FEWEST_DRAWS} "
            f"draws, and {_FEWEST_PER_CHAIN} in each chain; thousands are usual."
        )
    folds = [x.reshape(-1, size) for x in np.array_split(points, _FOLDS, axis=1)]
    old: list[np.ndarray] = []
    new: list[np.ndarray] = []
    for i, known in enumerate(np.array_split(log_density, _FOLDS, axis=1)):
        proposal = Proposal.fit(folds[(i + 1) % _FOLDS], folds[(i + 2) % _FOLDS], discrete)
        fresh = proposal.draw(proposals * known.size, rng)
        for ratios, rows, logs in ((old, folds[i], known.ravel()), (new, fresh, target(fresh))):
            own, distance = proposal.log_density(rows)
            ratios.append(np.reshape([logs - own, distance], (2, chains, -1)))
    return Ratios(*np.concatenate(old, axis=2)), Ratios(*np.concatenate(new, axis=2))
