"""Metropolis proposals for a population. Arrays are shaped ``(coordinate, particle)``."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dtrtri
from scipy.special import gammaln

_DEGREES_OF_FREEDOM = (1.5, 3, 5, 8, 14, 25, 50, 100, 200, 400)


@dataclass(frozen=True)
class StudentT:
    """A multivariate t distribution, ``location + factor @ z`` for a standard one z."""

    location: np.ndarray
    factor: np.ndarray
    nu: float

    def whiten(self, x: np.ndarray) -> np.ndarray:
        """Map coordinates to z."""
        return dtrtri(self.factor, lower=True)[0] @ (x - self.location)

    def color(self, z: np.ndarray) -> np.ndarray:
        """Map z to coordinates."""
        return self.factor @ z + self.location


def t_log_density(squared_norm: np.ndarray, nu: np.ndarray | float, size: int) -> np.ndarray:
    """Return the log density of the standard t distribution in so many dimensions."""
    constant = gammaln((nu + size) / 2) - gammaln(nu / 2) - size / 2 * np.log(nu * np.pi)
    return constant - (nu + size) / 2 * np.log(1 + squared_norm / nu)


def _weighted_fit(x: np.ndarray, weights: np.ndarray, nu: float) -> StudentT:
    weights = weights / weights.sum()
    location = (x @ weights)[:, None]
    deviations = (x - location) * np.sqrt(weights)
    scale = np.abs(deviations).max(axis=1, keepdims=True)
    scale = np.where(scale > 0, scale, 1e-6 * (1 + np.abs(location)))
    deviations /= scale
    scatter = deviations @ deviations.T
    # The ridge keeps the factor regular when fewer distinct particles than coordinates remain.
    ridge = np.diag(1e-11 * np.maximum(scatter.diagonal(), 1))
    return StudentT(location, scale * np.linalg.cholesky(scatter + ridge), nu)


def fit_student_t(x: np.ndarray) -> StudentT:
    """Fit a t distribution by a few steps of EM, so that outliers set its tails, not its scale."""
    size = len(x)
    # A proposal with tails lighter than the target's would thin the population's tails.
    nus = np.array([nu for nu in _DEGREES_OF_FREEDOM if nu <= 2 + 3 * size])
    fit = _weighted_fit(x, np.ones(x.shape[1]), nus[-1])
    for _ in range(12):
        norms = np.square(fit.whiten(x)).sum(axis=0)
        nu = nus[t_log_density(norms, nus[:, None], size).sum(axis=1).argmax()]
        previous, fit = fit, _weighted_fit(x, 1 / (nu + norms), nu)
        if np.abs(fit.factor.diagonal() / previous.factor.diagonal() - 1).max() <= 0.05:
            break
    return fit


def crank_nicolson(
    z: np.ndarray,
    squared_norm: np.ndarray,
    nu: float,
    block: slice,
    step: np.ndarray | float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Propose a move of some coordinates that is reversible for the standard t distribution.

    The t is a scale mixture of normals. The scale is drawn given z, and the block then takes an
    autoregressive step under that normal. A step of 1 redraws the block, and a small one is a
    random walk (Cotter, Roberts, Stuart and White 2013; Kamatani 2017).
    """
    scale = np.sqrt((nu + squared_norm) / rng.chisquare(nu + len(z), z.shape[1]))
    proposal = z.copy()
    proposal[block] *= np.sqrt(1 - step**2)
    proposal[block] += rng.standard_normal(z[block].shape) * (step * scale)
    return proposal


def integer_walk(
    x: np.ndarray, spread: np.ndarray, span: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Propose a symmetric change of one integer coordinate in each particle.

    Most steps from within ``span`` (lowest and highest value, for each coordinate) wrap around
    inside it, so that few are wasted on a short support. The others can leave it.
    """
    count = x.shape[1]
    rows, columns = rng.integers(len(x), size=count), np.arange(count)
    normal = rng.standard_normal(count) * spread[rows] * 2.0 ** rng.integers(-2, 2, count)
    old, (low, high) = x[rows, columns], span[:, rows]
    new = old + np.sign(normal) * np.ceil(np.abs(normal))
    wrapped = np.where((low <= old) & (old <= high), low + (new - low) % (high - low + 1), old)
    proposal = x.copy()
    proposal[rows, columns] = np.where(rng.random(count) < 0.8, wrapped, new)
    return proposal
