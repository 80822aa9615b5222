"""Statistics of the responses to shocks up to a horizon."""

import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable

from pymc_sysprior.kernels.responses import propagate
from pymc_sysprior.statistics.arguments import (
    Selector,
    as_flag,
    as_horizon,
    drop_axes,
    select_axes,
    whole_axis,
)
from pymc_sysprior.statistics.guards import guard, ratio
from pymc_sysprior.systems.base import System
from pymc_sysprior.systems.multivariate import VAR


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
