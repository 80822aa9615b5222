"""Independent proposals from a mixture of normals, which follows a skewed or curved population.

Arrays are shaped ``(coordinate, particle)``, and whitened. With u = (1, z), a normal with mean μ
and covariance LLᵀ is one matrix, F = [[1, 0], [μ, L]]: the mean of uuᵀ is FFᵀ, and |F⁻¹u|² is one
more than the squared distance.
"""

from dataclasses import dataclass

import numpy as np

from pymc_sysprior.sampling.proposals import t_log_density

# More normals save few more sweeps. Each needs so many particles for each of its parameters.
_MOST_NORMALS, _PER_PARAMETER = 6, 10
_MOST_PARTICLES, _EM_STEPS = 2000, 6
# This share of the proposals is from the t distribution, whose tails bound the Hastings ratio.
# Particles further out than so many of its scales are left to it.
_DEFENSIVE, _REACH = 0.2, 6.0
# A particle sticks where the proposal is too thin, which costs more than proposals that miss.
_WIDENING = 1.1
# Each normal is fitted as if it also had this much of a particle from the standard one.
_PSEUDOCOUNT = 0.3
# The products of so many particles stay in the processor's cache.
_CHUNK = 4096


def _with_ones(z: np.ndarray) -> np.ndarray:
    return np.concatenate([np.ones((1, z.shape[1])), z])


def _products(z: np.ndarray) -> np.ndarray:
    """Return uuᵀ for each particle, as a column."""
    u = _with_ones(z)
    return (u[:, None] * u).reshape(-1, z.shape[1])


def _relative(logs: np.ndarray, top: np.ndarray) -> np.ndarray:
    """Return exp(logs − top) to seven digits, for which NumPy has vector instructions."""
    return np.exp(logs - top, dtype=np.float32)


def _coefficients(weights: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Return the rows that map `_products` to the log of each normal's weighted density."""
    inverses = np.linalg.inv(factors)
    rows = -0.5 * (inverses.transpose(0, 2, 1) @ inverses).reshape(len(weights), -1)
    constant = 0.5 - 0.5 * (factors.shape[1] - 1) * np.log(2 * np.pi)
    rows[:, 0] += constant + np.log(weights / factors.diagonal(axis1=1, axis2=2).prod(axis=1))
    return rows


@dataclass(frozen=True)
class Mixture:
    """Some normals, or none. The rest of the weight is on the standard t distribution."""

    nu: float
    weights: np.ndarray
    factors: np.ndarray

    @classmethod
    def fit(cls, z: np.ndarray, nu: float) -> "Mixture":
        """Fit as many normals as the particles can estimate, by a few steps of EM."""
        size = len(z)
        z = z[:, :: -(-z.shape[1] // _MOST_PARTICLES)]
        z = z[:, np.abs(z).max(axis=0) < _REACH]
        parameters = (size + 1) * (size + 2) // 2
        count = min(_MOST_NORMALS, z.shape[1] // (_PER_PARAMETER * parameters))
        if count < 2:
            return cls(nu, np.empty(0), np.empty((0, size + 1, size + 1)))
        products, identity = _products(z), np.eye(size + 1)
        weights, factors = np.ones(count), np.tile(0.7 * identity, (count, 1, 1))
        factors[:, :, 0] = _with_ones(z[:, :: z.shape[1] // count][:, :count]).T
        for _ in range(_EM_STEPS):
            logs = _coefficients(weights, factors) @ products
            shares = _relative(logs, logs.max(axis=0))
            shares /= shares.sum(axis=0)
            moments = (shares @ products.T).reshape(factors.shape) + _PSEUDOCOUNT * identity
            weights = moments[:, 0, 0]
            factors = np.linalg.cholesky(moments / weights[:, None, None])
        factors[:, 1:, 1:] *= _WIDENING
        return cls(nu, weights * ((1 - _DEFENSIVE) / weights.sum()), factors)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return independent draws."""
        z = rng.standard_normal((self.factors.shape[1] - 1, count))
        counts, start = rng.multinomial(count, [*self.weights, 1 - self.weights.sum()]), 0
        for factor, own in zip(self.factors, counts, strict=False):
            part = z[:, start : (start := start + own)]
            part[:] = factor[1:, 1:] @ part + factor[1:, :1]
        z[:, start:] *= np.sqrt(self.nu / rng.chisquare(self.nu, count - start))
        return z.take(rng.permutation(count), axis=1) if start else z

    def log_density(self, z: np.ndarray) -> np.ndarray:
        """Return the log density, which is normalised."""
        result = t_log_density(np.square(z).sum(axis=0), self.nu, len(z))
        if len(self.weights):
            result += np.log(1 - self.weights.sum())
            rows = _coefficients(self.weights, self.factors)
            for start in range(0, len(result), _CHUNK):
                part = slice(start, start + _CHUNK)
                logs = np.vstack([rows @ _products(z[:, part]), result[part]])
                top = logs.max(axis=0)
                result[part] = top + np.log(_relative(logs, top).sum(axis=0))
        return result
