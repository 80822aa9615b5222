"""The conditions of Blanchard and Kahn, read from the generalised Schur form of a pencil."""

import math

import numpy as np

from pymc_sysprior._compat.jit import Compiled, Fortran, Matrix, Stack, Vector
from pymc_sysprior.kernels.pencil import pivot_on, positions, substitute

_dgges = Fortran("lapack", "dgges", 21)
_dtgsen = Fortran("lapack", "dtgsen", 25)

DETERMINATE, INDETERMINATE, EXPLOSIVE, RANK_FAILS, DEPENDENT, ILL_CONDITIONED = range(6)
# Columns of the table of roots.
REAL, IMAGINARY, MODULUS = 0, 1, 2

# A root this near the unit circle is on it, and counts as stable. Dynare draws the same line.
UNIT_CIRCLE = 1e-6
# Rounding moves a root of multiplicity k by about the k-th root of 1e-16, so up to this for k = 5.
_SPLIT, _MULTIPLICITY = 2e-3, 8
# But it changes the polynomial that has the split roots by no more than this.
_POLYNOMIAL_ERROR = 1e-10
# Rounding moves a root by this, over the reciprocal norm of the projector on its subspace.
_ROUNDING = 2e-15
# The stable subspace has an orthonormal basis, so this bound on its pivots has no units.
_RANK = 1e-9
# A root beyond this is infinite. It stays a number, since a kernel's infinities become NaN.
INFINITE = 1e100


@Compiled
def _is_split_unit_root(roots: Matrix, suspect: int) -> bool:
    """Tell whether a root and its nearest neighbours are one repeated root on the unit circle.

    Their mean is then on the circle, and all powers of their distances from it sum to zero.
    """
    members, taken = np.empty(_MULTIPLICITY, np.complex128), np.zeros(roots.shape[0])
    for count in range(1, min(_MULTIPLICITY, roots.shape[0]) + 1):
        nearest, distance = -1, 2 * _SPLIT
        for i in range(roots.shape[0]):
            gap = math.hypot(
                roots[i, REAL] - roots[suspect, REAL],
                roots[i, IMAGINARY] - roots[suspect, IMAGINARY],
            )
            if taken[i] == 0.0 and gap < distance:
                nearest, distance = i, gap
        if nearest < 0:
            return False
        taken[nearest] = 1.0
        members[count - 1] = complex(roots[nearest, REAL], roots[nearest, IMAGINARY])
        mean = 0j
        for i in range(count):
            mean += members[i] * (1.0 / count)
        error = 0.0 if abs(abs(mean) - 1.0) <= UNIT_CIRCLE else math.inf
        for power in range(2, count + 1):
            total = 0j
            for i in range(count):
                term = 1 + 0j
                for _ in range(power):
                    term *= members[i] - mean
                total += term
            error = max(error, abs(total))
        if error < _POLYNOMIAL_ERROR:
            return True
    return False


@Compiled
def _tabulate(values: Matrix, roots: Matrix) -> None:
    """Turn LAPACK's fractions into roots. A unit root gets a modulus of exactly 1."""
    for i in range(roots.shape[0]):
        if math.hypot(values[0, i], values[1, i]) < INFINITE * abs(values[2, i]):
            roots[i, REAL] = values[0, i] / values[2, i]
            roots[i, IMAGINARY] = values[1, i] / values[2, i]
        else:
            roots[i, REAL], roots[i, IMAGINARY] = INFINITE, 0.0
    for i in range(roots.shape[0]):
        modulus = math.hypot(roots[i, REAL], roots[i, IMAGINARY])
        gap = abs(modulus - 1.0)
        unit = gap <= UNIT_CIRCLE or (gap < _SPLIT and _is_split_unit_root(roots, i))
        roots[i, MODULUS] = 1.0 if unit else modulus


