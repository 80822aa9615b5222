"""The normal-inverse-Wishart distribution of a VAR's parameters, before or after the data.

Prior and posterior are both a ridge regression on rows of real and dummy observations. One singular
value decomposition serves every tightness, and never squares the condition number, which is large
for a VAR in levels.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
import scipy.stats
from pytensor.tensor import TensorVariable
from scipy.special import gammainccinv, gammaincinv, gammaln, multigammaln

from pymc_sysprior.kernels.factors import cholesky
from pymc_sysprior.kernels.interpolation import interpolate
from pymc_sysprior.kernels.linalg import product, solve

# Quantiles of χ between these normal ones are right to nine digits. The tails beyond hold 1e-88.
_GRID = np.linspace(-20, 20, 1281)


class Rows(NamedTuple):
    """Observations of yₜ = C·fixed + [A₁ … Aₚ]·regressors + error, one in each row.

    ``fixed`` has a column for each exogenous regressor, and then one for any intercept.
    """

    fixed: np.ndarray
    regressors: np.ndarray
    targets: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, fixed: np.ndarray, lags: int) -> "Rows":
        """Return the rows for all dates but the first ``lags``."""
        regressors = np.hstack([values[lags - i : len(values) - i] for i in range(1, lags + 1)])
        return cls(fixed[lags:], regressors, values[lags:])

    def complete(self) -> "Rows":
        """Return the rows that have no missing value."""
        kept = ~np.isnan(np.hstack(self)).any(axis=1)
        return Rows(*(x[kept] for x in self))

    def followed_by(self, other: "Rows") -> "Rows":
        """Return the rows of both."""
        return Rows(*map(np.concatenate, zip(self, other, strict=True)))


@dataclass(frozen=True, eq=False)
class Prior:
    """Σ ~ IW(scatter, degrees), and given Σ normal coefficients; then updated by ``dummies``.

    Column j of [A₁ … Aₚ] has the mean ``mean[:, j]`` and the covariance Σ·(tightness·spread[j])².
    Each column of C has the mean zero and the covariance Σ/fixed_root².
    """

    mean: np.ndarray
    spread: np.ndarray
    fixed_root: float
    scatter: np.ndarray
    degrees: float
    dummies: Rows


class NormalInverseWishart:
    """A `Prior` after some more rows. ``ridge`` is 1/tightness², and 0 for a flat prior."""

    def __init__(self, prior: Prior, data: Rows | None = None) -> None:
        fixed, x, y = prior.dummies if data is None else prior.dummies.followed_by(data)
        (self.n, self.k), m = prior.mean.shape, fixed.shape[1]
        self.mean, self.degrees = prior.mean, prior.degrees + len(y)
        both = np.vstack([np.hstack([x, y - x @ prior.mean.T]), np.zeros((m, self.k + self.n))])
        # The fixed regressors are projected out. The rows of `loadings` then give their
        # coefficients from the last to the first, each given the later ones and the lags'.
        basis, root = np.linalg.qr(np.vstack([fixed, prior.fixed_root * np.eye(m)]))
        self.loadings = np.sign(np.diag(root))[:, None] * np.hstack([root, basis.T @ both])
        both = both - basis @ (basis.T @ both)
        # With rows of zeros, the decomposition is complete however few the observations are.
        both = np.vstack([both, np.zeros((max(self.k - len(both), 0), both.shape[1]))])
        x, y = np.split(both, [self.k], axis=1)
        left, self.singular, right = np.linalg.svd(x * prior.spread, full_matrices=False)
        self.basis, self.inverse = right * prior.spread, right.T / prior.spread[:, None]
        self.log_spread, self.fitted = np.log(prior.spread).sum(), y.T @ left
        errors = y - left @ self.fitted.T
        self.scatter = prior.scatter + errors.T @ errors

    # The covariance

    def scale(self, ridge: Any) -> TensorVariable:
        """Return the scale matrix of the inverse Wishart distribution."""
        shrunk = pt.as_tensor(self.fitted * (ridge / (self.singular**2 + ridge)))
        return self.scatter + product(shrunk, pt.constant(self.fitted.T))

    def cov(self, normals: TensorVariable, ridge: Any) -> TensorVariable:
        """Map n(n + 1)/2 normals to Σ, by Bartlett's decomposition."""
        n = self.n
        bartlett = _chi(normals[:n], self.degrees - np.arange(n)[::-1]) * np.eye(n)
        if n > 1:
            bartlett += triangle(normals[n:], n, -1)
        factor = solve(bartlett.mT, cholesky(self.scale(ridge)).mT).mT
        return product(factor, factor.mT)

    def cov_density(self, cov: TensorVariable, ridge: Any) -> TensorVariable:
        """Return the log density of Σ."""
        own, given = cholesky(cov), cholesky(self.scale(ridge))
        return (
            self.degrees * (log_determinant(given) - self.n * np.log(2) / 2)
            - multigammaln(self.degrees / 2, self.n)
            - (self.degrees + self.n + 1) * log_determinant(own)
            - pt.sqr(solve(own, given)).sum() / 2
        )

    # The coefficients [A₁ … Aₚ], given the covariance

    def coefs(self, normals: TensorVariable, ridge: Any, cov: Any) -> TensorVariable:
        """Map ``(n, k)`` normals to the coefficients, shaped ``(lag, n, n)``."""
        precision, errors = self.singular**2 + ridge, product(cholesky(cov), normals)
        mean = self.fitted * self.singular / precision
        lags = self.mean + product(mean + errors / precision**0.5, pt.constant(self.basis))
        return lags.reshape((self.n, self.k // self.n, self.n)).swapaxes(0, 1)

    def _deviations(self, coefs: TensorVariable) -> TensorVariable:
        return pt.swapaxes(coefs, 0, 1).reshape((self.n, self.k)) - self.mean

    def coefs_density(self, coefs: TensorVariable, ridge: Any, cov: Any) -> TensorVariable:
        """Return the log density of the coefficients."""
        precision = self.singular**2 + ridge
        coordinates = product(self._deviations(coefs), pt.constant(self.inverse))
        errors = (coordinates - self.fitted * self.singular / precision) * pt.sqrt(precision)
        log_scale = self.log_spread - pt.log(precision).sum() / 2
        return _normal_log_density(cholesky(cov), errors) - self.n * log_scale

    # Some columns of C, given both and the columns after them

    def _fixed(self, own: slice, coefs: Any, *later: Any) -> tuple[np.ndarray, TensorVariable]:
        """Return R and m, for which the errors value·R' − m are independent columns of N(0, Σ)."""
        rows = self.loadings[own]
        known = pt.concatenate([*(x[:, None] for x in later), self._deviations(coefs)], axis=1)
        weights = rows[:, own.stop : -self.n].T
        known = pt.specify_shape(known, (self.n, len(weights)))
        return rows[:, own], rows[:, -self.n :].T - product(known, pt.constant(weights))

    def fixed(self, own: slice, normals: Any, ridge: Any, cov: Any, *given: Any) -> TensorVariable:
        """Map normals to the intercept or to the exogenous coefficients, in the same shape."""
        root, mean = self._fixed(own, *given)
        errors = product(cholesky(cov), normals if normals.ndim > 1 else normals[:, None])
        value = product(mean + errors, pt.constant(np.linalg.inv(root).T))
        return value if normals.ndim > 1 else value[:, 0]

    def fixed_density(self, own: slice, value: Any, ridge: Any, cov: Any, *given: Any) -> Any:
        """Return the log density of the intercept or of the exogenous coefficients."""
        root, mean = self._fixed(own, *given)
        errors = product(value if value.ndim > 1 else value[:, None], pt.constant(root.T)) - mean
        return _normal_log_density(cholesky(cov), errors) + self.n * np.log(np.diag(root)).sum()

    def log_constant(self, ridge: Any) -> TensorVariable:
        """Return a number that rises, from prior to posterior, by the log evidence."""
        log_root = pt.log(self.singular**2 + ridge).sum() / 2 + np.log(np.diag(self.loadings)).sum()
        return (
            multigammaln(self.degrees / 2, self.n)
            - self.n * (log_root + self.degrees * np.log(np.pi) / 2)
            - self.degrees * log_determinant(cholesky(self.scale(ridge)))
        )


def log_unfilled(
    rows: Rows, missing: np.ndarray, cov: Any, coefs: Any, *fixed: Any
) -> TensorVariable:
    """Return the log likelihood of the observed values, less that of all values in ``rows``.

    Those hold guesses where ``missing``, shaped ``(time, variable)``, is True. The errors are
    linear in the guesses, which therefore integrate out in closed form. ``fixed`` are the
    intercept and the exogenous coefficients, as far as there are any.
    """
    (dates, columns), (lags, n, _) = np.nonzero(missing), coefs.type.shape
    lag = lags + np.arange(len(rows.targets)) - dates[:, None]
    reads = (lag >= 0) & (lag <= lags)
    affected = reads.any(axis=0)
    # The whitened errors are these weights times a row's targets, regressors and fixed ones.
    blocks = [np.eye(n), *(-coefs[i] for i in range(lags))]
    blocks += [-x.reshape((n, -1)) for x in reversed(fixed)]
    values = np.hstack(rows[::-1])[affected]
    weights = pt.specify_shape(pt.concatenate(blocks, axis=1), (n, values.shape[1]))
    weights, size = solve(cholesky(cov), weights).mT, n * len(values)
    errors = pt.specify_shape(product(pt.constant(values), weights).reshape((-1, 1)), (size, 1))
    slopes = weights[(reads * (n * lag + columns[:, None]))[:, affected]] * reads[:, affected, None]
    slopes = pt.specify_shape(slopes.reshape((len(dates), size)), (len(dates), size))
    factor = cholesky(product(slopes, slopes.mT))
    explained = pt.sqr(solve(factor, product(slopes, errors))).sum()
    return (len(dates) * np.log(2 * np.pi) + explained) / 2 - log_determinant(factor)


def _chi(normals: TensorVariable, degrees: np.ndarray) -> TensorVariable:
    """Map standard normals to the quantiles of χ distributions, as a column."""
    shapes, tails = degrees[:, None] / 2, scipy.stats.norm.sf(np.abs(_GRID))
    gammas = np.where(_GRID < 0, gammaincinv(shapes, tails), gammainccinv(shapes, tails))
    log_density_of_log = shapes * np.log(gammas) - gammas - gammaln(shapes)
    slopes = np.exp(scipy.stats.norm.logpdf(_GRID) - log_density_of_log)
    column = pt.specify_shape(normals, len(degrees))[:, None]
    return pt.exp(interpolate(column, _GRID, np.log(2 * gammas) / 2, slopes / 2))


def _normal_log_density(factor: TensorVariable, errors: TensorVariable) -> TensorVariable:
    n, count = errors.type.shape
    constant = count * (log_determinant(factor) + n * np.log(2 * np.pi) / 2)
    return -pt.sqr(solve(factor, errors)).sum() / 2 - constant


def log_determinant(factor: TensorVariable) -> TensorVariable:
    """Return that of a triangular matrix."""
    return pt.log((factor * np.eye(factor.type.shape[-1])).sum(axis=-1)).sum(axis=-1)


def triangle(entries: TensorVariable, n: int, diagonal: int = 0) -> TensorVariable:
    """Lay entries out, row by row, in a lower triangle; ``diagonal`` is as in ``np.tril``."""
    places = np.zeros((n, n), int)
    places[np.tril_indices(n, diagonal)] = range(len(np.tril_indices(n, diagonal)[0]))
    return pt.specify_shape(entries[places] * np.tri(n, k=diagonal), (n, n))
