"""What a system says about the shocks behind the data."""

from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_sysprior.kernels.cholesky import only_covariances
from pymc_sysprior.kernels.covariance import stationary_covariance
from pymc_sysprior.kernels.linalg import product, solve
from pymc_sysprior.kernels.residuals import residuals
from pymc_sysprior.kernels.responses import propagate
from pymc_sysprior.kernels.roots import MODULUS, TRANSITORY
from pymc_sysprior.kernels.smoother import smoothed_shocks
from pymc_sysprior.statistics.arguments import Selector, check_size, drop_axes, select_axes
from pymc_sysprior.statistics.guards import finite
from pymc_sysprior.systems.base import System, pad
from pymc_sysprior.systems.inputs import (
    as_array,
    as_covariance,
    as_shaped,
    as_tensor,
    is_symbolic,
    with_core_shape,
)
from pymc_sysprior.systems.multivariate import VAR
from pymc_sysprior.systems.univariate import ARMA


def _order_columns(system: System, data: pd.DataFrame) -> pd.DataFrame:
    """Match columns to variables by name, or by position if no name is shared."""
    missing = [name for name in system.variables if name not in data.columns]
    if not missing:
        return data[list(system.variables)]
    if len(missing) < len(system.variables):
        raise ValueError(f"`data` has no columns {missing}; its columns are {list(data.columns)}.")
    return data


def _as_data(system: System, data: Any, smoothed: bool) -> TensorVariable:
    """Return ``(..., time, variable)``."""
    n, needed = len(system.variables), 2 if smoothed else system.order + 1
    if isinstance(data, pd.DataFrame):
        data = _order_columns(system, data)
        if system.univariate:
            data = data.iloc[:, 0] if data.shape[1] == 1 else data.T
    tensor = as_tensor(data, "data")
    if system.univariate and tensor.ndim > max(1, system.broadcast(pt.zeros(1), 1).ndim):
        raise ValueError(
            f"`data` has {tensor.ndim} axes, but must be one series for each member of the "
            "system's batch, with time last. Pass a vector for a single AR or ARMA."
        )
    if system.univariate or (n == 1 and tensor.ndim == 1):
        tensor = tensor[..., None]
    tensor = with_core_shape(tensor, "data", ("variable",))
    if tensor.ndim < 2 or tensor.type.shape[-1] != n:
        raise ValueError(
            f"`data` must have shape (time, variable) with a column for each of "
            f"{list(system.variables)}, got {tensor.type.shape}."
        )
    dates = tensor.type.shape[-2]
    if dates is not None and dates < needed:
        raise ValueError(f"`data` needs at least {needed} dates, along its time axis; got {dates}.")
    check_size(system, dates or 0, "data")
    if not is_symbolic(data):
        values = as_array(data, "data")
        if np.isinf(values).any():
            raise ValueError("`data` holds an infinite value. Use NaN for a missing one.")
        if not smoothed and np.isnan(values).any():
            raise ValueError(
                "`data` has missing values, so an AR or VAR has no residuals. "
                "Drop those dates, or write the system as a StateSpace."
            )
    return tensor


def _shocks_from_residuals(system: System, data: TensorVariable) -> TensorVariable:
    n, n_shocks = system.impact.type.shape[-2:]
    if n_shocks < n:
        raise ValueError(
            f"The residuals of {n} variables do not reveal just {n_shocks} shocks. "
            "Give `impact` a column for every shock, and select with `shock=`."
        )
    intercept = pt.constant(np.zeros(n)) if system.intercept is None else system.intercept
    impact = system.impact
    if n_shocks == n:
        inverse = solve(impact, pt.constant(np.eye(n))).mT
    else:
        inverse = solve(product(impact, impact.mT), impact)
    return product(residuals(system.lags, intercept, data), inverse)


