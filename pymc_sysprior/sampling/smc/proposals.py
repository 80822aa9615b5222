"""Metropolis proposals for a population. Arrays are shaped ``(coordinate, particle)``."""

import functools
import itertools
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dtrtri
from scipy.special import gammaln

from pymc_sysprior.sampling.smc.particles import Particles, rough_exp

_DEGREES_OF_FREEDOM = (1.5, 3, 5, 8, 14, 25, 50, 100, 200, 400)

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

# A fit is thinned to no fewer particles than these, in all and for each coordinate.
_ENOUGH, _ENOUGH_FOR_EACH = 1500, 150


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


def slices(length: int, count: int) -> list[slice]:
    """Cut a range into so many parts of about equal length."""
    edges = np.linspace(0, length, count + 1).astype(int)
    return list(itertools.starmap(slice, itertools.pairwise(edges)))


@dataclass(frozen=True)
class Fold:
    """A stretch of the population, and what is fitted to the rest of it.

    A fit that includes the particle itself biases the evidence in many dimensions.
    """

    members: slice
    others: np.ndarray
    merit: np.ndarray

    @functools.cached_property
    def fit(self) -> StudentT:
        """The t distribution by which the members are whitened."""
        return fit_student_t(self.others)

    @functools.cached_property
    def slope(self) -> np.ndarray:
        """The unit vector in z along which the merit rises.

        Each stage selects from the population's tail in that direction. Fitted proposals rarely
        reach so far out, and without help the tail would thin out from stage to stage.
        """
        ranks = np.searchsorted(np.sort(self.merit), self.merit)
        slope = self.fit.whiten(self.others) @ (ranks - ranks.mean())
        return slope / (np.linalg.norm(slope) or 1)

    def mixture(self, plain: bool) -> Mixture:
        """Return the distribution of independent proposals for z."""
        if plain:
            return Mixture.plain(len(self.others), self.fit.nu)
        return Mixture.fit(self.fit.whiten(self.others), self.fit.nu, self.merit)


def make_folds(x: np.ndarray, merit: np.ndarray) -> list[Fold]:
    """Divide the particles, whose real coordinates these are."""
    size, count = x.shape
    # More folds leave more particles for each fit, which matters when there are few to spare.
    folds = []
    for members in slices(count, 2 if count > 20 * size**2 else 6) if size else []:
        others = np.r_[: members.start, members.stop : count]
        others = others[:: max(1, len(others) // max(_ENOUGH, _ENOUGH_FOR_EACH * size))]
        folds.append(Fold(members, x.take(others, axis=1), merit[others]))
    return folds


def position(
    particles: Particles, real: np.ndarray, folds: list[Fold], z: np.ndarray
) -> np.ndarray:
    """Return the particles' coordinates, with the real ones at whitened values z."""
    x = particles.x.copy()
    for fold in folds:
        x[real, fold.members] = fold.fit.color(z[:, fold.members])
    return x
