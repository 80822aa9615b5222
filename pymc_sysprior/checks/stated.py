"""The distribution that a system prior states for each element of its statistic."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_sysprior._compat.graphs import substitute
from pymc_sysprior.checks.tabulation import LogDensity, Table, tabulate, tabulate_integers
from pymc_sysprior.draws.expressions import observations, parameters_of
from pymc_sysprior.evaluation import BatchedFunction
from pymc_sysprior.priors.operands import fixed_value
from pymc_sysprior.priors.terms import SystemPrior

# Each element is tabulated on its own, and the margins of a joint normal need every pair.
MAX_ELEMENTS = 200
_MAX_JOINT_ELEMENTS = 50

# Maps rows of flattened values of the statistic to log densities.
Joint = Callable[[np.ndarray], np.ndarray]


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
