"""Stationarity as a condition that statistics are marked with, and taking unit roots out.

With Π the projector on some unit roots, a response ZTʰR is ZTʰΠR plus that of the system
(T − TΠ, R − ΠR, Z). Where the first part is zero, that system has the same statistics.
"""

import math
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable
from scipy.special import comb

from pymc_sysprior.exceptions import ModelWarning, warn
from pymc_sysprior.kernels.limits import free_of_roots
from pymc_sysprior.kernels.linalg import CANCELLED, product
from pymc_sysprior.kernels.solve.roots import DOMINANT, ESTIMATED, MODULUS, roots
from pymc_sysprior.kernels.solve.schur import persistent_projector
from pymc_sysprior.marks import Condition, Parameterization, Requires
from pymc_sysprior.statistics import closed_form
from pymc_sysprior.statistics.arguments import Selection, drop_axes, summed_axes
from pymc_sysprior.systems.base import System, pad
from pymc_sysprior.systems.inputs import with_core_shape


@dataclass(frozen=True)
class PartialAutocorrelations(Parameterization):
    """The inverse hyperbolic tangents of the partial autocorrelations.

    They range over all real numbers exactly when the process is stationary (Barndorff-Nielsen and
    Schou 1973). The Durbin–Levinson recursion maps them to the coefficients.
    """

    name = "partial_autocorrelation"

    def constrain(self, free: Variable, size: int) -> tuple[Variable, Variable]:
        partial = pt.tanh(free)
        phi: list[Variable] = []
        for k in range(size):
            last = partial[..., k]
            phi = [*(a - last * b for a, b in zip(phi, reversed(phi), strict=True)), last]
        # Step k has the determinant (1 − r)^⌊k/2⌋ (1 + r)^⌊(k−1)/2⌋; tanh adds one power to each.
        lag = np.arange(1, size + 1)
        log_minus, log_plus = (np.log(2) - pt.softplus(sign * free) for sign in (2, -2))
        log_jacobian = (lag // 2 + 1) * log_minus + ((lag - 1) // 2 + 1) * log_plus
        return pt.stack(phi, axis=-1), log_jacobian.sum()

    def unconstrain(self, values: np.ndarray) -> np.ndarray:
        partials = []
        while values.shape[-1]:
            last, rest = values[..., -1:], values[..., :-1]
            partials.append(last)
            values = (rest + last * rest[..., ::-1]) / (1 - last**2)
        return np.arctanh(np.concatenate(partials[::-1], axis=-1))

    def reach(self, size: int) -> np.ndarray:
        return comb(size, np.arange(1, size + 1))


@dataclass(frozen=True)
class Stationarity(Condition):
    """The roots of ``[A₁ … Aₚ]``, the operand, lie inside the circle, but for some unit roots.

    ``count`` and ``precision`` are those of a system's structure.
    """

    count: int = 0
    precision: float = CANCELLED
    core_ndim = 2

    @property
    def adjective(self) -> str:  # type: ignore[override]
        return "stationary apart from its unit roots" if self.count else "stationary"

    def margin(self, *operands: TensorVariable) -> TensorVariable:
        lags = with_core_shape(operands[0], "coefficients", ("variable", "state"))
        return 1 - roots(lags, self.count, self.precision)[..., ESTIMATED, MODULUS]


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


def require_stationarity(
    system: System, value: TensorVariable, condition: Stationarity | None = None
) -> TensorVariable:
    """Mark a value that is NaN or False unless the system is stationary, or meets the condition."""
    if system.ar_coefficients is not None and condition is None:
        return Requires(ARStationarity())(value, system.ar_coefficients)
    # A sampler can meet these narrower conditions by a change of parameters.
    for phi in [] if system.univariate else system.autoregressions:
        value = Requires(ARStationarity())(value, phi)
    return Requires(condition or Stationarity())(value, system.lags)


def require_no_explosive_root(system: System, value: TensorVariable) -> TensorVariable:
    """Mark a value that is NaN or False unless `not_explosive`."""
    condition = Stationarity(system.unit_roots, system.structure.precision)
    return require_stationarity(system, value, condition if system.unit_roots else None)


def has_no_explosive_root(system: System) -> TensorVariable:
    """Return `not_explosive` as a statistic, with its marks."""
    return finish(system, not_explosive(system))


def finish(system: System, value: TensorVariable, *axes: Selection | None) -> TensorVariable:
    """Shape and mark a statistic that is undefined unless `not_explosive`.

    ``axes`` describes the axes after the batch, with None for one that is never dropped.
    """
    return require_no_explosive_root(system, drop_axes(system.broadcast(value, len(axes)), *axes))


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
    system: System, variables: Selection, impact: TensorVariable | None, band: Band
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
    start = _free(system, variables, None, _ALL).all(axis=-1)
    return start & is_transitory(system, variables, summed_axes(system, None, None)[1])
