"""Spectra and the variance in a band of frequencies."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_sysprior.kernels.bands import INSIDE, OUTSIDE, band_variances
from pymc_sysprior.kernels.transfer import transfer
from pymc_sysprior.statistics import closed_form
from pymc_sysprior.statistics.arguments import (
    Selection,
    Selector,
    as_band,
    as_frequencies,
    select_axes,
)
from pymc_sysprior.statistics.guards import at_most_one, guard, multiply, ratio
from pymc_sysprior.statistics.moments import noise_variance, variance
from pymc_sysprior.statistics.stationarity import requires_stationarity
from pymc_sysprior.systems.base import System


def frequency_response(
    system: System, omega: np.ndarray, variables: Selection, shocks: Selection
) -> tuple[TensorVariable, TensorVariable]:
    """Return the real and imaginary parts of Σ ψₕ exp(−iωh), ``(frequency, variable, shock)``."""
    impact, design = shocks.take(system.impact, -1), variables.take(system.design, -2)
    return transfer(system.lags, impact, design, system.roots, omega)


def power(
    system: System, omega: np.ndarray, variables: Selection, shocks: Selection, noisy: bool
) -> TensorVariable:
    """Return 2π times the spectral density, ``(frequency, variable)``."""
    re, im = frequency_response(system, omega, variables, shocks)
    value = (re**2 + im**2).sum(axis=-1)
    if not noisy or system.obs_cov is None:
        return guard(value)
    return guard(value + noise_variance(system, variables)[..., None, :])


def spectral_density(
    system: System, frequencies: Any, *, variable: Selector = None, shock: Selector = None
) -> TensorVariable:
    """Two-sided spectral density of each variable: Σₖ γₖ exp(−iωk) / 2π.

    Its integral from −π to π is the variance, so it is σ²/2π for white noise. It is NaN unless the
    system is stationary.

    Parameters
    ----------
    system : AR, ARMA, VAR or StateSpace
    frequencies : float or array_like
        In radians per period, between −π and π. A single number drops the axis.
    variable : str, int or list, optional
        A name or index drops the axis; a list keeps it.
    shock : str, int or list, optional
        Count only what these shocks cause, without the observation noise.

    Returns
    -------
    TensorVariable
        Shape ``(..., frequency, variable)``.

    Examples
    --------
    >>> 2 * np.pi * sysprior.spectral_density(sysprior.AR([0.5]), [0, np.pi]).eval()
    array([4.        , 0.44444444])
    """
    variables, shocks = select_axes(system, variable, shock)
    omega, axis = as_frequencies(system, frequencies)
    if (phi := closed_form.short_ar(system)) is not None:
        unit = closed_form.spectral_density(phi, omega)[..., None]
        value = multiply(unit, guard(system.impact) ** 2)
    else:
        value = power(system, omega, variables, shocks, shock is None) / np.float64(2 * math.pi)
    return requires_stationarity(system, value, axis, variables)


def _split_variance(
    system: System, band: tuple[float, float], variables: Selection, shocks: Selection, noisy: bool
) -> tuple[TensorVariable, TensorVariable]:
    """Return the part that lies in the band and comes from the shocks, and the whole variance."""
    # The size of an autoregression's shock cancels in a share, even where it is zero.
    impact = pt.constant(np.ones((1, 1))) if system.univariate else system.impact
    design = variables.take(system.design, -2)
    table = band_variances(system.lags, impact, design, system.roots, band)
    inside, outside = table[..., INSIDE, :, :], table[..., OUTSIDE, :, :]
    part, whole = shocks.take(inside, -1).sum(axis=-1), inside.sum(axis=-1) + outside.sum(axis=-1)
    if system.obs_cov is None:
        return part, whole
    noise = noise_variance(system, variables)
    return part + noise * np.float64(noisy * (band[1] - band[0]) / math.pi), whole + noise


def band_variance(
    system: System, periods: Any = (8, 32), *, variable: Selector = None, shock: Selector = None
) -> TensorVariable:
    """Variance due to cycles in a band of periods: twice the integral of the spectral density.

    It lies between 0 and the variance, and is NaN unless the system is stationary.

    Parameters
    ----------
    system : AR, ARMA, VAR or StateSpace
    periods : pair of float, default (8, 32)
        Shortest and longest period, from 2 to ``np.inf``.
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
    >>> sysprior.band_variance(sysprior.AR([0.0], sigma=2), periods=(2, 4)).eval().round(6)
    np.float64(2.0)
    """
    variables, shocks = select_axes(system, variable, shock)
    band = as_band(periods)
    if (phi := closed_form.short_ar(system)) is not None:
        whole = variance(system, variable=[0])
        value = multiply(closed_form.variance_share(phi, *band)[..., None], whole)
    else:
        value, _ = _split_variance(system, band, variables, shocks, shock is None)
        if system.univariate:
            value = multiply(value, guard(system.impact[..., 0]) ** 2)
    return requires_stationarity(system, guard(value), variables)


def variance_share(
    system: System, periods: Any = (8, 32), *, variable: Selector = None, shock: Selector = None
) -> TensorVariable:
    """Share of the variance that is due to cycles in a band of periods.

    It is `band_variance` over `variance`, and lies in [0, 1]. It is NaN unless the system is
    stationary, so a prior on it implies stationarity. It uses no fixed grid of frequencies, and
    stays accurate however sharp a peak of the spectrum is.

    Parameters
    ----------
    system : AR, ARMA, VAR or StateSpace
    periods : pair of float, default (8, 32)
        Shortest and longest period, from 2 to ``np.inf``. The default is the business cycle in
        quarterly data.
    variable : str, int or list, optional
        A name or index drops the axis; a list keeps it.
    shock : str, int or list, optional
        Give these shocks' part of the share. The denominator remains the whole variance, so the
        parts of all shocks and of the observation noise add up to the share.

    Returns
    -------
    TensorVariable
        Shape ``(..., variable)``.

    Examples
    --------
    >>> sysprior.variance_share(sysprior.AR([1.5, -0.7]), periods=(8, 32)).eval().round(4)
    np.float64(0.7428)
    """
    variables, shocks = select_axes(system, variable, shock)
    band = as_band(periods)
    if (phi := closed_form.short_ar(system)) is not None:
        share = closed_form.variance_share(phi, *band)
        if variables.dropped:
            return requires_stationarity(system, share)
        return requires_stationarity(system, share[..., None], variables)
    share = ratio(*_split_variance(system, band, variables, shocks, shock is None))
    return requires_stationarity(system, at_most_one(share), variables)
