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

from pymc_sysprior._compat.jit import Compiled, Indices, Matrix, Stack
from pymc_sysprior.kernels.linalg import (
    CANCELLED,
    absolute,
    add,
    all_finite,
    all_zero,
    assign,
    balance,
    block,
    copy,
    eliminate,
    gemm,
    largest_entry,
    member,
    times,
)
from pymc_sysprior.kernels.op import Kernel
from pymc_sysprior.kernels.solve import qz
from pymc_sysprior.kernels.solve.pencil import are_dependent, equilibrate, pencil
from pymc_sysprior.kernels.solve.qz import nearest_edge, stable_rule
from pymc_sysprior.kernels.solve.roots import add_root_gradient
from pymc_sysprior.kernels.solve.schur import BASIS, FORM, INVERSE, schur

# T must give back the G that it came from to this relative error, or neither can be trusted.
_CONSISTENT = 1e-6
# For ill-conditioned equations the bound on rounding is far too wide. So no entry is taken for
# zero that exceeds this fraction of the largest in its column.
_NEVER_ZERO = 1e-10


@Compiled
def _integers(stack: Stack) -> Indices:
    """Return the positions that a kernel's input holds in its one row."""
    out = np.empty(stack.shape[2], np.int64)
    for i in range(out.size):
        out[i] = stack[0, 0, i]
    return out


@Compiled
def _rows(matrix: Matrix, rows: Indices, left: int, right: int) -> Matrix:
    """Return a copy of ``matrix[rows, left:right]``."""
    out = np.empty((rows.size, right - left))
    for i in range(rows.size):
        for j in range(right - left):
            out[i, j] = matrix[rows[i], left + j]
    return out


@Compiled
def _clear_rounding(
    equations: Matrix, lagged: Indices, rule: Matrix, inverse: Matrix, x: Matrix
) -> None:
    """Set to zero the entries of X = M⁻¹Q that cancel among their terms, |M⁻¹|(|Q| + |M||X|).

    QZ gives each entry of G the error of the largest, so in |M| they all count as that large.
    """
    (n, width), (leads, states), sizes = x.shape, rule.shape, absolute(equations)
    folded, largest = block(sizes, 0, n, 0, n), 1.0 + largest_entry(rule)
    for i in range(n):
        for k in range(leads):
            for j in range(states if sizes[i, n + states + k] else 0):
                folded[i, lagged[j]] += sizes[i, n + states + k] * largest
    terms, columns = block(sizes, 0, n, n, n + width), copy(x, True)
    gemm(1.0, folded, False, absolute(x), False, 1.0, terms)
    terms = times(absolute(inverse), False, terms, False)
    for j in range(width):
        limit = _NEVER_ZERO * largest_entry(columns[j : j + 1])
        for i in range(n):
            if abs(x[i, j]) <= min(CANCELLED * terms[i, j], limit):
                x[i, j] = 0.0


