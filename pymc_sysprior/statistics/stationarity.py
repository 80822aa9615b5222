"""Stationarity, as a condition that statistics are marked with."""

from dataclasses import dataclass

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_sysprior.kernels.roots import DOMINANT, MODULUS, roots
from pymc_sysprior.marks import Condition, Requires
from pymc_sysprior.statistics import closed_form
from pymc_sysprior.statistics.arguments import Selection, drop_axes
from pymc_sysprior.statistics.partial_autocorrelations import PartialAutocorrelations
from pymc_sysprior.systems.base import System
from pymc_sysprior.systems.inputs import with_core_shape


@dataclass(frozen=True)
class Stationarity(Condition):
    """All roots of ``[A₁ … Aₚ]``, the operand, lie inside the unit circle."""

    adjective = "stationary"
    core_ndim = 2

    def margin(self, *operands: TensorVariable) -> TensorVariable:
        lags = with_core_shape(operands[0], "coefficients", ("variable", "state"))
        return 1 - roots(lags)[..., DOMINANT, MODULUS]


@dataclass(frozen=True)
class ARStationarity(Stationarity):
    """The same for an autoregression, whose operand is ``phi``."""

    core_ndim = 1
    parameterization = PartialAutocorrelations()

    def margin(self, *operands: TensorVariable) -> TensorVariable:
        phi = with_core_shape(operands[0], "phi", ("lag",))
        if phi.type.shape[-1] <= 2:
            return 1 - closed_form.spectral_radius(phi)
        return super().margin(pt.expand_dims(phi, -2))


def requires_stationarity(
    system: System, value: TensorVariable, *axes: Selection | None
) -> TensorVariable:
    """Finish a statistic that is undefined unless the system is stationary, and mark it so.

    ``axes`` describes the axes after the batch, with None for one that is never dropped.
    """
    value = drop_axes(system.broadcast(value, len(axes)), *axes)
    if system.ar_coefficients is not None:
        return Requires(ARStationarity())(value, system.ar_coefficients)
    return Requires(Stationarity())(value, system.lags)
