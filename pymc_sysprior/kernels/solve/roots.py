"""The roots of a lag polynomial, which of them are unit roots, and their gradients.

The roots of ``[A₁ … Aₚ]`` are the eigenvalues of its companion matrix. They make the polynomial
P(λ) = Σ Pₗ λ⁻ˡ singular, where ``[P₀ P₁ … Pₚ] = [−I A₁ … Aₚ]``. The inverse of P near a root tells
both how far rounding can have moved the root, and how the root moves with the coefficients.
"""

import math

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.callees import NO, Lapack
from pymc_sysprior._compat.jit import Compiled, Matrix, Stack, Vector
from pymc_sysprior.kernels.linalg import CANCELLED, NO_PIVOT, all_finite, balance, member
from pymc_sysprior.kernels.op import Kernel

_dgeev, _zgetrf, _zgetri = Lapack("dgeev"), Lapack("zgetrf"), Lapack("zgetri")

# Stands in for a modulus of zero, whose logarithm is needed.
TINY = 1e-300
# Rounding splits a repeated real root into a complex pair; below this angle a root is real.
REAL_ROOT_ANGLE = 1e-6
# Likewise a repeated root at zero; below this modulus a root is no cycle.
FAINTEST_CYCLE = 1e-4
# Rounding also splits a repeated unit root. Beside a root on or outside the circle that is not one
# of the system's by construction, the roots from this modulus on are therefore treated together.
PERSISTENT = 1 - 5e-5
# Rounding splits a root of multiplicity k by the k-th root of its error. No root further from the
# circle than these is tested: the first allows for k = 8, and the second, for a system that should
# have no unit root, for k = 5.
_FURTHEST, _SUSPECT = 0.02, 1e-3
# At a double root that rounding has split, the slope of P cancels to the root of the precision.
_DEFECTIVE = 1e-7
# LAPACK's work space for each row, at which its blocked routines run at full speed.
WORK = 64
# Rows and columns of the table that `roots` returns.
DOMINANT, CYCLE, ESTIMATED, TRANSITORY, CUT, FIRST_ROOT = 0, 1, 2, 3, 4, 5
MODULUS, ANGLE = 0, 1


@Compiled
def _inverse_terms(polynomial: Matrix, modulus: float, angle: float) -> Stack:
    """Return the derivatives of log det P(λ) in ``[P₀ … Pₚ]``, the entries of λ⁻ˡP⁻¹ transposed.

    The last axis holds the real and the imaginary part, as LAPACK stores complex numbers.
    """
    n, width = polynomial.shape
    order, terms, powers = width // n - 1, np.empty((n, width, 2)), np.empty((width, 2))
    matrix, pivots = np.zeros((n, n, 2)), np.empty(n, np.int32)
    for j in range(width):
        # The powers are divided by the largest, so that none overflows.
        lag = j // n
        length = math.pow(modulus, -lag if modulus > 1.0 else order - lag)
        powers[j, 0], powers[j, 1] = length * math.cos(lag * angle), -length * math.sin(lag * angle)
        for i in range(n):
            matrix[j % n, i, 0] += powers[j, 0] * polynomial[i, j]
            matrix[j % n, i, 1] += powers[j, 1] * polynomial[i, j]
    _zgetrf(n, n, matrix, n, pivots)
    for i in range(n):
        if matrix[i, i, 0] == 0.0 and matrix[i, i, 1] == 0.0:
            matrix[i, i, 0] = NO_PIVOT
    _zgetri(n, matrix, n, pivots, terms, n * width)
    for i in range(n):
        for j in range(width):
            re, im = matrix[i, j % n, 0], matrix[i, j % n, 1]
            terms[i, j, 0] = re * powers[j, 0] - im * powers[j, 1]
            terms[i, j, 1] = re * powers[j, 1] + im * powers[j, 0]
    return terms


@Compiled
def _is_singular(polynomial: Matrix, modulus: float, angle: float, precision: float) -> bool:
    """Tell whether a relative change of the coefficients by ``precision`` can put a root here."""
    terms, sensitivity = _inverse_terms(polynomial, modulus, angle), 0.0
    for i in range(polynomial.shape[0]):
        for j in range(polynomial.shape[1]):
            sensitivity += abs(polynomial[i, j]) * math.hypot(terms[i, j, 0], terms[i, j, 1])
    return not precision * sensitivity < 1.0


