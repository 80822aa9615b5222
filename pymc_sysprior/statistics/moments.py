"""Means, variances and autocovariances, of the variables that hold no unit root."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_sysprior.kernels.limits import SUM, limits
from pymc_sysprior.kernels.linalg import product, solve
from pymc_sysprior.kernels.responses import propagate
from pymc_sysprior.kernels.solve.roots import ESTIMATED, MODULUS
from pymc_sysprior.kernels.solve.schur import stationary_covariance
from pymc_sysprior.statistics import closed_form
from pymc_sysprior.statistics.arguments import (
    Selection,
    Selector,
    as_lags,
    renamed,
    summed_axes,
    whole_axis,
)
from pymc_sysprior.statistics.guards import NAN, at_most_one, guard, multiply, ratio, square_root
from pymc_sysprior.statistics.responses import without_rounding
from pymc_sysprior.statistics.stationarity import (
    finish,
    is_transitory,
    not_explosive,
    without_unit_roots,
)
from pymc_sysprior.systems.base import System, pad
from pymc_sysprior.systems.univariate import ARMA


def noise_variance(system: System, variables: Selection) -> TensorVariable:
    """Return the variances of the observation noise."""
    return variables.take((system.noise * np.eye(variables.length)).sum(axis=-1), -1)


def _state_covariance(system: System, shocks: Selection) -> TensorVariable:
    transition, impact, _ = without_unit_roots(system)
    radius = system.roots[..., ESTIMATED, MODULUS]
    return stationary_covariance(transition, shocks.take(impact, -1), radius)


def variance(
    system: System, *, variable: Selector = None, shock: Selector = None
) -> TensorVariable:
    """Variance of each variable: the diagonal of ZPZ' plus the noise, where P = TPT' + RR'.

    It is NaN for an explosive system, and for a variable that loads on a unit root.

    Parameters
    ----------
    system : AR, ARMA, VAR or StateSpace
    variable : str, int or list, optional
        A name or index drops the axis; a list keeps it.
    shock : str, int or list, optional
        Count only what these shocks cause, without the observation noise. That exists for any
        variable on which they have no lasting effect.

    Returns
    -------
    TensorVariable
        Shape ``(..., variable)``.

    Examples
    --------
    >>> sysprior.variance(sysprior.AR([0.6], sigma=0.8)).eval().round(6)
    np.float64(1.0)
    """
    variables, shocks = summed_axes(system, variable, shock)
    if (phi := closed_form.short_ar(system)) is not None:
        value = multiply(closed_form.variance(phi)[..., None], guard(system.impact[..., 0]) ** 2)
        return finish(system, value, variables)
    design = variables.take(system.companion[2], -2)
    value = multiply(product(design, _state_covariance(system, shocks)), design).sum(axis=-1)
    value = without_rounding(value, system, variables, shocks, lambda x: x.all(axis=-1))
    if shock is None:
        value = guard(value + noise_variance(system, variables))
    if system.unit_roots:
        value = pt.switch(
            is_transitory(system, variables, None if shock is None else shocks), value, NAN
        )
    return finish(system, value, variables)


def _either(unmoved: TensorVariable) -> TensorVariable:
    constant = unmoved.all(axis=-1)[..., None, :]
    return constant[..., None] | constant[..., None, :]


def _autocovariances(
    system: System, last: int, variables: Selection, shocks: Selection, noisy: bool
) -> TensorVariable:
    transition, design = without_unit_roots(system)[0], variables.take(system.companion[2], -2)
    start = product(_state_covariance(system, shocks), design.mT)
    value = propagate(transition, start, design, last + 1)
    value = without_rounding(value, system, variables, shocks, _either)
    if system.unit_roots:
        exists = is_transitory(system, variables, None if noisy else shocks)[..., None, :]
        value = pt.switch(exists[..., None] & exists[..., None, :], value, NAN)
    if not noisy or system.obs_cov is None:
        return value
    noise = variables.take(variables.take(system.obs_cov, -1), -2)
    return guard(value + noise[..., None, :, :] * (np.arange(last + 1) == 0)[:, None, None])


def _at_lags(value: TensorVariable, lags: np.ndarray) -> TensorVariable:
    return Selection(tuple(lags.tolist()), int(lags.max()) + 1, False).take(value, -3)


def _axes(lags: np.ndarray, variables: Selection) -> tuple[Selection, ...]:
    return whole_axis("lag", lags.tolist()), variables, renamed(variables, "lagged_variable")


def autocovariance(
    system: System, lags: Any, *, variable: Selector = None, shock: Selector = None
) -> TensorVariable:
    """Autocovariances: entry ``[k, i, j]`` is the covariance of yᵢ,ₜ and yⱼ,ₜ₋ₖ, as in statsmodels.

    They are NaN wherever the `variance` of either variable is.

    Parameters
    ----------
    system : AR, ARMA, VAR or StateSpace
    lags : int or list of int
        A number means all lags from 0 to that one, and a list just those lags.
    variable : str, int or list, optional
        A name or index gives that variable's own autocovariances, and drops both axes; a list keeps
        them.
    shock : str, int or list, optional
        Count only what these shocks cause, without the observation noise. That exists for any
        variable on which they have no lasting effect.

    Returns
    -------
    TensorVariable
        Shape ``(..., lag, variable, variable)``.

    Examples
    --------
    >>> sysprior.autocovariance(sysprior.AR([0.6], sigma=0.8), 2).eval()
    array([1.  , 0.6 , 0.36])
    """
    variables, shocks = summed_axes(system, variable, shock)
    lags = as_lags(system, lags)
    value = _autocovariances(system, int(lags.max()), variables, shocks, shock is None)
    return finish(system, _at_lags(value, lags), *_axes(lags, variables))


def autocorrelation(
    system: System, lags: Any, *, variable: Selector = None, shock: Selector = None
) -> TensorVariable:
    """Autocorrelations: entry ``[k, i, j]`` is the correlation of yᵢ,ₜ and yⱼ,ₜ₋ₖ.

    They lie in [−1, 1], and are NaN unless both variables have a positive `variance`.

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
    variables, shocks = summed_axes(system, variable, shock)
    lags = as_lags(system, lags)
    value = _autocovariances(system, int(lags.max()), variables, shocks, shock is None)
    diagonal = np.eye(len(variables.positions), dtype=bool)
    sd = square_root(pt.switch(diagonal, value[..., :1, :, :], 0.0).sum(axis=-1))
    value = ratio(_at_lags(value, lags), multiply(sd[..., None], sd[..., None, :]))
    return finish(system, at_most_one(value), *_axes(lags, variables))


