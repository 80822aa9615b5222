"""Adaptive importance sampling on a thin sheet, where Metropolis steps would hardly move."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pymc_sysprior.draws.group import resample_indices
from pymc_sysprior.evaluation import LogDensity
from pymc_sysprior.sampling.parallel import Report
from pymc_sysprior.sampling.smc.atlas import Atlas
from pymc_sysprior.sampling.smc.particles import Draw, effective_size
from pymc_sysprior.sampling.smc.sheets import Sheet

# The search starts from the nearest of so many marginal draws.
_MARGINAL_DRAWS, _GUIDES = 3000, 300
# For each parameter, a batch has so many proposals, and a pool is ready at so many effective draws.
_PROPOSALS, _READY, _FEWEST_PARAMETERS = 60, 16, 8
# A chart is fitted to so many effective draws for each parameter, and to fewer after each hole.
_CROWDS = (5.0, 2.5, 1.5)
# So many of a batch's largest weights are cut for the fits, which they would dominate.
_LEVELLED = 8
# An atlas has a hole where a weight would be this many times the mean. It is tried at so many
# earlier draws, and no more than this share of them may lie in holes.
_HOLE, _PROBES, _MOST_HOLES = 200.0, 200, 0.006
# A search is given up after so many fits that fail, or proposals for each effective draw.
_PATIENCE, _MOST_PROPOSALS = 10, 60
# The first three fits take about as long as so many effective draws.
_SEARCH = 400
# A point so many widths from the sheet is beyond the reach of the proposals.
_FAR = 10.0


class UnchartedError(Exception):
    """No atlas fits the sheet."""


class Weighted(NamedTuple):
    """The points of positive weight among so many proposals."""

    points: np.ndarray
    log_weights: np.ndarray
    proposals: int = 0

    @property
    def truncated(self) -> np.ndarray:
        """The log weights, cut at the root of the proposals times their mean (Ionides 2008)."""
        return np.minimum(self.log_weights, self.log_mass + np.log(self.proposals) / 2)

    @property
    def size(self) -> float:
        """The effective number of draws."""
        return effective_size(self.truncated) if len(self.points) else 0.0

    @property
    def log_mass(self) -> float:
        """The log of the density's integral."""
        return float(logsumexp(self.log_weights) - np.log(self.proposals))

    @property
    def error(self) -> float:
        """The standard error of `log_mass`."""
        return max(1 / effective_size(self.log_weights) - 1 / self.proposals, 0) ** 0.5

    def plus(self, other: "Weighted") -> "Weighted":
        """Pool two sets of proposals."""
        points, logs = np.r_[self.points, other.points], np.r_[self.log_weights, other.log_weights]
        return Weighted(points, logs, self.proposals + other.proposals)

    def levelled(self) -> "Weighted":
        """Return weights for a fit: the largest are cut, and they add up to the effective size."""
        logs = np.minimum(self.log_weights, np.sort(self.log_weights)[-_LEVELLED])
        return Weighted(self.points, logs - logsumexp(logs) + np.log(self.size), self.proposals)

    def resampled(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return points of equal weight. Copies are adjacent, where a serial size sees them."""
        return self.points[resample_indices(self.truncated, count, rng.uniform())]


@np.errstate(all="ignore")
def weigh(
    sheet: Sheet,
    draw: Draw,
    marginal: LogDensity,
    system: LogDensity,
    size: float,
    rng: np.random.Generator,
    report: Report,
) -> tuple[Weighted, int]:
    """Draw from the composite prior until the effective size is ``size``, and count the fits.

    ``draw`` gives points of the ``marginal`` density. Each round fits an atlas to the pool of
    earlier proposals and to the marginal draws nearest to the sheet, which keep every part of it in
    view. Proposals count only if their atlas has no holes, and each batch of them gives an unbiased
    estimate of Z.
    """
    drawn = draw(_MARGINAL_DRAWS, rng)

    def target(points: np.ndarray) -> np.ndarray:
        return (marginal + system)(points) - sheet.log_marginal_mass

    distance = np.square(sheet.misses(drawn)).sum(axis=1)
    if not np.isfinite(distance[nearest := np.argsort(distance)[:_GUIDES]]).all():
        raise UnchartedError("the statistics exist at too few marginal draws")
    guides = Weighted(drawn[nearest], np.full(_GUIDES, -1.0))
    dimension = max(drawn.shape[1], _FEWEST_PARAMETERS)
    pool = counted = nothing = Weighted(drawn[:0], np.zeros(0))
    seen, fits, failures, holed = sheet, 0, 0, 0
    while counted.size < size:
        if failures == _PATIENCE or counted.proposals > _MOST_PROPOSALS * size:
            raise UnchartedError("the weights of the proposals stayed too uneven")
        before, sound, new = seen, pool.size > _READY * dimension, nothing
        if sound:
            seen = sheet.around(probes := pool.resampled(_PROBES, rng))
            # A sheet that is still growing thicker has not been seen in full.
            sound = bool(np.all(seen.width < 2 * before.width))
        crowd, fits = dimension * _CROWDS[min(holed, len(_CROWDS) - 1)], fits + 1
        atlas = Atlas.fit(seen, *pool.plus(guides)[:2], crowd, rng)
        for turn in range(max(1, failures, 2 * counted.proposals // (_PROPOSALS * dimension))):
            count = _PROPOSALS * dimension
            new = new.plus(Weighted(*atlas.propose(count, target, rng), count))
            if len(new.points) < _LEVELLED:
                raise UnchartedError("nearly all proposals missed it")
            if sound and not turn:
                weights = target(probes) - atlas.log_density(probes) - new.log_mass
                sound = np.mean(weights > np.log(_HOLE)) <= _MOST_HOLES
                holed += not sound
            reached = min(size, (counted.plus(new) if sound else counted).size)
            done = (_SEARCH * min(fits, 3) / 3 + reached) / (_SEARCH + size)
            report(f"on the sheet, {reached:.0f} of {size:.0f} effective draws", done)
            if reached == size:
                break
        pool, failures = pool.plus(new.levelled()), failures + (not sound)
        counted = counted.plus(new) if sound else counted
    far = drawn[np.abs(seen.misses(drawn)).max(axis=1) > _FAR]
    if np.exp(system(far) - counted.log_mass).sum() > _MOST_HOLES * len(drawn):
        raise UnchartedError("the tails of the system priors hold mass far from it")
    return counted, fits
