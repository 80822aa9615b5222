"""Statistics of linear systems."""

from pymc_sysprior.statistics.forecasts import forecast
from pymc_sysprior.statistics.history import shock_contributions, smoothed, structural_shocks
from pymc_sysprior.statistics.likelihood import log_likelihood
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
from pymc_sysprior.statistics.scenarios import scenario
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
    "forecast",
    "gain",
    "half_life",
    "impulse_response",
    "is_determinate",
    "is_stationary",
    "log_likelihood",
    "long_run_response",
    "peak_response",
    "phase",
    "sacrifice_ratio",
    "scenario",
    "shock_contributions",
    "smoothed",
    "spectral_density",
    "spectral_radius",
    "steady_state",
    "structural_shocks",
    "variance",
    "variance_share",
]
