"""Eigenvalues of small companion matrices, by Francis's double-shift QR iteration.

A sampler needs the roots of every draw, and at these sizes LAPACK spends most of its time on
overhead. The matrix is first split into blocks that do not feed back into each other, so a root
that is exact by structure, such as that of a trend or of a zero last lag, stays exact.
"""

import math

import numpy as np

from pymc_sysprior._compat.jit import Compiled, Matrix, Vector
from pymc_sysprior.kernels.linalg import balance

# The states that one state reaches are the bits of an integer.
SMALL = 63
_EPSILON = 2.0**-52
# A root takes two or three sweeps. Like LAPACK, try an exceptional shift at every tenth; after six
# of those, leave the matrix to LAPACK.
_EXCEPTIONAL, _MAX_SWEEPS = 10, 60
# Nothing here guards against overflow or underflow, so entries must lie within this factor of 1.
_RANGE = 1e30


@Compiled
def _hessenberg(h: Matrix) -> None:
    """Clear the entries below the subdiagonal by Householder reflections."""
    n = h.shape[0]
    v, w = np.zeros(n), np.empty(n)
    for c in range(n - 2):
        below = 0.0
        for i in range(c + 2, n):
            below += h[i, c] * h[i, c]
        if below == 0.0:
            continue
        length = math.copysign(math.sqrt(below + h[c + 1, c] * h[c + 1, c]), h[c + 1, c])
        for i in range(n):
            v[i], w[i] = h[i, c] if i > c else 0.0, 0.0
        v[c + 1] += length
        weight = 1.0 / (length * v[c + 1])
        for i in range(c + 1, n):
            factor = weight * v[i]
            for j in range(n):
                w[j] += factor * h[i, j]
        for i in range(n):
            own, total = v[i], 0.0
            for j in range(n):
                h[i, j] -= own * w[j]
                total += h[i, j] * v[j]
            for j in range(n):
                h[i, j] -= weight * total * v[j]
        for i in range(c + 2, n):
            h[i, c] = 0.0


@Compiled
def _francis_step(
    h: Matrix, low: int, high: int, shift_1: float, shift_2: float, square: float
) -> None:
    """Do one QR step on rows ``low`` to ``high``, for the roots of (λ − s₁)(λ − s₂) − square."""
    x = (h[low, low] - shift_1) * (h[low, low] - shift_2) - square
    x += h[low, low + 1] * h[low + 1, low]
    y = h[low + 1, low] * ((h[low, low] - shift_1) + (h[low + 1, low + 1] - shift_2))
    z = h[low + 1, low] * h[low + 2, low + 1]
    for k in range(low, high):
        # The last reflection has two rows. Its third weight is zero, so any row will do.
        a, b, c = np.uint64(k), np.uint64(k + 1), np.uint64(k + 2 if k + 1 < high else k)
        if k > low:
            x, y, z = h[a, k - 1], h[b, k - 1], h[c, k - 1] if k + 1 < high else 0.0
        length = math.copysign(math.sqrt(x * x + y * y + z * z), x)
        if length == 0.0:
            continue
        if k > low:
            h[c, k - 1] = h[b, k - 1] = 0.0
            h[a, k - 1] = -length
        weight, y, z = (x + length) / length, y / (x + length), z / (x + length)
        for j in range(a, np.uint64(high + 1)):
            first, second, third = h[a, j], h[b, j], h[c, j]
            total = weight * (first + y * second + z * third)
            h[c, j], h[b, j], h[a, j] = third - total * z, second - total * y, first - total
        for i in range(np.uint64(low), np.uint64(min(k + 3, high) + 1)):
            first, second, third = h[i, a], h[i, b], h[i, c]
            total = weight * (first + y * second + z * third)
            h[i, c], h[i, b], h[i, a] = third - total * z, second - total * y, first - total


@Compiled
def _iterate(h: Matrix, real: Vector, imaginary: Vector) -> bool:
    """Find the eigenvalues of a Hessenberg matrix; False if they do not converge."""
    high, sweeps = h.shape[0] - 1, 0
    while high >= 0 and sweeps < _MAX_SWEEPS:
        low = high
        while low > 0:
            if abs(h[low, low - 1]) <= _EPSILON * (abs(h[low, low]) + abs(h[low - 1, low - 1])):
                h[low, low - 1] = 0.0
                break
            low -= 1
        last = h[high, high]
        if low == high:
            real[high], imaginary[high] = last, 0.0
            high, sweeps = high - 1, 0
            continue
        before, square = h[high - 1, high - 1], h[high, high - 1] * h[high - 1, high]
        if low == high - 1:
            middle, discriminant = 0.5 * (before + last), 0.25 * (before - last) ** 2 + square
            along, across = math.sqrt(max(discriminant, 0.0)), math.sqrt(max(-discriminant, 0.0))
            real[low], imaginary[low] = middle + along, across
            real[high], imaginary[high] = middle - along, -across
            high, sweeps = high - 2, 0
            continue
        sweeps += 1
        if sweeps % _EXCEPTIONAL == 0:
            # Arbitrary shifts break the symmetry of roots on a circle.
            size = abs(h[high, high - 1]) + abs(h[high - 1, high - 2])
            before, last, square = last + 0.7 * size, last + 0.7 * size, -0.4 * size * size
        _francis_step(h, low, high, before, last, square)
    return high < 0


@Compiled
def _companion_block(lags: Matrix, units: Vector, states: int) -> Matrix:
    """Return the balanced rows and columns of the companion matrix whose bits are set."""
    n, size = lags.shape
    chosen, count = np.empty(size, np.int64), 0
    for i in range(size):
        chosen[count] = i
        count += states >> i & 1
    h = np.zeros((count, count))
    for a in range(count):
        for b in range(count):
            i, j = chosen[a], chosen[b]
            if i < n:
                h[a, b] = lags[i, j] * units[j % n] / units[i]
            elif i == j + n:
                h[a, b] = 1.0
    scale = balance(h)
    for a in range(count):
        for b in range(count):
            h[a, b] *= scale[b] / scale[a]
    return h


@Compiled
def small_eigenvalues(lags: Matrix, values: Matrix) -> bool:
    """Put real and imaginary parts into the rows of ``values``; False if LAPACK must do it."""
    n, size = lags.shape
    reach = np.empty(size, np.int64)
    for i in range(size):
        reach[i] = 1 << i | (1 << (i - n) if i >= n else 0)
        for j in range(size if i < n else 0):
            if lags[i, j] != 0.0:
                reach[i] |= 1 << j
                if not 1 / _RANGE < abs(lags[i, j]) < _RANGE:
                    return False
    for j in range(size):
        for i in range(size):
            reach[i] |= reach[j] * (reach[i] >> j & 1)
    done, found, units = 0, 0, balance(lags)
    for i in range(size):
        if done >> i & 1:
            continue
        states = 0
        for j in range(size):
            states |= (reach[j] == reach[i]) << j
        h = _companion_block(lags, units, states)
        _hessenberg(h)
        if not _iterate(h, values[0, found:], values[1, found:]):
            return False
        done, found = done | states, found + h.shape[0]
    return True
