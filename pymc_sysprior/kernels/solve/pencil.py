"""The equations A·E x(+1) + Bx + Cx(−1) + Dε + k = 0, and the matrix pencil that has their roots.

They are stored side by side as ``[B C A D k]``. C has columns only for the variables in ``lagged``,
and A only for those in ``led``; both vectors hold positions in x.
"""

import math

import numpy as np

from pymc_sysprior._compat.jit import Compiled, Matrix, Stack, Vector

# After `equilibrate` entries are near 1, and a pivot below this is what rounding left of a zero.
SINGULAR = 1e-12
# Each sweep carries a change of units one equation further; real models settle in under ten.
_SWEEPS = 50


@Compiled
def polynomial(
    equations: Matrix, lagged: Vector, led: Vector, c: float, b: float, a: float
) -> Matrix:
    """Return the square matrix cC + bB + aA."""
    n = equations.shape[0]
    out = np.empty((n, n))
    for i in range(n):
        for j in range(n):
            out[i, j] = b * equations[i, j]
        for j in range(lagged.size):
            out[i, int(lagged[j])] += c * equations[i, n + j]
        for j in range(led.size):
            out[i, int(led[j])] += a * equations[i, n + lagged.size + j]
    return out


@Compiled
def column_units(units: Vector, lagged: Vector, led: Vector, width: int) -> Vector:
    """Spread the variables' units over the columns of ``[B C A D k]``."""
    n, out = units.size, np.empty(width)
    for j in range(width):
        out[j] = units[j] if j < n else 1.0
    for j in range(lagged.size):
        out[n + j] = units[int(lagged[j])]
    for j in range(led.size):
        out[n + lagged.size + j] = units[int(led[j])]
    return out


@Compiled
def equilibrate(equations: Matrix, lagged: Vector, led: Vector) -> Matrix:
    """Rescale in place until each equation and each variable has coefficients of a size near 1.

    Return the factors of the rows and of the columns, which are powers of two. Without this the
    units of the variables would decide what counts as zero.
    """
    n, width = equations.shape
    sizes = np.empty((n, width))
    for i in range(n):
        for j in range(width):
            sizes[i, j] = abs(equations[i, j])
    sizes = polynomial(sizes, lagged, led, 1.0, 1.0, 1.0)
    factors = np.empty((2, n))
    rows, units = factors[0], factors[1]
    for j in range(n):
        units[j] = 1.0
    for _ in range(_SWEEPS):
        sums, settled = np.zeros(n), True
        for i in range(n):
            total = 0.0
            for j in range(n):
                total += sizes[i, j] * units[j]
            rows[i] = 1.0 / total if total > 0.0 else 1.0
            for j in range(n):
                sums[j] += rows[i] * sizes[i, j]
        for j in range(n):
            if sums[j] > 0.0:
                settled &= 0.7 < sums[j] * units[j] < 1.4
                units[j] = 1.0 / sums[j]
        if settled:
            break
    for j in range(n):
        rows[j] = math.ldexp(1.0, math.frexp(rows[j])[1])
        units[j] = math.ldexp(0.5, math.frexp(units[j])[1])
    columns = column_units(units, lagged, led, width)
    for i in range(n):
        for j in range(width):
            equations[i, j] *= rows[i] * columns[j]
    return factors


@Compiled
def largest_entry(matrix: Matrix) -> float:
    """Return the largest absolute entry."""
    largest = 0.0
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            largest = max(largest, abs(matrix[i, j]))
    return largest


@Compiled
def positions(count: int) -> Vector:
    """Return 0, 1, … as floats."""
    out = np.empty(count)
    for i in range(count):
        out[i] = i
    return out


@Compiled
def pivot_on(matrix: Matrix, columns: Vector) -> float:
    """Make these columns triangular by Gaussian elimination, and return the smallest pivot.

    A row that has a zero in the pivot's column is not touched, so sparse rows stay exact.
    """
    rows, width = matrix.shape
    smallest = math.inf
    for c in range(columns.size):
        column, pivot, largest = int(columns[c]), c, 0.0
        for i in range(c, rows):
            if abs(matrix[i, column]) > largest:
                pivot, largest = i, abs(matrix[i, column])
        if largest == 0.0:
            return 0.0
        smallest, top, other = min(smallest, largest), matrix[c], matrix[pivot]
        if pivot != c:
            for j in range(width):
                top[j], other[j] = other[j], top[j]
        for i in range(c + 1, rows):
            if matrix[i, column] != 0.0:
                row, factor = matrix[i], matrix[i, column] / top[column]
                for j in range(width):
                    row[j] -= factor * top[j]
                row[column] = 0.0
    return smallest


@Compiled
def substitute(matrix: Matrix, columns: Vector) -> Matrix:
    """Return M⁻¹Q from ``[M Q]``, once `pivot_on` has dealt with all columns of M."""
    n = columns.size
    out = np.empty((n, matrix.shape[1] - n))
    for c in range(n - 1, -1, -1):
        row, right = out[int(columns[c])], matrix[c, n:]
        for j in range(row.size):
            row[j] = right[j]
        for later in range(c + 1, n):
            factor = matrix[c, int(columns[later])]
            if factor != 0.0:
                known = out[int(columns[later])]
                for j in range(row.size):
                    row[j] -= factor * known[j]
        pivot = matrix[c, int(columns[c])]
        for j in range(row.size):
            row[j] /= pivot
    return out


@Compiled
def are_dependent(equations: Matrix, lagged: Vector, led: Vector, order: Vector) -> bool:
    """Tell whether C + zB + z²A is singular for every z, which QZ does not reliably reveal."""
    # Two points, as either might be a root; near the circle, as long lags raise them to a power.
    for z in (-0.9713, -1.0291):
        if pivot_on(polynomial(equations, lagged, led, 1.0, z, z * z), order) > SINGULAR:
            return False
    return True


@Compiled
def pencil(equations: Matrix, lagged: Vector, led: Vector, order: Vector) -> Stack:
    """Return the transposes of F and E in Fz = Ez(+1), for z = (lagged x(−1), led x).

    Variables with neither lag nor lead are eliminated first, which keeps the pencil small. A
    third matrix leaves room for its Schur vectors.
    """
    n, states, size = equations.shape[0], lagged.size, lagged.size + led.size
    roles, static, count = np.zeros((2, n)), np.empty(n), 0
    for j in range(states):
        roles[0, int(lagged[j])] = j + 1
    for j in range(led.size):
        roles[1, int(led[j])] = j + 1
    for variable in order:
        if roles[0, int(variable)] == 0.0 and roles[1, int(variable)] == 0.0:
            static[count] = variable
            count += 1
    work = np.empty((n, n + size))
    for i in range(n):
        for j in range(n + size):
            work[i, j] = equations[i, j]
    pivot_on(work, static[:count])
    out, row = np.zeros((3, size, size)), n - count
    for i in range(n - count):
        for j in range(states):
            out[0, j, i] = -work[count + i, n + j]
            out[1, j, i] = work[count + i, int(lagged[j])]
        for j in range(led.size):
            out[1, states + j, i] = work[count + i, n + states + j]
            if roles[0, int(led[j])] == 0.0:
                out[0, states + j, i] = -work[count + i, int(led[j])]
    # A variable with both a lag and a lead stands in z twice.
    for j in range(led.size):
        if roles[0, int(led[j])] > 0.0:
            out[0, states + j, row] = out[1, int(roles[0, int(led[j])]) - 1, row] = 1.0
            row += 1
    return out
