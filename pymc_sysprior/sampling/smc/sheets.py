"""The thin, curved sheet to which tight system priors confine the parameters."""

from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from scipy.special import softmax

from pymc_sysprior._compat.graphs import substitute
from pymc_sysprior._compat.models import has_constant, log_known_mass
from pymc_sysprior.evaluation import BatchedFunction, CannotDrawError, Evaluator, PointFunction
from pymc_sysprior.priors.operands import fixed_value
from pymc_sysprior.priors.terms import SystemPrior
from pymc_sysprior.sampling.smc.particles import effective_size

# An element is tight if its stated width is below this share of its marginal spread, and less
# than this share of the marginal draws give it one and the same value.
_TIGHT, _MOST_TIES = 0.4, 0.05
# A sheet that holds more of the marginal prior than this is thick enough for Metropolis steps.
_THIN = 0.05
# So many marginal draws tell that. No fitted proposal serves for more parameters than these.
_PILOT, _MOST_PARAMETERS = 400, 50
# A stated density is located on a grid of so many points, which closes in on it so many times.
_GRID, _ZOOMS, _MOST_ELEMENTS = 400, 6, 100
# A log density that dips by this much between two peaks has no single centre.
_DIP = 2.0
# The search for the sheet may go so many scales of its axes, and as far in one step.
_SLACK = 4.0
# After a step of fewer stated widths than this, the next would be too short to matter.
_ARRIVED, _MOST_STEPS = 3.0, 14
# The step of a finite difference, in the scale of an axis.
_STEP = 1e-6
# This limit on a slope keeps a precision regular in floating point.
_STEEPEST = 1e6


def _stated(prior: SystemPrior, values: np.ndarray) -> np.ndarray:
    """Return the centre and the width of each element's density, given draws of the statistic.

    Five widths to either side hold nearly all of it. With several peaks the width is infinite.
    """
    stand_in, shape = prior.argument.type(), values.shape[1:]  # type: ignore[union-attr]
    graph = substitute([prior.log_density], {prior.argument: stand_in})
    density = BatchedFunction([stand_in], graph, [values[:2]])
    ends = [(fixed_value(prior.lower), -np.inf), (fixed_value(prior.upper), np.inf)]
    bounds = [np.broadcast_to(free if x is None else x, shape).ravel() for x, free in ends]
    low, high = np.quantile(values.reshape(len(values), -1), [0.05, 0.95], axis=0)
    reach = 10 * (high - low)
    low = np.maximum(np.clip(low, *bounds) - reach, bounds[0])
    high = np.minimum(np.clip(high, *bounds) + reach, bounds[1])
    centre, width, single = (low + high) / 2, np.zeros(len(low)), high > low
    for i in np.tile(np.flatnonzero(single), _ZOOMS):
        grid, spacing = np.tile(centre, (_GRID, 1)), (high[i] - low[i]) / _GRID
        grid[:, i] = low[i] + spacing * (np.arange(_GRID) + 0.5)
        [logs] = density(grid.reshape(-1, *shape))
        ridges = np.minimum(np.maximum.accumulate(logs), np.maximum.accumulate(logs[::-1])[::-1])
        single[i] &= np.isfinite(logs.max()) and not np.any(logs < ridges - _DIP)
        if single[i]:
            ranks = np.searchsorted(softmax(logs).cumsum(), [1e-4, 0.16, 0.5, 0.84, 1 - 1e-4])
            first, below, centre[i], above, last = grid[ranks, i]
            low[i], high[i] = first - spacing, last + spacing
            width[i] = max(above - below + spacing, 0.4 * max(last - centre[i], centre[i] - first))
    return np.array([centre, np.where(single, width / 2, np.inf)])


