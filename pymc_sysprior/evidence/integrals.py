"""The integral of a kernel, from draws that follow it: bridge sampling and Gelfand-Dey."""

import functools
import math
from dataclasses import dataclass

import numpy as np
import scipy.optimize
import scipy.stats
from scipy.special import log_expit, logsumexp

from pymc_sysprior._compat.diagnostics import serial_size
from pymc_sysprior.evaluation import LogDensity
from pymc_sysprior.evidence.estimates import Estimate
from pymc_sysprior.evidence.expectations import weighted_moments
from pymc_sysprior.evidence.proposals import CannotFitError, Proposal
from pymc_sysprior.evidence.weights import log_mean, weight_size

_FOLDS = 5
_FEWEST_PER_CHAIN = 10
_FEWEST_DRAWS = 100
_PROPOSALS_PER_DRAW = 2
# Gelfand-Dey's region leaves out this share of the draws, those where its weights are largest.
_TRIMMED = 0.01
# Draws do not follow a kernel if the gap exceeds both this many errors and this size.
_GAP_ERRORS, _GAP_SIZE = 5, 0.02


@dataclass(frozen=True)
class Ratios:
    """log(kernel / proposal) at some points, and their squared distances from its centre."""

    log: np.ndarray
    distance: np.ndarray


@dataclass(frozen=True)
class Overlap:
    """A kernel beside a fitted proposal, at ``(chain, draw)`` draws and at one row of proposals."""

    draws: Ratios
    proposals: Ratios
    dimension: int

    @classmethod
    def of(
        cls, points: np.ndarray, kernel: LogDensity, discrete: np.ndarray, rng: np.random.Generator
    ) -> "Overlap":
        """Evaluate the kernel at ``(chain, draw, size)`` points and at new proposals.

        A proposal that was fitted to the draws at which it is evaluated biases the integral. Each
        fifth of every chain therefore gets a proposal fitted to the next two fifths. No two parts
        are fitted to each other, which would correlate their errors, and every draw is used.
        """
        chains, length, size = points.shape
        if length < _FEWEST_PER_CHAIN or chains * length < _FEWEST_DRAWS:
            raise CannotFitError(
                f"{chains} chains of {length} draws are too few. Take at least {_FEWEST_DRAWS} "
                f"draws, and {_FEWEST_PER_CHAIN} in each chain; thousands are usual."
            )
        folds = [x.reshape(-1, size) for x in np.array_split(points, _FOLDS, axis=1)]
        old, new = [], []
        for i, fold in enumerate(folds):
            proposal = Proposal.fit(folds[(i + 1) % _FOLDS], folds[(i + 2) % _FOLDS], discrete)
            old.append(_ratios(fold, kernel, proposal).reshape(2, chains, -1))
            new.append(
                _ratios(proposal.draw(_PROPOSALS_PER_DRAW * len(fold), rng), kernel, proposal)
            )
        draws, proposals = np.concatenate(old, axis=2), np.concatenate(new, axis=1)[:, None]
        if not (np.isfinite(draws[0]).any() and np.isfinite(proposals[0]).any()):
            raise CannotFitError(
                "A density fitted to the draws has nothing in common with them. That happens when "
                "parameters obey an exact constraint, or many are discrete: sum those out."
            )
        return cls(Ratios(*draws), Ratios(*proposals), int(np.sum(~discrete)))

    def _bridge_weights(self, shift: float) -> tuple[np.ndarray, np.ndarray]:
        return log_expit(shift - self.draws.log), log_expit(self.proposals.log - shift)

    @functools.cached_property
    def _shift(self) -> float:
        """Solve Meng and Wong's equation, with the draws counted at their effective size."""
        ranks = scipy.stats.rankdata(self.draws.log).reshape(self.draws.log.shape)
        share = min(serial_size(ranks) / ranks.size, 1)

        def excess(shift: float) -> float:
            old, new = self._bridge_weights(shift)
            return float(logsumexp(new) - logsumexp(old) - np.log(share))

        logs = np.concatenate([self.draws.log, self.proposals.log], axis=None)
        logs = logs[np.isfinite(logs)]
        low, high = max(logs.min(), np.median(logs) - 1e12) - 50, logs.max() + 50
        return float(scipy.optimize.brentq(excess, low, high, xtol=1e-6, maxiter=500))

    def bridge(self) -> Estimate:
        """Estimate the log integral by optimal bridge sampling (Meng and Wong 1996)."""
        old, new = self._bridge_weights(self._shift)
        return log_mean(new) - log_mean(old) + self._shift

    @property
    def shared_size(self) -> float:
        """The effective number of points in the region that draws and proposals share."""
        return min(weight_size(x) for x in self._bridge_weights(self._shift))

    def gelfand_dey(self, p: float) -> Estimate:
        """Estimate the log integral by Gelfand and Dey's (1994) modified harmonic mean.

        The weighting density is the proposal within the ellipsoid that holds ``p`` of it, and
        where the kernel is not far below it. The second condition cuts off what spills over the
        support and bounds the weights. The mass that it leaves is counted among the proposals.
        """
        radius = scipy.stats.chi2.ppf(p, self.dimension) if self.dimension else np.inf
        floor = np.quantile(self.draws.log, _TRIMMED, method="lower")
        inside = (
            (self.draws.distance <= radius) & (floor <= self.draws.log) & (self.draws.log < np.inf)
        )
        kept = self.proposals.log[self.proposals.distance <= radius] >= floor
        if not (inside.any() and kept.any()):
            raise CannotFitError(
                f"No draw lies in the region that holds p = {p} of the weighting density. Raise "
                "`p`, or use `method='bridge'`."
            )
        mass = log_mean(np.where(kept, 0.0, -np.inf)[None]) + math.log(p if self.dimension else 1)
        return mass - log_mean(np.where(inside, -self.draws.log, -np.inf))

    def mismatch(self) -> str | None:
        """Describe the evidence that the draws do not follow the kernel, if there is any.

        With the bridge's weights, draws and proposals follow one distribution, so the log ratio
        has the same mean in both. Half the gap is roughly the bias of the log integral.
        """
        estimates = []
        centre = self.bridge().value
        pairs = zip((self.draws, self.proposals), self._bridge_weights(self._shift), strict=True)
        for ratios, log_weights in pairs:
            mean, _, nse, _ = weighted_moments(np.clip(ratios.log - centre, -4, 4), log_weights)
            estimates.append(Estimate(float(mean), float(nse)))
        gap = estimates[1] - estimates[0]
        if abs(gap.value) <= max(_GAP_ERRORS * gap.nse, _GAP_SIZE) or self.shared_size < 20:
            return None
        errors = abs(gap.value) / max(gap.nse, 1e-3)
        return (
            f"their log density is off by {abs(gap.value):.2g} on average, or {errors:.0f} errors"
        )


def _ratios(points: np.ndarray, kernel: LogDensity, proposal: Proposal) -> np.ndarray:
    log_density, distance = proposal.log_density(points)
    log_kernel = kernel(points)
    if np.any(log_kernel == np.inf):
        raise ValueError("The model's log density is +inf near the draws. Run `model.debug()`.")
    return np.array([log_kernel - log_density, distance])
