"""Linear equations with expectations, from their text to a solved system.

`linearization` turns each equation of a description into a sum of terms, whose coefficients are
`formulas` in the `parameters`. `layout` checks the sums and arranges them for the solver, and
`system` joins these steps.
"""

from pymc_sysprior.systems.equations.system import Equations, from_equations

__all__ = ["Equations", "from_equations"]
