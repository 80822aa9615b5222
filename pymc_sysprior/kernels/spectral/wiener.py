"""The frequency response W of the Kalman smoother far from the ends of the sample.

At frequency ω, with z = exp(−iω), the smoother is the Wiener–Kolmogorov filter. It solves

    (Tz − I)x + Qr = 0,    Zx + Hu = y,    (Tz − I)ᴴr + Z'u = 0,

and x = Wy. Unlike a ratio of spectra, it stays regular at the frequency of a unit root. It is
solved in real numbers, with the real parts of (x, r, u) above the imaginary parts.
"""

import math

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.jit import Compiled, Matrix, Stack
from pymc_sysprior.kernels.linalg import (
    all_finite,
    all_zero,
    copy,
    eliminate,
    member,
    product,
    times,
)
from pymc_sysprior.kernels.op import Kernel


@Compiled
def _equations(fixed: Matrix, turning: Matrix, omega: float) -> Matrix:
    """Return F + Gz plus its conjugate transpose, in real numbers."""
    size, cos, sin = fixed.shape[0], math.cos(omega), math.sin(omega)
    out = np.empty((2 * size, 2 * size))
    for i in range(size):
        for j in range(size):
            re = fixed[i, j] + fixed[j, i] + cos * (turning[i, j] + turning[j, i])
            out[i, j] = out[size + i, size + j] = re
            out[size + i, j] = out[j, size + i] = sin * (turning[j, i] - turning[i, j])
    return out


@Compiled
def _wiener(fixed: Stack, turning: Stack, right: Stack, frequencies: Stack, out: Stack) -> None:
    for m in range(out.shape[0]):
        for f in range(out.shape[1]):
            matrix = _equations(member(fixed, m), member(turning, m), frequencies[0, 0, f])
            x, width = copy(right[0], False), right.shape[2]
            if all_finite(matrix) and eliminate(matrix, x):
                for k in range(x.size):
                    out[m, f, k] = x[k // width, k % width]


@Compiled
def _wiener_adjoint(
    fixed: Stack, turning: Stack, right: Stack, frequencies: Stack, out: Stack, out_bar: Stack,
    fixed_bar: Stack, turning_bar: Stack,
) -> None:  # fmt: skip
    size, shape = fixed.shape[1], (right.shape[1], right.shape[2])
    for m in range(out.shape[0]):
        for f in range(out.shape[1]):
            omega, dual = frequencies[0, 0, f], out_bar[m, f].reshape(shape)
            if all_zero(dual):
                continue
            eliminate(_equations(member(fixed, m), member(turning, m), omega), dual)
            bar = times(dual, False, out[m, f].reshape(shape), True)
            for i in range(size):
                for j in range(size):
                    re = bar[i, j] + bar[j, i] + bar[size + i, size + j] + bar[size + j, size + i]
                    im = bar[size + j, i] + bar[i, size + j] - bar[size + i, j] - bar[j, size + i]
                    fixed_bar[m, i, j] -= re
                    turning_bar[m, i, j] -= math.cos(omega) * re + math.sin(omega) * im


def smoother_response(
    system: tuple[TensorVariable, TensorVariable, TensorVariable],
    noise: TensorVariable,
    frequencies: np.ndarray,
) -> tuple[TensorVariable, TensorVariable]:
    """Return the real and imaginary parts of W for T, R and Z, ``(frequency, state, variable)``."""
    (transition, impact, design), (variables, n) = system, system[2].type.shape[-2:]
    size = 2 * n + variables
    # Each of these picks the entries of one unknown, or its equations.
    x, r, u = np.split(np.eye(size), [n, 2 * n])

    def placed(part: TensorVariable, rows: np.ndarray, columns: np.ndarray) -> TensorVariable:
        return product(product(pt.constant(rows.T), part), pt.constant(columns))

    covariances = placed(product(impact, impact.mT), r, r) + placed(noise, u, u)
    fixed, right = covariances / 2 + placed(design, u, x) - r.T @ x, np.vstack([u.T, 0 * u.T])
    inputs = fixed, placed(transition, r, x), right, frequencies[None]
    parts = Kernel(_wiener, _wiener_adjoint)(*inputs, shape=(len(frequencies), 2, size, variables))
    return parts[..., 0, :n, :], parts[..., 1, :n, :]
