"""Samplers for the composite prior and the posterior, and the mode."""

from pymc_sysprior.sampling.smc import sample_smc

__all__ = ["sample_smc"]
