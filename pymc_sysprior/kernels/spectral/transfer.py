"""The transfer function H(z) = Z(z) M(z)⁻¹ B, with M(z) = I − Σ Aₗ zˡ and z = exp(−iω).

Arrays are laid out as in `complex_lu`. X stands for Z(z) M(z)⁻¹.
"""

import math

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.jit import Compiled, Exact, Matrix, Stack, Vector
from pymc_sysprior.kernels.linalg import add, all_finite, all_zero, balance, gemm, member, times
from pymc_sysprior.kernels.op import Kernel
from pymc_sysprior.kernels.solve.roots import ANGLE, ESTIMATED, FIRST_ROOT, MODULUS
from pymc_sysprior.kernels.spectral.complex_lu import CHUNK, lu_factor, lu_solve

# Below this pivot, as at repeated roots near the unit circle, a solution is refined.
_SMALL_PIVOT = 1e-5
# Each refinement regains about as many digits as the first solution had.
_REFINEMENTS = 3
# Veltkamp's factor, which splits a double into two halves whose products are exact.
_SPLITTER = 2.0**27 + 1
# Stands in for the frequency of a unit root, whose NaN would reach the gradient. It is no rational
# multiple of π, so no seasonal root has it.
_REGULAR = math.sqrt(2)


@Compiled
def _powers(lags: Matrix, design: Matrix, omega: Vector) -> Matrix:
    """Return z⁰, z¹, … up to the highest power that the system needs."""
    z = np.zeros((max(lags.shape[1], design.shape[1]) // lags.shape[0] + 1, 2 * CHUNK))
    for k in range(omega.size):
        z[0, k], z[1, k], z[1, CHUNK + k] = 1.0, math.cos(omega[k]), -math.sin(omega[k])
    for p in range(2, z.shape[0]):
        for k in range(omega.size):
            re, im = z[p - 1, k], z[p - 1, CHUNK + k]
            z[p, k] = re * z[1, k] - im * z[1, CHUNK + k]
            z[p, CHUNK + k] = re * z[1, CHUNK + k] + im * z[1, k]
    return z


@Compiled
def _polynomial(coefficients: Matrix, z: Matrix, first: int, out: Stack) -> None:
    """Evaluate Z(z) if the first power is 0, and M(z) if it is 1."""
    rows, n, width = out.shape
    for i in range(rows):
        for j in range(n):
            one = 1.0 if first == 1 and i == j else 0.0
            for k in range(width):
                out[i, j, k] = one * z[0, k]
            for p in range(coefficients.shape[1] // n):
                value = coefficients[i, p * n + j] * (1 - 2 * first)
                if value != 0.0:
                    for k in range(width):
                        out[i, j, k] += value * z[first + p, k]


@Exact
def _accumulate(total: Vector, at: int, a: float, b: float) -> None:
    """Add a·b to ``total[at]`` and the rounding errors to ``total[at + 1]`` (Dekker and Knuth)."""
    a_high, b_high = _SPLITTER * a, _SPLITTER * b
    a_high, b_high = a_high - (a_high - a), b_high - (b_high - b)
    a_low, b_low, term = a - a_high, b - b_high, a * b
    error = a_low * b_low - (((term - a_high * b_high) - a_low * b_high) - a_high * b_low)
    result = total[at] + term
    added = result - total[at]
    total[at + 1] += error + ((total[at] - (result - added)) + (term - added))
    total[at] = result


@Exact
def _residual(lags: Matrix, design: Vector, z: Matrix, x: Matrix, out: Matrix) -> None:
    """Compute a row of Z(z) − X M(z) by Horner's rule, in twice the working precision."""
    n, total = x.shape[0], np.empty(4)
    for j in range(n):
        for k in range(CHUNK):
            re = re_low = im = im_low = 0.0
            cos, sin = z[1, k], z[1, CHUNK + k]
            for p in range(z.shape[0] - 1, -1, -1):
                total[0], total[1] = 0.0, re_low * cos - im_low * sin
                total[2], total[3] = 0.0, re_low * sin + im_low * cos
                _accumulate(total, 0, re, cos)
                _accumulate(total, 0, -im, sin)
                _accumulate(total, 2, re, sin)
                _accumulate(total, 2, im, cos)
                if p * n < design.size:
                    _accumulate(total, 0, design[p * n + j], 1.0)
                for i in range(n if p * n <= lags.shape[1] else 0):
                    value = lags[i, (p - 1) * n + j] if p > 0 else -1.0 * (i == j)
                    if value != 0.0:
                        _accumulate(total, 0, x[i, k], value)
                        _accumulate(total, 2, x[i, CHUNK + k], value)
                re, re_low, im, im_low = total[0], total[1], total[2], total[3]
            out[j, k], out[j, CHUNK + k] = re + re_low, im + im_low


@Compiled
def _solve(
    lags: Matrix, design: Matrix, scale: Vector, z: Matrix, lu: Stack, pivots: Matrix
) -> Stack:
    """Fill in the factors of M(z), and return X."""
    x = np.empty((design.shape[0], lags.shape[0], 2 * CHUNK))
    _polynomial(lags, z, 1, lu)
    _polynomial(design, z, 0, x)
    refinements = _REFINEMENTS if lu_factor(lu, pivots, scale) < _SMALL_PIVOT else 0
    for v in range(x.shape[0]):
        lu_solve(lu, pivots, x[v], True)
        for _ in range(refinements):
            correction = np.empty(x.shape[1:])
            _residual(lags, design[v], z, x[v], correction)
            lu_solve(lu, pivots, correction, True)
            add(x[v], 1.0, correction)
    return x


@Compiled
def respond(lags: Matrix, impact: Matrix, design: Matrix, scale: Vector, omega: Vector) -> Matrix:
    """Return H at a chunk of frequencies, with a row for each variable and shock."""
    (n, shocks), z = impact.shape, _powers(lags, design, omega)
    x = _solve(lags, design, scale, z, np.empty((n, n, 2 * CHUNK)), np.empty((n, CHUNK)))
    h = np.empty((x.shape[0] * shocks, 2 * CHUNK))
    for v in range(x.shape[0]):
        gemm(1.0, impact, True, x[v], False, 0.0, h[v * shocks : (v + 1) * shocks])
    return h


@Compiled
def respond_adjoint(
    lags: Matrix, impact: Matrix, design: Matrix, scale: Vector, omega: Vector, h_bar: Matrix,
    times_h: bool, lags_bar: Matrix, impact_bar: Matrix, design_bar: Matrix,
) -> None:  # fmt: skip
    """Add to the gradients, by dH = (dZ − X dM) M⁻¹B + X dB.

    With ``times_h`` the cotangent is ``h_bar`` times H, as for a weighted sum of squares.
    """
    (n, shocks), z = impact.shape, _powers(lags, design, omega)
    lu, pivots = np.empty((n, n, 2 * CHUNK)), np.empty((n, CHUNK))
    x, chunk = _solve(lags, design, scale, z, lu, pivots), omega.size
    y, shifted = np.empty((n, 2 * chunk)), np.empty((lags_bar.shape[1], 2 * chunk))
    for v in range(x.shape[0]):
        bar = h_bar[v * shocks : (v + 1) * shocks]
        if all_zero(bar):
            continue
        if times_h:
            bar *= times(impact, True, x[v], False)
        gemm(1.0, x[v], False, bar, True, 1.0, impact_bar)
        gemm(1.0, impact, False, bar, False, 0.0, y)
        for j in range(n):
            for k in range(chunk):
                y[j, CHUNK + k] = -y[j, CHUNK + k]
        lu_solve(lu, pivots, y, False)
        for j in range(n):
            for p in range(design_bar.shape[1] // n):
                total = 0.0
                for k in range(chunk):
                    total += y[j, k] * z[p, k] - y[j, CHUNK + k] * z[p, CHUNK + k]
                design_bar[v, p * n + j] += total
            # With the conjugates of zᵖy, a real dot product gives the real part of x zᵖ y.
            for p in range(1, lags_bar.shape[1] // n + 1):
                row = (p - 1) * n + j
                for k in range(chunk):
                    re, im, cos, sin = y[j, k], y[j, CHUNK + k], z[p, k], z[p, CHUNK + k]
                    shifted[row, k] = re * cos - im * sin
                    shifted[row, CHUNK + k] = -re * sin - im * cos
        gemm(1.0, x[v], False, shifted, True, 1.0, lags_bar)


@Compiled
def _chunk(roots: Matrix, resolution: float, frequencies: Vector) -> Vector:
    """Return a chunk of the first frequencies, with a regular one in place of a unit root's."""
    omega = np.full(CHUNK, _REGULAR)
    for k in range(min(CHUNK, frequencies.size)):
        omega[k] = frequencies[k]
        for i in range(FIRST_ROOT, roots.shape[0]):
            if (
                roots[i, MODULUS] == 1.0
                and abs(roots[i, ANGLE] - abs(frequencies[k])) <= resolution
            ):
                omega[k] = _REGULAR
    return omega


@Compiled
def _transfer(
    lags: Stack, impact: Stack, design: Stack, roots: Stack, frequencies: Stack, resolution: Stack,
    out: Stack,
) -> None:  # fmt: skip
    for m in range(out.shape[0]):
        a, b, z, table = member(lags, m), member(impact, m), member(design, m), member(roots, m)
        if not (table[ESTIMATED, MODULUS] < 1.0 and all_finite(b) and all_finite(z)):
            continue
        scale, given = balance(a), frequencies[0, 0]
        for start in range(0, given.size, CHUNK):
            omega = _chunk(table, resolution[0, 0, 0], given[start:])
            h = respond(a, b, z, scale, omega)
            for k in range(min(CHUNK, given.size - start)):
                for j in range(len(h) if omega[k] == given[start + k] else 0):
                    out[m, start + k, j], out[m, start + k, len(h) + j] = h[j, k], h[j, CHUNK + k]


@Compiled
def _transfer_adjoint(
    lags: Stack, impact: Stack, design: Stack, roots: Stack, frequencies: Stack, resolution: Stack,
    out: Stack, out_bar: Stack, lags_bar: Stack, impact_bar: Stack, design_bar: Stack,
) -> None:  # fmt: skip
    for m in range(out.shape[0]):
        if all_zero(out_bar[m]):
            continue
        a, b, z, table = member(lags, m), member(impact, m), member(design, m), member(roots, m)
        scale, given, count = balance(a), frequencies[0, 0], out.shape[2] // 2
        for start in range(0, given.size, CHUNK):
            omega = _chunk(table, resolution[0, 0, 0], given[start:])
            h_bar, bar = np.zeros((count, 2 * CHUNK)), out_bar[m, start : start + CHUNK]
            for k in range(len(bar)):
                for j in range(count):
                    h_bar[j, k], h_bar[j, CHUNK + k] = bar[k, j], bar[k, count + j]
            respond_adjoint(
                a, b, z, scale, omega, h_bar, False, lags_bar[m], impact_bar[m], design_bar[m]
            )


def transfer(
    lags: TensorVariable,
    impact: TensorVariable,
    design: TensorVariable,
    roots: TensorVariable,
    frequencies: np.ndarray,
    resolution: float,
) -> tuple[TensorVariable, TensorVariable]:
    """Return the real and imaginary parts of H, each ``(frequency, variable, shock)``.

    They are NaN within ``resolution`` of a unit root's frequency, and everywhere if an estimated
    root is on or outside the circle.
    """
    shape = (len(frequencies), 2, design.type.shape[-2], impact.type.shape[-1])
    kernel = Kernel(_transfer, _transfer_adjoint)
    parts = kernel(
        lags, impact, design, roots, frequencies[None], np.array([[resolution]]), shape=shape
    )
    return parts[..., 0, :, :], parts[..., 1, :, :]
