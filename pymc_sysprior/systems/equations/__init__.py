"""Equations with expectations, from their description to a solved system.

`linearization` turns each equation into a sum of terms, whose coefficients are `formulas` in the
`parameters` and, unless the model is linear, in its `steady_state`. `layout` checks the sums and
arranges them for the solver, and `system` joins these steps. `text` is the door for bare equations.
"""

from pymc_sysprior.systems.equations.system import Equations
from pymc_sysprior.systems.equations.text import from_equations

__all__ = ["Equations", "from_equations"]
