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
from pymc_sysprior.kernels.linalg import all_finite, all_zero, balance, member
from pymc_sysprior.kernels.op import Kernel
from pymc_sysprior.kernels.solve.roots import ANGLE, ESTIMATED, FIRST_ROOT, MODULUS, TINY
from pymc_sysprior.kernels.spectral.complex_lu import CHUNK
from pymc_sysprior.kernels.spectral.transfer import powers, respond, respond_adjoint

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(CHUNK)
# The major axis of the ellipse over the width of the panel. It gives an error of 1.7⁻⁶⁴ = 2e-15.
_ELLIPSE = (1.7 + 1 / 1.7) / 2
# Radians of the fastest oscillation that fit in one panel, for roots at or near zero.
_OSCILLATION = 40.0
# No stationary root asks for a narrower panel, and the floor makes sure that the panels advance.
_NARROWEST = 1e-14
INSIDE, OUTSIDE = 0, 1


@Compiled
def _panel_width(roots: Matrix, removed: Vector, start: float) -> float:
    """Return the widest panel from ``start`` whose ellipse holds no pole."""
    width = math.inf
    for i in range(FIRST_ROOT, roots.shape[0]):
        if roots[i, MODULUS] == 1.0 and removed[0] <= roots[i, ANGLE] <= removed[1]:
            continue
        along, across = roots[i, ANGLE] - start, math.log(max(roots[i, MODULUS], TINY))
        distance = math.sqrt(along * along + across * across)
        width = min(width, 2.0 * (_ELLIPSE * distance - along) / (_ELLIPSE * _ELLIPSE - 1.0))
    return max(width, _NARROWEST)


@Compiled
def _integrate(
    lags: Matrix,
    impact: Matrix,
    design: Matrix,
    roots: Matrix,
    edges: Vector,
    values: Matrix,
    backward: bool,
    lags_bar: Matrix,
    impact_bar: Matrix,
    design_bar: Matrix,
) -> None:
    """Add the variances to ``values`` or, going backward, read their cotangents from there."""
    n, variables, shocks = lags.shape[0], design.shape[0], impact.shape[1]
    lu, pivots, scale = np.empty((n, n, 2 * CHUNK)), np.empty((n, CHUNK)), balance(lags)
    x, h = np.empty((variables, n, 2 * CHUNK)), np.empty((variables, shocks, 2 * CHUNK))
    omega, weights = np.empty(CHUNK), np.empty(2 * CHUNK)
    widest = _OSCILLATION / (lags.shape[1] + design.shape[1] // n)
    for section in range(3):
        start, row = edges[section], INSIDE if section == 1 else OUTSIDE
        if backward and all_zero(values[row : row + 1]):
            continue
        while start < edges[section + 1]:
            end = min(
                start + min(widest, _panel_width(roots, edges[4:], start)), edges[section + 1]
            )
            for k in range(CHUNK):
                omega[k] = start + 0.5 * (end - start) * (1.0 + _NODES[k])
                weights[k] = weights[CHUNK + k] = 0.5 * (end - start) * _WEIGHTS[k] / math.pi
            z = powers(lags, design, omega)
            respond(lags, impact, design, scale, z, lu, pivots, x, h)
            for v in range(variables):
                for s in range(shocks):
                    value = values[row, v * shocks + s]
                    if backward:
                        for k in range(h.shape[2]):
                            h[v, s, k] *= 2.0 * value * weights[k]
                    else:
                        for k in range(h.shape[2]):
                            value += weights[k] * h[v, s, k] * h[v, s, k]
                        values[row, v * shocks + s] = value
            if backward:
                respond_adjoint(impact, z, lu, pivots, x, h, lags_bar, impact_bar, design_bar)
            start = end


@Compiled
def _bands(
    lags: Stack, impact: Stack, design: Stack, roots: Stack, edges: Stack, out: Stack
) -> None:
    for m in range(out.shape[0]):
        a, b, z, table = member(lags, m), member(impact, m), member(design, m), member(roots, m)
        if table[ESTIMATED, MODULUS] < 1.0 and all_finite(b) and all_finite(z):
            for j in range(out.shape[2]):
                out[m, INSIDE, j] = out[m, OUTSIDE, j] = 0.0
            _integrate(a, b, z, table, edges[0, 0], out[m], False, a, b, z)


@Compiled
def _bands_adjoint(
    lags: Stack,
    impact: Stack,
    design: Stack,
    roots: Stack,
    edges: Stack,
    out: Stack,
    out_bar: Stack,
    lags_bar: Stack,
    impact_bar: Stack,
    design_bar: Stack,
) -> None:
    for m in range(out.shape[0]):
        if not all_zero(out_bar[m]):
            a, b, z, table = member(lags, m), member(impact, m), member(design, m), member(roots, m)
            _integrate(
                a, b, z, table, edges[0, 0], out_bar[m], True,
                lags_bar[m], impact_bar[m], design_bar[m],
            )  # fmt: skip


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
