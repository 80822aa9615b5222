"""Stationarity, as a condition that statistics are marked with."""

from dataclasses import dataclass

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_sysprior.exceptions import ModelWarning, warn
from pymc_sysprior.kernels.solve.roots import DOMINANT, ESTIMATED, MODULUS, roots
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


@dataclass(frozen=True)
class NoExplosiveRoot(Condition):
    """The roots of ``[A₁ … Aₚ]`` lie inside the circle, but for its unit roots by construction.

    ``count`` and ``precision`` are those of the system's structure.
    """

    count: int
    precision: float
    adjective = "stationary apart from its unit roots"
    core_ndim = 2

    def margin(self, *operands: TensorVariable) -> TensorVariable:
        lags = with_core_shape(operands[0], "coefficients", ("variable", "state"))
        return 1 - roots(lags, self.count, self.precision)[..., ESTIMATED, MODULUS]


def stable(system: System) -> TensorVariable:
    """Tell whether all roots lie inside the unit circle, for use inside other statistics."""
    if (phi := closed_form.short_ar(system, pure=False)) is not None:
        return closed_form.is_stationary(phi)
    return system.roots[..., DOMINANT, MODULUS] < 1


def not_explosive(system: System) -> TensorVariable:
    """Tell the same of all roots but the unit roots by construction."""
    return system.roots[..., ESTIMATED, MODULUS] < 1 if system.unit_roots else stable(system)


def unit_root_count(system: System) -> int:
    """Return the most unit roots that a likelihood must allow for, and warn if that is unknown."""
    if doubt := system.structure.doubt:
        warn(
            f"The system's unit roots cannot be counted, as {doubt}. The start is diffuse along "
            "whichever roots are on the circle at each point. State the most that it can have with "
            "`unit_roots=`. If their number varies, let `presample` cover as many observations, so "
            "that the likelihoods at all points are of the same data.",
            ModelWarning,
        )
    return system.unit_roots


def require_stationarity(system: System, value: TensorVariable) -> TensorVariable:
    """Mark a value that is NaN or False unless the system is stationary."""
    if system.ar_coefficients is not None:
        return Requires(ARStationarity())(value, system.ar_coefficients)
    return Requires(Stationarity())(_require_stationary_blocks(system, value), system.lags)


def require_no_explosive_root(system: System, value: TensorVariable) -> TensorVariable:
    """Mark a value that is NaN or False unless `not_explosive`.

    Without unit roots by construction, that is stationarity.
    """
    if not system.unit_roots:
        return require_stationarity(system, value)
    value = _require_stationary_blocks(system, value)
    condition = NoExplosiveRoot(system.unit_roots, system.structure.precision)
    return Requires(condition)(value, system.lags)


def _require_stationary_blocks(system: System, value: TensorVariable) -> TensorVariable:
    """Add the narrower conditions, which a sampler can meet by a change of parameters."""
    for phi in [] if system.univariate else system.autoregressions:
        value = Requires(ARStationarity())(value, phi)
    return value


def has_no_explosive_root(system: System) -> TensorVariable:
    """Return `not_explosive` as a statistic, with its marks."""
    return finish(system, not_explosive(system))


def finish(system: System, value: TensorVariable, *axes: Selection | None) -> TensorVariable:
    """Shape and mark a statistic that is undefined unless `not_explosive`.

    ``axes`` describes the axes after the batch, with None for one that is never dropped.
    """
    return require_no_explosive_root(system, drop_axes(system.broadcast(value, len(axes)), *axes))
