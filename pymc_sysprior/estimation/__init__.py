"""What adds a system's data to a model, or reads paths from a fit."""

from pymc_sysprior.estimation.bayesian_var import bvar
from pymc_sysprior.estimation.narratives import narrative
from pymc_sysprior.estimation.observed import likelihood
from pymc_sysprior.estimation.paths import sample_paths
from pymc_sysprior.estimation.rotation import rotate
from pymc_sysprior.estimation.statistic import evaluate

__all__ = ["bvar", "evaluate", "likelihood", "narrative", "rotate", "sample_paths"]
