"""Evidence, reweighting and model averaging: what one does with prior and posterior draws."""

from pymc_sysprior.evidence.estimates import Estimate
from pymc_sysprior.evidence.expectations import Expectation, expect
from pymc_sysprior.evidence.log_terms import compute_log_terms
from pymc_sysprior.evidence.smoothing import weighted_density

__all__ = ["Estimate", "Expectation", "compute_log_terms", "expect", "weighted_density"]
