"""Figures of statistics, spectra and impulse responses, from finished draws."""

from pymc_sysprior.plots.dynamics import plot_impulse_response, plot_spectrum
from pymc_sysprior.plots.joint import plot_joint
from pymc_sysprior.plots.statistic import plot_statistic

__all__ = ["plot_impulse_response", "plot_joint", "plot_spectrum", "plot_statistic"]
