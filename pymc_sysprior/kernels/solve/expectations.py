"""The stable solution of linear equations with expectations, laid out as in `pencil`.

With s the lagged variables, the solution is x = Ts(−1) + Rε + c. Let G be the rows of T for the led
variables, so that their expectation is Gs, and let M be B with AG added to the columns of s. Then

    [T J R c₀] = −M⁻¹[C A D k],    c = c₀ + Jc[led],

and J carries to today what is known of tomorrow's led variables beyond Gs. QZ supplies G. The
adjoint differentiates these equations, and so needs no derivative of a decomposition.
"""

import math
from typing import NamedTuple

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.jit import Compiled, Matrix, Stack, Vector
from pymc_sysprior.kernels.linalg import (
    add,
    all_finite,
    all_zero,
    assign,
    block,
    copy,
    gemm,
    member,
    times,
)
from pymc_sysprior.kernels.op import Kernel
from pymc_sysprior.kernels.solve.pencil import (
    SINGULAR,
    are_dependent,
    column_units,
    equilibrate,
    largest_entry,
    pencil,
    pivot_on,
    polynomial,
    positions,
    substitute,
)
from pymc_sysprior.kernels.solve.qz import (
    DEPENDENT,
    DETERMINATE,
    ILL_CONDITIONED,
    IMAGINARY,
    MODULUS,
    REAL,
    nearest_edge,
    stable_rule,
)
from pymc_sysprior.kernels.solve.schur import BASIS, FORM, INVERSE, schur

# T must give back the G that it came from to this relative error, or neither can be trusted.
_CONSISTENT = 1e-6


@Compiled
def _rows(matrix: Matrix, rows: Vector, left: int, right: int) -> Matrix:
    """Return a copy of ``matrix[rows, left:right]``."""
    out = np.empty((rows.size, right - left))
    for i in range(rows.size):
        for j in range(right - left):
            out[i, j] = matrix[int(rows[i]), left + j]
    return out


@Compiled
def _fold(equations: Matrix, lagged: Vector, rule: Matrix) -> None:
    """Turn B into M."""
    n, (leads, states) = equations.shape[0], rule.shape
    for i in range(n):
        for k in range(leads):
            factor = equations[i, n + states + k]
            if factor != 0.0:
                for j in range(states):
                    equations[i, int(lagged[j])] += factor * rule[k, j]


@Compiled
def _solve_one(
    equations: Matrix, lagged: Vector, led: Vector, order: Vector, solution: Matrix, roots: Matrix
) -> int:
    """Fill ``[T J R c₀]`` if there is a solution or its continuation, and return the verdict."""
    n, states, work = equations.shape[0], lagged.size, copy(equations, False)
    units = column_units(equilibrate(work, lagged, led)[1], lagged, led, work.shape[1])
    if not all_finite(work):
        return ILL_CONDITIONED
    if are_dependent(work, lagged, led, order):
        return DEPENDENT
    rule = np.full((led.size, states), math.nan)
    verdict = stable_rule(pencil(work, lagged, led, order), roots, rule)
    failed = ILL_CONDITIONED if verdict == DETERMINATE else verdict
    if not all_finite(rule):
        return failed
    _fold(work, lagged, rule)
    if not pivot_on(work, order) > SINGULAR:
        return failed
    negated = substitute(work, order)
    error = _rows(negated, led, 0, states)
    add(error, 1.0, rule)
    if not all_finite(negated) or largest_entry(error) > _CONSISTENT * (1.0 + largest_entry(rule)):
        return failed
    for i in range(n):
        for j in range(solution.shape[1]):
            solution[i, j] = 0.0 - negated[i, j] * units[i] / units[n + j]
    return verdict


@Compiled
def _solve_equations(
    equations: Stack, lagged: Stack, led: Stack, order: Stack, solution: Stack, margin: Stack,
    roots: Stack, verdict: Stack,
) -> None:  # fmt: skip
    for m in range(solution.shape[0]):
        given = member(equations, m)
        if not all_finite(given):
            continue
        found = _solve_one(given, lagged[0, 0], led[0, 0], order[0, 0], solution[m], roots[m])
        verdict[m, 0, 0] = found
        if found < DEPENDENT:
            distance = nearest_edge(roots[m], lagged.shape[2])[0]
            margin[m, 0, 0] = distance if found == DETERMINATE else -abs(distance)