@Compiled
def add_root_gradient(
    polynomial: Matrix, modulus: float, angle: float, modulus_bar: float, angle_bar: float,
    out: Matrix,
) -> None:  # fmt: skip
    """Add to the cotangent of the last coefficients, unless the root is defective and has none.

    Just beside a root, d log λ = tr(P⁻¹dP) / Σ l·tr(P⁻¹Pₗλ⁻ˡ). Where several states share the root,
    that is the mean of their derivatives.
    """
    (n, width), terms = polynomial.shape, _inverse_terms(polynomial, modulus * (1 + 1e-14), angle)
    re = im = size = 0.0
    for i in range(n):
        for j in range(width):
            weight = j // n * polynomial[i, j]
            re, im = re + weight * terms[i, j, 0], im + weight * terms[i, j, 1]
            size += abs(weight) * math.hypot(terms[i, j, 0], terms[i, j, 1])
    slope, first = math.hypot(re, im), width - out.shape[1]
    if slope > _DEFECTIVE * size:
        by_re = (modulus_bar * modulus * re - angle_bar * im) / slope
        by_im = (modulus_bar * modulus * im + angle_bar * re) / slope
        for i in range(n):
            for j in range(first, width):
                out[i, j - first] += (by_re * terms[i, j, 0] + by_im * terms[i, j, 1]) / slope


@Compiled
def _polynomial(lags: Matrix, units: Vector) -> Matrix:
    """Return ``[−I A₁ … Aₚ]`` in other units of the variables."""
    n, size = lags.shape
    out = np.zeros((n, n + size))
    for i in range(n):
        out[i, i] = -1.0
        for j in range(size):
            out[i, n + j] = lags[i, j] * units[j % n] / units[i]
    return out


@Compiled
def _is_unit_root(lags: Matrix, modulus: float, angle: float, precision: float) -> bool:
    """Tell whether coefficients of this relative precision cannot tell a root from a unit root.

    That is so if they can have a root on the circle beside it, and also on the way there. The
    second test keeps a root of 0.999 apart from a unit root of the same frequency. Neither depends
    on the units of the variables, nor on how often the root is repeated.
    """
    if abs(modulus - 1.0) <= precision:
        return True
    polynomial = _polynomial(lags, balance(lags))
    return _is_singular(polynomial, 1.0, angle, precision) and _is_singular(
        polynomial, modulus + 0.382 * (1.0 - modulus), angle, precision
    )


@Compiled
def _find_roots(lags: Matrix, count: int, precision: float, values: Matrix) -> bool:
    """Fill three rows: real parts, imaginary parts, and a 1 for each of up to ``count`` unit roots.

    The candidates are the roots nearest the circle. Return False if there are no roots.
    """
    n, size = lags.shape
    transposed, work = np.zeros((size, size)), np.empty(WORK * size)
    for j in range(size):
        for i in range(size):
            transposed[j, i] = lags[i, j] if i < n else i == j + n
    if not all_finite(lags) or _dgeev(
        NO, NO, size, transposed, size, values[0], values[1], work, 1, work, 1, work, work.size
    ):
        return False
    for i in range(size):
        values[2, i], work[i] = 0.0, math.hypot(values[0, i], values[1, i])
    for _ in range(count):
        nearest = 0
        for i in range(size):
            nearest = i if abs(work[i] - 1.0) < abs(work[nearest] - 1.0) else nearest
        if abs(work[nearest] - 1.0) > _FURTHEST:
            break
        angle = math.atan2(values[1, nearest], values[0, nearest])
        values[2, nearest] = _is_unit_root(lags, work[nearest], angle, precision)
        work[nearest] = 0.0
    return True


@Compiled
def _marked_roots(lags: Stack, precision: Stack, out: Stack) -> None:
    for m in range(out.shape[0]):
        _find_roots(member(lags, m), lags.shape[2], precision[0, 0, 0], out[m])


