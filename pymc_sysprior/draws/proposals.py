"""Whether draws follow a density, judged with a proposal that is fitted to them, and by R-hat."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.stats

from pymc_sysprior._compat.diagnostics import serial_size
from pymc_sysprior._compat.results import SAMPLE_DIMS
from pymc_sysprior.draws.group import Draws
from pymc_sysprior.evaluation import LogDensity

# How far correlations are shrunk to zero. Few draws of many parameters need some of that.
_SHRINKAGES = (0.0, 0.05, 0.3, 0.7, 1.0)
# The least number for which each part is fitted to two others, and no two to each other.
_FOLDS = 5
# Every fold of a chain needs two draws, and a covariance some twenty.
_FEWEST_PER_CHAIN, _FEWEST_DRAWS = 10, 100
# Sound draws exceed so many standard errors less than once in a million runs.
_ERRORS = 5
# The drift is about the variance of the log of the ratio of the draws' density to the model's. Up
# to this, a mean is off by under 0.15 standard deviations, and a log evidence by about 0.01.
_HARMLESS_DRIFT = 0.02
# Chains that differ this much hold fewer than some 80 effective draws between them.
_LARGEST_R_HAT = 1.05
# By chance alone, the square of R-hat exceeds 1 by up to this number over the length of a chain.
_CHANCE = 10
# Latent paths have thousands of elements, which mix much alike.
_MOST_COLUMNS = 50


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


def mismatch(
    points: np.ndarray,
    log_density: np.ndarray,
    target: LogDensity,
    discrete: np.ndarray,
    rng: np.random.Generator,
) -> str | None:
    """Describe the evidence, if any, that ``(chain, draw, size)`` points do not follow a density.

    A Metropolis step is reversible. If it starts from draws of its target, any odd function of
    the change that it makes has mean zero. The step here is to an independent proposal, and the
    change is in log(target / proposal). That holds at bounds too, and needs no gradient.
    """
    old, new = log_ratios(points, log_density, target, discrete, 1, rng)
    change = new.log - old.log
    drifts = np.exp(np.minimum(change, 0)) * np.tanh(change)
    drift, error = abs(drifts.mean()), drifts.std() / np.sqrt(serial_size(drifts))
    if drift <= max(_ERRORS * error, _HARMLESS_DRIFT):
        return None
    return f"a Metropolis step moves them by {drift / max(error, 1e-3):.0f} standard errors"


def disagreement(draws: Draws) -> str | None:
    """Name the variable with the highest split R-hat of its ranks, if that is too high."""
    (chains, length), dataset, model = draws.shape, draws.dataset, draws.model
    if (half := length // 2) < 2:
        return None
    worst, culprit, moves = 0.0, None, False
    for name in dataset if model is None else [rv.name for rv in model.free_RVs]:
        if name not in dataset or dataset[name].dims[:2] != SAMPLE_DIMS:
            continue
        values = dataset[name].to_numpy()[:, : 2 * half].reshape(2 * chains * half, -1)
        values = values[:, :: max(1, values.shape[1] // _MOST_COLUMNS)].astype(float)
        ranks = scipy.stats.rankdata(values, axis=0).reshape(2 * chains, half, -1)
        between, within = ranks.mean(axis=1).var(axis=0, ddof=1), ranks.var(axis=1).mean(axis=0)
        moves |= dataset[name].dtype.kind != "f" or bool(np.any(between + within != 0))
        with np.errstate(divide="ignore", invalid="ignore"):
            square = 1 + np.fmax.reduce(between / within, initial=0)
        if square > worst:
            worst, culprit = square, name
    if culprit is not None and model is not None and not moves:
        return "they are all the same point"
    if worst <= _LARGEST_R_HAT**2 + _CHANCE / half:
        return None
    return f"the chains, or their halves, disagree on {culprit!r} (R-hat {np.sqrt(worst):.2f})"
