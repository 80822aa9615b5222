"""Exact formulas for AR(1) and AR(2), in elementwise operations that every back end has.

With p = 1 − φ₁ − φ₂, q = 1 + φ₁ − φ₂ and s = 1 + φ₂, an AR(2) is stationary when all three are
positive. Inputs are replaced where a result is NaN, so that gradients are zero there.
"""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.ops import Identity
from pymc_sysprior.kernels.linalg import CANCELLED
from pymc_sysprior.kernels.solve.roots import FAINTEST_CYCLE, REAL_ROOT_ANGLE
from pymc_sysprior.statistics.guards import NAN, finite, square_root
from pymc_sysprior.systems.base import System
from pymc_sysprior.systems.univariate import ARMA

# Below this, four terms of the series of `_arctanh_ratio` are exact to rounding.
_SERIES_RANGE = np.float64(1e-4)
_BELOW_ONE = np.nextafter(1.0, 0.0)


class Opaque(Identity):
    """Keeps PyTensor's algebraic rewrites from looking into a value, or into its gradient.

    They merge nested products and try to distribute each factor over each sum, which takes many
    seconds on the gradient of a long formula.
    """

    __props__ = ()

    def gradients(self, inputs: Any, outputs: Any, cotangents: Any) -> list:
        return [self(x) for x in cotangents]


_opaque = Opaque()


def short_ar(system: System, *, pure: bool = True) -> TensorVariable | None:
    """Return φ of an AR(1) or AR(2), and if ``pure`` of one without a moving average."""
    if not isinstance(system, ARMA) or system.phi.type.shape[-1] > 2:
        return None
    return None if pure and system.theta is not None else system.phi


def _pair(phi: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
    return phi[..., 0], phi[..., 1] if phi.type.shape[-1] == 2 else pt.constant(np.float64(0))


def _distances(phi: TensorVariable) -> tuple[TensorVariable, ...]:
    """Return whether the process is stationary, and p, q and s (1 where it is not)."""
    first, second = _pair(phi)
    # Subtracting φ₁ first is exact near a unit root.
    p, q, s = (1 - first) - second, (1 + first) - second, 1 + second
    margin = np.float64(CANCELLED)
    stationary = (p > margin) & (q > margin) & (s > margin)
    return stationary, *(pt.switch(stationary, x, 1.0) for x in (p, q, s))


def is_stationary(phi: TensorVariable) -> TensorVariable:
    """Tell whether the coefficients lie inside the stationarity triangle."""
    return _distances(phi)[0]


def spectral_radius(phi: TensorVariable) -> TensorVariable:
    """Return the larger modulus of the roots of λ² − φ₁λ − φ₂."""
    defined = finite(phi).all(axis=-1)
    first, second = _pair(pt.switch(defined[..., None], phi, 0.0))
    discriminant = first**2 + 4 * second
    real = (pt.abs(first) + square_root(discriminant)) / 2
    radius = pt.switch(discriminant < 0, square_root(-second), real)
    on_circle = ~is_stationary(phi) & (radius < 1)
    return pt.switch(defined, pt.switch(on_circle, 1.0, radius), NAN)


def cycle(phi: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
    """Return modulus and angle of the complex roots, or NaN if the roots are real."""
    first, second = _pair(pt.switch(finite(phi).all(axis=-1, keepdims=True), phi, 0.0))
    oscillates = first**2 < -4 * second * np.float64(1 - REAL_ROOT_ANGLE**2)
    oscillates &= -second > np.float64(FAINTEST_CYCLE**2)
    first, second = pt.switch(oscillates, first, 0.0), pt.switch(oscillates, second, -1.0)
    angle = pt.arctan2(pt.sqrt(-4 * second - first**2), first)
    return pt.switch(oscillates, pt.sqrt(-second), NAN), pt.switch(oscillates, angle, NAN)


def variance(phi: TensorVariable) -> TensorVariable:
    """Return the variance for σ = 1."""
    stationary, p, q, s = _distances(phi)
    return pt.switch(stationary, (p + q) / (2 * p * q * s), NAN)


def spectral_density(phi: TensorVariable, frequencies: np.ndarray) -> TensorVariable:
    """Return the spectral density for σ = 1, with the frequencies last."""
    stationary, p, q, s = (x[..., None] for x in _distances(phi))
    real = p * np.cos(frequencies / 2) ** 2 - q * np.sin(frequencies / 2) ** 2
    squared_gain = real**2 + (s * np.sin(frequencies)) ** 2
    return pt.switch(stationary, np.float64(0.5 / math.pi) / squared_gain, NAN)


def _arctanh_ratio(z: TensorVariable) -> TensorVariable:
    """Return atanh(√z)/√z, continued through zero to atan(√−z)/√−z."""
    size = pt.abs(z)
    root = pt.sqrt(pt.maximum(size, _SERIES_RANGE))
    # From a root of 0.01 on, this form of atanh keeps 14 digits, in a third of the time.
    below = pt.minimum(root, _BELOW_ONE)
    atanh = pt.log(_opaque((1 + below) / (1 - below))) / 2
    exact = pt.switch(z > 0, atanh, pt.arctan(root)) / root
    third, fifth, seventh = 1 / np.array([3.0, 5.0, 7.0])
    return pt.switch(size > _SERIES_RANGE, exact, 1 + z * (third + z * (fifth + z * seventh)))


def variance_share(phi: TensorVariable, low: float, high: float) -> TensorVariable:
    """Return the share of variance between two frequencies.

    With u = tan(ω/2), v = u/(p + qu²) and g as in `_arctanh_ratio`, the share below ω is
    [atan2(2su, p − qu²) + 2sv g(4(pq − s²)v²) (q − p)/(q + p)] / π. The addition theorems merge
    the two ends of the band into one atan2 and one g, and sines and cosines in place of u keep
    ω = π regular.
    """
    stationary, p, q, s = _distances(phi)
    cosines = np.float64(math.cos(low / 2) * math.sin((math.pi - high) / 2))
    sines = np.float64(math.sin(low / 2) * math.sin(high / 2))
    width = np.float64(math.sin((high - low) / 2))
    slow, fast, pq = map(_opaque, (p * cosines, q * sines, p * q))
    if phi.type.shape[-1] == 1:
        share = pt.arctan2(pq * width, p * slow + q * fast) * np.float64(2 / math.pi)
        return pt.switch(stationary, share, NAN)
    gap, s_squared = _opaque(slow - fast), _opaque(s * s)
    common, spread = _opaque(gap * gap + s_squared * (4 * cosines * sines)), pq * width**2
    angle = pt.arctan2(_opaque(s * (slow + fast) * (2 * width)), _opaque(common - spread))
    slope = _opaque(gap * (2 * width) / _opaque(common + spread))
    ratio = _opaque(_arctanh_ratio(_opaque((pq - s_squared) * slope * slope)))
    rest = _opaque(s * slope) * ratio * _opaque((q - p) / (q + p))
    share = pt.minimum(pt.maximum((angle + rest) / np.float64(math.pi), 0.0), 1.0)
    return pt.switch(stationary, share, NAN)
