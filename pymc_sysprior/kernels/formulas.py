"""A model's coefficients as formulas in its parameters and its steady state.

A model has thousands of small formulas. As nodes of a graph they would take PyTensor seconds to
build and to stabilise; as steps of `runner.arithmetic` for this kernel they make one node.

Some slots may be unknowns, which are found in blocks by Newton's method. A block's steps compute
its residuals and their Jacobian from its own unknowns and from earlier slots. The adjoint
differentiates the residuals at the solution (the implicit function theorem), and never the search.
"""

import math
from typing import NamedTuple

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.jit import Compiled, Matrix, Stack, Vector
from pymc_sysprior.kernels.linalg import all_finite, copy, eliminate, member, times
from pymc_sysprior.kernels.op import Kernel
from pymc_sysprior.kernels.runner.arithmetic import compute, pull_back

# The columns of `Program.unknowns`, and the results among which `Program.places` chooses.
SLOT, RESIDUAL, EQUATION, STARTS = range(4)
COEFFICIENTS, LISTED, MISSES = range(3)
# Dynare too accepts a steady state whose residuals are of this size.
TOLERANCE = 1e-5
# After a step of this relative size, Newton's next one would be lost in rounding.
_CONVERGED = 1e-9
# The steps of a search, the halvings of each, and the tenfold increases of its damping after those.
_STEPS, _HALVINGS, _DAMPINGS = 150, 6, 20
_LEAST_DAMPING = 1e-10


class Program(NamedTuple):
    """The tables that `run` follows. None may be empty, so each may end in a row that is not read.

    Attributes
    ----------
    values : ndarray
        One row with every slot's first value. The parameters replace the first few.
    steps : ndarray
        Steps of arithmetic, one block after the other.
    blocks : ndarray
        For each block and for the end, the rows at which it starts in the next three tables.
    unknowns : ndarray
        Each one's slot, the slot and the number of the equation that is matched with it, and the
        values from which to search, in turn.
    jacobian : ndarray
        Rows (equation, unknown, slot), counted within the block.
    places : ndarray
        Rows (result, row, column, slot). All other entries of the results are zero.
    """

    values: np.ndarray
    steps: np.ndarray
    blocks: np.ndarray
    unknowns: np.ndarray
    jacobian: np.ndarray
    places: np.ndarray


@Compiled
def _jacobian(entries: Matrix, values: Vector, size: int) -> Matrix:
    matrix = np.zeros((size, size))
    for k in range(entries.shape[0]):
        matrix[int(entries[k, 0]), int(entries[k, 1])] = values[int(entries[k, 2])]
    return matrix


@Compiled
def _damped(matrix: Matrix, right: Matrix, damping: float) -> Matrix:
    """Return Levenberg and Marquardt's ``matrix⁻¹ right``, which exists for a singular matrix."""
    normal, step = times(matrix, True, matrix, False), times(matrix, True, right, False)
    for i in range(normal.shape[0]):
        normal[i, i] += damping
    eliminate(normal, step)
    return step


@Compiled
def _move(steps: Matrix, unknowns: Matrix, values: Vector, frame: Matrix, step: Matrix) -> float:
    """Take a step from the ``frame``'s point, and return the sum of the squared residuals.

    The frame's rows are that point, the units of the step, and the weights of the residuals.
    """
    for i in range(step.shape[0]):
        values[int(unknowns[i, SLOT])] = frame[0, i] - frame[1, i] * step[i, 0]
    compute(steps, 0, values, 1)
    total = 0.0
    for i in range(step.shape[0]):
        total += (frame[2, i] * values[int(unknowns[i, RESIDUAL])]) ** 2
    return total


@Compiled
def _newton(steps: Matrix, unknowns: Matrix, entries: Matrix, values: Vector) -> bool:
    """Search from the unknowns' present values, and tell whether they now solve the block."""
    n = unknowns.shape[0]
    frame, residuals = np.empty((3, n)), np.empty((n, 1))
    for _ in range(_STEPS):
        matrix, merit = _jacobian(entries, values, n), 0.0
        for j in range(n):
            frame[0, j] = values[int(unknowns[j, SLOT])]
            frame[1, j] = 1.0 + abs(frame[0, j])
        for i in range(n):
            size = 0.0
            for j in range(n):
                matrix[i, j] *= frame[1, j]
                size += abs(matrix[i, j])
            frame[2, i] = 1.0 / size if size > 0.0 else 1.0
            for j in range(n):
                matrix[i, j] *= frame[2, i]
            residuals[i, 0] = frame[2, i] * values[int(unknowns[i, RESIDUAL])]
            merit += residuals[i, 0] ** 2
        if not (all_finite(matrix) and merit < math.inf):
            return False
        if merit == 0.0:
            return True
        step, improved = copy(residuals, False), False
        for _ in range(_HALVINGS if eliminate(matrix, step) else 0):
            after, length = _move(steps, unknowns, values, frame, step), 0.0
            for i in range(n):
                length = max(length, abs(step[i, 0]))
                step[i, 0] /= 2
            if length < _CONVERGED and after < math.inf:
                return True
            improved = after < merit
            if improved:
                break
        for k in range(0 if improved else _DAMPINGS):
            step = _damped(matrix, residuals, _LEAST_DAMPING * 10.0**k)
            improved = _move(steps, unknowns, values, frame, step) < 0.999 * merit
            if improved:
                break
        if not improved:
            _move(steps, unknowns, values, frame, np.zeros((n, 1)))
            return merit < _CONVERGED**2
    return False