@Compiled
def _solve_one(
    equations: Matrix, variables: Indices, states: int, order: Indices, solution: Matrix,
    roots: Matrix, inverse: Matrix,
) -> int:  # fmt: skip
    """Fill ``[T J R c₀]`` and M⁻¹ if a solution or its continuation exists; return the verdict."""
    (n, width), work = solution.shape, copy(equations, False)
    lagged, led = variables[n : n + states], variables[n + states :]
    rows, units = np.empty(n), np.empty(n + width)
    equilibrate(work, variables, rows, units)
    if not all_finite(work):
        return qz.ILL_CONDITIONED
    if are_dependent(work, variables, states):
        return qz.DEPENDENT
    rule = np.zeros((led.size, states))
    rule[0, 0] = math.nan
    verdict = stable_rule(pencil(work, variables, states, order), roots, rule)
    failed = qz.ILL_CONDITIONED if verdict == qz.DETERMINATE else verdict
    if not all_finite(rule):
        return failed
    # M has its columns in the order of elimination, and the right side is [C A D k I].
    expected = times(block(work, 0, n, n + states, variables.size), False, rule, False)
    folded, right, places = np.empty((n, n)), np.zeros((n, width + n)), np.empty(n, np.int64)
    assign(right, block(work, 0, n, n, n + width))
    for c in range(n):
        places[order[c]], right[c, width + c] = c, 1.0
    for i in range(n):
        for j in range(n):
            folded[i, places[j]] = work[i, j]
        for j in range(states):
            folded[i, places[lagged[j]]] += expected[i, j]
    if not (eliminate(folded, right) and all_finite(right)):
        return failed
    negated, scaled = _rows(right, places, 0, width), _rows(right, places, width, width + n)
    error = _rows(negated, led, 0, states)
    add(error, 1.0, rule)
    if largest_entry(error) > _CONSISTENT * (1.0 + largest_entry(rule)):
        return failed
    _clear_rounding(work, lagged, rule, scaled, negated)
    for i in range(n):
        for j in range(width):
            solution[i, j] = 0.0 - negated[i, j] * units[i] / units[n + j]
        for j in range(n):
            inverse[i, j] = scaled[i, j] * units[i] * rows[j]
    return verdict


@Compiled
def _solve_equations(
    equations: Stack, variables: Stack, states: Stack, order: Stack, solution: Stack,
    margin: Stack, roots: Stack, verdict: Stack, inverse: Stack,
) -> None:  # fmt: skip
    columns, count, sequence = _integers(variables), int(states[0, 0, 0]), _integers(order)
    for m in range(solution.shape[0]):
        given = member(equations, m)
        if not all_finite(given):
            continue
        found = _solve_one(given, columns, count, sequence, solution[m], roots[m], inverse[m])
        verdict[m, 0, 0] = found
        if found < qz.DEPENDENT:
            distance = nearest_edge(roots[m], count)[0]
            margin[m, 0, 0] = distance if found == qz.DETERMINATE else -abs(distance)


