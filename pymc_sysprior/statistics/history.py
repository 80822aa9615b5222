"""What a system says about the shocks behind the data."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_sysprior.kernels.cholesky import only_covariances
from pymc_sysprior.kernels.covariance import stationary_covariance
from pymc_sysprior.kernels.linalg import product, solve
from pymc_sysprior.kernels.residuals import residuals
from pymc_sysprior.kernels.responses import propagate
from pymc_sysprior.kernels.roots import MODULUS, TRANSITORY
from pymc_sysprior.kernels.smoother import smoothed_shocks
from pymc_sysprior.labels import Axis
from pymc_sysprior.statistics.arguments import Selector, drop_axes, select_axes
from pymc_sysprior.statistics.data import read_data
from pymc_sysprior.statistics.guards import finite
from pymc_sysprior.systems.base import System, pad
from pymc_sysprior.systems.inputs import as_covariance, as_shaped, axis_of
from pymc_sysprior.systems.multivariate import VAR
from pymc_sysprior.systems.univariate import ARMA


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
    names = getattr(system, "states", ())
    state = axis_of(system, "state", names) if len(names) == n else Axis("state", length=n)
    if system.obs_intercept is not None:
        # An infinite observation voids the result, whereas NaN would count as missing.
        offset = system.obs_intercept[..., None, :]
        data = pt.switch(finite(offset), data - offset, np.inf)
    intercept = pt.constant(np.zeros(n))
    if system.intercept is not None:
        intercept = pad(system.intercept[..., None, :], n, -1)[..., 0, :]
    if cov is not None:
        flat, fading = pt.constant(np.zeros((n, n))), None
        cov = only_covariances(as_covariance(cov, "initial_cov", state))
    else:
        flat = system.projector
        fading = transition - product(transition, flat)
        cov = stationary_covariance(fading, impact, system.roots[..., TRANSITORY, MODULUS])
    if mean is not None:
        mean = as_shaped(mean, "initial_mean", state)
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
    data : tensor_like or table
        Shape ``(time, variable)``, or ``(..., time)`` for an AR or ARMA. A table's rows are put in
        the order of their dates. Its columns are matched to the variables by name or, if no name is
        shared, by position; for a batch of ARs they are its members. The smoother takes NaN and
        skipped dates as missing.
    variable, shock : str, int or list, optional
        A name or index drops that axis; a list keeps it.
    initial_mean, initial_cov : tensor_like, optional
        Distribution of the state at the first date, for a state space. By default it is stationary
        along the roots that die out, and exactly diffuse along the others.

    Returns
    -------
    TensorVariable
        Shape ``(..., time, variable, shock)``, with a row for each date, oldest first.

    Examples
    --------
    >>> sysprior.shock_contributions(sysprior.AR([0.5]), [4.0, 3.0, 1.0]).eval()
    array([0., 1., 0.])
    """
    variables, shocks = select_axes(system, variable, shock)
    if isinstance(system, VAR | ARMA) and not (initial_mean is None and initial_cov is None):
        raise ValueError("`initial_mean` and `initial_cov` apply only to a StateSpace.")
    smoothed = not (isinstance(system, VAR) or (isinstance(system, ARMA) and system.theta is None))
    table = read_data(system, data, missing=smoothed, fewest=2 if smoothed else system.order + 1)
    dates = table.tensor.type.shape[-2]
    if smoothed:
        sizes = _shocks_from_smoother(system, table.tensor, initial_mean, initial_cov)
    else:
        sizes = table.with_blank_ends(_shocks_from_residuals(system, table.trimmed))
    impact = shocks.take(system.impact, -1)
    paths = propagate(system.lags, impact, system.design, dates, shocks.take(sizes, -1))
    return drop_axes(system.broadcast(variables.take(paths, -2), 3), variables, shocks)
