"""Evidence, reweighting and model averaging: what one does with prior and posterior draws."""

from pymc_sysprior.evidence.averaging import Average, average
from pymc_sysprior.evidence.comparison import compare
from pymc_sysprior.evidence.estimates import Estimate
from pymc_sysprior.evidence.expectations import Expectation, expect
from pymc_sysprior.evidence.factors import BayesFactor, bayes_factor
from pymc_sysprior.evidence.log_terms import compute_log_terms
from pymc_sysprior.evidence.marginal_likelihood import LogEvidence, log_evidence
from pymc_sysprior.evidence.normalizer import log_normalizer
from pymc_sysprior.evidence.reweighting import Reweighting, reweight
from pymc_sysprior.evidence.smoothing import weighted_density

__all__ = [
    "Average",
    "BayesFactor",
    "Estimate",
    "Expectation",
    "LogEvidence",
    "Reweighting",
    "average",
    "bayes_factor",
    "compare",
    "compute_log_terms",
    "expect",
    "log_evidence",
    "log_normalizer",
    "reweight",
    "weighted_density",
]
