"""Taking a system's unit roots out, for the variables and shocks that do not load on them.

With Π the projector on some unit roots, a response ZTʰR is ZTʰΠR plus that of the system
(T − TΠ, R − ΠR, Z). Where the first part is zero, that system has the same statistics.
"""

import math

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_sysprior.kernels.limits import free_of_roots
from pymc_sysprior.kernels.linalg import product
from pymc_sysprior.kernels.solve.schur import persistent_projector
from pymc_sysprior.statistics.arguments import Selection, summed_axes
from pymc_sysprior.systems.base import System, pad

Band = tuple[float, float]
_ALL: Band = (0, math.pi)


def _projector(system: System, band: Band) -> TensorVariable:
    if band[0] <= 0 and band[1] >= math.pi:
        return system.projector
    return persistent_projector(system.companion[0], system.roots, band)


def without_unit_roots(
    system: System, band: Band = _ALL, impact: TensorVariable | None = None
) -> tuple[TensorVariable, TensorVariable, TensorVariable]:
    """Return T, R and Z without the unit roots in a band. ``impact`` replaces the system's."""
    transition, own, design = system.companion
    impact = own if impact is None else pad(impact, system.n_states, -2)
    if not system.unit_roots:
        return transition, impact, design
    projector = _projector(system, band)
    return transition - product(transition, projector), impact - product(projector, impact), design


def _free(
    system: System, variables: Selection, impact: TensorVariable, band: Band
) -> TensorVariable:
    transition, _, design = system.companion
    inputs = transition, impact, variables.take(design, -2), system.projector
    return free_of_roots(*inputs, _projector(system, band))


def free_of_unit_roots(
    system: System, variables: Selection, shocks: Selection, band: Band = _ALL
) -> TensorVariable:
    """Tell which responses hold none of the unit roots in the band, ``(variable, shock)``."""
    return shocks.take(_free(system, variables, system.companion[1], band), -1)


def is_transitory(system: System, variables: Selection, shocks: Selection | None) -> TensorVariable:
    """Tell which variables these shocks leave no lasting trace in.

    With None, neither any shock nor the initial state may leave one. A trend that no shock moves
    still has no mean or variance, since its start is diffuse.
    """
    if shocks is not None:
        return free_of_unit_roots(system, variables, shocks).all(axis=-1)
    start = _free(system, variables, pt.constant(np.eye(system.n_states)), _ALL).all(axis=-1)
    return start & is_transitory(system, variables, summed_axes(system, None, None)[1])
