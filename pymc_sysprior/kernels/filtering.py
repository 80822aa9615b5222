"""The Kalman filter and smoother for xₜ = cₜ + Txₜ₋₁ + shocks, yₜ = Zxₜ + noise.

With Q and H the covariances of shocks and noise, the smoothed states solve the symmetric system

    xₜ = cₜ + Txₜ₋₁ + Qrₜ,    yₜ = Zxₜ + Huₜ,    rₜ = T'rₜ₊₁ + Z'uₜ,    x₀ = c₀ + P₀r₀.

A solution has one row (xₜ, rₜ, uₜ) for each date. Observations enter one at a time, with the noise
appended to the state. A missing or redundant one then has no gain, and no matrix is inverted.
"""

import math

import numpy as np

from pymc_sysprior._compat.jit import Compiled, Matrix, Stack, Vector
from pymc_sysprior.kernels.linalg import CANCELLED, assign, copy, gemm, times


@Compiled
def _add_product(out: Vector, matrix: Matrix, flip: bool, vector: Vector) -> None:
    """Add the product of a matrix, transposed if it is flipped, and the start of a vector."""
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            if flip:
                out[j] += matrix[i, j] * vector[i]
            else:
                out[i] += matrix[i, j] * vector[j]


@Compiled
def _observe(joint: Matrix, z: Vector, i: int, largest: Vector, gain: Vector) -> None:
    """Condition the covariance of state and noise on variable i, and store its gain."""
    n, size = z.size, joint.shape[0]
    for a in range(size):
        gain[a] = joint[a, n + i]
        for b in range(n):
            gain[a] += joint[a, b] * z[b]
    variance = gain[n + i]
    for b in range(n):
        variance += z[b] * gain[b]
    precision = 1.0 / variance if variance > CANCELLED * largest[i] else 0.0
    for a in range(size):
        for b in range(size):
            joint[a, b] -= gain[a] * gain[b] * precision
    for a in range(size):
        gain[a] *= precision
    gain[size] = precision


@Compiled
def filter_gains(t: Matrix, q: Matrix, z: Matrix, h: Matrix, first: Matrix, data: Matrix) -> Stack:
    """Return for each date and variable the gain, followed by the precision of its forecast."""
    (dates, variables), n = data.shape, t.shape[0]
    gains, largest = np.zeros((dates, variables, n + variables + 1)), np.zeros(variables)
    cov = copy(first, False)
    for date in range(dates):
        joint, seen = np.zeros((n + variables, n + variables)), times(z, False, cov, False)
        assign(joint, cov)
        for i in range(variables):
            variance = h[i, i]
            for b in range(n):
                variance += seen[i, b] * z[i, b]
            largest[i] = max(largest[i], variance)
            for j in range(variables):
                joint[n + i, n + j] = 0.5 * (h[i, j] + h[j, i])
        for i in range(variables):
            if not math.isnan(data[date, i]):
                _observe(joint, z[i], i, largest, gains[date, i])
        for a in range(n):
            for b in range(n):
                cov[a, b] = 0.5 * (joint[a, b] + joint[b, a])
        moved = times(t, False, cov, False)
        assign(cov, q)
        gemm(1.0, moved, False, t, True, 1.0, cov)
    return gains


@Compiled
def smooth(
    t: Matrix, q: Matrix, z: Matrix, first: Matrix, gains: Stack, intercepts: Matrix, data: Matrix
) -> Matrix:
    """Return the solution for these intercepts cₜ and data."""
    (dates, variables), n = data.shape, t.shape[0]
    size = n + variables
    mean, out = np.zeros((dates, size)), np.zeros((dates, n + size))
    assign(mean, intercepts)
    assign(out, intercepts)
    for date in range(dates):
        if date > 0:
            _add_product(mean[date], t, False, mean[date - 1])
        for i in range(variables):
            if gains[date, i, size] > 0.0:
                error = data[date, i] - mean[date, n + i]
                for b in range(n):
                    error -= z[i, b] * mean[date, b]
                for a in range(size):
                    mean[date, a] += gains[date, i, a] * error
                out[date, 2 * n + i] = error * gains[date, i, size]
    for date in range(dates - 1, -1, -1):
        dual = out[date, n:]
        if date < dates - 1:
            _add_product(dual, t, True, out[date + 1, n:])
        for i in range(variables - 1, -1, -1):
            for a in range(size):
                if a < n or a > n + i:
                    dual[n + i] -= gains[date, i, a] * dual[a]
            for b in range(n):
                dual[b] += z[i, b] * dual[n + i]
    for date in range(dates):
        _add_product(out[date], q if date > 0 else first, False, out[date, n:])
        if date > 0:
            _add_product(out[date], t, False, out[date - 1])
    return out