@Compiled
def stable_rule(pencil: Stack, roots: Matrix, rule: Matrix) -> int:
    """Fill the table of roots and return the verdict. ``pencil`` is destroyed.

    If it is `DETERMINATE`, ``rule`` receives G in (led x) = G (lagged x(−1)).
    """
    size, states = pencil.shape[1], rule.shape[1]
    values, vectors, norms = np.empty((3, size)), np.empty((size, size)), np.empty(4)
    work, spare = np.empty((64 + size) * size + 64), np.empty(size + 8, np.int64)
    chosen, integers = np.zeros(size + 2, np.int32), np.zeros(9, np.int64)
    integers[0], integers[1], integers[2], integers[3] = ord("V"), ord("N"), size, work.size
    integers[7], integers[8] = 1, spare.size
    yes, no, order = integers.ctypes, integers[1:].ctypes, integers[2:].ctypes
    space, count, info = integers[3:].ctypes, integers[4:].ctypes, integers[5:].ctypes
    zero, one = integers[6:].ctypes, integers[7:].ctypes
    left, right, basis, scratch = pencil[0].ctypes, pencil[1].ctypes, vectors.ctypes, work.ctypes
    real, imaginary, scale = values.ctypes, values[1].ctypes, values[2].ctypes
    _dgges(
        no, yes, no, no, order, left, order, right, order, count, real, imaginary, scale, scratch,
        one, basis, order, scratch, space, chosen.ctypes, info,
    )  # fmt: skip
    if integers[5] != 0:
        return ILL_CONDITIONED
    _tabulate(values, roots)
    stable, gap = 0, math.inf
    for i in range(size):
        chosen[i] = roots[i, MODULUS] <= 1.0
        stable += chosen[i]
        gap = gap if chosen[i] else min(gap, roots[i, MODULUS] - 1.0)
    if stable < states:
        return EXPLOSIVE
    # An unstable root just outside the circle must be shown not to owe its place to rounding.
    doubtful = stable == states and gap < _SPLIT
    _dtgsen(
        integers[7 if doubtful else 6 :].ctypes, zero, one, chosen.ctypes, order, left, order,
        right, order, real, imaginary, scale, scratch, one, basis, order, count, norms.ctypes,
        norms[1:].ctypes, norms[2:].ctypes, scratch, space, spare.ctypes, integers[8:].ctypes, info,
    )  # fmt: skip
    if integers[5] != 0 or integers[4] != stable:
        return INDETERMINATE if stable > states else ILL_CONDITIONED
    if doubtful and not gap * min(norms[0], norms[1]) > _ROUNDING:
        return ILL_CONDITIONED
    # The rows of `vectors` now begin with the stable subspace, which must reach every past.
    columns = positions(states)
    if not pivot_on(vectors[:stable], columns) > _RANK:
        return RANK_FAILS
    if stable > states:
        return INDETERMINATE
    transposed, largest = substitute(vectors, columns), 0.0
    for i in range(rule.shape[0]):
        for j in range(states):
            largest = max(largest, abs(transposed[j, i]))
    for i in range(rule.shape[0]):
        for j in range(states):
            # What lies below the rounding errors of QZ is a zero of the model's structure.
            rule[i, j] = transposed[j, i] if abs(transposed[j, i]) > 2e-15 * largest else 0.0
    return DETERMINATE


@Compiled
def nearest_edge(roots: Matrix, states: int) -> Vector:
    """Return the distance to the edge of determinacy, the root that sets it, and a sign.

    Unit roots are left out, since a model that has one has it everywhere. Of the others, the
    smallest must lie inside the circle until there is a stable root for each state, and the rest
    outside. The distance is that of the root which does this worst, as 2(|λ| − 1)/(|λ| + 1) times
    the sign. That is log |λ| near the circle, and is finite for zero and infinite roots.
    """
    size, inside, out = roots.shape[0], states, np.zeros(3)
    for i in range(size):
        inside -= roots[i, MODULUS] == 1.0
    if inside < 0:
        out[0], out[1] = -UNIT_CIRCLE, -1.0
        return out
    out[0], out[1] = 2.0, -1.0
    for i in range(size):
        modulus, rank = roots[i, MODULUS], 0
        if modulus == 1.0:
            continue
        for j in range(size):
            other = roots[j, MODULUS]
            rank += other != 1.0 and (other < modulus or (other == modulus and j < i))
        sign = -1.0 if rank < inside else 1.0
        distance = sign * 2.0 * (modulus - 1.0) / (modulus + 1.0)
        if distance < out[0]:
            out[0], out[1], out[2] = distance, i, sign
    return out
