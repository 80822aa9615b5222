"""Linear equations with expectations, from their text to a solved system.

`statements` splits the text, `terms` reads each statement as a sum of terms whose coefficients are
`formulas` in the `parameters`, `structure` checks them and lays them out for the solver, and
`system` joins these steps.
"""

from pymc_sysprior.systems.equations.system import Equations, from_equations

__all__ = ["Equations", "from_equations"]
