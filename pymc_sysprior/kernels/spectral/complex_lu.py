"""LU factors and solutions of complex linear systems, for a chunk of frequencies at once.

The last axis of an array holds the real parts at all frequencies and then the imaginary parts. The
innermost loops run along it, so they use the processor's vector units however small the matrices
are. Their length is read from the array because the compiler does not vectorise a loop that it has
unrolled.
"""

import math

import numpy as np

from pymc_sysprior._compat.jit import Compiled, Matrix, Stack, Vector

# Enough to fill the vector registers several times, and the order of the quadrature in `bands`.
CHUNK = 32
# Leaving the diagonal only for an entry this much larger saves most exchanges (threshold pivoting).
_PIVOT_THRESHOLD = 4.0


@Compiled
def _pivot(lu: Stack, c: int, weights: Matrix, largest: Vector, rows: Vector) -> None:
    """At each frequency, move the row with the largest weighted entry in column c to row c."""
    n, chunk = weights.shape
    for k in range(chunk):
        largest[k], rows[k] = 0.0, c
    for i in range(c, n):
        preference = _PIVOT_THRESHOLD if i == c else 1.0
        for k in range(chunk):
            size = (abs(lu[i, c, k]) + abs(lu[i, c, CHUNK + k])) * weights[i, k] * preference
            rows[k] = i if size > largest[k] else rows[k]
            largest[k] = size if size > largest[k] else largest[k]
    for k in range(chunk):
        i = int(rows[k])
        if i != c:
            weights[c, k], weights[i, k] = weights[i, k], weights[c, k]
            for j in range(n):
                lu[c, j, k], lu[i, j, k] = lu[i, j, k], lu[c, j, k]
                lu[c, j, CHUNK + k], lu[i, j, CHUNK + k] = lu[i, j, CHUNK + k], lu[c, j, CHUNK + k]


@Compiled
def lu_factor(lu: Stack, pivots: Matrix, scale: Vector) -> float:
    """Overwrite matrices with their LU factors, and return the smallest balanced pivot.

    The diagonal receives the reciprocals of the pivots. ``scale`` comes from `balance`.
    """
    n, chunk = pivots.shape
    weights, largest, smallest = np.empty((n, chunk)), np.empty(chunk), math.inf
    for i in range(n):
        for k in range(chunk):
            weights[i, k] = 1.0 / scale[i]
    for c in range(n):
        _pivot(lu, c, weights, largest, pivots[c])
        for k in range(chunk):
            smallest = min(smallest, largest[k] * scale[c])
        for k in range(chunk):
            re, im = lu[c, c, k], lu[c, c, CHUNK + k]
            inverse = 1.0 / (re * re + im * im)
            lu[c, c, k], lu[c, c, CHUNK + k] = re * inverse, -im * inverse
        for i in range(c + 1, n):
            total = 0.0
            for k in range(chunk):
                re, im = lu[i, c, k], lu[i, c, CHUNK + k]
                by_re, by_im = lu[c, c, k], lu[c, c, CHUNK + k]
                lu[i, c, k], lu[i, c, CHUNK + k] = re * by_re - im * by_im, re * by_im + im * by_re
                total += abs(re) + abs(im)
            # Transition matrices are mostly zeros.
            if total == 0.0:
                continue
            for j in range(c + 1, n):
                for k in range(chunk):
                    re, im = lu[i, c, k], lu[i, c, CHUNK + k]
                    by_re, by_im = lu[c, j, k], lu[c, j, CHUNK + k]
                    lu[i, j, k] -= re * by_re - im * by_im
                    lu[i, j, CHUNK + k] -= re * by_im + im * by_re
    return smallest


@Compiled
def _exchange(pivots: Matrix, x: Matrix, undo: bool) -> None:
    n, chunk = pivots.shape
    for step in range(n):
        c = n - 1 - step if undo else step
        for k in range(chunk):
            if pivots[c, k] != c:
                i = int(pivots[c, k])
                x[c, k], x[i, k] = x[i, k], x[c, k]
                x[c, CHUNK + k], x[i, CHUNK + k] = x[i, CHUNK + k], x[c, CHUNK + k]


@Compiled
def lu_solve(lu: Stack, pivots: Matrix, x: Matrix, flip: bool) -> None:
    """Overwrite the vectors x with M⁻¹x or, if flipped, with xM⁻¹."""
    n, chunk = pivots.shape
    if not flip:
        _exchange(pivots, x, False)
    for step in range(2 * n):
        downwards = step < n
        c = step if downwards else 2 * n - 1 - step
        if downwards == flip:
            for k in range(chunk):
                re, im, by_re, by_im = x[c, k], x[c, CHUNK + k], lu[c, c, k], lu[c, c, CHUNK + k]
                x[c, k], x[c, CHUNK + k] = re * by_re - im * by_im, re * by_im + im * by_re
        for i in range(c + 1 if downwards else 0, n if downwards else c):
            row, column = (c, i) if flip else (i, c)
            for k in range(chunk):
                re, im = x[c, k], x[c, CHUNK + k]
                by_re, by_im = lu[row, column, k], lu[row, column, CHUNK + k]
                x[i, k] -= re * by_re - im * by_im
                x[i, CHUNK + k] -= re * by_im + im * by_re
    if flip:
        _exchange(pivots, x, True)
