"""Whether a search for feasible points is heading for a local minimum of its distance to them."""

import numpy as np
import scipy.optimize

from pymc_sysprior.sampling.constraints import Infeasibility
from pymc_sysprior.sampling.smc.particles import Term

# Starts from different stretches of the population, which may lie in different basins.
_STARTS = 4
# Gauss-Newton steps settle in ten or twenty, where they settle at all.
_MAX_STEPS = 40
_RELATIVE_STEP = 1e-7
# At a minimum the violations pull against each other: all but this share of their slopes cancels.
_UNBALANCED = 1e-4
# A distance that has shrunk by this factor is on its way to zero.
_VANISHED = 1e-8


def is_local_minimum(
    score: Infeasibility, support: Term, points: np.ndarray, stalled: bool
) -> bool:
    """Tell whether least-squares descents from some points all end short of the feasible set.

    They must end where the violations balance, or, if the search has ``stalled``, fail to halve its
    distance. Where the distance has no slope, nothing is known, and the answer is no.
    """
    scores = score(points)
    undefined, best = score.distance(scores.min())

    def violations(rows: np.ndarray) -> np.ndarray:
        inside = support(rows) > -np.inf
        excess, bounds = score.violations(np.where(inside[:, None], rows, points[:1]))
        valid = inside if undefined else inside & ~excess.any(axis=1)
        return np.where(valid[:, None], excess if undefined else bounds, np.nan) / best

    def jacobian(point: np.ndarray) -> np.ndarray:
        steps = _RELATIVE_STEP * (1 + np.abs(point))
        values = violations(np.vstack([point, point + np.diag(steps)]))
        return np.nan_to_num((values[1:] - values[0]).T / steps, posinf=0.0, neginf=0.0)

    verdicts = []
    for stretch in np.array_split(np.arange(len(points)), _STARTS):
        start = points[stretch[scores[stretch].argmin()]]
        if not (0 < best < np.inf and np.isfinite(violations(start[None])).all()):
            continue
        if not jacobian(start).any():
            return False
        with np.errstate(all="ignore"):
            end = scipy.optimize.least_squares(
                lambda x: violations(x[None])[0], start, jacobian, gtol=None, max_nfev=_MAX_STEPS
            )
        left, pulls = end.fun.sum(), np.abs(end.jac).T @ end.fun
        balanced = pulls.any() and np.all(np.abs(end.grad) <= _UNBALANCED * pulls.max())
        verdicts.append((balanced and left > _VANISHED) or (stalled and left > 0.5))
        if not verdicts[-1]:
            return False
    return bool(verdicts)
