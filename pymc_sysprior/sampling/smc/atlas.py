"""A proposal that follows a thin, curved sheet, and whose density is known.

A chart is a t distribution that is fitted to one part of the sheet. Its first coordinates run
along the sheet, and are drawn as they are. Gauss–Newton steps in the others find the sheet, and
those are drawn from Laplace's approximation there. The steps depend on the first coordinates
alone, so the density is exact even where they fail. A thinner sheet only takes a step more.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from pymc_sysprior.draws.bridge_sampling import Overlap
from pymc_sysprior.draws.proposals import CannotFitError, Ratios
from pymc_sysprior.evaluation import Evaluator
from pymc_sysprior.sampling.smc.particles import Term, effective_size
from pymc_sysprior.sampling.smc.proposals import fit_student_t, t_log_density
from pymc_sysprior.sampling.smc.sheets import Sheet, find_sheet

# The most degrees of freedom of a chart. Heavy tails bound the weights.
_NU = 8.0
_EM_STEPS, _MOST_FITTED = 6, 5000
# A chart's axes come from the slopes at so many of its points.
_MEMBERS = 6
# A direction crosses the sheet if one standard deviation along it spans more widths than this.
_STEEP = 2.0
# One chart in so many is a broad one, with its variances multiplied so, which reaches beyond the
# points. Together those make this share of the proposals.
_BROAD_EVERY, _BROADER, _BROAD_SHARE = 8, 4.0, 0.15
# A chart whose fitted density at a point is below this share of the highest does not propose it.
_LEAST_SHARE = 0.05
# Proposals below this quantile of the weights are thinned.
_THINNED = 0.75
# A chart is fitted to at least so many draws of equal weight for each parameter.
_CROWD, _MOST_CHARTS = 3, 50
# The density at the points costs as much as a step, so it is made to serve so many steps.
_JUMPS = 4
# A search costs some ten evaluations, which a chart up to this thickness does not repay.
_FLAT = 6.0
# A change in a log weight counts for no more than this, so that no single point sets the drift.
_LARGEST_RISE = 4.0
# Neighbouring draws are alike, so each half consists of a few long stretches.
_STRETCHES = 12
# A normal density will do for a bridge if it shares this much with the draws. An atlas is fitted to
# no fewer draws than these, and a bridge to it uses no more than these.
_GOOD_OVERLAP, FEWEST_FITTED, _MOST_BRIDGED = 0.2, 200, 2000


def _clusters(x: np.ndarray, weights: np.ndarray, count: int, rng: np.random.Generator) -> tuple:
    """Fit a mixture of normals by EM, and return its weights, means and covariances.

    Each covariance is shrunk to their average. The last value has each point's share in each part.
    """
    size, weights = x.shape[1], weights * weights.sum() / (weights @ weights)
    # Each seed is likely to be far from those before, so that a small, distant mode gets one.
    distances = np.full((count + 1, len(x)), 1e6)
    for i in range(count):
        odds = weights * distances[: i + 1].min(axis=0) + 1e-300
        distances[i + 1] = np.square(x - x[rng.choice(len(x), p=odds / odds.sum())]).sum(axis=1)
    shares = np.eye(count)[distances[1:].argmin(axis=0)].T
    for _ in range(_EM_STEPS):
        parts = (shares * weights)[shares @ weights > 0.1]
        masses = parts.sum(axis=1)
        means = parts @ x / masses[:, None]
        deviations = x - means[:, None]
        scatters = (deviations * parts[..., None]).swapaxes(1, 2) @ deviations
        pooled = scatters.sum(axis=0) / masses.sum() + 1e-12 * np.eye(size)
        covs = (scatters + 3 * size * pooled) / (masses + 3 * size)[:, None, None]
        norms = np.sum(deviations @ np.linalg.inv(covs) * deviations, axis=-1)
        shares = softmax((np.log(masses) - np.linalg.slogdet(covs)[1] / 2)[:, None] - norms / 2, 0)
    return masses / masses.sum(), means, covs, shares


def _draw_t(nu: float, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    return rng.standard_normal(shape) * np.sqrt(nu / rng.chisquare(nu, (shape[0], 1)))


def _log_t(nu: float, z: np.ndarray) -> np.ndarray:
    return t_log_density(np.square(z).sum(axis=-1), nu, z.shape[-1])


@dataclass(frozen=True)
class Atlas:
    """A mixture of charts, each of which maps coordinates z to ``mean + factor @ z``.

    So many of the coordinates run ``along`` the sheet, with ``nu`` degrees of freedom. ``slopes``
    holds each chart's typical change of the sheet's misses with z, and ``searches`` tells which
    charts search for the sheet at all.
    """

    sheet: Sheet
    weights: np.ndarray
    means: np.ndarray
    factors: np.ndarray
    slopes: np.ndarray
    searches: np.ndarray
    along: int
    nu: float

    @classmethod
    def fit(
        cls,
        sheet: Sheet,
        points: np.ndarray,
        log_weights: np.ndarray,
        crowd: float,
        rng: np.random.Generator,
        flat: float = 0.0,
    ) -> "Atlas":
        """Fit a chart for each ``crowd`` of effective points.

        Charts that are at most ``flat`` times as thick as the sheet do without the search for it.
        """
        points, log_weights = points[-_MOST_FITTED:], log_weights[-_MOST_FITTED:]
        weights, size = softmax(log_weights), points.shape[1]
        plain = fit_student_t(points.T)
        scale = np.linalg.norm(plain.factor, axis=1)
        count = max(1, int(effective_size(log_weights) / crowd))
        masses, *fine = _clusters(points / scale, weights, count, rng)
        few, *broad = _clusters(points / scale, weights, 1 + count // _BROAD_EVERY, rng)
        broad[1] *= _BROADER
        means, covs, shares = map(np.concatenate, zip(fine, broad, strict=True))
        # Half of the weight is shared equally, which keeps a minor sheet well explored.
        masses = np.r_[(masses + 1 / len(masses)) / 2 * (1 - _BROAD_SHARE), few * _BROAD_SHARE]
        odds = shares * weights + 1e-300
        members = points[np.ravel([rng.choice(len(x), _MEMBERS, p=x / x.sum()) for x in odds])]
        slopes = sheet.slopes(members, np.diag(scale), sheet.misses(members))
        across = np.quantile(np.sum(np.linalg.svdvals(slopes) > _STEEP, axis=1), 0.75)
        roots = np.repeat(np.linalg.cholesky(covs), _MEMBERS, axis=0)
        thickness = np.linalg.svdvals(roots.swapaxes(1, 2) @ slopes).clip(min=1).prod(axis=1)
        searches = np.median(thickness.reshape(len(covs), -1), axis=1) > flat
        searches[-len(few) :] = True
        # The last axes of a chart are those in which the statistics change most.
        slopes = slopes.reshape(len(covs), _MEMBERS, size, -1)
        normals = slopes / np.maximum(np.linalg.norm(slopes, axis=2, keepdims=True), _STEEP)
        axes = np.linalg.eigh(np.sum(normals @ normals.swapaxes(2, 3), axis=1))[1]
        roots = axes @ np.linalg.cholesky(axes.swapaxes(1, 2) @ covs @ axes)
        factors, slopes = scale[:, None] * roots, roots.swapaxes(1, 2) @ np.median(slopes, axis=1)
        along, nu = size - round(across), min(plain.nu, _NU)
        return cls(sheet, masses, means * scale, factors, slopes, searches, along, nu)

    def _across(self, charts: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the centre of the last coordinates given the first, and their precision's root."""
        size, rows = self.means.shape[1] - self.along, np.flatnonzero(self.searches[charts])
        centre, precision = np.zeros((len(u), size)), np.tile(np.eye(size), (len(u), 1, 1))
        own = charts[rows]
        along, across = np.split(self.factors[own], [self.along], axis=2)
        origins = self.means[own] + (along @ u[rows, :, None])[..., 0]
        slopes = self.slopes[own, self.along :]
        centre[rows], precision[rows] = self.sheet.find(origins, across, slopes)
        return centre, np.linalg.cholesky(precision).swapaxes(1, 2)

    def _log_sizes(self) -> np.ndarray:
        return np.log(self.weights) - np.linalg.slogdet(self.factors)[1]

    def _log_chart(self, charts: np.ndarray, z: np.ndarray, across: tuple = ()) -> np.ndarray:
        """Return the log of some charts' weighted densities, at their coordinates z."""
        u, v = z[:, : self.along], z[:, self.along :]
        centre, root = across or self._across(charts, u)
        noise = (root @ (v - centre)[..., None])[..., 0]
        logs = _log_t(self.nu, u) + _log_t(_NU, noise) + np.linalg.slogdet(root)[1]
        return logs + self._log_sizes()[charts]

    def _shares(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each chart's share in the points, with no search, and their coordinates there."""
        z = (points - self.means[:, None]) @ np.linalg.inv(self.factors).swapaxes(1, 2)
        shares = softmax(self._log_sizes()[:, None] + _log_t(self.nu, z), axis=0)
        return shares * (shares >= _LEAST_SHARE * shares.max(axis=0)), z

    def log_density(self, points: np.ndarray, known: tuple = ()) -> np.ndarray:
        """Return the log density. ``known`` has one chart for each point, and its term."""
        shares, z = self._shares(points)
        table, wanted = np.full(shares.shape, -np.inf), shares > 0
        if known:
            own = known[0], np.arange(len(points))
            table[own], wanted[own] = known[1], False
        charts, rows = np.nonzero(wanted)
        table[charts, rows] = self._log_chart(charts, z[charts, rows])
        return logsumexp(table, axis=0)

    def propose(
        self, count: int, target: Term, rng: np.random.Generator, thin: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return those of so many proposals that have any weight, and their log weights.

        Other charts might have proposed a point too, and each takes a search to tell. With
        ``thin``, some points of little weight are dropped first, and the rest count for them.
        """
        charts = rng.choice(len(self.weights), count, p=self.weights)
        u = _draw_t(self.nu, (count, self.along), rng)
        centre, root = across = self._across(charts, u)
        noise = _draw_t(_NU, centre.shape, rng)
        z = np.hstack([u, centre + np.linalg.solve(root, noise[..., None])[..., 0]])
        points = self.means[charts] + (self.factors[charts] @ z[..., None])[..., 0]
        own, share = (
            self._log_chart(charts, z, across),
            self._shares(points)[0][charts, range(count)],
        )
        logs = np.full(count, -np.inf)
        logs[share > 0] = target(points[share > 0])
        rough = logs - own + np.log(share)
        level = np.quantile(rough, _THINNED, method="lower") if thin else -np.inf
        chance = np.minimum(rough - level, 0)
        kept = np.flatnonzero(-rng.standard_exponential(count) < chance)
        proposed = self.log_density(points[kept], (charts[kept], own[kept]))
        return points[kept], logs[kept] - proposed - chance[kept]


def _halves(
    sheet: Sheet, points: np.ndarray, rng: np.random.Generator
) -> Iterator[tuple[Atlas, np.ndarray]]:
    """Yield each half of some draws as row numbers, with an atlas that is fitted to the other."""
    odd = np.arange(len(points)) * _STRETCHES // len(points) % 2 == 1
    for half in (odd, ~odd):
        others = points[~half][:: -(-len(points) // _MOST_FITTED)]
        crowd = max(_CROWD * max(points.shape[1], 8), len(others) / _MOST_CHARTS)
        atlas = Atlas.fit(sheet.around(others), others, np.zeros(len(others)), crowd, rng, _FLAT)
        yield atlas, np.flatnonzero(half)


@np.errstate(all="ignore")
def jump(
    sheet: Sheet, points: np.ndarray, target: Term, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Return the points after a few Metropolis steps to independent proposals, and their drift.

    No point moves by an atlas that was fitted to it, so the steps leave the target unchanged. If
    the points follow the target, their weights rise as often as they fall, and the drift is about
    standard normal. It is large if the steps find mass that the points had missed.
    """
    points, rises = points.copy(), np.zeros(len(points))
    for atlas, rows in _halves(sheet, points, rng):
        before = target(points[rows]) - atlas.log_density(points[rows])
        weights = before.copy()
        for _ in range(_JUMPS):
            new, logs = atlas.propose(len(rows), target, rng, thin=False)
            own = rng.permutation(len(rows))[: len(new)]
            taken = logs > weights[own] - rng.standard_exponential(len(new))
            points[rows[own[taken]]], weights[own[taken]] = new[taken], logs[taken]
        rises[rows] = np.clip(weights - before, -_LARGEST_RISE, _LARGEST_RISE)
    return points, float(rises.sum() / np.linalg.norm(rises))


def best_overlap(
    evaluator: Evaluator, points: np.ndarray, logs: np.ndarray, rng: np.random.Generator
) -> Overlap:
    """Prepare a bridge from ``(chain, draw, size)`` posterior draws, whose log density is ``logs``.

    Its other end is a normal density, or an atlas where that would miss a thin sheet.
    """
    target = evaluator.posterior
    try:
        normal = Overlap.of(points, logs, target, evaluator.layout.discrete, rng)
    except CannotFitError:
        if logs.size < FEWEST_FITTED or np.ptp(logs) == 0 or not (sheet := find_sheet(evaluator)):
            raise
    else:
        good = normal.shared_size > _GOOD_OVERLAP * logs.size or logs.size < FEWEST_FITTED
        if good or not (sheet := find_sheet(evaluator)):
            return normal
    every = slice(None, None, -(-logs.size // _MOST_BRIDGED))
    points, old, new = np.concatenate(points[:, every]), logs[:, every].copy(), []
    with np.errstate(all="ignore"):
        for atlas, rows in _halves(sheet, points, rng):
            old.flat[rows] -= atlas.log_density(points[rows])
            weights = atlas.propose(len(rows), target, rng, thin=False)[1]
            new.append(rng.permutation(np.r_[weights, np.full(len(rows) - len(weights), -np.inf)]))
    draws, proposals = (Ratios(x, np.zeros(x.shape)) for x in (old, np.concatenate(new)[None]))
    return Overlap(draws, proposals, points.shape[1])