def _shocks_from_smoother(
    system: System, data: TensorVariable, mean: Any, cov: Any
) -> TensorVariable:
    (transition, impact, _), n = system.companion, system.n_states
    if system.obs_intercept is not None:
        # An infinite observation voids the result, whereas NaN would count as missing.
        offset = system.obs_intercept[..., None, :]
        data = pt.switch(finite(offset), data - offset, np.inf)
    intercept = pt.constant(np.zeros(n))
    if system.intercept is not None:
        intercept = pad(system.intercept[..., None, :], n, -1)[..., 0, :]
    if cov is not None:
        flat, fading = pt.constant(np.zeros((n, n))), None
        cov = only_covariances(as_covariance(cov, "initial_cov", "state", n))
    else:
        flat = system.projector
        fading = transition - product(transition, flat)
        cov = stationary_covariance(fading, impact, system.roots[..., TRANSITORY, MODULUS])
    if mean is not None:
        mean = as_shaped(mean, "initial_mean", ("state", n))
    elif system.intercept is None:
        mean = intercept
    elif fading is not None:
        mean = solve(np.eye(n) - fading, intercept[..., None])[..., 0]
    else:
        raise ValueError("The system has an intercept: pass `initial_mean` with `initial_cov`.")
    return smoothed_shocks(system.companion, system.noise, intercept, (mean, cov, flat), data)


def shock_contributions(
    system: System,
    data: Any,
    *,
    variable: Selector = None,
    shock: Selector = None,
    initial_mean: Any = None,
    initial_cov: Any = None,
) -> TensorVariable:
    """Historical decomposition: what each shock has added to each variable at each date.

    The contribution at date t is Σₛ ψₜ₋ₛ εₛ, with ψ the impulse response. For an AR or VAR the
    ε come from the residuals, and the first ``lags`` dates are initial conditions. For an ARMA or a
    state space they come from the Kalman smoother, and the state at the first date is the initial
    condition. Contributions are zero at those dates. With the path that the intercepts and the
    initial conditions give, and any observation noise, they add up to the data.

    The result is NaN if the impact matrix of a VAR is singular, or if no shocks can produce the
    data. A prior on it depends on the data, unlike a prior on any other statistic.

    Parameters
    ----------
    system : AR, ARMA, VAR or StateSpace
        It needs its intercept, unless the data have had their mean removed.
    data : tensor_like or DataFrame
        Shape ``(time, variable)``, or ``(..., time)`` for an AR or ARMA. A DataFrame has a row for
        each date. Its columns are matched to the variables by name or, if no name is shared, by
        position; for a batch of ARs they are its members. The smoother takes NaN as missing.
    variable, shock : str, int or list, optional
        A name or index drops that axis; a list keeps it.
    initial_mean, initial_cov : tensor_like, optional
        Distribution of the state at the first date, for a state space. By default it is stationary
        along the roots that die out, and exactly diffuse along the others.

    Returns
    -------
    TensorVariable
        Shape ``(..., time, variable, shock)``, with a row for each row of the data.

    Examples
    --------
    >>> sysprior.shock_contributions(sysprior.AR([0.5]), [4.0, 3.0, 1.0]).eval()
    array([0., 1., 0.])
    """
    variables, shocks = select_axes(system, variable, shock)
    if isinstance(system, VAR | ARMA) and not (initial_mean is None and initial_cov is None):
        raise ValueError("`initial_mean` and `initial_cov` apply only to a StateSpace.")
    smoothed = not (isinstance(system, VAR) or (isinstance(system, ARMA) and system.theta is None))
    data = _as_data(system, data, smoothed)
    if smoothed:
        sizes = _shocks_from_smoother(system, data, initial_mean, initial_cov)
    else:
        sizes = _shocks_from_residuals(system, data)
    impact, dates = shocks.take(system.impact, -1), data.type.shape[-2]
    paths = propagate(system.lags, impact, system.design, dates, shocks.take(sizes, -1))
    return drop_axes(system.broadcast(variables.take(paths, -2), 3), variables, shocks)