@Compiled
def _stein(left: Matrix, given: Matrix, right: Matrix) -> Matrix:
    """Solve X = H + L'XR', one diagonal block of the Schur form of L' at a time.

    Summing the series would be shorter, but it diverges past the edge of determinacy.
    """
    (rows, n), parts = given.shape, np.zeros((3, *left.shape))
    if schur(copy(left, True), 0.0, parts) < 0:
        return np.full(given.shape, math.nan)
    form, x, first = parts[FORM], times(parts[INVERSE], False, given, False), 0
    while first < rows:
        size = 2 if first + 1 < rows and form[first, first + 1] != 0.0 else 1
        work, columns = np.empty((size * n, size * n + 1)), positions(size * n)
        for a in range(size):
            for i in range(n):
                for b in range(size):
                    for j in range(n):
                        work[a * n + i, b * n + j] = -form[first + a, first + b] * right[i, j]
                work[a * n + i, a * n + i] += 1.0
                work[a * n + i, size * n] = x[first + a, i]
        pivot_on(work, columns)
        assign(x[first:], substitute(work, columns).reshape((size, n)))
        last = first + size
        if last < rows:
            moved = times(x[first:last], False, right, True)
            gemm(1.0, block(form, last, rows, first, last), False, moved, False, 1.0, x[last:])
        first = last
    return times(parts[BASIS], False, x, False)


@Compiled
def _solution_adjoint(
    equations: Matrix, lagged: Vector, led: Vector, solution: Matrix, bar: Matrix, out: Matrix
) -> None:
    """Add to the cotangent of equilibrated equations. ``equations`` and ``bar`` are destroyed."""
    (n, width), states, leads = solution.shape, lagged.size, led.size
    rule, of_states = _rows(solution, led, 0, states), _rows(solution, lagged, 0, width)
    # G is part of the solution and also an input to it: dG = … + J[led] dG T[lagged].
    carried = block(solution, 0, n, states, states + leads)
    rule_bar = times(carried, True, times(bar, False, of_states, True), False)
    rule_bar = _stein(
        _rows(carried, led, 0, leads), rule_bar, block(of_states, 0, states, 0, states)
    )
    for i in range(leads):
        for j in range(states):
            bar[int(led[i]), j] += rule_bar[i, j]
    _fold(equations, lagged, rule)
    work, columns = np.empty((n, n + width)), positions(n)
    for i in range(n):
        for j in range(n):
            work[i, j] = equations[j, i]
        for j in range(width):
            work[i, n + j] = -bar[i, j]
    pivot_on(work, columns)
    right_bar = substitute(work, columns)
    folded_bar = times(right_bar, False, solution, True)
    for i in range(n):
        for j in range(n):
            out[i, j] += folded_bar[i, j]
        for j in range(width):
            out[i, n + j] += right_bar[i, j]
        for k in range(leads):
            for j in range(states):
                out[i, n + states + k] += folded_bar[i, int(lagged[j])] * rule[k, j]


@Compiled
def _null_vector(real: Matrix, imaginary: Matrix) -> Matrix:
    """Return the real and imaginary part of the vector that a nearly singular matrix shrinks."""
    n = real.shape[0]
    work, columns = np.empty((2 * n, 2 * n + 1)), positions(2 * n)
    for i in range(n):
        for j in range(n):
            work[i, j] = work[n + i, n + j] = real[i, j]
            work[i, n + j], work[n + i, j] = -imaginary[i, j], imaginary[i, j]
        work[i, 2 * n], work[n + i, 2 * n] = math.cos(1.0 + i * i), 0.0
    pivot_on(work, columns)
    return substitute(work, columns).reshape((2, n))


