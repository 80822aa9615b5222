"""Spectra and the variance in a band of frequencies."""

from typing import Any

from pytensor.tensor import TensorVariable

from pymc_sysprior.statistics import closed_form
from pymc_sysprior.statistics.arguments import as_band, as_frequencies, check_system
from pymc_sysprior.statistics.stationarity import requires_stationarity
from pymc_sysprior.systems.base import System


def _short_ar(system: System) -> TensorVariable:
    check_system(system)
    if (phi := closed_form.short_ar(system)) is None:
        raise NotImplementedError("Spectra are available for AR(1) and AR(2).")
    return phi


def spectral_density(system: System, frequencies: Any) -> TensorVariable:
    """Two-sided spectral density of an AR(1) or AR(2)."""
    phi = _short_ar(system)
    omega, single = as_frequencies(system, frequencies)
    value = closed_form.spectral_density(phi, omega) * system.impact[..., 0] ** 2
    return requires_stationarity(system, value[..., 0] if single else value, 1 - single)


def variance_share(system: System, periods: Any = (8, 32)) -> TensorVariable:
    """Share of the variance of an AR(1) or AR(2) in a band."""
    share = closed_form.variance_share(_short_ar(system), *as_band(periods))
    return requires_stationarity(system, share, 0)
