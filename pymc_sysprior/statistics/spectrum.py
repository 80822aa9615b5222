"""Spectra, the variance in a band, and how one series follows another frequency by frequency."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_sysprior.kernels.linalg import product
from pymc_sysprior.kernels.solve.roots import DOMINANT, MODULUS, PERSISTENT
from pymc_sysprior.kernels.spectral.bands import INSIDE, OUTSIDE, band_variances
from pymc_sysprior.kernels.spectral.transfer import transfer
from pymc_sysprior.kernels.spectral.wiener import smoother_response
from pymc_sysprior.statistics import closed_form
from pymc_sysprior.statistics.arguments import (
    Selection,
    Selector,
    as_band,
    as_frequencies,
    check_size,
    check_system,
    drop_axes,
    renamed,
    select,
    select_axes,
    summed_axes,
)
from pymc_sysprior.statistics.guards import NAN, at_most_one, guard, multiply, ratio, square_root
from pymc_sysprior.statistics.moments import noise_variance, variance
from pymc_sysprior.statistics.responses import without_rounding
from pymc_sysprior.statistics.stationarity import (
    finish,
    free_of_unit_roots,
    is_transitory,
    without_unit_roots,
)
from pymc_sysprior.systems.base import System
from pymc_sysprior.systems.equations import Equations
from pymc_sysprior.systems.multivariate import StateSpace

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
    re, im = (without_rounding(x, system, variables, shocks) for x in parts)
    return re, im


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
    if (phi := closed_form.short_ar(system)) is not None and not system.unit_roots:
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
    table = without_rounding(table, system, variables, summed_axes(system, None, None)[1])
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
    if (phi := closed_form.short_ar(system)) is not None and not system.unit_roots:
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
        return finish(system, closed_form.variance_share(phi, *band)[..., None], variables)
    share = ratio(*_split_variance(system, (0, *band, math.pi), variables, shocks, shock is None))
    if system.unit_roots:
        share = pt.switch(is_transitory(system, variables, None), share, NAN)
    return finish(system, at_most_one(share), variables)


# Rounding gives a negative real number an imaginary part of either sign. Angles below are π.
_BRANCH_CUT = np.float64(1e-11 - np.pi)

Complex = tuple[TensorVariable, TensorVariable]


def _cross_power(
    system: System, omega: np.ndarray, variables: Selection, references: Selection
) -> Complex:
    """Return 2π times the cross spectrum, ``(frequency, variable, reference)``."""
    _, shocks = summed_axes(system, None, None)
    a, b = (x[..., :, None, :] for x in frequency_response(system, omega, variables, shocks))
    c, d = (x[..., None, :, :] for x in frequency_response(system, omega, references, shocks))
    re = (multiply(a, c) + multiply(b, d)).sum(axis=-1)
    im = (multiply(b, c) - multiply(a, d)).sum(axis=-1)
    if system.obs_cov is not None:
        re += references.take(variables.take(system.obs_cov, -2), -1)[..., None, :, :]
    return guard(re), guard(im)


def _response(
    system: System, frequencies: Any, variable: Selector, shock: Selector, reference: Selector
) -> tuple[Complex, tuple[Selection, ...]]:
    """Return the frequency response to shocks or to reference variables, and its axes."""
    variables, shocks = select_axes(system, variable, shock)
    omega, axis = as_frequencies(system, frequencies)
    if reference is None:
        return frequency_response(system, omega, variables, shocks), (axis, variables, shocks)
    if shock is not None:
        raise ValueError("Pass `shock` or `reference`, not both: each names what is responded to.")
    references = renamed(select_axes(system, reference, None)[0], "reference")
    own = power(system, omega, references, summed_axes(system, None, None)[1], True)[..., None, :]
    re, im = _cross_power(system, omega, variables, references)
    return (ratio(re, own), ratio(im, own)), (axis, variables, references)


def gain(
    system: System,
    frequencies: Any,
    *,
    variable: Selector = None,
    shock: Selector = None,
    reference: Selector = None,
) -> TensorVariable:
    """Factor by which a cycle in a shock, or in another variable, shows in a variable.

    From a shock it is |Σₕ ψₕ exp(−iωh)|, with ψ the impulse response. From a reference variable x
    it is |S_yx| / S_xx, with S the cross spectrum. It is NaN for an explosive system, and at the
    frequency of a unit root that either of the two holds.

    Parameters
    ----------
    system : AR, ARMA, VAR or StateSpace
    frequencies : float or array_like
        In radians per period, between −π and π. A single number drops the axis.
    variable, shock : str, int or list, optional
        A name or index drops that axis; a list keeps it.
    reference : str, int or list, optional
        Variables that take the place of the shocks.

    Returns
    -------
    TensorVariable
        Non-negative, with shape ``(..., frequency, variable, shock)``.

    Examples
    --------
    >>> sysprior.gain(sysprior.AR([0.5]), [0, np.pi]).eval()
    array([2.        , 0.66666667])
    """
    (re, im), axes = _response(system, frequencies, variable, shock, reference)
    return finish(system, square_root(re**2 + im**2), *axes)


def phase(
    system: System,
    frequencies: Any,
    *,
    variable: Selector = None,
    shock: Selector = None,
    reference: Selector = None,
) -> TensorVariable:
    """Angle by which a variable leads a shock, or another variable, at each frequency.

    It is the argument of the complex number whose modulus is `gain`, in (−π, π]. A delay of k
    periods has phase −ωk. It is NaN where the gain is zero or NaN.

    Parameters
    ----------
    system : AR, ARMA, VAR or StateSpace
    frequencies : float or array_like
        In radians per period, between −π and π. A single number drops the axis.
    variable, shock : str, int or list, optional
        A name or index drops that axis; a list keeps it.
    reference : str, int or list, optional
        Variables that take the place of the shocks.

    Returns
    -------
    TensorVariable
        Shape ``(..., frequency, variable, shock)``.

    Examples
    --------
    >>> var = sysprior.VAR([[[0.0, 0.0], [1.0, 0.0]]], variables=["output", "inflation"])
    >>> sysprior.phase(var, [0.25, 0.5], variable="inflation", reference="output").eval()
    array([-0.25, -0.5 ])
    """
    (re, im), axes = _response(system, frequencies, variable, shock, reference)
    defined = re**2 + im**2 > np.finfo(float).tiny
    angle = pt.arctan2(pt.switch(defined, im, 0.0), pt.switch(defined, re, 1.0))
    angle = pt.switch(angle < _BRANCH_CUT, np.float64(np.pi), angle)
    return finish(system, pt.switch(defined, angle, NAN), *axes)


def coherence(
    system: System, frequencies: Any, *, variable: Selector = None, reference: Selector = None
) -> TensorVariable:
    """Squared coherence |S_yx|² / (S_yy S_xx): the R² of two variables at each frequency.

    It lies in [0, 1], and is NaN where a `spectral_density` is zero or NaN.

    Parameters
    ----------
    system : AR, ARMA, VAR or StateSpace
    frequencies : float or array_like
        In radians per period, between −π and π. A single number drops the axis.
    variable, reference : str, int or list, optional
        The two variables. A name or index drops that axis; a list keeps it.

    Returns
    -------
    TensorVariable
        Shape ``(..., frequency, variable, reference)``.

    Examples
    --------
    >>> var = sysprior.VAR([[[0.0, 0.0], [1.0, 0.0]]], variables=["output", "inflation"])
    >>> sysprior.coherence(var, [0.25, 0.5], variable="inflation", reference="output").eval()
    array([0.5, 0.5])
    """
    variables, shocks = summed_axes(system, variable, None)
    references = renamed(select_axes(system, reference, None)[0], "reference")
    omega, axis = as_frequencies(system, frequencies)
    re, im = _cross_power(system, omega, variables, references)
    rows, columns = (power(system, omega, x, shocks, True) for x in (variables, references))
    value = ratio(re**2 + im**2, multiply(rows[..., None], columns[..., None, :]))
    return finish(system, at_most_one(value), axis, variables, references)


def _smoother_gain(system: System, omega: np.ndarray, states: Selection) -> TensorVariable:
    """Return the gain from every observed variable, ``(frequency, state, variable)``."""
    (transition, impact, design), noise = system.companion, system.noise
    if isinstance(system, Equations):
        # The cost is cubic in the states, and one without a lag bears on no other.
        observed = [system.variables.index(name) for name in system.observed]
        kept = sorted({*system.lagged, *observed, *states.positions})
        chosen = np.eye(system.n_states)[kept]
        transition = product(product(pt.constant(chosen), transition), pt.constant(chosen.T))
        impact, design = product(pt.constant(chosen), impact), pt.constant(chosen.T[observed])
        noise = pt.constant(np.zeros((len(observed),) * 2))
        states = states._replace(
            positions=tuple(map(kept.index, states.positions)), length=len(kept)
        )
    re, im = smoother_response((transition, impact, design), noise, omega)
    return states.take(square_root(re**2 + im**2), -2)


def filter_gain(
    system: System, frequencies: Any, *, state: Selector = None, variable: Selector = None
) -> TensorVariable:
    """Gain of the Kalman smoother from an observed variable to the estimate of a state.

    It is the modulus of S_xy S_yy⁻¹, the two-sided filter that the smoother applies far from the
    ends of the sample. It exists for unit roots, also at their own frequency. It is NaN for an
    explosive system, and where S_yy is singular for want of shocks or noise. The states of an
    AR, ARMA or VAR are its variables, so the gain is 1 or 0. For equations, ``state`` is any
    variable, and ``variable`` one of those that are observed.

    Parameters
    ----------
    system : Equations, AR, ARMA, VAR or StateSpace
    frequencies : float or array_like
        In radians per period, between −π and π. A single number drops the axis.
    state, variable : str, int or list, optional
        A name or index drops that axis; a list keeps it.

    Returns
    -------
    TensorVariable
        Non-negative, with shape ``(..., frequency, state, variable)``.

    Examples
    --------
    The trend of the Hodrick–Prescott filter keeps half of a cycle of 40 quarters.

    >>> hp = sysprior.StateSpace([[1, 1], [0, 1]], [[0], [1]], [[1, 0]], obs_cov=[[1600]])
    >>> sysprior.filter_gain(hp, [0, 2 * np.pi / 40], state=0, variable=0).eval().round(2)
    array([1.  , 0.51])
    """
    check_system(system)
    kind = "variable" if system.observed == system.variables else "observed variable"
    variables = select(variable, system.observed, kind, system.univariate)
    omega, axis = as_frequencies(system, frequencies)
    names = system.states if isinstance(system, StateSpace | Equations) else system.variables
    states = select(state, names, "state", system.univariate)
    check_size(system, omega.size, "frequencies", len(names))
    if isinstance(system, StateSpace | Equations):
        value = _smoother_gain(system, omega, states)
    else:
        value = states.take(pt.constant(np.tile(np.eye(len(names)), (omega.size, 1, 1))), -2)
    bounded = system.roots[..., DOMINANT, MODULUS] < np.float64(2 - PERSISTENT)
    value = pt.switch(bounded[..., None, None, None], variables.take(value, -1), NAN)
    return drop_axes(system.broadcast(value, 3), axis, states, variables)
