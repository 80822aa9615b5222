"""System priors for PyMC: priors on how a model behaves."""

from pymc_sysprior.checks import Summary, calibrate, sensitivity, summary
from pymc_sysprior.draws.estimates import Estimate
from pymc_sysprior.estimation.bayesian_var import bvar
from pymc_sysprior.estimation.files import from_dynare, from_iris
from pymc_sysprior.estimation.narratives import narrative
from pymc_sysprior.estimation.observed import likelihood
from pymc_sysprior.estimation.paths import sample_paths
from pymc_sysprior.estimation.rotation import rotate
from pymc_sysprior.estimation.statistic import evaluate
from pymc_sysprior.evidence.comparison import compare
from pymc_sysprior.evidence.expectations import Average, Expectation, average, expect
from pymc_sysprior.evidence.factors import BayesFactor, bayes_factor
from pymc_sysprior.evidence.log_terms import compute_log_terms
from pymc_sysprior.evidence.marginal_likelihood import LogEvidence, log_evidence
from pymc_sysprior.evidence.normalizer import log_normalizer
from pymc_sysprior.evidence.reweighting import Reweighting, reweight
from pymc_sysprior.evidence.smoothing import weighted_density
from pymc_sysprior.exceptions import (
    ConvergenceWarning,
    InputWarning,
    ModelWarning,
    ReliabilityWarning,
    SysPriorWarning,
)
from pymc_sysprior.history.forecasts import forecast
from pymc_sysprior.history.likelihood import log_likelihood
from pymc_sysprior.history.paths import filtered, shock_contributions, smoothed, structural_shocks
from pymc_sysprior.history.revisions import revision
from pymc_sysprior.history.scenarios import scenario
from pymc_sysprior.plots.decompositions import plot_fevd, plot_shock_contributions
from pymc_sysprior.plots.dynamics import plot_impulse_response, plot_spectrum
from pymc_sysprior.plots.joint import plot_joint
from pymc_sysprior.plots.paths import plot_paths
from pymc_sysprior.plots.statistic import plot_statistic
from pymc_sysprior.priors.blackboxes import blackbox
from pymc_sysprior.priors.potentials import potential
from pymc_sysprior.priors.selection import select_terms
from pymc_sysprior.priors.terms import mark_as_prior
from pymc_sysprior.sampling import Mode, find_mode, sample, sample_prior_predictive, sample_smc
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
from pymc_sysprior.systems.adapters import from_statespace
from pymc_sysprior.systems.equations import from_equations
from pymc_sysprior.systems.multivariate import VAR, StateSpace
from pymc_sysprior.systems.univariate import AR, ARMA

__version__ = "0.1.0"

__all__ = [
    "AR",
    "ARMA",
    "VAR",
    "Average",
    "BayesFactor",
    "ConvergenceWarning",
    "Estimate",
    "Expectation",
    "InputWarning",
    "LogEvidence",
    "Mode",
    "ModelWarning",
    "ReliabilityWarning",
    "Reweighting",
    "StateSpace",
    "Summary",
    "SysPriorWarning",
    "ar2_from_polar",
    "autocorrelation",
    "autocovariance",
    "average",
    "band_variance",
    "bayes_factor",
    "blackbox",
    "bvar",
    "calibrate",
    "coherence",
    "compare",
    "compute_log_terms",
    "cycle_amplitude",
    "cycle_period",
    "evaluate",
    "expect",
    "fevd",
    "filter_gain",
    "filtered",
    "find_mode",
    "forecast",
    "from_dynare",
    "from_equations",
    "from_iris",
    "from_statespace",
    "gain",
    "half_life",
    "impulse_response",
    "is_determinate",
    "is_stationary",
    "likelihood",
    "log_evidence",
    "log_likelihood",
    "log_normalizer",
    "long_run_response",
    "mark_as_prior",
    "narrative",
    "peak_response",
    "phase",
    "plot_fevd",
    "plot_impulse_response",
    "plot_joint",
    "plot_paths",
    "plot_shock_contributions",
    "plot_spectrum",
    "plot_statistic",
    "potential",
    "revision",
    "reweight",
    "rotate",
    "sacrifice_ratio",
    "sample",
    "sample_paths",
    "sample_prior_predictive",
    "sample_smc",
    "scenario",
    "select_terms",
    "sensitivity",
    "shock_contributions",
    "smoothed",
    "spectral_density",
    "spectral_radius",
    "steady_state",
    "structural_shocks",
    "summary",
    "variance",
    "variance_share",
    "weighted_density",
]
