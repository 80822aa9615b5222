"""Statistics of linear systems."""

from pymc_sysprior.statistics.moments import autocorrelation, autocovariance, steady_state, variance
from pymc_sysprior.statistics.responses import (
    fevd,
    half_life,
    impulse_response,
    long_run_response,
    peak_response,
    sacrifice_ratio,
)
from pymc_sysprior.statistics.roots import (
    ar2_from_polar,
    cycle_amplitude,
    cycle_period,
    is_determinate,
    is_stationary,
    spectral_radius,
)
from pymc_sysprior.statistics.spectrum import (
    band_variance,
    coherence,
    filter_gain,
    gain,
    phase,
    spectral_density,
    variance_share,
)

__all__ = [
    "ar2_from_polar",
    "autocorrelation",
    "autocovariance",
    "band_variance",
    "coherence",
    "cycle_amplitude",
    "cycle_period",
    "fevd",
    "filter_gain",
    "gain",
    "half_life",
    "impulse_response",
    "is_determinate",
    "is_stationary",
    "long_run_response",
    "peak_response",
    "phase",
    "sacrifice_ratio",
    "spectral_density",
    "spectral_radius",
    "steady_state",
    "variance",
    "variance_share",
]
