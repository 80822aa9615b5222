"""Small VARs, and textbook formulas for them in plain NumPy."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.stats
from scipy.special import multigammaln

NAMES = ["output", "prices", "rate"]
COEFS = np.array([[0.6, 0.1, -0.2], [0.2, 0.5, 0.0], [0.3, 0.2, 0.4]])
IMPACT = np.array([[1.0, 0.0, 0.0], [0.4, 0.7, 0.0], [0.5, -0.3, 1.5]])
SCALE = np.array([1.0, 0.8, 1.5])


def simulated(dates=30, n=3, seed=0):
    rng, values = np.random.default_rng(seed), np.ones((dates, 3))
    for t in range(1, dates):
        values[t] = 0.3 + COEFS @ values[t - 1] + IMPACT @ rng.standard_normal(3)
    index = pd.period_range("1975Q1", periods=dates, freq="Q")
    return pd.DataFrame(values, index, NAMES).iloc[:, :n]


def regression(data, lags):
    """Return X, with the constant last, and Y."""
    values = np.asarray(data)
    past = [values[lags - i : -i] for i in range(1, lags + 1)]
    return np.hstack([*past, np.ones((len(values) - lags, 1))]), values[lags:]


class NIW(NamedTuple):
    """Σ ~ IW(scatter, degrees), and B ~ MN(mean, omega, Σ)."""

    mean: np.ndarray
    omega: np.ndarray
    scatter: np.ndarray
    degrees: float

    @classmethod
    def minnesota(cls, scale, lags, tightness=0.2, decay=1, own=1, intercept_scale=10):
        n = len(scale)
        sds = [tightness / (lag**decay * s) for lag in range(1, lags + 1) for s in scale]
        omega = np.diag([*sds, intercept_scale]) ** 2
        return cls(np.eye(n * lags + 1, n) * own, omega, np.diag(scale) ** 2, n + 2)

    @classmethod
    def after_flat(cls, x, y):
        mean = np.linalg.lstsq(x, y)[0]
        errors = y - x @ mean
        return cls(mean, np.linalg.inv(x.T @ x), errors.T @ errors, len(y) - x.shape[1])

    def after(self, x, y):
        precision = np.linalg.inv(self.omega)
        omega = np.linalg.inv(precision + x.T @ x)
        mean = omega @ (precision @ self.mean + x.T @ y)
        errors, moved = y - x @ mean, mean - self.mean
        scatter = self.scatter + errors.T @ errors + moved.T @ precision @ moved
        return NIW(mean, omega, scatter, self.degrees + len(y))

    def log_evidence(self, x, y):
        """The matrix t density of Y."""
        (t, n), d = y.shape, self.degrees
        rows, errors = np.eye(t) + x @ self.omega @ x.T, y - x @ self.mean
        total = self.scatter + errors.T @ np.linalg.solve(rows, errors)
        logs = [np.linalg.slogdet(matrix)[1] for matrix in (rows, self.scatter, total)]
        gammas = multigammaln((d + t) / 2, n) - multigammaln(d / 2, n)
        return gammas + (-n * t * np.log(np.pi) - n * logs[0] + d * logs[1] - (d + t) * logs[2]) / 2

    def log_density(self, b, cov):
        given = scipy.stats.matrix_normal.logpdf(b, self.mean, self.omega, cov)
        return given + scipy.stats.invwishart.logpdf(cov, self.degrees, self.scatter)

    def draw(self, count, rng):
        """Return B and the Cholesky factor of Σ."""
        covs = scipy.stats.invwishart.rvs(self.degrees, self.scatter, count, random_state=rng)
        factors, normals = np.linalg.cholesky(covs), rng.standard_normal((count, *self.mean.shape))
        return self.mean + np.linalg.cholesky(self.omega) @ normals @ factors.swapaxes(
            1, 2
        ), factors


def stacked(group):
    """Return the draws of B, shaped as in `NIW`."""
    coefs = group["var_coefs"].values.swapaxes(-1, -2)
    lags = coefs.reshape(*coefs.shape[:2], -1, coefs.shape[-1])
    return np.concatenate([lags, group["var_intercept"].values[:, :, None]], axis=2)


def haar(count, n, rng):
    q, r = np.linalg.qr(rng.standard_normal((count, n, n)))
    return q * np.sign(np.diagonal(r, axis1=1, axis2=2))[:, None]


def weighted(values, weights):
    """Return the mean and its standard error."""
    mean = np.average(values, weights=weights)
    return mean, np.sqrt(np.sum((weights * (values - mean)) ** 2)) / weights.sum()
