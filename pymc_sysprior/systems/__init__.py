"""Linear systems."""

from pymc_sysprior.systems.adapters import from_statespace
from pymc_sysprior.systems.equations import from_equations
from pymc_sysprior.systems.multivariate import VAR, StateSpace
from pymc_sysprior.systems.univariate import AR, ARMA

__all__ = ["AR", "ARMA", "VAR", "StateSpace", "from_equations", "from_statespace"]
