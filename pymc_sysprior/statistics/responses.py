"""Statistics of the responses to shocks, up to a horizon or over all of them."""

import numbers
from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable

from pymc_sysprior.kernels.limits import LIMIT, NOISE, SUM, limits
from pymc_sysprior.kernels.peaks import HALF_LIFE, PEAK, peaks
from pymc_sysprior.kernels.responses import propagate
from pymc_sysprior.kernels.solve.roots import MODULUS, TRANSITORY
from pymc_sysprior.statistics.arguments import (
    Selection,
    Selector,
    as_flag,
    as_horizon,
    drop_axes,
    select_axes,
    whole_axis,
)
from pymc_sysprior.statistics.guards import NAN, guard, ratio
from pymc_sysprior.statistics.stationarity import finish, stable, without_unit_roots
from pymc_sysprior.systems.base import System
from pymc_sysprior.systems.multivariate import VAR
from pymc_sysprior.systems.univariate import ARMA


def without_rounding(
    value: TensorVariable,
    system: System,
    variables: Selection,
    shocks: Selection,
    arrange: Callable[[TensorVariable], TensorVariable] = lambda x: x[..., None, :, :],
) -> TensorVariable:
    """Set to zero what rounding has left in a second moment of responses that cancel.

    ``arrange`` is given which responses are zero at all horizons, ``(variable, shock)``, and
    returns which entries of the value are. By default the value has one more axis before those.
    """
    if not hasattr(system, "states"):
        return value
    # By the theorem of Cayley and Hamilton, later responses are combinations of these.
    steps = len(getattr(system, "lagged", system.states)) + 1
    impact, design = shocks.take(system.impact, -1), variables.take(system.design, -2)
    unmoved = pt.eq(propagate(system.lags, impact, design, steps), 0).all(axis=-3)
    return pt.switch(arrange(unmoved) & ((value > 0) | (value < 0)), 0.0, value)


def impulse_response(
    system: System,
    horizon: int,
    cumulative: bool = False,
    *,
    variable: Selector = None,
    shock: Selector = None,
) -> TensorVariable:
    """Response to a shock of one standard deviation, from impact to ``horizon`` periods later.

    It exists for unit roots and explosive systems too, and is NaN only where it overflows.

    Parameters
    ----------
    system : AR, ARMA, VAR or StateSpace
    horizon : int
        Last horizon, from 0 to 100,000.
    cumulative : bool, default False
        Sum the responses up to each horizon.
    variable, shock : str, int or list, optional
        A name or index drops that axis; a list keeps it.

    Returns
    -------
    TensorVariable
        Shape ``(..., horizon + 1, variable, shock)``.

    Examples
    --------
    >>> sysprior.impulse_response(sysprior.AR([0.5], sigma=2), 3).eval()
    array([2.  , 1.  , 0.5 , 0.25])
    """
    variables, shocks = select_axes(system, variable, shock)
    steps = as_horizon(system, horizon) + 1
    # The cumulative response to an impulse is the response to a shock that stays.
    staying = pt.ones((steps, len(shocks.positions))) if as_flag(cumulative) else None
    impact = shocks._replace(length=len(system.shocks)).take(system.named_impact, -1)
    if steps == 1 and isinstance(system, VAR) and not isinstance(system.impact, Constant):
        # A sampler need not move the coefficients for a prior on this.
        responses = guard(impact)[..., None, :, :]
    else:
        # All variables are computed, so that priors on different ones share the recursion.
        responses = propagate(system.lags, impact, system.design, steps, staying)
    value = system.broadcast(variables.take(responses, -2), 3)
    return drop_axes(value, whole_axis("horizon", range(steps)), variables, shocks)


