"""How one series follows another, frequency by frequency."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_sysprior.kernels.linalg import product
from pymc_sysprior.kernels.solve.roots import DOMINANT, MODULUS, PERSISTENT
from pymc_sysprior.kernels.spectral.wiener import smoother_response
from pymc_sysprior.statistics.arguments import (
    Selection,
    Selector,
    as_frequencies,
    check_size,
    check_system,
    drop_axes,
    renamed,
    select,
    select_axes,
    summed_axes,
)
from pymc_sysprior.statistics.guards import NAN, at_most_one, guard, multiply, ratio, square_root
from pymc_sysprior.statistics.spectrum import frequency_response, power
from pymc_sysprior.statistics.stationarity import finish
from pymc_sysprior.systems.base import System
from pymc_sysprior.systems.equations import Equations
from pymc_sysprior.systems.multivariate import StateSpace

# Rounding gives a negative real number an imaginary part of either sign. Angles below are π.
_BRANCH_CUT = np.float64(1e-11 - np.pi)

Complex = tuple[TensorVariable, TensorVariable]


def _cross_power(
    system: System, omega: np.ndarray, variables: Selection, references: Selection
) -> Complex:
    """Return 2π times the cross spectrum, ``(frequency, variable, reference)``."""
    _, shocks = summed_axes(system, None, None)
    a, b = (x[..., :, None, :] for x in frequency_response(system, omega, variables, shocks))
    c, d = (x[..., None, :, :] for x in frequency_response(system, omega, references, shocks))
    re = (multiply(a, c) + multiply(b, d)).sum(axis=-1)
    im = (multiply(b, c) - multiply(a, d)).sum(axis=-1)
    if system.obs_cov is not None:
        re += references.take(variables.take(system.obs_cov, -2), -1)[..., None, :, :]
    return guard(re), guard(im)


def _response(
    system: System, frequencies: Any, variable: Selector, shock: Selector, reference: Selector
) -> tuple[Complex, tuple[Selection, ...]]:
    """Return the frequency response to shocks or to reference variables, and its axes."""
    variables, shocks = select_axes(system, variable, shock)
    omega, axis = as_frequencies(system, frequencies)
    if reference is None:
        return frequency_response(system, omega, variables, shocks), (axis, variables, shocks)
    if shock is not None:
        raise ValueError("Pass `shock` or `reference`, not both: each names what is responded to.")
    references = renamed(select_axes(system, reference, None)[0], "reference")
    own = power(system, omega, references, summed_axes(system, None, None)[1], True)[..., None, :]
    re, im = _cross_power(system, omega, variables, references)
    return (ratio(re, own), ratio(im, own)), (axis, variables, references)


def gain(
    system: System,
    frequencies: Any,
    *,
    variable: Selector = None,
    shock: Selector = None,
    reference: Selector = None,
) -> TensorVariable:
    """Factor by which a cycle in a shock, or in another variable, shows in a variable.

    From a shock it is |Σₕ ψₕ exp(−iωh)|, with ψ the impulse response. From a reference variable x
    it is |S_yx| / S_xx, with S the cross spectrum. It is NaN for an explosive system, and at the
    frequency of a unit root that either of the two holds.

    Parameters
    ----------
    system : AR, ARMA, VAR or StateSpace
    frequencies : float or array_like
        In radians per period, between −π and π. A single number drops the axis.
    variable, shock : str, int or list, optional
        A name or index drops that axis; a list keeps it.
    reference : str, int or list, optional
        Variables that take the place of the shocks.

    Returns
    -------
    TensorVariable
        Non-negative, with shape ``(..., frequency, variable, shock)``.

    Examples
    --------
    >>> sysprior.gain(sysprior.AR([0.5]), [0, np.pi]).eval()
    array([2.        , 0.66666667])
    """
    (re, im), axes = _response(system, frequencies, variable, shock, reference)
    return finish(system, square_root(re**2 + im**2), *axes)


def phase(
    system: System,
    frequencies: Any,
    *,
    variable: Selector = None,
    shock: Selector = None,
    reference: Selector = None,
) -> TensorVariable:
    """Angle by which a variable leads a shock, or another variable, at each frequency.

    It is the argument of the complex number whose modulus is `gain`, in (−π, π]. A delay of k
    periods has phase −ωk. It is NaN where the gain is zero or NaN.

    Parameters
    ----------
    system : AR, ARMA, VAR or StateSpace
    frequencies : float or array_like
        In radians per period, between −π and π. A single number drops the axis.
    variable, shock : str, int or list, optional
        A name or index drops that axis; a list keeps it.
    reference : str, int or list, optional
        Variables that take the place of the shocks.

    Returns
    -------
    TensorVariable
        Shape ``(..., frequency, variable, shock)``.

    Examples
    --------
    >>> var = sysprior.VAR([[[0.0, 0.0], [1.0, 0.0]]], variables=["output", "inflation"])
    >>> sysprior.phase(var, [0.25, 0.5], variable="inflation", reference="output").eval()
    array([-0.25, -0.5 ])
    """
    (re, im), axes = _response(system, frequencies, variable, shock, reference)
    defined = re**2 + im**2 > np.finfo(float).tiny
    angle = pt.arctan2(pt.switch(defined, im, 0.0), pt.switch(defined, re, 1.0))
    angle = pt.switch(angle < _BRANCH_CUT, np.float64(np.pi), angle)
    return finish(system, pt.switch(defined, angle, NAN), *axes)


def coherence(
    system: System, frequencies: Any, *, variable: Selector = None, reference: Selector = None
) -> TensorVariable:
    """Squared coherence |S_yx|² / (S_yy S_xx): the R² of two variables at each frequency.

    It lies in [0, 1], and is NaN where a `spectral_density` is zero or NaN.

    Parameters
    ----------
    system : AR, ARMA, VAR or StateSpace
    frequencies : float or array_like
        In radians per period, between −π and π. A single number drops the axis.
    variable, reference : str, int or list, optional
        The two variables. A name or index drops that axis; a list keeps it.

    Returns
    -------
    TensorVariable
        Shape ``(..., frequency, variable, reference)``.

    Examples
    --------
    >>> var = sysprior.VAR([[[0.0, 0.0], [1.0, 0.0]]], variables=["output", "inflation"])
    >>> sysprior.coherence(var, [0.25, 0.5], variable="inflation", reference="output").eval()
    array([0.5, 0.5])
    """
    variables, shocks = summed_axes(system, variable, None)
    references = renamed(select_axes(system, reference, None)[0], "reference")
    omega, axis = as_frequencies(system, frequencies)
    re, im = _cross_power(system, omega, variables, references)
    rows, columns = (power(system, omega, x, shocks, True) for x in (variables, references))
    value = ratio(re**2 + im**2, multiply(rows[..., None], columns[..., None, :]))
    return finish(system, at_most_one(value), axis, variables, references)


def _smoother_gain(system: System, omega: np.ndarray, states: Selection) -> TensorVariable:
    """Return the gain from every observed variable, ``(frequency, state, variable)``."""
    (transition, impact, design), noise = system.companion, system.noise
    if isinstance(system, Equations):
        # The cost is cubic in the states, and one without a lag bears on no other.
        observed = [system.variables.index(name) for name in system.observed]
        kept = sorted({*system.lagged, *observed, *states.positions})
        chosen = np.eye(system.n_states)[kept]
        transition = product(product(pt.constant(chosen), transition), pt.constant(chosen.T))
        impact, design = product(pt.constant(chosen), impact), pt.constant(chosen.T[observed])
        noise = pt.constant(np.zeros((len(observed),) * 2))
        states = states._replace(
            positions=tuple(map(kept.index, states.positions)), length=len(kept)
        )
    re, im = smoother_response((transition, impact, design), noise, omega)
    return states.take(square_root(re**2 + im**2), -2)


def filter_gain(
    system: System, frequencies: Any, *, state: Selector = None, variable: Selector = None
) -> TensorVariable:
    """Gain of the Kalman smoother from an observed variable to the estimate of a state.

    It is the modulus of S_xy S_yy⁻¹, the two-sided filter that the smoother applies far from the
    ends of the sample. It exists for unit roots, also at their own frequency. It is NaN for an
    explosive system, and where S_yy is singular for want of shocks or noise. The states of an
    AR, ARMA or VAR are its variables, so the gain is 1 or 0. For equations, ``state`` is any
    variable, and ``variable`` one of those that are observed.

    Parameters
    ----------
    system : Equations, AR, ARMA, VAR or StateSpace
    frequencies : float or array_like
        In radians per period, between −π and π. A single number drops the axis.
    state, variable : str, int or list, optional
        A name or index drops that axis; a list keeps it.

    Returns
    -------
    TensorVariable
        Non-negative, with shape ``(..., frequency, state, variable)``.

    Examples
    --------
    The trend of the Hodrick–Prescott filter keeps half of a cycle of 40 quarters.

    >>> hp = sysprior.StateSpace([[1, 1], [0, 1]], [[0], [1]], [[1, 0]], obs_cov=[[1600]])
    >>> sysprior.filter_gain(hp, [0, 2 * np.pi / 40], state=0, variable=0).eval().round(2)
    array([1.  , 0.51])
    """
    check_system(system)
    kind = "variable" if system.observed == system.variables else "observed variable"
    variables = select(variable, system.observed, kind, system.univariate)
    omega, axis = as_frequencies(system, frequencies)
    names = system.states if isinstance(system, StateSpace | Equations) else system.variables
    states = select(state, names, "state", system.univariate)
    check_size(system, omega.size, "frequencies", len(names))
    if isinstance(system, StateSpace | Equations):
        value = _smoother_gain(system, omega, states)
    else:
        value = states.take(pt.constant(np.tile(np.eye(len(names)), (omega.size, 1, 1))), -2)
    bounded = system.roots[..., DOMINANT, MODULUS] < np.float64(2 - PERSISTENT)
    value = pt.switch(bounded[..., None, None, None], variables.take(value, -1), NAN)
    return drop_axes(system.broadcast(value, 3), axis, states, variables)
