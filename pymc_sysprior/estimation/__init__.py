"""What adds a system's data to a model, or reads paths from a fit."""

from pymc_sysprior.estimation.observed import likelihood
from pymc_sysprior.estimation.paths import sample_paths
from pymc_sysprior.estimation.statistic import evaluate

__all__ = ["evaluate", "likelihood", "sample_paths"]
