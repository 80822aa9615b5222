"""Statistics of the responses to shocks."""

import math
import numbers

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_sysprior.kernels.responses import propagate
from pymc_sysprior.statistics.arguments import (
    Selection,
    Selector,
    as_horizon,
    drop_axes,
    select_axes,
)
from pymc_sysprior.statistics.guards import guard, ratio
from pymc_sysprior.systems.base import System


def _responses(system: System, shocks: Selection, steps: int, cumulative: bool) -> TensorVariable:
    """Return the responses of all variables, so that priors on different ones share them."""
    # The cumulative response to an impulse is the response to a shock that stays.
    staying = pt.ones((steps, len(shocks.positions)), dtype="float64") if cumulative else None
    return propagate(
        system.lags, shocks.take(system.impact, -1), system.design, steps, shocks=staying
    )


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
    responses = _responses(system, shocks, as_horizon(system, horizon) + 1, cumulative)
    return drop_axes(system.broadcast(variables.take(responses, -2), 3), variables, shocks)
