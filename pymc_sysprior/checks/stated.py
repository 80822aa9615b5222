"""The distribution that a system prior states for each element, tabulated from its log density."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_sysprior._compat.graphs import substitute
from pymc_sysprior.draws.expressions import observations, parameters_of
from pymc_sysprior.evaluation import BatchedFunction
from pymc_sysprior.priors.operands import fixed_value
from pymc_sysprior.priors.terms import SystemPrior

LogDensity = Callable[[np.ndarray], np.ndarray]

# Four points in each decade find a density of any scale, which refinement then resolves.
_STEPS = 10.0 ** np.arange(-30, 30.1, 0.25)
# Halving a cell so often takes it from 1e30 to 1e-6; if that is not enough, the density has a pole.
_MAX_REFINEMENTS = 120
_MAX_POINTS = 50_000
_INTEGER_REACH = 20_000
# Each element is tabulated on its own, and the margins of a joint normal need every pair.
MAX_ELEMENTS = 200
_MAX_JOINT_ELEMENTS = 50

# Maps rows of flattened values of the statistic to log densities.
Joint = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Table:
    """Density (or mass, if ``discrete``) and distribution function at increasing points.

    ``positive`` marks the points of the support, where ``density`` may yet underflow.
    """

    points: np.ndarray
    density: np.ndarray
    cumulative: np.ndarray
    mean: float
    positive: np.ndarray
    discrete: bool = False

    def cdf(self, values: Any) -> np.ndarray:
        """Return the probability of at most each value."""
        if self.discrete:
            return np.r_[0, self.cumulative][np.searchsorted(self.points, values, side="right")]
        return np.interp(values, self.points, self.cumulative)

    def quantile(self, probabilities: Any) -> np.ndarray:
        """Invert `cdf`."""
        if self.discrete:
            return self.points[np.searchsorted(self.cumulative[:-1], probabilities)]
        return np.interp(probabilities, self.cumulative, self.points)

    def describe(self, prob: float) -> tuple[float, ...]:
        """Return the mean and the central interval."""
        return self.mean, *self.quantile([(1 - prob) / 2, (1 + prob) / 2])

    def admits(self, values: np.ndarray) -> np.ndarray:
        """Tell whether values lie in the support."""
        return np.interp(values, self.points, self.positive) > 0.5

    def distance(self, values: np.ndarray) -> float:
        """Return the Kolmogorov distance of draws: the largest gap between the two CDFs."""
        points, counts = np.unique(values, return_counts=True)
        reached = np.cumsum(counts) / len(values)
        own = self.cdf(points)
        before = self.cdf(points - 0.5) if self.discrete else own
        return float(max(np.max(reached - own), np.max(before - reached + counts / len(values))))


def _search_grid(lower: float, upper: float, anchors: np.ndarray) -> np.ndarray:
    """Return points at every scale around the bounds, zero and the middle of the anchors."""
    centres = [x for x in (lower, upper, 0.0, np.median(anchors)) if np.isfinite(x)]
    points = np.r_[anchors, np.add.outer(centres, np.r_[-_STEPS, _STEPS]).ravel()]
    return np.unique(points[(points > lower) & (points < upper)])


def tabulate(
    log_density: LogDensity, lower: float, upper: float, anchors: np.ndarray
) -> Table | None:
    """Integrate by the trapezoid rule, halving cells as needed. None if the integral is infinite.

    ``anchors`` are values at which the density is likely to be positive.
    """
    points = _search_grid(lower, upper, anchors)
    logs = log_density(points)
    if not np.isfinite(logs).any():
        return None
    for _ in range(_MAX_REFINEMENTS):
        density, widths = np.exp(logs - logs.max()), np.diff(points)
        masses = widths * (density[1:] + density[:-1]) / 2
        errors = np.maximum(widths * np.abs(np.diff(density)), 1e-3 * masses)
        middles = points[:-1] + widths / 2
        coarse = (errors > 2e-6 * masses.sum()) & (middles > points[:-1]) & (middles < points[1:])
        if not coarse.any() or len(points) > _MAX_POINTS:
            break
        at = np.flatnonzero(coarse) + 1
        points = np.insert(points, at, middles[coarse])
        logs = np.insert(logs, at, log_density(middles[coarse]))
    else:
        return None
    # Mass that is still there at the ends of the grid goes on beyond them.
    reach = np.minimum(middles - lower, upper - middles) / np.maximum(np.abs(middles), 1e-12)
    if masses[(np.abs(middles) > 1e25) | (reach < 1e-14)].sum() > 1e-3 * masses.sum():
        return None
    moments = np.abs(middles) * masses
    has_mean = moments[np.abs(middles) > 1e20].sum() <= 1e-3 * moments.sum()
    total = masses.sum()
    mean = middles @ masses / total if has_mean else np.nan
    cumulative = np.r_[0, np.cumsum(masses)] / total
    return Table(points, density / total, cumulative, float(mean), logs > -np.inf)


def tabulate_integers(
    log_density: LogDensity, lower: float, upper: float, anchors: np.ndarray
) -> Table | None:
    """Sum over the integers around the anchors. None if mass remains at the ends."""
    centre = np.round(np.median(anchors))
    first, last = np.ceil(lower), np.floor(upper)
    points = np.arange(max(first, centre - _INTEGER_REACH), min(last, centre + _INTEGER_REACH) + 1)
    logs = log_density(points)
    if not np.isfinite(logs).any():
        return None
    masses = np.exp(logs - logs.max())
    masses /= masses.sum()
    if (points[0] > first and masses[0] > 1e-12) or (points[-1] < last and masses[-1] > 1e-12):
        return None
    mean = float(points @ masses)
    return Table(points, masses, np.cumsum(masses), mean, logs > -np.inf, discrete=True)


@dataclass(frozen=True)
class Stated:
    """What a system prior says about one element.

    Attributes
    ----------
    table : Table or None
        The density, with its weight and bounds, scaled to integrate to one.
    reason : str
        Why there is no table.
    lower, upper : float
        The ends of the support. For soft bounds alone, those bounds.
    joint : bool
        Whether the table is the margin of a joint density.
    bounds_only, soft : bool
        Whether ``lower`` and ``upper`` are all that was stated, and then whether they are soft.
    """

    table: Table | None
    reason: str = ""
    lower: float = -np.inf
    upper: float = np.inf
    joint: bool = False
    bounds_only: bool = False
    soft: bool = False


def stated_elements(prior: SystemPrior, values: np.ndarray, model: pm.Model) -> list[Stated]:
    """Describe each element. ``values`` are draws of the statistic, best feasible ones."""
    shape = values.shape[1:]
    size = int(np.prod(shape))
    if prior.statistic is None:
        return [Stated(None, "it is a marked Potential, with no statistic")] * size
    boolean = prior.statistic.dtype == "bool"
    lower = _fixed_bound(prior.lower, 0 if boolean else -np.inf, np.maximum, shape)
    upper = _fixed_bound(prior.upper, 1 if boolean else np.inf, np.minimum, shape)

    def undefined(reason: str) -> list[Stated]:
        only = prior.is_indicator and not boolean
        return [
            Stated(None, reason, *ends, bounds_only=only) for ends in zip(lower, upper, strict=True)
        ]

    if prior.is_indicator:
        return undefined("it is a condition" if boolean else "it has bounds but no density")
    if not prior.has_density:
        reason = "it has soft bounds but no density"
        lower = _fixed_bound(prior.stated_lower, -np.inf, np.maximum, shape)
        upper = _fixed_bound(prior.stated_upper, np.inf, np.minimum, shape)
        edges = zip(lower, upper, strict=True)
        return [Stated(None, reason, a, b, bounds_only=True, soft=True) for a, b in edges]
    argument = pt.tensor(dtype=prior.argument.dtype, shape=shape)  # type: ignore[union-attr]
    graph = substitute([prior.stated_log_density], {prior.argument: argument})[0]
    if names := sorted(x.name for x in parameters_of([graph], model)):
        return undefined(f"its density depends on the parameters {names}")
    if size > MAX_ELEMENTS:
        return undefined(f"it has more than {MAX_ELEMENTS} elements")
    rows = values.reshape(len(values), size).astype(float)
    rows = rows[np.isfinite(rows).all(axis=1)]
    if not len(rows):
        return undefined("its statistic is NaN at every draw")
    joint = _joint(argument, substitute([graph], observations([graph], model))[0], rows)
    logs = joint(rows)
    if size > 1 and not np.isfinite(logs).any():
        return undefined("no draw satisfies it")
    base = rows[np.argmax(logs)]
    anchors = np.quantile(rows, np.linspace(0, 1, 201), axis=0).T
    slices = [_slice(joint, base, element) for element in range(size)]

    method = tabulate if argument.dtype.startswith("float") else tabulate_integers
    tables = [method(*each) for each in zip(slices, lower, upper, anchors, strict=True)]
    proper = [table for table in tables if table is not None]
    if len(proper) < size:
        reason = "its density cannot be scaled to integrate to one"
        return undefined(reason if size == 1 else f"{reason}, element by element")
    if size == 1 or _is_product(joint, slices, proper, base):
        return [Stated(t, "", *ends) for t, *ends in zip(proper, lower, upper, strict=True)]
    return _normal_margins(joint, proper) or undefined("its density is joint, and not normal")


def _fixed_bound(graph: Variable, default: float, tighter: np.ufunc, shape: tuple) -> np.ndarray:
    value = fixed_value(graph)
    return np.broadcast_to(default if value is None else tighter(value, default), shape).ravel()


def _joint(argument: Variable, graph: Variable, rows: np.ndarray) -> Joint:
    shape = (-1, *argument.type.shape)
    function = BatchedFunction([argument], [graph], [rows[:4].reshape(shape)])
    return lambda values: function(values.reshape(shape))[0]


def _slice(joint: Joint, base: np.ndarray, element: int) -> LogDensity:
    def log_density(values: np.ndarray) -> np.ndarray:
        rows = np.tile(base, (len(values), 1))
        rows[:, element] = values
        return joint(rows)

    return log_density


def _is_product(
    joint: Joint, slices: list[LogDensity], tables: list[Table], base: np.ndarray
) -> bool:
    """Tell whether the elements are independent, by trying values from all of their ranges."""
    rng = np.random.default_rng(0)
    rows = np.column_stack([table.quantile(rng.uniform(1e-3, 1 - 1e-3, 500)) for table in tables])
    level = joint(base[None])[0]
    parts = sum(one(column) - level for one, column in zip(slices, rows.T, strict=True))
    return bool(np.allclose(joint(rows) - level, parts, rtol=1e-7, atol=1e-6))


def _normal_margins(joint: Joint, conditionals: list[Table]) -> list[Stated] | None:
    """Return the margins of a joint log density if it is quadratic, and otherwise None."""
    size = len(conditionals)
    if size > _MAX_JOINT_ELEMENTS or conditionals[0].discrete:
        return None
    low, centre, high = np.array([t.quantile([0.16, 0.5, 0.84]) for t in conditionals]).T
    scale, unit = (high - low) / 2, np.eye(size)
    level = joint(centre[None])[0]

    def rise(steps: np.ndarray) -> np.ndarray:
        return joint(centre + scale * steps) - level

    with np.errstate(invalid="ignore"):
        up, down = rise(unit), rise(-unit)
        pairs = rise(np.array([a + b for a, b in itertools.product(unit, unit)]))
        precision = np.add.outer(up, up) - pairs.reshape(size, size)
    if not np.isfinite(precision).all() or np.linalg.eigvalsh(precision)[0] < 1e-8:
        return None
    covariance = np.linalg.inv(precision)
    mode = covariance @ (up - down) / 2
    noise = 2 * np.random.default_rng(0).normal(size=(500, size))
    with np.errstate(invalid="ignore"):
        fall = rise(mode + noise @ np.linalg.cholesky(covariance).T) - rise(mode[None])
    if not np.allclose(fall, -(noise**2).sum(axis=1) / 2, rtol=1e-5, atol=1e-5):
        return None
    moments = zip(centre + scale * mode, scale * np.sqrt(np.diag(covariance)), strict=True)
    return [Stated(_normal_table(*pair), joint=True) for pair in moments]


def _normal_table(mean: float, sd: float) -> Table | None:
    return tabulate(lambda x: -(((x - mean) / sd) ** 2) / 2, -np.inf, np.inf, np.array([mean]))
