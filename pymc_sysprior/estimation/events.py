"""Statements on a VAR's shocks at given dates, and their probability before the data are seen.

The probability is a mean over fixed quasi-random shocks. One shock's size against the others' is
integrated out exactly, since every statement holds for an interval of that ratio. The result is
therefore continuous in the parameters, and keeps its relative precision where it is tiny, which is
where its inverse matters as a weight.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
import scipy.stats
from pytensor.tensor import TensorVariable
from scipy.special import betaln, ndtri

from pymc_sysprior.kernels.interpolation import interpolate
from pymc_sysprior.kernels.linalg import product
from pymc_sysprior.statistics.guards import square_root

# How each claim combines the other shocks' absolute contributions, and on which side of that the
# shock's own lies.
CLAIMS = {
    "largest": (pt.max, 1),
    "overwhelming": (pt.sum, 1),
    "smallest": (pt.min, -1),
    "negligible": (pt.sum, -1),
}
# Stands for a ratio of zero, and its inverse for one without a bound.
_TINY = np.float64(1e-100)
# The log odds of the ratio are straight in its log well within this range.
_LOG_RATIOS = np.linspace(-12, 12, 769)


class Sign(NamedTuple):
    """A shock has this sign at a date."""

    shock: int
    dates: tuple[Hashable]
    sign: int


class Contribution(NamedTuple):
    """A claim on what a shock's values at these successive dates add to a variable at the last."""

    shock: int
    dates: tuple[Hashable, ...]
    variable: int
    claim: str


Event = Sign | Contribution


def contributions(event: Contribution, responses: TensorVariable, shocks: Any) -> TensorVariable:
    """Return each shock's absolute contribution, given ``(..., date, shock)`` for its dates."""
    return pt.abs((responses[: len(event.dates), event.variable][::-1] * shocks).sum(axis=-2))


def margin(event: Contribution, sizes: TensorVariable) -> TensorVariable:
    """Return by how much a claim holds, as a share of all absolute contributions."""
    combine, side = CLAIMS[event.claim]
    others = sizes[np.delete(np.arange(sizes.type.shape[-1]), event.shock)]
    return side * (sizes[event.shock] - combine(others)) / sizes.sum()


def linked(events: Sequence[Event]) -> list[list[Event]]:
    """Split events into groups that share no date, and are therefore independent."""
    groups: list[list[Event]] = []
    for event in events:
        near = [g for g in groups if any(set(event.dates) & set(x.dates) for x in g)]
        groups = [g for g in groups if g not in near] + [[*(x for g in near for x in g), event]]
    return groups


def _log_odds_above(ratios: TensorVariable, own: int, others: int) -> TensorVariable:
    """Return the log odds that the ratio of two χ variables with these degrees exceeds a value."""
    a, b, squares = own / 2, others / 2, np.exp(2 * _LOG_RATIOS)
    with np.errstate(divide="ignore"):
        above = scipy.stats.beta.logcdf(1 / (1 + squares), b, a)
        below = scipy.stats.beta.logcdf(squares / (1 + squares), a, b)
    density = np.log(2) + a * np.log(squares) - (a + b) * np.log1p(squares) - betaln(a, b)
    known = np.isfinite(above + below)
    above, below, density = (x[None, known] for x in (above, below, density))
    logs = pt.log(pt.clip(ratios, _TINY, 1 / _TINY))[None]
    return interpolate(logs, _LOG_RATIOS[known], above - below, -np.exp(density - above - below))[0]


def _limits(event: Contribution, sizes: TensorVariable, pivot: int) -> tuple[list, list]:
    """Return lower and upper limits on a factor for the pivot's size, at which a claim holds."""
    (combine, side), unit = CLAIMS[event.claim], sizes[:, pivot] + _TINY
    rest = sizes[:, np.setdiff1d(np.arange(sizes.type.shape[-1]), [pivot, event.shock])]
    if event.shock == pivot:
        limits = [combine(rest, axis=1) / unit]
        return (limits, []) if side > 0 else ([], limits)
    own, closed = sizes[:, event.shock], []
    if combine is pt.sum:
        own = own - rest.sum(axis=1)
    elif sizes.type.shape[-1] > 2:
        closed = [pt.switch(side * (own - combine(rest, axis=1)) >= 0, 1 / _TINY, 0.0)]
    return ([], [own / unit, *closed]) if side > 0 else ([own / unit], closed)


def log_probability(
    group: Sequence[Event], responses: TensorVariable, simulations: int
) -> TensorVariable:
    """Return that of linked events, of which some are claims, under standard normal shocks.

    ``responses`` is shaped ``(horizon, variable, shock)``.
    """
    signs = [x for x in group if isinstance(x, Sign)]
    claims = [x for x in group if isinstance(x, Contribution)]
    n, pivot = responses.type.shape[-1], claims[0].shock
    log_signs = -len(signs) * np.log(2)
    if len({x.shock for x in signs}) == len(signs):
        # No claim changes when a shock changes its sign at all dates.
        signs = []
    if len(claims) == 1 and not signs and len(claims[0].dates) > 1:
        # The contributions are independent normals, as those of a single date are.
        responses = square_root(pt.sqr(responses[: len(claims[0].dates)]).sum(axis=0))[None]
        claims = [claims[0]._replace(dates=claims[0].dates[:1])]
    dates = list(dict.fromkeys(date for x in claims for date in x.dates))
    sobol = scipy.stats.qmc.Sobol(len(dates) * n, seed=0, bits=52)
    shocks = ndtri(sobol.random_base2((simulations - 1).bit_length())).reshape(-1, len(dates), n)
    for shock, (date,), sign in signs:
        shocks[:, dates.index(date), shock] = sign * np.abs(shocks[:, dates.index(date), shock])
    is_own, squares = np.arange(n) == pivot, np.square(shocks).sum(axis=1, keepdims=True)
    others = squares[..., ~is_own].sum(axis=-1, keepdims=True)
    shocks /= np.sqrt(np.where(is_own, squares, others))

    lower: list[TensorVariable] = []
    upper: list[TensorVariable] = []
    for event in claims:
        own = shocks[:, [dates.index(date) for date in event.dates]]
        low, high = _limits(event, _simulated_contributions(event, responses, own), pivot)
        lower, upper = lower + low, upper + high
    degrees, chances = (len(dates), len(dates) * (n - 1)), []
    for limits, tightest, side in ((lower, pt.max, 1), (upper, pt.min, -1)):
        if limits:
            limit = limits[0] if len(limits) == 1 else tightest(pt.stack(limits), axis=0)
            limit = pt.specify_shape(limit, len(shocks))
            chances.append(pt.sigmoid(side * _log_odds_above(limit, *degrees)))
    chance = chances[0] if len(chances) == 1 else pt.maximum(chances[0] + chances[1] - 1, 0)
    # Where claims pull both ways, there may be no simulated shocks at all that meet them.
    floor = 0.5 / len(shocks) if len(chances) > 1 or len({x.shock for x in claims}) > 1 else 0.0
    return log_signs + pt.log(pt.maximum(chance.mean(), floor))


def _simulated_contributions(
    event: Contribution, responses: TensorVariable, shocks: np.ndarray
) -> TensorVariable:
    """Do what `contributions` does for many shocks, as one product of matrices."""
    count, dates, n = shocks.shape
    effects = responses[:dates, event.variable][::-1, :, None] * np.eye(n)
    effects = pt.specify_shape(effects.reshape((dates * n, n)), (dates * n, n))
    return pt.abs(product(pt.constant(shocks.reshape(count, -1)), effects))
