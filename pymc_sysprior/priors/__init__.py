"""System priors on any PyMC model, and the terms of its density."""

from pymc_sysprior.priors.blackboxes import blackbox
from pymc_sysprior.priors.potentials import potential
from pymc_sysprior.priors.selection import select_terms
from pymc_sysprior.priors.terms import mark_as_prior

__all__ = ["blackbox", "mark_as_prior", "potential", "select_terms"]