def fevd(
    system: System, horizon: int, *, variable: Selector = None, shock: Selector = None
) -> TensorVariable:
    """Each shock's share in the variance of the errors of forecasts 1 to ``horizon`` periods ahead.

    With ψ the impulse responses, entry h is Σₜ ψₜ² over t ≤ h for one shock, divided by the same
    for all shocks. Shares lie in [0, 1] and add up to 1; observation noise is left out. They exist
    for unit roots, and are NaN while no shock has yet reached the variable.

    Parameters
    ----------
    system : AR, ARMA, VAR or StateSpace
    horizon : int
        Number of horizons, from 1 to 100,000.
    variable, shock : str, int or list, optional
        A name or index drops that axis; a list keeps it.

    Returns
    -------
    TensorVariable
        Shape ``(..., variable, horizon, shock)``, as in statsmodels.

    Examples
    --------
    >>> var = sysprior.VAR([[[0.0, 0.0], [1.0, 0.0]]], variables=["output", "inflation"])
    >>> sysprior.fevd(var, 2, variable="inflation", shock="output").eval()
    array([0. , 0.5])
    """
    variables, shocks = select_axes(system, variable, shock)
    steps = as_horizon(system, horizon, minimum=1)
    responses = variables.take(propagate(system.lags, system.impact, system.design, steps), -2)
    parts = pt.cumsum(responses**2, axis=-3)
    shares = ratio(shocks.take(parts, -1), parts.sum(axis=-1, keepdims=True))
    value = pt.swapaxes(system.broadcast(shares, 3), -3, -2)
    return drop_axes(value, variables, whole_axis("horizon", range(1, steps + 1)), shocks)


def _from_limits(
    system: System, row: int, variables: Selection, shocks: Selection
) -> TensorVariable:
    table = limits(*system.companion, system.projector)[..., row, :, :]
    return shocks.take(variables.take(table, -2), -1)


def _limit(system: System, cumulative: bool, *axes: Selection) -> TensorVariable:
    return _from_limits(system, SUM if cumulative else LIMIT, *axes)


def long_run_response(
    system: System, cumulative: bool = True, *, variable: Selector = None, shock: Selector = None
) -> TensorVariable:
    """Limit of the cumulative impulse response, or of the response itself.

    For a stationary VAR it is (I − ΣAᵢ)⁻¹B, statsmodels' orthogonalised long-run effect. With unit
    or explosive roots each entry is judged alone: it is NaN if that response has no limit.

    Parameters
    ----------
    system : AR, ARMA, VAR or StateSpace
    cumulative : bool, default True
        True gives the sum of the responses, which is the lasting effect on the level of a variable
        in differences. False gives the lasting effect on the variable itself, which is zero without
        a unit root.
    variable, shock : str, int or list, optional
        A name or index drops that axis; a list keeps it.

    Returns
    -------
    TensorVariable
        Shape ``(..., variable, shock)``.

    Examples
    --------
    >>> sysprior.long_run_response(sysprior.AR([0.75])).eval()
    array(4.)
    >>> sysprior.long_run_response(sysprior.AR([1.5, -0.5]), cumulative=False).eval().round(6)
    np.float64(2.0)
    """
    variables, shocks = select_axes(system, variable, shock)
    if (
        as_flag(cumulative)
        and isinstance(system, ARMA)
        and system.theta is None
        and not system.unit_roots
    ):
        # No moving average can cancel a root, so the sum exists only under stationarity.
        total = ratio(system.sigma, pt.switch(stable(system), 1 - system.phi.sum(axis=-1), NAN))
        return finish(system, total[..., None, None], variables, shocks)
    limit = _limit(system, cumulative, variables, shocks)
    return drop_axes(system.broadcast(limit, 2), variables, shocks)


def _peak_statistic(
    row: int, system: System, horizon: int | None, cumulative: bool, *axes: Selection
) -> TensorVariable:
    variables, shocks = axes
    parts = (system.lags, shocks.take(system.impact, -1), variables.take(system.design, -2))
    if horizon is not None:
        value = peaks(*parts, cumulative, as_horizon(system, horizon))[..., row, :, :]
    else:
        limit = _limit(system, cumulative, variables, shocks)
        reach = limit, _from_limits(system, NOISE, *axes), system.roots[..., TRANSITORY, MODULUS]
        offset = None
        if system.unit_roots:
            # A response that has a limit is that limit plus what dies out. Followed in the whole
            # system, its rounding errors would grow with the unit roots.
            transition, impact, design = without_unit_roots(system)
            parts = (transition, shocks.take(impact, -1), variables.take(design, -2))
            offset = None if cumulative else limit
        value = peaks(*parts, cumulative, reach, offset)[..., row, :, :]
        if row == PEAK:
            value = pt.switch(pt.abs(limit) > pt.abs(value), limit, value)
    return drop_axes(system.broadcast(value, 2), variables, shocks)