@Compiled
def _modulus_adjoint(
    equations: Matrix, lagged: Vector, led: Vector, root: Vector, bar: float, out: Matrix
) -> None:
    """Use dλ = −u'dP v / u'P′v, where P(λ) = C + λB + λ²A has the null vectors u and v."""
    n, states = equations.shape[0], lagged.size
    # One step of inverse iteration finds them, from a point just beside the root.
    z = complex(root[REAL], root[IMAGINARY]) * (1.0 + 1e-10)
    real = polynomial(equations, lagged, led, 1.0, z.real, (z * z).real)
    imaginary = polynomial(equations, lagged, led, 0.0, z.imag, (z * z).imag)
    left = _null_vector(copy(real, True), copy(imaginary, True))
    right = _null_vector(real, imaginary)
    moved, slope = np.empty(n + states + led.size, np.complex128), 0j
    for j in range(moved.size):
        lag, lead = n <= j < n + states, j >= n + states
        variable = int(lagged[j - n]) if lag else int(led[j - n - states]) if lead else j
        entry = complex(right[0, variable], right[1, variable])
        moved[j] = entry * (1 + 0j if lag else z * z if lead else z)
        for i in range(0 if lag else n):
            factor = complex(left[0, i], left[1, i]) * equations[i, j] * entry
            slope += factor * 2.0 * z if lead else factor
    weight = (z * slope).conjugate() * (-bar / (abs(z) * abs(slope) ** 2))
    for i in range(n):
        for j in range(moved.size):
            out[i, j] += (weight * complex(left[0, i], left[1, i]) * moved[j]).real


@Compiled
def _solve_equations_adjoint(
    equations: Stack, lagged: Stack, led: Stack, order: Stack, solution: Stack, margin: Stack,
    roots: Stack, verdict: Stack, solution_bar: Stack, margin_bar: Stack, roots_bar: Stack,
    verdict_bar: Stack, equations_bar: Stack,
) -> None:  # fmt: skip
    (n, width), past, future = equations.shape[1:], lagged[0, 0], led[0, 0]
    for m in range(solution.shape[0]):
        if all_zero(solution_bar[m]) and margin_bar[m, 0, 0] == 0.0:
            continue
        work, out = copy(member(equations, m), False), np.zeros((n, width))
        factors = equilibrate(work, past, future)
        units = column_units(factors[1], past, future, width)
        if margin_bar[m, 0, 0] != 0.0:
            edge = nearest_edge(roots[m], past.size)
            root = roots[m, max(int(edge[1]), 0)]
            # Zero and infinite roots belong to the model's structure, and do not move.
            if edge[1] >= 0.0 and 1e-4 < root[MODULUS] < 1e4:
                sign = edge[2] if edge[0] == margin[m, 0, 0] else -edge[2]
                bar = margin_bar[m, 0, 0] * sign * 4.0 / (root[MODULUS] + 1.0) ** 2
                _modulus_adjoint(work, past, future, root, bar, out)
        if not all_zero(solution_bar[m]):
            scaled, scaled_bar = copy(solution[m], False), solution_bar[m]
            for i in range(n):
                for j in range(width - n):
                    scaled[i, j] *= units[n + j] / units[i]
                    scaled_bar[i, j] *= units[i] / units[n + j]
            _solution_adjoint(work, past, future, scaled, scaled_bar, out)
        for i in range(n):
            for j in range(width):
                out[i, j] *= factors[0, i] * units[j]
        assign(equations_bar[m], out)


class Solution(NamedTuple):
    """What the solver finds. Only the first two are differentiable.

    Attributes
    ----------
    continuation : TensorVariable
        ``[T J R c₀]``. Where the margin is not positive it is NOT the solution, but NaN or the
        smooth continuation of it.
    margin : TensorVariable
        The distance to the edge of determinacy, positive inside. It is NaN where there are no
        roots to measure it by.
    roots : TensorVariable
        A row for each root, with the columns named in `qz`.
    verdict : TensorVariable
        One of those named in `qz`, or NaN if a coefficient is not finite.
    """

    continuation: TensorVariable
    margin: TensorVariable
    roots: TensorVariable
    verdict: TensorVariable


def solve_equations(
    equations: TensorVariable, lagged: np.ndarray, led: np.ndarray, order: np.ndarray
) -> Solution:
    """Solve ``[B C A D k]``. Neither ``lagged`` nor ``led`` may be empty.

    Variables are eliminated in ``order``. If that is block triangular, exogenous processes come
    out exactly as they were written, with their zeros and unit roots.
    """
    n, width = equations.type.shape[-2:]
    shapes = [(n, width - n), (1, 1), (len(lagged) + len(led), 3), (1, 1)]
    continuation, margin, roots, verdict = Kernel(
        _solve_equations, _solve_equations_adjoint
    ).outputs(equations, lagged[None], led[None], order[None], shapes=shapes)
    return Solution(continuation, margin[..., 0, 0], roots, verdict[..., 0, 0])
