"""Means, variances and autocovariances of a stationary system."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_sysprior.kernels.covariance import stationary_covariance
from pymc_sysprior.kernels.linalg import product, solve
from pymc_sysprior.kernels.responses import propagate
from pymc_sysprior.kernels.roots import DOMINANT, MODULUS
from pymc_sysprior.statistics import closed_form
from pymc_sysprior.statistics.arguments import Selection, Selector, as_lags, select_axes
from pymc_sysprior.statistics.guards import NAN, at_most_one, guard, multiply, ratio, square_root
from pymc_sysprior.statistics.roots import stable
from pymc_sysprior.statistics.stationarity import requires_stationarity
from pymc_sysprior.systems.base import System
from pymc_sysprior.systems.univariate import ARMA


def noise_variance(system: System, variables: Selection) -> TensorVariable:
    """Return the variances of the observation noise."""
    return variables.take((system.noise * np.eye(variables.length)).sum(axis=-1), -1)


def _state_covariance(system: System, shocks: Selection) -> TensorVariable:
    transition, impact, _ = system.companion
    radius = system.roots[..., DOMINANT, MODULUS]
    return stationary_covariance(transition, shocks.take(impact, -1), radius)


def variance(
    system: System, *, variable: Selector = None, shock: Selector = None
) -> TensorVariable:
    """Variance of each variable: the diagonal of ZPZ' plus the noise, where P = TPT' + RR'.

    It is NaN unless the system is stationary.

    Parameters
    ----------
    system : AR, ARMA, VAR or StateSpace
    variable : str, int or list, optional
        A name or index drops the axis; a list keeps it.
    shock : str, int or list, optional
        Count only what these shocks cause, without the observation noise.

    Returns
    -------
    TensorVariable
        Shape ``(..., variable)``.

    Examples
    --------
    >>> sysprior.variance(sysprior.AR([0.6], sigma=0.8)).eval().round(6)
    np.float64(1.0)
    """
    variables, shocks = select_axes(system, variable, shock)
    if (phi := closed_form.short_ar(system)) is not None:
        value = multiply(closed_form.variance(phi)[..., None], guard(system.impact[..., 0]) ** 2)
        return requires_stationarity(system, value, variables)
    design = variables.take(system.companion[2], -2)
    value = multiply(product(design, _state_covariance(system, shocks)), design).sum(axis=-1)
    if shock is None:
        value = guard(value + noise_variance(system, variables))
    return requires_stationarity(system, value, variables)


def _autocovariances(
    system: System, last: int, variables: Selection, shocks: Selection, noisy: bool
) -> TensorVariable:
    transition, design = system.companion[0], variables.take(system.companion[2], -2)
    start = product(_state_covariance(system, shocks), design.mT)
    value = propagate(transition, start, design, last + 1)
    if not noisy or system.obs_cov is None:
        return value
    noise = variables.take(variables.take(system.obs_cov, -1), -2)
    return guard(value + noise[..., None, :, :] * (np.arange(last + 1) == 0)[:, None, None])


def _at_lags(value: TensorVariable, lags: np.ndarray) -> TensorVariable:
    return Selection(tuple(lags.tolist()), int(lags.max()) + 1, False).take(value, -3)


def autocovariance(
    system: System, lags: Any, *, variable: Selector = None, shock: Selector = None
) -> TensorVariable:
    """Autocovariances: entry ``[k, i, j]`` is the covariance of yᵢ,ₜ and yⱼ,ₜ₋ₖ, as in statsmodels.

    They are NaN unless the system is stationary.

    Parameters
    ----------
    system : AR, ARMA, VAR or StateSpace
    lags : int or list of int
        A number means all lags from 0 to that one, and a list just those lags.
    variable : str, int or list, optional
        A name or index gives that variable's own autocovariances, and drops both axes; a list keeps
        them.
    shock : str, int or list, optional
        Count only what these shocks cause, without the observation noise.

    Returns
    -------
    TensorVariable
        Shape ``(..., lag, variable, variable)``.

    Examples
    --------
    >>> sysprior.autocovariance(sysprior.AR([0.6], sigma=0.8), 2).eval()
    array([1.  , 0.6 , 0.36])
    """
    variables, shocks = select_axes(system, variable, shock)
    lags = as_lags(system, lags)
    value = _autocovariances(system, int(lags.max()), variables, shocks, shock is None)
    return requires_stationarity(system, _at_lags(value, lags), None, variables, variables)


def autocorrelation(
    system: System, lags: Any, *, variable: Selector = None, shock: Selector = None
) -> TensorVariable:
    """Autocorrelations: entry ``[k, i, j]`` is the correlation of yᵢ,ₜ and yⱼ,ₜ₋ₖ.

    They lie in [−1, 1], and are NaN unless the system is stationary and both variables vary.

    Parameters
    ----------
    system : AR, ARMA, VAR or StateSpace
    lags : int or list of int
        A number means all lags from 0 to that one, and a list just those lags.
    variable : str, int or list, optional
        A name or index gives that variable's own autocorrelations, and drops both axes; a list
        keeps them.
    shock : str, int or list, optional
        Give the correlations that would hold with only these shocks.

    Returns
    -------
    TensorVariable
        Shape ``(..., lag, variable, variable)``.

    Examples
    --------
    >>> sysprior.autocorrelation(sysprior.AR([0.5]), [1, 3]).eval()
    array([0.5  , 0.125])
    """
    variables, shocks = select_axes(system, variable, shock)
    lags = as_lags(system, lags)
    value = _autocovariances(system, int(lags.max()), variables, shocks, shock is None)
    sd = square_root((value[..., :1, :, :] * np.eye(len(variables.positions))).sum(axis=-1))
    value = ratio(_at_lags(value, lags), multiply(sd[..., None], sd[..., None, :]))
    return requires_stationarity(system, at_most_one(value), None, variables, variables)


def steady_state(system: System, *, variable: Selector = None) -> TensorVariable:
    """Mean of each variable: (I − ΣAᵢ)⁻¹c for a VAR, and d + Z(I − T)⁻¹c for a state space.

    It is zero if the system was given no intercept, and NaN unless the system is stationary.

    Parameters
    ----------
    system : AR, ARMA, VAR or StateSpace
    variable : str, int or list, optional
        A name or index drops the axis; a list keeps it.

    Returns
    -------
    TensorVariable
        Shape ``(..., variable)``.

    Examples
    --------
    >>> sysprior.steady_state(sysprior.VAR([[[0.75]]], intercept=[0.5])).eval()
    array([2.])
    """
    variables, _ = select_axes(system, variable, None)
    if system.intercept is None:
        mean = pt.constant(np.zeros(variables.length))
    elif isinstance(system, ARMA):
        mean = ratio(system.constant, 1 - system.phi.sum(axis=-1))[..., None]
    else:
        identity = np.eye(system.lags.type.shape[-2])
        total = product(system.lags, pt.constant(np.tile(identity, (system.order, 1))))
        mean = product(system.design, solve(identity - total, system.intercept[..., None]))[..., 0]
    if system.obs_intercept is not None and not isinstance(system, ARMA):
        mean = guard(mean + system.obs_intercept)
    value = pt.switch(stable(system)[..., None], variables.take(mean, -1), NAN)
    return requires_stationarity(system, value, variables)
