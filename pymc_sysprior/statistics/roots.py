"""Statistics of a system's roots, and whether equations have one stable solution."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable

from pymc_sysprior.kernels.solve.qz import UNIT_CIRCLE
from pymc_sysprior.kernels.solve.roots import ANGLE, CYCLE, DOMINANT, MODULUS
from pymc_sysprior.labels import Axis, align
from pymc_sysprior.statistics import closed_form
from pymc_sysprior.statistics.arguments import check_system
from pymc_sysprior.statistics.guards import NAN, ratio
from pymc_sysprior.statistics.stationarity import require_stationarity, stable
from pymc_sysprior.systems.base import System
from pymc_sysprior.systems.equations import Equations
from pymc_sysprior.systems.inputs import as_tensor

_TWO_PI = np.float64(2 * math.pi)


def is_stationary(system: System) -> TensorVariable:
    """Whether every root of the system lies inside the unit circle.

    A root that rounding cannot tell from a unit root counts as one, and coefficients that are not
    finite give False.

    Parameters
    ----------
    system : AR, ARMA, VAR or StateSpace

    Returns
    -------
    TensorVariable
        Boolean, one for each member of the batch.

    Examples
    --------
    >>> sysprior.is_stationary(sysprior.AR([[1.2, -0.5], [1.9, -0.9]])).eval()
    array([ True, False])
    """
    check_system(system)
    return require_stationarity(system, system.broadcast(stable(system)))


def spectral_radius(system: System) -> TensorVariable:
    """Largest modulus of the system's roots: the rate at which its slowest mode decays.

    It is below 1 exactly where the system is stationary. It has no derivative where different
    roots tie for the largest modulus; the gradient is then finite but belongs to one of them, or
    is zero.

    Parameters
    ----------
    system : AR, ARMA, VAR or StateSpace

    Returns
    -------
    TensorVariable
        Non-negative, one for each member of the batch.

    Examples
    --------
    >>> sysprior.spectral_radius(sysprior.AR([1.2, -0.64])).eval().round(6)
    np.float64(0.8)
    """
    check_system(system)
    if (phi := closed_form.short_ar(system, pure=False)) is not None:
        return system.broadcast(closed_form.spectral_radius(phi))
    return system.broadcast(system.roots[..., DOMINANT, MODULUS])


def _cycle(system: System) -> tuple[TensorVariable, TensorVariable]:
    check_system(system)
    if (phi := closed_form.short_ar(system, pure=False)) is not None:
        return closed_form.cycle(phi)
    return system.roots[..., CYCLE, MODULUS], system.roots[..., CYCLE, ANGLE]


def cycle_period(system: System) -> TensorVariable:
    """Period 2π/|arg λ| of the system's largest complex root λ.

    It exceeds 2, and is NaN if all roots are real. It does not require stationarity.

    Parameters
    ----------
    system : AR, ARMA, VAR or StateSpace

    Returns
    -------
    TensorVariable
        One value for each member of the batch.

    Examples
    --------
    >>> sysprior.cycle_period(sysprior.AR([0.8, -0.64])).eval().round(6)
    np.float64(6.0)
    """
    _, angle = _cycle(system)
    return system.broadcast(ratio(_TWO_PI, angle))


def cycle_amplitude(system: System) -> TensorVariable:
    """Modulus of the largest complex root: the factor by which a cycle shrinks each period.

    It is positive, and NaN if all roots are real. It does not require stationarity.

    Parameters
    ----------
    system : AR, ARMA, VAR or StateSpace

    Returns
    -------
    TensorVariable
        One value for each member of the batch.

    Examples
    --------
    >>> sysprior.cycle_amplitude(sysprior.AR([0.8, -0.64])).eval().round(6)
    np.float64(0.8)
    """
    modulus, _ = _cycle(system)
    return system.broadcast(modulus)


def ar2_from_polar(amplitude: Any, period: Any) -> TensorVariable:
    """Coefficients φ₁ = 2A cos(2π/τ) and φ₂ = −A² of the AR(2) with amplitude A and period τ.

    Parameters
    ----------
    amplitude : tensor_like
        A, non-negative. The process is stationary below 1.
    period : tensor_like
        τ, at least 2.

    Returns
    -------
    TensorVariable
        Shape ``(..., 2)``, ready for `AR`. NaN where a model variable leaves its range, since the
        coefficients would belong to another amplitude or period.

    Examples
    --------
    >>> sysprior.ar2_from_polar(0.8, 6).eval()
    array([ 0.8 , -0.64])
    """
    members = [Axis("member", given=False)]
    amplitude = as_tensor(align(amplitude, members, "amplitude"), "amplitude").astype("float64")
    period = as_tensor(align(period, members, "period"), "period").astype("float64")
    for name, value, minimum in (("amplitude", amplitude, 0), ("period", period, 2)):
        if isinstance(value, Constant) and (value.data < minimum).any():
            raise ValueError(f"`{name}` must be at least {minimum}, got {value.data.min():g}.")
    valid = (amplitude >= 0) & (period >= 2)
    amplitude, period = pt.switch(valid, amplitude, 0.0), pt.switch(valid, period, 2.0)
    phi = pt.stack([2 * amplitude * pt.cos(_TWO_PI / period), -(amplitude**2)], axis=-1)
    return pt.switch(valid[..., None], phi, NAN)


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
