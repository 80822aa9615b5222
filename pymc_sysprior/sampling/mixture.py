"""Independent proposals from a mixture of normals, which follows a skewed or curved population.

Arrays are shaped ``(coordinate, particle)``, and whitened. With u = (1, z), a normal with mean μ
and covariance LLᵀ is one matrix, F = [[1, 0], [μ, L]]: the mean of uuᵀ is FFᵀ, and |F⁻¹u|² is one
more than the squared distance.
"""

import functools
from dataclasses import dataclass

import numpy as np

from pymc_sysprior.sampling.particles import rough_exp
from pymc_sysprior.sampling.proposals import t_log_density

# More normals save few more sweeps. Each needs so many particles for each of its parameters.
_MOST_NORMALS, _PER_PARAMETER = 6, 10
_EM_STEPS = 5
# This share of the proposals is from the t distribution, whose tails bound the Hastings ratio.
# Particles further out than so many of its scales are left to it.
_DEFENSIVE, _REACH = 0.15, 6.0
# Each normal for the tail makes this share of the proposals. One is fitted to all particles, and
# one to the leaders alone, so that it can follow a bend. The numbers are the arguments of `_tail`.
_TAIL_WEIGHT, _TAILS = 0.1, ((1.0, 2.0, 1.0), (0.15, 1.0, 8.0))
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


def _coefficients(weights: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Return the rows that map `_products` to the log of each normal's weighted density."""
    inverses = np.linalg.inv(factors)
    rows = -0.5 * (inverses.transpose(0, 2, 1) @ inverses).reshape(len(weights), -1)
    constant = 0.5 - 0.5 * (factors.shape[1] - 1) * np.log(2 * np.pi)
    rows[:, 0] += constant + np.log(weights / factors.diagonal(axis1=1, axis2=2).prod(axis=1))
    return rows


def _tail(ranked: np.ndarray, share: float, shift: float, stretch: float) -> np.ndarray:
    """Fit a normal to the last ``share`` of particles in order of merit, and reach beyond them.

    Along the way that merit rises, its mean moves on by ``shift`` standard deviations, and its
    variance grows by ``stretch`` times itself.
    """
    count = round(share * ranked.shape[1])
    u = _with_ones(ranked[:, -count:])
    # The regression of the particles on their standardised ranks.
    rise = u @ np.linspace(-(3**0.5), 3**0.5, count) / count
    u += shift * rise[:, None]
    moments = (u @ u.T + _PSEUDOCOUNT * np.eye(len(u))) / (count + _PSEUDOCOUNT)
    return np.linalg.cholesky(moments + stretch * np.outer(rise, rise))


@dataclass(frozen=True)
class Mixture:
    """Some normals, or none. The rest of the weight is on the standard t distribution."""

    nu: float
    weights: np.ndarray
    factors: np.ndarray

    @functools.cached_property
    def _rows(self) -> np.ndarray:
        return _coefficients(self.weights, self.factors)

    @classmethod
    def plain(cls, size: int, nu: float) -> "Mixture":
        """Return the t distribution alone."""
        return cls(nu, np.empty(0), np.empty((0, size + 1, size + 1)))

    @classmethod
    def fit(cls, z: np.ndarray, nu: float, merit: np.ndarray) -> "Mixture":
        """Fit as many normals as the particles can estimate, by a few steps of EM.

        Two more reach beyond the particles of highest merit, which the next stage will select.
        Fitted normals alone would repeat any shortfall there, and it would grow at every stage.
        """
        size = len(z)
        near = np.abs(z).max(axis=0) < _REACH
        z, merit = z.compress(near, axis=1), merit[near]
        parameters = (size + 1) * (size + 2) // 2
        count = min(_MOST_NORMALS, z.shape[1] // (_PER_PARAMETER * parameters))
        if count < 2:
            return cls.plain(size, nu)
        products, identity = _products(z), np.eye(size + 1)
        weights, factors = np.ones(count), np.tile(0.7 * identity, (count, 1, 1))
        factors[:, :, 0] = _with_ones(z[:, :: z.shape[1] // count][:, :count]).T
        for _ in range(_EM_STEPS):
            logs = _coefficients(weights, factors) @ products
            shares = rough_exp(logs - logs.max(axis=0))
            shares /= shares.sum(axis=0)
            moments = (shares @ products.T).reshape(factors.shape) + _PSEUDOCOUNT * identity
            weights = moments[:, 0, 0]
            factors = np.linalg.cholesky(moments / weights[:, None, None])
        factors[:, 1:, 1:] *= _WIDENING
        ranked, own = z.take(np.argsort(merit), axis=1), [_TAIL_WEIGHT] * len(_TAILS)
        tails = [_tail(ranked, *settings) for settings in _TAILS]
        weights = weights * ((1 - _DEFENSIVE - sum(own)) / weights.sum())
        return cls(nu, np.append(weights, own), np.concatenate([factors, tails]))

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
            for start in range(0, len(result), _CHUNK):
                part = slice(start, start + _CHUNK)
                logs, own = self._rows @ _products(z[:, part]), result[part]
                top = np.maximum(logs.max(axis=0), own)
                logs -= top
                result[part] = top + np.log(rough_exp(logs).sum(axis=0) + rough_exp(own - top))
        return result
