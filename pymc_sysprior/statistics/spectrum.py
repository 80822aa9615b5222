"""Spectra and the variance in a band of frequencies."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_sysprior.kernels.spectral.bands import INSIDE, OUTSIDE, band_variances
from pymc_sysprior.kernels.spectral.transfer import transfer
from pymc_sysprior.statistics import closed_form
from pymc_sysprior.statistics.arguments import (
    Selection,
    Selector,
    as_band,
    as_frequencies,
    summed_axes,
)
from pymc_sysprior.statistics.guards import NAN, at_most_one, guard, multiply, ratio
from pymc_sysprior.statistics.moments import noise_variance, variance
from pymc_sysprior.statistics.stationarity import finish
from pymc_sysprior.statistics.unit_roots import (
    free_of_unit_roots,
    is_transitory,
    without_unit_roots,
)
from pymc_sysprior.systems.base import System

# Within this distance of a unit root's frequency, a response that does not hold the root is
# computed without it. Further off, a triple root magnifies rounding errors by less than 10,000.
_NEAR = 0.05


def frequency_response(
    system: System, omega: np.ndarray, variables: Selection, shocks: Selection
) -> tuple[TensorVariable, TensorVariable]:
    """Return the real and imaginary parts of Σ ψₕ exp(−iωh), ``(frequency, variable, shock)``."""
    impact, design = shocks.take(system.impact, -1), variables.take(system.design, -2)
    unit = system.structure
    parts = transfer(system.lags, impact, design, system.roots, omega, unit.resolution)
    reach = min([_NEAR, *np.diff(unit.frequencies) / 2])
    for frequency in unit.frequencies:
        if not (near := np.abs(np.abs(omega) - frequency) <= reach).any():
            continue
        band = (frequency - reach, frequency + reach)
        transition, impact, design = without_unit_roots(system, band)
        impact, design = shocks.take(impact, -1), variables.take(design, -2)
        rest = transfer(transition, impact, design, system.roots, omega[near], -1.0)
        free = free_of_unit_roots(system, variables, shocks, band)[..., None, :, :]
        rows = np.maximum(np.cumsum(near) - 1, 0)
        re, im = (
            pt.switch(free & near[:, None, None], new[..., rows, :, :], old)
            for new, old in zip(rest, parts, strict=True)
        )
        parts = re, im
    return parts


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

    Its integral from −π to π is the variance, so it is σ²/2π for white noise. It is NaN for an
    explosive system. For a variable that loads on a unit root it is the pseudo-spectrum, such as
    σ²/(2π|1 − exp(−iω)|²) for a random walk, and is NaN at that root's frequency.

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
    variables, shocks = summed_axes(system, variable, shock)
    omega, axis = as_frequencies(system, frequencies)
    if (phi := closed_form.short_ar(system)) is not None:
        unit = closed_form.spectral_density(phi, omega)[..., None]
        value = multiply(unit, guard(system.impact) ** 2)
    else:
        value = power(system, omega, variables, shocks, shock is None) / np.float64(2 * math.pi)
    return finish(system, value, axis, variables)


def _split_variance(
    system: System,
    edges: tuple[float, float, float, float],
    variables: Selection,
    shocks: Selection,
    noisy: bool,
) -> tuple[TensorVariable, TensorVariable]:
    """Return the shocks' part between the inner frequencies, and all between the outer ones."""
    # The size of an autoregression's shock cancels in a share, even where it is zero.
    lags, design = system.lags, system.design
    impact = pt.constant(np.ones((1, 1))) if system.univariate else system.impact
    removed = (edges[0] - system.structure.resolution, edges[3] + system.structure.resolution)
    if system.unit_roots:
        lags, impact, design = without_unit_roots(system, removed, impact)
    table = band_variances(lags, impact, variables.take(design, -2), system.roots, edges, removed)
    inside, outside = table[..., INSIDE, :, :], table[..., OUTSIDE, :, :]
    part, whole = shocks.take(inside, -1).sum(axis=-1), inside.sum(axis=-1) + outside.sum(axis=-1)
    if system.unit_roots:
        part = pt.switch(
            free_of_unit_roots(system, variables, shocks, removed).all(axis=-1), part, NAN
        )
    if system.obs_cov is None:
        return part, whole
    noise = noise_variance(system, variables)
    return part + noise * np.float64(noisy * (edges[2] - edges[1]) / math.pi), whole + noise


def band_variance(
    system: System, periods: Any = (8, 32), *, variable: Selector = None, shock: Selector = None
) -> TensorVariable:
    """Variance due to cycles in a band of periods: twice the integral of the spectral density.

    It lies between 0 and the variance. It is NaN for an explosive system, and for a variable that
    loads on a unit root whose frequency is in the band. So a trending variable has one for any band
    that stops short of ``np.inf``.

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
    variables, shocks = summed_axes(system, variable, shock)
    band = as_band(periods)
    if (phi := closed_form.short_ar(system)) is not None:
        whole = variance(system, variable=[0])
        value = multiply(closed_form.variance_share(phi, *band)[..., None], whole)
    else:
        value, _ = _split_variance(
            system, (band[0], *band, band[1]), variables, shocks, shock is None
        )
        if system.univariate:
            value = multiply(value, guard(system.impact[..., 0]) ** 2)
    return finish(system, guard(value), variables)


def variance_share(
    system: System, periods: Any = (8, 32), *, variable: Selector = None, shock: Selector = None
) -> TensorVariable:
    """Share of the variance that is due to cycles in a band of periods.

    It is `band_variance` over `variance`, and lies in [0, 1]. It is NaN wherever the variance
    is, so a prior on it implies stationarity, apart from unit roots that the system has by
    construction. It uses no fixed grid of frequencies, and stays accurate however sharp a peak of
    the spectrum is.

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
    variables, shocks = summed_axes(system, variable, shock)
    band = as_band(periods)
    if (phi := closed_form.short_ar(system)) is not None:
        share = closed_form.variance_share(phi, *band)
        if variables.dropped:
            return finish(system, share)
        return finish(system, share[..., None], variables)
    share = ratio(*_split_variance(system, (0, *band, math.pi), variables, shocks, shock is None))
    if system.unit_roots:
        share = pt.switch(is_transitory(system, variables, None), share, NAN)
    return finish(system, at_most_one(share), variables)