@Compiled
def _stein(left: Matrix, given: Matrix, right: Matrix) -> Matrix:
    """Solve X = H + L'XR', one diagonal block of the Schur form of L' at a time.

    Summing the series would be shorter, but it diverges past the edge of determinacy.
    """
    (rows, n), parts, units = given.shape, np.zeros((3, len(left), len(left))), balance(right)
    if schur(copy(left, True), math.inf, 0.0, 0.0, parts) < 0:
        parts[INVERSE, 0, 0] = math.nan
    form, x, first = parts[FORM], times(parts[INVERSE], False, given, False), 0
    while first < rows:
        size = 2 if first + 1 < rows and form[first, first + 1] != 0.0 else 1
        work, column = np.empty((size * n, size * n)), np.empty((size * n, 1))
        for a in range(size):
            for i in range(n):
                for b in range(size):
                    for j in range(n):
                        work[a * n + i, b * n + j] = -form[first + a, first + b] * right[i, j]
                        work[a * n + i, b * n + j] *= units[j]
                work[a * n + i, a * n + i] += units[i]
                column[a * n + i, 0] = x[first + a, i]
        eliminate(work, column)
        for k in range(size * n):
            x[first + k // n, k % n] = column[k, 0] * units[k % n]
        last = first + size
        if last < rows:
            moved = times(x[first:last], False, right, True)
            gemm(1.0, block(form, last, rows, first, last), False, moved, False, 1.0, x[last:])
        first = last
    return times(parts[BASIS], False, x, False)


@Compiled
def _solution_adjoint(
    lagged: Indices, led: Indices, solution: Matrix, inverse: Matrix, bar: Matrix, out: Matrix
) -> None:
    """Add to the cotangent of the equations. ``bar`` is destroyed."""
    (n, width), states, leads = solution.shape, lagged.size, led.size
    of_states, rule = _rows(solution, lagged, 0, width), _rows(solution, led, 0, states)
    # G is part of the solution and also an input to it: dG = … + J[led] dG T[lagged].
    carried = block(solution, 0, n, states, states + leads)
    rule_bar = times(carried, True, times(bar, False, of_states, True), False)
    rule_bar = _stein(_rows(carried, led, 0, leads), rule_bar, _rows(solution, lagged, 0, states))
    for i in range(leads):
        add(bar[led[i] :], 1.0, rule_bar[i : i + 1])
    right_bar = times(inverse, True, bar, False)
    folded_bar = times(right_bar, False, solution, True)
    leads_bar = times(right_bar, False, times(rule, False, of_states, False), True)
    add(out, -1.0, folded_bar)
    for i in range(n):
        for j in range(width):
            lead = leads_bar[i, j - states] if states <= j < states + leads else 0.0
            out[i, n + j] -= right_bar[i, j] + lead


@Compiled
def _margin_adjoint(
    equations: Matrix, variables: Indices, states: int, roots: Matrix, margin: float, bar: float,
    out: Matrix,
) -> None:  # fmt: skip
    """Add the gradient of the root that sets the margin, as a root of ``[A B C]``."""
    (n, width), edge = equations.shape, nearest_edge(roots, states)
    root = roots[max(int(edge[1]), 0)]
    # Zero and infinite roots belong to the model's structure, and do not move.
    if edge[1] < 0.0 or not 1e-4 < root[qz.MODULUS] < 1e4:
        return
    bar *= (edge[2] if edge[0] == margin else -edge[2]) * 4.0 / (root[qz.MODULUS] + 1.0) ** 2
    work, rows, units = copy(equations, False), np.empty(n), np.empty(width)
    equilibrate(work, variables, rows, units)
    wide, wide_bar = np.zeros((n, 3 * n)), np.zeros((n, 3 * n))
    places = np.empty(variables.size, np.int64)
    for j in range(variables.size):
        places[j] = variables[j] + (n if j < n else 2 * n if j < n + states else 0)
        for i in range(n):
            wide[i, places[j]] = work[i, j]
    angle = math.atan2(root[qz.IMAGINARY], root[qz.REAL])
    add_root_gradient(wide, root[qz.MODULUS], angle, bar, 0.0, wide_bar)
    for j in range(variables.size):
        for i in range(n):
            out[i, j] += wide_bar[i, places[j]] * rows[i] * units[j]


@Compiled
def _solve_equations_adjoint(
    equations: Stack, variables: Stack, states: Stack, order: Stack, solution: Stack,
    margin: Stack, roots: Stack, verdict: Stack, inverse: Stack, solution_bar: Stack,
    margin_bar: Stack, roots_bar: Stack, verdict_bar: Stack, inverse_bar: Stack, out: Stack,
) -> None:  # fmt: skip
    n, columns, count = equations.shape[1], _integers(variables), int(states[0, 0, 0])
    lagged, led = columns[n : n + count], columns[n + count :]
    for m in range(solution.shape[0]):
        given, bar = member(equations, m), margin_bar[m, 0, 0]
        if bar != 0.0:
            _margin_adjoint(given, columns, count, roots[m], margin[m, 0, 0], bar, out[m])
        if not all_zero(solution_bar[m]):
            _solution_adjoint(lagged, led, solution[m], inverse[m], solution_bar[m], out[m])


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
    shapes = [(n, width - n), (1, 1), (len(lagged) + len(led), 3), (1, 1), (n, n)]
    inputs = np.r_[:n, lagged, led][None], np.array([[len(lagged)]]), order[None]
    kernel = Kernel(_solve_equations, _solve_equations_adjoint)
    continuation, margin, roots, verdict, _ = kernel.outputs(equations, *inputs, shapes=shapes)
    return Solution(continuation, margin[..., 0, 0], roots, verdict[..., 0, 0])
