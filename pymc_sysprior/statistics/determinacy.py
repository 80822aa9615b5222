"""Whether equations with expectations have one stable solution."""

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_sysprior.kernels.solve.qz import UNIT_CIRCLE
from pymc_sysprior.kernels.solve.roots import DOMINANT, MODULUS
from pymc_sysprior.statistics.arguments import check_system
from pymc_sysprior.systems.base import System
from pymc_sysprior.systems.equations import Equations


def is_determinate(system: System) -> TensorVariable:
    """Whether the equations have exactly one stable solution, as Blanchard and Kahn define it.

    Unit roots count as stable, and so does any root up to a modulus of 1 + 10⁻⁶, as in Dynare.
    Where it is False every other statistic is NaN. A prior on any of them, and `likelihood`,
    therefore imply it. Print a system of plain numbers to see its roots and what is wrong.

    Parameters
    ----------
    system : Equations
        From `from_equations`. Any other system is its own solution, and is determinate unless a
        root is explosive.

    Returns
    -------
    TensorVariable
        Boolean, one for each member of the batch.

    Examples
    --------
    The Taylor principle: the rate must answer inflation by more than one for one.

    >>> economy = sysprior.from_equations(
    ...     "rate = inflation(+1) + real; rate = response*inflation;",
    ...     variables=["inflation", "rate"],
    ...     shocks=["real"],
    ...     parameters={"response": [0.9, 1.5]},
    ... )
    >>> sysprior.is_determinate(economy).eval()
    array([False,  True])
    """
    check_system(system)
    if not isinstance(system, Equations):
        return system.broadcast(system.roots[..., DOMINANT, MODULUS] <= np.float64(1 + UNIT_CIRCLE))
    return system.broadcast(system.solution.margin > 0)
