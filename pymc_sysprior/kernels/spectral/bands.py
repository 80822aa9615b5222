"""The variance inside and outside a band, by Gauss–Legendre quadrature of the spectrum.

A root of modulus r and angle θ is a pole of the spectrum at θ ± i log r. The error on a panel falls
geometrically with the size of the largest ellipse around it that holds no pole, so each panel is
made as wide as the known roots allow. No peak is missed, however sharp, and the number of panels
grows only with the logarithm of 1/(1 − r).
"""

import math

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.jit import Compiled, Matrix, Stack, Vector
from pymc_sysprior.kernels.linalg import all_finite, all_zero, assign, balance, member
from pymc_sysprior.kernels.op import Kernel
from pymc_sysprior.kernels.solve.roots import ANGLE, ESTIMATED, FIRST_ROOT, MODULUS, TINY
from pymc_sysprior.kernels.spectral.complex_lu import CHUNK
from pymc_sysprior.kernels.spectral.transfer import respond, respond_adjoint

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(CHUNK)
# For a panel from 0 to 1. The weights serve the real and the imaginary parts, and include 1/π.
_NODES, _WEIGHTS = (1 + _NODES) / 2, np.tile(_WEIGHTS, 2) / (2 * math.pi)
# The major axis of the ellipse over the width of the panel. It gives an error of 1.7⁻⁶⁴ = 2e-15.
_ELLIPSE = (1.7 + 1 / 1.7) / 2
# Radians of the fastest oscillation that fit in one panel, for roots at or near zero.
_OSCILLATION = 40.0
# No stationary root asks for a narrower panel, and the floor makes sure that the panels advance.
_NARROWEST = 1e-14
INSIDE, OUTSIDE = 0, 1


@Compiled
def _panel_end(lags: Matrix, design: Matrix, roots: Matrix, edges: Vector, start: float) -> float:
    """Return the end of the widest panel that crosses no edge, and whose ellipse holds no pole."""
    width = _OSCILLATION / (lags.shape[1] + design.shape[1] // lags.shape[0])
    for i in range(FIRST_ROOT, roots.shape[0]):
        if roots[i, MODULUS] == 1.0 and edges[4] <= roots[i, ANGLE] <= edges[5]:
            continue
        along, across = roots[i, ANGLE] - start, math.log(max(roots[i, MODULUS], TINY))
        distance = math.sqrt(along * along + across * across)
        width = min(width, 2.0 * (_ELLIPSE * distance - along) / (_ELLIPSE * _ELLIPSE - 1.0))
    edge = edges[1 if start < edges[1] else 2 if start < edges[2] else 3]
    return min(start + max(width, _NARROWEST), edge)


@Compiled
def _bands(
    lags: Stack, impact: Stack, design: Stack, roots: Stack, edges: Stack, out: Stack
) -> None:
    for m in range(out.shape[0]):
        a, b, z, table = member(lags, m), member(impact, m), member(design, m), member(roots, m)
        if not (table[ESTIMATED, MODULUS] < 1.0 and all_finite(b) and all_finite(z)):
            continue
        assign(out[m], np.zeros(out.shape[1:]))
        scale, limits, start = balance(a), edges[0, 0], edges[0, 0, 0]
        while start < limits[3]:
            end = _panel_end(a, z, table, limits, start)
            row, width = INSIDE if limits[1] <= start < limits[2] else OUTSIDE, end - start
            h = respond(a, b, z, scale, start + width * _NODES)
            for j in range(h.shape[0]):
                total = 0.0
                for k in range(h.shape[1]):
                    total += _WEIGHTS[k] * h[j, k] * h[j, k]
                out[m, row, j] += width * total
            start = end


@Compiled
def _bands_adjoint(
    lags: Stack, impact: Stack, design: Stack, roots: Stack, edges: Stack, out: Stack,
    out_bar: Stack, lags_bar: Stack, impact_bar: Stack, design_bar: Stack,
) -> None:  # fmt: skip
    for m in range(out.shape[0]):
        if all_zero(out_bar[m]):
            continue
        a, b, z, table = member(lags, m), member(impact, m), member(design, m), member(roots, m)
        scale, limits, start = balance(a), edges[0, 0], edges[0, 0, 0]
        while start < limits[3]:
            end = _panel_end(a, z, table, limits, start)
            row, width = INSIDE if limits[1] <= start < limits[2] else OUTSIDE, end - start
            omega, bar = start + width * _NODES, np.outer(out_bar[m, row], 2 * width * _WEIGHTS)
            respond_adjoint(
                a, b, z, scale, omega, bar, True, lags_bar[m], impact_bar[m], design_bar[m]
            )
            start = end


def band_variances(
    lags: TensorVariable,
    impact: TensorVariable,
    design: TensorVariable,
    roots: TensorVariable,
    edges: tuple[float, float, float, float],
    removed: tuple[float, float],
) -> TensorVariable:
    """Return the variances `INSIDE` and `OUTSIDE` a band of frequencies, ``(2, variable, shock)``.

    The band lies between the inner two ``edges``, and the outside reaches to the outer two. The
    unit roots in ``roots`` with a frequency in the range ``removed``, which must cover the edges,
    have been taken out of ``lags``. The result is NaN if an estimated root is not below 1.
    """
    limits = np.array([[*edges, *removed]], float)
    shape = (2, design.type.shape[-2], impact.type.shape[-1])
    return Kernel(_bands, _bands_adjoint)(lags, impact, design, roots, limits, shape=shape)