def peak_response(
    system: System,
    horizon: int | None = None,
    cumulative: bool = False,
    *,
    variable: Selector = None,
    shock: Selector = None,
) -> TensorVariable:
    """The impulse response that is largest in absolute value, with its sign.

    Without ``horizon`` all horizons count: the peak of a response that keeps rising is its limit,
    and it is NaN if there is none.

    Parameters
    ----------
    system : AR, ARMA, VAR or StateSpace
    horizon : int, optional
        Look no further than this.
    cumulative : bool, default False
        Use the cumulative response.
    variable, shock : str, int or list, optional
        A name or index drops that axis; a list keeps it.

    Returns
    -------
    TensorVariable
        Shape ``(..., variable, shock)``.

    Examples
    --------
    >>> sysprior.peak_response(sysprior.AR([1.2, -0.5])).eval()
    array(1.2)
    """
    axes = select_axes(system, variable, shock)
    return _peak_statistic(PEAK, system, horizon, as_flag(cumulative), *axes)


def half_life(
    system: System,
    horizon: int | None = None,
    cumulative: bool = False,
    *,
    variable: Selector = None,
    shock: Selector = None,
) -> TensorVariable:
    """Horizon at which the size of a response has fallen for good to half its peak.

    It counts from the impact, and interpolates the absolute response linearly between periods. It
    jumps where a later swing grows beyond half the peak. It is NaN if the response is zero, stays
    above half its peak, or has not settled after 131,072 periods.

    Parameters
    ----------
    system : AR, ARMA, VAR or StateSpace
    horizon : int, optional
        Disregard later responses. By default all horizons count.
    cumulative : bool, default False
        Use the cumulative response.
    variable, shock : str, int or list, optional
        A name or index drops that axis; a list keeps it.

    Returns
    -------
    TensorVariable
        Shape ``(..., variable, shock)``.

    Examples
    --------
    >>> sysprior.half_life(sysprior.AR([0.9])).eval().round(2)
    np.float64(6.59)
    """
    axes = select_axes(system, variable, shock)
    return _peak_statistic(HALF_LIFE, system, horizon, as_flag(cumulative), *axes)


def sacrifice_ratio(
    system: System,
    horizon: int | None = None,
    *,
    output: str | int,
    inflation: str | int,
    shock: Selector = None,
    periods_per_year: float = 4,
) -> TensorVariable:
    """Output lost, in percent of a year's output, per point of lasting disinflation.

    It is the sum of the output gap's responses, over ``periods_per_year``, divided by the limit
    of the response of inflation. It is positive if disinflation costs output, whatever the sign and
    size of the shock. It is NaN if the shock has no lasting effect on inflation, or has one on the
    gap.

    Parameters
    ----------
    system : VAR or StateSpace
    horizon : int, optional
        Sum the gap up to this horizon, and divide by the response of inflation there. This needs no
        unit root.
    output, inflation : str or int
        The output gap in percent, and inflation in percent at an annual rate.
    shock : str, int or list, optional
        The disinflation shock. A name or index drops the axis; a list keeps it.
    periods_per_year : float, default 4

    Returns
    -------
    TensorVariable
        Shape ``(..., shock)``.

    Examples
    --------
    With πₜ = πₜ₋₁ + 0.125 gapₜ₋₁, a point of inflation takes 8 points of gap for a quarter.

    >>> model = sysprior.VAR([[[0.7, 0.0], [0.125, 1.0]]], variables=["gap", "inflation"])
    >>> ratio = sysprior.sacrifice_ratio(model, output="gap", inflation="inflation", shock="gap")
    >>> ratio.eval().round(6)
    np.float64(2.0)
    """
    gap, prices = (select_axes(system, name, shock)[0] for name in (output, inflation))
    if any(name is None or np.ndim(name) for name in (output, inflation)) or gap == prices:
        raise ValueError(
            "`output` and `inflation` must be two different variables among "
            f"{list(system.variables)}, got {output!r} and {inflation!r}."
        )
    if not (isinstance(periods_per_year, numbers.Real) and 0 < float(periods_per_year) < np.inf):
        raise ValueError(f"`periods_per_year` must be a positive number, got {periods_per_year!r}.")
    shocks = select_axes(system, None, shock)[1]
    if horizon is None:
        lost, lasting = _limit(system, True, gap, shocks), _limit(system, False, prices, shocks)
    else:
        responses = impulse_response(system, horizon, shock=shocks.positions)
        lost = gap.take(responses, -2).sum(axis=-3)
        lasting = prices.take(responses, -2)[..., -1, :, :]
    value = ratio(lost / np.float64(periods_per_year), lasting)
    return drop_axes(system.broadcast(value, 2), gap, shocks)
