"""Every statistic as a function of a system alone."""

import numpy as np

import pymc_sysprior as sysprior

OMEGA = [0.3, 1.0, 2.5]


def contributions(system):
    data = np.random.default_rng(0).normal(size=(12, len(system.variables)))
    return sysprior.shock_contributions(system, data[:, 0] if system.univariate else data)


NEED_STATIONARITY = {
    "spectral_density": lambda system: sysprior.spectral_density(system, OMEGA),
    "band_variance": sysprior.band_variance,
    "variance_share": sysprior.variance_share,
    "share_of_a_shock": lambda system: sysprior.variance_share(system, shock=0, variable=-1),
    "gain": lambda system: sysprior.gain(system, OMEGA),
    "phase": lambda system: sysprior.phase(system, OMEGA),
    "cross_gain": lambda system: sysprior.gain(system, OMEGA, reference=0),
    "cross_phase": lambda system: sysprior.phase(system, OMEGA, reference=0),
    "coherence": lambda system: sysprior.coherence(system, OMEGA),
    "variance": sysprior.variance,
    "autocovariance": lambda system: sysprior.autocovariance(system, 3),
    "autocorrelation": lambda system: sysprior.autocorrelation(system, [3, 1]),
    "steady_state": sysprior.steady_state,
}
STATISTICS = NEED_STATIONARITY | {
    "spectral_radius": sysprior.spectral_radius,
    "cycle_period": sysprior.cycle_period,
    "cycle_amplitude": sysprior.cycle_amplitude,
    "filter_gain": lambda system: sysprior.filter_gain(system, OMEGA),
    "impulse_response": lambda system: sysprior.impulse_response(system, 5),
    "cumulative_response": lambda system: sysprior.impulse_response(system, 5, True, shock=0),
    "fevd": lambda system: sysprior.fevd(system, 4),
    "long_run_response": sysprior.long_run_response,
    "peak_response": sysprior.peak_response,
    "half_life": sysprior.half_life,
    "shock_contributions": contributions,
}
