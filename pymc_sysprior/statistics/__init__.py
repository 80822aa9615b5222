"""Statistics of linear systems."""

from pymc_sysprior.statistics.responses import impulse_response
from pymc_sysprior.statistics.roots import (
    ar2_from_polar,
    cycle_amplitude,
    cycle_period,
    is_stationary,
    spectral_radius,
)
from pymc_sysprior.statistics.spectrum import spectral_density, variance_share

__all__ = [
    "ar2_from_polar",
    "cycle_amplitude",
    "cycle_period",
    "impulse_response",
    "is_stationary",
    "spectral_density",
    "spectral_radius",
    "variance_share",
]
