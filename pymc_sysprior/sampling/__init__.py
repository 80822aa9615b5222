"""Samplers for the composite prior and the posterior, and the mode."""

from pymc_sysprior.sampling.mode import Mode, find_mode
from pymc_sysprior.sampling.nuts.driver import sample
from pymc_sysprior.sampling.prior_predictive import sample_prior_predictive
from pymc_sysprior.sampling.smc.driver import sample_smc

__all__ = ["Mode", "find_mode", "sample", "sample_prior_predictive", "sample_smc"]
