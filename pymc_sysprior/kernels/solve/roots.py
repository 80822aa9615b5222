"""Roots of a lag polynomial: the eigenvalues of its companion matrix."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.jit import Compiled, Fortran, Matrix, Stack, Vector
from pymc_sysprior.kernels.linalg import all_finite, eliminate, member
from pymc_sysprior.kernels.op import Kernel
from pymc_sysprior.kernels.solve.eigenvalues import SMALL, small_eigenvalues
from pymc_sysprior.kernels.solve.root_gradient import add_root_gradient

_dgeev = Fortran("lapack", "dgeev", 14)

# Stands in for a modulus of zero, whose logarithm is needed.
TINY = 1e-300
# A root this close to the unit circle is on it.
UNIT_ROOT_MARGIN = 1e-13
# Rounding splits a repeated real root into a complex pair; below this angle a root is real.
REAL_ROOT_ANGLE = 1e-6
# Likewise a repeated root at zero; below this modulus a root is no cycle.
FAINTEST_CYCLE = 1e-4
# Rounding also splits a repeated unit root. Beside a root on or outside the circle that is not one
# of the system's by construction, the roots from this modulus on are therefore treated together.
PERSISTENT = 1 - 5e-5
# A root further than this from the circle is no unit root, though the system was built with one.
# It is above the splitting of a fourfold root, and is reached only if data in the system change.
_FURTHEST_UNIT_ROOT = 2e-3
# Above this modulus, a root may be a unit root that a nearby root has made inaccurate.
_SUSPECT = 0.999
# A polynomial is singular if rounding its coefficients changes its inverse by a hundredth.
_SINGULAR = 1e14
# LAPACK's work space for each row, at which its blocked routines run at full speed.
WORK = 64
# Rows and columns of the table that `roots` returns.
DOMINANT, CYCLE, ESTIMATED, TRANSITORY, CUT, FIRST_ROOT = 0, 1, 2, 3, 4, 5
MODULUS, ANGLE = 0, 1


@Compiled
def _eigenvalues(lags: Matrix, values: Matrix) -> bool:
    """Put real and imaginary parts into the rows of ``values``; False if LAPACK fails."""
    n, size = lags.shape
    transposed, work = np.empty((size, size)), np.empty(WORK * size)
    for j in range(size):
        for i in range(n):
            transposed[j, i] = lags[i, j]
        for i in range(n, size):
            transposed[j, i] = i == j + n
    integers = np.zeros(4, np.int64)
    integers[0], integers[1], integers[2] = ord("N"), size, work.size
    job, order = integers.ctypes, integers[1:].ctypes
    _dgeev(
        job, job, order, transposed.ctypes, order, values.ctypes, values[1].ctypes, work.ctypes,
        order, work.ctypes, order, work.ctypes, integers[2:].ctypes, integers[3:].ctypes,
    )  # fmt: skip
    return integers[3] == 0


@Compiled
def _is_singular(lags: Matrix, angle: float) -> bool:
    """Tell whether rounding the coefficients can make the polynomial singular at ``exp(i angle)``.

    A unit root beside other large roots is computed with an error far above the margin. This test
    finds it all the same, and does not depend on the units of the variables.
    """
    n, size = lags.shape
    matrix, inverse = np.zeros((2 * n, 2 * n)), np.zeros((2 * n, n))
    for i in range(n):
        matrix[i, i] = matrix[n + i, n + i] = inverse[i, i] = 1.0
    for lag in range(size // n):
        cos, sin = math.cos((lag + 1) * angle), math.sin((lag + 1) * angle)
        for i in range(n):
            for j in range(n):
                value = lags[i, lag * n + j]
                matrix[i, j] -= cos * value
                matrix[n + i, n + j] -= cos * value
                matrix[i, n + j] -= sin * value
                matrix[n + i, j] += sin * value
    if not eliminate(matrix, inverse):
        return True
    sensitivity = 0.0
    for i in range(n):
        for j in range(size):
            sensitivity += abs(lags[i, j]) * math.hypot(inverse[j % n, i], inverse[n + j % n, i])
    return not sensitivity < _SINGULAR


@Compiled
def _mark_unit_roots(count: int, distances: Vector, out: Matrix) -> None:
    """Set to −1 the distances from the circle of the ``count`` roots that are nearest to it."""
    for i in range(distances.size):
        distances[i] = abs(out[FIRST_ROOT + i, MODULUS] - 1.0)
    for _ in range(count):
        nearest, least = -1, _FURTHEST_UNIT_ROOT
        for i in range(distances.size):
            if 0.0 <= distances[i] < least:
                nearest, least = i, distances[i]
        if nearest >= 0:
            distances[nearest] = -1.0


@Compiled
def _keep_largest(out: Matrix, row: int, modulus: float, angle: float) -> None:
    if not modulus <= out[row, MODULUS]:
        out[row, MODULUS], out[row, ANGLE] = modulus, angle


@Compiled
def _tabulate(lags: Matrix, count: int, values: Matrix, distances: Vector, out: Matrix) -> None:
    """Fill the table of `roots` for one system; two of the arguments are scratch space."""
    if not all_finite(lags):
        return
    size = lags.shape[1]
    found = size <= SMALL and small_eigenvalues(lags, values)
    if not (found or _eigenvalues(lags, values)):
        return
    for i in range(size):
        out[FIRST_ROOT + i, MODULUS] = math.hypot(values[0, i], values[1, i])
        out[FIRST_ROOT + i, ANGLE] = math.atan2(abs(values[1, i]), values[0, i])
    _mark_unit_roots(count, distances, out)
    out[ESTIMATED, MODULUS] = out[ESTIMATED, ANGLE] = 0.0
    for i in range(size):
        modulus, angle = out[FIRST_ROOT + i, MODULUS], out[FIRST_ROOT + i, ANGLE]
        # From here on the real parts give way to the moduli as they were computed.
        values[0, i], structural = modulus, distances[i] < 0.0
        if (
            structural
            or 1.0 - UNIT_ROOT_MARGIN <= modulus < 1.0
            or (count == 0 and _SUSPECT < modulus < 1.0 and _is_singular(lags, angle))
        ):
            modulus = 1.0
        out[FIRST_ROOT + i, MODULUS] = modulus
        _keep_largest(out, DOMINANT, modulus, angle)
        if not structural:
            _keep_largest(out, ESTIMATED, modulus, angle)
        real = abs(values[1, i]) <= REAL_ROOT_ANGLE * modulus
        if structural and min(angle, math.pi - angle) < _FURTHEST_UNIT_ROOT:
            real = True
        if modulus > FAINTEST_CYCLE and not real:
            _keep_largest(out, CYCLE, modulus, angle)
    transitory, persistent = 0.0, 1.0
    edge = 1.0 if out[ESTIMATED, MODULUS] < 1.0 else PERSISTENT
    for i in range(size):
        if distances[i] < 0.0 or values[0, i] >= edge:
            persistent = min(persistent, values[0, i])
        else:
            transitory = max(transitory, values[0, i])
    out[TRANSITORY, MODULUS], out[CUT, MODULUS] = transitory, 0.5 * (transitory + persistent)


@Compiled
def _roots(lags: Stack, count: Stack, out: Stack) -> None:
    values, distances = np.empty((2, lags.shape[2])), np.empty(lags.shape[2])
    for m in range(out.shape[0]):
        _tabulate(member(lags, m), int(member(count, m)[0, 0]), values, distances, out[m])


@Compiled
def _roots_adjoint(lags: Stack, count: Stack, out: Stack, out_bar: Stack, lags_bar: Stack) -> None:
    for m in range(out.shape[0]):
        for row in range(ESTIMATED + 1):
            root, bar = out[m, row], out_bar[m, row]
            if root[MODULUS] > 0.0 and (bar[MODULUS] != 0.0 or bar[ANGLE] != 0.0):
                add_root_gradient(
                    member(lags, m), root[MODULUS], root[ANGLE], bar[MODULUS], bar[ANGLE],
                    lags_bar[m],
                )  # fmt: skip


def roots(lags: TensorVariable, count: Any = 0) -> TensorVariable:
    """Return a table of moduli and absolute angles of the roots of ``lags = [A₁ … Aₚ]``.

    The ``count`` roots nearest the circle are unit roots by construction. They have modulus exactly
    1, as has any other that rounding cannot tell from a unit root.

    Row `DOMINANT` holds the largest root, `CYCLE` the largest complex one (NaN if there is none),
    and `ESTIMATED` the largest beside those unit roots. Only these are differentiable. `TRANSITORY`
    holds the largest modulus among the roots that die out, and `CUT` a modulus between those and
    the rest. All roots follow from row `FIRST_ROOT` on.
    """
    shape = (FIRST_ROOT + lags.type.shape[-1], 2)
    return Kernel(_roots, _roots_adjoint)(lags, pt.shape_padright(count, 2), shape=shape)
