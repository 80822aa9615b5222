"""The equations A·E x(+1) + Bx + Cx(−1) + Dε + k = 0, and the matrix pencil that has their roots.

They are stored side by side as ``[B C A D k]``. C has columns only for the lagged variables, of
which there are ``states``, and A only for the led ones. The vector ``variables`` holds the position
in x of each column of ``[B C A]``.
"""

import math

import numpy as np

from pymc_sysprior._compat.callees import NO
from pymc_sysprior._compat.jit import Compiled, Indices, Matrix, Stack, Vector
from pymc_sysprior.kernels.linalg import absolute, copy, dgetrs, lu, natural_units

# After `equilibrate` entries are near 1, and a pivot below this is what rounding left of a zero.
_SINGULAR = 1e-12
# Each sweep carries a change of units one equation further; real models settle in under ten.
_SWEEPS = 50


@Compiled
def _polynomial(equations: Matrix, variables: Indices, states: int, z: float) -> Matrix:
    """Return the square matrix C + zB + z²A."""
    n = equations.shape[0]
    out = np.zeros((n, n))
    for j in range(variables.size):
        power = z if j < n else 1.0 if j < n + states else z * z
        for i in range(n):
            out[i, variables[j]] += power * equations[i, j]
    return out


@Compiled
def equilibrate(equations: Matrix, variables: Indices, rows: Vector, columns: Vector) -> None:
    """Rescale in place until each equation and each variable has coefficients of a size near 1.

    The factors, which are powers of two, go to ``rows`` and ``columns``. The result is the same in
    whatever units the variables came, so these cannot decide what counts as zero.
    """
    n, width = equations.shape
    sizes = _polynomial(absolute(equations), variables, 0, 1.0)
    units = natural_units(sizes)
    for _ in range(_SWEEPS):
        sums, settled = np.zeros(n), True
        for i in range(n):
            total = 0.0
            for j in range(n):
                total += sizes[i, j] * units[j]
            rows[i] = math.ldexp(1.0, -math.frexp(total)[1])
            for j in range(n if total > 0.0 else 0):
                sums[j] += sizes[i, j] / total
        for j in range(n):
            if sums[j] > 0.0:
                settled &= 0.7 < sums[j] * units[j] < 1.4
                units[j] = 1.0 / sums[j]
        if settled:
            break
    for j in range(width):
        unit = units[variables[j]] if j < variables.size else 1.0
        columns[j] = math.ldexp(1.0, math.frexp(unit)[1])
        for i in range(n):
            equations[i, j] *= rows[i] * columns[j]


@Compiled
def are_dependent(equations: Matrix, variables: Indices, states: int) -> bool:
    """Tell whether C + zB + z²A is singular for every z, which QZ does not reliably reveal."""
    n = equations.shape[0]
    # Two points, as either might be a root; near the circle, as long lags raise them to a power.
    for z in (-0.9713, -1.0291):
        columns = copy(_polynomial(equations, variables, states, z), True)
        if lu(columns, n, np.empty(n, np.int32)) > _SINGULAR:
            return False
    return True


@Compiled
def pencil(equations: Matrix, variables: Indices, states: int, order: Indices) -> Stack:
    """Return the transposes of F and E in Fz = Ez(+1), for z = (lagged x(−1), led x).

    Variables with neither lag nor lead are eliminated first, which keeps the pencil small. A
    third matrix leaves room for its Schur vectors.
    """
    n, size = equations.shape[0], variables.size - equations.shape[0]
    # The first place of each variable in z, counted from 1.
    places, columns = np.zeros(n, np.int32), copy(equations, True)
    for j in range(size - 1, -1, -1):
        places[variables[n + j]] = j + 1
    static, pivots, count = np.zeros((n, n)), np.empty(n, np.int32), 0
    for variable in order:
        if places[variable] == 0:
            for i in range(n):
                static[count, i] = columns[variable, i]
            count += 1
    # Completed by the identity, the factors leave the remaining equations in the last rows.
    for i in range(count, n):
        static[i, i], pivots[i] = 1.0, i + 1
    lu(static, count, pivots)
    dgetrs(NO, n, n + size, static, n, pivots, columns, n)
    out, row = np.zeros((3, size, size)), n - count
    for j in range(size):
        variable, side = variables[n + j], int(j >= states)
        for i in range(n - count):
            out[side, j, i] = (2 * side - 1) * columns[n + j, count + i]
            if places[variable] == j + 1:
                out[1 - side, j, i] = (1 - 2 * side) * columns[variable, count + i]
        if places[variable] != j + 1:
            # A variable with both a lag and a lead stands in z twice.
            out[0, j, row] = out[1, places[variable] - 1, row] = 1.0
            row += 1
    return out