@Compiled
def _search(
    steps: Matrix, blocks: Matrix, unknowns: Matrix, jacobian: Matrix, values: Vector,
    misses: Vector,
) -> bool:  # fmt: skip
    """Run all blocks. If one has no solution, give just its equations their residuals as misses."""
    for b in range(blocks.shape[0] - 1):
        own = steps[int(blocks[b, 0]) : int(blocks[b + 1, 0])]
        sought = unknowns[int(blocks[b, 1]) : int(blocks[b + 1, 1])]
        entries = jacobian[int(blocks[b, 2]) : int(blocks[b + 1, 2])]
        for start in range(STARTS, unknowns.shape[1]):
            for i in range(sought.shape[0]):
                values[int(sought[i, SLOT])] = sought[i, start]
            compute(own, 0, values, 1)
            if sought.shape[0] == 0 or _newton(own, sought, entries, values):
                break
            for i in range(sought.shape[0] if start == STARTS else 0):
                misses[int(sought[i, EQUATION])] = values[int(sought[i, RESIDUAL])]
        else:
            return False
        for i in range(sought.shape[0]):
            misses[int(sought[i, EQUATION])] = 0.0
    return True


@Compiled
def _slots(parameters: Vector, first: Vector) -> Vector:
    values = np.empty(first.size)
    for i in range(values.size):
        values[i] = parameters[i] if i < parameters.size else first[i]
    return values


@Compiled
def _formulas(
    parameters: Stack, first: Stack, steps: Stack, blocks: Stack, unknowns: Stack, jacobian: Stack,
    places: Stack, coefficients: Stack, listed: Stack, misses: Stack,
) -> None:  # fmt: skip
    for m in range(coefficients.shape[0]):
        values, missed = _slots(member(parameters, m)[0], first[0, 0]), misses[m, 0]
        for i in range(missed.size):
            missed[i] = 0.0
        if not _search(steps[0], blocks[0], unknowns[0], jacobian[0], values, missed):
            continue
        holds = True
        for k in range(places.shape[1]):
            if places[0, k, 0] == MISSES:
                missed[int(places[0, k, 2])] = values[int(places[0, k, 3])]
                holds &= abs(values[int(places[0, k, 3])]) <= TOLERANCE
        if not holds:
            continue
        for i in range(coefficients.shape[1]):
            for j in range(coefficients.shape[2]):
                coefficients[m, i, j] = 0.0
        for k in range(places.shape[1]):
            i, j, value = int(places[0, k, 1]), int(places[0, k, 2]), values[int(places[0, k, 3])]
            if places[0, k, 0] == COEFFICIENTS:
                coefficients[m, i, j] = value
            elif places[0, k, 0] == LISTED:
                listed[m, i, j] = value


@Compiled
def _block_adjoint(
    steps: Matrix, unknowns: Matrix, entries: Matrix, values: Vector, bars: Vector
) -> None:
    """Reverse a block, and pass its unknowns' bars on to what its residuals read."""
    pull_back(steps, steps.shape[0] - 1, values, bars, 1)
    n = unknowns.shape[0]
    if n == 0:
        return
    matrix, given = copy(_jacobian(entries, values, n), True), np.empty((n, 1))
    for i in range(n):
        given[i, 0] = bars[int(unknowns[i, SLOT])]
    multipliers = copy(given, False)
    if not eliminate(matrix, multipliers):
        multipliers = _damped(matrix, given, _LEAST_DAMPING)
    for k in range(steps.shape[0]):
        bars[int(steps[k, 2])] = 0.0
    for i in range(n):
        bars[int(unknowns[i, RESIDUAL])] -= multipliers[i, 0]
    pull_back(steps, steps.shape[0] - 1, values, bars, 1)


@Compiled
def _formulas_adjoint(
    parameters: Stack, first: Stack, steps: Stack, blocks: Stack, unknowns: Stack, jacobian: Stack,
    places: Stack, coefficients: Stack, listed: Stack, misses: Stack, coefficients_bar: Stack,
    listed_bar: Stack, misses_bar: Stack, parameters_bar: Stack,
) -> None:  # fmt: skip
    rows = blocks[0]
    for m in range(coefficients.shape[0]):
        values = _slots(member(parameters, m)[0], first[0, 0])
        for i in range(int(rows[-1, 1])):
            values[int(unknowns[0, i, SLOT])] = listed[m, 0, i]
        if math.isnan(listed[m, 0, -1]):
            continue
        compute(steps[0], 0, values, 1)
        bars = np.zeros(values.size)
        for k in range(places.shape[1]):
            i, j, slot = int(places[0, k, 1]), int(places[0, k, 2]), int(places[0, k, 3])
            if places[0, k, 0] == COEFFICIENTS:
                bars[slot] += coefficients_bar[m, i, j]
            elif places[0, k, 0] == LISTED:
                bars[slot] += listed_bar[m, i, j]
        for b in range(rows.shape[0] - 2, -1, -1):
            own = steps[0, int(rows[b, 0]) : int(rows[b + 1, 0])]
            sought = unknowns[0, int(rows[b, 1]) : int(rows[b + 1, 1])]
            entries = jacobian[0, int(rows[b, 2]) : int(rows[b + 1, 2])]
            _block_adjoint(own, sought, entries, values, bars)
        for i in range(parameters.shape[2]):
            parameters_bar[m, 0, i] = bars[i]


def run(
    parameters: TensorVariable, program: Program, shapes: list[tuple[int, int]]
) -> list[TensorVariable]:
    """Return a matrix of coefficients, a row of listed values, and a row of misses.

    The first two are NaN unless all unknowns are found and every miss is within `TOLERANCE`. The
    listed values must start with the unknowns and end with a number, which the adjoint reads.
    """
    kernel = Kernel(_formulas, _formulas_adjoint)
    return kernel.outputs(parameters[..., None, :], *program, shapes=shapes)