@dataclass(frozen=True)
class Sheet:
    """The points at which the tight elements of some statistics are near their ``centre``.

    It holds about the ``share`` of the marginal prior that rejection would accept. The log of that
    prior's integral, ``log_marginal_mass``, is zero unless a model file has cut a density off.
    """

    names: tuple[str, ...]
    statistics: PointFunction
    centre: np.ndarray
    width: np.ndarray
    share: float
    log_marginal_mass: float

    def misses(self, points: np.ndarray) -> np.ndarray:
        """Return how many widths each tight element is from its centre."""
        return (self.statistics(points)[0] - self.centre) / self.width

    def slopes(self, points: np.ndarray, axes: np.ndarray, misses: np.ndarray) -> np.ndarray:
        """Return the change of the ``misses`` along each column of ``axes``, as rows."""
        moved = self.misses(points[:, None] + _STEP * axes.swapaxes(-1, -2))
        return np.nan_to_num((moved - misses[:, None]) / _STEP).clip(-_STEEPEST, _STEEPEST)

    def around(self, points: np.ndarray) -> "Sheet":
        """Return the sheet as draws show it, since other terms pull it from where it was stated."""
        [values] = self.statistics(points)
        width = np.maximum(self.width, values.std(axis=0))
        return replace(self, centre=values.mean(axis=0), width=width)

    def find(
        self, origins: np.ndarray, axes: np.ndarray, slopes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return v at which ``origins + axes @ v`` is on the sheet, and the precision of v there.

        The steps are Gauss and Newton's. Each corrects the guessed ``slopes`` by Broyden's rule,
        and one that comes no nearer is halved. Where a statistic does not exist, v is zero.
        """
        count, size = len(origins), axes.shape[-1]
        if not count * size:
            return np.zeros((count, size)), np.zeros((count, size, size))
        v, misses, damping = np.zeros((count, size)), self.misses(origins), np.ones((count, 1))
        exists = np.isfinite(misses).all(axis=1)
        misses[~exists], rows = 0.0, np.flatnonzero(exists)

        def at(rows: np.ndarray, v: np.ndarray) -> np.ndarray:
            return origins[rows] + (axes[rows] @ v[..., None])[..., 0]

        for _ in range(_MOST_STEPS):
            step, precision = _step(v[rows], misses[rows], slopes[rows])
            far = np.einsum("ni,nij,nj->n", step, precision, step) > _ARRIVED**2
            if not len(rows := rows[far]):
                break
            step = step[far] * damping[rows]
            new = self.misses(at(rows, v[rows] + step))
            surprise = np.nan_to_num(new - misses[rows] - (step[:, None] @ slopes[rows])[:, 0])
            change = (step / np.square(step).sum(axis=1)[:, None])[..., None] * surprise[:, None]
            slopes[rows] = (slopes[rows] + change).clip(-_STEEPEST, _STEEPEST)
            nearer = _distance(v[rows] + step, new) < _distance(v[rows], misses[rows])
            damping[rows] = np.minimum(damping[rows] * np.where(nearer, 2, 0.5)[:, None], 1)
            v[rows[nearer]], misses[rows[nearer]] = (v[rows] + step)[nearer], new[nearer]
        if len(rows := np.flatnonzero(exists)):
            slopes[rows] = self.slopes(at(rows, v[rows]), axes[rows], misses[rows])
        step, precision = _step(v, misses, slopes)
        return v + step, precision


def _distance(v: np.ndarray, misses: np.ndarray) -> np.ndarray:
    return np.square(misses).sum(axis=1) + np.square(v / _SLACK).sum(axis=1)


def _step(v: np.ndarray, misses: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the step that would minimise `_distance` if the slopes held, and the curvature."""
    precision = slopes @ slopes.swapaxes(1, 2) + np.eye(v.shape[1]) / _SLACK**2
    step = -np.linalg.solve(precision, slopes @ misses[..., None] + v[..., None] / _SLACK**2)[
        ..., 0
    ]
    return step / np.maximum(np.linalg.norm(step, axis=1) / _SLACK, 1)[:, None], precision


def find_sheet(evaluator: Evaluator) -> Sheet | None:
    """Return the sheet of a model's system priors if it is thin, and can be given a density.

    That takes real parameters, whose marginal priors are normalised and can be drawn from.
    """
    model, terms, layout = evaluator.model, evaluator.terms, evaluator.layout
    priors = [
        x
        for x in terms.system
        if getattr(x.statistic, "dtype", "") == "float64"
        and {*model.basic_RVs}.isdisjoint(
            ancestors([x.log_density, x.lower, x.upper], [x.argument])
        )
    ]
    if not priors or layout.discrete.any() or layout.size > _MOST_PARAMETERS:
        return None
    if not all(x in model.free_RVs and has_constant(x, model) for x in terms.marginal):
        return None
    try:
        pilot = evaluator.draw_marginal(_PILOT, np.random.default_rng(0))
    except CannotDrawError:
        return None
    if (logs := evaluator.system(pilot)).max() > -np.inf and effective_size(
        logs
    ) > 3 * _THIN * _PILOT:
        return None
    graphs, names, parts, distances = [], [], [], np.zeros(_PILOT)
    draws = evaluator.evaluate([x.statistic for x in priors], pilot)
    for prior, values in zip(priors, draws, strict=True):
        flat = values.reshape(_PILOT, -1)
        exists = np.isfinite(flat).all(axis=1)
        if exists.mean() < 0.1 or not 0 < flat.shape[1] <= _MOST_ELEMENTS:
            continue
        centre, width = _stated(prior, values[exists])
        spread = np.subtract(*np.quantile(flat[exists], [0.95, 0.05], axis=0)) / 3.3
        # A statistic that has one value over a whole region has no slope to follow there.
        rounded = np.round(flat[exists] / width, 6).T
        ties = np.array([np.unique(x, return_counts=True)[1].max() / len(x) for x in rounded])
        if len(tight := np.flatnonzero((width < _TIGHT * spread) & (ties < _MOST_TIES))):
            graphs.append(prior.statistic.ravel()[tight])  # type: ignore[union-attr]
            names.append(prior.name)
            parts.append([centre[tight], width[tight]])
            distances += np.square((flat - centre)[:, tight] / width[tight]).sum(axis=1)
    if not graphs or (share := np.nan_to_num(np.exp(-distances / 2)).mean()) > _THIN:
        return None
    statistics = evaluator.function([pt.concatenate(graphs)])
    centre, width = np.hstack(parts)
    return Sheet(tuple(names), statistics, centre, width, float(share), log_known_mass(model))