def unit_roots_of(lags: np.ndarray, precision: float) -> list[np.ndarray | None]:
    """Return the unit roots as computed, or None, for each member of a stack of numbers."""
    out = np.full((len(lags), 3, lags.shape[2]), np.nan)
    _marked_roots(np.array(lags, float, order="C"), np.full((1, 1, 1), precision), out)
    return [None if np.isnan(unit[0]) else (re + 1j * im)[unit > 0] for re, im, unit in out]


@Compiled
def _keep_largest(out: Matrix, row: int, modulus: float, angle: float) -> None:
    if not modulus <= out[row, MODULUS]:
        out[row, MODULUS], out[row, ANGLE] = modulus, angle


@Compiled
def _roots(lags: Stack, unit: Stack, out: Stack) -> None:
    size, values = lags.shape[2], np.empty((3, lags.shape[2]))
    for m in range(out.shape[0]):
        given, table, count = member(lags, m), out[m], int(member(unit, m)[0, 0])
        if not _find_roots(given, count, member(unit, m)[0, 1], values):
            continue
        table[ESTIMATED, MODULUS] = table[ESTIMATED, ANGLE] = 0.0
        for i in range(size):
            modulus, structural = math.hypot(values[0, i], values[1, i]), values[2, i] > 0.0
            angle = math.atan2(abs(values[1, i]), values[0, i])
            # From here on the real parts give way to the moduli as they were computed.
            values[0, i], near = modulus, 0.0 < 1.0 - modulus < (CANCELLED if count else _SUSPECT)
            if structural or (near and _is_unit_root(given, modulus, angle, CANCELLED)):
                modulus = 1.0
            table[FIRST_ROOT + i, MODULUS], table[FIRST_ROOT + i, ANGLE] = modulus, angle
            _keep_largest(table, DOMINANT, modulus, angle)
            if not structural:
                _keep_largest(table, ESTIMATED, modulus, angle)
            least = 2 * _SUSPECT if structural else REAL_ROOT_ANGLE * modulus
            if modulus > FAINTEST_CYCLE and abs(values[1, i]) > least:
                _keep_largest(table, CYCLE, modulus, angle)
        transitory, persistent = 0.0, 1.0
        edge = 1.0 if table[ESTIMATED, MODULUS] < 1.0 else PERSISTENT
        for i in range(size):
            if values[2, i] > 0.0 or values[0, i] >= edge:
                persistent = min(persistent, values[0, i])
            else:
                transitory = max(transitory, values[0, i])
        table[TRANSITORY, MODULUS] = transitory
        table[CUT, MODULUS] = 0.5 * (transitory + persistent)


@Compiled
def _roots_adjoint(lags: Stack, unit: Stack, out: Stack, out_bar: Stack, lags_bar: Stack) -> None:
    n, size = lags.shape[1], lags.shape[2]
    for m in range(out.shape[0]):
        for row in range(ESTIMATED + 1):
            root, bar = out[m, row], out_bar[m, row]
            if root[MODULUS] > 0.0 and (bar[MODULUS] != 0.0 or bar[ANGLE] != 0.0):
                units, scaled_bar = balance(member(lags, m)), np.zeros((n, size))
                add_root_gradient(
                    _polynomial(member(lags, m), units), root[MODULUS], root[ANGLE], bar[MODULUS],
                    bar[ANGLE], scaled_bar,
                )  # fmt: skip
                for i in range(n):
                    for j in range(size):
                        lags_bar[m, i, j] += scaled_bar[i, j] * units[j % n] / units[i]


def roots(lags: TensorVariable, count: int = 0, precision: float = CANCELLED) -> TensorVariable:
    """Return a table of moduli and absolute angles of the roots of ``lags = [A₁ … Aₚ]``.

    Up to ``count`` roots are unit roots by construction, if coefficients of this ``precision`` put
    them on the circle. They have modulus exactly 1, as has any other that rounding cannot tell from
    a unit root.

    Row `DOMINANT` holds the largest root, `CYCLE` the largest complex one (NaN if there is none),
    and `ESTIMATED` the largest beside those unit roots. Only these are differentiable. `TRANSITORY`
    holds the largest modulus among the roots that die out, and `CUT` a modulus between those and
    the rest. All roots follow from row `FIRST_ROOT` on.
    """
    shape = (FIRST_ROOT + lags.type.shape[-1], 2)
    return Kernel(_roots, _roots_adjoint)(lags, np.array([[count, precision]]), shape=shape)
