"""Figures of statistics, spectra, responses, paths and decompositions, from finished draws."""

from pymc_sysprior.plots.decompositions import plot_fevd, plot_shock_contributions
from pymc_sysprior.plots.dynamics import plot_impulse_response, plot_spectrum
from pymc_sysprior.plots.joint import plot_joint
from pymc_sysprior.plots.paths import plot_paths
from pymc_sysprior.plots.statistic import plot_statistic

__all__ = [
    "plot_fevd",
    "plot_impulse_response",
    "plot_joint",
    "plot_paths",
    "plot_shock_contributions",
    "plot_spectrum",
    "plot_statistic",
]
