"""What adds a system's data to a model, or reads paths from a fit."""

from pymc_sysprior.estimation.observed import likelihood

__all__ = ["likelihood"]
