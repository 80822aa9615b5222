"""The conditions of Blanchard and Kahn, read from the generalised Schur form of a pencil."""

import math

import numpy as np

from pymc_sysprior._compat.callees import NO, VECTORS, Lapack
from pymc_sysprior._compat.jit import Compiled, Matrix, Stack, Vector
from pymc_sysprior.kernels.linalg import assign, copy, dgetrs, lu

_dgges, _dtgsen = Lapack("dgges"), Lapack("dtgsen")

DETERMINATE, INDETERMINATE, EXPLOSIVE, RANK_FAILS, DEPENDENT, ILL_CONDITIONED = range(6)
# Columns of the table of roots.
REAL, IMAGINARY, MODULUS = 0, 1, 2

# The verdict counts a root this near the unit circle as stable. Dynare draws the same line.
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
def _decompose(form: Stack, roots: Matrix) -> bool:
    """Overwrite a pencil with its Schur form, and the third matrix with the right vectors.

    In the table of roots, those that count as on the circle get a modulus of exactly 1.
    """
    n = form.shape[1]
    real, imaginary, divisor, work = np.empty(n), np.empty(n), np.empty(n), np.empty(64 * n + 64)
    info = _dgges(
        NO, VECTORS, NO, 0, n, form[0], n, form[1], n, 0, real, imaginary, divisor, work, 1,
        form[2], n, work, work.size, 0,
    )  # fmt: skip
    if info != 0:
        return False
    for i in range(n):
        finite = math.hypot(real[i], imaginary[i]) < INFINITE * abs(divisor[i])
        roots[i, REAL] = real[i] / divisor[i] if finite else INFINITE
        roots[i, IMAGINARY] = imaginary[i] / divisor[i] if finite else 0.0
    for i in range(n):
        modulus = math.hypot(roots[i, REAL], roots[i, IMAGINARY])
        gap = abs(modulus - 1.0)
        unit = gap <= UNIT_CIRCLE or (gap < _SPLIT and _is_split_unit_root(roots, i))
        roots[i, MODULUS] = 1.0 if unit else modulus
    return True


@Compiled
def _bring_forward(form: Stack, roots: Matrix, limit: float, measure: bool) -> float:
    """Put the unit roots and those up to a modulus first, in the Schur form and in the table.

    Return NaN if that fails, or if asked the reciprocal norm of the projector on their subspace.
    """
    n, count, before = form.shape[1], 0, copy(roots, False)
    values, norms, work = np.empty((3, n)), np.zeros((3, 2)), np.empty((n + 4) * n + 16)
    chosen, spare, taken = np.empty(n, np.int32), np.empty(n + 8, np.int32), np.empty(1, np.int32)
    for i in range(n):
        chosen[i] = roots[i, MODULUS] <= limit or roots[i, MODULUS] == 1.0
        count += chosen[i]
    info = _dtgsen(
        measure, 0, 1, chosen, n, form[0], n, form[1], n, values[0], values[1], values[2], work, 1,
        form[2], n, taken, norms[0], norms[1], norms[2], work, work.size, spare, spare.size,
    )  # fmt: skip
    ahead = 0
    for i in range(n):
        for j in range(roots.shape[1]):
            roots[ahead if chosen[i] else count + i - ahead, j] = before[i, j]
        ahead += chosen[i]
    # LAPACK takes more roots than were chosen if the choice splits a complex pair.
    return min(norms[0, 0], norms[1, 0]) if info == 0 and taken[0] == count else math.nan


@Compiled
def _spans_the_past(vectors: Matrix, states: int, rule: Matrix) -> bool:
    """Tell whether some vectors reach every past. If there is just one for each state, fill G."""
    work, pivots = copy(vectors, True), np.empty(states, np.int32)
    if not lu(work, states, pivots) > _RANK:
        return False
    if vectors.shape[0] == states:
        dgetrs(NO, states, rule.shape[0], work, states, pivots, work[states:], states)
        assign(rule, work[states:])
    return True


@Compiled
def _belongs_inside(roots: Matrix, i: int, states: int) -> bool:
    """Tell whether a root is among the first ``states``: the unit roots, and then the smallest."""
    modulus, ahead = roots[i, MODULUS], 0
    for j in range(roots.shape[0]):
        other = roots[j, MODULUS]
        if modulus == 1.0:
            ahead += other == 1.0 and j < i
        else:
            ahead += other == 1.0 or other < modulus or (other == modulus and j < i)
    return ahead < states


@Compiled
def stable_rule(form: Stack, roots: Matrix, rule: Matrix) -> int:
    """Fill the table of roots and return the verdict. ``form`` comes from `pencil.pencil`.

    If it is `DETERMINATE`, ``rule`` receives G in (led x) = G (lagged x(−1)). Otherwise it may
    receive the G that continues this smoothly, by keeping the roots that were the stable ones.
    """
    size, states = form.shape[1], rule.shape[1]
    if not _decompose(form, roots):
        return ILL_CONDITIONED
    stable, gap = 0, math.inf
    for i in range(size):
        stable += roots[i, MODULUS] <= 1.0
        gap = min(gap, roots[i, MODULUS] - 1.0) if roots[i, MODULUS] > 1.0 else gap
    verdict = EXPLOSIVE if stable < states else INDETERMINATE
    if stable >= states:
        # An unstable root just outside the circle must be shown not to owe its place to rounding.
        doubtful = stable == states and gap < _SPLIT
        separation = _bring_forward(form, roots, 1.0, doubtful)
        if math.isnan(separation) or (doubtful and gap * separation <= _ROUNDING):
            return ILL_CONDITIONED if stable == states else INDETERMINATE
        if not _spans_the_past(form[2, :stable], states, rule):
            return RANK_FAILS
        if stable == states:
            return DETERMINATE
    limit, count = -1.0, 0
    for i in range(size):
        if roots[i, MODULUS] != 1.0 and _belongs_inside(roots, i, states):
            limit = max(limit, roots[i, MODULUS])
    for i in range(size):
        count += roots[i, MODULUS] <= limit or roots[i, MODULUS] == 1.0
    if count == states and not math.isnan(_bring_forward(form, roots, limit, False)):
        _spans_the_past(form[2, :states], states, rule)
    return verdict


@Compiled
def nearest_edge(roots: Matrix, states: int) -> Vector:
    """Return the distance to the edge of determinacy, the root that sets it (or −1), and a sign.

    Unit roots are left out, since a model that has one has it everywhere. Of the others, the
    smallest must lie inside the circle until there is a stable root for each state, and the rest
    outside. The distance is that of the root which does this worst, as 2(|λ| − 1)/(|λ| + 1) times
    the sign. That is log |λ| near the circle, and is finite for zero and infinite roots.
    """
    out = np.zeros(3)
    out[0], out[1] = 2.0, -1.0
    for i in range(roots.shape[0]):
        modulus, sign = roots[i, MODULUS], -1.0 if _belongs_inside(roots, i, states) else 1.0
        distance = sign * 2.0 * (modulus - 1.0) / (modulus + 1.0)
        if modulus == 1.0:
            distance = math.inf if sign < 0.0 else -UNIT_CIRCLE
        if distance < out[0]:
            out[0], out[1], out[2] = distance, i if modulus != 1.0 else -1, sign
    return out