def steady_state(system: System, *, variable: Selector = None) -> TensorVariable:
    """Mean of each variable: (I − ΣAᵢ)⁻¹c for a VAR, and d + Z(I − T)⁻¹c for a state space.

    It is zero if the system was given no intercept, and NaN wherever the `variance` is. The mean of
    a growth rate holds the drift of its level.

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
    variables, _ = summed_axes(system, variable, None)
    obs_intercept = system.obs_intercept
    if system.intercept is None:
        mean = pt.constant(np.zeros(variables.length))
    elif system.unit_roots:
        # The mean is the sum of the responses to an intercept that acts as a shock.
        transition, _, design = system.companion
        push = pad(system.intercept[..., None], system.n_states, -2)
        mean = limits(transition, push, design, system.projector)[..., SUM, :, 0]
    elif isinstance(system, ARMA):
        mean, obs_intercept = ratio(system.constant, 1 - system.phi.sum(axis=-1))[..., None], None
    else:
        identity = np.eye(system.lags.type.shape[-2])
        total = product(system.lags, pt.constant(np.tile(identity, (system.order, 1))))
        mean = product(system.design, solve(identity - total, system.intercept[..., None]))[..., 0]
    if obs_intercept is not None:
        mean = guard(mean + obs_intercept)
    exists = not_explosive(system)[..., None]
    if system.unit_roots:
        exists &= is_transitory(system, variables, None)
    return finish(system, pt.switch(exists, variables.take(mean, -1), NAN), variables)
