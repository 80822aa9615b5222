"""The frequency response W of the Kalman smoother far from the ends of the sample.

At frequency ω, with z = exp(−iω), the smoother is the Wiener–Kolmogorov filter. It solves

    (Tz − I)x + Qr = 0,    Zx + Hu = y,    (Tz − I)ᴴr + Z'u = 0,

and x = Wy. Unlike a ratio of spectra, it stays regular at the frequency of a unit root. It is
solved in real numbers, with the real parts of (x, r, u) above the imaginary parts.
"""

import math

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.jit import Compiled, Matrix, Stack
from pymc_sysprior.kernels.linalg import (
    all_finite,
    all_zero,
    assign,
    copy,
    eliminate,
    gemm,
    member,
    times,
)
from pymc_sysprior.kernels.op import Kernel


@Compiled
def _couple(
    matrix: Matrix, part: Matrix, row: int, column: int, re: float, im: float, backward: bool
) -> None:
    """Add (re + i·im) times a part to one block, or going backward, add to the part's cotangent."""
    size = matrix.shape[0] // 2
    for i in range(part.shape[0]):
        for j in range(part.shape[1]):
            for down in range(2):
                for across in range(2):
                    a, b = down * size + row + i, across * size + column + j
                    weight = re if down == across else im * (down - across)
                    if backward:
                        part[i, j] += weight * (matrix[a, b] + matrix[b, a])
                    else:
                        matrix[a, b] += weight * part[i, j]
                        matrix[b, a] += weight * part[i, j]


@Compiled
def _assemble(
    matrix: Matrix, t: Matrix, q: Matrix, z: Matrix, h: Matrix, omega: float, backward: bool
) -> None:
    n = t.shape[0]
    _couple(matrix, t, n, 0, math.cos(omega), -math.sin(omega), backward)
    _couple(matrix, q, n, n, 0.5, 0.0, backward)
    _couple(matrix, z, 2 * n, 0, 1.0, 0.0, backward)
    _couple(matrix, h, 2 * n, 2 * n, 0.5, 0.0, backward)


@Compiled
def _equations(t: Matrix, r: Matrix, z: Matrix, h: Matrix, omega: float) -> Matrix:
    variables, n = z.shape
    size = 2 * (2 * n + variables)
    matrix, identity = np.zeros((size, size)), np.zeros((n, n))
    for i in range(n):
        identity[i, i] = 1.0
    _couple(matrix, identity, n, 0, -1.0, 0.0, False)
    _assemble(matrix, t, times(r, False, r, True), z, h, omega, False)
    return matrix


@Compiled
def _unit_data(n: int, variables: int) -> Matrix:
    right = np.zeros((2 * (2 * n + variables), variables))
    for i in range(variables):
        right[2 * n + i, i] = 1.0
    return right


@Compiled
def _wiener(
    transition: Stack, impact: Stack, design: Stack, noise: Stack, frequencies: Stack, out: Stack
) -> None:
    variables, n = design.shape[1:]
    for m in range(out.shape[0]):
        t, r, z, h = member(transition, m), member(impact, m), member(design, m), member(noise, m)
        for f in range(out.shape[1]):
            matrix, right = _equations(t, r, z, h, frequencies[0, 0, f]), _unit_data(n, variables)
            if all_finite(matrix) and eliminate(matrix, right):
                parts = out[m, f].reshape((2, n, variables))
                assign(parts[0], right[:n])
                assign(parts[1], right[2 * n + variables : 3 * n + variables])


@Compiled
def _wiener_adjoint(
    transition: Stack, impact: Stack, design: Stack, noise: Stack, frequencies: Stack, out: Stack,
    out_bar: Stack, transition_bar: Stack, impact_bar: Stack, design_bar: Stack, noise_bar: Stack,
) -> None:  # fmt: skip
    variables, n = design.shape[1:]
    for m in range(out.shape[0]):
        if all_zero(out_bar[m]):
            continue
        t, r, z, h = member(transition, m), member(impact, m), member(design, m), member(noise, m)
        q_bar = np.zeros((n, n))
        for f in range(out.shape[1]):
            omega, right = frequencies[0, 0, f], _unit_data(n, variables)
            matrix, dual = _equations(t, r, z, h, omega), np.zeros(right.shape)
            parts = out_bar[m, f].reshape((2, n, variables))
            assign(dual, parts[0])
            assign(dual[2 * n + variables :], parts[1])
            if eliminate(copy(matrix, False), dual) and eliminate(matrix, right):
                gemm(-1.0, dual, False, right, True, 0.0, matrix)
                _assemble(
                    matrix, transition_bar[m], q_bar, design_bar[m], noise_bar[m], omega, True
                )
        gemm(2.0, q_bar, False, r, False, 0.0, impact_bar[m])


def smoother_response(
    system: tuple[TensorVariable, TensorVariable, TensorVariable],
    noise: TensorVariable,
    frequencies: np.ndarray,
) -> tuple[TensorVariable, TensorVariable]:
    """Return the real and imaginary parts of W for T, R and Z, ``(frequency, state, variable)``."""
    variables, n = system[2].type.shape[-2:]
    shape = (len(frequencies), 2, n, variables)
    parts = Kernel(_wiener, _wiener_adjoint)(*system, noise, frequencies[None], shape=shape)
    return parts[..., 0, :, :], parts[..., 1, :, :]
