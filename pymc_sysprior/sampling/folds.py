"""Stretches of a population, each with proposals that are fitted to the others."""

import functools
import itertools
from dataclasses import dataclass

import numpy as np

from pymc_sysprior.sampling import proposals
from pymc_sysprior.sampling.mixture import Mixture
from pymc_sysprior.sampling.particles import Particles

# A fit is thinned to no fewer particles than these, in all and for each coordinate.
_ENOUGH, _ENOUGH_FOR_EACH = 1500, 150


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
    def fit(self) -> proposals.StudentT:
        """The t distribution by which the members are whitened."""
        return proposals.fit_student_t(self.others)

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
