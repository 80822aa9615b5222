"""The integral of a density, from draws that follow it: bridge sampling and Gelfand-Dey."""

import functools
import math
from dataclasses import dataclass

import numpy as np
import scipy.optimize
import scipy.stats
from scipy.special import log_expit, logsumexp

from pymc_sysprior._compat.diagnostics import serial_size
from pymc_sysprior.draws.estimates import Estimate, log_mean, weight_size
from pymc_sysprior.draws.proposals import CannotFitError, Ratios, log_ratios
from pymc_sysprior.evaluation import LogDensity

# Proposals are independent and draws are not, so further ones are the cheaper way to precision.
_PROPOSALS_PER_DRAW = 2
# Gelfand-Dey's region leaves out this share of the draws, those where its weights are largest.
_TRIMMED = 0.01


@dataclass(frozen=True)
class Overlap:
    """A target beside a fitted proposal, at ``(chain, draw)`` draws and at one row of proposals."""

    draws: Ratios
    proposals: Ratios
    dimension: int

    @classmethod
    def of(
        cls,
        points: np.ndarray,
        log_density: np.ndarray,
        target: LogDensity,
        discrete: np.ndarray,
        rng: np.random.Generator,
    ) -> "Overlap":
        """Fit proposals to ``(chain, draw, size)`` points, where the target is ``log_density``."""
        draws, new = log_ratios(points, log_density, target, discrete, _PROPOSALS_PER_DRAW, rng)
        proposals = Ratios(new.log.reshape(1, -1), new.distance.reshape(1, -1))
        if not (np.isfinite(draws.log).any() and np.isfinite(proposals.log).any()):
            raise CannotFitError(
                "A density fitted to the draws has nothing in common with them. That happens when "
                "parameters obey an exact constraint, or many are discrete: sum those out."
            )
        return cls(draws, proposals, int(np.sum(~discrete)))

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
        where the target is not far below it. The second condition cuts off what spills over the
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
