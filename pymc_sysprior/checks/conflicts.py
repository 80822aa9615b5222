"""Whether the data conflict with a system prior."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pymc_sysprior.checks.measures import Sample
from pymc_sysprior.checks.stated import Stated
from pymc_sysprior.draws import Draws
from pymc_sysprior.priors.terms import SystemPrior
from pymc_sysprior.sampling.smc.metropolis import Metropolis
from pymc_sysprior.sampling.smc.particles import Stage, mutate

LEVEL = 0.05

# The sd of the distance from a bound, over its mean: 0.76 for a normal density cut off at its
# mode, and tending to 1 as the mode moves out of bounds.
_PILED_UP = 0.8
# A third of a smaller share would be under three of the 400 particles.
_LEAST_TESTABLE_SHARE = 0.02
# In more dimensions, or with more rounds, the moves would cost as much as a fit.
_MAX_RELEASED_SIZE = 100
_RELEASE_ROUNDS = 10


def against_bounds(stated: Stated, shift: float, two_sided: float) -> float:
    """Return the p-value of a shift, of which only one towards a lone bound counts against it."""
    if not stated.bounds_only or np.isfinite(stated.lower) == np.isfinite(stated.upper):
        return two_sided
    towards = (shift < 0) == np.isfinite(stated.lower)
    return two_sided / 2 if towards else 1 - two_sided / 2


def is_to_blame(stated: Stated, composite: Sample, posterior: Sample, shift: float) -> bool:
    """Tell whether a surprising shift runs against what was stated, or against other priors."""
    inside = posterior.values - stated.lower if shift < 0 else stated.upper - posterior.values
    if np.isfinite(inside).all() and inside.std() > _PILED_UP * inside.mean():
        return True
    if stated.table is None:
        return not stated.bounds_only
    levels = stated.table.cdf([np.median(composite.values), np.median(posterior.values)])
    before, after = ndtri(levels.clip(1e-9, 1 - 1e-9))
    return bool(abs(after) - abs(before) > 0.3 * abs(shift) or abs(after) > 2)


class Release(NamedTuple):
    """The share of the posterior that would meet a condition if it were not imposed."""

    share: float
    conflict: bool


def release(
    draws: Draws, prior: SystemPrior, feasible: float, rng: np.random.Generator
) -> Release | None:
    """Let posterior draws move without a condition, and see how many still meet it.

    A condition is true at every draw, so the draws alone cannot show that the data oppose it. The
    moves start where it holds, and too few of them err towards no conflict. None if ``feasible``,
    its share of the marginal prior, is too small to compare with, or the model too large.
    """
    evaluator, terms = draws.evaluator, draws.evaluator.terms
    rows = draws.points.reshape(-1, evaluator.layout.size)
    count = max(400, 20 * rows.shape[1])
    too_few = len(rows) < max(100, 5 * rows.shape[1])
    if not feasible >= _LEAST_TESTABLE_SHARE or rows.shape[1] > _MAX_RELEASED_SIZE or too_few:
        return None
    others = [other.potentials[0] for other in terms.system if other.name != prior.name]
    densities = [evaluator.log_density(part) for part in (others, terms.likelihood) if part]
    stage = Stage((evaluator.marginal, *densities))
    particles = stage.evaluate(np.ascontiguousarray(rows[np.arange(count) * len(rows) // count].T))
    holds = evaluator.log_density([prior.potentials[0]])
    threshold, share = min(LEVEL, feasible / 3), 1.0
    move = Metropolis(particles, evaluator.layout.discrete)
    for _ in range(_RELEASE_ROUNDS):
        particles, _ = mutate(move, particles, stage, rng, autocorrelation=0.05, max_sweeps=15)
        before, share = share, float(np.mean(holds(particles.points) > -np.inf))
        if share < threshold / 5 or share > 0.97 * before:
            break
    return Release(share, share < threshold)
